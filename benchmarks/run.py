"""Times the library's public calls beside its baselines, and checks the accuracy of both.

`python benchmarks/run.py [GROUP ...]` prints a row for each comparison; all take half an hour.
"""

import functools
import subprocess
import sys

from harness import OUTPUT, case, measure, once, ours, quickest, require, row, time_ratio
from work_precision import flows, flows_on_elements

GROUND_STATE = 37.763403668776
BRATU_FOLD = 6.808124422584
GYROID = -12.942913121
SNAKE_FOLDS = (
    *(-0.288710311, -0.251090021, -0.337787891, -0.259246348, -0.339015997, -0.259263804),
    *(-0.339027680, -0.259263843, -0.339027786, -0.259263899, -0.339027788, -0.259265472),
)
MILLION = {"max_cells": 1_000_000, "morse": False}


def minimax():
    once("baselines/minimax_plain.py", "--cells", 100)
    plain = once("baselines/minimax_plain.py")
    linear, indexed = ours("lane_emden", **MILLION), ours("lane_emden", max_cells=1_000_000)
    theirs, own = (abs(result["energy"] - GROUND_STATE) for result in (plain, linear))
    require(max(theirs, own) < 1e-3 and own < 1.1 * theirs, f"The errors are {own}, {theirs}.")
    require(indexed["index"] == 1, f"The ground state has the index {indexed['index']}.")
    detail = f"energy errors {own:.1e} and {theirs:.1e}"
    time_ratio("Lane-Emden, P1 past 1e6 cells, over the script", linear, plain, detail)
    time_ratio("with the Morse index, over without", indexed, linear)


def index():
    for n in (28, 60):
        run = ours("cube_index", n=n)
        require(run["morse"] == [1, 0], f"The index and nullity are {run['morse']}.")
        work = f"the index of the cube's ground state, P1 on {n}³, over its solve"
        time_ratio(work, run, {"seconds": run["solve"]}, f"{run['unknowns']} unknowns")


def minimize():
    for name in (
        "Bratu",
        "Bratu in 3D",
        "Allen-Cahn",
        "neo-Hookean",
        "p = 3",
        "condensate",
        "obstacle",
    ):
        run = ours("minimum", problem=name)
        require(abs(run["energies"][0] / run["energies"][1] - 1) < 1e-8, f"{name}: {run}")
        detail = "{} unknowns, {} and {} steps".format(run["unknowns"], *run["steps"])
        time_ratio(f"minimize over newton: {name}", run, {"seconds": run["newton"]}, detail)


def obstacle():
    small, own = quickest(2, case("membrane", n=159), case("membrane", n=501))
    for solver in ("multigrid", "cholesky"):
        theirs = once("baselines/obstacle_snes.py", "--solver", solver)
        require(abs(own["energy"] / theirs["energy"] - 1) < 1e-8, f"{own} is not {theirs}.")
        work = f"an obstacle, {own['unknowns']} unknowns, over vinewtonrsls with {solver}"
        time_ratio(work, own, theirs, f"{theirs['steps']} steps of that")
    time_ratio("the same over a tenth of the unknowns", own, small)


def circle():
    fixed, adaptive = ours("circle", n=384, dt=1 / 300), ours("circle", n=8, dt=1e-3, tol=1.5e-3)
    detail = f"L² errors {adaptive['error']:.2e} and {fixed['error']:.2e}"
    require(adaptive["error"] <= fixed["error"] < 1e-2, detail)
    sizes = f"{adaptive['unknowns']:.0f} and {fixed['unknowns']:.0f} unknowns on average"
    time_ratio("shrinking circle, adaptive over uniform", adaptive, fixed, f"{detail}; {sizes}")


def eigenvalue():
    for work, name, options in (
        ("adaptive circle", "circle", {"n": 8, "dt": 1e-3, "tol": 1.5e-3}),
        ("adaptive vortex", "vortex", {"n": 8, "dt": 1e-3, "tol": 2e-3}),
        ("vortex on 96²", "vortex", {"n": 96, "dt": 0.02}),
    ):
        run = ours(name, script="eigenvalue.py", **options)
        require(run["error"] < 1e-3, f"Λ is off by {run['error']}.")
        time_ratio(f"Λ at every step, over none: {work}", run, {"seconds": run["without"]})


def landscape():
    for work, rounds, options in (
        ("P3 on 16²", 2, {"n": 16, "degree": 3}),
        ("spectral=32", 3, {"n": 2, "degree": 1, "spectral": 32}),
    ):
        runs = (case("periodic", ranks, script="landscapes.py", **options) for ranks in (1, 2))
        one, two = quickest(rounds, *runs)
        require(len(one["energies"]) == len(two["energies"]) == 9, f"Found {one} and {two}.")
        time_ratio(f"periodic landscape, {work}: 2 ranks over 1", two, one, "9 points")
    well = ours("nematic", script="landscapes.py")
    require(well["counts"][0] == 6, f"The nematic well has 6 minima, not {well['counts'][0]}.")
    detail = "{} minima, {} saddles".format(*well["counts"])
    time_ratio(
        "nematic well up to index 1, over one minimum", well, {"seconds": well["one"]}, detail
    )
    for name, dirichlet in (("Dirichlet", 0.0), ("no flux", None)):
        chain = functools.partial(case, "chain", script="landscapes.py", dirichlet=dirichlet)
        runs = *quickest(3, chain(index=4), chain(index=8)), chain(index=12)()
        for index, run in zip((4, 8, 12), runs, strict=True):
            # Below zero lie two solutions with each smaller number of sign changes.
            kinds = [[changes, sign] for changes in range(index) for sign in (-1, 1)]
            require(run["kinds"] == kinds, f"Below index {index}, {name}, found {run['kinds']}.")
            if index > 4:
                time_ratio(f"Chafee-Infante, {name}: {2 * index + 1} points over 9", run, runs[0])


def pyoomph():
    """Return an interpreter that has pyoomph, whose own MKL needs an environment of its own."""
    python = OUTPUT / "pyoomph" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "pyoomph==0.2.2"], check=True)
    return python


def continuation():
    python = pyoomph()

    def baseline(n):
        result = once("baselines/bratu_pyoomph.py", "--n", n, python=python)
        return result | {"seconds": result["wall_s"]}

    for n, rounds in ((32, 3), (64, 1)):
        theirs, own = quickest(rounds, functools.partial(baseline, n), case("bratu", n=n))
        errors = [abs(result["fold"] - BRATU_FOLD) for result in (own, theirs)]
        detail = f"the fold is off by {errors[0]:.1e} and {errors[1]:.1e}"
        require(errors[0] <= 1.01 * errors[1] < 1e-4 and own["indices"] == [0, 1], detail)
        work = f"Bratu's branch, P2 on {n}², over pyoomph"
        time_ratio(work, own, theirs, detail)
    for n, degree in ((100, 2), (200, 1)):
        run = ours("branch_point_cost", n=n, degree=degree)
        work = f"a point of it, P{degree} on {n}², over one assembly and factorisation"
        detail = f"{run['unknowns']} unknowns, {run['points']} points"
        time_ratio(work, run, {"seconds": run["hessian"]}, detail)


def gyroid():
    baseline = functools.partial(once, "baselines/gyroid_lbfgs.py", "--n", 64)
    own, theirs = quickest(3, case("gyroid", goal=GYROID * (1 - 1e-6), modes=64), baseline)
    errors = [abs(result["energy"] / GYROID - 1) for result in (own, theirs)]
    detail = "relative energy errors {:.1e} and {:.1e}".format(*errors)
    require(max(errors) <= 1e-6, detail)
    detail += f"; {own['steps']} steps to t = {own['t']:.3g}"
    time_ratio("the double gyroid on 64³, a conserved flow over L-BFGS", own, theirs, detail)


def snake():
    baseline = functools.partial(once, "baselines/snake_cosine.py", "--modes", 73)
    own, theirs = quickest(3, case("snake", modes=74), baseline)
    errors = []
    for result in (own, theirs):
        is_whole = len(result["folds"]) == 12 and result["indices"] == [1, 0] * 6 + [1]
        require(is_whole, f"The snake has 12 folds between the indices 1 and 0, unlike {result}.")
        pairs = zip(result["folds"], SNAKE_FOLDS, strict=True)
        errors.append(max(abs(fold / exact - 1) for fold, exact in pairs))
    detail = "relative errors of the folds {:.1e} and {:.1e}".format(*errors)
    require(max(errors) < 1e-5, detail)
    detail += f"; {own['points']} and {theirs['steps'] + 1} points"
    time_ratio("twelve folds of the snake, over the script", own, theirs, detail)


def rates():
    # In a process of its own, since later ones would inherit this one's peak of memory.
    cube = case("uniform_prefactor")()["prefactor"]
    for work, exact, options in (
        ("1D, P1", 0.53537, {"dim": 1, "side": 12, "n": 96}),
        ("1D, spectral=48", 0.53537, {"dim": 1, "side": 12, "n": 8, "spectral": 48}),
        ("2D, P1", 2.2618, {"dim": 2, "side": 12, "n": 48}),
        ("2D, P2", 2.2618, {"dim": 2, "side": 12, "n": 24, "degree": 2}),
        ("2D, P2, tol=0.01", 2.2618, {"dim": 2, "side": 12, "n": 24, "degree": 2, "tol": 0.01}),
        ("2D, spectral=48", 2.2618, {"dim": 2, "side": 12, "n": 4, "spectral": 48}),
        ("3D, P1", cube, {"dim": 3, "side": 2, "n": 8}),
        ("3D, spectral=16", cube, {"dim": 3, "side": 2, "n": 2, "spectral": 16}),
    ):
        run = ours("nucleation_rate", **options)
        detail = "prefactor {prefactor:.5g} ± {error:.2%} from {unknowns} unknowns".format(**run)
        error = abs(run["prefactor"] / exact - 1)
        require(max(error, run["error"]) <= 0.01, f"{work}: {detail}, with an error of {error}.")
        time_ratio(f"rate over transition: {work}", run, {"seconds": run["transition"]}, detail)


def certificates():
    for work, radius, options in (
        ("-Δu = u² on the square", 1e-4, {"power": 2}),
        ("-Δu = u³ on the square", 1e-4, {"power": 3}),
        ("-Δu = u³ in the cube", 0.05, {"power": 3, "dim": 3}),
    ):
        proof = ours("certificate", radius=radius, **options)
        require(proof["radius"] <= radius, f"{work}: the radius is {proof['radius']}.")
        sizes = f"degree {proof['degree']} on {proof['cells']} cells, {proof['peak_mb']:.0f} MB"
        detail = f"radius {proof['radius']:.1e}, K = {proof['inverse']:.3g}, {sizes}"
        row(f"{work}: seconds", proof["seconds"], detail)


def replace():
    same, replaced = ({"seconds": seconds} for seconds in ours("replaced")["medians"])
    time_ratio("a re-solve after replace, over one without", replaced, same)


def general():
    for work, options in (
        ("P1 past 2e5 cells", {"max_cells": 200_000}),
        ("P3", {"degree": 3, "tol": 1e-4}),
    ):
        usual, moved = ours("lane_emden", **options), ours("lane_emden", general=True, **options)
        same = abs(moved["energy"] / usual["energy"] - 1) < 1e-6
        require(same and moved["index"] == usual["index"], f"{moved} is not {usual}.")
        time_ratio(f"Lane-Emden with diffusion=0, over as usual: {work}", moved, usual)


def forms():
    for work, options in (
        ("P1 on 200²", {"n": 200}),
        ("P1 past 2e5 cells", {"max_cells": 200_000}),
        ("P3, tol=1e-4", {"degree": 3, "tol": 1e-4}),
    ):
        runs = (case("lane_emden", form=form, **options) for form in (False, True))
        usual, form = quickest(2, *runs)
        errors = [abs(run["energy"] - GROUND_STATE) for run in (form, usual)]
        require(errors[0] < 2 * errors[1] and form["index"] == 1, f"{form} is not {usual}.")
        detail = "energy errors {:.1e} and {:.1e}".format(*errors)
        time_ratio(f"Lane-Emden as a form, over with a potential: {work}", form, usual, detail)


def ranks():
    for work, name, options in (
        ("Lane-Emden", "lane_emden", MILLION),
        ("3D conserved flow", "spinodal", {"n": 48, "dim": 3}),
    ):
        one, two = quickest(2, *(case(name, n, **options) for n in (1, 2)))
        require(abs(two["energy"] / one["energy"] - 1) < 1e-5, f"{two} is not {one}.")
        time_ratio(f"{work}: 2 ranks over 1", two, one, f"{one['unknowns']} unknowns")


def scaling():
    cells = [MILLION | {"max_cells": 100_000}, MILLION]
    for work, name, sizes in (
        ("minimax, 2D", "lane_emden", cells),
        ("minimax, 3D", "lane_emden", [size | {"dim": 3} for size in cells]),
        ("conserved flow, 2D", "spinodal", [{"n": n, "dim": 2} for n in (160, 508)]),
        ("conserved flow, 3D", "spinodal", [{"n": n, "dim": 3} for n in (26, 57)]),
        ("Bratu's branch", "bratu", [{"n": n} for n in (32, 101)]),
    ):
        small, large = (case(name, **options)() for options in sizes)
        scale = 10 * small["unknowns"] / large["unknowns"]
        for what, key, unit in (("time", "seconds", "s"), ("memory", "added_mb", "MB")):
            detail = f"{small[key]:.3g} and {large[key]:.4g} {unit}"
            row(f"{work}: {what} at 10× unknowns", scale * large[key] / small[key], detail)


def libraries():
    for matrix, times in measure("libraries.py"):
        for new, usual in (("CHOLMOD", "MUMPS"), ("BoomerAMG", "GAMG")):
            for part, *pair in zip(
                ("set-up", "solve"), times.get(new, ()), times[usual], strict=False
            ):
                time_ratio(f"{matrix}: {new} over {usual}, {part}", *({"seconds": t} for t in pair))


GROUPS = {
    group.__name__: group
    for group in (
        flows,
        flows_on_elements,
        circle,
        eigenvalue,
        minimize,
        obstacle,
        minimax,
        index,
        landscape,
        continuation,
        gyroid,
        snake,
        rates,
        certificates,
        replace,
        general,
        forms,
        ranks,
        scaling,
        libraries,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"There is no group {unknown.pop()!r}; choose among {', '.join(GROUPS)}.")
    print("| work | figure | measured |\n| --- | --- | --- |")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()

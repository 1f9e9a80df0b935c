"""Times the product beside its baselines, each in a process of its own with one thread a rank.

`python benchmarks/run.py [GROUP ...]` prints a ratio for each row; all take over an hour.
"""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
PATHS = os.pathsep.join([str(HERE.parent / "demos"), os.environ.get("PYTHONPATH", "")])
ENVIRONMENT = os.environ | ONE_THREAD | {"PYTHONPATH": PATHS}
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"

GROUND_STATE = 37.763403668776
BRATU_FOLD = 6.808124422584
PFHUB_P1 = {1: 318.843, 5: 317.022, 10: 303.98, 20: 210.76}
PFHUB_CONVERGED = {1: 318.838, 5: 317.018, 10: 304.12, 20: 209.43}
PFHUB_LATER = {100: 129.888}
# A release whose landscapes used no symmetries.
RELEASE = "c6da75b"
# The best of a few runs varies by about this share on a shared machine.
NOISE = 0.1
MILLION = {"max_cells": 1_000_000, "morse": False}


def once(*arguments, ranks=1, python=sys.executable, package=None):
    environment = ENVIRONMENT | ({"PYTHONPATH": f"{package}{os.pathsep}{PATHS}"} if package else {})
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, str(python), *map(str, arguments)]
    done = subprocess.run(command, env=environment, text=True, capture_output=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


measure = functools.cache(once)


def quickest(rounds, *runs):
    """The best result of each. They take turns, since the machine's speed drifts."""
    results = [[run() for run in runs] for _ in range(rounds)]
    return [min(each, key=lambda result: result["seconds"]) for each in zip(*results, strict=True)]


def fresh(script, case, ranks=1, /, package=None, run=once, **options):
    return lambda: run(HERE / script, case, json.dumps(options), ranks=ranks, package=package)


def ours(case, **options):
    return fresh("cases.py", case, run=measure, **options)()


def baseline(name, *arguments, warm=()):
    if warm:
        measure(HERE / "baselines" / name, *warm)
    return measure(HERE / "baselines" / name, *arguments)


def row(work, ratio, target, met, detail):
    print(
        f"| {work} | {ratio:.3g} | {target} | {'met' if met else 'MISSED'} | {detail} |", flush=True
    )


def speedup(work, slow, fast, target, accurate, detail):
    ratio = slow["seconds"] / fast["seconds"]
    times = f"{slow['seconds']:.3g} s against {fast['seconds']:.3g} s; {detail}"
    row(work, ratio, f"≥ {target}", ratio >= target and accurate, times)


def minimax():
    plain = baseline("minimax_plain.py", warm=("--cells", 100))
    linear, indexed = ours("lane_emden", **MILLION), ours("lane_emden", max_cells=1_000_000)
    cubic = ours("lane_emden", degree=3, tol=5e-3, morse=False)
    theirs, first, second = (r["energy"] - GROUND_STATE for r in (plain, linear, cubic))
    detail = f"{plain['cells']} and {linear['cells']} cells, errors {theirs:.1e} and {first:.1e}"
    speedup("Lane-Emden, P1 past 1e6 cells", plain, linear, 4, first <= 1.5 * theirs, detail)
    extra = indexed["seconds"] / linear["seconds"]
    row("with the Morse index", extra, "≤ 1.5", extra <= 1.5, f"{indexed['seconds']:.3g} s")
    speedup("the same error, P3", plain, cubic, 50, second <= theirs, f"error {second:.1e}")


def deviation(result, reference):
    energies = {float(t): energy for t, energy in result["energies"].items()}
    return max(abs(energies[t] / energy - 1) for t, energy in reference.items())


def pfhub():
    script = HERE / "baselines" / "cahn_hilliard_newton.py"
    once(script, "--n", 4, "--t-end", 1)
    newton, sav = quickest(
        3, lambda: once(script, "--dt", 0.5), fresh("cases.py", "pfhub", n=200, degree=1, dt=0.2)
    )
    theirs, own = deviation(newton, PFHUB_P1), deviation(sav, PFHUB_P1)
    detail = f"off by {theirs:.3%} and {own:.3%}"
    speedup("PFHub 1b, P1 on 200²", newton, sav, 10, own <= 5e-4, detail)


def cosine():
    def script(*arguments):
        return lambda: once(HERE / "baselines" / "cahn_hilliard_cosine.py", *arguments)

    box = {"n": 1, "degree": 1, "dt": 0.25}
    theirs, own = quickest(9, script(), fresh("cases.py", "pfhub", spectral=84, **box))
    errors = [deviation(run, PFHUB_CONVERGED) for run in (theirs, own)]
    ratio = own["seconds"] / theirs["seconds"]
    times = f"{own['seconds']:.3g} s against {theirs['seconds']:.3g} s"
    detail = f"{times}; off by {errors[1]:.3%} and {errors[0]:.3%}"
    row("PFHub 1b to t = 20, spectral", ratio, "≤ 2", ratio <= 2 and errors[1] <= 1e-3, detail)

    # The next longer step that lands on t = 100 and 10,000, 1.25, is off by over 1%.
    theirs, own = quickest(
        5,
        script("--dt", 1, "--stops", 100, 10_000),
        fresh("cases.py", "pfhub", stops=[100, 10_000], tol=0.4, spectral=96, **box),
    )
    errors = [deviation(run, PFHUB_LATER) for run in (theirs, own)]
    detail = f"off by {errors[0]:.2%} and {errors[1]:.2%} at t = 100"
    speedup("the same to t = 10,000", theirs, own, 10, errors[1] <= 1e-2, detail)


def explicit():
    differences, sav = (
        baseline("cahn_hilliard_explicit.py"),
        ours("pfhub", n=50, degree=3, dt=0.25),
    )
    theirs, own = deviation(differences, PFHUB_CONVERGED), deviation(sav, PFHUB_CONVERGED)
    speedup(
        "PFHub 1b, converged",
        differences,
        sav,
        20,
        own <= 1e-3,
        f"off by {theirs:.3%} and {own:.3%}",
    )


def spectral():
    dense, free = baseline("spectral_dense.py"), ours("spectral")
    same = abs(dense["energy"] - free["energy"]) < 1e-8
    detail = f"the whole search with index takes {free['whole']:.2g} s"
    speedup("spectral u_11, N = 48", dense, free, 100, same, detail)


def circle():
    fixed, adaptive = ours("circle", n=384, dt=1 / 300), ours("circle", n=8, dt=1e-3, tol=1.5e-3)
    accurate = adaptive["error"] <= fixed["error"]
    detail = f"L² errors {fixed['error']:.2e} and {adaptive['error']:.2e}"
    speedup("shrinking circle, ε = 1/16", fixed, adaptive, 5, accurate, detail)
    share = adaptive["unknowns"] / fixed["unknowns"]
    detail = (
        f"{adaptive['unknowns']:.0f} of {fixed['unknowns']:.0f}; ends on {adaptive['cells']} cells"
    )
    row("its unknowns, averaged over time", share, "≤ 0.25", share <= 0.25 and accurate, detail)


def eigenvalue():
    for work, case, options in (
        ("circle on 384²", "circle", {"n": 384, "dt": 1 / 300}),
        ("adaptive circle", "circle", {"n": 8, "dt": 1e-3, "tol": 1.5e-3}),
        ("adaptive vortex", "vortex", {"n": 8, "dt": 1e-3, "tol": 2e-3}),
        ("vortex on 96²", "vortex", {"n": 96, "dt": 0.02}),
    ):
        run = measure(HERE / "eigenvalue.py", case, json.dumps(options))
        ratio, accurate = run["seconds"] / run["without"], run["error"] < 1e-3
        detail = f"{run['seconds']:.3g} s against {run['without']:.3g} s"
        row(f"Λ at every step, {work}", ratio, "≤ 1.7", ratio <= 1.7 and accurate, detail)


def drops():
    reference = ours("drops", n=4, degree=3, tol=1e-3, adapt_mesh=True)["energies"]
    reference = {float(t): energy for t, energy in reference.items()}
    fixed, adaptive = ours("drops", n=150, tol=3e-3), ours("drops", n=4, tol=3e-3, adapt_mesh=True)
    theirs, own = deviation(fixed, reference), deviation(adaptive, reference)
    sizes = f"{fixed['unknowns']} and {adaptive['unknowns']} unknowns"
    detail = f"off by {theirs:.2%} and {own:.2%}; {sizes}"
    speedup("two merging drops", fixed, adaptive, 5, own <= theirs, detail)


def earlier(commit):
    """A folder with the package and its benchmarks as they were."""
    folder = HERE.parent / "output" / commit
    folder.mkdir(parents=True, exist_ok=True)
    archive = ["git", "archive", commit, "dolfinx_saddles", "benchmarks"]
    files = subprocess.check_output(archive, cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
    return folder


def landscape():
    mesh, box = {"n": 16, "degree": 3}, {"n": 2, "degree": 1, "spectral": 32}
    before = fresh("landscapes.py", "periodic", package=earlier(RELEASE), **mesh)()

    def on_one_and_two_ranks(rounds, options):
        return quickest(rounds, *(fresh("landscapes.py", "periodic", n, **options) for n in (1, 2)))

    elements, shared_elements = on_one_and_two_ranks(3, mesh)
    series, shared_series = on_one_and_two_ranks(9, box)
    for work, slow, fast, target in (
        ("periodic landscape, P3 on 16²", before, elements, 10),
        ("the same, spectral=32", before, series, 50),
        ("P3 on 2 ranks", elements, shared_elements, 1.6),
        ("spectral=32 on 2 ranks", series, shared_series, 1.6),
    ):
        count = len(fast["energies"])
        speedup(work, slow, fast, target, count == 9, f"{count} points")
    well = measure(HERE / "landscapes.py", "nematic", "{}")
    ratio, (minima, saddles) = well["seconds"] / well["one"], well["counts"]
    detail = (
        f"{well['seconds']:.3g} s against {well['one']:.3g} s; {minima} minima, {saddles} saddles"
    )
    row(
        "nematic well up to index 1, in minima",
        ratio,
        "≤ 150",
        ratio <= 150 and minima == 6,
        detail,
    )


def release():
    """The jobs that the release timed too, each with the settings that reach its accuracy."""
    folder = earlier(RELEASE)
    for work, case, options, then in (
        ("Lane-Emden, P1 past 1e6 cells", "lane_emden", MILLION, {}),
        ("with the Morse index", "lane_emden", {"max_cells": 1_000_000}, {}),
        ("P3", "lane_emden", {"degree": 3, "tol": 5e-3, "morse": False}, {}),
        ("3D, past 1e5 cells", "lane_emden", MILLION | {"max_cells": 100_000, "dim": 3}, {}),
        ("spectral u_11", "spectral", {}, {}),
        ("PFHub 1b, P1", "pfhub", {"n": 200, "degree": 1, "dt": 0.2}, {"dt": 1 / 11}),
        ("PFHub 1b, P3", "pfhub", {"n": 50, "degree": 3, "dt": 0.25}, {"dt": 1 / 8}),
        ("adaptive circle", "circle", {"n": 8, "dt": 1e-3, "tol": 1.5e-3}, {}),
        ("conserved flow, 2D", "spinodal", {"n": 160, "dim": 2}, {}),
        ("conserved flow, 3D", "spinodal", {"n": 48, "dim": 3}, {}),
    ):
        before, now = quickest(
            3,
            fresh(folder / "benchmarks" / "cases.py", case, package=folder, **options | then),
            fresh("cases.py", case, **options),
        )
        ratio = now["seconds"] / before["seconds"]
        detail = f"{now['seconds']:.3g} s against {before['seconds']:.3g} s"
        row(f"{work}, over {RELEASE}", ratio, f"≤ {1 + NOISE}", ratio <= 1 + NOISE, detail)


def pyoomph():
    """An interpreter that has it. It brings its own MKL, so it gets an environment of its own."""
    python = HERE.parent / "output" / "pyoomph" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "pyoomph==0.2.2"], check=True)
    return python


def continuation():
    python = pyoomph()
    for n in (32, 64):
        theirs = measure(HERE / "baselines" / "bratu_pyoomph.py", "--n", n, python=python)
        own = ours("bratu", n=n)
        errors = [abs(result["fold"] - BRATU_FOLD) for result in (theirs, own)]
        accurate = errors[1] <= 1.01 * errors[0] and own["indices"] == [0, 1]
        detail = f"the fold is off by {errors[0]:.1e} and {errors[1]:.1e}"
        speedup(
            f"Bratu's branch, P2 on {n}²", {"seconds": theirs["wall_s"]}, own, 5, accurate, detail
        )
    small, large = ours("bratu", n=32), ours("bratu", n=101)
    slower = 10 * small["unknowns"] / large["unknowns"] * large["seconds"] / small["seconds"]
    detail = f"{small['seconds']:.3g} s and {large['seconds']:.3g} s"
    row("Bratu's branch: time at 10× unknowns", slower, "≤ 15", slower <= 15, detail)


def certificates():
    for work, target, options in (
        ("-Δu = u² on the square: radius", 1.1e-4, {"power": 2}),
        ("-Δu = u³ on the square: radius", 1e-4, {"power": 3}),
        ("-Δu = u³ in the cube: radius", 0.05, {"power": 3, "dim": 3}),
    ):
        proof = ours("certificate", radius=target, **options)
        sizes = f"degree {proof['degree']} on {proof['cells']} cells, {proof['peak_mb']:.0f} MB"
        detail = f"{proof['seconds']:.3g} s; K = {proof['inverse']:.3g}, {sizes}"
        row(work, proof["radius"], f"< {target}", proof["radius"] < target, detail)


def replace():
    result = ours("replaced")
    ratio = result["replaced"] / result["same"]
    detail = f"{1e3 * result['replaced']:.2f} ms against {1e3 * result['same']:.2f} ms"
    row("a re-solve after replace", ratio, "≤ 1.3", ratio <= 1.3, detail)


def general():
    for work, options in (
        ("P1 past 2e5 cells", {"max_cells": 200_000}),
        ("P3", {"degree": 3, "tol": 1e-4}),
    ):
        usual, moved = ours("lane_emden", **options), ours("lane_emden", general=True, **options)
        same = (
            abs(moved["energy"] / usual["energy"] - 1) < 1e-6 and moved["index"] == usual["index"]
        )
        ratio = moved["seconds"] / usual["seconds"]
        detail = f"{moved['seconds']:.3g} s against {usual['seconds']:.3g} s"
        row(f"Lane-Emden with diffusion=0, {work}", ratio, "≤ 3", ratio <= 3 and same, detail)


def ranks():
    for work, case, target, options in (
        ("Lane-Emden on 2 ranks", "lane_emden", 1.6, MILLION),
        ("3D conserved flow on 2 ranks", "spinodal", 1.5, {"n": 48, "dim": 3}),
    ):
        one, two = quickest(3, *(fresh("cases.py", case, n, **options) for n in (1, 2)))
        speedup(work, one, two, target, True, f"{one['unknowns']} and {two['unknowns']} unknowns")


def scaling():
    for work, case, time, sizes in (
        ("minimax, 2D", "lane_emden", "seconds", [MILLION | {"max_cells": 100_000}, MILLION]),
        (
            "minimax, 3D",
            "lane_emden",
            "seconds",
            [MILLION | {"max_cells": n, "dim": 3} for n in (100_000, 1_000_000)],
        ),
        ("conserved flow, 2D", "spinodal", "step", [{"n": n, "dim": 2} for n in (160, 508)]),
        ("conserved flow, 3D", "spinodal", "step", [{"n": n, "dim": 3} for n in (26, 57)]),
    ):
        small, large = quickest(3, *(fresh("cases.py", case, **options) for options in sizes))
        # Scaled to exactly ten times the unknowns.
        scale = 10 * small["unknowns"] / large["unknowns"]
        slower, larger = (scale * large[key] / small[key] for key in (time, "added_mb"))
        row(
            f"{work}: time at 10× unknowns",
            slower,
            "≤ 13",
            slower <= 13,
            f"{small[time]:.3g} s and {large[time]:.3g} s",
        )
        row(
            f"{work}: memory",
            larger,
            "≤ 11",
            larger <= 11,
            f"{small['added_mb']:.0f} and {large['added_mb']:.0f} MB beyond the imports",
        )
    run = ours("lane_emden", **MILLION)
    row(
        "minimax at 1e6 cells, GB",
        run["peak_mb"] / 1024,
        "< 1.5",
        run["peak_mb"] < 1536,
        f"{run['cells']} cells",
    )


def bandwidth():
    """Why a step of the 3D flow takes more than ten times as long at ten times the size."""
    small, large = ours("spinodal_sizes", sizes=[26, 57])["sizes"]
    for work, key in (("time, in turns,", "seconds"), ("operations", "flops")):
        ratio = 10 * large[key] / small[key]
        row(f"conserved flow, 3D: {work} at 10× unknowns", ratio, "≤ 13", ratio <= 13, "")
    cached, uncached, big = 1e9 * small["one matrix"], 1e9 * small["copies"], 1e9 * large["copies"]
    detail = (
        f"ns an entry: {cached:.2f} small in the cache, {uncached:.2f} outside it, {big:.2f} large"
    )
    ratio = big / uncached
    row("its products outside the cache, large over small", ratio, "≤ 1.2", ratio <= 1.2, detail)


GROUPS = {
    f.__name__: f
    for f in (
        minimax,
        pfhub,
        cosine,
        explicit,
        spectral,
        circle,
        eigenvalue,
        drops,
        landscape,
        release,
        continuation,
        certificates,
        replace,
        general,
        ranks,
        scaling,
        bandwidth,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"There is no group {unknown.pop()!r}; choose among {', '.join(GROUPS)}.")
    print("| work | ratio | target | | measured |\n| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()

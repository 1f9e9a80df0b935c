"""The runs of the work-precision curves, called as `cases.py` is.

Each run counts CPU time from the making of the mesh to the final state. The sides take turns in one
process, since the machine's speed drifts.
"""

import json
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_saddles as ds

sys.path.append(str(Path(__file__).parent / "baselines"))

import cahn_hilliard_imex
import flow_bdf
import flow_etdrk4
from flow_etdrk4 import CASES, PROBES

# A run that is shorter than this many seconds is repeated, and the quicker one counts.
SHORT = 1.0


def gradient_flow(case, tol, n=1, degree=1, spectral=None, stops=(1,)):
    """A case on n² squares; the energy is recorded at these fractions of the final time."""
    began, side = time.process_time(), case["side"]

    def potential(u, x):
        return case["height"] * ((u - case["centre"]) ** 2 - case["width"] ** 2) ** 2

    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [side, side]], [n, n])
    flow = ds.GradientFlow(
        ds.Problem(domain, potential, diffusion=case["diffusion"], degree=degree),
        lambda x: case["start"](x[0], x[1]),
        conserved=case["conserved"],
        mobility=case["mobility"],
        tol=tol,
        spectral=spectral,
    )
    energies = [flow.run(stop * case["until"]).energy for stop in stops]
    seconds, steps = time.process_time() - began, len(flow.history["t"]) - 1
    probes = flow(np.reshape(np.meshgrid(*[side * PROBES] * 2, indexing="ij"), (2, -1)))
    probes = probes.reshape(len(PROBES), -1).tolist()
    return {"seconds": seconds, "steps": steps, "energies": energies, "probes": probes}


def field_error(result, reference, case):
    """The relative l² distance at the probes; infinite for a run that has blown up."""
    probes, exact = np.array(result["probes"]), np.array(reference["probes"])
    error = np.linalg.norm(probes - exact) / np.linalg.norm(exact - case["centre"])
    return float(error) if np.isfinite(error) else np.inf


def energy_error(result, reference, case):
    return float(np.abs(np.divide(result["energies"], reference["energies"]) - 1).max())


def curves(sides, error_of, goal, patience):
    """The errors and times of each side, which is a function and its settings, coarsest first.

    A side ends once it is within `goal`, or has taken `patience` times as long as another needed.
    """
    points, needed = {label: [] for label in sides}, np.inf
    waiting = {label: iter(settings) for label, (_, settings) in sides.items()}
    while waiting:
        # The side whose last run was the shortest goes on.
        label = min(waiting, key=lambda label: points[label][-1][1] if points[label] else 0)
        setting, run = next(waiting[label], None), sides[label][0]
        if setting is None or (points[label] and points[label][-1][1] > patience * needed):
            del waiting[label]
            continue
        with np.errstate(all="ignore"):
            result = run(setting)
            seconds = result["seconds"]
            seconds = min(seconds, run(setting)["seconds"]) if seconds < SHORT else seconds
        points[label].append((error := error_of(result), seconds))
        if error <= goal:
            needed = min(needed, seconds)
            del waiting[label]
    return points


def on_a_box(name, modes):
    """The curves of a case on cosine modes, and the uncertainty of their reference."""
    case = CASES[name]
    gradient_flow(case, 0.1, spectral=modes, stops=[1e-3])
    reference = flow_bdf.run(modes, 1e-9, **case)
    tolerances = 10.0 ** -np.arange(1, 8.1, 0.5)
    sides = {
        "GradientFlow": (lambda tol: gradient_flow(case, tol, spectral=modes), tolerances),
        # With a looser tolerance this script rejects most of its steps.
        "flow_bdf.py": (lambda tol: flow_bdf.run(modes, tol, **case), tolerances[2:]),
        "flow_etdrk4.py": (lambda n: flow_etdrk4.run(modes, n, **case), 25 * 2 ** np.arange(11)),
    }

    def error_of(result):
        return field_error(result, reference, case)

    uncertainty = error_of(flow_bdf.run(modes, 1e-8, **case))
    return {"curves": curves(sides, error_of, 1e-5, 3), "uncertainty": uncertainty}


def on_elements(name, until, n, degree, error, goal, tolerances, steps, shifts, fine):
    """The curves of a case on one mesh; `fine` are two values of `tol` for the reference."""
    case, measure = CASES[name] | {"until": until}, globals()[error]

    def ours(tol, n=n):
        return gradient_flow(case, tol, n, degree, stops=(0.25, 0.5, 1))

    def script(shift, n=n):
        return lambda steps: cahn_hilliard_imex.run(n, degree, steps, shift, **case)

    ours(0.1, 4), script(1.0, 4)(4)
    check, reference = map(ours, fine)
    sides = {"GradientFlow": (ours, tolerances)}
    sides |= {f"cahn_hilliard_imex.py, S = {s:g}": (script(s), steps) for s in shifts}

    def error_of(result):
        return measure(result, reference, case)

    return {"curves": curves(sides, error_of, goal, 3), "uncertainty": error_of(check)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

"""Runs each side of a comparison in a process of its own, with one thread a rank."""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
OUTPUT = HERE.parent / "output"
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")}
ENVIRONMENT = os.environ | ONE_THREAD
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def once(script, *arguments, ranks=1, python=sys.executable):
    """Run a script of this folder, and return the JSON line that it prints last."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, str(python), str(HERE / script), *map(str, arguments)]
    done = subprocess.run(command, env=ENVIRONMENT, text=True, capture_output=True)
    require(done.returncode == 0, f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


measure = functools.cache(once)


def case(function, ranks=1, /, script="cases.py", run=once, **options):
    """Return a function that runs one of the library's cases."""
    return lambda: run(script, function, json.dumps(options), ranks=ranks)


def ours(name, **options):
    """Return the result of one of the library's cases, which runs only once."""
    return case(name, run=measure, **options)()


def quickest(rounds, *runs):
    """Return the best result of each run. They take turns, since the machine's speed drifts."""
    results = [[run() for run in runs] for _ in range(rounds)]
    return [min(each, key=lambda result: result["seconds"]) for each in zip(*results, strict=True)]


def require(condition, message):
    """End the benchmark unless a result is as accurate as its comparison assumes."""
    if not condition:
        sys.exit(message)


def row(work, figure, detail):
    print(f"| {work} | {figure:.3g} | {detail} |", flush=True)


def time_ratio(work, first, second, detail=""):
    """Print the first time over the second."""
    times = f"{first['seconds']:.3g} s against {second['seconds']:.3g} s"
    row(work, first["seconds"] / second["seconds"], f"{times}; {detail}" if detail else times)

"""A pytest plugin that records every test's numerical results, to compare two versions.

    python -m pytest -p recording --record=before     (then change the code)
    python -m pytest -p recording --record=after
    python tests/recording.py before after

A change that only renames or moves code must leave every number as it was, bit for bit.
"""

import functools
import hashlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

FUNCTIONS = (
    *("minimize", "minimax", "newton", "saddle", "spectrum", "search_extension", "landscape"),
    *("transition", "continuation", "track", "bifurcation_diagram", "certify"),
)
SCALARS = ("t", "energy", "index", "nullity", "estimate", "barrier", "parameter", "radius")
ARRAYS = ("values", "eigenvalues", "energies", "edges")
PARTS = ("points", "saddles", "branches", "events")
calls = []


def numbers(result):
    """A result's public numbers, in a flat list."""
    if isinstance(result, list):
        return [number for part in result for number in numbers(part)]
    found = []
    for name in SCALARS + ARRAYS:
        if (value := getattr(result, name, None)) is not None:
            found += np.asarray(value, dtype=float).ravel().tolist()
    for name in PARTS:
        found += numbers(list(getattr(result, name, ())))
    for _, column in sorted(getattr(result, "history", {}).items()):
        if np.asarray(column).dtype.kind == "f":
            found.append(float(np.nansum(column)))
    return found


def recorded(function, of_self=False):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        result = function(*args, **kwargs)
        values = numbers(args[0] if of_self else result)
        digest = hashlib.sha256(np.array(values).tobytes()).hexdigest()[:16]
        calls.append({"call": function.__name__, "digest": digest, "first": values[:3]})
        return result

    return wrapper


def pytest_addoption(parser):
    parser.addoption("--record", required=True, type=Path, help="the folder for the records")


def pytest_sessionstart(session):
    import dolfinx_saddles as ds

    session.config.option.record.mkdir(parents=True, exist_ok=True)
    for name in FUNCTIONS:
        setattr(ds, name, recorded(getattr(ds, name)))
    for flow in (ds.SAVFlow, ds.LinearizedFlow):
        flow.run, flow.step = recorded(flow.run, True), recorded(flow.step, True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    calls.clear()
    try:
        return (yield)
    finally:
        if calls:
            name = hashlib.sha256(item.nodeid.encode()).hexdigest()[:16]
            record = {"test": item.nodeid, "calls": calls}
            (item.config.option.record / f"{name}.json").write_text(json.dumps(record))


def compare(before, after):
    """Print the first difference in each test that both folders hold, and return their number."""
    common = [path for path in sorted(after.glob("*.json")) if (before / path.name).exists()]
    lines = []
    for path in common:
        old, new = (json.loads((folder / path.name).read_text()) for folder in (before, after))
        for a, b in zip([*old["calls"], {}], [*new["calls"], {}], strict=False):
            if a.get("digest") != b.get("digest"):
                lines.append(f"{new['test']}: {a.get('call')} {a.get('first')} -> {b.get('first')}")
                break
    print(*sorted(lines), f"{len(lines)} of {len(common)} tests differ.", sep="\n")
    return len(lines)


if __name__ == "__main__":
    sys.exit(compare(*map(Path, sys.argv[1:3])) > 0)

"""The lowest eigenpairs of the Hessian at any field; algorithms/morse.py classifies them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..algebra.petsc_options import PetscOptions
from ..algorithms.morse import classify
from ..core.states import norm_scale
from ..discretization.factory import discretize_about
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import Spectrum
from ..support.errors import guarded, integer, warn
from .points import warn_unless_elliptic

# Interpolation seldom takes a state further from its constraints than this fraction of its norm.
_MOVED = 0.1


@guarded
def spectrum(
    problem: Problem,
    u: Field,
    k: int = 6,
    *,
    spectral: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "spectrum_",
) -> Spectrum:
    """The `k` lowest eigenpairs of E''(u) against the L² product, with index and nullity.

    Collective. A mesh with fewer than `k` unknowns gives all it has.

    Args:
        u: Any field; it is interpolated on the problem's mesh.
        k: At most 500. Index and nullity count all eigenvalues, whatever `k` is.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
    """
    k = integer("k", k)
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    functional, x = discretize_about(problem, u, "u", options, spectral)
    moved = x - functional.space.to_vector(u, "u") if functional.constraints.is_nonlinear else None
    if moved is not None and functional.metric.norm(moved) > _MOVED * norm_scale(functional, x):
        warn("u is far from meeting the constraints. This is the spectrum of a state that does.")
    warn_unless_elliptic(functional, x)
    morse = classify(functional.fitted(x), x, k=k, field=u)
    lowest = np.argsort(morse.values, kind="stable")[:k]
    values, modes = morse.values[lowest], morse.modes[lowest]
    functional.check_spectrum(x, values, modes)
    functions = [functional.space.to_function(mode, variation=True) for mode in modes]
    return Spectrum(values, functions, morse.index, morse.nullity, morse.counted, morse.unresolved)

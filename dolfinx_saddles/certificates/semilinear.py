"""The problems that can be certified, in the form in which the theorem takes them."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from ..energy.expressions import depends_on
from ..energy.problem import Problem
from ..geometry.cells import geometry_element, is_simplex
from ..geometry.pointwise import Pointwise
from ..support.parallel import Array, anywhere
from .polynomial import Polynomial

# In three dimensions H¹ embeds in L⁶, but not compactly, and in no higher Lᵖ.
CRITICAL_EXPONENT = 6
# A tenth of the margin for rounding in the constants of the proof.
_MAX_SCALING_ERROR = 1e-8


@dataclass(frozen=True)
class SemilinearProblem:
    """E(u) = ½ ‖u‖² + ∫ F(u, x) on H¹₀, where ‖u‖² = ∫ ∇u · D ∇u + c u².

    Attributes:
        diffusion: D, as a matrix.
        reaction: c, which is not negative.
        potential: F, which includes the reaction term if that is negative.
    """

    diffusion: Array
    reaction: float
    potential: Polynomial

    @classmethod
    def of(cls, problem: Problem) -> "SemilinearProblem":
        """Extract D, c and F; a `ValueError` names what is outside the class. Collective."""
        _check_terms(problem)
        _check_domain(problem)
        check_boundary(problem)
        density, values = problem.terms.density, problem.terms.values
        dim = problem.mesh.topology.dim
        diffusion = Pointwise(density.diffusion)(values, ())
        reaction = float(Pointwise(density.reaction)(values, ()))
        expression = ufl.as_ufl(density.potential + min(reaction, 0.0) / 2 * density.u**2)
        potential = Polynomial(expression, density.u, density.x, values)
        if dim == 3 and (growth := potential.degree(1, of_x=0)) >= CRITICAL_EXPONENT:
            raise ValueError(
                f"certify needs subcritical growth, which in three dimensions is a degree below "
                f"{CRITICAL_EXPONENT} in u, but the potential has degree {growth}."
            )
        matrix = (diffusion + diffusion.T) / 2 if diffusion.ndim == 2 else diffusion * np.eye(dim)
        self = cls(matrix, max(reaction, 0.0), potential)
        if not self.scaling_error <= _MAX_SCALING_ERROR:
            raise _outside(
                "a diffusion whose square root survives rounding",
                "a nearly singular one; turn the axes so that it is diagonal",
            )
        return self

    def as_problem(self, problem: Problem) -> Problem:
        """Return `problem`; or if its callables have since changed, a new one with this energy."""
        if problem.terms.density.matches(problem.terms.arguments):
            return problem
        return Problem(
            problem.mesh,
            lambda u, x: self.potential.taylor(u, x, 0)[0],
            diffusion=self.diffusion,
            reaction=self.reaction,
            dirichlet=0.0,
            degree=problem.degree,
        )

    @property
    def scaling(self) -> Array:
        """D^(-1/2). In the coordinates y = D^(-1/2) x the diffusion is one."""
        values, axes = np.linalg.eigh(self.diffusion)
        return axes / np.sqrt(values) @ axes.T

    @property
    def scaling_error(self) -> float:
        """A bound on ‖Sᵀ D S - I‖ for the computed `scaling` S."""
        scaling, diffusion = self.scaling, self.diffusion
        terms = np.abs(scaling.T) @ np.abs(diffusion) @ np.abs(scaling)
        residual = scaling.T @ diffusion @ scaling - np.eye(len(scaling))
        return float(np.linalg.norm(np.abs(residual) + 4 * np.finfo(float).eps * terms))


def check_boundary(problem: Problem) -> None:
    """Refuse all but zero values on the whole boundary, and nowhere else. Collective."""
    boundary, comm = problem.terms.boundary, problem.terms.comm
    outer = exterior_facet_indices(problem.mesh.topology)
    if problem.periodic:
        raise _outside("zero Dirichlet values on the whole boundary", "periodic conditions")
    if anywhere(comm, len(boundary.no_flux)):
        raise _outside("zero Dirichlet values on the whole boundary", "no-flux conditions")
    if any(datum.varies for _, datum in boundary.pieces):
        raise _outside("zero boundary values, as dirichlet=0.0", "dirichlet data that may vary")
    if anywhere(comm, boundary.values):
        raise _outside("zero boundary values", "dirichlet data that are not zero")
    if anywhere(comm, [not np.isin(facets, outer).all() for facets, _ in boundary.pieces]):
        raise _outside("Dirichlet values on the boundary alone", "dirichlet on inner facets")


def _check_terms(problem: Problem) -> None:
    density = problem.terms.density
    if problem.components > 1:
        raise _outside("a scalar field", f"a vector of {problem.components} components")
    if density.has_gradients:
        raise _outside("a potential of u and x alone", "gradient terms in it")
    if problem.long_range is not None:
        raise _outside("a local energy", "long_range")
    if density.surfaces:
        raise _outside("an energy without boundary integrals", "a surface term")
    if problem.terms.nodal:
        raise _outside("free critical points", "bounds or unit_length")
    if density.constraints:
        raise _outside("free critical points", "constraints or a prescribed mean")
    if problem.cell_tags is not None:
        raise _outside("one material", "cell_tags")
    for name, value in problem.parameters.items():
        if isinstance(value, fem.Function):
            raise _outside("scalar parameters", f"the function {name!r}")
    for name in ("diffusion", "reaction"):
        if depends_on(getattr(density, name), density.x):
            remedy = "; a polynomial one can be part of the potential" * (name == "reaction")
            raise _outside(f"a constant {name}", f"a {name} that depends on x{remedy}")


def _check_domain(problem: Problem) -> None:
    mesh, flat = problem.mesh, "an interval, a polygon or a polyhedron"
    if problem.shape is not None or geometry_element(mesh).degree > 1:
        raise _outside(flat, "a curved mesh or a shape")
    if mesh.geometry.dim != mesh.topology.dim:
        raise _outside(flat, "a curve or surface in a higher dimension")
    if not is_simplex(mesh):
        raise _outside("a mesh of triangles or tetrahedra", f"{mesh.topology.cell_name()} cells")


def _outside(needed: str, found: str) -> ValueError:
    return ValueError(f"certify needs {needed}, but this problem has {found}.")

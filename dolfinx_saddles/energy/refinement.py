"""Refinement of a problem's mesh, and the error of its geometry. All is collective."""

from ..geometry.cells import is_simplex, owned_cells, quadrature, total_cells
from ..geometry.curving import curve, geometric_errors, transferred_parts
from ..geometry.splitting import refine
from ..geometry.transfer import MeshTransfer
from ..support.parallel import Array
from .problem import Problem, transferred


def refined(problem: Problem, marked: Array) -> tuple[Problem, MeshTransfer]:
    """The problem with the marked cells refined and new nodes on its `shape`, and the transfer."""
    transfer = refine(problem.mesh, marked, problem.periodic)
    if problem.shape is not None and (pieces := problem.terms.boundary.shape):
        curve(transfer.new, transferred_parts(transfer, pieces))
    return transferred(problem, transfer), transfer


def cells_after(problem: Problem, marked: Array) -> int:
    """The least number of cells after refinement; only simplices are refined locally."""
    mesh = problem.mesh
    split = int(marked.sum()) if is_simplex(mesh) else owned_cells(mesh)
    return total_cells(mesh) + (2**mesh.topology.dim - 1) * problem.data.comm.allreduce(split)


def volume_errors(problem: Problem) -> tuple[Array, Array]:
    """For each owned cell, the volume between it and the exact `shape`, and its own volume."""
    volumes = quadrature(problem.mesh, 1)[1].sum(axis=1)
    return geometric_errors(problem.mesh, problem.terms.boundary.shape)[0] * volumes, volumes

"""`save` and `load`: results and flows in files that any number of ranks can read."""

from typing import Any

from mpi4py import MPI

from ..energy.problem import Problem, require_problem
from ..support.files import PathLike, checked_path
from ..support.parallel import permanent_comm
from .archive.codec import Decoder, Encoder
from .archive.container import Reader, writing
from .ranks import same_ranks
from .result_types import decode, encode, result_type


def save(path: PathLike, thing: Any, *, comm: MPI.Intracomm | None = None) -> None:
    """Write a result, a list of critical points or a flow to an HDF5 file. Collective.

    An earlier file at `path` stays intact until the new one replaces it atomically.

    Args:
        comm: The calling ranks. Needed only for an empty list, which has no mesh, on a
            communicator other than `MPI.COMM_WORLD`.
    """
    with writing(checked_path(path), _ranks(comm, result_type(thing).comm(thing))) as file:
        file.manifest["thing"] = encode(thing, Encoder(file))


def load(
    path: PathLike, problem: Problem | None = None, *, comm: MPI.Intracomm | None = None
) -> Any:
    """Read what `save` wrote, on any number of ranks. Collective.

    Args:
        problem: The problem that was solved, on its first mesh or any other of the domain. The
            result's `problem` is this one on the saved mesh. Without it the result is data only:
            it can be evaluated, plotted, saved and used as a field, but a flow cannot step.
        comm: The ranks to load on; by default the problem's, or else all.

    Raises:
        FileNotFoundError: If the file is missing.
        ValueError: If the file is damaged, was not written by `save`, has a newer format, or
            belongs to a different problem.
    """
    own = None if problem is None else require_problem(problem).data.comm
    with Reader(checked_path(path), _ranks(comm, own)) as file:
        return decode(file.manifest["thing"], Decoder(file, problem))


def _ranks(given: Any, own: MPI.Intracomm | None) -> MPI.Intracomm:
    if given is None:
        return permanent_comm(MPI.COMM_WORLD if own is None else own)
    if not isinstance(given, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {type(given).__name__}.")
    if own is not None and not same_ranks(given, own):
        raise ValueError("comm has other ranks than the mesh; leave it out.")
    return permanent_comm(given)

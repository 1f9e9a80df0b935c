"""The values of a costly function at the last few vectors."""

from collections.abc import Callable

from mpi4py import MPI

from ..support.parallel import Array, anywhere


class Memo[T]:
    """Compares distributed vectors by value, so a caller may copy or overwrite them. Collective."""

    def __init__(self, comm: MPI.Intracomm, size: int = 1) -> None:
        self._comm, self._size = comm, size
        self._entries: list[tuple[bytes, T]] = []

    def __call__(self, function: Callable[[Array], T], x: Array) -> T:
        """function(x), which is evaluated only if `x` is new."""
        key = x.tobytes()
        for known, value in self._entries:
            if not anywhere(self._comm, known != key):
                return value
        value = function(x)
        self._entries = [(key, value), *self._entries[: self._size - 1]]
        return value

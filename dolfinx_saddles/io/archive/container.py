"""An HDF5 file of checksummed arrays and one JSON manifest.

Only rank 0 opens it, and rows pass through that rank a block at a time. So neither parallel HDF5
nor file locks are needed. Everything here is collective.
"""

import errno
import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ...support.files import replacing
from ...support.parallel import Array, collectively
from ..ranks import on_root
from .migrations import upgrade

FORMAT = 3
Entry = dict[str, Any]

_MARK = b"dolfinx_saddles"
_BLOCK_BYTES = 2**22


class Writer:
    """Adds arrays to a file. Each method returns the entry by which `Reader` finds its array.

    Attributes:
        manifest: JSON data, which is written last.
    """

    def __init__(self, comm: MPI.Intracomm, file: Any) -> None:
        self.comm, self._file = comm, file
        self.manifest: Entry = {}

    def shared(self, name: str, array: Any) -> Entry:
        """Write an array that is equal on all ranks."""
        array = np.asarray(array)
        if not array.ndim or array.dtype.kind not in "biufc":
            raise TypeError("Only arrays of numbers can be saved in a result and its history.")
        return self.split(name, array[: None if self.comm.rank == 0 else 0])

    def split(self, name: str, rows: Array) -> Entry:
        """Write the rows of all ranks, in rank order."""
        comm, digest = self.comm, hashlib.sha256()
        rows = np.ascontiguousarray(rows)
        counts = comm.allgather(len(rows))
        shape, stored = (sum(counts), *rows.shape[1:]), rows.dtype.newbyteorder("<")
        with collectively(comm), _disk_errors():
            if comm.rank == 0:
                dataset = self._file.create_dataset(name, shape, stored)
        failure = None
        for rank, local, in_file in _blocks(comm, counts, rows):
            block = rows[local]
            if comm.rank:
                comm.Send([block, MPI.BYTE], 0)
                continue
            if rank:
                block = np.empty((local.stop - local.start, *shape[1:]), rows.dtype)
                comm.Recv([block, MPI.BYTE], rank)
            digest.update(block.astype(stored).tobytes())
            # The senders would wait for ever if a full disk ended this loop.
            try:
                dataset[in_file] = block
            except Exception as error:
                failure = failure or error
        with collectively(comm), _disk_errors():
            if failure is not None:
                raise failure
        return {"dataset": name, "shape": shape, "dtype": stored.str, "sha256": digest.hexdigest()}


@contextmanager
def writing(path: Path, comm: MPI.Intracomm) -> Iterator[Writer]:
    """Yield a `Writer` whose file replaces `path` once it is complete and flushed to disk."""
    with ExitStack() as stack:
        file: Any = None
        with collectively(comm):
            if comm.rank == 0:
                draft = stack.enter_context(replacing(path))
                file = _create(draft)
                stack.callback(_abandon, file)
        writer = Writer(comm, file)
        yield writer
        with collectively(comm), _disk_errors():
            if comm.rank == 0:
                text = json.dumps(writer.manifest, default=_to_json).encode()
                file["manifest"] = np.frombuffer(text, np.uint8)
                file.attrs["format"] = np.bytes_(_MARK)
                file.attrs["format_version"] = FORMAT
                file.attrs["manifest_sha256"] = np.bytes_(hashlib.sha256(text).hexdigest())
                file.close()
                _sync(draft)
                stack.close()
                # Not every file system can do this for a folder.
                with suppress(OSError):
                    _sync(draft.parent)


class Reader:
    """Reads the arrays of a file, and checks each. To be used in a `with` statement.

    Attributes:
        manifest: The JSON data, on all ranks.
    """

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self.path, self.comm = path, comm
        self._file: Any = None
        self._version = FORMAT
        try:
            text = on_root(comm, self._open)
        except BaseException:
            self.__exit__()
            raise
        self.manifest: Entry = json.loads(comm.bcast(text))
        upgrade(self.manifest, comm.bcast(self._version))

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._file is not None:
            self._file.close()

    def shared(self, entry: Entry) -> Array:
        """Read a whole array on all ranks."""
        array = self._read(entry, [entry["shape"][0]] + [0] * (self.comm.size - 1))
        if self.comm.rank:
            array = np.empty(entry["shape"], array.dtype)
        self.comm.Bcast([array, MPI.BYTE])
        return array

    def split(self, entry: Entry) -> Array:
        """Read this rank's part of an array whose rows are divided evenly, in rank order."""
        quotient, rest = divmod(entry["shape"][0], self.comm.size)
        return self._read(entry, [quotient + (rank < rest) for rank in range(self.comm.size)])

    def _read(self, entry: Entry, counts: list[int]) -> Array:
        comm, digest, stored = self.comm, hashlib.sha256(), np.dtype(entry["dtype"])
        rows = np.empty((counts[comm.rank], *entry["shape"][1:]), stored.newbyteorder("="))
        readable = True
        for rank, local, in_file in _blocks(comm, counts, rows):
            if comm.rank:
                comm.Recv([rows[local], MPI.BYTE], 0)
                continue
            block = np.zeros((local.stop - local.start, *rows.shape[1:]), rows.dtype)
            # The receivers would wait for ever if damage ended this loop.
            try:
                block[:] = self._file[entry["dataset"]][in_file]
            except Exception:
                readable = False
            digest.update(block.astype(stored).tobytes())
            if rank:
                comm.Send([block, MPI.BYTE], rank)
            else:
                rows[local] = block
        if not comm.bcast(readable and digest.hexdigest() == entry["sha256"]):
            raise self._damaged(f"{entry['dataset']} fails its checksum")
        return rows

    def _open(self) -> bytes:
        path = self.path
        if not path.exists():
            raise FileNotFoundError(f"There is no file '{path.absolute()}'. Check the path.")
        # A folder, or a lack of permission, must not be reported as damage.
        path.open("rb").close()
        try:
            self._file = h5py.File(path, "r", locking=False)
            attributes = dict(self._file.attrs)
        except Exception as error:
            raise self._damaged(f"it is truncated, or not HDF5 at all: {error}") from None
        mark, version = attributes.get("format"), attributes.get("format_version")
        if not isinstance(mark, bytes) or mark != _MARK:
            raise ValueError(
                f"'{path}' is not a file that dolfinx_saddles.save wrote. Meshes need read_mesh."
            )
        if not isinstance(version, np.integer) or version < 1:
            raise self._damaged("it has no valid format version")
        if version > FORMAT:
            raise ValueError(
                f"'{path}' has the newer format {version}, but this version of dolfinx_saddles "
                f"reads up to format {FORMAT}. Upgrade the package."
            )
        self._version = int(version)
        with suppress(Exception):
            text: bytes = self._file["manifest"][:].tobytes()
            if hashlib.sha256(text).hexdigest().encode() == attributes["manifest_sha256"]:
                return text
        raise self._damaged("its manifest fails its checksum")

    def _damaged(self, cause: str) -> ValueError:
        return ValueError(
            f"'{self.path}' is damaged ({cause}). Copy it again, or use an older one."
        )


def _blocks(
    comm: MPI.Intracomm, counts: list[int], like: Array
) -> Iterator[tuple[int, slice, slice]]:
    """The blocks that pass through this rank: their owner, and their rows there and in the file."""
    step = max(_BLOCK_BYTES // max(like.itemsize * math.prod(like.shape[1:]), 1), 1)
    for rank in range(comm.size) if comm.rank == 0 else [comm.rank]:
        start = sum(counts[:rank])
        for low in range(0, counts[rank], step):
            high = min(low + step, counts[rank])
            yield rank, slice(low, high), slice(start + low, start + high)


def _to_json(value: Any) -> Any:
    """Convert what JSON cannot encode: NumPy values to lists, and PETSc options to text."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


@contextmanager
def _disk_errors() -> Iterator[None]:
    """Raise h5py's failures to write, some of which are a `RuntimeError`, as one `OSError`."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        number = getattr(error, "errno", None) or errno.EIO
        raise OSError(
            number, f"Could not save ({os.strerror(number)}); check the disk's free space."
        ) from error


@_disk_errors()
def _create(path: Path) -> Any:
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    # From this version on, HDF5 has checksums for its own metadata.
    access.set_libver_bounds(h5py.h5f.LIBVER_V110, h5py.h5f.LIBVER_V110)
    access.set_file_locking(False, False)
    # Buffered rows are written as h5py frees a dataset, where it drops errors and may then crash.
    access.set_sieve_buf_size(0)
    return h5py.File(h5py.h5f.create(os.fsencode(path), fapl=access))


def _abandon(file: Any) -> None:
    # A failure to close must not hide the failure to write, which all ranks share.
    with suppress(Exception):
        file.close()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

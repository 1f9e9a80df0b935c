"""Validation of file names, and atomic writing of files."""

import fcntl
import os
import stat
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def checked_path(path: Any, suffixes: Collection[str] = ()) -> Path:
    """Return `path`, or refuse it unless it names a file, with one of the extensions if given."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"Unknown extension in '{path}'; use one of {', '.join(suffixes)}.")
    # Unlike pathlib, this takes "~draft.h5" for a plain name if there is no such user.
    return Path(os.path.expanduser(path))


def resolved(path: Path) -> Path:
    """Resolve the symbolic links in `path`, whether or not the file exists."""
    return Path(os.path.realpath(path))


def prepare(path: Path) -> None:
    """Create the file's folder, and fail before any long work if it cannot be written."""
    target = resolved(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError):
        mode = target.stat().st_mode
        if stat.S_ISDIR(mode):
            raise IsADirectoryError(f"'{path}' is a folder; give the name of a file.")
        # Renaming would put a file in the place of a device or pipe, and ignore write protection.
        if not stat.S_ISREG(mode):
            raise OSError(f"'{path}' is not a regular file; choose another name.")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"'{path}' is write-protected; choose another name.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder of '{target}' is not writable; choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file, which then atomically replaces `path` and takes its permissions."""
    prepare(path)
    target = resolved(path)
    draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        # What takes the place of a private file must never be open to others.
        draft.touch(0o600 if target.exists() else 0o666)
        yield draft
        # There may be no earlier file, and some file systems have no modes.
        with suppress(OSError):
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_at(path: Path, offset: int, data: bytes) -> None:
    """Fill a part of a file while other processes fill other parts."""
    if not data:
        return
    # A process that does not share the folder must fail, not start a new file.
    with path.open("r+b") as file:
        # Without a lock, NFS may write back a whole cached page over a neighbour's bytes. File
        # systems that offer no locks, as Lustre often does not, keep their caches coherent.
        with suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX, len(data), offset)
        file.seek(offset)
        file.write(data)


def write_through(path: Path, data: bytes) -> None:
    """Write a file, and wait until it is on the disk, where it outlasts a crash of the machine."""
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())

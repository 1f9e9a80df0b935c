"""Usage: .ci/setup EXTRA [COMMAND...]

Install the project with one of its extras, if that is still to do, and run the command.
The environment is the active one if it has DOLFINx 0.11. Otherwise it is `.conda-forge`, which is
built from `environment.yml`. This script runs on Python 3.9 and newer, with the standard library.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parents[1]
SPECIFICATION = ROOT / "environment.yml"
RATTLER = "py-rattler>=0.14,<0.31"

# Metadata are asked first, since importing DOLFINx starts MPI.
PROBE = """
import importlib.metadata as metadata, sys
assert sys.version_info >= (3, 12)
for name in ("fenics-dolfinx", "dolfinx-solver-real"):
    try:
        version = metadata.version(name)
        break
    except metadata.PackageNotFoundError:
        pass
else:
    from mpi4py import MPI
    from dolfinx import __version__ as version
assert version.startswith("0.11.")
print(sys.executable)
"""


def say(message: str) -> None:
    print(f"setup: {message}", file=sys.stderr, flush=True)


def fail(message: str) -> NoReturn:
    say(message)
    sys.exit(1)


def succeeds(*command: str | Path, quiet: bool = False, **variables: str) -> bool:
    """Run a command, whose output goes to standard error or, if `quiet`, nowhere."""
    output = subprocess.DEVNULL if quiet else sys.stderr
    environment = {**os.environ, **variables}
    return subprocess.run(command, env=environment, stdout=output, stderr=output).returncode == 0


def active_python() -> Path | None:
    """Return the interpreter on PATH that has DOLFINx 0.11, if there is one."""
    for name in filter(shutil.which, ("python3", "python")):
        done = subprocess.run([name, "-c", PROBE], capture_output=True, text=True)
        if done.returncode == 0:
            return Path(done.stdout.splitlines()[-1])
    return None


def digest(file: Path, *places: Path) -> str:
    """Return a hash of a file's contents and of paths that an installation from it depends on."""
    return hashlib.sha256(file.read_bytes() + os.fsencode(repr(places))).hexdigest()


def is_current(stamp: Path, wanted: str) -> bool:
    return stamp.is_file() and stamp.read_text() == wanted


def write_stamp(stamp: Path, wanted: str) -> None:
    """Record a finished step. In a read-only environment the step is repeated each time."""
    with suppress(OSError):
        stamp.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_text(wanted)


def conda_program() -> str | None:
    """Return the user's micromamba, mamba or conda; shell hooks name theirs in variables."""
    names = ("micromamba", "mamba", os.getenv("MAMBA_EXE"), "conda", os.getenv("CONDA_EXE"))
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


def create_with_rattler(prefix: Path) -> bool:
    """Create the environment with py-rattler, which is installed for this purpose alone."""
    with tempfile.TemporaryDirectory() as folder:
        python: str | Path = sys.executable
        if not succeeds(python, "-m", "pip", "--version", quiet=True):
            if not succeeds(python, "-m", "venv", f"{folder}/venv", quiet=True):
                fail(
                    f"{python} has neither pip nor venv. Install one of them (on Debian or Ubuntu: "
                    "apt install python3-venv), or micromamba, mamba or conda."
                )
            python = f"{folder}/venv/bin/python"
        library = f"{folder}/library"
        pip = ("-m", "pip", "install", "--quiet", "--disable-pip-version-check")
        return succeeds(python, *pip, "--target", library, RATTLER, "pyyaml") and succeeds(
            python, ROOT / ".ci/rattler_create.py", SPECIFICATION, prefix, PYTHONPATH=library
        )


def conda_forge_prefix() -> Path:
    """Return `.conda-forge`, or a folder in the user's cache if the checkout's path has a space."""
    cache = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "dolfinx_saddles"
    name = hashlib.sha256(os.fsencode(ROOT)).hexdigest()[:12]
    for prefix in (ROOT / ".conda-forge", cache / name):
        # conda's Python splits the compiler flags, which hold this path, as a shell would.
        if not re.search(r"""[\s'"\\]""", str(prefix)):
            return prefix
    fail("conda's compiler fails in a path with spaces or quotes. Set XDG_CACHE_HOME to another.")


def conda_forge_python() -> Path:
    """Return the interpreter of the project's own environment, built anew if it is out of date."""
    prefix = conda_forge_prefix()
    stamp = prefix / "share/dolfinx_saddles/environment"
    wanted = digest(SPECIFICATION, prefix)
    if not is_current(stamp, wanted):
        program = conda_program()
        say(f"building {prefix} with {program or 'py-rattler'}; it takes 3 GB")
        shutil.rmtree(prefix, ignore_errors=True)
        arguments = ("env", "create", "--quiet", "--yes", "--file", SPECIFICATION, "--prefix")
        # The user's own channels come after conda-forge, and must not replace its builds.
        os.environ["CONDA_CHANNEL_PRIORITY"] = "strict"
        if not (succeeds(program, *arguments, prefix) if program else create_with_rattler(prefix)):
            fail("the environment could not be built. Remove the cause shown above and try again.")
        write_stamp(stamp, wanted)
    # The compiler and MPI must be this environment's, and no other packages may shadow its own.
    for name in ("CC", "PYTHONHOME", "PETSC_DIR", "PETSC_ARCH", "SLEPC_DIR"):
        os.environ.pop(name, None)
    os.environ.update(CONDA_PREFIX=str(prefix), PYTHONNOUSERSITE="1")
    return prefix / "bin/python"


def install(python: Path, extra: str) -> None:
    """Install the checkout in editable mode, unless that was done with this `pyproject.toml`."""
    stamp = python.parents[1] / "share/dolfinx_saddles" / extra
    wanted = digest(ROOT / "pyproject.toml", python, ROOT)
    if is_current(stamp, wanted):
        return
    with suppress(OSError):
        stamp.unlink()
    say(f"installing .[{extra}] for {python}")
    command: tuple[str | Path, ...]
    if succeeds(python, "-m", "pip", "--version", quiet=True):
        command = (python, "-m", "pip", "install", "--no-compile", "--disable-pip-version-check")
    elif shutil.which("uv"):
        command = ("uv", "pip", "install", "--python", python)
    else:
        fail(f"{python} has no pip. Install it with '{python} -m ensurepip'.")
    if not succeeds(*command, "--quiet", "--editable", f".[{extra}]"):
        fail("the installation failed. Remove the cause shown above and try again.")
    write_stamp(stamp, wanted)


def require_compiler(python: Path) -> None:
    """Fail unless the environment of `python`, or the system, has a C compiler."""
    path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    names = os.getenv("CC", "").split()[:1] or ["cc", "gcc", "clang"]
    if not any(shutil.which(name, path=path) for name in names):
        fail(
            f"DOLFINx needs a C compiler for its forms, and there is no '{names[0]}'. Install one: "
            "'apt install build-essential', 'dnf install gcc' or 'conda install c-compiler'."
        )


def main(extra: str, command: list[str]) -> None:
    os.chdir(ROOT)
    with SPECIFICATION.open() as lock:
        # A second `make` waits instead of removing what the first is building.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if python := active_python():
            require_compiler(python)
        else:
            python = conda_forge_python()
        install(python, extra)
    # With its own folder first, mpiexec is the one that came with this environment's mpi4py.
    os.environ["PATH"] = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    if command:
        # Some environments have only a python3.
        command = [str(python) if word == "python" else word for word in command]
        if not shutil.which(command[0]):
            fail(f"there is no program '{command[0]}'.")
        os.execvp(command[0], command)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    try:
        main(sys.argv[1], sys.argv[2:])
    except KeyboardInterrupt:
        sys.exit(130)

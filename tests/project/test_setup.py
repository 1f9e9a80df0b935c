"""The branches of .ci/setup, on a PATH of stand-ins that install nothing."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from examples import system_program

ROOT = Path(__file__).parents[2]

PYTHON = """
case "$*" in
*fenics-dolfinx*) {dolfinx} && echo "$0" ;;
-c*) ;;
*/environment.py*) exec '{real}' -c 'import runpy, sys
sys.executable = sys.argv.pop(1); sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")' "$0" "$@" ;;
"-m pip --version") {pip} ;;
"-m venv"*) {venv} && mkdir -p "$3/bin" && cp "$HOME/template" "$3/bin/python" ;;
*py-rattler*) ;;
*rattler_create.py*) "$HOME/create" rattler "$2" "$3" ;;
"-m pip install"*) echo "install $0 ${{@: -1}}" >>"$HOME/log"; [[ ! -e $HOME/offline ]] ;;
*) echo "ran $0 $*" ;;
esac
"""
CREATE = """
mkdir -p "$3/bin" && cp "$HOME/template" "$3/bin/python"
echo "$1 ${2##*/}" >>"$HOME/log"; [[ ! -e $HOME/offline ]]
"""


class Machine:
    def __init__(self, home, name="project"):
        self.home, self.project = home, home / name
        self.own = self.project / ".conda-forge/bin/python"
        shutil.copytree(ROOT / ".ci", self.project / ".ci")
        for file in ("pyproject.toml", "environment.yml"):
            (self.project / file).write_text("first")
        self.python("template")
        self.python("bin/python3")
        self.program("create", CREATE)
        for tool in ("cp", "mkdir"):
            (home / "bin" / tool).symlink_to(system_program(tool))

    def program(self, name, body):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!{system_program('bash')}\n{body}\n")
        path.chmod(0o755)
        return path

    def python(self, name, dolfinx="false", pip="true", venv="true"):
        body = PYTHON.format(real=sys.executable, dolfinx=dolfinx, pip=pip, venv=venv)
        return self.program(name, body)

    def conda(self, name):
        return self.program(name, '"$HOME/create" "${0##*/}" "${@: -3:1}" "${@: -1}"')

    def setup(self, *arguments, **variables):
        """The finished process, with what it made and installed as `.log`."""
        (self.home / "log").write_text("")
        done = subprocess.run(
            ["/bin/sh", self.project / ".ci/setup", *(arguments or ["test"])],
            env={"PATH": f"{self.home}/env:{self.home}/bin", "HOME": str(self.home), **variables},
            capture_output=True,
            text=True,
            timeout=30,
        )
        done.log = (self.home / "log").read_text().splitlines()
        return done


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_an_active_environment_keeps_its_dolfinx_and_its_mpiexec(machine):
    python = machine.python("env/python", dolfinx="true")
    machine.conda("bin/conda")
    machine.program("bin/cc", "")
    machine.program("bin/mpiexec", "echo foreign")
    machine.program("env/mpiexec", 'echo own "$@"')
    done = machine.setup("test", "mpiexec", "python", "a.py")
    assert done.log == [f"install {python} .[test]"]
    assert done.stdout == f"own {python} a.py\n"
    assert not machine.own.exists()


@pytest.mark.parametrize(
    "present", [("micromamba", "mamba", "conda"), ("mamba", "conda"), ("conda",), ()]
)
def test_the_users_own_conda_builds_the_environment(machine, present):
    for name in present:
        machine.conda(f"bin/{name}")
    done = machine.setup("plot", "python", "demo.py")
    builder = (*present, "rattler")[0]
    assert done.log == [f"{builder} environment.yml", f"install {machine.own} .[plot]"]
    assert done.stdout == f"ran {machine.own} demo.py\n"


def test_a_conda_that_is_only_a_shell_function_is_found(machine):
    done = machine.setup(CONDA_EXE=str(machine.conda("elsewhere/conda")))
    assert done.log[0] == "conda environment.yml"


def test_a_python_without_pip_is_found_past_a_failing_shim(machine):
    machine.program("bin/python3", "echo 'pyenv: command not found' >&2; exit 127")
    machine.python("bin/python3.11", pip="false")
    assert machine.setup().log[0] == "rattler environment.yml"


def test_a_checkout_with_a_space_in_its_path_builds_in_the_cache(tmp_path):
    machine = Machine(tmp_path, "my project")
    assert machine.setup("test", "python").stdout.startswith(f"ran {tmp_path}/.cache/")
    done = machine.setup(XDG_CACHE_HOME=str(tmp_path / "my cache"))
    assert done.returncode == 1 and "XDG_CACHE_HOME" in done.stderr


def test_set_up_is_repeated_only_when_something_changed(machine):
    first = machine.setup().log
    assert machine.setup().log == []
    assert machine.setup("dev").log == [f"install {machine.own} .[dev]"]
    (machine.project / "pyproject.toml").write_text("second")
    assert machine.setup().log == first[1:]
    (machine.project / "environment.yml").write_text("second")
    assert machine.setup().log == first


def test_an_interrupted_set_up_is_done_again(machine):
    for extra, message, steps in (("test", "not be built", 2), ("dev", "installation failed", 1)):
        (machine.home / "offline").touch()
        done = machine.setup(extra, "python", "a.py")
        assert done.returncode == 1 and message in done.stderr and not done.stdout
        (machine.home / "offline").unlink()
        assert len(machine.setup(extra).log) == steps


def test_the_status_is_that_of_the_command(machine):
    assert machine.setup("test", str(machine.program("fail", "exit 5"))).returncode == 5


@pytest.mark.parametrize(
    ("lack", "advice"),
    [
        (lambda m: (m.home / "bin/python3").unlink(), "no Python 3.9"),
        (lambda m: m.python("bin/python3", pip="false", venv="false"), "apt install python3-venv"),
        (lambda m: m.python("env/python3", dolfinx="true"), "apt install build-essential"),
    ],
    ids=["python", "pip", "compiler"],
)
def test_what_is_missing_is_named(machine, lack, advice):
    lack(machine)
    done = machine.setup()
    assert done.returncode == 1
    assert advice in done.stderr
    assert done.log == []


def test_conda_and_pip_have_the_same_bounds():
    """Otherwise pip would replace a package of conda's by one with another HDF5 or BLAS."""
    listed = re.findall(r"^  - (\S+)", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set(required) <= {name.replace("-base", "") for name in listed}

"""The branches of .ci/setup, on a PATH of stand-ins that install nothing."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

PYTHON = """
case "$*" in
*dolfinx*) {dolfinx} && echo "$0" ;;
-c*) {recent} ;;
"-m venv"*) {venv} && mkdir -p "$4/bin" && cp "$0" "$4/bin/python" && : >"$4/bin/pip" &&
    echo "venv $0" >>"$HOME/log" ;;
"-m pip install"*) echo "install $0 ${{@: -1}}" >>"$HOME/log"; [[ ! -e $HOME/offline ]] ;;
"-m pip --version") ;;
*) echo "ran $0 $*" ;;
esac
"""


class Machine:
    def __init__(self, home):
        self.home, self.project = home, home / "my project"
        self.venv = self.project / ".venv/bin/python"
        (self.project / ".ci").mkdir(parents=True)
        shutil.copy(ROOT / ".ci/setup", self.project / ".ci")
        (self.project / "pyproject.toml").write_text("first")
        self.program("bin/cc", "")
        self.program("bin/uname", "echo Linux x86_64")
        for tool in ("cksum", "cp", "dirname", "grep", "mkdir", "rm"):
            (home / "bin" / tool).symlink_to(shutil.which(tool))

    def program(self, name, body):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!{shutil.which('bash')}\n{body}\n")
        path.chmod(0o755)
        return path

    def python(self, name, recent="true", dolfinx="false", venv="true"):
        return self.program(name, PYTHON.format(recent=recent, dolfinx=dolfinx, venv=venv))

    def setup(self, *arguments):
        """The finished process, with what it made and installed as `.log`."""
        (self.home / "log").write_text("")
        done = subprocess.run(
            [shutil.which("bash"), self.project / ".ci/setup", *(arguments or ["test"])],
            env={"PATH": f"{self.home}/bin:{self.home}/env", "HOME": str(self.home)},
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
    python = machine.python("env/python3", dolfinx="true")
    machine.program("bin/mpiexec", "echo foreign")
    machine.program("env/mpiexec", 'echo own "$@"')
    done = machine.setup("test", "mpiexec", "python", "a.py")
    assert done.log == [f"install {python} .[test]"]
    assert done.stdout == f"own {python} a.py\n"
    assert not machine.venv.exists()


@pytest.mark.parametrize(
    "place", ["bin/python3.13", "bin/python3.20", ".pyenv/versions/3.12.1/bin/python", "uv/python"]
)
def test_a_recent_python_is_found_past_an_old_one_and_a_failing_shim(machine, place):
    machine.python("bin/python3", recent="false")
    machine.program("bin/python3.12", "echo 'pyenv: command not found' >&2; exit 127")
    python = machine.python(place)
    if place.startswith("uv"):
        machine.program("bin/uv", f"echo '{python}'")
    done = machine.setup("plot", "python", "demo.py")
    assert done.log == [f"venv {python}", f"install {machine.venv} .[binary,plot]"]
    assert done.stdout == f"ran {machine.venv} demo.py\n"


def test_set_up_is_repeated_only_when_something_changed(machine):
    machine.python("bin/python3")
    machine.setup()
    assert machine.setup().log == []
    assert machine.setup("dev").log == [f"install {machine.venv} .[binary,dev]"]
    (machine.project / "pyproject.toml").write_text("second")
    assert machine.setup().log == [f"install {machine.venv} .[binary,test]"]


def test_an_interrupted_set_up_is_done_again(machine):
    python = machine.python("bin/python3")
    (machine.home / "offline").touch()
    done = machine.setup("test", "python", "a.py")
    assert done.returncode == 1 and "installation failed" in done.stderr and not done.stdout
    (machine.home / "offline").unlink()
    machine.venv.with_name("pip").unlink()
    assert machine.setup().log == [f"venv {python}", f"install {machine.venv} .[binary,test]"]


def test_the_status_is_that_of_the_command(machine):
    machine.python("bin/python3")
    assert machine.setup("test", str(machine.program("fail", "exit 5"))).returncode == 5


@pytest.mark.parametrize(
    ("lack", "advice"),
    [
        (lambda m: m.python("bin/python3", recent="false"), "uv python install 3.12"),
        (lambda m: m.python("bin/python3", venv="false"), "apt install python3-venv"),
        (lambda m: (m.home / "bin/cc").unlink(), "apt install build-essential"),
        (lambda m: m.program("bin/uname", "echo Darwin arm64"), "conda or Docker"),
    ],
    ids=["python", "venv", "compiler", "platform"],
)
def test_what_is_missing_is_named(machine, lack, advice):
    machine.python("bin/python3")
    lack(machine)
    done = machine.setup()
    assert done.returncode == 1
    assert advice in done.stderr
    assert done.log == []

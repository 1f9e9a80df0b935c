"""What can be checked of docker/ with neither a Docker engine nor Slurm."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()


def arguments(instruction):
    return re.findall(rf"^{instruction} (.*)$", DOCKERFILE, re.MULTILINE)


@pytest.fixture
def run(tmp_path):
    """Runs a script of docker/ beside one demo, among programs that print how they were called."""
    shutil.copytree(ROOT / "docker", tmp_path / "docker")
    for folder in ("bin", "demos"):
        (tmp_path / folder).mkdir()
    (tmp_path / "demos/first.py").touch()
    for name in ("jupyter", "mpiexec", "python3", "scontrol", "srun"):
        ending = 'eval "$SRUN"' if name == "srun" else ""
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\necho {name} "$@"\n{ending}\n')
        (tmp_path / "bin" / name).chmod(0o755)

    def run(script, *words, **variables):
        done = subprocess.run(
            ["bash", tmp_path / "docker" / script, *words],
            env={"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", **variables},
            capture_output=True,
            text=True,
            timeout=30,
        )
        return done.returncode, (done.stdout + done.stderr).replace(f"{tmp_path}/", "").splitlines()

    return run


def test_copied_paths_exist_and_are_not_ignored():
    allowed = re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for source in (source for line in arguments("COPY") for source in line.split()[:-1]):
        assert (ROOT / source).exists()
        assert Path(source).parts[0] in allowed


def test_the_image_keeps_its_own_dolfinx_and_starts_the_entry_script():
    assert arguments("FROM") == ["dolfinx/lab:v0.11.0"]
    assert not any("binary" in line for line in arguments("RUN"))
    script = Path(json.loads(arguments("ENTRYPOINT")[0])[-1])
    assert (ROOT / script.relative_to(arguments("WORKDIR")[0])).is_file()


@pytest.mark.parametrize("script", ["entrypoint.sh", "slurm.sh"])
def test_the_demos_that_scripts_name_exist(script):
    for path in re.findall(r"demos/[a-z_]+\.\w+", (ROOT / "docker" / script).read_text()):
        assert (ROOT / path).is_file()


def test_jupyter_is_the_default_and_keeps_its_token(run):
    status, (line,) = run("entrypoint.sh")
    assert status == 0 and line.startswith("jupyter lab") and "token" not in line
    assert run("entrypoint.sh", "lab", "--debug")[1] == [f"{line} --debug"]


def test_demos_and_other_commands(run):
    assert run("entrypoint.sh", "demo", "first", "--full")[1] == ["python3 demos/first.py --full"]
    assert run("entrypoint.sh", "demo", "first.py", RANKS="3")[1] == [
        "mpiexec -n 3 python3 demos/first.py"
    ]
    assert run("entrypoint.sh", "python3", "mine.py") == (0, ["python3 mine.py"])
    status, lines = run("entrypoint.sh", "demo", "second")
    assert status == 2 and lines[1:] == ["first"]


@pytest.mark.parametrize(
    ("srun", "status", "then"),
    [
        ("exit 0", 0, []),
        ("exit 75", 0, ["scontrol requeue 42"]),
        ("exit 1", 1, []),
        ("kill -TERM $PPID; exit 75", 75, []),
    ],
    ids=["finished", "out of time", "failed", "cancelled"],
)
def test_a_job_is_requeued_only_when_it_ran_out_of_time(run, srun, status, then):
    actual, lines = run("slurm.sh", "--full", SRUN=srun, SLURM_JOB_ID="42")
    assert lines[0].endswith("demos/restartable.py --full")
    assert (actual, lines[1:]) == (status, then)

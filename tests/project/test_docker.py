"""What can be checked of docker/ with neither a Docker engine nor Slurm."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from examples import SYSTEM_PATH, system_program

ROOT = Path(__file__).parents[2]
DEBIAN = "debian.Dockerfile"


def arguments(instruction, file="Dockerfile"):
    text = (ROOT / "docker" / file).read_text().replace("\\\n", "")
    return re.findall(rf"^{instruction} (.*)$", text, re.MULTILINE)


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
            env={"PATH": f"{tmp_path}/bin:{SYSTEM_PATH}", **variables},
            capture_output=True,
            text=True,
            timeout=30,
        )
        return done.returncode, (done.stdout + done.stderr).replace(f"{tmp_path}/", "").splitlines()

    return run


@pytest.mark.parametrize("file", ["Dockerfile", DEBIAN])
def test_copied_paths_exist_and_are_not_ignored(file):
    allowed = re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for source in (source for line in arguments("COPY", file) for source in line.split()[:-1]):
        assert (ROOT / source).exists()
        assert Path(source).parts[0] in allowed


def test_the_image_keeps_its_own_dolfinx_and_starts_the_entry_script():
    assert arguments("FROM") == ["dolfinx/lab:v0.11.0"]
    assert not any("binary" in line for line in arguments("RUN"))
    script = Path(json.loads(arguments("ENTRYPOINT")[0])[-1])
    assert (ROOT / script.relative_to(arguments("WORKDIR")[0])).is_file()


def test_both_images_start_alike():
    for instruction in ("ENTRYPOINT", "CMD", "WORKDIR", "EXPOSE"):
        assert arguments(instruction, DEBIAN) == arguments(instruction)


@pytest.fixture
def build(tmp_path):
    """Runs build.sh where the only engines are the named stand-ins, and lists their calls."""
    shutil.copytree(ROOT / "docker", tmp_path / "docker")
    (programs := tmp_path / "bin").mkdir()
    for tool in ("dirname", "mkdir", "rm", "tar"):
        (programs / tool).symlink_to(system_program(tool))

    def build(*engines, **variables):
        for name in engines:
            (programs / name).write_text(
                f'#!/bin/sh\necho {name} "$@" >>calls\n'
                "case $1 in from) echo working ;; run) tar -c calls ;; esac\n"
                '[ "$1" != "$FAILING" ]\n'
            )
            (programs / name).chmod(0o755)
        (tmp_path / "calls").write_text("")
        done = subprocess.run(
            [system_program("bash"), tmp_path / "docker/build.sh"],
            env={"PATH": str(programs), **variables},
            capture_output=True,
            text=True,
            timeout=30,
        )
        return done, (tmp_path / "calls").read_text().splitlines()

    return build


@pytest.mark.parametrize("engines", [("docker", "podman", "buildah"), ("podman", "buildah")])
def test_the_first_engine_builds_and_runs_the_trial(build, engines, tmp_path):
    done, (built, ran) = build(*engines, BASE="mine", BUILD_FLAGS="--a --b", RUN_FLAGS="--c")
    assert done.returncode == 0 and (tmp_path / "output/container/calls").exists()
    assert built.startswith(f"{engines[0]} build") and built.endswith("BASE=mine --a --b .")
    assert ran.startswith(f"{engines[0]} run --c --rm") and ran.endswith("trial.sh")


@pytest.mark.parametrize(("failing", "status"), [("", 0), ("run", 1)])
def test_buildah_is_given_the_entry_point_and_leaves_no_container(build, failing, status):
    done, calls = build("docker", "buildah", ENGINE="buildah", FAILING=failing)
    entry = " ".join(json.loads(arguments("ENTRYPOINT", DEBIAN)[0]))
    assert done.returncode == status and ("works" in done.stdout) == (status == 0)
    assert calls[-2].startswith(f"buildah run working {entry} ")
    assert calls[-1] == "buildah rm working"


@pytest.mark.parametrize(
    ("engines", "variables", "message"),
    [
        ((), {}, "found none"),
        (("docker",), {"ENGINE": "podman"}, "no 'podman'"),
        (("docker",), {"FAILING": "build"}, "could not build"),
    ],
)
def test_without_an_image_nothing_is_run(build, engines, variables, message):
    done, calls = build(*engines, **variables)
    assert done.returncode == 1 and message in done.stderr
    assert not any(" run " in call for call in calls)


@pytest.mark.parametrize("script", ["entrypoint.sh", "slurm.sh", "trial.sh"])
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

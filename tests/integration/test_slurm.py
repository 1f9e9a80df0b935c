"""docker/slurm.sh under a Slurm of one node, whose daemons listen on loopback. Run this as root."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from programs import ENVIRONMENT, free_ports, program, running, wait_until

ROOT = Path(__file__).parents[2]
CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
MailProg=/bin/true
MpiDefault=pmi2
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=node Default=YES
"""


@pytest.fixture(scope="module")
def slurm():
    """A function that runs a command of Slurm's against this cluster, and returns its output."""
    munged, *daemons = (
        program(name, "apt install slurm-wlm munge") for name in ("munged", "slurmctld", "slurmd")
    )
    if os.geteuid():
        pytest.fail("slurmd must be started by root.", False)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        host = socket.gethostname().split(".")[0]
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(folder=folder, host=host, ports=free_ports(2))
        )
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        environment = ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf")}
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = [munged, "--foreground", f"--socket={folder}/munge.socket", *files]
        stack.enter_context(running(munge, folder / "munged.log"))

        def logs():
            return "".join(log.read_text() for log in folder.glob("*.log"))

        wait_until((folder / "munge.socket").exists, 20, logs)
        for daemon, words in zip(daemons, ([], ["-N", "node"]), strict=True):
            log = folder / f"{Path(daemon).name}.log"
            stack.enter_context(running([daemon, "-D", *words], log, env=environment))

        def run(*command, **options):
            done = subprocess.run(
                command, env=environment, text=True, capture_output=True, timeout=60, **options
            )
            return done.stdout + done.stderr

        wait_until(lambda: "idle" in run("sinfo"), 60, logs)
        yield run
        run("scancel", "--partition=all")
        wait_until(lambda: not run("squeue", "--noheader"), 60, logs)


class Job:
    def __init__(self, slurm, folder, *options):
        (folder / "demos").mkdir()
        shutil.copy(ROOT / "demos/restartable.py", folder / "demos")
        submit = ["sbatch", "--parsable", "--ntasks=2", "--output=log", *options]
        self.slurm, self.folder = slurm, folder
        self.id = str(int(slurm(*submit, ROOT / "docker/slurm.sh", cwd=folder)))

    def log(self):
        return (self.folder / "log").read_text() if (self.folder / "log").exists() else ""

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", self.slurm("scontrol", "show", "job", self.id))[1]

    def wait_for(self, *states, seconds):
        wait_until(lambda: self.field("JobState") in states, seconds, self.log)


def energy(output):
    return float(re.search(r"Finished at t = 0.5 with energy (\S+)", output)[1])


@pytest.mark.timeout(1200)
def test_a_job_checkpoints_at_its_time_limit_is_requeued_and_finishes(slurm, tmp_path):
    (tmp_path / "whole").mkdir()
    demo = [sys.executable, ROOT / "demos/restartable.py"]
    whole = subprocess.check_output(demo, cwd=tmp_path / "whole", env=ENVIRONMENT, text=True)

    job = Job(slurm, tmp_path)
    wait_until(lambda: "Starting" in job.log(), 120, job.log)
    # Slurm looks at time limits twice a minute. The ranks are held until it wakes them with its
    # warning, so that a fast machine does not finish first.
    slurm("scancel", "--signal=STOP", job.id)
    slurm("scontrol", "update", f"JobId={job.id}", "TimeLimit=5")
    wait_until(lambda: job.field("Restarts") == "1", 120, job.log)
    slurm("scontrol", "update", f"JobId={job.id}", "TimeLimit=60")

    job.wait_for("COMPLETED", "FAILED", "TIMEOUT", seconds=900)
    assert (job.field("JobState"), job.field("Restarts")) == ("COMPLETED", "1"), job.log()
    # Each start is printed once, so the two tasks were ranks of one MPI job.
    first, second = map(float, re.findall(r"Starting at t = (\S+)", job.log()))
    assert first == 0 < second < 0.5
    assert energy(job.log()) == pytest.approx(energy(whole), rel=1e-6)


def test_a_cancelled_job_saves_and_stays_cancelled(slurm, tmp_path):
    job = Job(slurm, tmp_path)
    wait_until(lambda: "Starting" in job.log(), 120, job.log)
    slurm("scancel", job.id)
    job.wait_for("CANCELLED", "COMPLETED", "FAILED", "PENDING", seconds=120)
    assert (job.field("JobState"), job.field("Restarts")) == ("CANCELLED", "0")
    assert (tmp_path / "output/restartable.h5").exists(), job.log()

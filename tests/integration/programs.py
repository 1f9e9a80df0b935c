"""Finding and running the outside programs that these tests use."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

# A child must not take itself for a rank of this process's MPI job, nor for part of a Slurm job.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PMI", "OMPI_COMM", "SLURM", "SBATCH", "SRUN"))
}


def program(name, advice):
    """The path of a program, from the variable of its name in capitals or from PATH."""
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    found = shutil.which(os.getenv(name.upper(), name), path=path)
    return found or pytest.fail(f"There is no {name}: {advice}, or set {name.upper()}.", False)


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


@contextmanager
def running(command, log, **options):
    with open(log, "w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


def wait_until(condition, seconds, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s in vain. {explain()}"
        time.sleep(0.5)
    return result

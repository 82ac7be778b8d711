"""A real Dask scheduler and worker processes, on loopback."""

import os
import socket
import subprocess
import sys

import pytest


class Dask:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.address, self.processes = f"tcp://127.0.0.1:{self.port}", []

    def start(self, workers=2, nanny="--no-nanny"):
        self._run("scheduler", "--port", str(self.port), "--dashboard-address", "127.0.0.1:0")
        for _ in range(workers):
            self._run("worker", self.address, "--nthreads", "1", nanny)

    def _run(self, *words):
        command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        self.processes.append(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))

    def kill(self):
        while self.processes:
            process = self.processes.pop(0)
            process.kill()
            process.wait()


@pytest.fixture
def dask():
    cluster = Dask()
    yield cluster
    cluster.kill()

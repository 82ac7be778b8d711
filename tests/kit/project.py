"""A config file with its state folder, run as a user would or, for speed, in this process."""

import hashlib
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from textwrap import dedent

import pytest
import rasterio
from click.testing import CliRunner

from tilewatchd.cli import main
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.service import open_service

TILEWATCH = [sys.executable, "-m", "tilewatchd"]
# What a user has. In CI that is the wheel with no extras, which `.ci/wheel` installs.
INSTALLED = Path(os.environ.get("TILEWATCH_INSTALLED", sys.prefix), "bin")
# For the tests that draw a history by lot. Each seed takes about 15 s.
SEEDS = range(int(os.environ.get("TILEWATCH_SEEDS", 2)))


def first_and_slow(first, *others):
    """A long test's cases, of which only the first runs without --slow."""
    return [first, *(pytest.param(each, marks=pytest.mark.slow) for each in others)]


def names_of(job, *arguments):
    """A name for each task that a job makes, or else the job's own."""
    if job.__name__ == "execute_whole":
        return [each.job.__name__ for each in arguments[0]]
    job = arguments[0] if job.__name__ == "execute" else job
    while isinstance(job, partial):
        job = job.func
    return [job.__name__]


class Recorder(ThreadPoolExecutor):
    """Runs jobs in threads, and notes the name of each."""

    def __init__(self):
        super().__init__(1)
        self.jobs = []

    def submit(self, job, /, *args, **kwargs):
        self.jobs += names_of(job, *args)
        return super().submit(job, *args, **kwargs)


class Project:
    def __init__(self, folder):
        self.folder, self.config, self.inbox = folder, folder / "config.toml", folder / "inbox"
        self.state = folder / "state"
        self.inbox.mkdir(parents=True, exist_ok=True)

    def configure(self, *parts):
        self.config.write_text("\n".join(map(dedent, parts)))
        return self

    def run(self):
        """Catch up in this process, and give the names of the jobs that ran."""
        with self.running() as catch_up:
            return catch_up()

    @contextmanager
    def running(self):
        """One service, which keeps what it remembers from one catching up to the next."""
        executor = Recorder()
        with open_service(load_config(self.config), threading.Event(), executor=executor) as service:

            def catch_up():
                executor.jobs = []
                assert service.catch_up()
                return executor.jobs

            yield catch_up

    def command(self, *words, installed=False):
        """The real command, with worker processes."""
        program = [INSTALLED / "tilewatch"] if installed else TILEWATCH
        return subprocess.run(
            [*program, *words, "-c", self.config], capture_output=True, text=True, timeout=280
        )

    def start(self, *words, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        return subprocess.Popen([*TILEWATCH, *words, "-c", self.config], **options)

    def invoke(self, *words):
        return CliRunner().invoke(main, [*words, "-c", str(self.config)], catch_exceptions=False)

    def ask(self, *words):
        result = self.invoke(*words, "--json")
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    def failures(self):
        return [f"{each['name']}: {each['reason']}" for each in self.ask("status")["failures"]]

    def dates(self, tile="t"):
        return [each["date"] for each in self.ask("images", tile)]

    def contents(self, shelf="products"):
        files = (path for path in (self.state / shelf).rglob("*") if path.is_file())
        return {
            str(path.relative_to(self.state)): hashlib.md5(path.read_bytes()).hexdigest() for path in files
        }

    def holds(self, text):
        """Whether any file of the state has these bytes in it."""
        return any(text in path.read_bytes() for path in self.state.rglob("*") if path.is_file())

    def stamps(self):
        """Changes for a product whenever it is written, even with the same bytes."""
        files = (path for path in (self.state / "products").rglob("*") if path.is_file())
        return {str(path.relative_to(self.state / "products")): path.stat().st_mtime_ns for path in files}

    def raster(self, name, tile="t"):
        return bands_of(self.state / "products" / tile / name)


def bands_of(path):
    with rasterio.open(path) as file:
        return dict(zip(file.descriptions, file.read(), strict=True))


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return result

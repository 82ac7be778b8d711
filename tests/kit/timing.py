"""The daemon with real workers, in a process of its own, for benchmarks that time it."""

import multiprocessing
import os
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kit.measuring import quiet
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.service import open_service

_OPEN, _service = ExitStack(), []


@contextmanager
def workspace():
    """With BENCH_FOLDER set, states are kept there, which spares growing them again while profiling."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(os.environ.get("BENCH_FOLDER", name))


@contextmanager
def daemon(project):
    """Gives a function that catches up, and tells what that took."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        process.submit(_open, project.config).result()
        yield lambda: process.submit(_catch_up).result()
        process.submit(_close).result()
    assert project.failures() == []


def _open(config):
    quiet()
    _service.append(_OPEN.enter_context(open_service(load_config(config), threading.Event())))


def _close():
    _OPEN.close()


def _catch_up():
    """Seconds in all and by stage, and the peak megabytes of the daemon and of its largest worker."""
    (service,) = _service
    for pid in _processes():
        Path(f"/proc/{pid}/clear_refs").write_text("5")  # forgets the peak so far
    before, began = service.vitals.stage_times(), time.perf_counter()
    assert service.catch_up()
    seconds, (own, *workers) = time.perf_counter() - began, map(peak_megabytes, _processes())
    stages = {
        key[1]: each[1] - before.get(key, (0, 0))[1] for key, each in service.vitals.stage_times().items()
    }
    return {"seconds": seconds, "daemon": own, "worker": max(workers, default=0), "stages": stages}


def _processes():
    return [os.getpid(), *(each.pid for each in multiprocessing.active_children())]


def peak_megabytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def by_stage(runs):
    """The stages that take most of the time, as text."""
    means = {name: sum(run["stages"][name] for run in runs) / len(runs) for name in runs[0]["stages"]}
    return ", ".join(f"{name} {means[name]:.2f}" for name in sorted(means, key=means.get, reverse=True)[:9])

"""A small project that is about to confirm a break, and ways to make its run die at a chosen step."""

import errno
import os
import shutil
import signal
import sqlite3
import threading
import traceback
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio

from kit.catalogs import StacApi, source
from kit.granules import NDVI_TILE, write_tiff
from kit.project import Project, eventually
from tilewatchd.store import verifying
from tilewatchd.store.ledger import Ledger
from tilewatchd.store.state import read_state

TILE = "bbox = [3.0, 41.5502, 3.0021, 41.5516]\nstart = 2019-01-01\n"
TILE += 'crs = "EPSG:32631"\nresolution = 30\nperiod = "month"'
STAGES = 'gapfill.method = "ima"\nseasonality.enabled = false\nshifts.enabled = false\n[compute]\nworkers = 1'


class Story:
    """Fourteen images are stored. One is then reprocessed, and the one that confirms a break arrives."""

    def __init__(self, folder, web):
        self.folder, self.api, self.hook = folder, StacApi(web, "mine", page=99), web(lambda request: b"")
        notifier = f'[notify.ops]\nkind = "webhook"\nurl = "{self.hook.url}"\nprovisional = false'
        self.config = source("stac", self.api.url, "connections = 1"), NDVI_TILE, TILE, STAGES, notifier
        for number in range(14):
            self._publish(number)
        self.before = Project(folder / "before").configure(*self.config)
        self.before.run()
        self._publish(13, seed=99)
        self._publish(14)
        self.undisturbed = self.copy()
        self.undisturbed.run()
        self.expected = self.outcome(self.undisturbed)
        assert self.expected[1:] == (["confirmed"], {"alert.confirmed"})

    def _publish(self, number, seed=0):
        image = np.random.default_rng((number, seed)).normal(0.7, 0.01, (6, 6)) - 0.3 * (number >= 12)
        date, path = np.datetime64("2019-01-15") + np.timedelta64(31 * number, "D"), self.folder / "image.tif"
        self.api.add_item(
            str(number), date, {"data": (f"{number}.tif", write_tiff(path, image).read_bytes())}
        )

    def copy(self):
        shutil.rmtree(self.folder / "trial", ignore_errors=True)
        project = Project(self.folder / "trial").configure(*self.config)
        shutil.copytree(self.before.state, project.state)
        self.hook.requests.clear()
        return project

    def outcome(self, project):
        with read_state(project.state) as state:
            assert verifying.verify(state)[1] == {}
        assert project.failures() == []
        files = {shelf: project.contents(shelf) for shelf in ("products", "observations", "work")}
        return (
            files,
            [each["state"] for each in project.ask("alerts")],
            {e.json["type"] for e in self.hook.requests},
        )

    def check_recovery(self, project):
        for path in project.state.glob("products/**/*.tif"):  # a reader never meets half a product
            with rasterio.open(path) as file:
                file.read()
        project.run()
        assert self.outcome(project) == self.expected


def at_each_step(action):
    """From now on, call `action(place)` before every write to the disk or the ledger."""

    def hook(owner, name):
        real = getattr(owner, name)

        def hooked(*arguments, **options):
            frames = [each for each in traceback.extract_stack() if "tilewatchd" in each.filename]
            if not any(each.name in ("scratch", "open_state", "for_writing") for each in frames[-2:]):
                action(" ".join([name, *(f"{each.name}:{each.lineno}" for each in frames[-2:])]))
            return real(*arguments, **options)

        setattr(owner, name, hooked)

    for owner, name in ((os, "replace"), (os, "fsync"), (os, "unlink"), (Ledger, "change")):
        hook(owner, name)


def _others_at_work():
    others = set(os.listdir("/proc/self/task")) - {str(each.native_id) for each in threading.enumerate()}  # noqa: PTH208
    with suppress(OSError):
        return any(
            Path(f"/proc/self/task/{e}/stat").read_text().rpartition(") ")[2][0] != "S" for e in others
        )
    return True


def forked(work):
    """Starts `work` in a process of its own, which has the kernels that this one has compiled."""
    # A thread that has been joined may still be closing PROJ's database. The child would inherit its lock.
    eventually(lambda: not _others_at_work(), 10)
    if not (child := os.fork()):
        signal.alarm(280)  # so that a hang fails the test
        with suppress(BaseException):
            work()
        os._exit(0)
    return child


def steps_of(project, record):
    def work():
        file = os.open(record, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        at_each_step(lambda place: os.write(file, f"{place}\n".encode()))
        project.run()

    os.waitpid(forked(work), 0)
    return list(dict.fromkeys(record.read_text().splitlines()))


def run_until(project, step, how):
    """`how` is "kill", or "full" for a disk that takes nothing from then on. Whether the step was reached."""
    reached = project.folder / "reached"

    def action(place):
        if place == step:
            reached.touch()
        if reached.exists() and how == "kill":
            os._exit(9)
        if reached.exists() and not place.startswith("unlink"):
            full = sqlite3.OperationalError("database or disk is full")
            raise full if place.startswith("change") else OSError(errno.ENOSPC, "No space left on device")

    os.waitpid(forked(lambda: (at_each_step(action), project.run())), 0)
    return reached.exists()

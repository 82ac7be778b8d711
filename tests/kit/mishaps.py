"""The small forest under watch, with a receiver, and the mishaps that can befall it.

A mishap does its harm, lets the daemon meet it, and then puts it right as its operator would.
"""

import os
import shutil
from contextlib import contextmanager
from unittest import mock

import numpy as np

from kit import crashes, forest
from kit.granules import write_tiff
from kit.project import Project
from kit.servers import Reply
from tilewatchd.store.results import Results

SWAPPED = [forest.BOX[i] for i in (1, 0, 3, 2)]


class Watched(Project):
    """`parts` are the pieces of its config, by name."""

    def __init__(self, folder, receiver):
        super().__init__(folder)
        self.receiver = receiver
        notifier = forest.webhook(receiver.url) + "max_per_hour = 1000"
        self.parts = {"source": forest.SOURCE, "product": forest.PRODUCT, "tile": forest.TILE}
        self.parts |= {"fill": 'gapfill.method = "ima"', "extra": "", "notifier": notifier}
        self.edit()

    def edit(self, **parts):
        self.parts |= parts
        return self.configure(*self.parts.values())

    @contextmanager
    def edited(self, **parts):
        before = dict(self.parts)
        yield self.edit(**parts)
        self.edit(**before)

    def copy(self, folder, receiver):
        shutil.copytree(self.folder, folder)
        return Watched(folder, receiver).edit()

    def heard(self):
        """The messages since it was last asked."""
        messages = {each.headers["webhook-id"]: each.json for each in self.receiver.requests if each.body}
        self.receiver.requests.clear()
        return list(messages.values())

    def open_alerts(self):
        return sorted(
            (e["kind"], e["summary"], e["id"]) for e in self.ask("alerts") if e["state"] == "confirmed"
        )

    def outcome(self):
        return self.ask("images", "t"), self.contents(), self.open_alerts()

    def held(self):
        return self.ask("status")["tiles"][0]["held"]

    @contextmanager
    def sources_away(self):
        self.inbox.rename(self.folder / "away")
        self.inbox.mkdir()
        yield
        self.inbox.rmdir()
        (self.folder / "away").rename(self.inbox)

    def lose_ledger(self):
        for path in self.state.glob("ledger.sqlite*"):
            path.unlink()


@contextmanager
def failing(stage, key=None):
    """The stage's tasks, or the one with this key, fail as they would on a full disk."""
    save = Results.save

    def fail(self, own_stage, own_key, *rest):
        if own_stage == stage and key in (None, own_key):
            raise OSError(28, "No space left on device")
        save(self, own_stage, own_key, *rest)

    with mock.patch.object(Results, "save", fail):
        yield


def killed(project, steps):
    """Run until so many writes have been made. Whether the kill came before the end."""

    def work():
        count = iter(range(steps, -1, -1))
        crashes.at_each_step(lambda place: next(count, 0) or os._exit(9))
        project.run()

    return os.waitstatus_to_exitcode(os.waitpid(crashes.forked(work), 0)[1]) == 9


def ledger_lost(project, run):
    project.lose_ledger()
    assert project.invoke("recover").exit_code == 0


def old_ledger_restored(project, run):
    newest = max(project.inbox.iterdir())
    newest.rename(project.folder / newest.name)
    run()
    shutil.copy(project.state / "ledger.sqlite", project.folder / "old.sqlite")
    (project.folder / newest.name).rename(newest)
    run()
    project.lose_ledger()
    shutil.copy(project.folder / "old.sqlite", project.state / "ledger.sqlite")


def folder_unmounted(project, run):
    with project.sources_away():
        run()


def half_the_files_moved_away(project, run):
    (away := project.folder / "half").mkdir(exist_ok=True)
    for path in sorted(project.inbox.iterdir())[::2]:
        path.rename(away / path.name)
    run()
    for path in away.iterdir():
        path.rename(project.inbox / path.name)


def tile_renamed(project, run):
    with project.edited(tile=project.parts["tile"].replace("tiles.t", "tiles.u")):
        assert project.invoke("rename", "t", "u").exit_code == 0
        run()
    assert project.invoke("rename", "u", "t").exit_code == 0


def _stray(name, **place):
    def mishap(project, run):
        path = write_tiff(
            project.inbox / name, np.pad(forest.image(9), ((0, 0), (0, 0), (0, 1)), "edge"), **place
        )
        run()
        path.unlink()

    return mishap


def _edit(part, old, new):
    def mishap(project, run):
        with project.edited(**{part: project.parts[part].replace(old, new)}):
            run()

    return mishap


def task_fails(project, run):
    (project.state / "products/t/trend/ndvi.tif").unlink()
    with failing("trend"):
        run()
        run()


def receiver_down(project, run):
    project.receiver.answer = lambda request: Reply(status=503)
    MISHAPS["min_change raised"](project, run)
    project.receiver.answer = lambda request: b""


MISHAPS = {
    **{
        each.__name__.replace("_", " "): each
        for each in (
            *(ledger_lost, old_ledger_restored, folder_unmounted, half_the_files_moved_away),
            *(tile_renamed, task_fails, receiver_down),
        )
    },
    "bbox swapped": _edit("extra", "", f"bbox = {SWAPPED}"),
    "bbox narrowed": _edit("extra", "", f"bbox = {[*forest.BOX[:2], 3.003, forest.BOX[3]]}"),
    "resolution changed": _edit("extra", "", "resolution = 60"),
    "start mistyped": _edit("extra", "", "start = 2061-01-01"),
    "min_change raised": _edit("extra", "", "breaks.min_change = 0.5"),
    "files widened": _edit("product", "*.tif", "*.tif*"),
    "files mistyped": _edit("product", "*.tif", "*.tiff"),
    "band mistyped": _edit("product", "nir = 2", "nir = 3"),
    "tile renamed in the config alone": _edit("tile", "tiles.t", "tiles.u"),
    "file from far away": _stray("2015-06-15.tif", left=900_000),
    "file from the future": _stray("2091-06-15.tif"),
    "wider file": _stray("2016-10-16.tif", left=499_970),
}

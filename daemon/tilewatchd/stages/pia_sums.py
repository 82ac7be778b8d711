"""Running sums over the accepted images, which are brought up to date by the difference."""

import datetime as dt
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import ANGLES
from tilewatch.pia.statistics import LIMITS, Sums
from tilewatch.screening.verdicts import Verdict
from tilewatchd.stages.screening import with_verdict
from tilewatchd.stages.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.stages.variograms import screenable, view_limit
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation

SUMS_FILE = "work/pia-sums.npy"


@dataclass(frozen=True)
class Member:
    observation: Observation
    max_view_zenith: float

    @property
    def digest(self) -> str:
        """It also tells how to read the member again, after its granule has been replaced."""
        pieces = " ".join(path.stem[11:] for path in self.observation.pieces)
        return f"{self.observation.date} {self.max_view_zenith!r} {pieces}"

    def values(self, grid: Grid, bands: Sequence[str]) -> dict[str, Floats]:
        return screenable(self.observation.read(grid, bands), self.max_view_zenith)


@dataclass(frozen=True)
class Difference:
    """The way from stored sums to the wanted ones."""

    sums: Path
    added: Sequence[Member]
    removed: Sequence[Member]


def _accumulate(
    totals: Any, members: Sequence[Member], bands: Sequence[str], grid: Grid, sign: int = 1
) -> None:
    for member in members:
        values = member.values(grid, bands)
        for name, own in zip(bands, totals, strict=True):
            if name in values:
                Sums(own).add(values[name], sign)


def add_up(
    out: Path, members: Sequence[Member], bands: Sequence[str], frame: Frame, shortcut: Difference | None
) -> dict[str, Any]:
    (out / SUMS_FILE).parent.mkdir()
    if shortcut:
        shutil.copyfile(shortcut.sums, out / SUMS_FILE)
    shape = (len(bands), 3, *frame.grid.shape)
    totals = np.lib.format.open_memmap(out / SUMS_FILE, "r+" if shortcut else "w+", np.int64, shape)
    _accumulate(totals, shortcut.added if shortcut else members, bands, frame.grid)
    _accumulate(totals, shortcut.removed if shortcut else (), bands, frame.grid, sign=-1)
    totals.flush()
    return {"bands": bands, "basis": _basis(bands, frame), "members": [each.digest for each in members]}


def _basis(bands: Sequence[str], frame: Frame) -> str:
    return digest([STAGE.version, bands, frame])


def _former(view: View, name: str, bands: Sequence[str]) -> Member:
    """A replaced observation's pieces are kept until the refresh that follows is over."""
    date, limit, *pieces = name.split()
    paths = tuple(view.state.piece_path(view.tile.name, date, each) for each in pieces)
    return Member(
        Observation("", dt.date.fromisoformat(date), paths, frozenset((*bands, *ANGLES)), ""), float(limit)
    )


def _difference(view: View, members: Sequence[Member], bands: Sequence[str]) -> Difference | None:
    """None where the sums must start afresh."""
    last = view.value(STAGE.name)
    if last is None or last["basis"] != _basis(bands, view.frame):
        return None
    wanted, held = Counter(each.digest for each in members), Counter(last["members"])
    removed = [_former(view, name, bands) for name in (held - wanted).elements()]
    if not all(path.exists() for each in removed for path in each.observation.pieces):
        return None
    by_digest = {each.digest: each for each in members}
    added = [by_digest[name] for name in (wanted - held).elements()]
    return Difference(view.file(STAGE.name, "", SUMS_FILE).path, added, removed)


def bank_bands(view: View) -> list[str]:
    require(view.tile.settings.pia.enabled, SWITCHED_OFF)
    stored = {name for layers in {each.layers for each in view.observations} for name in layers}
    bands = [name for name in LIMITS | view.tile.settings.pia.limits if name in stored]
    require(bands, "the tile has no reflectance band")
    return bands


def accepted(view: View) -> list[Member]:
    members = [Member(each, view_limit(view, each)) for each in with_verdict(view, [Verdict.ACCEPTED])]
    require(members, "no image has been accepted yet")
    return members


def _plan(view: View) -> Iterator[Task]:
    bands, members = bank_bands(view), accepted(view)
    inputs = {"members": members, "bands": bands, "frame": view.frame}
    yield Task("", add_up, inputs, hints={"shortcut": _difference(view, members, bands)})


STAGE = Stage("pia-sums", 1, _plan, aside=True)

"""Running sums over the accepted images, which are brought up to date by the difference."""

import datetime as dt
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import ANGLES
from tilewatch.pia.statistics import LIMITS, Sums
from tilewatchd.stages.history import EVERY, kinds, layers_of
from tilewatchd.stages.screening import accepted
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import derived, mark_of
from tilewatchd.stages.variograms import screenable, view_limit
from tilewatchd.stages.view import SWITCHED_OFF, View, require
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
    """The way to the wanted sums, from stored ones or from nothing. `rolls` lists each year's members."""

    sums: Path | None
    added: Sequence[Member]
    removed: Sequence[Member]
    rolls: Mapping[str, str]


def _accumulate(
    totals: Any, images: Sequence[Member], bands: Sequence[str], grid: Grid, sign: int = 1
) -> None:
    for member in images:
        values = member.values(grid, bands)
        for name, own in zip(bands, totals, strict=True):
            if name in values:
                Sums(own).add(values[name], sign)


def add_up(
    out: Path, years: Mapping[str, str], bands: Sequence[str], frame: Frame, way: Difference
) -> dict[str, Any]:
    """`years` has a digest of each year's members."""
    (out / SUMS_FILE).parent.mkdir()
    if way.sums:
        shutil.copyfile(way.sums, out / SUMS_FILE)
    shape = (len(bands), 3, *frame.grid.shape)
    totals = np.lib.format.open_memmap(out / SUMS_FILE, "r+" if way.sums else "w+", np.int64, shape)
    _accumulate(totals, way.added, bands, frame.grid)
    _accumulate(totals, way.removed, bands, frame.grid, sign=-1)
    totals.flush()
    return {
        "bands": bands,
        "basis": _basis(bands, frame),
        "images": sum(each.count("\n") for each in way.rolls.values()),
        "years": years,
        "rolls": way.rolls,
    }


def _basis(bands: Sequence[str], frame: Frame) -> str:
    return digest([STAGE.version, bands, frame])


def _former(view: View, name: str, bands: Sequence[str]) -> Member:
    """A replaced observation's pieces are kept until the refresh that follows is over."""
    date, limit, *pieces = name.split()
    paths = tuple(view.state.piece_path(view.tile.name, date, each) for each in pieces)
    return Member(
        Observation("", dt.date.fromisoformat(date), paths, frozenset((*bands, *ANGLES)), ""), float(limit)
    )


def _difference(view: View, years: Mapping[str, str], bands: Sequence[str]) -> Difference:
    last = view.results(STAGE.name).get("")
    if last and last.value["basis"] == _basis(bands, view.frame):
        way = _way_from(view, view.file(last, SUMS_FILE).path, last.value, years, bands)
        needed = [way.sums, *(path for each in way.removed for path in each.observation.pieces)]
        if all(path and path.exists() for path in needed):
            return way
    return _way_from(view, None, {"years": {}, "rolls": {}}, years, bands)


def _way_from(
    view: View, sums: Path | None, last: Mapping[str, Any], years: Mapping[str, str], bands: Sequence[str]
) -> Difference:
    """Only the years whose members have changed are read."""
    rolls, added, removed = dict(last["rolls"]), [], []
    for year in sorted(years.keys() | last["years"].keys()):
        if years.get(year) != last["years"].get(year):
            now = members(view, int(year))
            wanted, held = Counter(each.digest for each in now), Counter(rolls.get(year, "").splitlines())
            by_digest = {each.digest: each for each in now}
            added += [by_digest[name] for name in (wanted - held).elements()]
            removed += [_former(view, name, bands) for name in (held - wanted).elements()]
            rolls[year] = "".join(f"{each.digest}\n" for each in now)
    return Difference(sums, added, removed, {year: rolls[year] for year in years})


def bank_bands(view: View) -> list[str]:
    """The bank is off unless it has some, and an accepted image."""
    require(view.tile.settings.pia.enabled, SWITCHED_OFF)
    stored = layers_of(view, EVERY)
    bands = [name for name in LIMITS | view.tile.settings.pia.limits if name in stored]
    require(bands, "the tile has no reflectance band")
    require(kinds(view, accepted), "no image has been accepted yet")
    return bands


@derived
def members(view: View, year: int) -> list[Member]:
    return [Member(each, view_limit(view, each)) for each in accepted(view, year)]


def _plan(view: View) -> Iterator[Task]:
    bands, years = bank_bands(view), {str(year): mark_of(members, view, year) for year in view.years()}
    inputs = {"years": years, "bands": bands, "frame": view.frame}
    yield Task("", add_up, inputs, hints={"way": _difference(view, years, bands)})


STAGE = Stage("pia.sums", 1, _plan)

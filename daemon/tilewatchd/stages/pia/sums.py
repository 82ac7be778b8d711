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
from tilewatch.pia.areas import LIMITS, Sums
from tilewatch.screening.bands import screenable
from tilewatchd.planning.history import EVERY, kinds, layers_of
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, digest_of
from tilewatchd.stages.screening.variograms import view_limit
from tilewatchd.stages.screening.verdicts import accepted
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.observations import Observation

SUMS_FILE = "work/pia-sums.npy"
_LISTS = "rolls"  # the key under which stored results list each year's images


@dataclass(frozen=True)
class AcceptedImage:
    observation: Observation
    max_view_zenith: float

    @property
    def digest(self) -> str:
        """It also tells how to read the image again, after its granule has been replaced."""
        pieces = " ".join(path.stem.partition("_")[2] for path in self.observation.pieces)
        return f"{self.observation.date} {self.max_view_zenith!r} {pieces}"

    def values(self, grid: Grid, bands: Sequence[str]) -> dict[str, Floats]:
        return screenable(self.observation.read(grid, bands), self.max_view_zenith)


@dataclass(frozen=True)
class Difference:
    """What leads to the wanted sums, from stored ones or from nothing. `lists` names each year's images."""

    sums: Path | None
    added: Sequence[AcceptedImage]
    removed: Sequence[AcceptedImage]
    lists: Mapping[str, str]


def _accumulate(
    totals: Any, images: Sequence[AcceptedImage], bands: Sequence[str], grid: Grid, sign: int = 1
) -> None:
    for one in images:
        values = one.values(grid, bands)
        for name, own in zip(bands, totals, strict=True):
            if name in values:
                Sums(own).add(values[name], sign)


def add_up(
    out: Path, years: Mapping[str, str], bands: Sequence[str], frame: Frame, difference: Difference
) -> dict[str, Any]:
    """`years` has a digest of each year's images."""
    (out / SUMS_FILE).parent.mkdir()
    if difference.sums:
        shutil.copyfile(difference.sums, out / SUMS_FILE)
    shape = (len(bands), 3, *frame.grid.shape)
    totals = np.lib.format.open_memmap(out / SUMS_FILE, "r+" if difference.sums else "w+", np.int64, shape)
    _accumulate(totals, difference.added, bands, frame.grid)
    _accumulate(totals, difference.removed, bands, frame.grid, sign=-1)
    totals.flush()
    return {
        "bands": bands,
        "basis": _basis(bands, frame),
        "images": sum(each.count("\n") for each in difference.lists.values()),
        "years": years,
        _LISTS: difference.lists,
    }


def _basis(bands: Sequence[str], frame: Frame) -> str:
    return digest([STAGE.version, bands, frame])


def _former(view: View, name: str, bands: Sequence[str]) -> AcceptedImage:
    """A replaced observation's pieces are kept until the refresh that follows is over."""
    date, limit, *pieces = name.split()
    paths = tuple(view.state.piece_path(view.tile.name, date, each) for each in pieces)
    return AcceptedImage(
        Observation("", dt.date.fromisoformat(date), paths, frozenset((*bands, *ANGLES)), ""), float(limit)
    )


def _difference(view: View, years: Mapping[str, str], bands: Sequence[str]) -> Difference:
    last = view.results(STAGE.name).get(WHOLE)
    if last and last.value["basis"] == _basis(bands, view.frame):
        difference = _difference_from(view, view.file(last, SUMS_FILE).path, last.value, years, bands)
        needed = [difference.sums, *(path for each in difference.removed for path in each.observation.pieces)]
        if all(path and path.exists() for path in needed):
            return difference
    return _difference_from(view, None, {"years": {}, _LISTS: {}}, years, bands)


def _difference_from(
    view: View, sums: Path | None, last: Mapping[str, Any], years: Mapping[str, str], bands: Sequence[str]
) -> Difference:
    """Only the years whose images have changed are read."""
    lists, added, removed = dict(last[_LISTS]), [], []
    for year in sorted(years.keys() | last["years"].keys()):
        if years.get(year) != last["years"].get(year):
            now = accepted_images(view, int(year))
            wanted, held = Counter(each.digest for each in now), Counter(lists.get(year, "").splitlines())
            by_digest = {each.digest: each for each in now}
            added += [by_digest[name] for name in (wanted - held).elements()]
            removed += [_former(view, name, bands) for name in (held - wanted).elements()]
            lists[year] = "".join(f"{each.digest}\n" for each in now)
    return Difference(sums, added, removed, {year: lists[year] for year in years})


def pia_bands(view: View) -> list[str]:
    """The stage is off unless it has some, and an accepted image."""
    require(view.tile.settings.pia.enabled, SWITCHED_OFF)
    stored = layers_of(view, EVERY)
    bands = [name for name in LIMITS | view.tile.settings.pia.limits if name in stored]
    require(bands, "the tile has no reflectance band")
    require(kinds(view, accepted), "no image has been accepted yet")
    return bands


@derived
def accepted_images(view: View, year: int) -> list[AcceptedImage]:
    return [AcceptedImage(each, view_limit(view, each)) for each in accepted(view, year)]


def _plan(view: View) -> Iterator[Task]:
    bands, years = (
        pia_bands(view),
        {str(year): digest_of(accepted_images, view, year) for year in view.years()},
    )
    inputs = {"years": years, "bands": bands, "frame": view.frame}
    yield Task(WHOLE, add_up, inputs, hints={"difference": _difference(view, years, bands)})


STAGE = Stage("pia.sums", 1, _plan)

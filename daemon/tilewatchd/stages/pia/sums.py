"""Running sums of the looks, which are brought up to date by the difference."""

import datetime as dt
import json
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.granules.flags import Flag, has
from tilewatch.granules.grid import Grid
from tilewatch.pia.areas import Sums
from tilewatch.pia.corrections import Correction
from tilewatch.pia.sensors import Line
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import derived, digest_of
from tilewatchd.stages.looks import UsableImage, usable_images
from tilewatchd.stages.pia.calibration import pia_bands
from tilewatchd.stages.screening.use import well_seen
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.observations import Observation

SUMS_FILE = "work/pia-sums.npy"
_PIXELS_AT_ONCE = 1_000_000  # about 200 MB with six bands


@dataclass(frozen=True)
class Difference:
    """What leads to the wanted sums, from stored ones or from nothing. `lists` has each year's images."""

    sums: Path | None
    added: Sequence[UsableImage]
    removed: Sequence[UsableImage]
    lists: Mapping[str, str]


def _accumulate(
    totals: Any, images: Sequence[UsableImage], bands: Sequence[str], grid: Grid, sign: int = 1
) -> None:
    for window in grid.strips(_PIXELS_AT_ONCE):
        for image in (each.looks(grid, bands, window) for each in images):
            # Water is steady only because it is dark, and sun glint undoes that.
            land = ~has(image.flags, Flag.WATER | Flag.FIRE)
            for name, own in zip(bands, totals, strict=True):
                if name in image.bands:
                    Sums(own[:, *window]).add(np.where(land, image.bands[name], np.nan), sign)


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
        "lists": difference.lists,
    }


def _basis(bands: Sequence[str], frame: Frame) -> str:
    return digest([STAGE.version, bands, frame])


def _as_line(image: UsableImage) -> str:
    """All that it takes to read the image's looks again, after its granule or its mask has been replaced."""
    own = image.observation
    pieces = [path.stem.partition("_")[2] for path in own.pieces]
    files = [path and path.name for path in (own.spoilt, image.shape)]
    return json.dumps(
        [
            str(own.date),
            pieces,
            " ".join(sorted(own.layers)),
            list(map(astuple, own.corrections)),
            image.sun_zenith,
            *files,
            own.overpasses,
            own.superseded,
        ]
    )


def _from_line(view: View, line: str) -> UsableImage:
    """Replaced pieces, masks and shapes are all kept until the refresh that follows is over."""
    date, pieces, layers, corrections, sun_zenith, *files, overpasses, superseded = json.loads(line)
    tile, day = view.tile.name, dt.date.fromisoformat(date)
    spoilt, shape = (name and view.state.looks_file(tile, day.year, name) for name in files)
    observation = Observation(
        "",
        day,
        tuple(view.state.piece_path(tile, date, each) for each in pieces),
        frozenset(layers.split()),
        "",
        corrections=tuple(
            Correction(tuple((band, Line(*each)) for band, each in lines), tuple(following))
            for lines, following in corrections
        ),
        spoilt=spoilt,
        overpasses=tuple(overpasses),
        superseded=superseded,
    )
    return UsableImage(observation, sun_zenith, shape, view.frame.kept)


def _difference(view: View, years: Mapping[str, str], bands: Sequence[str]) -> Difference:
    last = view.results(STAGE.name).get(WHOLE)
    if last and last.value["basis"] == _basis(bands, view.frame):
        difference = _difference_from(view, view.file(last, SUMS_FILE).path, last.value, years)
        files = (
            (*each.observation.pieces, each.observation.spoilt, each.shape) for each in difference.removed
        )
        needed = [difference.sums, *(path for own in files for path in own)]
        cheaper = 2 * len(difference.removed) <= last.value["images"]
        if cheaper and all(path.exists() for path in needed if path):
            return difference
    return _difference_from(view, None, {"years": {}, "lists": {}}, years)


def _difference_from(
    view: View, sums: Path | None, last: Mapping[str, Any], years: Mapping[str, str]
) -> Difference:
    """Only the years whose images have changed are read."""
    lists, added, removed = dict(last["lists"]), [], []
    for year in sorted(years.keys() | last["years"].keys()):
        if years.get(year) != last["years"].get(year):
            images = summed_images(view, int(year)) if year in years else []
            lines = list(map(_as_line, images))
            wanted, held = Counter(lines), Counter(lists.get(year, "").splitlines())
            by_line = dict(zip(lines, images, strict=True))
            added += [by_line[line] for line in (wanted - held).elements()]
            removed += [_from_line(view, line) for line in (held - wanted).elements()]
            lists[year] = "".join(f"{line}\n" for line in lines)
    return Difference(sums, added, removed, {year: lists[year] for year in years})


@derived
def summed_images(view: View, year: int) -> list[UsableImage]:
    """A pixel must be seen in a share of the images, so those that show little of the tile are left out."""
    return usable_images(view, year, well_seen)


def _plan(view: View) -> Iterator[Task]:
    bands, years = pia_bands(view), {str(year): digest_of(summed_images, view, year) for year in view.years()}
    inputs = {"years": years, "bands": bands, "frame": view.frame}
    yield Task(WHOLE, add_up, inputs, hints={"difference": _difference(view, years, bands)})


STAGE = Stage("pia.sums", 3, _plan)

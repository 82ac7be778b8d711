"""Each zone's own series, a month at a time, and each year's seasons and cuts in it.

The tile counts as one more zone, after the user's.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, Records, as_number
from tilewatch.blocks import Blocks, Window
from tilewatch.compositing.variables import Variable
from tilewatch.patches import Patches
from tilewatch.phenology.bins import Bins, Span
from tilewatch.phenology.curves import curves_of
from tilewatch.phenology.cuts import find_cuts, is_grassland
from tilewatch.phenology.dating import MOST_SEASONS, date_seasons
from tilewatch.phenology.greenness import NDVI, greenness
from tilewatch.phenology.tuning import TUNING
from tilewatch.phenology.zonal import LOOK, ZoneSample
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.looks import LOOKS, weights_of
from tilewatchd.stages.seasons.greenness import GreenImage, green_images, index_of, years_around
from tilewatchd.stages.zones import OUTLINES, Placed, placed_file
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile, write_layers
from tilewatchd.store.results import Stored

_HAZY = 0.5  # a look that is trusted less would pass for a cut
_DEPTH = 30  # values for each pixel of an image: its bands, its angles and their copies


def _file_name(key: Key) -> str:
    return f"work/seasons/zones/{key}.layers"


@lru_cache(maxsize=2)
def _sample(placed: Stored | None, frame: Frame) -> ZoneSample:
    zones = list(Placed.read(placed.checked, frame.grid).members) if placed else []
    return ZoneSample.of(Patches.of([*zones, frame.inside]))


def _looks_at(own: GreenImage, index: Variable, frame: Frame, window: Window, pixels: Integers) -> Records:
    image = own.read(frame.grid, index, window)
    bands = {name: each.take(pixels) for name, each in image.bands.items()}
    looks = np.empty(len(pixels), LOOK)
    looks["value"], trust = greenness(index, bands)
    looks["weight"] = trust * weights_of(image).take(pixels)
    looks["day"] = np.broadcast_to(own.own_days(image), image.flags.shape).flat[pixels]
    looks["ndvi"] = np.nan
    if "red" in bands and NDVI.is_given_by(bands):
        looks["ndvi"] = np.where(trust > _HAZY, NDVI.of(bands), np.nan)
    elif "ndvi" in bands:
        looks["ndvi"] = own.untested.read(frame.grid, NDVI, window).bands["ndvi"].take(pixels)
    return looks


def measure_zones(
    out: Path, key: Key, images: Sequence[GreenImage], index: Variable, placed: Stored | None, frame: Frame
) -> None:
    sample = _sample(placed, frame)
    blocks = Blocks(frame.grid.shape)
    picked = (blocks.pick(partial(_looks_at, each, index, frame), sample.pixels, _DEPTH) for each in images)
    lists = {"looks": np.concatenate(list(map(sample.means, picked))), "zones": np.array([len(sample.sizes)])}
    write_layers(out / _file_name(key), frame.grid.shape, lists)


def read_looks(files: Sequence[Stored]) -> Records:
    """As (image, zone)."""
    opened = [LayerFile(each.path) for each in files]
    return np.concatenate([each.read("looks").reshape(-1, each.read("zones")[0]) for each in opened])


def _plan_looks(view: View, year: int) -> Iterator[Task]:
    index = index_of(view)
    months = defaultdict(list)
    for each in green_images(view, year, index):
        months[Key.of(f"{each.source.observation.date:%Y-%m}")].append(each)
    for key, images in months.items():
        inputs = {
            "key": key,
            "images": images,
            "index": index,
            "placed": placed_file(view),
            "frame": view.frame,
        }
        yield Task(key, measure_zones, inputs)


@dataclass(frozen=True)
class ZoneYear:
    """`seasons` are (3, zone), and the rest have the zones on axis 0.

    `looked` says which nodes of the `curves` had looks. `cuts` has each zone's days, and NaN after them.
    """

    seasons: Records
    seen: Mask
    curves: Floats
    looked: Mask
    grassland: Mask
    cuts: Floats

    @classmethod
    def read(cls, file: Stored) -> "ZoneYear":
        lists = LayerFile(file.path)
        seen, grassland = map(lists.read, ("seen", "grassland"))
        curves, looked, cuts = (
            lists.read(name).reshape(len(seen), -1) for name in ("curves", "looked", "cuts")
        )
        return cls(lists.read("seasons").reshape(MOST_SEASONS, -1), seen, curves, looked, grassland, cuts)


def date_zones(
    out: Path, span: Span, index: Variable, months: Sequence[Stored], zones: str
) -> dict[str, str]:
    """`zones` is their digest, by which a reader knows whether these are still the tile's."""
    looks = read_looks(months)
    bins = Bins(span, looks.shape[1])
    for each in looks:
        bins.add(each["day"], each["value"], each["weight"])
    curves = curves_of(bins, slice(None), index, TUNING).values
    looked = np.zeros(curves.shape, bool)
    looked[:, bins.nodes] = bins.sums(slice(None))[:, 0].T > 0
    grassland, cuts = zip(*(_cuts(span, each) for each in looks.T), strict=True)
    days = np.full((len(cuts), max(1, *map(len, cuts))), np.nan, np.float32)
    for row, own in zip(days, cuts, strict=True):
        row[: len(own)] = own
    found = ZoneYear(date_seasons(bins, index), bins.seen(TUNING), curves, looked, np.array(grassland), days)
    write_layers(out / _file_name(Key.of(span.year)), (1, 1), {k: e.ravel() for k, e in vars(found).items()})
    return {"index": index.name, "zones": zones}


def _cuts(span: Span, looks: Records) -> tuple[bool, list[int]]:
    """Whether a zone was grassland in the year, and if so its cuts."""
    clear = np.sort(looks[np.isfinite(looks["ndvi"])], order="day")
    first, end = span.own
    if not is_grassland(clear["ndvi"][(clear["day"] >= first) & (clear["day"] < end)]):
        return False, []
    return True, [day for day in find_cuts(clear["day"].astype(float), clear["ndvi"]) if first <= day < end]


def months_of(view: View, year: int) -> dict[Key, Stored]:
    """The files of the zones' looks that bear on a year's span. A composite of June may hold July's looks."""
    span = Span(year)
    results = (
        each for own in years_around(view, year) for each in sorted(view.results(SERIES.name, own).items())
    )
    return {
        key: view.file(result, _file_name(key))
        for key, result in results
        if span.first - 62 < as_number(dt.date.fromisoformat(f"{key}-01")) < span.end
    }


@remembered
def zones_digest(view: View) -> str:
    placed = placed_file(view)
    return placed.digest if placed else ""


def _plan(view: View, year: int) -> Iterator[Task]:
    index = index_of(view)
    months = months_of(view, year)
    if any(key.year == year for key in months):
        inputs = {
            "span": Span(year),
            "index": index,
            "months": [*months.values()],
            "zones": zones_digest(view),
        }
        yield Task(Key.of(year), date_zones, inputs)


def year_file(view: View, year: int) -> Stored | None:
    """None too if it is of other zones than the tile has now."""
    result = view.results(STAGE.name, year).get(key := Key.of(year)) if year in view.years() else None
    return (
        view.file(result, _file_name(key)) if result and result.value["zones"] == zones_digest(view) else None
    )


SERIES = Stage("seasons.series", 1, _plan_looks, [*LOOKS, OUTLINES.name], yearly=True)
STAGE = Stage("seasons.zones", 1, _plan, [SERIES.name], yearly=True)

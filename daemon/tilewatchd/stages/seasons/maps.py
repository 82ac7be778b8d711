"""A map of each year's seasons. They are dated once, and then set against those of earlier years."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.arrays import Records, as_number
from tilewatch.blocks import Arrays, Blocks, Layers, Window, shape_of
from tilewatch.compositing.variables import Variable
from tilewatch.granules.flags import Flag, has
from tilewatch.outputs import SEASON_BANDS, SEASONS, Origin
from tilewatch.phenology.bins import STEP, Bins, Span
from tilewatch.phenology.dating import DATES, MOST_SEASONS, SEASON, date_seasons
from tilewatch.phenology.greenness import greenness
from tilewatch.phenology.tuning import TUNING
from tilewatch.phenology.usual import COMPARED, against_earlier, compared, flags_of, measures_of
from tilewatchd.planning.history import record_ends
from tilewatchd.planning.stage import Gather, Stage, Task, View
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.looks import LOOKS, weights_of
from tilewatchd.stages.screening.use import usable
from tilewatchd.stages.seasons.greenness import GreenImage, green_images, index_of, years_around
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile, keep_layers
from tilewatchd.store.rasters import new_product, units_of, write_raster
from tilewatchd.store.results import Stored

_SEASONS_DEPTH = 80  # values for each pixel: its seasons, and the image at hand
_MAP_DEPTH = 250  # its seasons, their bands, and what is compared of earlier years


def _file_name(year: int) -> str:
    return f"work/seasons/{year}.layers"


@dataclass(frozen=True)
class Dating:
    """The images of a year's span."""

    span: Span
    index: Variable
    images: Sequence[GreenImage]
    frame: Frame

    @property
    def depth(self) -> int:
        """Three sums for each step that has looks, and then the seasons."""
        steps = sum((each.days - 1) // STEP + 1 + (each.days > 1) for each in self.images)
        return 3 * min(steps, len(self.span.days)) + _SEASONS_DEPTH

    def apply(self, window: Window) -> Arrays:
        shape = shape_of(window)
        bins = Bins(self.span, shape[0] * shape[1])
        sea = np.zeros(shape, bool)
        for each in self.images:
            image = each.read(self.frame.grid, self.index, window)
            values, trust = greenness(self.index, image.bands)
            bins.add(each.own_days(image), values, trust * weights_of(image))
            sea |= has(image.flags, Flag.SEA)
        seasons = date_seasons(bins, self.index).reshape(MOST_SEASONS, *shape)
        return {
            "seasons": _as_bytes(seasons),
            "compared": _as_bytes(compared(seasons)),
            "seen": bins.seen(TUNING).reshape(shape),
            "sea": sea,
        }


def date_year(blocks: Blocks, dating: Dating) -> Gather:
    return partial(keep_layers, _file_name(dating.span.year), blocks.apply(dating.apply, dating.depth))


@remembered
def _end_of(view: View, year: int) -> int:
    """The first day that the year's map leaves out. Once that is the span's end, the year is finished."""
    ends = record_ends(view, usable)
    return Span(year).end if ends == dt.date.max else min(Span(year).end, as_number(ends))


def _plan_dates(view: View, year: int) -> Iterator[Task]:
    index = index_of(view)
    span = Span(year)
    end = _end_of(view, year)
    near = (each for own in years_around(view, year) for each in green_images(view, own, index))
    images = [each for each in near if span.first < each.first + each.days and each.first < end]
    if len(images) >= TUNING.fewest_looks and any(span.own[0] <= e.first < span.own[1] for e in images):
        yield Task(
            Key.of(year), date_year, {"dating": Dating(span, index, images, view.frame)}, in_blocks=True
        )


@dataclass(frozen=True)
class SeasonMap:
    """A year's dated seasons, and those of the `earlier` years."""

    year: int
    index: Variable
    dated: Stored
    earlier: Sequence[Stored]
    frame: Frame

    def apply(self, window: Window) -> Arrays:
        shape = shape_of(window)
        file = LayerFile(self.dated.path)
        earlier = [_read(each, "compared", window).view(COMPARED) for each in self.earlier]
        seasons = against_earlier(_read(self.dated, "seasons", window).view(SEASON), earlier)
        measures = measures_of(seasons)
        for name in DATES:
            measures[name] = measures[name] - (Span(self.year).own[0] - 1)
        bands = {
            name: measures[measure][number].reshape(shape) for name, (measure, number) in SEASON_BANDS.items()
        }
        flag = flags_of(seasons, file.read("seen", window).ravel()).reshape(shape)
        flag[file.read("sea", window) & (flag == Origin.TOO_FEW_VALUES)] = Origin.SEA
        flag[~self.frame.inside[window]] = Origin.OUTSIDE_AREA
        count = np.isfinite(seasons["phase"]).sum(axis=0, dtype=np.float32).reshape(shape)
        count[(flag != Origin.OBSERVED) & (flag != Origin.NO_SEASON)] = np.nan
        return bands | {"count": count, "flag": flag}

    def gather(self, layers: Layers, out: Path) -> None:
        path = new_product(out, SEASONS, self.index, self.year)
        write_raster(path, self.frame.grid, layers.read, units_of(SEASONS, self.index), measured=True)


def _as_bytes(seasons: Records) -> Records:
    """NumPy copies them ten times as fast if it does not know their fields."""
    return seasons.view(f"V{seasons.itemsize}")


def _read(file: Stored, name: str, window: Window) -> Records:
    return LayerFile(file.path).read(name, window).reshape(MOST_SEASONS, -1)


def map_seasons(blocks: Blocks, seasons: SeasonMap) -> Gather:
    return partial(seasons.gather, blocks.apply(seasons.apply, _MAP_DEPTH))


def _dated(view: View, year: int) -> Stored | None:
    result = view.results(DATING.name, year).get(Key.of(year)) if year in view.years() else None
    return view.file(result, _file_name(year)) if result else None


def _plan(view: View, year: int) -> Iterator[Task]:
    index = index_of(view)
    if dated := _dated(view, year):
        earlier = list(filter(None, (_dated(view, each) for each in range(year - TUNING.years, year))))
        seasons = SeasonMap(year, index, dated, earlier, view.frame)
        yield Task(Key.of(year), map_seasons, {"seasons": seasons}, in_blocks=True)


DATING = Stage("seasons.dates", 1, _plan_dates, LOOKS, yearly=True)
STAGE = Stage("seasons", 1, _plan, [DATING.name], yearly=True)

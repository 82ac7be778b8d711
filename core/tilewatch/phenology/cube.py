"""Finding the seasons of a cube in memory, with the daemon's method and its defaults."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Days, Floats, Integers, Mask, Records
from tilewatch.blocks import Window, shape_of
from tilewatch.compositing.variables import VARIABLES, Variable, available
from tilewatch.cubes import Bands, Cube, band_cubes, leading, physical
from tilewatch.errors import InputError
from tilewatch.phenology.bins import Bins, Span
from tilewatch.phenology.dating import DATES, date_seasons
from tilewatch.phenology.greenness import bands_for, best_index, greenness
from tilewatch.phenology.tuning import TUNING, Tuning
from tilewatch.phenology.usual import against_earlier, flags_of, measures_of

_A_YEAR = np.timedelta64(1, "Y")


@dataclass(frozen=True)
class Seasons:
    """Each array up to `provisional` has an entry for each season, in order of row, column and date."""

    row: Integers
    column: Integers
    year: Integers
    start: Days
    peak: Days
    end: Days
    greenup: Days
    maturity: Days
    senescence: Days
    dormancy: Days
    length: Floats
    amplitude: Floats
    integral: Floats
    start_sd: Floats
    peak_sd: Floats
    end_sd: Floats
    departure: Floats
    end_departure: Floats
    provisional: Mask
    variable: str
    years: Integers
    flag: Integers


def find_seasons(
    bands: Bands,
    dates: Dates | None = None,
    *,
    variable: str | None = None,
    weights: ArrayLike | None = None,
    day_of_year: ArrayLike | None = None,
) -> Seasons:
    """Find when each pixel greened, peaked and faded: up to three seasons a year, anywhere in the calendar.

    It serves daily looks, Sentinel-2, Landsat and composites, from about one year of them.

    Args:
        bands: A cube of (time, row, column) for each band or index, with NaN where QA or fill hides a pixel.
            Reflectance is from 0 to 1. Give all the bands that you have: blue shows haze, and green with
            swir1 shows snow. Scattered points come as (time, 1, point). A Dataset will do too.
        dates: The day of each image, in any order. By default they are the time coordinate's.
        variable: The index to date them by. By default it is "nirv2" where there are red and nir, and else
            "evi" or "ndvi".
        weights: How far to trust each look or each image, with a plain look as 1.
        day_of_year: For composites whose `dates` are their first days, the day on which each pixel was seen.

    Returns:
        For each season: its `row` and `column`, and the `year` of its peak. Its dates, which are NaT where
        they lie in a long gap or beyond the looks: `greenup`, `start` and `maturity` at 15%, 50% and 90% of
        the rise, the `peak`, and `senescence`, `end` and `dormancy` at 90%, 50% and 15% of the fall. Its
        `length` from start to end, and the standard deviations `start_sd`, `peak_sd` and `end_sd`, in days.
        Its `amplitude` above the trough before it, and its `integral` above that from greenup to dormancy.
        The `departure` and `end_departure` from earlier years' dates, positive if it is late. Whether
        it is `provisional`, being still under way. Then the `variable` used, the calendar `years`, and a
        `flag` of (year, row, column): 0 with a season, 20 with none, and 13 with too few looks to tell.

    >>> dates = np.datetime64("2020-01-01") + np.arange(0, 360, 8).astype("timedelta64[D]")
    >>> ndvi = 0.2 + 0.6 * np.exp(-(((np.arange(0, 360, 8) - 182) / 50) ** 2))
    >>> found = find_seasons({"ndvi": ndvi[:, None, None]}, dates)
    >>> [str(each[0]) for each in (found.start, found.peak, found.end)], found.amplitude.round(1).tolist()
    (['2020-05-20', '2020-07-01', '2020-08-12'], [0.6])
    """
    cubes = band_cubes(bands)
    model = leading(cubes)
    index = _index(cubes, variable)
    given = {"weights": weights, "day_of_year": day_of_year}
    beside = {name: model.beside(each, name) for name, each in given.items() if each is not None}
    record = _Record(
        {name: cubes[name] for name in bands_for(index, cubes)}, beside, model.days(dates), index
    )
    flag = np.empty((len(record.years), *model.plane), np.uint8)
    parts = []
    for window in model.blocks.cut(len(record.days) * (len(record.bands) + 4) + 600):
        for number, (seasons, own) in enumerate(record.seasons(window, TUNING)):
            flag[number, *window] = own.reshape(shape_of(window))
            place, pixel = np.nonzero(np.isfinite(seasons["phase"]))
            row, column = np.divmod(pixel, shape_of(window)[1])
            year = np.full(len(pixel), record.years[number])
            parts.append((row + window[0].start, column + window[1].start, year, seasons[place, pixel]))
    row, column, year, found = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((column, row))
    measures: dict[str, Any] = {name: each.astype(float) for name, each in measures_of(found[order]).items()}
    measures |= {name: measures[name].astype("datetime64[D]") for name in DATES}
    measures["provisional"] = measures["provisional"] > 0
    whole: dict[str, Any] = {"variable": index.name, "years": np.array(record.years), "flag": flag}
    return Seasons(row[order], column[order], year[order], **measures, **whole)


def _index(cubes: Mapping[str, Cube], name: str | None) -> Variable:
    offered = [each for each in available(cubes) if VARIABLES[each].of_plants]
    if name is None and (best := best_index(cubes)):
        return best
    if not offered:
        raise InputError("seasons need a vegetation index: give red and nir, or ndvi or evi")
    if name not in (None, *offered):
        raise InputError(f"{name!r} is no vegetation index of these bands: they give {', '.join(offered)}")
    return VARIABLES[name or offered[0]]


@dataclass(frozen=True)
class _Record:
    """`beside` has the call's `weights` and `day_of_year`, as far as they were given."""

    bands: Mapping[str, Cube]
    beside: Mapping[str, Cube]
    days: Days
    variable: Variable

    @property
    def years(self) -> range:
        return range(self.days.min().item().year, self.days.max().item().year + 1)

    def seasons(self, window: Window, tuning: Tuning) -> Iterator[tuple[Records, Integers]]:
        """Each year's, with its pixels' flags."""
        bands = physical({name: each.series(window) for name, each in self.bands.items()})
        values, weights = greenness(self.variable, bands)
        if "weights" in self.beside:
            given = self.beside["weights"].series(window)
            if (given < 0).any():
                raise InputError("weights must not be negative: give 1 for a plain look, and 0 for none")
            values = np.where(given > 0, values, np.nan)
            weights *= given
        days = self._own_days(window)
        order = np.argsort(self.days, kind="stable")
        earliest = days.min(axis=(1, 2))
        latest = days.max(axis=(1, 2))
        earlier: list[Records] = []
        for span in map(Span, self.years):
            bins = Bins(span, values[0].size)
            for image in order[(latest[order] >= span.first) & (earliest[order] < span.end)]:
                own = days[image] if days[image].size == 1 else np.broadcast_to(days[image], values.shape[1:])
                bins.add(own, values[image], weights[image])
            dated = date_seasons(bins, self.variable, tuning)
            seasons = against_earlier(dated, earlier, tuning)
            yield seasons, flags_of(seasons, bins.seen(tuning))
            earlier = [*earlier, dated][-tuning.years :]

    def _own_days(self, window: Window) -> Floats:
        """Since 1970, on three axes."""
        first = self.days.astype(np.float32)[:, None, None]
        if "day_of_year" not in self.beside:
            return first
        given = self.beside["day_of_year"].series(window)
        if ((given < 1) | (given > 366)).any():
            raise InputError("day_of_year must be from 1 to 366: give NaN for fill")
        years = self.days.astype("datetime64[Y]")[:, None, None]
        this, following = (
            e.astype("datetime64[D]").astype(float) + given - 1 for e in (years, years + _A_YEAR)
        )
        return np.where(np.isnan(given), first, np.where(this >= first, this, following))

"""A year's seasons against the same seasons of earlier years."""

import math
from collections.abc import Sequence

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers, Mask, Record, Records
from tilewatch.kernels import kernel
from tilewatch.outputs import Origin
from tilewatch.phenology.dating import DATES, DEVIATIONS, FALLING, HALF, HIGH, RISING
from tilewatch.phenology.tuning import TUNING, Tuning

COMPARED = np.dtype([(name, "f4") for name in ("start", "end", "amplitude")])
_MEASURES = (*DATES, *DEVIATIONS, "amplitude", "integral", "departure", "end_departure")


def compared(seasons: Records) -> Records:
    """All that later years read of some seasons."""
    if seasons.dtype == COMPARED:
        return seasons
    return np.stack([seasons[name] for name in COMPARED.names or ()], axis=-1).view(COMPARED)[..., 0]


def against_earlier(seasons: Records, earlier: Sequence[Records], tuning: Tuning = TUNING) -> Records:
    """The seasons as they are published, each with its `departure` from the median start of so many `years`.

    One that is still rising has no peak yet, and no height. So its start is put where it passed half of its
    usual height, and it is left out until it has. A peak in a long gap has no date.

    Args:
        seasons: as (3, pixel), from `date_seasons`.
        earlier: the same of the last `tuning.years` years, or what `compared` gives of them.
    """
    # NumPy copies plain numbers far faster than records.
    published = seasons.view(np.float32).copy().view(seasons.dtype)
    others = np.concatenate([compared(each).view(np.float32) for each in (*earlier, seasons)])
    _compare(published, others.view(COMPARED), tuning)
    rising = published["phase"] == RISING
    untold = rising & np.isnan(published["start"])
    for name in ("maturity", "peak_sd", "amplitude"):
        published[name][rising] = np.nan
    published["peak"][np.isnan(published["peak_sd"])] = np.nan
    published[untold] = np.array(np.nan).astype(seasons.dtype)
    return published


def measures_of(seasons: Records) -> dict[str, Floats]:
    """What users are given of published seasons, by name. All are NaN where there is none."""
    provisional = np.minimum(seasons["phase"], FALLING)
    return {name: seasons[name] for name in _MEASURES} | {
        "length": seasons["end"] - seasons["start"],
        "provisional": provisional,
    }


def flags_of(seasons: Records, seen: Mask) -> Integers:
    """For each pixel, from its published seasons."""
    has_one = np.isfinite(seasons["phase"]).any(axis=0)
    return np.select([has_one, seen], [Origin.OBSERVED, Origin.NO_SEASON], Origin.TOO_FEW_VALUES).astype("u1")


@kernel
def _compare(seasons: Records, others: Records, tuning: Tuning) -> None:
    """`others` are (season, pixel). This year's are among them, for last winter's crop."""
    starts = np.empty(len(others))
    ends = np.empty(len(others))
    heights = np.empty(len(others))
    for pixel in range(seasons.shape[1]):
        for place in range(len(seasons)):
            season = seasons[place, pixel]
            if math.isnan(season.start):
                continue
            count = 0
            ended = 0
            for row in range(len(others)):
                other = others[row, pixel]
                ago = np.rint((season.start - other.start) / DAYS_PER_YEAR) * DAYS_PER_YEAR
                if ago > 0 and abs(season.start - other.start - ago) <= tuning.same_season:
                    _insert(starts, count, other.start + ago)
                    _insert(heights, count, other.amplitude)
                    count += 1
                    if math.isfinite(other.end):
                        _insert(ends, ended, other.end + ago)
                        ended += 1
            if season.phase == RISING:
                season.start = _start_if(season, _median(heights, count))
                season.start_sd = math.ceil(math.hypot(season.start_sd, tuning.unripe_error))
            season.departure = np.rint(season.start - _median(starts, count))
            season.end_departure = np.rint(season.end - _median(ends, ended))
            season.years = count


@kernel
def _start_if(season: Record, height: float) -> float:
    """Where a rising season's start will lie if it reaches this height. NaN if it has not come so far."""
    share = HALF * height / season.amplitude
    if not share > HALF:
        return float(season.start)
    if share > 1:
        return math.nan
    early = (season.maturity - season.start) * (min(share, HIGH) - HALF) / (HIGH - HALF)
    late = (season.peak - season.maturity) * max(share - HIGH, 0) / (1 - HIGH)
    return float(np.rint(season.start + early + late))


@kernel
def _insert(values: Floats, count: int, value: float) -> None:
    """Among so many that are in order."""
    while count and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@kernel
def _median(values: Floats, count: int) -> float:
    return float(values[(count - 1) // 2] + values[count // 2]) / 2 if count else math.nan

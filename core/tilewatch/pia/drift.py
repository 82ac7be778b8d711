"""Telling a sensor's drift from a change in the ground on which it is measured, and following it in time."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats
from tilewatch.pia.sensors import DRIFT_YEARS, FEWEST_IMAGES, Drift, Levels, drift

_BARE = 0.25  # NDVI, above which ground has plants that may grow or die
_MOST_GREEN = 0.2  # the share of changed pixels that the line through them ignores
_ALIKE = 1.5  # times: rates that are nearer than this may be one gain, measured twice
_OPPOSED_ERRORS = 2  # standard errors at which a band is seen to go the other way
_MOST_YEARS = 10  # that one test takes in, which bounds its cost. Instruments age unevenly, too.
_QUIET_TESTS = 6  # three years in a row without it end a drift


def is_vegetation(ndvi: Floats) -> bool:
    """Whether calibration pixels with these mean NDVIs may be vegetation. Without NDVI, they may.

    >>> is_vegetation(np.array([0.1, 0.15, 0.05])), is_vegetation(np.array([0.1, 0.8, 0.7]))
    (False, True)
    """
    return bool(np.count_nonzero(~(ndvi <= _BARE)) > _MOST_GREEN * len(ndvi))


def sensors_own(drifts: Mapping[str, Drift], least: float, vegetation: bool) -> dict[str, float]:
    """Keep those slopes that a change of the land cannot explain.

    Plants that grow or die move red and NIR opposite ways, or one far more than the other. A gain does not.

    Args:
        drifts: By band.
        least: The smallest rate that counts, as a share a year.
        vegetation: Whether they were measured on vegetation, where red and NIR must drift alike.

    Returns:
        The rate of each band that drifts, as a share a year.
    """
    moving = {band: each.rate for band, each in drifts.items() if each.exceeds(least)}
    if vegetation:
        shared = moving.get("nir", np.inf)
        alike = {band: rate for band, rate in moving.items() if 1 / _ALIKE < rate / shared < _ALIKE}
        return alike if "red" in alike else {}
    both = [drifts[band] for band in ("red", "nir") if band in drifts]
    signs = {np.sign(each.rate) for each in both if abs(each.rate) > _OPPOSED_ERRORS * each.error}
    return {} if len(signs) > 1 else moving


@dataclass(frozen=True)
class DriftSpell:
    """`rates` are those of the last test that found it, whose images run from `first` to `last`."""

    confirmed: dt.date
    first: dt.date
    last: dt.date
    rates: dict[str, float]
    over: bool = False


def drift_spells(levels: Mapping[str, Levels], least: float, vegetation: bool) -> list[DriftSpell]:
    """Test one sensor after each half-year, on what was known then, so that later images take nothing back.

    Args:
        levels: By band, from finished half-years.
        least: The smallest rate that counts, as a share a year.
        vegetation: Whether the calibration pixels are vegetation.

    Returns:
        Its spells of drift, oldest first.
    """
    days = np.unique(np.concatenate([np.empty(0), *(each.days for each in levels.values())])).astype(int)
    dates = [dt.date.fromordinal(each) for each in days]
    ends = {dt.date(e.year, 7, 1) if e.month < 7 else dt.date(e.year + 1, 1, 1) for e in dates}
    found: list[DriftSpell] = []
    quiet = 0
    for end in sorted(ends):
        used = days[(days < end.toordinal()) & (days >= end.toordinal() - _MOST_YEARS * DAYS_PER_YEAR)]
        if np.ptp(used) < DRIFT_YEARS * DAYS_PER_YEAR:
            continue
        known = {band: each[np.isin(each.days, used)] for band, each in levels.items()}
        drifts = {band: drift(each) for band, each in known.items() if len(each.days) >= FEWEST_IMAGES}
        going = bool(found) and not found[-1].over
        if rates := sensors_own(drifts, least, vegetation):
            confirmed, quiet = found.pop().confirmed if going else end, 0
            first, last = (dt.date.fromordinal(each) for each in (used[0], used[-1]))
            found.append(DriftSpell(confirmed, first, last, {e: round(own, 5) for e, own in rates.items()}))
        elif going and (quiet := quiet + 1) >= _QUIET_TESTS:
            found[-1] = replace(found[-1], over=True)
    return found

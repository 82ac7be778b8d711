"""The screening rule of Pesquer, Domingo-Marimon and Pons (2019)."""

import datetime as dt
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import DAYS_PER_YEAR
from tilewatch.screening.variogram import VariogramFit
from tilewatch.screening.verdicts import Judgement, Verdict, figure, valid_words

PARAMETERS = ("nugget", "sill", "range")
DEVIATIONS = 2.75  # the paper's
SEASON_DAYS = 45  # either side, for a seasonal reference


def interval(values: ArrayLike, deviations: float = DEVIATIONS) -> tuple[float, float]:
    """The mean, less and plus so many population standard deviations.

    >>> interval([1, 3], deviations=2)
    (0.0, 4.0)
    """
    array = np.asarray(values, float)
    return float(array.mean() - deviations * array.std()), float(array.mean() + deviations * array.std())


def limits_of(reference: Sequence[VariogramFit], deviations: float) -> dict[str, tuple[float, float]]:
    """Of each parameter, none of which can be negative."""
    every = {name: interval([getattr(each, name) for each in reference], deviations) for name in PARAMETERS}
    return {name: (max(low, 0), high) for name, (low, high) in every.items()}


def outside(fit: VariogramFit, limits: Mapping[str, tuple[float, float]]) -> dict[str, str]:
    """The parameters that lie "below" or "above" their limits."""
    return {
        name: "below" if getattr(fit, name) < low else "above"
        for name, (low, high) in limits.items()
        # The margin keeps rounding from deciding where every reference image has the same value.
        if not low - 1e-9 * high <= getattr(fit, name) <= high * (1 + 1e-9)
    }


def trusted(valid_fraction: float) -> Judgement:
    """The reference's own images are not tested."""
    return Judgement(Verdict.ACCEPTED, f"{valid_words(valid_fraction)}: it is one of the reference images")


def judge(
    valid_fraction: float,
    fit: VariogramFit,
    reference: Sequence[VariogramFit],
    deviations: float = DEVIATIONS,
) -> Judgement:
    limits = limits_of(reference, deviations)
    faults = []
    for name, side in outside(fit, limits).items():
        span = " to ".join(map(figure, limits[name]))
        faults.append(f"{name} {figure(getattr(fit, name))} is {side} the reference's {span}")
    valid = valid_words(valid_fraction)
    if faults:
        return Judgement(Verdict.REJECTED, f"{valid}, but {' and '.join(faults)}")
    values = ", ".join(f"{name} {figure(getattr(fit, name))}" for name in PARAMETERS)
    return Judgement(Verdict.ACCEPTED, f"{valid}; {values} are within the reference's limits")


def in_season(day: dt.date, other: dt.date) -> bool:
    days = (day - other).days % DAYS_PER_YEAR
    return min(days, DAYS_PER_YEAR - days) <= SEASON_DAYS

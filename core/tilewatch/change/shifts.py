"""The shares of a tile's area in each NDVI class, and the lasting shifts in them.

A shift is a change point on which most methods agree, and which weather is not enough to explain.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Days, Floats, Integers, as_days, as_floats, mean_of_valid, ratio
from tilewatch.change.change_points import METHODS
from tilewatch.errors import InputError
from tilewatch.granules.ground import SIZE_DECIMALS

EDGES = (0.2, 0.5, 0.7)  # of NDVI, as in the thesis
CLASSES = ("below 0.2", "0.2-0.5", "0.5-0.7", "above 0.7")
_MONTHS_DIVIDE = 27_720  # any number of them does, so that counts are whole, and add up exactly
PARTS = _MONTHS_DIVIDE * 10**SIZE_DECIMALS
_LEAST_SEEN = 0.3  # of the area, for a month to count


def months_of(days: Days) -> Days:
    return np.unique(days.astype("datetime64[M]")).astype("datetime64[D]")


def tally(cube: Floats, days: Days, sizes: Floats) -> Integers:
    """One year's counts by (kind, month, class), in `PARTS` of a pixel. Those of a tile's blocks add up.

    The kinds are what was seen, what those same pixels usually are that year, and what all usually are.
    Each pixel counts by its size, as `Ground.sizes` gives it.
    """
    months, flat = days.astype("datetime64[M]"), cube.reshape(len(cube), -1)
    means = np.array([mean_of_valid(flat[months == month]) for month in np.unique(months)])
    seen, classes = np.isfinite(means), np.digitize(means, EDGES)
    weights = np.rint(sizes.ravel() * 10**SIZE_DECIMALS).astype(np.int64)
    counts = np.zeros((3, len(means), len(CLASSES)), np.int64)
    for number in range(len(CLASSES)):
        own = seen & (classes == number)
        usual = _MONTHS_DIVIDE * own.sum(axis=0) // np.maximum(seen.sum(axis=0), 1) * weights
        counts[:, :, number] = (
            _MONTHS_DIVIDE * (own @ weights),
            seen @ usual,
            np.full(len(means), usual.sum()),
        )
    return counts


def class_counts(cube: Floats, sizes: Floats) -> Floats:
    """The sum of the `sizes` seen in each class, by (image, class). Those of a tile's blocks add up."""
    seen = ((image[np.isfinite(image)], sizes[np.isfinite(image)]) for image in cube)
    counts = [np.bincount(np.digitize(values, EDGES), own, len(CLASSES)) for values, own in seen]
    return np.round(counts, SIZE_DECIMALS)


def shares_of(counts: Integers) -> Floats:
    """Pixels are compared with themselves, so cloud over the forest does not read as a loss of forest."""
    found, usual, whole = counts
    seen, area = found.sum(axis=1, keepdims=True), whole.sum(axis=1, keepdims=True)
    shares = np.maximum(ratio(whole, area) + ratio(found - usual, seen), 0)
    return np.where(seen >= _LEAST_SEEN * area, ratio(shares, shares.sum(axis=1, keepdims=True)), np.nan)


def adjusted(shares: Floats, days: Days) -> Floats:
    """Less what is usual for the calendar month, with the overall level kept."""
    month, season = days.astype("datetime64[M]").astype(int) % 12, np.zeros(shares.shape)
    for each in np.unique(month):
        season[month == each] = mean_of_valid(shares[month == each])
    return shares - season + mean_of_valid(season)


def by_quarter(shares: Floats, days: Days) -> tuple[Floats, Days]:
    """The mean and the first day of each quarter that has a value."""
    seen = np.isfinite(shares).all(axis=1)
    quarters, index = np.unique(days[seen].astype("datetime64[M]").astype(int) // 3, return_inverse=True)
    totals = np.zeros((len(quarters), shares.shape[1]))
    np.add.at(totals, index, shares[seen])
    starts = (quarters * 3).astype("datetime64[M]").astype("datetime64[D]")
    return totals / np.bincount(index)[:, None], starts


_YEARS_BEFORE, _YEARS_AFTER = 3, (2, 3, 4, 5)  # three show the usual spread; one dry year is no shift
MIN_YEARS = _YEARS_BEFORE + _YEARS_AFTER[0]
MIN_SIZE = 0.05  # of the tile: less than this is left to the break and trend alerts
_MOST_YEARS = 20  # that one search takes in, which bounds its cost
_LEAST_RANGE = 0.01  # of the tile: a class that varies less has nothing to date
_NEAR = 2  # quarters within which change points agree
_LEVEL = 0.0005  # set by replay: the date is chosen from the data, and is looked at again every quarter
_LEAST_CORRELATION, _MOST_CORRELATION = 0.2, 0.6  # of one year with the next: few years tell it poorly


@dataclass(frozen=True)
class Shift:
    """`change` is in each class's share. `size` is the share of the area that moved, net."""

    date: dt.date
    change: tuple[float, ...]
    methods: tuple[str, ...]

    @property
    def size(self) -> float:
        return sum(map(abs, self.change)) / 2

    @property
    def gained(self) -> str:
        return CLASSES[int(np.argmax(self.change))]

    @property
    def lost(self) -> str:
        return CLASSES[int(np.argmin(self.change))]

    @property
    def rising(self) -> bool:
        return bool(np.arange(len(CLASSES)) @ self.change > 0)


@dataclass(frozen=True)
class Changes:
    """`shares` are seasonally adjusted. `agreed` has the dates that most methods find, lasting or not."""

    quarters: Days
    shares: Floats
    points: dict[str, list[dt.date]]
    agreed: dict[dt.date, tuple[str, ...]]
    shifts: list[Shift]


# For the day after a quarter: the shares and months of its year, as they stood on that day.
Earlier = Mapping[dt.date, tuple[Floats, Days]]


def _checked(shares: ArrayLike, dates: Dates) -> tuple[Floats, Days]:
    given = as_floats(shares, "shares").astype(float)
    if given.shape[1:] != (len(CLASSES),):
        raise InputError(f"shares must be (time, {len(CLASSES)} classes), but its shape is {given.shape}")
    return given, as_days(dates, len(given))


def quarterly(shares: Floats, days: Days) -> tuple[Floats, Days, Floats]:
    """Seasonally adjusted, with each quarter's first day and its time in years."""
    values, quarters = by_quarter(adjusted(shares, days), days)
    return values, quarters, quarters.astype("datetime64[M]").astype(int) / 12


def long_enough(years: Floats) -> bool:
    return bool(len(years) >= 2 * MIN_YEARS and years[-1] - years[0] >= MIN_YEARS - 0.25)


def points_by_method(values: Floats, years: Floats) -> dict[str, list[int]]:
    return {name: method(values, years) if long_enough(years) else [] for name, method in METHODS.items()}


def shifts(shares: ArrayLike, dates: Dates, earlier: Earlier | None = None) -> list[Shift]:
    """Find the shifts, each as of the first quarter that showed it, so that later ones take none back.

    Args:
        shares: Of the tile's area, from 0 to 1, by (month, class).
        dates: The first day of each month.
        earlier: A year's shares rest on all its months. This gives them as they stood before it was over.

    Returns:
        The shifts, oldest first.
    """
    given, days = _checked(shares, dates)
    found: list[Shift] = []
    for quarter in np.unique(days.astype("datetime64[M]").astype(int) // 3).tolist():
        first, end = (np.datetime64(3 * (quarter + 1) - back, "M") for back in (12 * _MOST_YEARS, 0))
        known = (days >= first) & (days < end)
        then, months = given[known], days[known]
        if own := (earlier or {}).get(end.item()):
            before = months < end.astype("datetime64[Y]")
            then, months = np.concatenate([then[before], own[0]]), np.concatenate([months[before], own[1]])
        found += _new_shift(*quarterly(then, months), found)
    return found


def _new_shift(values: Floats, quarters: Days, years: Floats, known: Sequence[Shift]) -> list[Shift]:
    """The methods are slow, so they are asked only if some recent date would pass the test that follows."""
    start = int(np.searchsorted(quarters, np.datetime64(known[-1].date))) if known else 0
    lasting = {
        index: change
        for index in range(start, len(values))
        if _YEARS_AFTER[0] - 0.26 <= years[-1] - years[index] <= _YEARS_AFTER[-1] + 1
        and (change := _lasting(values[start:], years[start:] - years[index])) is not None
    }
    agreed = agreements(points_by_method(values, years)) if lasting else {}
    both = [index for index in agreed if index in lasting][:1]
    return [Shift(quarters[each].item(), tuple(lasting[each].tolist()), agreed[each]) for each in both]


def changes(shares: ArrayLike, dates: Dates, earlier: Earlier | None = None) -> Changes:
    """The `shifts`, and the change points in the whole series as it is now. Too short a series has none."""
    values, quarters, years = quarterly(*_checked(shares, dates))
    points = points_by_method(values, years)
    return Changes(
        quarters,
        values,
        {name: quarters[own].tolist() for name, own in points.items()},
        {quarters[index].item(): methods for index, methods in agreements(points).items()},
        shifts(shares, dates, earlier),
    )


@dataclass(frozen=True)
class ClassChange:
    """`before` and `after` are the class's mean share back to its last change, and on to its next."""

    name: str
    date: dt.date
    before: float
    after: float
    methods: tuple[str, ...]


def class_changes(shares: ArrayLike, dates: Dates) -> list[ClassChange]:
    """Date the changes in each class by itself.

    Args:
        shares: Of the tile's area, from 0 to 1, by (month, class).
        dates: The first day of each month.

    Returns:
        By class and date, the change points on which most methods agree, whether or not they last.
    """
    (values, quarters, years), found = quarterly(*_checked(shares, dates)), []
    for name, own in zip(CLASSES, values.T, strict=True):
        if len(own) and np.ptp(own) >= _LEAST_RANGE:
            agreed = agreements(points_by_method(own[:, None], years))
            means = [float(np.clip(part.mean(), 0, 1)) for part in np.split(own, list(agreed))]
            found += [
                ClassChange(name, quarters[index].item(), means[n], means[n + 1], methods)
                for n, (index, methods) in enumerate(agreed.items())
            ]
    return found


def agreements(points: dict[str, list[int]]) -> dict[int, tuple[str, ...]]:
    votes, agreed = [(index, name) for name, own in points.items() for index in own], {}

    def backers(index: int, reach: int = _NEAR) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for other, name in votes if abs(other - index) <= reach))

    while votes:
        best = max(
            (index for index, _ in votes), key=lambda each: (len(backers(each)), len(backers(each, 0)))
        )
        if 2 * len(backers(best)) <= len(points):
            break
        near = sorted(index for index, _ in votes if abs(index - best) <= _NEAR)
        agreed[near[len(near) // 2]] = backers(best)
        votes = [each for each in votes if abs(each[0] - best) > _NEAR]
    return dict(sorted(agreed.items()))


def _lasting(values: Floats, since: Floats) -> Floats | None:
    """The change at time 0, if it stands out from good and bad years. A later return does not undo it."""
    year = np.floor(since + 0.01).astype(int)
    whole = np.unique(year[(year >= since[0] - 0.01) & (year + 0.74 <= since[-1])])
    means = np.array([values[year == each].mean(axis=0) for each in whole])
    before = means[whole < 0]
    for span in _YEARS_AFTER:
        after = means[(whole >= 0) & (whole < span)]
        if len(before) >= _YEARS_BEFORE and len(after) >= _YEARS_AFTER[0] and _stands_out(before, after):
            return np.asarray(after.mean(axis=0) - before.mean(axis=0))
    return None


def _stands_out(before: Floats, after: Floats) -> bool:
    """A t-test on yearly means that allows for serial correlation. Every year after must take part."""
    change = after.mean(axis=0) - before.mean(axis=0)
    if np.abs(change).sum() / 2 < MIN_SIZE:
        return False
    old, new = ((each - before.mean(axis=0)) @ change / (change @ change) for each in (before, after))
    residuals = np.r_[old, new - 1]
    squares, freedom = residuals @ residuals + 1e-12, len(residuals) - 2
    correlation = np.clip(residuals[1:] @ residuals[:-1] / squares, _LEAST_CORRELATION, _MOST_CORRELATION)
    weights = np.r_[np.full(len(old), -1 / len(old)), np.full(len(new), 1 / len(new))]
    variance = (
        squares / freedom * weights @ scipy.linalg.toeplitz(correlation ** np.arange(len(weights))) @ weights
    )
    return bool(new.min() > 0.5 and 2 * scipy.special.stdtr(freedom, -1 / np.sqrt(variance)) < _LEVEL)

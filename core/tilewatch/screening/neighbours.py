"""Which other images judge an image's pixels: a few before it, a few after it, and its season's."""

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers

BEFORE, AFTER, SEASON = range(3)

# With two days in three cloudy and no QA, eight images hold a clear look at 96% of the pixels. Later ones are
# fewer, since each new image makes that many be judged again.
EARLIER_IMAGES, LATER_IMAGES, SEASON_IMAGES = 8, 4, 8
REACH = 180  # days, before and after. It bridges a rainy season, and yearly images are out of each other's
SEASON_YEARS, _SEASON_DAYS = 3, 27  # either side of the date: short of the next monthly image
SEASON_REACH = int(SEASON_YEARS * DAYS_PER_YEAR) + _SEASON_DAYS
_YOUNG_YEARS = 2  # until then a record has too few seasons behind it, and borrows those that follow
_DAYS_FOR_A_YEAR = 5  # what a year away counts like, so that the latest seasons come first
_LEAST_SHARE = 0.1  # of the fullest image so far: one that QA has all but emptied is not worth a place


def choose_neighbours(day: int, days: ArrayLike, valid_shares: ArrayLike) -> list[int]:
    """The images that judge the one of `day`: 20 at most, as rising indices into `days`.

    `day` and `days` count days from any origin. `days` must not fall. It holds the whole record, or at least
    its first image and all within `SEASON_REACH` days. `valid_shares` is the share of each image that QA
    keeps, from 0 to 1. An image of the same day may well see the same cloud, and is never chosen.

    >>> choose_neighbours(1100, [0, 200, 730, 1090, 1095, 1100, 1110, 1465], [1, 1, 1, 1, 0, 1, 1, 1])
    [0, 2, 3, 6]
    """
    days = np.asarray(days)
    first, last = np.searchsorted(days, [day - SEASON_REACH, day + SEASON_REACH + 1])
    if first == last:
        return []
    offsets, shares = days[first:last] - day, np.asarray(valid_shares, float)[first:last]
    near = np.flatnonzero(shares > _LEAST_SHARE * shares[offsets <= 0].max(initial=0))
    offsets, shares = offsets[near], shares[near]
    sides, apart = sides_of(offsets)
    age = day - days[0]
    ahead = SEASON_YEARS * DAYS_PER_YEAR - age if age < _YOUNG_YEARS * DAYS_PER_YEAR else 0
    # Half an image is as much use as a whole one twice as far off.
    cost = (apart + _DAYS_FOR_A_YEAR * np.abs(np.round(offsets / DAYS_PER_YEAR))) / shares

    def best(among: Integers, count: int) -> Integers:
        return among[np.argsort(cost[among], kind="stable")[:count]]

    chosen = (
        best(np.flatnonzero((sides == BEFORE) & (offsets < 0)), EARLIER_IMAGES),
        np.flatnonzero(sides == AFTER)[:LATER_IMAGES],  # the first to come, so that the choice then stands
        best(np.flatnonzero((sides == SEASON) & (apart <= _SEASON_DAYS) & (offsets <= ahead)), SEASON_IMAGES),
    )
    return sorted((first + near[np.concatenate(chosen)]).tolist())


def sides_of(offsets: Integers) -> tuple[Integers, Floats]:
    """For neighbours `offsets` days later than an image: their side, and how many days of the year apart."""
    sides = np.where(np.abs(offsets) > REACH, SEASON, np.where(offsets > 0, AFTER, BEFORE))
    return sides, np.abs(offsets - DAYS_PER_YEAR * np.round(offsets / DAYS_PER_YEAR))


def is_provisional(offsets: ArrayLike, days_to_newest: int) -> bool:
    """Whether an image still waits for later looks, which may change its answer.

    `offsets` are its neighbours' days less its own. `days_to_newest` is how much later, in days, the record's
    newest image is.

    >>> is_provisional([-10, 5], 5), is_provisional([-10, 5], 200), is_provisional([5, 10, 15, 20], 20)
    (True, False, False)
    """
    later = np.count_nonzero(sides_of(np.asarray(offsets))[0] == AFTER)
    return bool(later < LATER_IMAGES and days_to_newest <= REACH)

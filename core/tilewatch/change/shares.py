"""The shares of a tile's area in each NDVI class, month by month, and their seasonal adjustment."""

import numpy as np

from tilewatch.arrays import Days, Floats, mean_of_valid, ratio

EDGES = (0.2, 0.5, 0.7)
CLASSES = ("below 0.2", "0.2-0.5", "0.5-0.7", "above 0.7")
_LEAST_SEEN = 0.3  # of the area, for a month to count


def months_of(days: Days) -> Days:
    return np.unique(days.astype("datetime64[M]")).astype("datetime64[D]")


def tally(cube: Floats, days: Days) -> Floats:
    """One year's counts by (kind, month, class). The tallies of a tile's strips add up.

    The kinds are what was seen, what those same pixels usually are that year, and what all usually are.
    """
    months, flat = days.astype("datetime64[M]"), cube.reshape(len(cube), -1)
    means = np.array([mean_of_valid(flat[months == month]) for month in np.unique(months)])
    seen, classes = np.isfinite(means), np.digitize(means, EDGES)
    counts = np.zeros((3, len(means), len(CLASSES)))
    for number in range(len(CLASSES)):
        own = seen & (classes == number)
        usual = own.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        counts[:, :, number] = own.sum(axis=1), seen @ usual, np.full(len(means), usual.sum())
    return counts


def shares_of(counts: Floats) -> Floats:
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

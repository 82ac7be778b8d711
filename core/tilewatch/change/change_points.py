"""The change-point methods. Each takes quarterly values (time, part) and their times in years.

It gives the index of the first value of each new segment.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.change import energy, structural
from tilewatch.change.bfast import bfast

LEAST = 4  # values in a segment
_MOST = 6  # change points that segment neighbourhood tries
_LEVEL = 0.05
_VARIANCE_FLOOR = 0.05  # of the whole series', since a class that is empty for a year has none


def _leading(values: Floats) -> Floats:
    """The first principal component, with a variance of 1: what one class loses, another gains."""
    left, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, 0] * np.sqrt(len(values)) * (sizes[0] > 1e-9))


def _search(name: str, series: Floats, spread: bool) -> list[int]:
    """One of ruptures' searches, for changes in mean, and with `spread` in variance too."""
    import ruptures

    sums, squares = (np.r_[0, np.cumsum(series**power)].tolist() for power in (1, 2))

    class Cost(ruptures.base.BaseCost):  # type: ignore[misc]
        model, min_size = "floored normal", LEAST

        def fit(self, signal: Floats) -> "Cost":
            self.signal = signal
            return self

        def error(self, start: int, end: int) -> float:
            count = end - start
            variance = (squares[end] - squares[start]) / count - ((sums[end] - sums[start]) / count) ** 2
            return float(count * (math.log(variance + _VARIANCE_FLOOR) if spread else variance))

    search = getattr(ruptures, name)(custom_cost=Cost(), min_size=LEAST, jump=1).fit(series)
    penalty = (2 + spread) * math.log(len(series))
    if name != "Dynp":
        return list(search.predict(pen=penalty)[:-1])
    options = [search.predict(count) for count in range(min(_MOST + 1, len(series) // LEAST))]
    return list(min(options, key=lambda ends: search.cost.sum_of_costs(ends) + penalty * len(ends))[:-1])


def _penalised(name: str, values: Floats, years: Floats) -> list[int]:
    """The mean has a search of its own, since an earlier change in variance can hide a change in it."""
    level, both = (_search(name, _leading(values), spread) for spread in (False, True))
    return sorted(level + [each for each in both if all(abs(each - other) >= LEAST for other in level)])


def _bai_perron(values: Floats, years: Floats) -> list[int]:
    series, level = _leading(values), np.ones((len(values), 1))
    tests = (
        structural.ols_cusum(series, level),
        structural.ols_mosum(series, level),
        structural.sup_f(series, level, LEAST),
    )
    return structural.breakpoints(series, level, LEAST).best if any(p <= _LEVEL for _, p in tests) else []


METHODS: dict[str, Callable[[Floats, Floats], list[int]]] = {
    "PELT": partial(_penalised, "Pelt"),
    "binary segmentation": partial(_penalised, "Binseg"),
    "segment neighbourhood": partial(_penalised, "Dynp"),
    "divisive energy": lambda values, years: energy.divisive(values, LEAST),
    "agglomerative energy": lambda values, years: energy.agglomerative(values, LEAST // 2),
    "Bai-Perron": _bai_perron,
    "BFAST": lambda values, years: bfast(_leading(values), years, 2 * LEAST, harmonics=1).trend_breaks,
}

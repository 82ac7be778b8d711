"""The change-point methods. Each takes quarterly values (time, part) and their times in years.

It gives the index of the first value of each new segment. The energy statistics are those of Matteson and
James (2014).
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.change import structural
from tilewatch.change.structural import bfast

_SHUFFLES = 99  # the fewest, in round figures, that resolve a p-value to 0.01
_LEVEL = 0.05  # the thesis's


def _distances(values: Floats) -> Floats:
    return np.asarray(np.linalg.norm(values[:, None] - values, axis=-1))


def _running(distances: Floats) -> Floats:
    sums = np.zeros((len(distances) + 1,) * 2)
    sums[1:, 1:] = distances.cumsum(axis=0).cumsum(axis=1)
    return sums


def _divergence(sums: Floats, start: Any, cut: Any, stop: Any) -> Any:
    """The scaled energy distance between the values before a cut and those after it."""

    def mean(a: Any, b: Any, c: Any, d: Any) -> Any:
        return (sums[b, d] - sums[a, d] - sums[b, c] + sums[a, c]) / ((b - a) * (d - c))

    energy = 2 * mean(start, cut, cut, stop) - mean(start, cut, start, cut) - mean(cut, stop, cut, stop)
    return energy * (cut - start) * (stop - cut) / (stop - start)


def divisive(values: Floats, least: int, seed: int = 0) -> list[int]:
    """Cuts where the two sides differ most, for as long as shuffling within segments rarely does as well."""
    distances, random, edges = _distances(values), np.random.default_rng(seed), [0, len(values)]
    while (options := _options(edges, least)).size:
        scores = _divergence(_running(distances), *options)
        orders = (
            np.concatenate([a + random.permutation(b - a) for a, b in pairwise(edges)])
            for _ in range(_SHUFFLES)
        )
        rivals = np.array([_divergence(_running(distances[e][:, e]), *options).max() for e in orders])
        if (1 + (rivals >= scores.max() - 1e-9).sum()) / (1 + _SHUFFLES) > _LEVEL:
            break
        edges = sorted([*edges, int(options[1, scores.argmax()])])
    return edges[1:-1]


def _options(edges: list[int], least: int) -> Any:
    """Every start, cut and stop. The second part may stop early, or a return would hide the change."""
    found = [
        (start, cut, stop)
        for start, end in pairwise(edges)
        for cut in range(start + least, end)
        for stop in range(cut + least, end + 1)
    ]
    return np.array(found).T


def agglomerative(values: Floats, first: int) -> list[int]:
    """Merges neighbours, from segments of `first` values on, and keeps the best of the partitions met."""
    distances = _distances(values)
    sums, penalty = _running(distances), distances.mean() * np.log(len(values)) + 1e-9

    def fit(edges: Any) -> Any:
        return (_divergence(sums, edges[..., :-2], edges[..., 1:-1], edges[..., 2:]) - penalty).sum(axis=-1)

    met = [np.r_[0 : len(values) - first + 1 : first, len(values)]]
    while len(edges := met[-1]) > 2:
        merged = np.array([np.delete(edges, index) for index in range(1, len(edges) - 1)])
        met.append(merged[fit(merged).argmax()])
    return [int(each) for each in max(met, key=fit)[1:-1]]


LEAST = 4  # values in a segment
_MOST = 6  # change points that segment neighbourhood tries
_VARIANCE_FLOOR = 0.05  # of the whole series', since a class that is empty for a year has none


def _leading(values: Floats) -> Floats:
    """The first principal component, with a variance of 1: what one class loses, another gains."""
    left, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, 0] * np.sqrt(len(values)) * (sizes[0] > 1e-9))


def segment_costs(series: Floats, spread: bool) -> Floats:
    """Of a normal distribution, with `spread` one of its own variance. By (start, stop), and infinite for a
    segment that is too short.
    """
    sums, squares = (np.r_[0, np.cumsum(series**power)] for power in (1, 2))
    start, stop = np.triu_indices(len(sums), LEAST)
    count = stop - start
    variance = (squares[stop] - squares[start]) / count - ((sums[stop] - sums[start]) / count) ** 2
    costs = np.full((len(sums), len(sums)), np.inf)
    costs[start, stop] = count * (np.log(variance + _VARIANCE_FLOOR) if spread else variance)
    return costs


def optimal_partition(costs: Floats, penalty: float) -> list[int]:
    """The optimum that PELT finds. A series of quarters is too short to need its pruning."""
    totals = np.zeros(len(costs))
    cuts = [list[int]()]
    for stop in range(1, len(costs)):
        options = totals[:stop] + costs[:stop, stop]
        start = int(options.argmin())
        totals[stop] = options[start] + penalty
        cuts.append([*cuts[start], start])
    return cuts[-1][1:]


def binary_segmentation(costs: Floats, penalty: float) -> list[int]:
    """Cuts in two, and then each part, for as long as that gains more than the penalty."""
    halves = costs[0] + costs[:, -1]
    cut = int(halves.argmin())
    if not halves[cut] + penalty < costs[0, -1]:
        return []
    before = binary_segmentation(costs[: cut + 1, : cut + 1], penalty)
    after = binary_segmentation(costs[cut:, cut:], penalty)
    return [*before, cut, *(cut + each for each in after)]


def segment_neighbourhood(costs: Floats, penalty: float) -> list[int]:
    """The best of the optima for each number of cuts."""
    cuts, totals = structural.best_partitions(costs, min(_MOST, (len(costs) - 1) // LEAST - 1))
    return cuts[int((totals + penalty * np.arange(len(totals))).argmin())]


def _penalised(search: Callable[[Floats, float], list[int]], values: Floats, years: Floats) -> list[int]:
    """The mean has a search of its own, since an earlier change in variance can hide a change in it."""
    series = _leading(values)
    level, both = (
        search(segment_costs(series, spread), (2 + spread) * math.log(len(series)))
        for spread in (False, True)
    )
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
    "PELT": partial(_penalised, optimal_partition),
    "binary segmentation": partial(_penalised, binary_segmentation),
    "segment neighbourhood": partial(_penalised, segment_neighbourhood),
    "divisive energy": lambda values, years: divisive(values, LEAST),
    "agglomerative energy": lambda values, years: agglomerative(values, LEAST // 2),
    "Bai-Perron": _bai_perron,
    "BFAST": lambda values, years: bfast(_leading(values), years, 2 * LEAST, harmonics=1).trend_breaks,
}

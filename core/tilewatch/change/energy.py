"""Change points in distribution by energy statistics (Matteson and James, 2014). Values are (time, part)."""

from itertools import pairwise
from typing import Any

import numpy as np

from tilewatch.arrays import Floats

_SHUFFLES = 99
_LEVEL = 0.05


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

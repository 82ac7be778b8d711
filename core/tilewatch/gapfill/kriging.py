"""A Gaussian process over pixels that are alike by being near, and by their behaviour on other dates.

Its covariance is a weighted sum of fixed parts, so only the weights have to be learnt from each image.
Gaps are predicted a cell at a time, each from the pixels around it, and neighbouring cells are blended.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import scipy

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import Window, within
from tilewatch.gapfill.constants import AUTO
from tilewatch.kernels import kernel

_TABLE = 256  # pixels, past which nothing is near
_DEEPEST = 16  # pixels from a gap, past which an observed one is no less likely to be chosen


@cache
def _nearness() -> Floats:
    """At both ranges, by the rows and columns between two pixels."""
    distance = np.hypot(*np.indices((_TABLE, _TABLE)))
    # The floor keeps products clear of the subnormal numbers, which are very slow.
    return np.asarray(np.exp(np.maximum(-distance[..., None] / np.array(AUTO.ranges), -20)), np.float32)


def _covariance(first: Integers, second: Integers, features: Floats, weights: Floats) -> Floats:
    """Between two sets of pixels, without the noise."""
    own, theirs = features[tuple(first.T)], features[tuple(second.T)]
    product = own @ theirs.T
    alike = product - np.einsum("ij,ij->i", own, own)[:, None] / 2
    alike -= np.einsum("ij,ij->i", theirs, theirs) / 2
    _combine(np.exp(alike, out=alike), product, first, np.ascontiguousarray(second.T), weights, _nearness())
    return np.asarray(product)


@kernel
def _combine(
    alike: Floats, product: Floats, first: Integers, second: Integers, w: Floats, table: Floats
) -> None:
    """Into `product`: the parts near, far, near and alike, far and alike, and far by the product."""
    w1, w2, w3, w4, w5 = w[1], w[2], w[3], w[4], w[5]
    for i in range(len(first)):
        row, column = first[i, 0], first[i, 1]
        for j in range(second.shape[1]):
            down = np.uint64(min(abs(row - second[0, j]), _TABLE - 1))
            across = np.uint64(min(abs(column - second[1, j]), _TABLE - 1))
            near, far, same = table[down, across, 0], table[down, across, 1], alike[i, j]
            product[i, j] = near * (w1 + w3 * same) + far * (w2 + w4 * same + w5 * product[i, j])


@dataclass(frozen=True)
class Process:
    """`weights` are those of the noise and the five other parts. Features are (row, column, feature)."""

    weights: Floats
    cell: int
    neighbours: int

    @classmethod
    def learn(cls, scenes: Sequence[tuple[Floats, Floats]], gaps: int) -> "Process":
        """From windows' values and features, by the likelihood of small groups of their pixels."""
        size = min(AUTO.group_size, max(int(np.isfinite(values).sum()) for values, _ in scenes))
        scenes = [each for each in scenes if np.isfinite(each[0]).sum() >= size]
        # On a tiny tile, more groups would only take the same pixels again.
        pixels = sum(int(np.isfinite(values).sum()) for values, _ in scenes)
        count = -(-min(AUTO.groups, 3 * pixels // size) // len(scenes))
        groups = [(_groups(np.isfinite(each[0]), count, size), *each) for each in scenes]
        parts = np.concatenate([_parts(places, features) for places, _, features in groups], axis=1)
        y = np.concatenate(
            [values[places[..., 0], places[..., 1], None] for places, values, _ in groups], dtype=float
        )
        flat = parts.reshape(len(parts), -1)
        variance = max(float(np.mean(y**2)), 1e-12)
        weights = np.full(len(parts), variance / 4)
        for _ in range(AUTO.kriging_rounds):
            inverse = _inverses((weights @ flat).reshape(parts.shape[1:]))
            pull = inverse @ y
            # Each weight is scaled by the misfit that it explains over the misfit that it should.
            gain = flat @ (pull * pull.swapaxes(1, 2)).ravel() / np.maximum(flat @ inverse.ravel(), 1e-30)
            weights = np.maximum(weights * gain, variance * np.array([1e-3, *[1e-6] * 5]))
        most = int(AUTO.neighbours * min(AUTO.many_gaps / gaps, 1))
        cell = AUTO.cell if most >= AUTO.fewest_neighbours else AUTO.large_cell
        return cls(weights.astype(np.float32), cell, max(most, AUTO.fewest_neighbours))

    @property
    def feather(self) -> int:
        """The fewer neighbours cells have, the more they disagree, and the sooner their edges show."""
        share = AUTO.widest_feather * AUTO.fewest_neighbours / self.neighbours
        return max(round(share * self.cell), AUTO.feather)

    @property
    def halo(self) -> int:
        return self.cell + 2 * self.feather + AUTO.reach + _DEEPEST

    def predict(
        self, values: Floats, features: Floats, gaps: Mask, window: Window, block: Window
    ) -> tuple[Floats, Floats]:
        """The mean and variance in a block's gaps. The arrays cover `window`, which is it with its halo."""
        known = _Known(np.isfinite(values), window, self.neighbours)
        total, variance, weight = np.zeros((3, *values.shape), np.float32)
        edge = np.arange(self.cell + 2 * self.feather) + 0.5
        ramp = np.minimum(np.minimum(edge, edge[::-1]) / (2 * self.feather), 1).astype(np.float32)
        for top, left in product(*map(self._corners, block, window)):
            corner = np.maximum([top, left], 0)
            wanted = np.argwhere(gaps[corner[0] : top + len(ramp), corner[1] : left + len(ramp)]) + corner
            if len(wanted):
                rows, columns = wanted.T
                share = ramp[rows - top] * ramp[columns - left]
                mean, spread = self._predict_cell(values, features, known.around(wanted), wanted)
                total[rows, columns] += share * mean
                variance[rows, columns] += share * spread
                weight[rows, columns] += share
        own = within(block, window)
        weight[weight == 0] = 1
        return total[own] / weight[own], variance[own] / weight[own]

    def _corners(self, block: slice, window: slice) -> Iterator[int]:
        """Along one axis: where in the window each cell begins, with its feather, that reaches the block."""
        first = max(block.start - self.feather, 0) // self.cell * self.cell
        starts = range(first, min(block.stop + self.feather, window.stop), self.cell)
        return (start - self.feather - window.start for start in starts)

    def _predict_cell(
        self, values: Floats, features: Floats, known: Integers, wanted: Integers
    ) -> tuple[Floats, Floats]:
        weights = self.weights
        own = features[tuple(wanted.T)]
        prior = weights[:5].sum() + weights[5] * np.einsum("ij,ij->i", own, own)
        if not len(known):
            return np.zeros(len(wanted), np.float32), prior
        covariance = _covariance(known, known, features, weights)
        # The second term keeps single precision's rounding from spoiling the factorisation.
        covariance.flat[:: len(known) + 1] += weights[0] + 1e-4 * covariance.diagonal()
        factor, failed = scipy.linalg.lapack.spotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            return np.zeros(len(wanted), np.float32), prior
        inverse, _ = scipy.linalg.lapack.strtri(factor, lower=True, overwrite_c=True)
        towards = _covariance(wanted, known, features, weights).T
        whitened = scipy.linalg.blas.strmm(1, inverse, towards, lower=True, overwrite_b=True)
        left = np.maximum(prior - np.einsum("ij,ij->j", whitened, whitened), weights[0])
        return (inverse @ values[tuple(known.T)]) @ whitened, left


def _parts(places: Integers, features: Floats) -> Floats:
    """(part, group, member, member): the noise, and the five parts of `_combine`, within each group."""
    own = features[places[..., 0], places[..., 1]]
    product = own @ own.swapaxes(1, 2)
    halves = np.einsum("gii->gi", product) / 2
    alike = np.exp(product - halves[:, :, None] - halves[:, None])
    down, across = (
        np.minimum(np.abs(e[:, :, None] - e[:, None]), _TABLE - 1) for e in places.transpose(2, 0, 1)
    )
    near, far = _nearness().reshape(-1, 2).take(down * _TABLE + across, axis=0).transpose(3, 0, 1, 2)
    noise = np.broadcast_to(np.eye(places.shape[1]), product.shape)
    return np.array([noise, near, far, near * alike, far * alike, far * product], float)


def _inverses(systems: Floats) -> Floats:
    """Of symmetric, positive matrices. Cholesky's factor needs less arithmetic than `inv`."""
    halves = np.linalg.cholesky(systems)
    for each in halves:
        each[:] = scipy.linalg.lapack.dtrtri(each.T, overwrite_c=True)[0].T
    return np.asarray(halves.swapaxes(1, 2) @ halves)


def _groups(valid: Mask, count: int, size: int) -> Integers:
    """(group, member, 2): around some pixels, others at distances spread evenly in their logarithm."""
    rng, places = np.random.default_rng(0), np.argwhere(valid)
    rows, columns = np.ascontiguousarray(places.T)
    groups = []
    for row, column in places[np.linspace(0, len(places) - 1, count + 2).astype(int)[1:-1]].tolist():
        rank = rng.exponential(size=len(places)) * (4 + (rows - row) ** 2 + (columns - column) ** 2)
        groups.append(places[np.argpartition(rank, size - 1)[:size]])
    return np.array(groups)


@cache
def _lots() -> Floats:
    """A number drawn for each pixel, which repeats across the tile."""
    return np.random.default_rng(0).exponential(size=(_TABLE, _TABLE)).astype(np.float32)


class _Known:
    """Chooses the pixels that a cell is predicted from: most of its gaps' rim, and ever fewer beyond."""

    def __init__(self, valid: Mask, window: Window, most: int) -> None:
        lots = _lots()[np.ix_(*(np.arange(span.start, span.stop) % _TABLE for span in window))]
        depth = scipy.ndimage.distance_transform_cdt(valid, "taxicab").clip(1, _DEEPEST).astype(np.float32)
        self._valid = valid
        self._most = most
        self._rank = lots * (depth * depth) ** 2

    def around(self, wanted: Integers) -> Integers:
        first = wanted.min(axis=0)
        last = wanted.max(axis=0)
        corner = np.maximum(first - AUTO.reach, 0)
        near = tuple(map(slice, corner, last + AUTO.reach + 1))
        valid = self._valid[near]
        count = min(self._most, 80 + 2 * len(wanted))
        if np.count_nonzero(valid) <= count:
            return np.asarray(np.argwhere(valid) + corner)
        rows, columns = (
            np.arange(length, dtype=np.float32) + start
            for length, start in zip(valid.shape, corner.tolist(), strict=True)
        )
        outside = np.add.outer(
            (rows - rows.clip(first[0], last[0])) ** 2, (columns - columns.clip(first[1], last[1])) ** 2
        )
        places = np.flatnonzero(valid)
        rank = (self._rank[near] * (9 + outside) ** 2).take(places)
        chosen = places[np.argpartition(rank, count)[:count]]
        return np.asarray(np.column_stack(np.divmod(chosen, valid.shape[1])) + corner)

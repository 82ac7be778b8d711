"""A Gaussian process over pixels that are alike by being near, and by their behaviour on other dates.

Its covariance is a weighted sum of fixed parts, so only the weights have to be learnt from each image.
Gaps are predicted a block at a time, each from the pixels around it, and neighbouring blocks are blended.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.kernels import kernel

_NEAR, _FAR = 4.0, 40.0  # pixels: the two ranges
_GROUPS, _GROUP_SIZE, _ROUNDS = 32, 48, 12  # for learning the weights
_BLOCK, _FEATHER = 24, 2  # pixels
_TABLE = 256  # pixels, past which nothing is near
_NEIGHBOURS = 340  # the cost grows with their cube, and the nearest screen the rest
# With more gap pixels than the first number, blocks take fewer neighbours, but never under the second.
_MANY_GAPS, _FEWEST_NEIGHBOURS = 7000, 64
_LARGE_BLOCK = 44  # pixels, where even that many would take too long
_LATTICE = 25  # observed pixels on offer from far away, for each neighbour that a block takes


@cache
def _nearness() -> Floats:
    """At both ranges, by the rows and columns between two pixels."""
    distance = np.hypot(*np.indices((_TABLE, _TABLE)))
    # The floor keeps products clear of the subnormal numbers, which are very slow.
    return np.asarray(np.exp(np.maximum(-distance[..., None] / np.array([_NEAR, _FAR]), -20)), np.float32)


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
    """`features` is (row, column, feature). `weights` are those of the noise and the five other parts."""

    features: Floats
    weights: Floats

    @classmethod
    def learn(cls, values: Floats, features: Floats) -> "Process":
        """By the likelihood of small groups of pixels, each of which holds pairs at every distance."""
        places = _groups(np.isfinite(values))
        parts = _parts(places, features)
        y, flat = (
            values[places[..., 0], places[..., 1]].astype(float)[..., None],
            parts.reshape(len(parts), -1),
        )
        variance = max(float(np.mean(y**2)), 1e-12)
        weights, floor = np.full(len(parts), variance / 4), variance * np.array([1e-3, *[1e-6] * 5])
        for _ in range(_ROUNDS):
            inverse = _inverses((weights @ flat).reshape(parts.shape[1:]))
            pull = inverse @ y
            # Each weight is scaled by the misfit that it explains over the misfit that it should.
            gain = flat @ (pull * pull.swapaxes(1, 2)).ravel() / np.maximum(flat @ inverse.ravel(), 1e-30)
            weights = np.maximum(weights * gain, floor)
        return cls(features, weights.astype(np.float32))

    def predict(self, values: Floats, gaps: Mask) -> tuple[Floats, Floats]:
        """The mean and variance in the gaps."""
        most = int(_NEIGHBOURS * min(_MANY_GAPS / gaps.sum(), 1))
        known = _Known(np.isfinite(values), max(most, _FEWEST_NEIGHBOURS))
        total, variance, weight = np.zeros((3, *values.shape), np.float32)
        side = _BLOCK if most >= _FEWEST_NEIGHBOURS else _LARGE_BLOCK
        edge = np.arange(side + 2 * _FEATHER) + 0.5
        ramp = np.minimum(np.minimum(edge, edge[::-1]) / (2 * _FEATHER), 1).astype(np.float32)
        for top, left in itertools.product(*(range(0, length, side) for length in values.shape)):
            corner = np.maximum([top - _FEATHER, left - _FEATHER], 0)
            wanted = np.argwhere(gaps[corner[0] : top + side + _FEATHER, corner[1] : left + side + _FEATHER])
            if len(wanted):
                wanted += corner
                index = tuple(wanted.T)
                share = ramp[index[0] - top + _FEATHER] * ramp[index[1] - left + _FEATHER]
                mean, spread = self._predict_block(values, known.around(wanted), wanted)
                total[index] += share * mean
                variance[index] += share * spread
                weight[index] += share
        weight[weight == 0] = 1
        return total / weight, variance / weight

    def _predict_block(self, values: Floats, known: Integers, wanted: Integers) -> tuple[Floats, Floats]:
        w, covariance = self.weights, _covariance(known, known, self.features, self.weights)
        # The second term keeps single precision's rounding from spoiling the factorisation.
        covariance.flat[:: len(known) + 1] += w[0] + 1e-4 * covariance.diagonal()
        factor, failed = scipy.linalg.lapack.spotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            return np.zeros(len(wanted)), np.full(len(wanted), w.sum())
        inverse, _ = scipy.linalg.lapack.strtri(factor, lower=True, overwrite_c=True)
        whitened = scipy.linalg.blas.strmm(
            1, inverse, _covariance(wanted, known, self.features, w).T, lower=True, overwrite_b=True
        )
        own = self.features[tuple(wanted.T)]
        prior = w[:5].sum() + w[5] * np.einsum("ij,ij->i", own, own)
        left = np.maximum(prior - np.einsum("ij,ij->j", whitened, whitened), w[0])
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


def _groups(valid: Mask) -> Integers:
    """(group, member, 2): around some pixels, others at distances spread evenly in their logarithm."""
    rng, places = np.random.default_rng(0), np.argwhere(valid)
    size, groups = min(_GROUP_SIZE, len(places)), []
    rows, columns = np.ascontiguousarray(places.T)
    for row, column in places[np.linspace(0, len(places) - 1, _GROUPS + 2).astype(int)[1:-1]].tolist():
        first, last = np.searchsorted(rows, [row - int(3 * _FAR), row + int(3 * _FAR)])
        near = first + np.flatnonzero(np.abs(columns[first:last] - column) < 3 * _FAR)
        near = near if len(near) >= size else np.arange(len(places))
        rank = rng.exponential(size=len(near)) * (4 + (rows[near] - row) ** 2 + (columns[near] - column) ** 2)
        groups.append(places[near[np.argpartition(rank, size - 1)[:size]]])
    return np.array(groups)


class _Known:
    """Chooses the pixels that a block is predicted from: most of its gaps' rim, and ever fewer beyond."""

    def __init__(self, valid: Mask, most: int) -> None:
        chance = np.random.default_rng(0).exponential(size=valid.shape).astype(np.float32)
        depth = scipy.ndimage.distance_transform_cdt(valid, "taxicab").clip(1, 2 * _BLOCK).astype(np.float32)
        self._valid, self._most, self._rank = valid, most, chance * (depth * depth) ** 2
        self._lattice = np.nonzero(valid & (chance < _LATTICE * most / valid.sum() / depth * 2))

    def around(self, wanted: Integers) -> Integers:
        rows, columns = wanted.T
        top, bottom, left, right = rows.min(), rows.max(), columns.min(), columns.max()
        north, south = max(top - _BLOCK, 0), bottom + _BLOCK + 1
        west, east = max(left - _BLOCK, 0), right + _BLOCK + 1
        (down, across), (rows, columns) = np.nonzero(self._valid[north:south, west:east]), self._lattice
        beyond = (rows < north) | (rows >= south) | (columns < west) | (columns >= east)
        rows, columns = np.append(down + north, rows[beyond]), np.append(across + west, columns[beyond])
        count = min(self._most, 80 + 2 * len(wanted))
        if len(rows) > count:
            outside = (rows - rows.clip(top, bottom)) ** 2 + (columns - columns.clip(left, right)) ** 2
            chosen = np.argpartition(self._rank[rows, columns] * (9.0 + outside) ** 2, count)[:count]
            rows, columns = rows[chosen], columns[chosen]
        return np.column_stack([rows, columns])

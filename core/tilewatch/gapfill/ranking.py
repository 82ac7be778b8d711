"""Gapfill (Gerber and others 2018): rank the images around a gap, then regress a quantile on the rank."""

import math
from functools import partial

import numpy as np
import scipy

from tilewatch.arrays import Floats, Integers, Mask, mean_of_valid, ratio
from tilewatch.blocks import Arrays, Blocks, Window, with_halo, within
from tilewatch.gapfill.cases import Estimate, Gaps
from tilewatch.kernels import kernel

_RADIUS, _FEWEST_IN_TARGET, _FEWEST_IMAGES = 10, 5, 4  # the R package's defaults
_REACH = 128  # pixels, that a subset may grow to: past the thesis's largest gap
# For speed, squares of gap pixels share a subset if there are many, and a subset that has grown is thinned.
_SIDES, _MOST_SUBSETS, _MOST_PIXELS = (1, 3, 5, 7), 1000, 900
_MOST_CUTS, _SETTLED = 300, 2e-6  # when the quantile regression's search stops
_WIDEN, _FLATTEN = 2 / math.sqrt(3), 2 / math.sqrt(3) - 2 / 3  # give the least ellipse around half a disc


def gapfill(blocks: Blocks, gaps: Gaps) -> Estimate:
    side = next((each for each in _SIDES if gaps.count <= _MOST_SUBSETS * each**2), _SIDES[-1])
    return Estimate(blocks.apply(partial(_fill_block, gaps, side), gaps.depth, side))


def _fill_block(gaps: Gaps, side: int, window: Window) -> Arrays:
    wider = with_halo(window, _REACH + side, gaps.inside.shape)
    case = gaps.patched(wider)
    own = within(window, wider)
    estimate, observed = np.full(case.image.shape, np.nan), np.argwhere(np.isfinite(case.image))
    if len(observed) >= _FEWEST_IN_TARGET and (wanted := case.gaps[own]).any():
        corner = np.array([span.start for span in own])
        centres, groups = _squares(wanted, side)
        distances, _ = scipy.spatial.KDTree(observed).query(centres + corner, [_FEWEST_IN_TARGET], p=np.inf)
        for centre, group, (distance,) in zip(centres + corner, groups, distances, strict=True):
            if distance <= _REACH:
                subset = _subset(case.cube, case.target, centre, max(_RADIUS, int(distance)))
                rows, columns = (group + corner).T
                estimate[rows, columns] = _predict(subset, case.target, case.cube[:, rows, columns])
    return {"value": estimate[own]}


def _squares(gaps: Mask, side: int) -> tuple[Integers, list[Integers]]:
    """The centre of each square that has gaps, and their (row, column) positions."""
    pixels = np.argwhere(gaps)
    keys = (pixels // side) @ np.array([gaps.shape[1], 1])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    groups: list[Integers] = np.split(pixels[np.argsort(keys, kind="stable")], counts.cumsum()[:-1])
    return pixels[first] // side * side + side // 2, groups


def _subset(cube: Floats, target: int, centre: Integers, radius: int) -> Floats:
    """(image, pixel). Thinning keeps enough of the target's pixels to rank it by."""
    row, column = centre.tolist()
    window = cube[:, max(row - radius, 0) : row + radius + 1, max(column - radius, 0) : column + radius + 1]
    stride = math.ceil(math.sqrt(window[0].size / _MOST_PIXELS))
    subset = window[:, ::stride, ::stride].reshape(len(cube), -1)
    rows, columns = np.argwhere(np.isfinite(window[target]))[:_FEWEST_IN_TARGET].T
    return subset if stride == 1 else np.hstack([subset, window[:, rows, columns]])


def _predict(subset: Floats, target: int, series: Floats) -> Floats:
    """`series` is (image, gap pixel)."""
    scores = _scores(subset)
    ranked = np.isfinite(scores)
    if not ranked[target] or ranked.sum() < _FEWEST_IMAGES:
        return np.full(series.shape[1], np.nan)
    ranks = np.sign(scores[:, None] - scores[ranked]).sum(axis=1) / 2  # ties share their mean rank
    ordered = np.sort(subset[ranked], axis=1).astype(float)
    counts, own = np.isfinite(ordered).sum(axis=1), np.ascontiguousarray(series[ranked], float)
    spread = float(np.nanmax(ordered) - ordered[:, 0].min())
    return _regress(ordered, counts, (ranks[ranked] - ranks[target]) / len(ordered), own, spread)


def _scores(subset: Floats) -> Floats:
    """The share of common pixels in which an image exceeds another, averaged over the others."""
    valid = np.isfinite(subset).astype(np.float32)
    shares = ratio(
        (subset[None] > subset[:, None]).sum(axis=2, dtype=np.uint16), (valid @ valid.T).astype(float)
    )
    np.fill_diagonal(shares, np.nan)
    return mean_of_valid(shares)


@kernel
def _regress(ordered: Floats, counts: Integers, ranks: Floats, series: Floats, spread: float) -> Floats:
    """A pixel's quantile is its mean place in the images that saw it. `ranks` count from the target's."""
    fills, below = np.empty(series.shape[1]), np.zeros(len(counts), np.int64)
    for pixel in range(len(fills)):
        places = seen = 0.0
        for image in range(len(counts)):
            if not math.isnan(series[image, pixel]):
                below[image] = _count(ordered, image, counts[image], below[image], series[image, pixel])
                places, seen = places + below[image] / counts[image], seen + 1
        quantile = min(max(places / seen, 1e-5), 1 - 1e-5) if seen else np.nan
        fills[pixel] = _intercept(ordered, counts, ranks, below, quantile, spread) if seen else np.nan
    return fills


@kernel
def _intercept(
    ordered: Floats, counts: Integers, ranks: Floats, below: Integers, quantile: float, spread: float
) -> float:
    """Quantile regression by the ellipsoid method: it needs only counts, and tied values do not stall it.

    The ellipse of (level, slope) that holds the best line is the unit disc under the matrix [[a, b], [c, d]].
    """
    level, slope, a, b, c, d = float(ordered[0, 0]), 0.0, 3 * spread, 0.0, 0.0, 6 * spread
    for _ in range(_MOST_CUTS):
        by_level = by_slope = 0.0
        for image in range(len(counts)):
            below[image] = _count(ordered, image, counts[image], below[image], level + slope * ranks[image])
            excess = below[image] - quantile * counts[image]
            by_level, by_slope = by_level + excess, by_slope + excess * ranks[image]
        u, v = a * by_level + c * by_slope, b * by_level + d * by_slope
        length = math.sqrt(u * u + v * v)  # bounds how far the loss is above its minimum
        if length <= _SETTLED * spread:
            break
        u, v = u / length, v / length
        up, tilt = a * u + b * v, c * u + d * v
        level, slope = level - up / 3, slope - tilt / 3
        a, b = _WIDEN * a - _FLATTEN * up * u, _WIDEN * b - _FLATTEN * up * v
        c, d = _WIDEN * c - _FLATTEN * tilt * u, _WIDEN * d - _FLATTEN * tilt * v
    return level


@kernel
def _count(ordered: Floats, image: int, size: int, count: int, limit: float) -> int:
    """How many of an image's values are at most `limit`, found by walking from the last such `count`."""
    while count < size and ordered[image, count] <= limit:
        count += 1
    while count > 0 and ordered[image, count - 1] > limit:
        count -= 1
    return count

"""A quick, smooth fill of one image from itself, for inputs that must have no gaps."""

from functools import partial

import numpy as np

from tilewatch.arrays import Floats, mean_of_valid
from tilewatch.blocks import Arrays, Blocks, Layers, Read, Shape, Window, thinning, with_halo, within
from tilewatch.pixels import SAMPLE

_COVARIATE_CELL = 32  # pixels: a coast's elevation is carried well past the mixed pixels of its shore


def spread(image: Floats, cell: int, beyond: float) -> Floats:
    """Each gap takes the mean of the smallest surroundings that hold data, or else the value `beyond`.

    The largest are squares of `cell` pixels, a power of two. An answer depends on nothing two cells away.

    >>> spread(np.array([[2.0, np.nan, np.nan, np.nan]]), 2, 0).tolist()
    [[2.0, 1.5, 0.5, 0.0]]
    """
    valid = np.isfinite(image)
    return (
        image if valid.all() else _filled(np.where(valid, image, 0), valid.astype(image.dtype), cell, beyond)
    )


def _filled(total: Floats, weight: Floats, cell: int, beyond: float) -> Floats:
    """`total` is each cell's value times its `weight`, which is at most 1."""
    if cell == 1:
        return np.asarray(total + (1 - weight) * beyond)
    sums, counts = _halved(total), _halved(weight)
    scale = 1 / np.maximum(counts, 1)
    coarse = _doubled(_doubled(_filled(sums * scale, counts * scale, cell // 2, beyond)).T).T
    return np.asarray(total + (1 - weight) * coarse[: total.shape[0], : total.shape[1]])


def _halved(values: Floats) -> Floats:
    for _ in range(2):
        pairs = values[::2].copy()
        pairs[: len(values) // 2] += values[1::2]
        values = pairs.T
    return values


def _doubled(values: Floats) -> Floats:
    """Along axis 0, by linear interpolation."""
    result = np.repeat(0.75 * values, 2, axis=0)
    quarter = 0.25 * values
    result[2::2] += quarter[:-1]
    result[1:-1:2] += quarter[1:]
    result[0] += quarter[0]
    result[-1] += quarter[-1]
    return result


def without_gaps(blocks: Blocks, read: Read) -> Layers:
    """A covariate's "value" on a whole tile. Far from any of its own, that is its mean."""
    mean = mean_of_valid(blocks.thinned(read, thinning(blocks.shape, SAMPLE)).ravel())
    step = partial(_spread_block, read, blocks.shape, float(np.nan_to_num(mean)))
    return blocks.apply(step, cell=_COVARIATE_CELL)


def _spread_block(read: Read, shape: Shape, mean: float, window: Window) -> Arrays:
    wider = with_halo(window, 2 * _COVARIATE_CELL, shape)
    return {"value": spread(read(wider), _COVARIATE_CELL, mean)[within(window, wider)]}

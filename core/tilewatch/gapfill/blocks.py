"""Images too large to fill at once are filled in overlapping blocks, blended so that no seam shows."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from tilewatch.arrays import Floats

_OVERLAP = 64  # pixels
_VALUES_AT_ONCE = 40_000_000


def blocks(shape: tuple[int, int], depth: int) -> Iterator[tuple[tuple[slice, slice], Floats]]:
    """Each block's window and weights, for a neighbourhood of `depth` images. Weights add up to 1.

    >>> total = np.zeros((300, 700))
    >>> for window, weight in blocks(total.shape, 1000):
    ...     total[window] += weight
    >>> bool(np.allclose(total, 1)), len(list(blocks(total.shape, 1000)))
    (True, 6)
    """
    side = max(int(math.sqrt(_VALUES_AT_ONCE / max(depth, 28))), 4 * _OVERLAP)
    for (rows, down), (columns, across) in itertools.product(*(_spans(length, side) for length in shape)):
        yield (rows, columns), np.outer(down, across)


def _spans(length: int, side: int) -> Iterator[tuple[slice, Floats]]:
    edges = np.linspace(0, length, math.ceil(length / side) + 1).astype(int).tolist()
    for first, last in itertools.pairwise(edges):
        span = slice(max(first - _OVERLAP // 2, 0), min(last + _OVERLAP // 2, length))
        centres = np.arange(span.start, span.stop) + 0.5
        rising = np.clip((centres - first) / _OVERLAP + 0.5, 0, 1) if first else 1
        falling = np.clip((last - centres) / _OVERLAP + 0.5, 0, 1) if last < length else 1
        yield span, np.asarray(np.ones(len(centres)) * rising * falling, np.float32)

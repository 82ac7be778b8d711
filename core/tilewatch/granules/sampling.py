"""Which source pixel each pixel of another grid takes, planned before any file is read.

Sampling is always by nearest neighbour, so a pixel's bands, QA bits and angles stay one real observation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import Window, moved, shape_of, strips
from tilewatch.granules.grid import Grid, metres_per_unit, transformer


@dataclass(frozen=True)
class Sampling:
    """`rows` and `columns` count from the corner of `window`, and broadcast to the target's shape."""

    window: Window
    rows: Integers
    columns: Integers
    covered: Mask

    def take(self, read: Callable[[Window], NDArray[Any]]) -> NDArray[Any]:
        """Values on the target grid. They mean nothing where `covered` is false."""
        first, *others = strips(shape_of(self.window))
        if not others:
            return _taken(read(self.window), self.rows, self.columns)
        # A large source is read a strip at a time.
        values = _taken(
            read(moved(first, self.window)), np.minimum(self.rows, first[0].stop - 1), self.columns
        )
        rows, columns = np.broadcast_arrays(self.rows, self.columns)
        for strip in others:
            own = (rows >= strip[0].start) & (rows < strip[0].stop)
            if own.any():
                values[own] = read(moved(strip, self.window))[rows[own] - strip[0].start, columns[own]]
        return values


def _taken(source: NDArray[Any], rows: Integers, columns: Integers) -> NDArray[Any]:
    if rows.shape[1] == columns.shape[0] == 1:
        return np.asarray(source.take(rows[:, 0], axis=0).take(columns[0], axis=1))
    return np.asarray(source[rows, columns])


@lru_cache(maxsize=6)
def plan_sampling(source: Grid, target: Grid) -> Sampling | None:
    """None where the source covers no pixel centre of the target."""
    x = target.left + (np.arange(target.width)[None, :] + 0.5) * target.dx
    y = target.top - (np.arange(target.height)[:, None] + 0.5) * target.dy
    if source.wkt != target.wkt:
        x, y = transformer(target.wkt, source.wkt).transform(
            np.repeat(x, target.height, axis=0), np.repeat(y, target.width, axis=1)
        )
    if metres_per_unit(source.wkt) is None:
        with np.errstate(invalid="ignore"):
            x = source.left + (x - source.left) % 360
    rows, in_rows = _indices((source.top - y) / source.dy, source.height)
    columns, in_columns = _indices((x - source.left) / source.dx, source.width)
    covered = in_rows & in_columns
    if not covered.any():
        return None
    (row_span, rows), (column_span, columns) = _cropped(rows, covered), _cropped(columns, covered)
    return Sampling((row_span, column_span), rows, columns, covered)


def _indices(position: Floats, length: int) -> tuple[Integers, Mask]:
    # The nudge sends a centre that lies on a source edge the same way in every row.
    nudged = position + 1e-6
    inside = (nudged >= 0) & (nudged < length)
    return np.where(inside, nudged, 0).astype(np.int32), inside


def _cropped(indices: Integers, covered: Mask) -> tuple[slice, Integers]:
    used = np.broadcast_to(indices, covered.shape)[covered]
    first, last = int(used.min()), int(used.max())
    return slice(first, last + 1), np.clip(indices, first, last) - first

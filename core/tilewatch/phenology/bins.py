"""The days that a year's seasons rest on, and some pixels' looks in them, summed in steps of a few days."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, as_number
from tilewatch.phenology.tuning import Tuning

STEP = 8  # days between a curve's nodes. Looks keep their own days, so dates are finer than this


@dataclass(frozen=True)
class Span:
    """The days that a year's seasons rest on. All are counted from 1970."""

    year: int

    @property
    def first(self) -> int:
        return self._july(self.year - 1)

    @property
    def end(self) -> int:
        return self._july(self.year + 1)

    @property
    def middle(self) -> int:
        """The node at which its second July to June begins."""
        return (self._july(self.year) - self.first) // STEP

    @property
    def own(self) -> tuple[int, int]:
        """The year's first day, and the next year's."""
        return as_number(dt.date(self.year, 1, 1)), as_number(dt.date(self.year + 1, 1, 1))

    @property
    def days(self) -> Floats:
        """Of its nodes."""
        return np.arange(self.first, self.end + 1, STEP, dtype=float)

    @staticmethod
    def _july(year: int) -> int:
        return as_number(dt.date(year, 7, 1)) // STEP * STEP


class Bins:
    """Looks are added an image at a time. Only a step that has some takes room."""

    def __init__(self, span: Span, pixels: int) -> None:
        self.span = span
        self.pixels = pixels
        self._sums: dict[int, Floats] = {}
        self._looks = np.zeros(pixels, np.int32)  # in the year itself
        self._first, self._last = np.full((2, pixels), np.nan, np.float32)

    def add(self, days: Floats | float, values: Floats, weights: Floats) -> None:
        """NaN is no look. `days` is one for the image, or one for each pixel."""
        span = self.span
        values = values.ravel()
        days = np.ravel(days).astype(np.float32)
        seen = np.isfinite(values) & ((days >= span.first) & (days < span.end))
        if not seen.any():
            return
        own = np.where(seen, days, np.float32("nan"))
        np.fmin(self._first, own, out=self._first)
        np.fmax(self._last, own, out=self._last)
        self._looks += seen & ((days >= span.own[0]) & (days < span.own[1]))
        nodes = (days - span.first) / np.float32(STEP)
        values = np.where(seen, values, 0)
        for node in np.unique(np.floor(nodes[seen] if len(nodes) > 1 else nodes)).astype(int).tolist():
            weight = np.where(seen & (np.floor(nodes) == node), weights.ravel(), 0)
            sums = self._sums.setdefault(node, np.zeros((3, self.pixels), np.float32))
            sums[0] += weight
            sums[1] += weight * values
            sums[2] += weight * np.nan_to_num(nodes - node)

    @property
    def nodes(self) -> Integers:
        """Those at which the steps that have looks begin."""
        return np.array(sorted(self._sums), np.int64)

    def sums(self, pixels: slice) -> Floats:
        """As (step, 3, pixel): the looks' weight, and the weighted sums of value and of place in the step."""
        sums = np.empty((len(self._sums), 3, len(range(self.pixels)[pixels])), np.float32)
        for row, node in zip(sums, sorted(self._sums), strict=True):
            row[:] = self._sums[node][:, pixels]
        return sums

    def seen(self, tuning: Tuning) -> Mask:
        """The pixels that were seen enough in the year itself for a season to have shown. Snow counts."""
        first, end = self.span.own
        days = np.minimum(self._last, end) - np.maximum(self._first, first)
        return np.asarray((self._looks >= tuning.fewest_looks) & (days >= tuning.least_seen))

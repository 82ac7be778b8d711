"""Which retrievals of a series to leave out: first by their cost, then by a box plot (Liu 2017)."""

from enum import IntEnum
from typing import Literal

import numpy as np

from tilewatch.arrays import Floats, Integers, quantiles_of_valid

# A fixed limit, or where the histogram of a pixel's costs has its first empty bin, its first with under two,
# or the end of its fall from the peak.
CostRule = float | Literal["empty", "sparse", "fall"]
MAX_COST = 20.0  # the thesis's fixed limit
_FEWEST = 8  # values, for a histogram or quartiles
_MOST_BINS = 200  # one wild cost must not make the histogram endless


class Removed(IntEnum):
    NO = 0
    BY_COST = 1
    BY_BOX_PLOT = 2


def removals(values: Floats, cost: Floats, rule: CostRule, box_plot: bool = True) -> Integers:
    """For series on axis 0.

    >>> removals(np.array([1.0, 2, 1, 2, 1, 2, 1, 2, 9, 1]), np.array([1.0] * 9 + [30]), 20).tolist()
    [0, 0, 0, 0, 0, 0, 0, 0, 2, 1]
    """
    costly = np.isfinite(values) & (cost > cost_limit(cost, rule))
    removed = np.where(costly, Removed.BY_COST, Removed.NO).astype(np.uint8)
    if box_plot:
        kept = np.where(costly, np.nan, values)
        low, high = quantiles_of_valid(kept, (0.25, 0.75))
        beyond = (kept < low - 1.5 * (high - low)) | (kept > high + 1.5 * (high - low))
        removed[beyond & (np.isfinite(kept).sum(axis=0) >= _FEWEST)] = Removed.BY_BOX_PLOT
    return removed


def cost_limit(cost: Floats, rule: CostRule) -> Floats | float:
    return _histogram_limit(cost, rule) if isinstance(rule, str) else rule


def _histogram_limit(cost: Floats, rule: str) -> Floats:
    """Bins have the Freedman-Diaconis width, and the search starts from the fullest."""
    series = cost.reshape(len(cost), -1)
    count, (least, low, high) = np.isfinite(series).sum(axis=0), quantiles_of_valid(series, (0, 0.25, 0.75))
    width = np.where(
        (count >= _FEWEST) & (high > low), 2 * (high - low) / np.cbrt(np.maximum(count, 1)), np.nan
    )
    place = np.minimum(np.nan_to_num((series - least) / width, nan=_MOST_BINS), _MOST_BINS).astype(int)
    flat = place + (_MOST_BINS + 1) * np.arange(series.shape[1])
    heights = np.bincount(flat.ravel(), minlength=(_MOST_BINS + 1) * series.shape[1]).reshape(
        -1, _MOST_BINS + 1
    )
    heights[:, -1] = 0
    rises = np.diff(heights, prepend=0) > 0
    ends = {"empty": heights == 0, "sparse": heights < 2, "fall": rises | (heights == 0)}[rule]
    first = np.argmax(ends & (np.arange(_MOST_BINS + 1) > heights.argmax(axis=1)[:, None]), axis=1)
    return np.asarray((least + first * width).reshape(cost.shape[1:]))

"""Reading a window's or a period's observations together, a strip of rows at a time."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.compositing.periods import Period, period_start
from tilewatch.granules.flags import Flag, has
from tilewatch.granules.grid import Grid, Window
from tilewatch.granules.image import Image
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import Origin

_VALUES_AT_ONCE = 20_000_000  # 80 MB, which leaves a worker room for a method's copies


def by_period(observations: Iterable[Observation], period: Period) -> dict[dt.date, list[Observation]]:
    groups = defaultdict(list)
    for each in observations:
        groups[period_start(each.date, period)].append(each)
    return groups


def in_strips(
    grid: Grid, values_a_pixel: int, work: Callable[[Window], Mapping[str, NDArray[Any]]]
) -> dict[str, Floats]:
    """Join what `work` makes of each strip. The more it reads for a pixel, the thinner the strips."""
    layers: dict[str, Floats] = defaultdict(lambda: np.empty(grid.shape, np.float32))
    for window in grid.strips(_VALUES_AT_ONCE // max(values_a_pixel, 1)):
        for name, values in work(window).items():
            layers[name][window] = values
    return dict(layers)


def why_empty(images: Sequence[Image], inside: Mask) -> Integers:
    """The flag that each pixel gets if it has no clear look."""
    sea = np.logical_or.reduce([has(image.flags, Flag.SEA) for image in images])
    unseen = np.logical_and.reduce([has(image.flags, Flag.FILL) for image in images])
    return empty_flags(inside, sea, unseen)


def empty_flags(inside: Mask, sea: Mask, unseen: Mask) -> Integers:
    reasons = [Origin.OUTSIDE_AREA, Origin.SEA, Origin.NOT_OBSERVED]
    return np.select([~inside, sea, unseen], reasons, Origin.NO_CLEAR_LOOK)


def clear_cube(images: Sequence[Image], band: str) -> Floats:
    """NaN where a look is not clear, is of the sea, or lacks the band."""
    return np.stack(
        [
            np.where(
                image.clear_for(band) & ~has(image.flags, Flag.SEA),
                image.bands.get(band, np.nan),
                np.float32("nan"),
            )
            for image in images
        ]
    )

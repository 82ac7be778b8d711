"""Working through a tile a strip of rows at a time, so that a job's memory does not grow with the tile."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats
from tilewatch.granules.grid import Grid, Window

_VALUES_AT_ONCE = 20_000_000  # 80 MB, which leaves a worker room for a method's copies


def in_strips(
    grid: Grid, values_a_pixel: int, work: Callable[[Window], Mapping[str, NDArray[Any]]]
) -> dict[str, Floats]:
    """Join what `work` makes of each strip. The more it reads for a pixel, the thinner the strips."""
    layers: dict[str, Floats] = defaultdict(lambda: np.empty(grid.shape, np.float32))
    for window in grid.strips(_VALUES_AT_ONCE // max(values_a_pixel, 1)):
        for name, values in work(window).items():
            layers[name][window] = values
    return dict(layers)

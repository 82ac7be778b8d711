"""Ways to reduce a period's looks to one image. Looks are on axis 0, and NaN where not clear."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Integers, mean_of_valid, median_of_valid
from tilewatch.compositing.variables import TEMPERATURES, compute


@dataclass(frozen=True)
class Composite:
    """`chosen` is the look that a pixel came from, or -1 where several were blended or none was clear."""

    values: dict[str, Floats]
    chosen: Integers
    count: Integers


Method = Callable[[Mapping[str, Floats]], Composite]


def _count(looks: Mapping[str, Floats]) -> Integers:
    return np.asarray(np.logical_or.reduce([np.isfinite(cube) for cube in looks.values()]).sum(axis=0))


def _blend(reduce: Callable[[Floats], Floats]) -> Method:
    def method(looks: Mapping[str, Floats]) -> Composite:
        count = _count(looks)
        values = {
            name: (mean_of_valid if name in TEMPERATURES else reduce)(cube) for name, cube in looks.items()
        }
        return Composite(values, np.full(count.shape, -1), count)

    return method


def _maximum_ndvi(looks: Mapping[str, Floats]) -> Composite:
    """Every band from the greenest look; the earliest wins a tie."""
    ndvi = compute("ndvi", looks)
    best = np.argmax(np.nan_to_num(ndvi, nan=-np.inf), axis=0)
    found = np.isfinite(ndvi).any(axis=0)
    values = {
        name: mean_of_valid(cube)
        if name in TEMPERATURES
        else np.where(found, np.take_along_axis(cube, best[None], axis=0)[0], np.nan)
        for name, cube in looks.items()
    }
    return Composite(values, np.where(found, best, -1), _count(looks))


# Temperature is the mean of the clear looks under every method.
METHODS: dict[str, Method] = {
    "median": _blend(median_of_valid),
    "mean": _blend(mean_of_valid),
    "mvc": _maximum_ndvi,
}

"""Compositing a user's cube, with the daemon's periods and methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilewatch.arrays import Dates, Days, Floats, Integers
from tilewatch.compositing.methods import METHODS, Looks
from tilewatch.compositing.periods import Period, periods_between
from tilewatch.compositing.variables import available, compute
from tilewatch.cubes import Bands, band_cubes, by_block, leading, physical
from tilewatch.errors import InputError


@dataclass(frozen=True)
class Composites:
    """`bands` and `count` are (period, row, column), and `dates` has each period's first day."""

    dates: Days
    bands: dict[str, Floats]
    count: Integers


def make_composites(
    bands: Bands,
    dates: Dates | None = None,
    period: Period = "16d",
    method: str = "trimmed",
    *,
    clear: ArrayLike | None = None,
    lazy: bool = False,
) -> Composites:
    """Reduce each calendar period's looks to one image. All looks weigh the same.

    Args:
        bands: A Dataset, or a dict with a cube of (time, row, column) for each band or index, such as "red"
            or "ndvi". Reflectance is from 0 to 1, and temperature is in kelvin.
        dates: The day of each image, in any order. By default they are the time coordinate's.
        period: "1d", "8d", "10d", "16d", "dekad", "half-month", "month" or "year". Each restarts yearly.
        method: "trimmed", "median", "mean", "mvc", "tminb" or "sac".
        clear: True for the looks to use, as `screen` gives it. By default all are used.
        lazy: Whether to give Dask arrays, in which a block is worked out only when it is computed.

    Returns:
        The `dates` on which the periods start, with none left out. The `bands`, with every index that they
        give, as (period, row, column), and NaN where there was no look. And the `count` of looks.

    >>> dates = np.array(["2021-05-03", "2021-05-20", "2021-07-09"], "datetime64[D]")
    >>> found = make_composites({"ndvi": np.reshape([0.25, 0.75, 1], (3, 1, 1))}, dates, "month")
    >>> found.bands["ndvi"].ravel().tolist(), found.count.ravel().tolist()
    ([0.5, nan, 1.0], [2, 0, 1])
    """
    cubes = band_cubes(bands)
    model, made = leading(cubes), available(cubes)
    if period not in get_args(Period):
        raise InputError(f"period must be one of {', '.join(get_args(Period))}, not {period!r}")
    if method not in METHODS:
        raise InputError(f"unknown composite method {method!r}: use one of {', '.join(METHODS)}")
    if lacking := [name for name in METHODS[method].needs if name not in made]:
        raise InputError(f'method "{method}" needs {" and ".join(lacking)}: use "median"')
    days = model.days(dates)
    starts = np.array(periods_between(days.min().item(), days.max().item(), period), "datetime64[D]")
    order = np.argsort(days, kind="stable")
    members = np.split(order, np.searchsorted(days[order], starts[1:]))

    def compose(*blocks: Floats) -> Sequence[NDArray[Any]]:
        values = physical(
            {name: np.where(blocks[-1] > 0, each, np.nan) for name, each in zip(cubes, blocks, strict=False)}
        )
        layers = np.full((len(made), len(starts), *blocks[0].shape[1:]), np.nan, np.float32)
        count = np.zeros(layers.shape[1:], np.int32)
        for index, own in enumerate(members):
            if len(own):
                looks = Looks({name: each[own] for name, each in values.items()})
                composite = METHODS[method].compose(looks).values
                layers[:, index] = [compute(name, composite) for name in made]
                count[index] = looks.clear.sum(axis=0)
        return layers, count

    used = model.beside(True if clear is None else clear, "clear")
    layers, count = by_block(compose, *cubes.values(), used, copies=len(cubes), lazy=lazy)
    return Composites(starts, dict(zip(made, layers, strict=True)), count)

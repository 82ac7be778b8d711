"""One raster in a file, whatever the format, and how it is found by name."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Mask
from tilewatch.blocks import Window
from tilewatch.errors import GranuleError
from tilewatch.granules.grid import Grid
from tilewatch.granules.product import Names

# Tools mark a missing float by one of the largest, and round it differently in the pixels and the header.
_FLOAT_FILLS_FROM = 1e30
# Added to the advice to choose one layer, which might otherwise lose the days of the rest.
ONE_FOR_EACH = (
    "; if they are one variable from several sensors, make a product for each, and give the tile all"
)


@dataclass(frozen=True)
class Layer:
    """`read(step, window)` gives one time step's stored values. With no CRS, `grid.wkt` is empty.

    `times` are in UTC, at midnight where only the day is known. A pixel is missing if it holds one of
    `nodata` or `flags`, lies outside `valid`, or is 0 in one of `masks`.
    """

    names: Names
    grid: Grid
    read: Callable[[int, Window], NDArray[Any]]
    times: tuple[dt.datetime, ...] = ()
    nodata: tuple[float, ...] = ()
    scale: float = 1
    offset: float = 0
    valid: tuple[float, float] | None = None
    flags: tuple[float, ...] = ()
    masks: tuple["Layer", ...] = ()
    in_stack: bool = False  # whether it is one of several variables in a stack of dates
    unit: str = ""  # as the file states it

    @property
    def dates(self) -> tuple[dt.date, ...]:
        return tuple(each.date() for each in self.times)

    def is_nodata(self, stored: NDArray[Any]) -> Mask:
        found = (
            np.abs(stored) > _FLOAT_FILLS_FROM if stored.dtype.kind == "f" else np.zeros(stored.shape, bool)
        )
        for value in self.nodata:
            if abs(value) < _FLOAT_FILLS_FROM:
                found |= stored == value
        return found


@dataclass(frozen=True)
class Contents:
    """An open file. `original_name` and `time` are those that its metadata records, if any."""

    layers: list[Layer]
    original_name: Callable[[], str] = str
    time: dt.datetime | None = None


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A name in lower case, with one underscore around each of its words.

    >>> words("1 km 16 days NDVI")
    '_1_km_16_days_ndvi_'
    """
    return re.sub(r"[\W_]+", "_", f"_{name.lower()}_")


def listing(layers: Sequence[Names], most: int = 12) -> str:
    """For an error message.

    >>> listing([("B4", 1), (2,), (3,)], most=2)
    'B4, 2 and 1 more'
    """
    names = list(dict.fromkeys(str(each[0]) for each in layers))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


class _HasNames(Protocol):
    @property
    def names(self) -> Names: ...


_Named = TypeVar("_Named", bound=_HasNames)


def find_layer(layers: Sequence[_Named], names: Names) -> _Named | None:
    """The layer that has one of the names; or else whose name ends with one; or else holds one."""
    for test in (str.__eq__, str.endswith, str.__contains__):
        for name in names:
            found = [layer for layer in layers if any(_matches(own, name, test) for own in layer.names)]
            if len(found) > 1 and len({layer.names[0] for layer in found}) == 1:
                raise GranuleError(
                    f"{len(found)} of its layers are called {found[0].names[0]}: if they are a stack, give"
                    ' its product dates = "FILE", with one date a line; or else give each a name of its own'
                )
            if len(found) > 1:
                rivals = " and ".join(str(layer.names[0]) for layer in found[:3])
                raise GranuleError(f"{name!r} could mean {rivals}: give the layer's full name{ONE_FOR_EACH}")
            if found:
                return found[0]
    return None


def _matches(own: str | int, wanted: str | int, test: Callable[[str, str], bool]) -> bool:
    return (
        test(words(own), words(wanted)) if isinstance(own, str) and isinstance(wanted, str) else own == wanted
    )

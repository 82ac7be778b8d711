"""What files and STAC items state about their values, in the spellings of the tools that write them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilewatch.errors import InputError
from tilewatch.granules.grid import canonical_crs

Attributes = Mapping[str, Any]

_NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)
# These names are in lower case and without punctuation, as `plain` makes them.
_NODATA = ("fillvalue", "missingvalue", "nodata", "nodatavalue", "nodatavalues", "nodatavals", "missing")
_CRS = (
    *("crswkt", "spatialref", "crs", "projcode", "projepsg", "projwkt2"),
    *("epsg", "epsgcode", "proj4", "proj4string", "proj4text", "esripestring"),
)


@dataclass(frozen=True)
class Stated:
    """What a catalog says of one of a granule's files. It counts where the file itself is silent.

    The first four have an entry for each of the file's bands. `time` is that of the
    overpass, in ISO form, and `doubt` is why the catalog leaves a Sentinel-2 scene's offset open. `track` is
    a radar pass's relative orbit.
    """

    scales: tuple[float | None, ...] = ()
    offsets: tuple[float | None, ...] = ()
    nodata: tuple[float | None, ...] = ()
    names: tuple[tuple[str, ...], ...] = ()
    crs: str | None = None
    time: str | None = None
    doubt: str | None = None
    track: int | None = None


def plain(attributes: Attributes) -> dict[str, Any]:
    """Under names in which letter case and punctuation no longer differ."""
    return {re.sub(r"[\W_]", "", name.lower()): value for name, value in attributes.items()}


def numbers(value: Any) -> tuple[float, ...]:
    """Those in an attribute, be it an array or text. Whole numbers stay `int` if they are written so.

    >>> numbers("{-2000, 1e4}"), numbers(np.uint8([0, 250])), numbers(None)
    ((-2000, 10000.0), (0, 250), ())
    """
    if isinstance(value, str):
        return tuple(int(e) if e.lstrip("+-").isdigit() else float(e) for e in _NUMBER.findall(value))
    array = np.ravel(value)
    return tuple(array.tolist()) if array.dtype.kind in "iuf" else ()


def first_number(value: Any, default: Any = None) -> Any:
    return next(iter(numbers(value)), default)


def stated_nodata(attributes: Attributes) -> tuple[float, ...]:
    own = plain(attributes)
    return tuple(value for name in _NODATA for value in numbers(own.get(name)))


def stated_flags(attributes: Attributes) -> tuple[float, ...]:
    """The codes that stand in a band for something other than a measurement, such as snow."""
    own = plain(attributes)
    return () if "flagmasks" in own else numbers(own.get("flagvalues"))


def stated_range(attributes: Attributes) -> tuple[float, float] | None:
    own = plain(attributes)
    if len(ends := numbers(own.get("validrange"))) != 2:
        ends = first_number(own.get("validmin"), -np.inf), first_number(own.get("validmax"), np.inf)
    return (ends[0], ends[1]) if ends[0] < ends[1] and np.isfinite(ends).any() else None


def stated_crs(attributes: Attributes) -> str:
    """As WKT. It is empty if no attribute holds a coordinate system."""
    own = plain(attributes)
    for text in (str(own[name]).strip() for name in _CRS if own.get(name) is not None):
        with suppress(InputError):
            code = re.fullmatch(r"(?:\+init=epsg:)?(\d+)(?:\.0)?", text, re.IGNORECASE)
            return canonical_crs(f"EPSG:{code[1]}" if code else text)
    return ""

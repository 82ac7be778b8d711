"""What an xarray object says of itself: its dimensions, dates, pixel size and stored form.

Such objects are known by their attributes, so that xarray is never imported.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, as_floats
from tilewatch.errors import InputError

_NAMES = {
    "time": ("time", "times", "t", "date", "dates", "datetime", "day", "month", "year", "look", "looks"),
    "y": ("y", "row", "rows", "lat", "latitude", "northing", "line", "ydim"),
    "x": ("x", "column", "columns", "col", "cols", "lon", "long", "longitude", "easting", "xdim"),
}
_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_METRES = ("m", "metre", "metres", "meter", "meters")


def is_labelled(values: Any) -> bool:
    return all(hasattr(values, name) for name in ("dims", "coords", "dtype"))


def has_names(values: Any) -> bool:
    """`dim_0` and so on are what xarray calls dimensions that nobody has named."""
    return is_labelled(values) and not all(str(dim).startswith("dim_") for dim in values.dims)


def role(array: Any, dim: Hashable) -> str | None:
    """Whether a dimension is "time", "y" or "x": by its name, or else by its coordinates."""
    if named := [axis for axis, names in _NAMES.items() if str(dim).lower() in names]:
        return named[0]
    axis = str(array.coords[dim].attrs.get("axis")) if dim in array.coords else ""
    return {"T": "time", "Y": "y", "X": "x"}.get(axis, "time" if _dated(array, dim) else None)


def ordered(roles: Mapping[Hashable, str | None], name: str, timed: bool = True) -> list[Hashable]:
    """The dimensions in the library's order: time, any others as they came, y, x."""
    roles, others = dict(roles), [dim for dim, own in roles.items() if own is None]
    if timed and "time" not in roles.values() and len(others) == 1:  # such as the "band" of a GeoTIFF
        roles[others.pop()] = "time"
    known = [own for own in roles.values() if own]
    if len(set(known)) < len(known) or (timed and "time" not in known):
        raise InputError(
            f"cannot tell which of the dimensions {tuple(roles)} of {name} are time, y and x: "
            'name them so, as with .rename(old="time")'
        )
    if len(others) == 1 and "y" in known and "x" not in known:
        roles[others[0]] = "x"
    return sorted(roles, key=lambda dim: ("time", None, "y", "x").index(roles[dim]))


def _dated(array: Any, dim: Hashable) -> list[Any]:
    """The coordinates along a dimension that hold dates, with its own first."""
    along = (each for each in array.coords.values() if each.dims == (dim,) and each.size)
    dated = (e for e in along if e.dtype.kind == "M" or hasattr(e.values[0], "isoformat"))
    return sorted(dated, key=lambda each: each.name != dim)


def times_of(array: Any, dim: Hashable) -> Any:
    """The dates along the time dimension, or else its numbers, or else None."""
    if not (dated := _dated(array, dim)):
        return array.coords[dim].values if dim in array.coords and role(array, dim) == "time" else None
    if (values := dated[0].values).dtype.kind == "M":
        return values
    try:  # cftime's dates, and Python's
        return np.array([each.isoformat() for each in values], "datetime64[s]")
    except ValueError as error:
        raise InputError(f"the dates of {dim!r} must be of the ordinary calendar: {error}") from error


def metres_of(array: Any, dims: Sequence[Hashable]) -> float | None:
    """The step of the last dimension, if its coordinate says that it is in metres."""
    along = array.coords[dims[-1]] if dims and dims[-1] in array.coords else None
    if along is None or along.size < 2 or str(along.attrs.get("units")).lower() not in _METRES:
        return None
    return float(np.median(np.abs(np.diff(along.values.astype(float)))))


def check_aligned(array: Any, other: Any, name: str) -> None:
    """Values are paired by position, which is right only where the coordinates are the same."""
    for dim in set(array.indexes) & set(other.indexes):
        if not array.indexes[dim].equals(other.indexes[dim]):
            raise InputError(f"{name} has other {dim!r} coordinates than the rest: align them (xarray.align)")


def decoded(stored: Any, array: Any, name: str) -> Floats:
    """Some of an array's stored values as physical ones, with NaN for its fill values.

    xarray moves an attribute to `encoding` once it has applied it, so those in `attrs` are still to apply.
    """
    values, attrs, applied = as_floats(stored, name), array.attrs, array.encoding
    for fill in (each for key in _FILLS if attrs.get(key) is not None for each in _fills(attrs[key], name)):
        if {"scale_factor", "add_offset"} & applied.keys():  # it has scaled a `nodata` along with the rest
            step = applied.get("scale_factor", 1)
            values[np.abs(values - (fill * step + applied.get("add_offset", 0))) < abs(step) / 2] = np.nan
        else:
            with np.errstate(over="ignore"):
                values[values == values.dtype.type(fill)] = np.nan
    if str(attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i":
        values[values < 0] += 2.0 ** (8 * array.dtype.itemsize)
    scale = as_floats(attrs.get("scale_factor", 1), f"the scale_factor of {name}")
    offset = as_floats(attrs.get("add_offset", 0), f"the add_offset of {name}")
    if (scale == 1).all() and (offset == 0).all():
        return values
    # Arithmetic in xarray can keep the attributes, and a second scaling would pass unseen.
    if array.dtype.kind == "f" and (values % 1 > 0).any():
        raise InputError(
            f"{name} has a scale_factor or add_offset, but holds fractions: if it is scaled already, remove "
            "those attributes (.drop_attrs()), and if not, decode it first (xarray.decode_cf)"
        )
    return np.asarray(values * scale + offset, values.dtype)


def _fills(given: Any, name: str) -> list[float]:
    return [float(each) for each in as_floats(given, f"the fill value of {name}").ravel()]

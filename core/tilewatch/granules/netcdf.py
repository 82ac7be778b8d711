"""netCDF and HDF5-EOS files, with or without a time axis.

They are read with netCDF4, because GDAL loses the position, and turns the image over, when the coordinate
variables lack their optional attributes.
"""

import datetime as dt
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from tilewatch.blocks import Window
from tilewatch.errors import GranuleError
from tilewatch.granules import hdfeos
from tilewatch.granules.dates import moment_in_text
from tilewatch.granules.grid import Grid
from tilewatch.granules.layer import Contents, Layer
from tilewatch.granules.netcdf_grids import Placing, coordinates_of, nearby, place
from tilewatch.granules.product import Names
from tilewatch.granules.stacks import series_in, with_sensors_joined
from tilewatch.granules.statements import first_number, numbers, stated_flags, stated_nodata, stated_range
from tilewatch.granules.time_axes import decode_times, is_time

LOCK = threading.RLock()  # the netCDF library is not thread-safe
_TIME_NAMES = ("time", "t", "date", "year")
_UNNAMED = re.compile(r"__xarray_dataarray_variable__|stackstac-\w+|band_data|Band1")

_Times = tuple[dt.datetime, ...]


@contextmanager
def open_netcdf(path: Path, dates: tuple[dt.date, ...] = ()) -> Iterator[Contents]:
    """`dates` are those of a stack that carries none."""
    with LOCK, netCDF4.Dataset(path.absolute()) as file:
        file.set_auto_maskandscale(False)
        # The classic formats read zeros past the end of a cut-off file instead of failing.
        needed = sum(each.size * np.dtype(each.dtype).itemsize for each in file.variables.values())
        if file.data_model.startswith("NETCDF3") and path.stat().st_size < needed:
            raise GranuleError("it is shorter than its header says: copy or download it again")
        yield contents_of(file, path.stem, dates)


def contents_of(root: Any, name: str, dates: tuple[dt.date, ...]) -> Contents:
    """`root` is an open file's top group, and `name` the file's."""
    variables = list(_variables(root))
    eos_grids = _eos_grids(variables)
    layers = [layer for each in variables for layer in _layers(each, dates) or _eos_layers(each, eos_grids)]
    if not layers:
        raise GranuleError(_why_none(variables))
    if len(layers) == 1:
        own = (name,) if _UNNAMED.fullmatch(str(layers[0].names[0])) else ()
        layers = [replace(layers[0], names=(*own, *layers[0].names, 1))]
    scalars = (_times(each) for each in variables if not each.dimensions and each.name.lower() == "time")
    time = next((each[0] for each in scalars if each), None)
    return Contents(layers, lambda: str(getattr(root, "LocalGranuleID", "")), time)


def _why_none(variables: Sequence[Any]) -> str:
    if image := next((each for each in variables if _is_numeric(each) and place(each)), None):
        return (
            f"its variable {image.name} has the dimensions {', '.join(image.dimensions)}: beside x and y,"
            " keep at most one of times and one of bands"
        )
    return "it has no variable on x and y (or lon and lat) coordinates: export it with them"


def _variables(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for child in group.groups.values():
        yield from _variables(child)


def _eos_grids(variables: Sequence[Any]) -> dict[tuple[int, ...], Grid]:
    for variable in variables:
        if variable.name == "StructMetadata.0" and "SNSOID" in (text := _text(variable[...])):
            return hdfeos.grids_by_shape(text)
    return {}


def _text(value: Any) -> str:
    return value if isinstance(value, str) else np.asarray(value).tobytes().decode(errors="replace")


def _eos_layers(variable: Any, grids: dict[tuple[int, ...], Grid]) -> list[Layer]:
    """A field with no coordinates. Those come first, since a subset keeps its parent's metadata."""
    if variable.shape not in grids:
        return []
    return [Layer((variable.name,), grids[variable.shape], lambda step, window: np.asarray(variable[window]))]


def _is_numeric(variable: Any) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iuf"


def _layers(variable: Any, dates: tuple[dt.date, ...]) -> list[Layer]:
    """One; or where the variable has a dimension of bands, one for each."""
    if variable.ndim < 2 or not _is_numeric(variable) or not (placing := place(variable)):
        return []
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    others = [name for name in sizes if name not in (placing.x, placing.y)]
    axes = ((each.dimensions[0], _times(each)) for each in _along(variable, others))
    time, times = next((each for each in axes if each[1]), ("", ()))
    rest = sorted((name for name in others if name != time), key=lambda name: -sizes[name])
    if any(sizes[name] > 1 for name in rest[1:]):
        return []
    layer = partial(_layer, variable, placing)
    labels = _labels(variable, rest[0], sizes[rest[0]]) if rest else [""]
    if len(labels) == 1:
        return [layer((variable.name, *filter(None, labels)), times, {}, time, range(len(times)))]
    series = [] if times else series_in(labels, dates)
    if len(series) == 1:
        names = variable.name, *filter(None, [series[0].name])
        return [layer(names, series[0].times, {}, rest[0], series[0].bands)]
    stacked = [
        replace(layer((each.name or number, number), each.times, {}, rest[0], each.bands), in_stack=True)
        for number, each in enumerate(series, 1)
    ]
    return with_sensors_joined(stacked, (variable.name,)) or [
        layer((*filter(None, [label]), band + 1), times, {rest[0]: band}, time, range(len(times)))
        for band, label in enumerate(labels)
    ]


def _along(variable: Any, dimensions: Sequence[str]) -> Iterator[Any]:
    """The coordinates of those dimensions. Text may have a second, for its letters."""
    for each in coordinates_of(variable):
        if each.ndim == 1 + (each.dtype == "S1") and each.dimensions[0] in dimensions:
            yield each


def _texts(coordinate: Any) -> list[str]:
    values = np.asarray(coordinate[...])
    return [str(each) for each in np.ravel(netCDF4.chartostring(values) if values.dtype == "S1" else values)]


def _labels(variable: Any, dimension: str, count: int) -> list[str]:
    """rioxarray numbers the bands, and keeps their descriptions in `long_name`."""
    own = nearby(variable, dimension)
    if own is not None and not _is_numeric(own) and len(texts := _texts(own)) == count:
        return texts
    described = getattr(variable, "long_name", None)
    return described if isinstance(described, list) and len(described) == count else [""] * count


def _times(coordinate: Any) -> _Times:
    """Empty for a coordinate of another kind."""
    units, calendar = str(getattr(coordinate, "units", "")), str(getattr(coordinate, "calendar", "standard"))
    if not (is_time(units) and _is_numeric(coordinate)):
        texts = _texts(coordinate) if coordinate.name.lower() in _TIME_NAMES else []
        times = tuple(filter(None, (moment_in_text(each.removesuffix(".0")) for each in texts)))
        return times if len(times) == len(texts) else ()
    values = np.ravel(coordinate[...])
    edges = nearby(coordinate, str(getattr(coordinate, "bounds", "")))
    if edges is None or edges.size != 2 * len(values):
        return decode_times(values, units, calendar)
    times, starts, ends = (
        decode_times(each, units, calendar) for each in (values, *np.reshape(edges[...], (-1, 2)).T)
    )
    # An image of whole days has no time of overpass, and one that is stamped at its end belongs before that.
    return tuple(
        dt.datetime.combine(start if time == end else time, dt.time()) if (end - start).days else time
        for time, start, end in zip(times, starts, ends, strict=True)
    )


def _layer(
    variable: Any,
    placing: Placing,
    names: Names,
    times: _Times,
    fixed: dict[str, int],
    stepping: str,
    steps: Sequence[int],
) -> Layer:
    """Each of its times is one of `steps` along the dimension `stepping`."""
    attributes, dimensions, grid = variable.__dict__, variable.dimensions, placing.grid
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and variable.dtype.kind == "i"

    def read(step: int, window: Window) -> NDArray[Any]:
        rows, columns = window
        index = {
            **fixed,
            stepping: steps[step] if steps else 0,
            placing.y: _reversed(rows, grid.height) if placing.south_first else rows,
            placing.x: _reversed(columns, grid.width) if placing.east_first else columns,
        }
        values = np.asarray(variable[tuple(index.get(name, 0) for name in dimensions)])
        values = values.view(f"u{values.itemsize}") if unsigned else values
        upright = values.T if dimensions.index(placing.x) < dimensions.index(placing.y) else values
        return upright[:: -1 if placing.south_first else 1, :: -1 if placing.east_first else 1]

    def as_read(codes: Sequence[float]) -> tuple[float, ...]:
        return tuple(each + 256**variable.dtype.itemsize if unsigned and each < 0 else each for each in codes)

    # Cells that were never written hold the library's own fill value.
    stated = unsigned or attributes.keys() & {"_FillValue", "missing_value"}
    default = () if stated else numbers(netCDF4.default_fillvals.get(variable.dtype.str[1:]))
    limits = {
        name: as_read(numbers(value)) for name, value in attributes.items() if name.startswith("valid_")
    }
    return Layer(
        names,
        grid,
        read,
        times,
        as_read((*stated_nodata(attributes), *default)),
        first_number(attributes.get("scale_factor"), 1),
        first_number(attributes.get("add_offset"), 0),
        stated_range(limits),
        as_read(stated_flags(attributes)),
        unit=str(attributes.get("units", "")),
    )


def _reversed(span: slice, length: int) -> slice:
    return slice(length - span.stop, length - span.start)

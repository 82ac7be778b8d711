"""netCDF and HDF5-EOS files, with or without a time axis.

They are read with netCDF4, because GDAL loses the position, and turns the image over, when the coordinate
variables lack their optional attributes.
"""

import datetime as dt
import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pyproj
from numpy.typing import NDArray

from tilewatch.errors import GranuleError
from tilewatch.granules import hdfeos
from tilewatch.granules.grid import LONLAT, SINUSOIDAL, Grid, Window, canonical_crs
from tilewatch.granules.layer import Contents, Layer, words
from tilewatch.granules.modis import sinusoidal

_LOCK = threading.RLock()  # the netCDF library is not thread-safe
_X_NAMES = ("x", "lon", "longitude", "xdim", "easting")
_Y_NAMES = ("y", "lat", "latitude", "ydim", "northing")


@contextmanager
def open_netcdf(path: Path) -> Iterator[Contents]:
    with _LOCK, netCDF4.Dataset(path.absolute()) as file:
        file.set_auto_maskandscale(False)
        # The classic formats read zeros past the end of a cut-off file instead of failing.
        needed = sum(each.size * np.dtype(each.dtype).itemsize for each in file.variables.values())
        if file.data_model.startswith("NETCDF3") and path.stat().st_size < needed:
            raise GranuleError("it is shorter than its header says: copy or download it again")
        variables = list(_variables(file))
        eos_grids = _eos_grids(variables)
        layers = [layer for each in variables if (layer := _layer(each) or _eos_layer(each, eos_grids))]
        if not layers:
            raise GranuleError(
                "it has no variable on x and y (or lon and lat) coordinates: export it with them"
            )
        yield Contents(layers, lambda: str(getattr(file, "LocalGranuleID", "")))


def _variables(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for child in group.groups.values():
        yield from _variables(child)


def _nearby(variable: Any, name: str) -> Any:
    """The variable of that name in the same group, or in the nearest one above; or None."""
    group = variable.group()
    while group is not None and name not in group.variables:
        group = group.parent
    return None if group is None else group.variables[name]


def _eos_grids(variables: Sequence[Any]) -> dict[tuple[int, ...], Grid]:
    for variable in variables:
        if variable.name == "StructMetadata.0" and "SNSOID" in (text := _text(variable[...])):
            return hdfeos.grids_by_shape(text)
    return {}


def _text(value: Any) -> str:
    return value if isinstance(value, str) else np.asarray(value).tobytes().decode(errors="replace")


def _eos_layer(variable: Any, grids: dict[tuple[int, ...], Grid]) -> Layer | None:
    """A field with no coordinates. Those come first, since a subset keeps its parent's metadata."""
    if variable.shape not in grids:
        return None
    return Layer((variable.name,), grids[variable.shape], lambda step, window: np.asarray(variable[window]))


def _axis(variable: Any, axis: str, names: tuple[str, ...]) -> str | None:
    for name in variable.dimensions:
        if (coordinate := _nearby(variable, name)) is not None and (
            name.lower() in names
            or f"_{axis.lower()}dim_" in words(name)
            or getattr(coordinate, "axis", "") == axis
        ):
            return str(name)
    return None


def _layer(variable: Any) -> Layer | None:
    x, y = _axis(variable, "X", _X_NAMES), _axis(variable, "Y", _Y_NAMES)
    others = {
        name: size
        for name, size in zip(variable.dimensions, variable.shape, strict=True)
        if name not in (x, y)
    }
    time = next((name for name in others if " since " in getattr(_nearby(variable, name), "units", "")), None)
    if x is None or y is None or any(size > 1 for name, size in others.items() if name != time):
        return None
    (left, dx, width), (first, dy, height) = _spacing(_nearby(variable, x)), _spacing(_nearby(variable, y))
    top = max(first, first + dy * height)
    grid = _on_modis_cells(
        Grid(_crs(variable, x), min(left, left + dx * width), top, abs(dx), abs(dy), height, width)
    )

    def read(step: int, window: Window) -> NDArray[Any]:
        rows, columns = window
        index = {
            y: _reversed(rows, height) if dy > 0 else rows,
            x: _reversed(columns, width) if dx < 0 else columns,
        }
        values = np.asarray(
            variable[tuple(index.get(name, step if name == time else 0) for name in variable.dimensions)]
        )
        if getattr(variable, "_Unsigned", "") == "true":
            values = values.view(f"u{values.itemsize}")
        upright = values.T if variable.dimensions.index(x) < variable.dimensions.index(y) else values
        return upright[:: -1 if dy > 0 else 1, :: -1 if dx < 0 else 1]

    return Layer(
        (variable.name,),
        grid,
        read,
        _dates(_nearby(variable, time)) if time else (),
        _number(
            variable,
            "_FillValue",
            _number(variable, "missing_value", netCDF4.default_fillvals.get(variable.dtype.str[1:])),
        ),
        _number(variable, "scale_factor", 1),
        _number(variable, "add_offset", 0),
    )


def _reversed(span: slice, length: int) -> slice:
    return slice(length - span.stop, length - span.start)


def _number(variable: Any, attribute: str, default: Any) -> Any:
    return np.ravel(variable.getncattr(attribute))[0].item() if attribute in variable.ncattrs() else default


def _spacing(coordinate: Any) -> tuple[float, float, int]:
    """The outer edge of the first cell, the signed step and the count."""
    centres = np.asarray(coordinate[:], float)
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    if step == 0 or np.abs(np.diff(centres) - step).max() > 0.1 * abs(step):
        raise GranuleError(
            f"its {coordinate.name} coordinates are not evenly spaced: resample it to a regular grid"
        )
    return float(centres[0] - step / 2), float(step), len(centres)


def _crs(variable: Any, x: str) -> str:
    names = (getattr(variable, "grid_mapping", "").rpartition("/")[2], "spatial_ref", "crs")
    if mapping := next(
        (each.__dict__ for name in names if (each := _nearby(variable, name)) is not None), None
    ):
        stated = mapping.get("crs_wkt") or mapping.get("spatial_ref")
        terms = json.dumps({key: np.asarray(value).tolist() for key, value in mapping.items()}, default=str)
        return canonical_crs(stated or _wkt_of_cf(terms))
    degrees = x.lower().startswith("lon") or "degree" in getattr(_nearby(variable, x), "units", "")
    return LONLAT if degrees else ""


@cache
def _wkt_of_cf(terms: str) -> str:
    """PROJ searches its database for a prime meridian that is not given, which takes a second."""
    return pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0} | json.loads(terms)).to_wkt()


def _on_modis_cells(grid: Grid) -> Grid:
    """VIIRS files and OPeNDAP subsets give the cells' corners for centres, and subsets may lack the CRS."""
    sizes = (sinusoidal(cells).dx for cells in (1200, 2400, 4800))
    size = next((each for each in sizes if abs(each - grid.dx) + abs(each - grid.dy) < 1e-3), None)
    if size is None or grid.wkt not in ("", SINUSOIDAL):
        return grid
    past = np.array([grid.left, grid.top]) / size % 1
    shift = size / 2 if np.allclose(past, 0.5, atol=0.01) else 0
    return replace(grid, wkt=SINUSOIDAL, left=grid.left + shift, top=grid.top - shift)


def _dates(time: Any) -> tuple[dt.date, ...]:
    """Dates as the file's calendar labels them: AppEEARS says "julian" but means the ordinary ones."""
    moments: Any = netCDF4.num2date(time[:], time.units, getattr(time, "calendar", "standard"))
    return tuple(dt.date(moment.year, moment.month, moment.day) for moment in moments)

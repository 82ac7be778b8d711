"""netCDF files, with or without a time axis.

They are read with netCDF4, because GDAL loses the position, and turns the image over, when the coordinate
variables lack their optional attributes.
"""

import datetime as dt
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pyproj
from numpy.typing import NDArray

from tilewatch.errors import GranuleError
from tilewatch.granules.grid import LONLAT, Grid, Window, canonical_crs
from tilewatch.granules.layer import Contents, Layer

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
        layers = [layer for variable in file.variables.values() if (layer := _layer(file, variable))]
        if not layers:
            raise GranuleError(
                "it has no variable on x and y (or lon and lat) coordinates: export it with them"
            )
        yield Contents(layers)


def _axis(file: Any, variable: Any, axis: str, names: tuple[str, ...]) -> str | None:
    for name in variable.dimensions:
        if name in file.variables and (name.lower() in names or getattr(file[name], "axis", "") == axis):
            return str(name)
    return None


def _layer(file: Any, variable: Any) -> Layer | None:
    x, y = _axis(file, variable, "X", _X_NAMES), _axis(file, variable, "Y", _Y_NAMES)
    others = [name for name in variable.dimensions if name not in (x, y)]
    time = next(
        (name for name in others if " since " in getattr(file.variables.get(name), "units", "")), None
    )
    if x is None or y is None or any(len(file.dimensions[name]) > 1 for name in others if name != time):
        return None
    (left, dx, width), (first, dy, height) = _spacing(file[x]), _spacing(file[y])
    top = max(first, first + dy * height)
    grid = Grid(_crs(file, variable, x), min(left, left + dx * width), top, abs(dx), abs(dy), height, width)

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
        _dates(file[time]) if time else (),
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


def _crs(file: Any, variable: Any, x: str) -> str:
    names = (getattr(variable, "grid_mapping", ""), "spatial_ref", "crs")
    if mapping := next((file[name].__dict__ for name in names if name in file.variables), None):
        return canonical_crs(
            mapping.get("crs_wkt") or mapping.get("spatial_ref") or pyproj.CRS.from_cf(mapping).to_wkt()
        )
    return LONLAT if x.lower().startswith("lon") or "degree" in getattr(file[x], "units", "") else ""


def _dates(time: Any) -> tuple[dt.date, ...]:
    """Dates as the file's calendar labels them: AppEEARS says "julian" but means the ordinary ones."""
    moments: Any = netCDF4.num2date(time[:], time.units, getattr(time, "calendar", "standard"))
    return tuple(dt.date(moment.year, moment.month, moment.day) for moment in moments)

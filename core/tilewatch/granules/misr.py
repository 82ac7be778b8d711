"""One pixel's nine-camera looks from a MISR land surface granule (MIL2ASLS version 3)."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from tilewatch.anisotropy.model import geometry
from tilewatch.arrays import Floats, as_floats
from tilewatch.errors import GranuleError
from tilewatch.granules.formats import blaming, format_of_file
from tilewatch.granules.links import refuse_external_links

_FINE, _COARSE = "1.1_KM_PRODUCTS", "4.4_KM_PRODUCTS"
_FINE_REACH_KM, _COARSE_REACH_KM = 0.8, 3.2  # half a cell's diagonal
_KM_PER_DEGREE = 111.2
_SIZES = {"Camera_Dim": 9, "Band_Dim": 4}
_PACKING = ("scale_factor", "add_offset", "valid_range")
_ANGLE_TOLERANCE = 2  # degrees: above rounding, and far below what a wrong convention gives
_REMEDY = "export the pixel's series as CSV, with the columns date, place, band, rho, k, theta and cost"

_Cell = dict[str, int]


@dataclass(frozen=True)
class Looks:
    """`reflectance` is (camera, band): blue, green, red, nir. A relative azimuth of 0 is the hot spot."""

    date: dt.date
    reflectance: Floats
    sun_zenith: Floats
    view_zenith: Floats
    relative_azimuth: Floats


def check_kind(path: Path) -> None:
    """Refuse the MISR files whose layout is not known."""
    with blaming(path.name):
        kind = format_of_file(path)
        if path.name.upper().startswith("MISR_HR"):
            raise GranuleError(f"the band layout, scales and fills of MISR-HR files are unknown: {_REMEDY}")
        if kind != "netCDF":
            raise GranuleError(
                f"it is {kind}, and of MISR's granules only MIL2ASLS version 3 (netCDF) is read: "
                f"download that version, or {_REMEDY}"
            )


def read_looks(path: Path, lon: float, lat: float) -> Looks | None:
    """None where the granule does not cover the point."""
    with blaming(path.name):
        refuse_external_links(path)
    with blaming(path.name), netCDF4.Dataset(path.absolute()) as file:
        if (cells := _locate(file, lon, lat)) is None:
            return None
        fine, coarse = cells
        brf = _read(file, f"{_FINE}/Bidirectional_Reflectance_Factor", fine, "Camera_Dim", "Band_Dim")
        return Looks(_date(file, fine["X_Dim"]), brf, *_angles(file, coarse))


def _variable(file: Any, name: str, dimensions: tuple[str, ...]) -> Any:
    try:
        variable = file[name]
    except (IndexError, KeyError):
        raise GranuleError(f"it has no {name}: use a whole MIL2ASLS version 3 file, or {_REMEDY}") from None
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    if set(sizes) != set(dimensions) or any(size != _SIZES.get(axis, size) for axis, size in sizes.items()):
        raise GranuleError(
            f"the layout of {name} is unknown, {sizes}: use a file with all cameras and bands, or {_REMEDY}"
        )
    return variable


def _read(file: Any, name: str, where: dict[str, Any], *axes: str) -> Floats:
    """Unpacked by the variable's own attributes, with `axes` in that order."""
    variable = _variable(file, name, (*where, *axes))
    if variable.dtype.kind != "f" and (lacking := [a for a in _PACKING if a not in variable.ncattrs()]):
        raise GranuleError(f"{name} is packed, but its {lacking[0]} is unknown: {_REMEDY}")
    values = as_floats(variable[tuple(where.get(axis, slice(None)) for axis in variable.dimensions)], name)
    kept = [axis for axis in variable.dimensions if axis in axes]
    return values.transpose([kept.index(axis) for axis in axes])


def _locate(file: Any, lon: float, lat: float) -> tuple[_Cell, _Cell] | None:
    """The coarse grid narrows the search, since an orbit's fine coordinates take hundreds of megabytes."""
    if (coarse := _nearest(file, _COARSE, slice(0, None), lon, lat, _COARSE_REACH_KM)) is None:
        return None
    fine_x, coarse_x = (_variable(file, f"{grid}/X_Dim", ("X_Dim",))[:] for grid in (_FINE, _COARSE))
    middle = int(np.abs(fine_x - coarse_x[coarse["X_Dim"]]).argmin())
    fine = _nearest(file, _FINE, slice(max(middle - 8, 0), middle + 9), lon, lat, _FINE_REACH_KM)
    return None if fine is None else (fine, coarse)


def _nearest(file: Any, grid: str, rows: slice, lon: float, lat: float, reach_km: float) -> _Cell | None:
    lons, lats = (
        _read(file, f"{grid}/{name}", {"X_Dim": rows}, "X_Dim", "Y_Dim") for name in ("Longitude", "Latitude")
    )
    east = ((lons - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
    distance = np.hypot(east, lats - lat) * _KM_PER_DEGREE
    if not (distance <= reach_km).any():
        return None
    row, column = np.unravel_index(np.nanargmin(distance), distance.shape)
    return {"X_Dim": rows.start + int(row), "Y_Dim": int(column)}


def _date(file: Any, row: int) -> dt.date:
    time = _variable(file, f"{_FINE}/Time", ("X_Dim",))
    if " since " not in getattr(time, "units", "") or np.ma.is_masked(time[row]):
        raise GranuleError(f"its Time has no epoch or no value here, so the date is unknown: {_REMEDY}")
    moment: Any = netCDF4.num2date(time[row], time.units)
    return dt.date(moment.year, moment.month, moment.day)


def _angles(file: Any, cell: _Cell) -> tuple[Floats, Floats, Floats]:
    sun, sun_azimuth = (
        _read(file, f"{_COARSE}/GEOMETRY/{name}_Angle", cell) for name in ("Solar_Zenith", "Solar_Azimuth")
    )
    view, view_azimuth, scattering = (
        _read(file, f"{_COARSE}/GEOMETRY/{name}_Angle", cell, "Camera_Dim")
        for name in ("View_Zenith", "View_Azimuth", "Scattering")
    )
    # Both of MISR's azimuths follow the photons, so they differ by 180 at the hot spot.
    azimuth = (view_azimuth - sun_azimuth + 180) % 360
    phase = np.degrees(np.arccos(np.clip(geometry(sun, view, azimuth)[1], -1, 1)))
    if (np.abs(180 - phase - scattering) > _ANGLE_TOLERANCE).any():
        raise GranuleError(
            f"its azimuths contradict its Scattering_Angle, so their convention is unknown: {_REMEDY}"
        )
    return sun, view, azimuth

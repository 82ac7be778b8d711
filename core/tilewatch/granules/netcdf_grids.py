"""Where a netCDF variable lies: its x and y axes, and its coordinate system."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pyproj

from tilewatch.arrays import Floats
from tilewatch.errors import GranuleError
from tilewatch.granules.grid import LONLAT, SINUSOIDAL, Grid, canonical_crs, metres_per_unit
from tilewatch.granules.layer import words
from tilewatch.granules.modis import sinusoidal
from tilewatch.granules.statements import Attributes, first_number, numbers, plain, stated_crs

# An axis's own names, its CF standard names, and its units where it is in degrees.
_NAMES = {
    "x": ("x", "lon", "long", "longitude", "xdim", "easting", "projection_x_coordinate", "degrees_east"),
    "y": ("y", "lat", "latitude", "ydim", "northing", "projection_y_coordinate", "degrees_north"),
}
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")

_Lattice = tuple[float, float]  # along one axis: a cell's edge, and the signed step


@dataclass(frozen=True)
class Placing:
    """The dimensions that are x and y, and whether each is stored the other way round than the grid."""

    grid: Grid
    x: str
    y: str
    east_first: bool
    south_first: bool


def nearby(variable: Any, name: str) -> Any:
    """The variable of that name in the same group, or in the nearest one above; or None."""
    group = variable.group()
    while group is not None and name not in group.variables:
        group = group.parent
    return None if group is None else group.variables[name]


def coordinates_of(variable: Any) -> Iterator[Any]:
    """Those of its dimensions, and then any others that it names."""
    names = (*variable.dimensions, *str(getattr(variable, "coordinates", "")).split())
    return (each for name in names if (each := nearby(variable, name)) is not None)


def place(variable: Any) -> Placing | None:
    """None for a variable that is no image."""
    lattices = _stated_lattices(variable)
    across, down = (_axis(variable, name, bool(lattices)) for name in "xy")
    if not across or not down or across[0] == down[0]:
        return None
    wkt = _crs(variable, across[1])
    (left, dx, width), (first, dy, height) = (
        _spacing(variable, *axis, wkt, lattice, sign)
        for axis, lattice, sign in zip((across, down), lattices or (None, None), (1, -1), strict=True)
    )
    corner = min(left, left + dx * width), max(first, first + dy * height)
    grid = _on_modis_cells(Grid(wkt, *corner, abs(dx), abs(dy), height, width))
    return Placing(grid, across[0], down[0], dx < 0, dy > 0)


def _is_axis(coordinate: Any, axis: str) -> bool:
    said = (coordinate.name, *(getattr(coordinate, each, "") for each in ("axis", "standard_name", "units")))
    return f"_{axis}dim_" in words(coordinate.name) or any(str(e).lower() in _NAMES[axis] for e in said)


def _axis(variable: Any, axis: str, has_transform: bool) -> tuple[str, Any] | None:
    """Its dimension, and its coordinates if it has any."""
    for each in coordinates_of(variable):
        own = each.dimensions
        if each is not variable and own and {*own} <= {*variable.dimensions} and _is_axis(each, axis):
            if len(own) == 1:
                return own[0], each
            if len(own) == 2 and not has_transform:
                return own[int(np.ptp(each[0, :]) > np.ptp(each[:, 0]))], each
    named = (name for name in variable.dimensions if has_transform and name.lower() in _NAMES[axis])
    return next(((name, None) for name in named), None)


def _values(coordinate: Any, dimension: str) -> Floats:
    values: Floats = np.asarray(coordinate[:], float) * first_number(getattr(coordinate, "scale_factor", 1))
    values += first_number(getattr(coordinate, "add_offset", 0))
    if values.ndim == 1:
        return values
    rows = values if coordinate.dimensions[1] == dimension else values.T
    if not np.ptp(rows, axis=0).max() <= 0.1 * np.ptp(rows[0]) / rows.shape[1]:
        raise GranuleError(f"its {coordinate.name} coordinates are curved: resample it to a regular grid")
    return np.asarray(rows[0])


def _spacing(
    variable: Any, dimension: str, coordinate: Any, wkt: str, lattice: _Lattice | None, sign: int
) -> tuple[float, float, int]:
    """The outer edge of the first cell, the signed step and the count. `sign` is that of a north-up step."""
    count = variable.shape[variable.dimensions.index(dimension)]
    if coordinate is None and lattice:
        return *lattice, count
    values = _values(coordinate, dimension)
    if (
        str(getattr(coordinate, "units", "")).lower() in _KILOMETRES
        and wkt
        and (unit := metres_per_unit(wkt))
    ):
        values = values * 1000 / unit
    step = (values[-1] - values[0]) / (count - 1) if count > 1 else lattice[1] if lattice else 0
    if not step or not _are_even(values, step):
        fault = "are not evenly spaced: resample it to a regular grid"
        fault = fault if count > 1 else "are too few to tell a pixel's size: export a larger area"
        raise GranuleError(f"its {coordinate.name} coordinates {fault}")
    # stackstac labels a cell by its top left corner. If its transform has been dropped, it is known by its
    # variable `epsg`, and by edges at multiples of the step.
    edge, size = lattice or (0, sign * abs(step) if nearby(variable, "epsg") is not None else 0)
    cells = (values[0] - edge) / size if np.isclose(abs(size), abs(step), 1e-4, 0) else 0.5
    centre = values[0] + (size / 2 if abs(cells - round(cells)) < 0.01 else 0)
    return float(centre - step / 2), float(step), count


def _are_even(values: Floats, step: float) -> bool:
    """But for rounding: to a few decimals, or to single precision, which at 150 degrees is 1.7 m."""
    if (np.abs(np.diff(values) - step) <= 0.1 * abs(step)).all():
        return True
    single = float(np.spacing(np.abs(values).max().astype(np.float32)))
    slack = max(abs(step) / 4, single) if single < abs(step) else 0
    return bool((np.abs(values - np.linspace(values[0], values[-1], len(values))) <= slack).all())


def _mapping(variable: Any) -> Attributes:
    named = str(getattr(variable, "grid_mapping", "")).partition(":")[0].rpartition("/")[2]
    found = (nearby(variable, name) for name in (named, "spatial_ref", "crs"))
    return next((each.__dict__ for each in found if each is not None), {})


def _outwards(variable: Any) -> Iterator[Attributes]:
    """Its own attributes, and then those of each group around it."""
    yield variable.__dict__
    group = variable.group()
    while group is not None:
        yield group.__dict__
        group = group.parent


def _stated_lattices(variable: Any) -> tuple[_Lattice, _Lattice] | None:
    """From an affine transform, or from GDAL's, which has the same numbers in another order."""
    for own in map(plain, (*_outwards(variable), _mapping(variable))):
        if len(terms := numbers(own.get("transform", own.get("projtransform")))) in (6, 9):
            dx, skew_x, left, skew_y, dy, top = terms[:6]
        elif len(terms := numbers(own.get("geotransform"))) == 6:
            left, dx, skew_x, top, skew_y, dy = terms
        else:
            continue
        if dx and dy and not (skew_x or skew_y):
            return (left, dx), (top, dy)
    return None


def _crs(variable: Any, x: Any) -> str:
    if wkt := stated_crs(mapping := _mapping(variable)):
        return wkt
    if "grid_mapping_name" in mapping:
        terms = json.dumps({key: np.asarray(value).tolist() for key, value in mapping.items()}, default=str)
        return canonical_crs(_wkt_of_cf(terms))
    own = {} if x is None else x.__dict__
    if x is not None and (
        x.name.lower().startswith("lon")
        or "degree" in str(own.get("units"))
        or own.get("standard_name") == "longitude"
    ):
        return LONLAT
    scalars = (nearby(variable, name) for name in ("epsg", "proj:epsg", "proj:code"))
    codes = {each.name: each[...] for each in scalars if each is not None and not each.dimensions}
    return next(filter(None, map(stated_crs, (*_outwards(variable), own, codes))), "")


@cache
def _wkt_of_cf(terms: str) -> str:
    """PROJ searches its database for a prime meridian that is not given, which takes a second."""
    try:
        return pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0} | json.loads(terms)).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise GranuleError(
            f"its grid mapping cannot be understood ({error}): export it with crs_wkt"
        ) from error


def _on_modis_cells(grid: Grid) -> Grid:
    """VIIRS files and OPeNDAP subsets give the cells' corners for centres, and subsets may lack the CRS."""
    sizes = (sinusoidal(cells).dx for cells in (1200, 2400, 4800))
    size = next((each for each in sizes if abs(each - grid.dx) + abs(each - grid.dy) < 1e-3), None)
    if size is None or grid.wkt not in ("", SINUSOIDAL):
        return grid
    past = np.array([grid.left, grid.top]) / size % 1
    shift = size / 2 if np.allclose(past, 0.5, atol=0.01) else 0
    return replace(grid, wkt=SINUSOIDAL, left=grid.left + shift, top=grid.top - shift)

"""Screening, anisotropy, gap filling and trends for satellite image series.

Cubes are (time, row, column), NaN is missing, angles are degrees and reflectance is 0 to 1.
An xarray cube may have its dimensions in any order, and brings its own dates, fill values and scale.
Whatever is not in `__all__` is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tilewatch.errors import GranuleError, InputError, TilewatchError

if TYPE_CHECKING:
    from tilewatch.anisotropy.cube import adjust_angles
    from tilewatch.anisotropy.inversion import invert_rpv
    from tilewatch.anisotropy.model import rpv
    from tilewatch.change.breaks import detect_breaks
    from tilewatch.change.cycles import lomb_scargle
    from tilewatch.change.estimation import estimate_area
    from tilewatch.change.mann_kendall import mann_kendall
    from tilewatch.change.series_changes import find_change_points
    from tilewatch.change.trends import detect_trends
    from tilewatch.compositing.cube import make_composites
    from tilewatch.gapfill.cube import fill_gaps
    from tilewatch.granules.reading import read_granule
    from tilewatch.phenology.cube import find_seasons
    from tilewatch.pia.cube import find_invariant_areas
    from tilewatch.products import open_products
    from tilewatch.screening.cube import screen
    from tilewatch.screening.moran import morans_i
    from tilewatch.screening.variogram import empirical_variogram, fit_variogram

__all__ = [
    "GranuleError",
    "InputError",
    "TilewatchError",
    "adjust_angles",
    "detect_breaks",
    "detect_trends",
    "empirical_variogram",
    "estimate_area",
    "fill_gaps",
    "find_change_points",
    "find_invariant_areas",
    "find_seasons",
    "fit_variogram",
    "invert_rpv",
    "lomb_scargle",
    "make_composites",
    "mann_kendall",
    "morans_i",
    "open_products",
    "read_granule",
    "rpv",
    "screen",
]

# Each is imported when first used, so that commands which need none of them start quickly.
_HOMES = {
    "adjust_angles": "anisotropy.cube",
    "lomb_scargle": "change.cycles",
    "find_change_points": "change.series_changes",
    "make_composites": "compositing.cube",
    "find_invariant_areas": "pia.cube",
    "find_seasons": "phenology.cube",
    "morans_i": "screening.moran",
    "invert_rpv": "anisotropy.inversion",
    "rpv": "anisotropy.model",
    "mann_kendall": "change.mann_kendall",
    "detect_breaks": "change.breaks",
    "detect_trends": "change.trends",
    "estimate_area": "change.estimation",
    "fill_gaps": "gapfill.cube",
    "open_products": "products",
    "read_granule": "granules.reading",
    "screen": "screening.cube",
    "fit_variogram": "screening.variogram",
    "empirical_variogram": "screening.variogram",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tilewatch' has no attribute {name!r}")
    return getattr(import_module(f"tilewatch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

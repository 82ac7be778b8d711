"""Screening, anisotropy, gap filling and trends for satellite image series.

Cubes are (time, row, column), NaN is missing, angles are degrees and reflectance is 0 to 1.
Whatever is not in `__all__` is private.
"""

from tilewatch.anisotropy.inversion import invert_rpv
from tilewatch.anisotropy.model import rpv
from tilewatch.change.mann_kendall import mann_kendall
from tilewatch.change.trends import detect_trends
from tilewatch.errors import GranuleError, InputError, TilewatchError
from tilewatch.gapfill.methods import fill_gaps
from tilewatch.granules.reading import read_granule
from tilewatch.screening.models import fit_variogram
from tilewatch.screening.variogram import empirical_variogram

__all__ = [
    "GranuleError",
    "InputError",
    "TilewatchError",
    "detect_trends",
    "empirical_variogram",
    "fill_gaps",
    "fit_variogram",
    "invert_rpv",
    "mann_kendall",
    "read_granule",
    "rpv",
]

"""A user's own single raster, such as land cover or elevation, brought onto a grid."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT

from tilewatch.arrays import Floats
from tilewatch.errors import GranuleError
from tilewatch.granules.formats import blaming, format_of_file, open_file
from tilewatch.granules.grid import Grid
from tilewatch.granules.sampling import plan_sampling


def raster_on(path: Path, grid: Grid, classes: bool = False, band: int = 1) -> Floats:
    """Stored values, and NaN where there are none: the mean under each pixel, or the commonest class.

    Of a netCDF file, the first variable's last date is sampled at the pixels' centres.
    """
    with blaming(path.name):
        if format_of_file(path) != "GeoTIFF":
            return _sampled(path, grid)
        with rasterio.open(path.absolute(), driver="GTiff") as file:
            if not file.crs:
                raise GranuleError("it has no coordinate system: export it with one")
            place = {"crs": grid.crs, "transform": grid.transform, "height": grid.height, "width": grid.width}
            how = Resampling.mode if classes else Resampling.average
            with WarpedVRT(file, resampling=how, dtype="float64", nodata=np.nan, **place) as warped:
                return np.asarray(warped.read(band))


def check_raster(path: Path) -> None:
    """Raise a `GranuleError` unless it is a raster that has a place on the ground."""
    with blaming(path.name), open_file(path) as contents:
        if not contents.layers[0].grid.wkt:
            raise GranuleError("it has no coordinate system: export it with one")


def _sampled(path: Path, grid: Grid) -> Floats:
    with open_file(path) as contents:
        layer = contents.layers[0]
        if not layer.grid.wkt:
            raise GranuleError("it has no coordinate system: export it with one")
        if (sampling := plan_sampling(layer.grid, grid)) is None:
            return np.full(grid.shape, np.nan)
        values = sampling.take(lambda window: layer.read(max(len(layer.times) - 1, 0), window))
        return np.where(sampling.covered & ~layer.is_nodata(values), values, np.nan)

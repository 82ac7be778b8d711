"""The Romanian cube, mirrored to the size of a district, as a GeoTIFF for each date."""

import netCDF4
import numpy as np
import rasterio
from rasterio.transform import Affine
from rasterio.windows import Window

from kit.granules import FOLDER

CRS, LEFT, TOP = "EPSG:3035", 5_271_980, 2_533_000
TILE = f"""{FOLDER}
    [products.own]
    files = "*.tif"
    bands = {{ blue = 1, green = 2, red = 3, nir = 4 }}
    scale = 0.0001
    qa = {{ layer = 5, keep = [4, 5, 6, 7] }}
    [tiles.t]
    source = "s"
    products = ["own"]
"""
_NOISE = 10  # stored units, a tenth of a percent of reflectance: enough that the copies do not compress


def mirror(inbox, data, side, steps=slice(None)):
    """Write some of the 140 images, and give their dates. One that is there already is left alone."""
    with netCDF4.Dataset(next((data / "s2-cube-romania").glob("*10m.nc"))) as file:
        file.set_auto_maskandscale(False)
        dates = np.datetime64(file["time"].units.split()[2]) + file["time"][:].astype(int)
        stored = np.stack([file[name][:] for name in ("B2", "B3", "B4", "B8", "SCL")], axis=1)
    for step in np.arange(len(dates))[steps]:
        if not (path := inbox / f"{dates[step]}.tif").exists():
            _write(path, stored[step], side, np.random.default_rng(step))
    return dates[steps]


def _write(path, image, side, rng):
    rows, columns = (np.pad(np.arange(each), (0, side), "symmetric")[:side] for each in image.shape[1:])
    place = {"crs": CRS, "transform": Affine(10, 0, LEFT, 0, -10, TOP), "height": side, "width": side}
    layout = {"count": len(image), "dtype": "uint16", "nodata": 0, "tiled": True, "compress": "zstd"}
    with rasterio.open(path, "w", "GTiff", zstd_level=1, **place, **layout) as file:
        for top in range(0, side, 256):
            strip = image[:, rows[top : top + 256]][:, :, columns].clip(0).astype(np.uint16)
            strip[:4] += rng.integers(0, _NOISE, strip[:4].shape, np.uint16) * (strip[:4] > 0)
            file.write(strip, window=Window(0, top, side, strip.shape[1]))

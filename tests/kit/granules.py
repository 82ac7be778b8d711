"""Small granules of known content, and the config text that watches them."""

import datetime as dt
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine

from tilewatchd.demo.archive import Holding, _write_hdf5, box_inside, grid_of
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding

LAND = Landscape((24, 24), seed=1)
FAIR = Sensor(cloudiness=0.2)
START = dt.date(2021, 5, 1)
BOX = list(box_inside(grid_of(LAND.shape)))

FOLDER = """
    [sources.s]
    kind = "folder"
    path = "inbox"
"""
MODIS_TILE = f"""
    [tiles.t]
    source = "s"
    products = ["MOD09GA"]
    bbox = {BOX}
    start = 2021-01-01
"""
NDVI_TILE = """
    [products.mine]
    files = "*.tif"
    bands = { ndvi = 1 }
    [tiles.t]
    source = "s"
    products = ["mine"]
"""


def day(number):
    return START + dt.timedelta(number)


def holding(number, sensor=FAIR, delay_days=1, land=LAND):
    return simulated_holding(land, sensor, day(number), delay_days)


def viirs_holding(date, sensor=FAIR, land=LAND, gain=1):
    """The red and NIR that MODIS would see, times a gain, in VJ109GA's layers. Its QA marks no cloud."""
    own = sensor.observe(land, date).layers
    layers = {name: values for name, values in own.items() if name.startswith("S")}
    for band in (1, 2):
        layers[f"SurfReflect_I{band}_1"] = np.rint(gain * own[f"sur_refl_b0{band}_1"]).astype("int16")
    layers["SurfReflect_QF1_1"] = np.zeros(own["state_1km_1"].shape, "uint8")
    layers["SurfReflect_QF2_1"] = np.where(own["state_1km_1"] >> 3 & 7 == 1, 1, 2).astype("uint8")
    with tempfile.TemporaryDirectory() as folder:
        _write_hdf5(path := Path(folder, "granule.h5"), layers, grid_of(land.shape))
        content = path.read_bytes()
    revised = dt.datetime.combine(date, dt.time(), dt.UTC)
    return Holding(f"VJ109GA.A{date:%Y%j}.h18v04.002", date, revised, lambda: content)


def drop(folder, *holdings):
    paths = [folder / f"{each.name}.hdf" for each in holdings]
    for path, each in zip(paths, holdings, strict=True):
        path.write_bytes(each.content())
    return paths


def write_tiff(path, values, left=500_000, top=4_600_000, size=30, crs="EPSG:32631", names=None, **profile):
    values = np.asarray(values)
    bands = values.reshape(-1, *values.shape[-2:])
    path.parent.mkdir(parents=True, exist_ok=True)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    place = {"crs": crs, "transform": Affine(size, 0, left, 0, -size, top)}
    with rasterio.open(
        path, "w", **{"driver": "GTiff", "dtype": bands.dtype} | shape | place | profile
    ) as file:
        file.write(bands)
        if names is not None:
            file.descriptions = tuple(map(str, names))
    return path


def write_declining_stack(path, falling=True):
    """Eight years of monthly NDVI, 20 x 20, whose 8 x 8 top-left corner loses 0.03 a year."""
    months = np.arange("2012-01", "2020-02", dtype="datetime64[M]").astype("datetime64[D]")
    years = np.arange(len(months))[:, None, None] / 12
    cube = (
        0.6
        + 0.1 * np.sin(2 * np.pi * years)
        + np.random.default_rng(0).normal(0, 0.01, (len(months), 20, 20))
    )
    cube[:, :8, :8] -= 0.03 * years * falling
    return write_tiff(path, cube.astype("float32"), names=months)

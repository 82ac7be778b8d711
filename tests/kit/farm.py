"""Twelve simulated fields with a summer crop, seen every ten days from 2019. One is left bare in 2022."""

import numpy as np
import pyogrio.raw
import shapely

from kit import real
from kit.granules import FOLDER, write_tiff
from kit.project import Project
from kit.vectors import UTM, cells

DATES = np.arange("2019-01-05", "2023-01-01", 10, dtype="datetime64[D]")
SIDE = 6  # pixels of a field. They lie four across
NAMES = ["=North <b>", *(f"field {number}" for number in range(1, 12))]
BARE = 5
LATE = 2  # by 20 days in 2022
CONFIG = f"""{FOLDER}
    [products.own]
    files = "*.tif"
    bands = {{ red = 1, nir = 2 }}
    [tiles.t]
    source = "s"
    products = ["own"]
    screening.enabled = false
    {real.only("composite")}
"""
ZONES = 'zones = "fields.gpkg"'


def crop(days, start, end, height=0.6):
    """NDVI above the soil's, which is halfway up on day `start` and halfway down on day `end`."""
    return height * (np.tanh((days - start) / 14) - np.tanh((days - end) / 14)) / 2


def bands(dates=DATES):
    """Each field grows a little higher than the one before it."""
    years = dates.astype("datetime64[Y]")
    day = (dates - years).astype(float)[:, None] + 1
    last = (years == np.datetime64("2022"))[:, None]
    field = np.arange(len(NAMES))
    late = 20 * (last & (field == LATE))
    ndvi = 0.2 + crop(day, 140 + late, 250 + late, 0.5 + 0.015 * field) * ~(last & (field == BARE))
    ndvi = ndvi.reshape(-1, 3, 4).repeat(SIDE, axis=1).repeat(SIDE, axis=2)
    ndvi += [np.random.default_rng(each).normal(0, 0.01, ndvi.shape[1:]) for each in dates.astype(int)]
    nir = 0.2 + 0.25 * ndvi
    return {"red": (nir * (1 - ndvi) / (1 + ndvi)).astype("f4"), "nir": nir.astype("f4")}


def deliver(project, dates):
    for date, *image in zip(dates, *bands(dates).values(), strict=True):
        write_tiff(project.inbox / f"{date}.tif", np.array(image))


def project_in(folder, *settings, dates=DATES):
    """It has not run yet. The fields grow wheat and maize in turn."""
    project = Project(folder)
    deliver(project, dates)
    shapes = [cells(SIDE * (number // 4), SIDE * (number % 4), SIDE, SIDE) for number in range(len(NAMES))]
    columns = [np.array(each, object) for each in (NAMES, ["wheat", "maize"] * 6)]
    pyogrio.raw.write(
        folder / "fields.gpkg",
        shapely.to_wkb(shapes),
        columns,
        ["name", "crop"],
        geometry_type="Polygon",
        crs=UTM,
    )
    return project.configure(CONFIG, *settings)

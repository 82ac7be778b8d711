"""A small simulated tile on which every stage has something to make."""

import datetime as dt

import numpy as np
import shapely

from kit.granules import drop, write_tiff
from kit.project import Project
from kit.simulated import FIRST, near_nadir, tile
from kit.vectors import write_shapes
from tilewatchd.demo.archive import box_inside, grid_of
from tilewatchd.demo.landscape import Decline, Fire, Landscape, random_field
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding

_SETTINGS = """
    period = "month"
    variables = ["ndvi", "rpv.nir.rho"]
    zones = "zones.gpkg"
    rpv.window = "month"
    gapfill.elevation = "dem.tif"
"""


def project_in(folder, shape, years, *settings):
    """Terra, and in its last two years Aqua too, over a decline and a fire. It has not run yet."""
    events = (
        Decline(FIRST, (0.27, 0.72), 0.1),
        Fire(FIRST + dt.timedelta(365 * years - 200), (0.72, 0.28), 0.06),
    )
    land = Landscape(shape, seed=1, events=events)
    terra = Sensor(cloudiness=0.2, drift=-0.015)
    aqua = Sensor("MYD09GA", hour=13.5, cloudiness=0.2, gain=1.03)
    project = Project(folder)
    for sensor, first in ((terra, 0), (aqua, 366 * (years - 2))):
        days = near_nadir(sensor, first, 366 * years, 4)
        drop(project.inbox, *(simulated_holding(land, sensor, day) for day in days))
    grid = grid_of(shape)
    heights = 300 * random_field(np.random.default_rng(0), shape, 8)
    write_tiff(folder / "dem.tif", heights, grid.left, grid.top, grid.dx, grid.crs)
    west, south, east, north = box_inside(grid)
    halves = [
        ("north", shapely.box(west, (south + north) / 2, east, north)),
        ("all", shapely.box(west, south, east, north)),
    ]
    write_shapes(folder / "zones.gpkg", halves, "EPSG:4326")
    return project.configure(tile("MOD09GA", "MYD09GA"), _SETTINGS, *settings)

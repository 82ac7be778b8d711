"""What 10,000 zones add to a refresh of a 545 x 545 tile, in processor time."""

import datetime as dt
import json
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import shapely

from kit.granules import drop
from kit.measuring import quiet
from kit.project import Project
from kit.simulated import tile
from kit.vectors import write_shapes
from tilewatch.patches import outline_of
from tilewatchd.alerts.zones import Locator
from tilewatchd.config.loading import load_config
from tilewatchd.demo.archive import grid_of
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding
from tilewatchd.planning.planner import Planner

LAND, FIRST, PAST, DAYS, ZONES = Landscape((546, 546), 1), dt.date(2025, 6, 2), 8, 3, 10_000


def holding(number):
    return simulated_holding(LAND, Sensor(), FIRST + dt.timedelta(number))


def parcels(path):
    """They cover the tile, and have about 25 vertices each."""
    grid = grid_of(LAND.shape)
    seats = np.random.default_rng(0).uniform(grid.bounds[:2], grid.bounds[2:], (ZONES, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.MultiPoint(seats)))
    shapes = shapely.segmentize(shapely.intersection(cells, shapely.box(*grid.bounds)), grid.dx)
    write_shapes(path, ((f"parcel {number}", each) for number, each in enumerate(shapes)), grid.wkt)


def spent_by_stage():
    """From now on, each stage's processor time is added up here: that of its plan, and of its jobs."""
    spent, run = Counter(), Planner._refresh_stage

    def timed(planner, stage, *rest):
        began = time.process_time()
        run(planner, stage, *rest)
        spent[stage.name] += time.process_time() - began

    Planner._refresh_stage = timed
    return spent


def locating(project):
    """Seconds to name the zones of 200 alerts of 100 pixels each, at the first refresh and the next."""
    grid, square = grid_of(LAND.shape), np.arange(10)[:, None] * LAND.shape[1] + np.arange(10)
    outlines = (outline_of(square.ravel() + 1400 * number + 3, grid) for number in range(200))
    rows = [{"geometry": json.dumps(each), "details": "{}"} for each in outlines]
    locate = Locator(load_config(project.config).tile("t").zones, grid)
    for _ in range(2):
        began = time.process_time()
        assert all("parcel" in locate(row)["details"] for row in rows)
        yield time.process_time() - began


def main():
    quiet()
    spent = spent_by_stage()
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder)).configure(tile(), 'zones = "parcels.gpkg"')
        parcels(project.folder / "parcels.gpkg")
        drop(project.inbox, *map(holding, range(PAST)))
        with project.running() as catch_up:
            catch_up()
            print(f"Placing {ZONES:,} zones on the grid, once: {spent['zones']:.1f} s", flush=True)
            jobs = Counter()
            spent.clear()
            for number in range(PAST, PAST + DAYS):
                drop(project.inbox, holding(number))
                jobs.update(catch_up())
        assert project.failures() == []
        own = spent["zones"] + spent["zones.tables"]
        rest, table = spent.total() - own, spent["zones.tables"] / jobs["tabulate"]
        print(f"A refresh takes {rest / DAYS:.2f} s, and zones add {own / DAYS:.2f} s: {own / rest:.1%}")
        size = max(each.stat().st_size for each in project.state.glob("products/t/zones/*/*.csv"))
        print(f"A table: {table:.3f} s, {size / 1e6:.2f} MB. A fill: {spent['gapfill'] / jobs['fill']:.2f} s")
        print(
            "Naming the zones of 200 alerts: {:.2f} s at first, and then {:.3f} s".format(*locating(project))
        )


if __name__ == "__main__":
    main()

"""What 10,000 zones add to a refresh of a 545 x 545 tile, in processor time."""

import datetime as dt
import shutil
import time

import numpy as np
import shapely

from kit.granules import drop
from kit.measuring import quiet
from kit.project import Project
from kit.simulated import tile
from kit.timing import workspace
from kit.vectors import write_shapes
from tilewatchd.demo.archive import grid_of
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding

LAND, FIRST, PAST, DAYS, ZONES = Landscape((546, 546), 1), dt.date(2025, 6, 2), 16, 8, 10_000


def holding(number):
    return simulated_holding(LAND, Sensor(), FIRST + dt.timedelta(number))


def parcels(path):
    """They cover the tile, and have about 25 vertices each."""
    grid = grid_of(LAND.shape)
    seats = np.random.default_rng(0).uniform(grid.bounds[:2], grid.bounds[2:], (ZONES, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.MultiPoint(seats)))
    shapes = shapely.segmentize(shapely.intersection(cells, shapely.box(*grid.bounds)), grid.dx)
    write_shapes(path, ((f"parcel {number}", each) for number, each in enumerate(shapes)), grid.wkt)


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def main():
    quiet()
    with workspace() as folder:
        plain = Project(folder / "zones-plain").configure(tile())
        drop(plain.inbox, *map(holding, range(PAST)))
        plain.run()
        zoned = Project(folder / "zones-zoned")
        shutil.copytree(plain.state, zoned.state)
        parcels(zoned.folder / "parcels.gpkg")
        zoned.configure(tile().replace("inbox", str(plain.inbox)), 'zones = "parcels.gpkg"')
        jobs, seconds = timed(zoned.run)
        print(f"Adding {ZONES:,} zones: {seconds:.1f} s, for {jobs.count('tabulate')} tables and no granule")
        assert "decode" not in jobs
        totals, tables = np.zeros(2), 0
        with plain.running() as without, zoned.running() as with_zones:
            without(), with_zones()
            for number in range(PAST, PAST + DAYS):
                drop(plain.inbox, holding(number))
                (_, less), (jobs, more) = timed(without), timed(with_zones)
                totals, tables = totals + np.array([less, more]), tables + jobs.count("tabulate")
        assert zoned.failures() == []
        less, more = totals / DAYS
        print(f"A refresh: {less:.2f} s without zones, {more:.2f} s with them: {more / less - 1:+.0%}")
        size = max(each.stat().st_size for each in zoned.state.glob("products/t/zones/*/*.csv"))
        print(f"{tables / DAYS:.1f} tables a refresh, of {size / 1e6:.2f} MB each")
        for project in (plain, zoned):
            shutil.rmtree(project.folder)


if __name__ == "__main__":
    main()

"""Full-size MOD09GA granules to a 545 x 545 tile's verdicts, beside pyhdf reading the same layers."""

import datetime as dt
import multiprocessing
import os
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import shapely
from pyhdf.SD import SD

from kit.project import Project
from kit.simulated import FIRST, near_nadir, tile
from kit.timing import by_stage, daemon, workspace
from tilewatch.granules.grid import LONLAT, reproject
from tilewatchd.demo.archive import granule_name, grid_of, write_granule
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor

SIDE, PART, TILE, CORNER = 2400, 600, 545, 928
COUNT, WARM_UP = 24, 4
LATER_STAGES = ("pia", "rpv", "composite", "gapfill", "seasonality", "trend", "breaks", "shifts", "condition")


def write(folder, day):
    """One simulated look, turned and shifted into 16 parts so that deflate finds no repeats."""
    look = Sensor(cloudiness=0.3).observe(Landscape((PART, PART), 1), day).layers
    layers = {}
    for name, own in look.items():
        parts = [np.roll(np.rot90(own, n), n // 4 * len(own) // 6, (0, 1)) for n in range(16)]
        layers[name] = np.block([parts[n : n + 4] for n in range(0, 16, 4)])
    name = granule_name("MOD09GA", day, dt.datetime.combine(day, dt.time()))
    write_granule(folder / f"{name}.hdf", layers, grid_of((SIDE, SIDE)))


def read(whole, path):
    file = SD(str(path))
    for name, (_, shape, _, _) in file.datasets().items():
        step = SIDE // shape[0]
        window = slice(None) if whole else slice(CORNER // step, (CORNER + TILE) // step)
        file.select(name)[window, window]
    file.end()


def main():
    spawn, cores = multiprocessing.get_context("spawn"), len(os.sched_getaffinity(0))
    with workspace() as folder, ProcessPoolExecutor(cores, spawn) as pool:
        if not (granules := folder / "full-size").exists():
            granules.mkdir()
            list(pool.map(partial(write, granules), near_nadir(Sensor(), 0, 200)[: COUNT + WARM_UP]))
        paths = sorted(granules.iterdir())
        shutil.rmtree(folder / "backfill", ignore_errors=True)
        grid = grid_of((SIDE, SIDE)).crop((slice(CORNER, CORNER + TILE),) * 2)
        project = Project(folder / "backfill").configure(
            tile(off=LATER_STAGES), area(folder, grid), f"start = {FIRST}"
        )
        with daemon(project) as catch_up:
            for batch in (paths[:WARM_UP], paths[WARM_UP:]):
                for path in batch:
                    (project.inbox / path.name).symlink_to(path)
                ours = catch_up()
        (status,) = project.ask("status")["tiles"]
        assert status["images"] == len(paths)
        size = "{rows} x {columns}".format(**status["grid"])
        print(
            f"{COUNT} granules of {paths[0].stat().st_size / 1e6:.0f} MB to {size}: {ours['seconds']:.1f} s"
        )
        print(f"  after decoding: {by_stage([ours])}")
        for whole, what in ((True, "whole layers"), (False, "the tile's window alone")):
            list(pool.map(partial(read, whole), paths[:WARM_UP]))
            began = time.perf_counter()
            list(pool.map(partial(read, whole), paths[WARM_UP:]))
            theirs = time.perf_counter() - began
            print(f"pyhdf, {what}: {theirs:.1f} s; ours takes {ours['seconds'] / theirs:.2f} times as long")


def area(folder, grid):
    """A box of longitude and latitude would be a far wider parallelogram on this grid."""
    inner = shapely.box(*grid.bounds).buffer(-grid.dx / 4, join_style="mitre")
    outline = reproject(shapely.segmentize(inner, 10 * grid.dx), grid.wkt, LONLAT)
    (folder / "area.geojson").write_text(shapely.to_geojson(outline))
    return 'area = "../area.geojson"'


if __name__ == "__main__":
    main()

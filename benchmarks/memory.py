"""Every process's peak memory on a whole Sentinel-2 tile of a few dates, with default settings.

Give a side in pixels, and a number of dates, to try another tile. The whole one needs 40 GB of disk.
"""

import datetime as dt
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import requests

from kit import district
from kit.dashboard import dashboard
from kit.measuring import quiet, real_data
from kit.project import Project
from kit.timing import daemon, peak_megabytes, workspace
from tilewatch.change.monitor import BREAK, Rule
from tilewatch.change.signals import signals_of
from tilewatch.change.watching import in_tile
from tilewatch.compositing.variables import VARIABLES
from tilewatch.granules.grid import Grid, canonical_crs
from tilewatch.pixels import Pixels
from tilewatchd.config.loading import load_config
from tilewatchd.intake.grids import LONGEST_SIDE
from tilewatchd.queries.maps import layers_of
from tilewatchd.stages.change import events
from tilewatchd.stages.change.monitoring import Followed, Monitored
from tilewatchd.store.frame import Frame
from tilewatchd.store.layers import Spilling, write_layers
from tilewatchd.store.results import Stored

TARGET = 1500  # megabytes
FIRST = 68  # from 2018-10-04 on, three images have a little cloud, and make two periods with gaps


def browse(project):
    """The tile's page, and every kind of picture on it."""
    tile = load_config(project.config).tile("t")
    image = project.ask("images", "t")[-1]
    pages = ["/overlays.json"]
    pages += [f"/{each}.png?date={image['date']}&product=own" for each in ("quicklook", "mask", "variogram")]
    for layer in layers_of(tile):
        dates = list(layer.paths(project.state, tile))
        pages += [f"/map.png?layer={layer.id}&date={each}&low=0&high=1" for each in dates[-1:]]
    with dashboard(project) as url:
        for page in ("/tiles/t", "/tiles/t/report.html", *(f"/pictures/tiles/t{each}" for each in pages)):
            requests.get(url + page).raise_for_status()


def _felled(shape, window):
    stripes = np.arange(shape[0]) % 200 < 64
    pixels = np.flatnonzero(np.outer(stripes[window[0]], stripes[window[1]]))
    breaks = np.full(len(pixels), np.array((0, 18_400, 18_410, 18_430, -0.4, np.nan, np.nan, -1, 0.8), BREAK))
    breaks["pixel"] = pixels
    return {"breaks": in_tile(breaks, window, Pixels.every(shape))}


def gather_breaks(side):
    """A few dates have no break. So these are made up: a square in every 200 x 200 pixels, a tenth in all."""
    grid = Grid(canonical_crs(district.CRS), district.LEFT, district.TOP, 10, 10, side, side)
    monitored = Monitored(VARIABLES["ndvi"], Frame(grid, None), Rule(signals_of(VARIABLES["ndvi"], [])), 12)
    with workspace() as folder:
        run = Spilling(grid.shape, scratch=folder).apply(partial(_felled, grid.shape))
        register = Followed(monitored, None, [run], [2020, 2021]).register(np.empty(0, BREAK))
        write_layers(folder / "ndvi", grid.shape, vars(register))
        del register  # each step is a job of its own
        watched = [monitored.variable]
        events.merge_events(
            folder, watched, [Stored(folder / "ndvi", "")], monitored.frame, dt.date(2020, 1, 1)
        )
        year = Stored(folder / "work/events/2020.layers", "")
        assert events.describe_events(folder, year, watched, None, 12, monitored.frame, None)


def command(project, *words):
    result = project.invoke(*words)
    assert result.exit_code == 0, result.output


def _peak_of(job, *arguments):
    """Of this process, or of a worker that it started."""
    quiet()
    job(*arguments)
    return max(peak_megabytes("self"), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000)


def show(name, megabytes, seconds):
    print(f"| {name} | {megabytes:.0f} MB | {megabytes / TARGET:.2f} | {seconds:.0f} s |", flush=True)


def measure(name, job, *arguments):
    began = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        show(name, process.submit(_peak_of, job, *arguments).result(), time.perf_counter() - began)


def main(side=LONGEST_SIDE, dates=3):
    steps = range(FIRST, FIRST + dates)
    with workspace() as folder:
        project = Project(Path(folder, f"{side}-pixels")).configure(district.TILE)
        district.mirror(project.inbox, real_data(), side, steps)
        print(f"| {side} x {side}, {len(steps)} dates | Peak | Of the target | Time |")
        measure("check", command, project, "check")
        with daemon(project) as catch_up:
            run = catch_up()
        show("the daemon", run["daemon"], run["seconds"])
        show("its largest worker", run["worker"], run["seconds"])
        measure("the dashboard", browse, project)
        measure("export", command, project, "export", "t", "-o", str(project.folder / "t.nc"))
        measure("verify", command, project, "verify")
    measure("gathering breaks over a tenth of the tile", gather_breaks, side)


if __name__ == "__main__":
    quiet()
    main(*map(int, sys.argv[1:]))

"""A worker's peak memory on a whole MODIS tile: filling from a full neighbourhood, and the other stages."""

import datetime as dt
import os
import tempfile
from pathlib import Path

import numpy as np
from backfill import write

from kit.project import Project
from kit.simulated import near_nadir, tile
from kit.timing import daemon, peak_megabytes
from tilewatch.change.monitor import Rule
from tilewatch.change.signals import signals_of
from tilewatch.gapfill.methods import ENVELOPE
from tilewatch.granules.grid import SINUSOIDAL, Grid
from tilewatchd.demo.landscape import random_field
from tilewatchd.demo.sensor import Sensor
from tilewatchd.runtime.workers import Workers
from tilewatchd.stages.change.breaks import watch_for_breaks
from tilewatchd.stages.change.checkpoints import Monitored, Replay
from tilewatchd.stages.gapfill.fills import Neighbourhood, fill
from tilewatchd.store.frame import Frame
from tilewatchd.store.rasters import write_raster
from tilewatchd.store.results import Stored

SIDE, CLOUDY = 2400, 600


def composite(path, grid, rng):
    """Only a corner is 40% gap: blocks are filled in turn, so more take longer, but no more memory."""
    image = np.tile(0.5 + 0.1 * random_field(rng, (CLOUDY, CLOUDY), 20), (SIDE // CLOUDY,) * 2)
    image[:CLOUDY, :CLOUDY][random_field(rng, (CLOUDY, CLOUDY), 60, smooth=True) < -0.25] = np.nan
    ones = np.ones(grid.shape)
    write_raster(path, grid, {"ndvi": image, "flag": 0 * ones, "weight": ones, "day": 180 * ones})
    return Stored(path, path.name)


def filling():
    grid, rng = Grid(SINUSOIDAL, 0, 0, 463, 463, SIDE, SIDE), np.random.default_rng(0)
    days = [dt.date(2020 + year, 6, 1) + dt.timedelta(8 * step) for year in range(5) for step in range(7)]
    for method, count in (("auto", 35), ("ima", 9)):
        with tempfile.TemporaryDirectory() as name, Workers(1, 3600) as worker:
            target, *others = (composite(Path(name, f"{n}.tif"), grid, rng) for n in range(4))
            images = [(day, others[n % 3]) for n, day in enumerate(days[-count:-1])] + [(days[-1], target)]
            around = Neighbourhood("ndvi", days[-1], images, range(count), None, [], (0, 0), None)
            settings = {"smooth": False, "max_gap": None, "envelope": ENVELOPE, "provisional": False}
            place = {"limits": (-1, 1), "frame": Frame(grid, None), "stacks": {}}
            worker.submit(fill, Path(name), around, method, **settings, **place).result()
            peak = peak_megabytes(worker.submit(os.getpid).result()) / 1000
        print(f"{method}, {SIDE} x {SIDE}: {peak:.2f} GB at the peak, {peak / 2:.2f} of the target")


def breaks_at_the_limit():
    """The largest tile there can be, with a square felled in every 200 x 200 pixels: a tenth of it in all."""
    grid, stripes = Grid(SINUSOIDAL, 0, 0, 463, 463, 5000, 5000), np.arange(5000) % 200 < 64
    monitored = Monitored(Frame(grid, None), Rule(signals_of("rpv.red.k", [])))
    with tempfile.TemporaryDirectory() as name, Workers(1, 3600) as worker:
        paths = Path(name, "standing.tif"), Path(name, "felled.tif")
        for path, loss in zip(paths, (0, 0.5), strict=True):
            write_raster(
                path, grid, {"k": 0.8 - loss * np.outer(stripes, stripes), "cost": np.zeros(grid.shape)}
            )
        days = [dt.date(2020, 1, 1) + dt.timedelta(each) for each in (0, 90, 180, 270, 340, 365, 375, 385)]
        replay = Replay(0, [(day, Stored(paths[n > 4], "")) for n, day in enumerate(days)], {})
        found = worker.submit(watch_for_breaks, Path(name), monitored, "", {}, 12, replay).result()
        peak = peak_megabytes(worker.submit(os.getpid).result()) / 1000
    print(f"{len(found)} breaks in 5000 x 5000: {peak:.2f} GB at the peak")


def other_stages():
    """Enough looks for invariant areas and RPV, and a year later, for breaks."""
    days = near_nadir(Sensor(), 0, 90)[:12] + near_nadir(Sensor(), 380, 400)[:2]
    with tempfile.TemporaryDirectory() as name:
        project = Project(Path(name)).configure(tile(off=["gapfill"]), 'period = "month"')
        for day in days:
            write(project.inbox, day)
        with daemon(project) as catch_up:
            run = catch_up()
        on = [each["name"] for each in project.ask("status")["tiles"][0]["stages"] if each["state"] == "on"]
    worker, own = run["worker"] / 1000, run["daemon"] / 1000
    print(f"{', '.join(on)}: {worker:.2f} GB in a worker, {own:.2f} in the daemon")


if __name__ == "__main__":
    filling()
    breaks_at_the_limit()
    other_stages()

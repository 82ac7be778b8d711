"""One new granule to every product refreshed, on a 545 x 545 tile in its sixth year."""

import datetime as dt
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean

from kit.granules import drop
from kit.grown import copy_of
from kit.measuring import quiet
from kit.project import Project
from kit.simulated import tile
from kit.timing import by_stage, daemon, workspace
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding

LAND, TODAY, DAYS = Landscape((546, 546), 1), dt.date(2025, 7, 3), 8


def holding(day):
    return simulated_holding(LAND, Sensor(), day)


def past():
    """Daily for 48 days, so that RPV windows are full. Before that, enough to fill every neighbourhood."""
    days = [TODAY - dt.timedelta(back) for back in range(5 * 365 + 40, 0, -1)]
    steep = [day for day in days[:-48] if Sensor().angles(day, (2, 2))["SensorZenith_1"].max() < 20]
    return [day for n, day in enumerate(steep) if n % 6 == 0 or 150 < int(f"{day:%j}") < 225] + days[-48:]


def write(folder, day):
    drop(folder, holding(day))


def grow(folder):
    project, cores = Project(folder).configure(tile()), len(os.sched_getaffinity(0))
    if not any(project.inbox.iterdir()):
        with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(write, [project.inbox] * len(past()), past()))
    with daemon(project) as catch_up:
        catch_up()
    return project


def main():
    quiet()
    with workspace() as folder:
        grown = grow(folder / "large")
        project = copy_of(grown, folder / "large-trial", but="inbox")
        project.configure(tile().replace("inbox", str(grown.inbox)))
        runs, added = [], []
        try:
            with daemon(project) as catch_up:
                for number in range(DAYS + 1):  # the first warms the workers up
                    added += drop(grown.inbox, holding(TODAY + dt.timedelta(number)))
                    runs.append(catch_up())
        finally:
            for path in added:
                path.unlink()
        for run, image in zip(runs[1:], project.ask("images", "t")[-DAYS:], strict=True):
            print(f"{image['date']}, {image['verdict']}: {run['seconds']:.1f} s ({by_stage([run])})")
    peak = max(max(run["daemon"], run["worker"]) for run in runs)
    print(f"{fmean(run['seconds'] for run in runs[1:]):.1f} s on average; {peak:.0f} MB at most in a process")


if __name__ == "__main__":
    main()

"""The condition, trend, shift and drift alerts on the real sets, and false trends in long simulated records.

Give the names of sets to run only those.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from kit import landsat, real, replay
from kit.measuring import quiet, real_data
from kit.project import Project
from tilewatch.change.trend_patches import MOST_YEARS, follow_trends
from tilewatch.change.trends import MIN_YEARS

SETS = ("chile", "atacama", "sinop", "romania", "alaska", "bale", "kilimanjaro", "wadi", *real.BUILT_IN)
STAGES = ("pia", "composite", "trend", "shifts", "condition")
TILES = 20


def noatak(folder, data):
    project = Project(folder)
    if not any(project.inbox.iterdir()):
        for (satellite, day), scene in landsat.noatak(data).items():
            if landsat.is_clear(scene[2]).any():
                landsat.write_scene(project.inbox, satellite, day, *scene)
    project.configure(landsat.landsat_tile(off=("gapfill", "seasonality"))).run()
    assert project.failures() == []
    return project


def slow_alerts(project):
    alerts = sorted(project.ask("alerts"), key=lambda each: (each["kind"], each["date"]))
    return [
        f"{each['kind']}, {each['state']}: {each['summary']}"
        for each in alerts
        if each["kind"] != "break" and each["state"] != "withdrawn"
    ]


def on_a_real_set(folder, data, name):
    if name == "noatak":
        project = noatak(folder, data)
    else:
        project = real.watch(folder, data, name, real.only(*STAGES, "breaks"))
    found = slow_alerts(project)
    print(f"{name}: {project.ask('changes', 't')['trends']}", *found, sep="\n  ")
    if name != "noatak":
        unmasked = slow_alerts(real.watch(folder, data, name, real.only(*STAGES)))
        for each in unmasked:
            if each.startswith("condition") and each not in found:
                print("  only without the break monitor:", each, flush=True)


def false_trends(shared):
    """Monthly values whose years have a lag-1 correlation of 0.5, tested each year as the daemon does."""
    rng = np.random.default_rng(0)
    count = 0
    dates = np.datetime64("1990-01") + np.arange(12 * MOST_YEARS)
    for _ in range(TILES):
        own, weather = (replay.autocorrelated(rng, MOST_YEARS, pixels, 0.5) for pixels in (144, 1))
        years = np.sqrt(1 - shared) * own + np.sqrt(shared) * weather
        cube = (years.repeat(12, axis=0) + rng.normal(0, 0.02, (len(dates), 144))).reshape(-1, 12, 12)
        years = range(MIN_YEARS, MOST_YEARS + 1)
        count += len(follow_trends(replay.trends_of(cube[: 12 * n], dates[: 12 * n], n) for n in years))
    print(
        f"false trends in {TILES * MOST_YEARS} tile-years, with {shared:.0%} of the weather shared: {count}"
    )


if __name__ == "__main__":
    quiet()
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or (*SETS, "noatak"):
            folder = Path(os.environ.get("BENCH_FOLDER") or scratch, "condition", name)
            on_a_real_set(folder, real_data(), name)
    if not sys.argv[1:]:
        for shared in (0, 0.5, 0.9):
            false_trends(shared)

"""The time from a new granule to its break alert, alone and beside another tile's backfill."""

import datetime as dt
import statistics
import time

import numpy as np
import shapely

from kit import forest
from kit.granules import write_tiff
from kit.project import Project, eventually
from kit.servers import Web
from kit.timing import workspace
from tilewatchd.alerts.findings import match

SIDE, RUNS, BACKFILL_DAYS = 300, 5, 3000


def image(number, felled):
    """Month by month, with a square felled from each month in `felled` on."""
    bands = np.tile(forest.image(number % 12, {}, seed=number + 1), (1, 17, 17))[:, :SIDE, :SIDE]
    for month in felled:
        bands[0, 8 * (month % 30) :, :6][:6] += 1500 * (number >= month)
    return bands


def config(receiver):
    tiles = (
        forest.TILE.replace("tiles.t", f"tiles.{name}")
        .replace('"mine"', f'"{name}"')
        .replace("month", period)
        + forest.PRODUCT.replace("mine", name).replace("*.tif", f"{name}/*.tif")
        for name, period in (("t", "month"), ("u", "8d"))
    )
    notifier = (
        forest.webhook(receiver.url) + 'provisional = false\ntiles = "t"\nkinds = "break"\nmax_per_hour = 99'
    )
    return forest.SOURCE + 'poll = "0.5s"', *tiles, notifier, "[web]\nenabled = false"


def alert_seconds(project, receiver, months, felled):
    """Each of these months has a felling, and the image two months later confirms it."""
    times = []
    for month in months:
        for number in (month, month + 1, month + 2):
            time.sleep(6)  # for the maps of the image before
            path = write_tiff(project.folder / "new.tif", image(number, felled))
            heard, began = len(receiver.requests), time.perf_counter()
            path.rename(project.inbox / f"t/{forest.date_of(number)}.tif")
        eventually(lambda heard=heard: len(receiver.requests) > heard, 600)
        times.append(time.perf_counter() - began)
    return times


def alerts(folder):
    receiver = Web(lambda request: b"")
    project, felled = Project(folder / "fairness").configure(*config(receiver)), range(24, 27 + 6 * RUNS, 3)
    for number in range(24):
        write_tiff(project.inbox / f"t/{forest.date_of(number)}.tif", image(number, felled))
    for number in range(BACKFILL_DAYS):
        day = dt.date(2010, 1, 1) + dt.timedelta(number)
        write_tiff(project.folder / f"u/{day}.tif", image(12 * number + day.month - 1, ()), compress="zstd")
    project.command("run", "--once")
    with (project.folder / "log").open("w") as log, project.start("run", "-v", stderr=log) as daemon:
        try:
            _, *alone = alert_seconds(
                project, receiver, felled[: RUNS + 1], felled
            )  # the first loads the kernels
            (project.folder / "u").rename(project.inbox / "u")
            beside = alert_seconds(project, receiver, felled[RUNS + 1 :], felled)
            other = project.ask("status")["tiles"][1]
            assert other["backlog"] or other["progress"], "the backfill ended too soon"
        finally:
            daemon.terminate()
    for name, times in (("alone", alone), ("beside a backfill", beside)):
        print(f"A fresh alert {name}: {', '.join(f'{each:.1f}' for each in times)} s")
    print(f"Ratio of the medians: {statistics.median(beside) / statistics.median(alone):.1f} (aim 2)")


def matching():
    def rows(grown):
        boxes = (shapely.Point(n, 0).buffer(0.2 + 0.1 * (grown and n % 100 == 0), 4) for n in range(1000))
        own = {"kind": "break", "state": "confirmed", "date": "2020-01-01", "details": "{}"}
        return [own | {"id": str(n), "geometry": shapely.to_geojson(each)} for n, each in enumerate(boxes)]

    for name, new in (("unchanged", rows(False)), ("of which ten have grown", rows(True))):
        known, began = rows(False), time.perf_counter()
        assert len(match(new, known)[0]) == 1000
        print(f"Matching 1,000 findings, {name}: {time.perf_counter() - began:.3f} s")


if __name__ == "__main__":
    matching()
    with workspace() as folder:
        alerts(folder)

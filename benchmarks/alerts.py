"""Break alerts on labelled real series, beside COLD; and false alarms and power on the simulator."""

import datetime as dt
import itertools
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
import scipy
from pyxccd import cold_detect
from pyxccd.utils import getcategory_cold

from kit import cubes, forest, labelled, real, replay
from kit.granules import FOLDER, write_tiff
from kit.measuring import if_fetched, quiet, real_data
from kit.project import Project
from kit.servers import Web
from tilewatch import detect_breaks, detect_trends
from tilewatch.change import monitor
from tilewatch.change.cusum import Limits
from tilewatchd.demo.landscape import Event, Landscape

TILES, YEARS, SHAPE = 20, 10, (32, 32)
ORDINAL = dt.date(1970, 1, 1).toordinal()
ROMANIA = """
    [products.mine]
    files = "*.tif"
    bands = { blue = 1, green = 2, red = 3, nir = 4 }
    [tiles.t]
    source = "s"
    products = ["mine"]
"""


def ours(cube, **settings):
    return labelled.losses(detect_breaks(cube.bands, cube.dates, **settings))


def cold(cube, looks):
    """Only sure breaks that it calls disturbances count, confirmed at the last of so many looks in a row."""
    stored, valid, found = (
        np.array([cube.bands[e][:, 0] for e in cubes.SIX_BANDS]) * 1e4,
        cube.valid[:, 0],
        [],
    )
    for point, seen in enumerate(valid.T):
        days, clear = cube.dates[seen].astype(np.int64) + ORDINAL, np.zeros(seen.sum(), np.int64)
        bands = stored[:, seen, point].round().astype(np.int64, order="C")
        fits = cold_detect(days, *bands, clear, clear, conse=looks)
        for number in np.flatnonzero(fits["change_prob"] == 100):
            if number == len(fits) - 1 or getcategory_cold(fits, number) == 1:
                first = np.searchsorted(days, fits[number]["t_break"])
                found.append((point, days[first], days[min(first + looks - 1, len(days) - 1)]))
    point, *dates = np.transpose(found)
    return point, *((each - ORDINAL).astype("datetime64[D]") for each in dates)


def beside_cold(countries):
    """Both at each number of looks. The defaults are our three and COLD's six."""
    ours(countries["brazil"][0])  # to compile it
    points = sum(len(labels) for _, labels in countries.values())
    every = {}
    for (name, method), looks in itertools.product((("tilewatch", ours), ("COLD", cold)), (3, 4, 5, 6)):
        began = time.process_time()
        scores = [
            labelled.score(method(cube, looks=looks), e, "2005-01-01") for cube, e in countries.values()
        ]
        milliseconds = 1000 * (time.process_time() - began) / points
        delay = np.median(np.concatenate([each.delays for each in scores]))
        print(
            f"{name}, {looks} looks: mean F1 {np.mean([each.f1 for each in scores]):.3f}, {delay:.0f} days,",
            end=" ",
        )
        print(f"{milliseconds:.2f} ms a pixel; {'; '.join(map(str, scores))}")
        every[name, looks] = resampled(scores)
    for looks in (3, 4, 5, 6):
        low, high = np.quantile(every["tilewatch", 3] - every["COLD", looks], (0.025, 0.975))
        print(f"our default less COLD's {looks} looks, 95% interval: {low:+.3f} to {high:+.3f}")


def resampled(scores, draws=5000):
    """The countries' mean F1 with their points drawn again. Each call has the same draws, so they pair up."""
    rng = np.random.default_rng(0)
    f1 = []
    for points in (each.by_point for each in scores):
        changed, hits, wrong = points[rng.integers(len(points), size=(draws, len(points)))].sum(axis=1).T
        f1.append(2 * hits / (changed + hits + wrong))
    return np.mean(f1, axis=0)


def cross_validated(countries):
    """The CUSUM's allowance and limit are chosen on one country, and scored on the other."""
    choices, f1 = list(itertools.product((1.7, 1.9, 2.1, 2.3, 2.5), (3.0, 4.0, 5.0, 6.0))), []
    for choice in choices:
        with mock.patch.object(monitor, "TUNING", monitor.TUNING._replace(together=Limits(*choice))):
            f1.append([labelled.score(ours(cube), e, "2005-01-01").f1 for cube, e in countries.values()])
    for country, own, best in zip(countries, np.transpose(f1), np.argmax(f1, axis=0)[::-1], strict=True):
        print(f"{country}, with the other country's best {choices[best]}: F1 {own[best]:.3f}")


def sensitivities(data, countries):
    (burnt, dates), (cover, changed) = labelled.fires(data), labelled.land_cover(data)
    for each in monitor.SENSITIVITIES:
        for country, (cube, labels) in countries.items():
            print(f"{each}, {country}: {labelled.score(ours(cube, sensitivity=each), labels, '2005-01-01')}")
        found = labelled.score(ours(burnt, sensitivity=each), dates).hits
        wrong = labelled.unchanged_with_a_loss(ours(cover, sensitivity=each), changed)
        print(
            f"{each}: {found} of {len(dates)} fires; a loss on {wrong} of {(~changed).sum()} unchanged points"
        )


def lost_parts(project):
    """The year and the pixels of each part of each confirmed loss."""
    lost = (e for e in project.ask("alerts") if (e["state"], e.get("direction")) == ("confirmed", "falling"))
    with rasterio.open(project.state / "products/t/breaks/ndvi.tif") as file:
        return [
            (int(e["date"][:4]), labelled.outlined([e["geometry"]], file)) for a in lost for e in a["parts"]
        ]


def add_images(project, cube, numbers):
    for number in numbers:
        image = np.array([each[number] for each in cube.bands.values()], "f4")
        write_tiff(project.inbox / f"{cube.dates[number]}.tif", image, nodata=np.nan, size=10)


def romania(data, folder):
    """Replayed image by image. A clearing is found if a third of it is in a loss that began about then."""
    cube, receiver = cubes.romania(data, qa=True), Web(lambda request: b"")
    notifier = forest.webhook(receiver.url) + "provisional = false\nmax_per_hour = 999"
    project = Project(folder / "romania").configure(FOLDER, ROMANIA, real.only("breaks"), notifier)
    undone, confirmed = 0, set()
    for number in range(len(cube.dates)):
        add_images(project, cube, [number])
        project.run()
        now = {
            each["id"] for each in project.ask("alerts", "--kind", "break") if each["state"] == "confirmed"
        }
        undone, confirmed = undone + len(confirmed - now), now
    parts, clearings = lost_parts(project), labelled.romanian_clearings(cube)
    found = sum(
        np.any([mask for began, mask in parts if abs(began - year) <= 1], axis=0)[clearing].mean() >= 1 / 3
        for year, clearing in clearings
    )
    states = Counter(each["state"] for each in project.ask("alerts", "--kind", "break"))
    messages = Counter(each.json["type"] for each in receiver.requests)
    print(f"Romania: {found} of {len(clearings)} clearings; alerts {dict(states)}; messages {dict(messages)}")
    print(f"Romania: {undone} confirmed alerts were undone")


def broadleaf(data, folder):
    """The spring of 2019 was cloudy: from May to June it gave one clear image."""
    for year, month in ((2020, 6), (2019, 6), (2019, 7)):
        cube, felled = labelled.broadleaf_felling(cubes.romania(data, qa=True), year, month)
        project = Project(folder / f"broadleaf-{year}").configure(FOLDER, ROMANIA, real.only("breaks"))
        add_images(project, cube, range(len(cube.dates)))
        project.run()
        lost = np.any([mask for began, mask in lost_parts(project) if began >= year - 1], axis=0)
        print(f"a winter felling, outlined by the end of {year}-{month:02}: {lost[felled].mean():.0%}")


def sinop(data, folder):
    cube, parts = (
        cubes.sinop(data),
        lost_parts(real.watch(folder / "sinop", data, "sinop", real.only("breaks"))),
    )
    standing, lost = labelled.standing_forest(cube), np.any([mask for _, mask in parts], axis=0)
    summers = np.array(list(labelled.summers(cube).values()))
    cleared = (summers[0] > 0.75) & (summers.min(axis=0) < 0.5)
    inner, most = (
        scipy.ndimage.binary_erosion(standing, border_value=1),
        max(standing[e].mean() for _, e in parts),
    )
    print(
        f"Sinop: {lost[cleared].mean():.0%} of the cleared forest is outlined, and of the standing", end=" "
    )
    print(
        f"{lost[standing].sum()} of {standing.sum()} pixels, {lost[inner].sum()} of them off its edge;",
        end=" ",
    )
    print(f"at most {most:.0%} of a patch is standing forest")


def false_alarms_and_power():
    rng, alarms, looks, declines = np.random.default_rng(0), {"break": 0, "trend": 0, "shift": 0}, [], []
    for seed in range(100, 100 + TILES):
        land = Landscape(SHAPE, seed)
        cube, days = replay.ndvi_looks(land, YEARS)
        periods, dates = replay.composites(cube, days)
        alarms["break"] += len(replay.break_events(cube, days))
        alarms["trend"] += replay.trend_alerts(periods, dates, YEARS)
        alarms["shift"] += replay.shift_alerts(periods, dates)
        early = days < days[0] + 4 * 365
        changed, squares = replay.with_drops(land, cube[early], days[early], 0.2, rng)
        looks += list(replay.looks_until_confirmed(changed, days[early], squares))
        patch = land.patch(Event(dt.date.min, (0.4, 0.6), 0.1))
        declining = periods - 0.01 * patch * ((dates - dates[0]).astype(float) / 365.25)[:, None, None]
        declines.append(
            any(replay.trend_labels(declining, dates, n)[patch].any() for n in range(4, YEARS + 1))
        )
    print(f"false alerts in {TILES * YEARS} tile-years: {alarms}")
    print(
        f"a drop of 0.2, confirmed within four clear looks: {np.mean(np.array(looks) <= 4):.1%}",
        end="",
    )
    print(f" of {len(looks)}")
    print(f"a decline of 0.01 a year, found within ten years: {sum(declines)} of {TILES}")


def trendless():
    rng = np.random.default_rng(1)
    for steps, spacing in ((230, 16), (30, 365)):
        dates = np.datetime64("2000-01-01") + spacing * np.arange(steps)
        marked = [
            detect_trends(replay.autocorrelated(rng, steps, 5000, r), dates).significant.mean()
            for r in (0.5, 0.7)
        ]
        print(f"{steps} values {spacing} days apart, lag-1 0.5 and 0.7: {marked[0]:.2%}, {marked[1]:.2%}")


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore")
    data = real_data()
    points = {name: labelled.clearings(data, name) for name in ("bolivia", "brazil")}
    beside_cold(points)
    cross_validated(points)
    with if_fetched():
        sensitivities(data, points)
    with tempfile.TemporaryDirectory() as name:
        for case in (romania, broadleaf, sinop):
            case(data, Path(name))
    trendless()
    false_alarms_and_power()

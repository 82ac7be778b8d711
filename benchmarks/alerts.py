"""False alarms and power on the simulator, and the break monitor beside the nrt package's."""

import datetime as dt
import time
import warnings

import numpy as np
import xarray as xr
from nrt.monitor import cusum, ewma, iqr, mosum

from kit import replay
from kit.measuring import quiet
from tilewatch import detect_trends
from tilewatch.change.monitor import Monitor
from tilewatchd.demo.landscape import Event, Landscape

TILES, YEARS, SHAPE = 20, 10, (32, 32)
PEERS = {"EWMA": ewma.EWMA, "CuSum": cusum.CuSum, "MoSum": mosum.MoSum, "IQR": iqr.IQR}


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
            any(replay.trend_patches(declining, dates, n)[patch].any() for n in range(4, YEARS + 1))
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


def ours(cube, days, history):
    monitor, found = Monitor.start(cube[0].size, 0.1), np.full(cube[0].size, np.inf)
    for image, day in zip(cube, days, strict=True):
        breaks = monitor.update(image, day)
        found[breaks["pixel"]] = np.minimum(found[breaks["pixel"]], day)
    return found.reshape(cube.shape[1:])


def theirs(kind):
    def run(cube, days, history):
        rows, columns = (np.arange(length, dtype=float) for length in cube.shape[1:])
        places = {
            "time": days[:history].astype("datetime64[D]").astype("datetime64[ns]"),
            "y": rows,
            "x": columns,
        }
        monitor = kind(trend=False)
        monitor.fit(dataarray=xr.DataArray(cube[:history].astype(float), places, ("time", "y", "x")))
        for image, day in zip(cube[history:], days[history:], strict=True):
            monitor.monitor(array=image.astype(float), date=np.datetime64(int(day) * 86400, "s").item())
        return np.where(monitor.mask == 3, monitor.detection_date, np.inf)

    return run


def beside_nrt():
    """Pixel by pixel, with three years of history and one watched, and each monitor's own defaults."""
    rng, monitors = (
        np.random.default_rng(2),
        {"tilewatch": ours} | {name: theirs(e) for name, e in PEERS.items()},
    )
    scores = {name: [] for name in monitors}
    for seed, drop in ((200, 0.15), (201, 0.2), (202, 0.3), (203, 0.2)):
        land = Landscape((48, 48), seed)
        cube, days = replay.ndvi_looks(land, 4)
        cube, squares = replay.with_drops(land, cube, days, drop, rng)
        onset, history = np.full(land.shape, np.inf), int(np.searchsorted(days, days[-1] - 365))
        for window, first in squares:
            onset[window] = days[first]
        for name, monitor in monitors.items():
            began = time.process_time()
            found = monitor(cube, days, history)
            hit, seconds = np.isfinite(found) & (found >= onset), time.process_time() - began
            false = np.mean((found < onset)[~land.water])
            scores[name].append(
                [1 - hit.sum() / np.isfinite(onset).sum(), false, np.median((found - onset)[hit]), seconds]
            )
    for name, each in scores.items():
        (missed, false, delay), seconds = np.mean(each, axis=0)[:3], np.min(each, axis=0)[3]
        print(
            f"{name}: omitted {missed:.1%}, false {false:.2%}, median delay {delay:.0f} days, {seconds:.2f} s"
        )


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore")
    beside_nrt()
    trendless()
    false_alarms_and_power()

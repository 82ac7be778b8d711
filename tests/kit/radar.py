"""The real radar sets, a clearing that is built from one of them, and radar for the small forest."""

import csv
import datetime as dt
import gzip

import numpy as np
import xarray as xr

from kit import forest, labelled
from kit.granules import write_tiff
from tilewatch import detect_breaks

FIRST_LABEL = "2016-01-01"
CLEARING = np.s_[30:80, 30:80]  # 100 ha, in Riau's pixels of 20 m
PASSES_AFTER = 12


def cube(data, name):
    with xr.open_dataset(data / f"s1-cube-{name}/s1.nc") as file:
        bands = {each: file[each].values for each in ("vh", "vv") if each in file}
        return bands, file.time.values.astype("datetime64[D]")


def myanmar_points(data):
    """Their rows, columns and dates of disturbance."""
    with (data / "s1-cube-myanmar/points.csv").open() as file:
        rows = list(csv.DictReader(file))
    places = (np.array([int(each[name]) for each in rows]) for name in ("row", "column"))
    return *places, np.array([each["date"] or "NaT" for each in rows], "datetime64[D]")


def score_points(found, rows, columns, labels):
    breaks, points = np.nonzero((found.row[:, None] == rows) & (found.column[:, None] == columns))
    return labelled.score((points, found.onset[breaks], found.confirmed[breaks]), labels, FIRST_LABEL)


def opera_points(data, suffix=""):
    """The bands and dates of points, and which are unchanged. With "_3x3", each is the mean of nine."""
    with (data / "s1-points-opera/labels.csv").open() as file:
        labels = {each["id"]: each["label"] for each in csv.DictReader(file)}
    with gzip.open(data / "s1-points-opera/series.csv.gz", "rt") as file:
        rows = list(csv.DictReader(file))
    dates, images = np.unique(np.array([e["time"][:10] for e in rows], "datetime64[D]"), return_inverse=True)
    points = [list(labels).index(each["id"]) for each in rows]
    bands = {name: np.full((len(dates), 1, len(labels)), np.nan) for name in ("vh", "vv")}
    for name, values in bands.items():
        values[images, 0, points] = [float(each[name + suffix] or "nan") for each in rows]
    return bands, dates, np.array([each == "noChange" for each in labels.values()])


def plain_clearing(data, depth=1.0, looks=None):
    """Riau's standing forest, mirrored to 110 pixels a side. For its last passes, a square of it has the
    values of Riau's own clearing, or a share of their `depth`. With `looks`, it has that much speckle again.
    """
    bands, dates = cube(data, "riau")
    values = np.pad(bands["vh"][:, 60:, :45], ((0, 0), (0, 59), (0, 65)), "symmetric")
    cleared = np.pad(bands["vh"][-PASSES_AFTER:, 28:42, 22:35], ((0, 0), (0, 36), (0, 37)), "symmetric")
    square = values[-PASSES_AFTER:, *CLEARING]
    square += depth * (cleared - square)
    if looks:
        values += 10 * np.log10(np.random.default_rng(0).gamma(looks, 1 / looks, values.shape))
    return {"vh": values}, dates


def outlined(bands, dates, passes):
    """The shares of the clearing and of the stable forest that are lost, so many passes after the felling."""
    found = detect_breaks(bands, dates)
    by_then = found.confirmed <= dates[passes - 1 - PASSES_AFTER]
    lost, truth = np.zeros((2, *bands["vh"].shape[1:]), bool)
    lost[found.row[by_then], found.column[by_then]] = True
    truth[CLEARING] = True
    return lost[truth].mean(), lost[~truth].mean()


PRODUCT = '[products.s1]\nfiles = "s1_*.tif"\nbands = { vv = 1, vh = 2 }\n'
STAND = np.s_[1:8, 1:8]
FELLED = dt.date(2018, 6, 1)


def pass_dates(last=dt.date(2018, 12, 31)):
    """Two tracks, six days apart."""
    first = dt.date(2016, 1, 3)
    return [first + dt.timedelta(days) for days in range(0, (last - first).days + 1, 6)]


def backscatter(day, dip=4.0, side=forest.SIDE):
    """VV and VH in dB. One track is 2 dB brighter on the western half, as a slope would be."""
    values = np.random.default_rng(day.toordinal()).normal(0, 0.8, (2, side, side))
    values += np.array([-7, -13])[:, None, None]
    values[..., : side // 2] += 2 * (day.toordinal() // 6 % 2)
    values[:, *STAND] -= dip * (day >= FELLED)
    return values.astype("float32")


def plant(folder, days, **options):
    return [write_tiff(folder / f"s1_{day}.tif", backscatter(day, **options)) for day in days]

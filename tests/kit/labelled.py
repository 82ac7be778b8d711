"""The real sets whose changes are labelled, and the rules that score breaks against them."""

import csv
from dataclasses import dataclass

import numpy as np
import scipy
from rasterio import features
from rasterio.warp import transform_geom

from kit import cubes
from tilewatch.compositing.variables import compute

_DAY = np.timedelta64(1, "D")


@dataclass
class Score:
    """`delays` has the days from label to confirmation for each point that is hit."""

    delays: np.ndarray
    by_point: np.ndarray  # as (point, 3): whether it changed, is hit, and is wrong

    @property
    def changed(self):
        return int(self.by_point[:, 0].sum())

    @property
    def wrong(self):
        return int(self.by_point[:, 2].sum())

    @property
    def hits(self):
        return len(self.delays)

    @property
    def f1(self):
        return 2 * self.hits / (self.changed + self.hits + self.wrong)

    def __str__(self):
        found = f"{self.hits} of {self.changed} hit, {self.wrong} wrong"
        return f"{found}, F1 {self.f1:.3f}, median delay {np.median(self.delays):.0f} days"


def losses(found):
    """Their points, onsets and confirmations."""
    lost = found.kind == "loss"
    return found.column[lost], found.onset[lost], found.confirmed[lost]


def score(lost, labels, since="1900-01-01"):
    """A hit begins within a year of its label, and is confirmed no more than 32 days before it.

    A point is wrong if it is stable and has a loss, or has one over a year before its label.
    """
    point, onset, confirmed = (each[lost[1] >= np.datetime64(since) - 60] for each in lost)
    early, delay = (labels[point] - onset) / _DAY, (confirmed - labels[point]) / _DAY
    hit, delays = (np.abs(early) <= 365) & (delay >= -32), np.full(len(labels), np.inf)
    np.minimum.at(delays, point[hit], delay[hit])
    wrong = np.isin(np.arange(len(labels)), point[np.isnan(early) | (early > 365)])
    by_point = np.column_stack([~np.isnat(labels), np.isfinite(delays), wrong])
    return Score(delays[np.isfinite(delays)], by_point)


def clearings(data, country):
    """The cube, and each point's date of clearing. They are scored from 2005."""
    with (data / f"landsat-deforestation-points/{country}-labels.csv").open() as file:
        cleared = {row["id"]: row["cleared"] or "NaT" for row in csv.DictReader(file)}
    return cubes.clearings(data, country), np.array([cleared[e] for e in sorted(cleared)], "datetime64[D]")


def fires(data):
    cube = cubes.fires(data)
    return cube, cube.dates[cube.truth["first"][:, 0].argmax(axis=0)]


def land_cover(data):
    """The cube, and which points changed their cover in 2016-18. The file does not name its index."""
    with (data / "modis-landcover-change-points/series.csv").open() as file:
        header, *rows = csv.reader(file)
    values = np.array([[each.replace("NA", "") or "nan" for each in row[3:]] for row in rows], float) / 100
    cube = cubes.Cube({"evi": values.T[:, None]}, np.array(header[3:], "datetime64[D]"), 300)
    return cube, np.array([row[1] != "no" for row in rows])


def unchanged_with_a_loss(lost, changed):
    point, onset, _ = lost
    scored = (onset >= np.datetime64("2016-01-01") - 60) & (onset < np.datetime64("2019-01-01"))
    return int((~changed[np.unique(point[scored])]).sum())


def summers(cube, reduce=np.nanmedian):
    """Each year's NDVI of June to August, which is the dry season in Sinop."""
    years, months = (
        cube.dates.astype("datetime64[Y]"),
        cube.dates.astype("datetime64[M]").astype(int) % 12 + 1,
    )
    ndvi, summer = compute("ndvi", cube.bands), (months >= 6) & (months <= 8)
    return {e.item().year: reduce(ndvi[summer & (years == e)], axis=0) for e in np.unique(years[summer])}


def romanian_clearings(cube):
    """Model-labelled, as (year, mask): 12 pixels or more of forest whose summer NDVI fell by 0.12.

    It is the summer's highest, which haze cannot lower. So the labels owe nothing to our own screening.
    """
    ndvi = summers(cube, np.nanmax)
    found = []
    for year in range(2017, 2021):
        fell = (ndvi[year - 1] > 0.75) & (ndvi[year - 1] - ndvi[year] > 0.12)
        labels, count = scipy.ndimage.label(fell, np.ones((3, 3)))
        found += [(year, labels == each) for each in range(1, count + 1) if (labels == each).sum() >= 12]
    return found


def standing_forest(cube):
    """Model-labelled: pixels whose NDVI is over 0.75 in every summer."""
    return np.min(list(summers(cube).values()), axis=0) > 0.75


def broadleaf_felling(cube, year, month=6):
    """Romania up to the end of a month, with 64 pixels of broadleaf forest felled in the winter before.

    From then on they take the real looks of ground that was felled then. Gives the cube and their mask.
    """
    ndvi, kept = summers(cube), cube.dates.astype("datetime64[M]") <= np.datetime64(f"{year}-{month:02}")
    donors = np.argwhere((ndvi[year - 1] > 0.8) & (ndvi[year - 1] - ndvi[year] > 0.2))
    rows, columns = donors[np.linspace(0, len(donors) - 1, 64).astype(int)].T
    square, after = np.zeros(ndvi[year].shape, bool), cube.dates[kept] > np.datetime64(f"{year - 1}-12-01")
    square[88:96, 8:16] = True
    bands = {name: each[kept] for name, each in cube.bands.items()}
    for each in bands.values():
        each[:, square] = np.where(after[:, None], each[:, rows, columns], each[:, square])
    return cubes.Cube(bands, cube.dates[kept], cube.pixel_size), square


def outlined(geometries, file):
    """The pixels of an open raster that lie in any of these outlines."""
    shapes = [transform_geom("EPSG:4326", file.crs, each) for each in geometries]
    if not shapes:
        return np.zeros(file.shape, bool)
    return features.geometry_mask(shapes, file.shape, file.transform, invert=True)

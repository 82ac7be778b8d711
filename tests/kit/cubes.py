"""The real sets as cubes for the pixel test, and the rules that score it.

A score takes `used`: a boolean cube of (time, row, column), true where a look reached the products.
"""

import csv
import lzma
from dataclasses import dataclass, field

import netCDF4
import numpy as np
import rasterio

from kit.fluxnet import read_site

SIX_BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
_ROMANIA = {
    10: {"blue": "B2", "green": "B3", "red": "B4", "nir": "B8"},
    20: {"green": "B3", "red": "B4", "nir": "B8A", "swir1": "B11"},
}
# The file, its scale, and its pixel size in metres.
NDVI_SETS = {
    "chile": ("mod13q1-chile/MegaDrought_stack.tif", 1e-4, 250),
    "atacama": ("mod13q1-chile/Bdesert_stack.tif", 1e-4, 250),
    "alaska": ("gimms-ndvi3g/ndvimap.tif", 1, 8000),
    "bale": ("gimms-ndvi3g/bale3g.v1.tif", 1, 8000),
    "kilimanjaro": ("gimms-ndvi3g/kili3g.v0.tif", 1, 8000),
    "wadi": ("landsat-ndvi-wadi-sirhan/field2_21.tif", 1, 60),
}


@dataclass
class Cube:
    """`bands` are (time, row, column), NaN where QA hides them. `truth` holds masks of that shape."""

    bands: dict
    dates: np.ndarray
    pixel_size: float
    truth: dict = field(default_factory=dict)

    @property
    def valid(self):
        return np.all([np.isfinite(each) for each in self.bands.values()], axis=0)

    def only(self, *names):
        """With fewer bands. NDVI is worked out if it is not among them."""
        bands = dict(self.bands)
        if "ndvi" in names and "ndvi" not in bands:
            bands["ndvi"] = _ndvi(bands)
        return Cube({name: bands[name] for name in names}, self.dates, self.pixel_size, self.truth)

    def scores(self, used):
        """The share used of the valid looks, and of those in each mask of the truth."""
        valid = self.valid
        masks = {"valid": valid} | self.truth
        return {
            name: float(used[mask & valid].mean()) for name, mask in masks.items() if (mask & valid).any()
        }


def _ndvi(bands):
    return (bands["nir"] - bands["red"]) / (bands["nir"] + bands["red"])


def _raster(path, scale=1):
    with rasterio.open(path) as file:
        return file.read(masked=True).astype(np.float32).filled(np.nan) * np.float32(scale), file.descriptions


def _netcdf(path, layers):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        dates = np.datetime64(file["time"].units.split()[2]) + file["time"][:].astype(int)
        return dates, {name: file[layer][:] for name, layer in layers.items()}


def _rows(path):
    with (lzma.open if path.suffix == ".xz" else open)(path, "rt") as file:
        return list(csv.DictReader(file))


def romania(data, qa=False, metres=10, labelled=False):
    """Truth: `cloud` and `shadow` by SCL; `felled`; and if `labelled`, the model-labelled `clean` images.

    `haze` is where the image of 2019-09-19 is 0.015 bluer than the clear ones of the months beside it.
    `cast` is the shadow of all images but four of November, in which SCL takes leafless forest for shadow.
    """
    folder = data / "s2-cube-romania"
    dates, stored = _netcdf(next(folder.glob(f"*{metres}m.nc")), _ROMANIA[metres] | {"scl": "SCL"})
    scl = stored.pop("scl")
    passes = np.isin(scl, (4, 5, 6, 7))
    bands = {name: np.where(each > 0, each / np.float32(1e4), np.nan) for name, each in stored.items()}
    truth = {"cloud": scl == 9, "shadow": scl == 3, "felled": _felled(bands, dates, scl)}
    if labelled:
        clean = [row["date"] for row in _rows(folder / "labels.csv") if row["label"] == "clean"]
        truth["clean"] = np.isin(dates, np.array(clean, "datetime64[D]"))[:, None, None] & passes
    if "blue" in bands:
        before, hazy, after = np.searchsorted(
            dates, np.array(["2019-08-10", "2019-09-19", "2019-10-14"], "M8[D]")
        )
        truth["haze"] = np.zeros(scl.shape, bool)
        truth["haze"][hazy] = bands["blue"][hazy] - bands["blue"][[before, after]].mean(axis=0) > 0.015
    leafless = np.array(["2017-11-23", "2018-11-08", "2018-11-13", "2019-11-23"], "M8[D]")
    truth["cast"] = truth["shadow"] & ~np.isin(dates, leafless)[:, None, None]
    if qa:
        bands = {name: np.where(passes, each, np.nan) for name, each in bands.items()}
    return Cube(bands, dates, metres, truth)


def _felled(bands, dates, scl):
    """Model-labelled: the first three looks at each felled pixel, in summer images that SCL finds spotless.

    Felled is forest whose NDVI is over 0.75 in one summer and 0.25 lower in the next. The first look is the
    one from which it stays low until the end of that summer.
    """
    years, months = dates.astype("datetime64[Y]"), dates.astype("datetime64[M]").astype(int) % 12 + 1
    spotless = (np.isin(scl, (4, 5)).mean(axis=(1, 2)) > 0.99) & (months >= 5) & (months <= 10)
    ndvi, felled = _ndvi(bands), np.zeros(scl.shape, bool)
    for year in np.unique(years[spotless])[1:]:
        old, new = (np.flatnonzero(spotless & (years == each)) for each in (year - 1, year))
        forest = np.median(ndvi[old], axis=0)
        low = (forest > 0.75) & (ndvi[new] < forest - 0.25)
        lasting = np.logical_and.accumulate(low[::-1])[::-1]
        felled[new] = lasting & (lasting.sum(axis=0) >= 2) & (lasting.cumsum(axis=0) <= 3)
    return felled


def slovenia(data):
    """Truth: `cloud` and `clear`, where both of Sinergise's masks agree."""
    folder = data / "s2-cube-slovenia"
    ndvi, dates = _raster(folder / "ndvi.tif", 1e-4)
    one, other = (_raster(folder / f"clm_{name}.tif")[0] == 1 for name in ("s2c", "multi"))
    truth = {"cloud": one & other, "clear": ~one & ~other}
    return Cube({"ndvi": ndvi}, np.array(dates, "datetime64[D]"), 10, truth)


def sinop(data, index="ndvi"):
    folder = data / "mod13q1-sinop"
    dates = np.array((folder / "mod13Q1-timeline-2000-2017.csv").read_text().split(), "datetime64[D]")
    return Cube({index: _raster(folder / f"sinop-crop-{index}.tif", 1e-4)[0]}, dates, 232)


def ndvi_set(data, name):
    """One of `NDVI_SETS`: composites that hold little cloud."""
    path, scale, pixel_size = NDVI_SETS[name]
    ndvi, dates = _raster(data / path, scale)
    return Cube({"ndvi": ndvi}, np.array(dates, "datetime64[D]"), pixel_size)


def flux_site(data, name):
    """Daily MOD09GA in six bands at one point, where QA calls it clear and free of snow."""
    site = read_site(data, name)
    with (data / f"mod09ga-daily-fluxnet/{name}_MODOCGA_MOD09GA1km.csv").open() as file:
        rows = {
            "{:.0f}-{:02.0f}-{:02.0f}".format(*(float(row[e]) for e in ("YY", "MM", "DD"))): row
            for row in csv.DictReader(file)
        }
    bands = {band: np.full((len(site.days), 1, 1), np.nan, np.float32) for band in SIX_BANDS}
    for day in np.flatnonzero(np.isfinite(site.bands["red"]) & ~site.snow):
        for band, number in zip(SIX_BANDS, "341267", strict=True):
            bands[band][day] = float(rows[str(site.days[day])][f"sur_refl_b0{number}"] or "nan") / 1e4
    return Cube(bands, site.days, 1000)


def _points(rows, names, scale):
    """A table's columns as (time, 1, point), their dates, and the points' ids."""
    ids, point = np.unique([row["id"] for row in rows], return_inverse=True)
    dates, time = np.unique(np.array([row["date"] for row in rows], "datetime64[D]"), return_inverse=True)
    bands = {name: np.full((len(dates), 1, len(ids)), np.nan, np.float32) for name in names}
    for name, cube in bands.items():
        cube[time, 0, point] = [float(row[name] or "nan") * scale for row in rows]
    return bands, dates, ids


def _just_after(bands, dates, changed):
    """Each point's `first` look from the date of its change, and its first three."""
    since = np.isfinite(next(iter(bands.values()))) & (dates[:, None, None] >= changed)
    return {"first": since & (since.cumsum(axis=0) == 1), "changed": since & (since.cumsum(axis=0) <= 3)}


def clearings(data, country):
    """Landsat points of "bolivia" or "brazil". Truth: the `first` look once cleared, and three `changed`."""
    folder = data / "landsat-deforestation-points"
    bands, dates, ids = _points(_rows(folder / f"{country}.csv.xz"), SIX_BANDS, 1e-4)
    cleared = {row["id"]: row["cleared"] or "NaT" for row in _rows(folder / f"{country}-labels.csv")}
    changed = np.array([cleared[each] for each in ids], "datetime64[D]")
    return Cube(bands, dates, 30, _just_after(bands, dates, changed))


def fires(data):
    """MOD13A2 EVI points. Truth: the `first` look after the fire, and three `changed`."""
    rows = _rows(data / "mod13a2-fire-points/series.csv")
    bands, dates, ids = _points(rows, ["evi"], 1)
    burnt = {row["id"]: row["date"] for row in rows if row["fire"] == "1"}
    changed = np.array([burnt[each] for each in ids], "datetime64[D]")
    return Cube(bands, dates, 1000, _just_after(bands, dates, changed))


def noatak(data):
    """Landsat tundra points in six bands, QA withheld. Truth: `cloud`, `shadow` and `clear` by QA_PIXEL."""
    rows = []
    for row in _rows(data / "landsat-c2-points-noatak/series.csv.xz"):
        numbers = "234567" if row["SPACECRAFT_ID"] == "LANDSAT_8" else "123457"
        stored = [row[f"SR_B{number}"] for number in numbers]
        if row["QA_PIXEL"] and all(each not in ("", "0") for each in stored):
            row |= {
                name: str(int(each) * 2.75e-5 - 0.2) for name, each in zip(SIX_BANDS, stored, strict=True)
            }
            rows.append(row | {"id": row["sample_id"]})
    bands, dates, _ = _points(rows, (*SIX_BANDS, "QA_PIXEL"), 1)
    qa = np.nan_to_num(bands.pop("QA_PIXEL")).astype(int)
    truth = {"cloud": qa & 8 > 0, "shadow": qa & 24 == 16, "clear": qa & 0xFF == 64}
    return Cube(bands, dates, 30, truth)

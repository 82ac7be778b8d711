"""Whole images withheld from the real sets, which are first screened as the daemon would screen them."""

from dataclasses import dataclass

import netCDF4
import numpy as np

from kit import cubes
from tilewatch import screen
from tilewatch.compositing.variables import compute
from tilewatch.gapfill.evaluation import refilled, whole_images


def _buffalo(data):
    """EVI of good or marginal quality, without snow."""
    with netCDF4.Dataset(data / "appeears-buffalo/MOD13A2.006_aid0001.nc") as file:
        file.set_auto_maskandscale(False)
        evi, quality = file["_1_km_16_days_EVI"][:], file["_1_km_16_days_VI_Quality"][:].astype(int)
        dates = np.datetime64("2000-01-01") + file["time"][:].astype(int)
    good = (evi > -3000) & (quality & 3 < 2) & (quality >> 14 & 1 == 0)
    return cubes.Cube({"evi": np.where(good, evi / np.float32(1e4), np.nan)}, dates, 1000)


SETS = {
    "Romania": lambda data: cubes.romania(data, qa=True),
    "Chile": lambda data: cubes.ndvi_set(data, "chile"),
    "Slovenia": cubes.slovenia,
    "Buffalo EVI": _buffalo,
    "Sinop": cubes.sinop,
}


def screened(data, name):
    """The index, its dates, and where a pixel is known to be felled: from the look after the first on."""
    cube = SETS[name](data)
    index = compute("ndvi", cube.bands) if "red" in cube.bands else next(iter(cube.bands.values()))
    values = np.where(screen(cube.bands, cube.dates, cube.pixel_size).clear, index, np.nan).astype("f4")
    since = cube.truth.get("felled", np.zeros(values.shape, bool)).cumsum(axis=0) > 0
    return values, cube.dates, (since & np.isfinite(values)).cumsum(axis=0) > 1


def clear_images(cube, dates, newest, most):
    """Those that saw four fifths of the land, evenly thinned. A newest image has a year behind it."""
    valid = np.isfinite(cube).sum(axis=(1, 2))
    clear = np.flatnonzero(valid > 0.8 * valid.max())
    clear = clear[dates[clear] > dates[0] + 365] if newest else clear[1:-1]
    return clear[np.unique(np.linspace(0, len(clear) - 1, most).astype(int))].tolist()


@dataclass
class Errors:
    """Each is (withheld image, row, column). Figures are pooled over all the values."""

    error: np.ndarray
    sd: np.ndarray
    fallback: np.ndarray

    @classmethod
    def of(cls, cube, dates, images, method, newest, **options):
        fills = [refilled(cube, dates, e, method, newest, **options) for e in whole_images(cube, images)]
        values, sd, fallback = (
            np.concatenate([getattr(e, k) for e in fills]) for k in ("values", "sd", "fallback")
        )
        return cls(values - cube[images], sd, fallback)

    def within(self, mask):
        return Errors(np.where(mask, self.error, np.nan), self.sd, self.fallback)

    @property
    def rmse(self):
        return float(np.sqrt(np.nanmean(self.error**2)))

    @property
    def bias(self):
        return float(np.nanmean(self.error))

    @property
    def covered(self):
        return float(np.mean((np.abs(self.error) <= 1.96 * self.sd)[np.isfinite(self.error)]))

    @property
    def fallen(self):
        return float(self.fallback[np.isfinite(self.error)].mean())

"""The flux sites as the pixels of one tile, a row high, each year adjusted with the shape of earlier ones."""

import csv
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kit.fluxnet import site_names
from tilewatch import rpv
from tilewatch.anisotropy.shapes import learn_shape, rpv_prior, to_standard, year_sums
from tilewatch.anisotropy.windows import invert_window
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.flags import NOT_CLEAR, Flag, has
from tilewatch.granules.image import ANGLES

BANDS = ("red", "nir", "blue", "green", "nir2", "swir1", "swir2")  # in the order of MODIS's numbers
DAYS = np.arange("2001", "2019", dtype="datetime64[D]")
YEARS = DAYS.astype("datetime64[Y]").astype(int) + 1970
SCORED = range(2006, 2019)  # the years that have five before them
CLOUDY = ("BR-Sa1", "DE-Hai", "DE-Lkb", "FI-Hyy", "US-NR1")  # with under 45 clear looks a year


@dataclass
class FluxTile:
    """Arrays are (day, site). `seen` keeps the looks that are not clear."""

    names: list
    seen: dict
    angles: dict
    flags: np.ndarray

    @cached_property
    def clear(self):
        return ~has(self.flags, NOT_CLEAR)

    def masked(self, bands):
        return {name: np.where(self.clear, values, np.nan) for name, values in bands.items()}

    @cached_property
    def sums(self):
        bands = self.masked(self.seen)

        def images(year):
            for n in np.flatnonzero(year == YEARS):
                yield DAYS[n].item(), part(bands, slice(n, n + 1)), part(self.angles, slice(n, n + 1))

        return {year: year_sums(images(year), BANDS, (1, len(self.names))) for year in range(2001, 2018)}

    def shape(self, year, history=5):
        past = (self.sums[each] for each in range(year - history, year))
        return learn_shape(sum(past, np.zeros_like(self.sums[2001])), BANDS)

    def adjusted(self, history=5):
        """Every look of the scored years, clear or not."""
        bands = {name: np.full(self.flags.shape, np.nan) for name in BANDS}
        for year in SCORED:
            own, shape = year == YEARS, self.shape(year, history)
            for name, values in to_standard(part(self.seen, own), part(self.angles, own), shape, 45).items():
                bands[name][own] = values
        return bands

    def before_and_after(self, history=5):
        """The clear looks of the scored years, as (red, NIR and NDVI; day; site)."""
        after = with_ndvi(self.masked(self.adjusted(history)))
        return np.where(np.isnan(after), np.nan, with_ndvi(self.seen)), after


def part(layers, where):
    return {name: values[where] for name, values in layers.items()}


def with_ndvi(bands):
    red, nir = bands["red"], bands["nir"]
    return np.array([red, nir, (nir - red) / (nir + red)])


def read_tile(data):
    names = site_names(data)
    wanted = [f"sur_refl_b0{n}" for n in range(1, 8)]
    wanted += ["SolarZenith", "SensorZenith", "SensorAzimuth", "SolarAzimuth", "state_1km", "QC_500m"]
    table = np.full((len(wanted), len(DAYS), len(names)), np.nan)
    for site, name in enumerate(names):
        with (data / f"mod09ga-daily-fluxnet/{name}_MODOCGA_MOD09GA1km.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if int(row["YY"]) > 2000]
        days = np.array([f"{row['YY']}-{row['MM']:0>2}-{row['DD']:0>2}" for row in rows], "datetime64[D]")
        values = [[float(row[each] or "nan") for row in rows] for each in wanted]
        table[:, (days - DAYS[0]).astype(int), site] = values
    sun, view, view_azimuth, sun_azimuth = table[7:11] / 100
    flags = np.isnan(table[11:]).any(axis=0) * int(Flag.FILL)
    for quality, stored in zip(PRODUCTS["MOD09GA"].quality, np.nan_to_num(table[11:]), strict=True):
        for rule in quality.rules:
            flags |= rule.matches(stored.astype(np.int64)) * int(rule.flag)
    return FluxTile(
        names,
        dict(zip(BANDS, table[:7] / 1e4, strict=True)),
        dict(zip(ANGLES, (sun, view, view_azimuth - sun_azimuth), strict=True)),
        flags.astype(np.uint16),
    )


def noise_left(before, after):
    """The relative RMS change between consecutive clear days, as a share of what it was."""
    was, now = (np.sqrt(np.nanmean(np.diff(e, axis=1) ** 2, 1)) / np.nanmean(e, 1) for e in (before, after))
    return now / was


def seasonal_swing(series):
    """The relative standard deviation of the calendar months' medians, over the months with 8 looks."""
    month = DAYS.astype("datetime64[M]").astype(int) % 12
    months = [np.ma.masked_invalid(series[:, month == each]) for each in range(12)]
    medians = np.ma.stack([np.ma.masked_where(e.count(axis=1) < 8, np.ma.median(e, axis=1)) for e in months])
    return (medians.std(axis=0) / medians.mean(axis=0)).filled(np.nan)


def around(values, weights, reach=4):
    """The weighted mean of the other looks within so many days. NaN with fewer than two."""
    weights = np.where(np.isnan(values), 0, weights)

    def total(each):
        return sum(np.roll(each, days, axis=-2) for days in range(-reach, reach + 1) if days)

    return total(np.nan_to_num(values) * weights) / np.where(total(weights > 0) >= 2, total(weights), np.nan)


def rpv_errors(tile, site, band, history=5):
    """The RMSE of looks predicted from three or more others in their window, and the share that is prior-led.

    Each with the fixed prior and with the learnt one, which has seen neither the look nor its year.
    """
    ordinal = (DAYS - DAYS.astype("datetime64[Y]")).astype(int)
    starts = np.flatnonzero((ordinal % 16 == 0) & (ordinal < 352) & np.isin(YEARS, SCORED))
    days, bands = starts + np.arange(16)[:, None], tile.masked(tile.seen)
    clear = tile.clear[days, site]
    left_out, window = np.nonzero(clear & (clear.sum(axis=0) >= 4))
    own, days = days[left_out, window], days[:, window]
    others, ndvi = (np.where(days == own, np.nan, e[days, site]) for e in (bands[band], with_ndvi(bands)[2]))
    learnt = np.empty((4, len(own)))
    for year in SCORED:
        then = YEARS[own] == year
        usual = np.nanmean(ndvi[:, then], axis=0)[:, None]
        learnt[:, then] = rpv_prior(tile.shape(year, history), band, usual)[..., site]
    looks, found = (others, *(tile.angles[name][days, site] for name in ANGLES), np.arange(16) - 7.5), []
    for prior in (None, learnt):
        fit = invert_window(lambda margin: looks, 0, prior=prior)
        predicted = rpv(fit.rho, fit.k, fit.theta, *(tile.angles[name][own, site] for name in ANGLES))
        # A window with no retrieval is scored by its mean, so that giving up cannot pay.
        errors = np.where(np.isnan(predicted), np.nanmean(others, axis=0), predicted) - bands[band][own, site]
        found.append((np.sqrt(np.mean(errors**2)), np.mean(fit.flag == 3)))
    return np.transpose(found)

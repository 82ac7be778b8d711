"""The daily MOD09GA series of the flux sites, cut into windows, and looks predicted from the others."""

import csv
import datetime as dt
from dataclasses import dataclass

import numpy as np

from tilewatch import invert_rpv, rpv
from tilewatch.anisotropy.windows import invert_window
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.flags import NOT_CLEAR, Flag
from tilewatchd.config.stages import Rpv
from tilewatchd.demo.archive import granule_name, grid_of, write_granule

FEWEST_LOOKS = 7  # for a window to be scored
_ANGLES = ("SolarZenith", "SolarAzimuth", "SensorZenith", "SensorAzimuth")


@dataclass
class Site:
    """Every day of 2001 to 2018. Bands are NaN where the product's own mask hides them."""

    days: np.ndarray
    bands: dict
    angles: np.ndarray
    snow: np.ndarray

    def windows(self, values, margin=0):
        """As (look, window), for the 16-day windows that restart each year."""
        ordinal = (self.days - self.days.astype("datetime64[Y]")).astype(int)
        starts = np.flatnonzero((ordinal % 16 == 0) & (ordinal < 352))[1:-1]
        return values[..., starts + np.arange(-margin, 16 + margin)[:, None]]


def read_site(data, name):
    path = data / f"mod09ga-daily-fluxnet/{name}_MODOCGA_MOD09GA1km.csv"
    with path.open() as file:
        headings = file.readline().split(",")[:45]
    wanted = [
        each
        for each in headings
        if each.startswith(("YY", "MM", "DD", "S", "state", "QC_500", "sur_refl_b0"))
    ]
    rows = np.genfromtxt(path, delimiter=",", names=True, usecols=[headings.index(each) for each in wanted])
    rows = rows[(rows["YY"] > 2000) & np.isfinite(rows["state_1km"] + rows["QC_500m"])]
    days = np.arange("2001", "2019", dtype="datetime64[D]")
    dates = np.array(
        [f"{y:.0f}-{m:02.0f}-{d:02.0f}" for y, m, d in rows[["YY", "MM", "DD"]]], "datetime64[D]"
    )
    flags = np.zeros(len(rows), int)
    for quality, column in zip(PRODUCTS["MOD09GA"].quality, ("state_1km", "QC_500m"), strict=True):
        for rule in quality.rules:
            flags |= rule.matches(rows[column].astype(np.int64)) * int(rule.flag)

    def daily(values):
        every = np.full(len(days), np.nan)
        every[(dates - days[0]).astype(int)] = values
        return every

    clear = flags & NOT_CLEAR == 0
    bands = {
        band: daily(np.where(clear, rows[f"sur_refl_b0{n}"] / 1e4, np.nan))
        for n, band in ((1, "red"), (2, "nir"))
    }
    angles = rows["SolarZenith"], rows["SensorZenith"], rows["SensorAzimuth"] - rows["SolarAzimuth"]
    return Site(
        days, bands, np.array([daily(each / 100) for each in angles]), daily(flags & Flag.SNOW > 0) == 1
    )


def site_names(data):
    return sorted(path.name[:6] for path in data.glob("mod09ga-daily-fluxnet/*_MODOCGA*"))


def ross_li(sun, view, azimuth):
    """The isotropic, Ross-Thick and reciprocal Li-Sparse kernels, with MODIS's crowns, on the last axis."""
    s, v, a = np.radians([sun, view, azimuth])
    cos_phase = np.cos(s) * np.cos(v) + np.sin(s) * np.sin(v) * np.cos(a)
    phase = np.arccos(np.clip(cos_phase, -1, 1))
    volume = ((np.pi / 2 - phase) * cos_phase + np.sin(phase)) / (np.cos(s) + np.cos(v)) - np.pi / 4
    tangents, path = np.tan(s) * np.tan(v), 1 / np.cos(s) + 1 / np.cos(v)
    apart = np.tan(s) ** 2 + np.tan(v) ** 2 - 2 * tangents * np.cos(a)
    t = np.arccos(np.clip(2 * np.sqrt(np.abs(apart) + (tangents * np.sin(a)) ** 2) / path, -1, 1))
    overlap = (t - np.sin(t) * np.cos(t)) * path / np.pi
    crowns = overlap - path + (1 + cos_phase) / (2 * np.cos(s) * np.cos(v))
    return np.stack([np.ones_like(s), volume, crowns], axis=-1)


def prediction_errors(site, band):
    """The RMSE of the window's mean, a Ross-Li fit and RPV, and the number of windows. None with under 10."""
    looks, angles = site.windows(site.bands[band]), site.windows(site.angles)
    full = np.isfinite(looks).sum(axis=0) >= FEWEST_LOOKS
    if full.sum() < 10:
        return None
    left_out, window = np.nonzero(np.isfinite(looks) & full)
    others = np.where(np.arange(16)[:, None] == left_out, np.nan, looks[:, window])
    own = angles[:, left_out, window]
    design = np.nan_to_num(ross_li(*angles)[:, window] * np.isfinite(others)[..., None]).swapaxes(0, 1)
    weights = (np.linalg.pinv(design) @ np.nan_to_num(others).T[..., None])[..., 0]
    fit = invert_rpv(others, *angles[:, :, window])
    predictions = (
        np.nanmean(others, axis=0),
        (ross_li(*own) * weights).sum(axis=1),
        rpv(fit.rho, fit.k, fit.theta, *own),
    )
    errors = np.array(predictions) - looks[left_out, window]
    # A window with no retrieval is scored by its mean, so that giving up cannot pay.
    return *np.sqrt(np.mean(np.where(np.isnan(errors), errors[0], errors) ** 2, axis=1)), int(full.sum())


def retrieve(site, band, hide=False):
    """Every window's retrieval, as the daemon makes it. With `hide`, as if the window itself were cloudy."""

    def looks_within(margin):
        days = np.arange(-margin, 16 + margin) - 7.5
        values = np.where(hide & (np.abs(days) < 8)[:, None], np.nan, site.windows(site.bands[band], margin))
        return values, *site.windows(site.angles, margin), days

    return invert_window(looks_within, Rpv().widen)


def widened_agreement(site, band):
    """The share of well-seen windows whose rho is in the 95% interval of one from their neighbours."""
    own, wide = retrieve(site, band), retrieve(site, band, hide=True)
    both = (own.flag == 0) & (own.count >= 5) & np.isfinite(wide.rho)
    return np.mean((np.abs(own.rho - wide.rho) < 1.96 * np.hypot(own.rho_sd, wide.rho_sd))[both])


def write_clear_days(folder, data, name, years):
    """A site's QA-clear days as MOD09GA granules of 2 x 2 pixels, all alike. Gives their number."""
    site = read_site(data, name)
    clear = {str(day) for day in site.days[np.isfinite(site.bands["red"])] if day.item().year in years}
    with (data / f"mod09ga-daily-fluxnet/{name}_MODOCGA_MOD09GA1km.csv").open() as file:
        for row in csv.DictReader(file):
            if str(day := dt.date(*(int(row[each]) for each in ("YY", "MM", "DD")))) in clear:
                kinds = {"state_1km": (1, "u2"), "QC_500m": (2, "u4")} | dict.fromkeys(_ANGLES, (1, "i2"))
                kinds |= {f"sur_refl_b0{number}": (2, "i2") for number in range(1, 8)}
                layers = {
                    f"{each}_1": np.full((side, side), round(float(row[each] or -28672)), kind)
                    for each, (side, kind) in kinds.items()
                }
                made = dt.datetime.combine(day, dt.time(), dt.UTC)
                write_granule(folder / f"{granule_name('MOD09GA', day, made)}.hdf", layers, grid_of((2, 2)))
    return len(clear)

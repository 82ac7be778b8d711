"""A place's RPV parameters through time, after chapters 2 to 4 of Liu's thesis."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import rasterio

from tilewatch.anisotropy.model import rpv
from tilewatch.anisotropy.outliers import Removed, cost_limit, removals
from tilewatch.anisotropy.windows import margins
from tilewatch.arrays import Days, Floats
from tilewatch.blocks import Window
from tilewatch.change.pixel import PixelSeries
from tilewatch.compositing.periods import next_period, period_start
from tilewatch.granules.image import ANGLES
from tilewatch.outputs import RPV
from tilewatchd.analyses.studies import Asked
from tilewatchd.analyses.studies.study import Menu, Panel, Study, Table
from tilewatchd.config.stages import Rpv
from tilewatchd.figures.panels import key_above
from tilewatchd.figures.series import draw_periodogram, draw_values
from tilewatchd.figures.style import BLUE, FAINT, GREEN, INK, RED
from tilewatchd.planning.stage import View, require
from tilewatchd.queries import Report
from tilewatchd.queries.places import Place
from tilewatchd.queries.series import REASONS
from tilewatchd.stages.rpv.retrievals import STAGE, as_seen, wide_swath
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import product_name, read_raster
from tilewatchd.store.results import Stored

_PARAMETERS = "rho", "k", "theta"
_LAYERS = *_PARAMETERS, "cost", "count"
_COST_LIMITS = 500, 200, 100, 50, 40, 30, 20, 10  # those of the thesis's table 3.2
_COLOURS = {"blue": BLUE, "green": GREEN, "red": RED, "nir": INK, "nir2": FAINT, "swir1": "C1", "swir2": "C4"}
_WIDEST_VIEW = 65  # degrees, at the edge of MODIS's swath


@dataclass(frozen=True)
class _Retrievals:
    """One band's, for the windows in which the place has one."""

    dates: Days
    layers: Mapping[str, Floats]
    settings: Rpv

    @classmethod
    def read(cls, view: View, band: str, place: Place) -> "_Retrievals":
        files = {
            key.date: view.file(result, name)
            for key, result in sorted(view.needs(STAGE.name).items())
            if (name := product_name(RPV, band, key)) in result.files
        }
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):  # or each file's folder is listed anew
            means = [place.mean(partial(_retrieved, each)) for each in files.values()]
        values = np.reshape(means, (-1, len(_LAYERS)))
        found = np.isfinite(values[:, 0])
        dates = np.array(list(files), "datetime64[D]")[found]
        return cls(dates, dict(zip(_LAYERS, values[found].T, strict=True)), view.tile.settings.rpv)

    @cached_property
    def series(self) -> dict[str, PixelSeries]:
        nothing = np.full(len(self.dates), np.nan)
        rules = self.layers["cost"], self.settings.max_cost, self.settings.box_plot
        return {
            name: PixelSeries(
                self.dates, self.layers[name], removals(self.layers[name], *rules), nothing, nothing
            )
            for name in _PARAMETERS
        }

    @property
    def limit(self) -> float:
        return float(cost_limit(self.layers["cost"], self.settings.max_cost))


def _retrieved(file: Stored, window: Window) -> Floats:
    values = read_raster(file.path, _LAYERS, window)
    return np.where(np.isnan(values[0]), np.nan, values)


def study(view: View, asked: Asked) -> Study:
    place = asked.place or Place.middle(view.frame)
    every = {name: _Retrievals.read(view, name, place) for name in view.tile.rpv_bands}
    bands = {name: each for name, each in every.items() if len(each.dates)}
    require(bands, f"no window has a retrieval at {place.words}, as at sea or where clear looks are few")
    band = Menu.of("band", asked.band, list(bands), next(iter(bands)))
    own = bands[band.chosen]
    dates = list(map(str, own.dates))
    start = str(period_start(asked.date, own.settings.window)) if asked.date else None
    date = Menu.of("retrieval from", start, dates, dates[own.layers["count"].argmax()])
    fit = {name: each[dates.index(date.chosen)] for name, each in own.layers.items()}
    looks = _looks(view, place, band.chosen, dt.date.fromisoformat(date.chosen), fit)

    panels = [Panel(f"{name} in every band", partial(_draw_bands, bands, name)) for name in _PARAMETERS]
    for draw, words in ((draw_values, "Outliers, trend and season of"), (draw_periodogram, "Periodogram of")):
        panels += [Panel(f"{words} {band.chosen} {name}", partial(draw, e)) for name, e in own.series.items()]
    panels += [
        Panel(f"Cost in {band.chosen}", partial(_draw_costs, own)),
        Panel("Histogram of the cost", partial(_draw_histogram, own)),
        Panel(f"Fitted shape in {band.chosen}, {date.chosen}", partial(_draw_shape, looks.rows, fit)),
    ]
    notes = [
        f"The mean of the retrievals in {place.words}." if place.zone else f"The pixel at {place.words}.",
        "Windows whose cost is over the limit are removed, and then the outliers of a box plot. For other"
        " bands, set `rpv.bands`.",
    ]
    tables = {
        "parameters": _parameters(bands),
        "costs": _costs(bands),
        "looks": looks,
        "windows": _windows(bands),
    }
    return Study(notes, tables, panels, {"band": band, "date": date})


def _parameters(bands: Mapping[str, _Retrievals]) -> Table:
    def figures(series: PixelSeries) -> Report:
        kept = series.values[series.removed == Removed.NO]
        quartiles = np.percentile(kept, (25, 50, 75)) if len(kept) else [None] * 3
        return dict(zip(("q1", "median", "q3"), quartiles, strict=True)) | {
            "kept": len(kept),
            "by_cost": int(np.sum(series.removed == Removed.BY_COST)),
            "by_box_plot": int(np.sum(series.removed == Removed.BY_BOX_PLOT)),
            "slope": series.slope,
            "p": series.p,
            "period": float(series.cycles.period[0, 0]),
            "amplitude": float(series.cycles.amplitude[0, 0]),
        }

    rows = [
        {"band": band, "parameter": name} | figures(series)
        for band, own in bands.items()
        for name, series in own.series.items()
    ]
    headings = {"band": "Band", "parameter": "Parameter", "kept": "Kept", "by_cost": "Too costly"}
    headings |= {
        "by_box_plot": "Outliers",
        "q1": "Q1",
        "median": "Median",
        "q3": "Q3",
        "slope": "Slope a year",
    }
    return Table("The series", headings | {"p": "p", "period": "Cycle, days", "amplitude": "Amplitude"}, rows)


def _costs(bands: Mapping[str, _Retrievals]) -> Table:
    rows = [
        {"band": band, "windows": len(own.dates), "limit": own.limit}
        | {f"within_{limit}": int(np.sum(own.layers["cost"] <= limit)) for limit in _COST_LIMITS}
        for band, own in bands.items()
    ]
    headings = {"band": "Band", "windows": "Windows", "limit": "Limit used"}
    headings |= {f"within_{limit}": f"At {limit}" for limit in _COST_LIMITS}
    return Table("Windows that each limit on the cost would keep", headings, rows)


def _windows(bands: Mapping[str, _Retrievals]) -> Table:
    rows = [
        {"date": str(date), "band": band}
        | {name: each[index] for name, each in own.layers.items()}
        | {
            "removed": ", ".join(
                f"{k} by {REASONS[e.removed[index]]}" for k, e in own.series.items() if e.removed[index]
            )
        }
        for band, own in bands.items()
        for index, date in enumerate(own.dates)
    ]
    headings = {"date": "Date", "band": "Band", **{name: name for name in _PARAMETERS}}
    return Table(
        "Each window", headings | {"cost": "Cost", "count": "Looks", "removed": "Removed"}, rows, True
    )


def _modelled(fit: Mapping[str, float], sun: Any, slant: Any, azimuth: Any) -> Floats:
    return rpv(fit["rho"], fit["k"], fit["theta"], sun, slant, azimuth)


def _looks(view: View, place: Place, band: str, start: dt.date, fit: Mapping[str, float]) -> Table:
    """Those that a window's fit rests on, from as far beyond it as it was widened."""
    settings = view.tile.settings.rpv
    last = next_period(start, settings.window) - dt.timedelta(1)
    years = (year for year in view.years() if abs(year - start.year) <= 1)
    beyond = {e: max(start - e.date, e.date - last).days for year in years for e in wide_swath(view, year)}

    def read(observation: Observation, window: Window) -> Floats:
        """The azimuth as a point on a circle, since its mean may lie across 180 degrees."""
        image = observation.read(view.frame.grid, [band], window)
        (seen,) = as_seen([image], band)
        sun, slant, azimuth = (image.angles[name] for name in ANGLES)
        azimuth = np.radians(azimuth)
        return np.where(np.isnan(seen), np.nan, [seen, sun, slant, np.sin(azimuth), np.cos(azimuth)])

    def within(margin: int) -> Iterator[Report]:
        for each in (each for each, days in beyond.items() if days <= margin):
            seen, sun, slant, sine, cosine = place.mean(partial(read, each))
            if np.isfinite([seen, sun, slant, sine]).all():
                angles = sun, slant, np.degrees(np.arctan2(sine, cosine))
                fitted = float(_modelled(fit, *angles))
                yield {"date": str(each.date), "seen": seen, "fitted": fitted} | dict(
                    zip(ANGLES, angles, strict=True)
                )

    for margin in (0, *margins(settings.widen)):
        if len(rows := list(within(margin))) >= fit["count"]:
            break
    headings = {"date": "Date"} | {
        name: name.replace("_", " ").capitalize() for name in (*ANGLES, "seen", "fitted")
    }
    return Table(f"The looks in {band} of the window from {start}", headings, rows)


def _draw_bands(bands: Mapping[str, _Retrievals], name: str, axes: Any) -> None:
    for band, own in bands.items():
        axes.plot(own.dates, own.series[name].kept, "o", ms=3, color=_COLOURS.get(band), label=band)
    key_above(axes, 7)


def _draw_costs(own: _Retrievals, axes: Any) -> None:
    axes.plot(own.dates, own.layers["cost"], "o", ms=3, color=BLUE)
    axes.axhline(own.limit, color=RED, lw=1, ls="--", label="limit")
    axes.set_yscale("symlog", linthresh=1)
    axes.set(ylabel="Cost", ylim=(0, None))
    axes.yaxis.set_major_formatter("{x:g}")
    key_above(axes)


def _draw_histogram(own: _Retrievals, axes: Any) -> None:
    """On a logarithmic scale, as in the thesis, so that a single costly window shows."""
    axes.hist(own.layers["cost"], 30, color=BLUE, log=True)
    axes.axvline(own.limit, color=RED, lw=1, ls="--", label="limit")
    axes.set(xlabel="Cost", ylabel="Windows", ylim=(0.6, None))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    key_above(axes)


def _draw_shape(looks: Sequence[Report], fit: Mapping[str, float], axes: Any) -> None:
    """Across the swath. The curve has the looks' mean sun, so it passes only near each one's own fit."""
    keys = *ANGLES, "seen", "fitted"
    sun, slant, azimuth, seen, fitted = (np.array([each[key] for each in looks]) for key in keys)
    backward = np.abs(azimuth) < 90
    across = np.where(backward, -slant, slant)
    if looks:
        order = np.argsort(across)
        views = np.linspace(-_WIDEST_VIEW, _WIDEST_VIEW, 131)
        off_sun_plane = 90 - np.abs(90 - np.abs(azimuth))
        aside = np.interp(views, across[order], off_sun_plane[order])
        angles = sun.mean(), np.abs(views), np.where(views < 0, aside, 180 - aside)
        axes.plot(views, _modelled(fit, *angles), color=FAINT, label="shape")
    axes.plot(across, seen, "o", ms=4, color=BLUE, label="looks")
    axes.plot(across, fitted, "x", ms=4, color=INK, label="fitted to each")
    axes.set(xlabel="View zenith, negative with the sun behind the sensor", ylabel="Reflectance")
    key_above(axes)

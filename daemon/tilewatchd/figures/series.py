"""One pixel's series, with its outliers, trend, seasonal part and periodogram."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from tilewatch.change.pixel import PixelSeries
from tilewatch.compositing.variables import Variable
from tilewatchd.figures.panels import key_above
from tilewatchd.figures.style import AMBER, BLUE, FAINT, GREEN, INK, RED, new_figure


def draw_pixel(series: PixelSeries, variable: Variable, place: str) -> Figure:
    figure = new_figure(10, 6)
    by_date, by_period = figure.subplots(2, 1, height_ratios=[2, 1])
    draw_values(series, by_date, 6)
    by_date.set_title(f"{variable.label} at {place}", pad=22)
    draw_periodogram(series, by_period)
    by_period.set_title("Lomb-Scargle periodogram", pad=18)
    return figure


def draw_values(series: PixelSeries, axes: Axes, across: int = 3) -> None:
    """With so many of the key's entries `across`."""
    axes.plot(series.dates, series.kept, "o", ms=3, color=BLUE, label="observed")
    if np.isfinite(series.filled).any():
        style: Any = {"fmt": "o", "ms": 3, "mfc": "white", "color": FAINT, "lw": 0.7}
        label = "filled, 95%" if np.isfinite(series.sd).any() else "filled"
        axes.errorbar(series.dates, series.filled, 1.96 * series.sd, label=label, **style)
    for reason, marker, words in ((1, "x", "removed by cost"), (2, "+", "removed by box plot")):
        if (own := series.removed == reason).any():
            axes.plot(series.dates[own], series.values[own], marker, color=RED, label=words)
    if np.isfinite(series.slope):
        axes.plot(series.dates, series.trend, color=AMBER, lw=1.6, label=f"trend, {series.slope:+.2g} a year")
    if np.isfinite(series.seasonal).any():
        axes.plot(series.dates, series.seasonal, color=GREEN, lw=1, label="seasonal part")
    key_above(axes, across)


def draw_periodogram(series: PixelSeries, axes: Axes) -> None:
    if (found := series.periodogram()) is None:
        axes.text(0.5, 0.5, "too few values", ha="center", color=FAINT, transform=axes.transAxes)
        return
    periods, power, threshold = found
    axes.plot(periods, power, color=INK, lw=1)
    axes.axhline(threshold, color=RED, lw=0.8, ls="--", label="5% false alarm")
    axes.set(xscale="log", xlabel="Period (days)", ylabel="Power")
    axes.set_xticks(
        [each for each in (91, 183, 365, 730, 1461, 3652) if periods.min() <= each <= periods.max()]
    )
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    key_above(axes)

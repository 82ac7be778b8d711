"""A tile's area per NDVI class through time, over each method's change points."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tilewatch.change.shares import CLASSES
from tilewatch.change.shifts import Changes
from tilewatchd.figures.style import AMBER, BLUE, FAINT, GREEN, INK, RED, new_figure


def draw_changes(found: Changes, tile: str) -> Figure:
    figure = new_figure(10, 6)
    shares, methods = figure.subplots(2, 1, sharex=True, height_ratios=[2, 1])
    for name, values, colour in zip(CLASSES, found.shares.T, (INK, AMBER, GREEN, BLUE), strict=True):
        shares.plot(found.quarters, 100 * values, color=colour, lw=1.3, label=name)
    shares.set_title(f"Area per NDVI class in {tile}, seasonally adjusted", pad=22)
    shares.set_ylabel("Adjusted share of the area (%)")
    _draw_points(methods, found)
    for axes in (shares, methods):
        _draw_agreement(axes, found)
    shares.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderpad=0, borderaxespad=0.2)
    return figure


def _draw_points(axes: Axes, found: Changes) -> None:
    for row, dates in enumerate(found.points.values()):
        axes.axhline(row, color=FAINT, lw=0.4)
        axes.plot(np.array(dates, "datetime64[D]"), [row] * len(dates), "o", ms=5, color=INK)
    axes.set_yticks(range(len(found.points)), list(found.points))
    axes.set(ylim=(len(found.points) - 0.5, -0.5), title="Change points")


def _draw_agreement(axes: Any, found: Changes) -> None:
    lasting = [each.date for each in found.shifts]
    others = [date for date in found.agreed if date not in lasting]
    for dates, colour, style, label in (
        (lasting, RED, "-", "shift"),
        (others, FAINT, "--", "agreed, no shift"),
    ):
        for number, date in enumerate(dates):
            axes.axvline(date, color=colour, ls=style, lw=1.2, zorder=1, label=None if number else label)

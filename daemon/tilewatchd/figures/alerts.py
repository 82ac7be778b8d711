"""An alert's place before and after, and its series."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import Variable
from tilewatch.granules.grid import Grid
from tilewatchd.figures.style import FAINT, INK, RED, new_figure


@dataclass(frozen=True)
class Evidence:
    """`outline` is in the grid's coordinates. `maps` are the means over the two `periods`."""

    variable: Variable
    grid: Grid
    outline: Any
    maps: Floats
    periods: Sequence[tuple[dt.date, dt.date]]
    dates: Sequence[dt.date]
    inside: Floats
    around: Floats
    onset: dt.date | None


def draw_evidence(evidence: Evidence) -> Figure:
    figure = new_figure(6.4, 5.4)
    rows = figure.add_gridspec(2, height_ratios=(3, 2))
    upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    panels = upper.subplots(1, 2)
    valid = evidence.maps[np.isfinite(evidence.maps)]
    low, high = np.percentile(valid, (1, 99)) if valid.size else (0, 1)
    colours = mpl.colormaps["cividis" if evidence.variable.loss > 0 else "YlGn"].with_extremes(bad=FAINT)
    west, south, east, north = evidence.grid.bounds
    for axes, name, values, (first, last) in zip(
        panels, ("Before", "After"), evidence.maps, evidence.periods, strict=True
    ):
        image = axes.imshow(
            values, colours, vmin=low, vmax=high, extent=(west, east, south, north), interpolation="nearest"
        )
        months = " to ".join(dict.fromkeys(f"{day:%b %Y}" for day in (first, last)))
        axes.set_title(f"{name}: {months}")
        _frame(axes, evidence)
    upper.colorbar(image, ax=panels, shrink=0.8, label=evidence.variable.name)
    _series(lower.subplots(), evidence)
    return figure


def _frame(axes: Axes, evidence: Evidence) -> None:
    for ring in shapely.get_rings(shapely.get_parts(evidence.outline)):
        axes.plot(*ring.xy, color=RED, linewidth=1.5, scalex=False, scaley=False)
    across = evidence.grid.width * evidence.grid.pixel_metres[0] / 1000
    axes.set(xticks=[], yticks=[], xlabel=f"{across:.3g} km across")
    axes.spines[:].set_visible(False)


def _series(axes: Axes, evidence: Evidence) -> None:
    days = np.array(evidence.dates, "datetime64[D]")
    for label, values, colour in (("around it", evidence.around, FAINT), ("the patch", evidence.inside, RED)):
        if (seen := np.isfinite(values)).any():
            axes.plot(days[seen], values[seen], ".-", color=colour, linewidth=1, markersize=3, label=label)
    if evidence.onset:
        onset: Any = np.datetime64(evidence.onset)
        axes.axvline(onset, color=INK, linewidth=0.8, linestyle="--", label="onset")
    axes.set_ylabel(evidence.variable.name)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)

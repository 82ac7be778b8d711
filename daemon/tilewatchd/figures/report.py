"""A report's figures: the map, the season against earlier years, and how much was observed."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter

from tilewatch.arrays import DAYS_PER_YEAR, Floats
from tilewatch.compositing.periods import Period, next_period
from tilewatch.granules.grid import Grid
from tilewatch.ramps import DIVERGING, GREENS, SEQUENCE
from tilewatchd.figures.maps import spread
from tilewatchd.figures.style import BLUE, FAINT, GREEN, INK, new_figure

_WIDTH, _DPI = 7.4, 170  # inches within the margins of A4, and enough to print sharply
_WAYS = {"falling": "#c2187a", "rising": "#1452d9"}  # no ramp has these colours
_MOST_LABELS = 12  # more would hide the map
_HALO = [withStroke(linewidth=2.2, foreground="white")]


class Label(NamedTuple):
    """The page writes it, since our font may lack a name's letters. Its place is in percent of the figure."""

    text: str
    kind: str
    left: float
    top: float


def _figure(height: float) -> Figure:
    figure = new_figure(_WIDTH, height)
    figure.set_dpi(_DPI)
    return figure


def draw_maps(
    grid: Grid,
    variable: tuple[str, Floats, bool],
    condition: Floats | None,
    zones: Any,
    ranked: Mapping[str, Any],
    alerts: Mapping[str, Mapping[str, Any]],
) -> tuple[Figure, list[Label]]:
    """`variable` is a title, an image and whether it is an index. `alerts` are by their direction.

    Shapes are by their labels, in columns and rows.
    """
    heading, values, is_index = variable
    panels = [(heading, values, GREENS if is_index else SEQUENCE, spread(values))]
    if condition is not None:
        panels.append(
            ("Condition: 0 is the worst earlier year, 100 the best", condition, DIVERGING, (0, 100))
        )
    across, down = grid.pixel_metres
    tall = (_WIDTH / len(panels) - 0.2) * grid.height * down / (grid.width * across)
    figure = _figure(min(max(tall, 1.5), 3.6 if len(panels) > 1 else 4.4) + 0.8)
    every = [(text, shape, way) for way, own in alerts.items() for text, shape in own.items()]
    largest = sorted(every, key=lambda each: -each[1].area)[:_MOST_LABELS]
    first = dict(list(ranked.items())[:_MOST_LABELS])
    maps = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (words, image, ramp, (low, high)) in zip(maps, panels, strict=True):
        colours = LinearSegmentedColormap.from_list("", ramp).with_extremes(bad="#d9dde0")
        extent = (0, grid.width, grid.height, 0)
        drawn = axes.imshow(image, colours, vmin=low, vmax=high, extent=extent, interpolation="nearest")
        bar = figure.colorbar(
            drawn, ax=axes, location="bottom", shrink=0.8 / (3 - len(panels)), aspect=30, pad=0.02
        )
        bar.ax.locator_params(nbins=5)
        _outline(axes, zones, INK, 0.5 if len(zones) < 500 else 0.15)
        if len(ranked) < len(zones):
            _outline(axes, list(first.values()), INK, 1)
        if axes is maps[0]:
            for way, own in alerts.items():
                _outline(axes, list(own.values()), _WAYS[way], 1.1)
            _scale_bar(axes, grid)
        axes.set(xlim=extent[:2], ylim=extent[2:], aspect=down / across)
        axes.set_title(words, fontsize=9)
        axes.set_axis_off()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or saving it would move the maps from under their labels
    names = [(text, shape, "zone") for text, shape in first.items()]
    return figure, [*_labels(maps[0], largest), *_labels(maps[-1], names)]


def _outline(axes: Axes, shapes: Any, colour: str, width: float) -> None:
    rings = shapely.get_rings(shapely.get_parts(np.array(shapes, object)))
    axes.add_collection(LineCollection(list(map(shapely.get_coordinates, rings)), colors=colour, lw=width))


def _labels(axes: Any, shapes: Sequence[tuple[str, Any, str]]) -> Iterator[Label]:
    """On each one's largest part. The figure must have been laid out."""
    for text, shape, kind in shapes:
        if not shape.is_empty:
            point = max(shapely.get_parts(shape), key=shapely.area).representative_point()
            across, up = (axes.transData + axes.figure.transFigure.inverted()).transform((point.x, point.y))
            yield Label(text, kind, 100 * across, 100 * (1 - up))


def _scale_bar(axes: Axes, grid: Grid) -> None:
    most = grid.width * grid.pixel_metres[0] / 3
    power = 10.0 ** math.floor(math.log10(most))
    metres = max(step * power for step in (1, 2, 5) if step * power <= most)
    left, right = 0.04, 0.04 + metres / (3 * most)
    halo = [withStroke(linewidth=4.5, foreground="white")]
    axes.plot([left, right], [0.04] * 2, color=INK, lw=2.5, transform=axes.transAxes, path_effects=halo)
    words = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    axes.text(left, 0.065, words, size=8, transform=axes.transAxes, path_effects=_HALO)


def draw_season(
    measured: Mapping[dt.date, tuple[float, float]], season: Sequence[dt.date], label: str
) -> Figure:
    """`measured` has each period's mean, and the share of it that was observed."""
    axes = (figure := _figure(2.3)).subplots()
    years = defaultdict(list)
    for day in (day for day in measured if day < season[0]):
        # A period's date moves by a day or two between years, and must still count as the same.
        back = math.ceil(((season[0] - day).days - 2) / DAYS_PER_YEAR)
        moved = day + dt.timedelta(round(back * DAYS_PER_YEAR))
        if back > 0 and moved <= season[-1] + dt.timedelta(2):
            years[back].append((moved, measured[day][0]))
    for back, points in sorted(years.items()):
        words = {1: "the year before", 2: f"{len(years) - 1} year{'s' * (len(years) > 2)} before that"}
        style: Any = {"color": BLUE, "lw": 1.1} if back == 1 else {"color": FAINT, "lw": 0.7, "zorder": 1}
        axes.plot(*zip(*points, strict=True), "." * (len(points) == 1) + "-", label=words.get(back), **style)
    days, (means, shares) = np.array(season, "datetime64[D]"), np.array([measured[day] for day in season]).T
    axes.plot(days, means, color=INK, lw=1.6)
    seen = shares >= 0.5
    axes.plot(days[seen], means[seen], "o", ms=4, color=INK, label="mostly observed")
    axes.plot(days[~seen], means[~seen], "o", ms=4, color=INK, mfc="white", label="mostly not observed")
    axes.set_ylabel(label)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderpad=0, borderaxespad=0.2)
    return figure


def draw_observed(shares: Mapping[dt.date, float], period: Period) -> Figure:
    axes = (figure := _figure(1.25)).subplots()
    edges = np.array([*shares, next_period(max(shares), period)], "datetime64[D]")
    axes.fill_between(edges, [*shares.values(), 0], step="post", color=GREEN, lw=0)
    axes.set(ylim=(0, 1), xlim=(edges[0], edges[-1]), ylabel="Observed")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure

"""An image of a place, with an alert's outline, a scale and a date."""

import math
from typing import Any

import shapely
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from tilewatch.granules.grid import Grid
from tilewatchd.figures.maps import Pixels
from tilewatchd.figures.style import INK

_OUTLINE = "#ffe14d"  # no ground is this yellow
_SIDE, _HEADING = 3, 0.32  # inches. The date stands above the image, where it hides no outline
_DPI, _POINTS = 200, 13  # text of this size can be read at half the width of a phone


def draw_place(pixels: Pixels, grid: Grid, outline: Any, caption: str) -> Figure:
    """`outline` is in the grid's coordinates."""
    across, down = grid.width * grid.pixel_metres[0], grid.height * grid.pixel_metres[1]
    # A long thin tile is given a margin, so that the words have room.
    height = _SIDE * min(max(down / across, 0.5), 1.5) + _HEADING
    figure = Figure((_SIDE, height), dpi=_DPI, facecolor=INK)
    axes = figure.add_axes((0, 0, 1, 1 - _HEADING / height))
    west, south, east, north = grid.bounds
    aspect = down / (north - south) / (across / (east - west))
    axes.imshow(pixels, extent=(west, east, south, north), interpolation="nearest", aspect=aspect)
    axes.set_axis_off()
    for ring in shapely.get_rings(shapely.get_parts(outline)):
        axes.plot(*ring.xy, color=_OUTLINE, linewidth=1.2, scalex=False, scaley=False)
    figure.text(0.04, 1 - _HEADING / height / 2, caption, va="center_baseline", color="white", size=_POINTS)

    power = 10 ** math.floor(math.log10(across / 3))
    metres = max(step * power for step in (1, 2, 5) if step * power <= across / 3)
    style: Any = {"transform": axes.transAxes, "color": "white"}
    bar = [0.05, 0.05 + metres / across], [0.05, 0.05]
    axes.plot(*bar, linewidth=3, solid_capstyle="butt", path_effects=[_edge(4.5)], **style)
    words = f"{metres:g} m" if metres < 1000 else f"{metres / 1000:g} km"
    axes.text(0.05, 0.08, words, size=_POINTS - 1, path_effects=[_edge(2.5)], **style)
    return figure


def _edge(width: float) -> Any:
    return withStroke(linewidth=width, foreground=INK)

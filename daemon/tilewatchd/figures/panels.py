"""A study's panels: each by itself for a page, or all on one sheet for a file."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tilewatch.granules.grid import Grid
from tilewatchd.figures.style import new_figure

_WIDTH, _HEIGHT, _DPI = 4.6, 3.2, 170  # inches: its words can still be read at the width of a phone
_ACROSS = 3


def draw_panel(draw: Callable[[Any], None]) -> Figure:
    """The page gives its title."""
    figure = new_figure(_WIDTH, _HEIGHT)
    figure.set_dpi(_DPI)
    draw(figure.subplots())
    return figure


def draw_sheet(panels: Sequence[tuple[str, Callable[[Any], None]]], title: str) -> Figure:
    across = min(len(panels), _ACROSS)
    down = math.ceil(len(panels) / across)
    figure = new_figure(_WIDTH * across, (_HEIGHT + 0.3) * down)
    figure.suptitle(title, weight="bold")
    cells = figure.add_gridspec(down, across)
    for number, (words, draw) in enumerate(panels):
        part = figure.add_subfigure(cells[number])
        part.suptitle(words, size=10)
        draw(part.subplots())
    return figure


def key_above(axes: Any, across: int = 3) -> None:
    if axes.get_legend_handles_labels()[0]:
        place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderpad": 0, "borderaxespad": 0.2}
        axes.legend(ncols=across, fontsize=8, columnspacing=1, handletextpad=0.4, handlelength=1.4, **place)


def show_ground(axes: Any, image: np.ndarray, grid: Grid, **style: Any) -> Any:
    """In the grid's columns and rows, whatever the image's own size."""
    across, down = grid.pixel_metres
    extent = 0, grid.width, grid.height, 0
    drawn = axes.imshow(image, extent=extent, aspect=down / across, interpolation="nearest", **style)
    axes.set(xticks=[], yticks=[], xlabel=f"{grid.width * across / 1000:.3g} km across")
    axes.spines[:].set_visible(False)
    return drawn

"""One period by each composite method, after figures 3 to 5 of Park and others."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap

from tilewatch.arrays import Floats, mean_of_valid
from tilewatch.blocks import Arrays, Blocks, Window, centred_on, moved, shape_of
from tilewatch.compositing.methods import METHODS
from tilewatch.compositing.periods import period_start
from tilewatch.compositing.spectra import Cover
from tilewatch.compositing.variables import available
from tilewatch.granules.grid import Grid
from tilewatchd.analyses.studies import Asked
from tilewatchd.analyses.studies.study import Menu, Panel, Study, Table
from tilewatchd.figures import maps
from tilewatchd.figures.panels import show_ground
from tilewatchd.planning.history import EVERY
from tilewatchd.planning.stage import View, require
from tilewatchd.queries import Report
from tilewatchd.queries.places import Place
from tilewatchd.stages.composite.composites import Composition
from tilewatchd.stages.looks import by_period, usable_images
from tilewatchd.stages.screening import USE
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.results import merged

_SIDE = 400  # pixels: about what a panel shows
# Against the other methods' median, as the pixel test's trial judged a look against its neighbours.
_HAZE, _SHADOW = 0.02, 0.7
_COVERS = "#2f8f4e", "#d9c27e", "#2b6cb0", "#8fdcf0", "#c3cbd1"  # in the order of `Cover`


def study(view: View, asked: Asked) -> Study:
    date = _period(view, asked.date)
    start = dt.date.fromisoformat(date.chosen)
    images = usable_images(view, start.year, EVERY if asked.unscreened else usable)
    sources = by_period(images, view.tile.period)[start]
    period = Composition(start, sources, view.tile.composited, view.tile.settings.composite, view.frame)
    pixels = (asked.place or Place.middle(view.frame)).pixels
    window = centred_on(pixels.bounds, _SIDE, pixels.shape)
    lacking = {name: set(each.needs) - set(available(period.bands)) for name, each in METHODS.items()}
    made = {name: _composed(period, name, window) for name, needs in lacking.items() if not needs}

    names = maps.quicklook_bands(period.bands)
    brightest = [maps.spread(np.array([each[name] for name in names]))[1] for each in made.values()]
    draw = partial(_draw_picture, names, 1.2 * float(np.median(brightest)), view.frame.grid.crop(window))
    own = period.settings.method
    panels = [
        Panel(name + ", the tile's method" * (name == own), partial(draw, e)) for name, e in made.items()
    ]
    if "sac" in made:
        panels.append(
            Panel("The classes of sac", partial(_draw_classes, view.frame.grid.crop(window), made["sac"]))
        )
    days = ", ".join(dict.fromkeys(str(each.observation.date) for each in sources))
    notes = [
        f"From the images of {days}, "
        + ("with QA alone, as in the paper." if asked.unscreened else "as screened."),
        *(
            f"{name} is left out: it needs {' and '.join(sorted(needs))}."
            for name, needs in lacking.items()
            if needs
        ),
    ]
    if window != view.frame.grid.whole:
        notes.append(
            "The pictures and the table are of {} by {} pixels of the tile.".format(*shape_of(window))
        )
    screening = Menu(str(asked.unscreened).lower(), ("false", "true"))
    return Study(notes, {"methods": _compared(period, made)}, panels, {"date": date, "unscreened": screening})


def _period(view: View, day: dt.date | None) -> Menu:
    """By default the last of those with the most images, since with one image all methods agree."""
    counts: dict[str, int] = {}
    for key, use in sorted(merged(view.needs(USE)).items()):
        if use["usable"]:
            start = str(period_start(key.date, view.tile.period))
            counts[start] = counts.get(start, 0) + (use["used_fraction"] > 0.1)
    require(counts, "screening has let no image through")
    asked = str(period_start(day, view.tile.period)) if day else None
    return Menu.of(
        "period with a usable image from", asked, list(counts), max(reversed(counts), key=counts.__getitem__)
    )


def _composed(period: Composition, method: str, window: Window) -> Arrays:
    own = replace(period, settings=period.settings.model_copy(update={"method": method}))
    layers = Blocks(shape_of(window)).apply(lambda part: own.apply(moved(part, window)), own.depth)
    return {name: layers.read(name) for name in (*own.made, "class") if name in layers.names}


def _compared(period: Composition, made: Mapping[str, Arrays]) -> Table:
    shown = [name for name in period.made if name in ("blue", "nir") or name in map(str, period.variables)]
    usual = {name: np.median([each[name] for each in made.values()], axis=0) for name in shown}

    def share(spoilt: Any, known: Floats) -> float:
        return float(mean_of_valid(np.where(np.isnan(known), np.nan, spoilt).ravel()))

    def figures(layers: Arrays) -> Report:
        row = {name: float(mean_of_valid(layers[name].ravel())) for name in shown}
        if "blue" in usual:
            row["share_hazy"] = share(layers["blue"] > usual["blue"] + _HAZE, usual["blue"])
        if "nir" in usual:
            row["share_shaded"] = share(layers["nir"] < _SHADOW * usual["nir"], usual["nir"])
        return row

    rows: list[Report] = [{"method": name} | figures(each) for name, each in made.items()]
    headings = {
        "method": "Method",
        "share_hazy": "Hazier than the rest",
        "share_shaded": "Darker than the rest",
    }
    return Table("Each method", {key: headings.get(key, f"Mean {key}") for key in rows[0]}, rows)


def _draw_picture(names: Sequence[str], white: float, grid: Grid, layers: Arrays, axes: Any) -> None:
    show_ground(axes, maps.quicklook(layers, names, white), grid)


def _draw_classes(grid: Grid, layers: Arrays, axes: Any) -> None:
    drawn = show_ground(
        axes, layers["class"], grid, cmap=ListedColormap(_COVERS), vmin=0.5, vmax=len(Cover) + 0.5
    )
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8).set_ticks(
        list(Cover), labels=[e.name.lower() for e in Cover]
    )

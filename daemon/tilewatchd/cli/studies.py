"""The commands that give the papers' results for a tile, as tables, JSON or a sheet of plots."""

import datetime as dt
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tilewatchd.analyses.studies import KINDS, Asked, make_study
from tilewatchd.cli.options import DAY, config_option, json_option, place_options, plot_option, zone_option
from tilewatchd.cli.output import save_figure, say, say_json, say_table
from tilewatchd.cli.series import place_asked
from tilewatchd.config.loading import load_config
from tilewatchd.errors import StateError
from tilewatchd.figures.panels import draw_sheet
from tilewatchd.queries.tiles import stored_view
from tilewatchd.store.state import read_state

_band = click.option("--band", type=str.lower, help="The band to draw.")


def _study(function: Callable[..., None]) -> click.Command:
    plot = plot_option(f"{function.__name__}.png", "Also draw the figures.")
    return click.command()(click.argument("tile")(config_option(json_option(plot(function)))))


@_study
@_band
@click.option("--product", help="[default: the tile's first]")
def screening(**given: Any) -> None:
    """Show the representative variogram by band, and the images against its limits."""
    _show("screening", **given)


@_study
def pia(**given: Any) -> None:
    """Show the pseudo-invariant areas: their sizes, land cover and reflectance, and each sensor on them."""
    _show("pia", **given)


@_study
@place_options
@_band
@click.option("--date", type=DAY, metavar="DATE", help="A day of the window whose looks are shown.")
def rpv(**given: Any) -> None:
    """Show a pixel's or a zone's RPV parameters, with their cost, outliers, trend and season."""
    _show("rpv", **given)


@_study
@zone_option
def changes(**given: Any) -> None:
    """Show trends, the area per NDVI class, and change points in it."""
    _show("changes", **given)


@_study
@place_options
@click.option(
    "--date", type=DAY, metavar="DATE", help="A day of the period.  [default: one with many images]"
)
@click.option("--unscreened", is_flag=True, help="Use every image, with its QA alone.")
def composites(**given: Any) -> None:
    """Compare the composite methods on one period."""
    _show("composites", **given)


def _show(
    name: str,
    tile: str,
    config_path: Path,
    as_json: bool,
    plot: Path | None,
    date: dt.datetime | None = None,
    **given: Any,
) -> None:
    config = load_config(config_path)
    where = {key: given.pop(key, None) for key in ("lon", "lat", "zone")}
    with read_state(config.state_dir) as state:
        view = stored_view(state, config.tile(tile))
        study = make_study(name, view, Asked(place_asked(view, **where), date=date and date.date(), **given))
        if plot and not study.panels:
            raise StateError(f"there is nothing to draw: {' '.join(study.notes)}")
        if plot:
            save_figure(draw_sheet(study.panels, f"{KINDS[name].title} in {tile}"), plot)
    if as_json:
        say_json(
            study.report or {key: each.plain for key, each in study.tables.items()} | {"notes": study.notes}
        )
        return
    say(*study.notes)
    for table in (each for each in study.tables.values() if not each.long):
        say("", table.title)
        say_table(list(table.headings.values()), table.cells, indent="  ")

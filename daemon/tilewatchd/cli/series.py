"""The command that shows a pixel's or a zone's series."""

from pathlib import Path
from typing import Any

import click

from tilewatch.change.pixel import PixelSeries
from tilewatch.compositing.variables import Variable
from tilewatchd.cli.options import VARIABLE, config_option, place_options, plot_option
from tilewatchd.cli.output import save_figure, say_csv
from tilewatchd.config.loading import load_config
from tilewatchd.planning.stage import View
from tilewatchd.queries.places import Place
from tilewatchd.queries.series import as_rows, place_series
from tilewatchd.queries.tiles import stored_view
from tilewatchd.store.state import read_state

series_plot = plot_option("series.png", "Draw it, with outliers, trend, seasonal part and periodogram.")


@click.command()
@click.argument("tile")
@config_option
@place_options
@click.option("--variable", type=VARIABLE, help="Such as ndvi or rpv.red.k.  [default: the tile's first]")
@series_plot
def series(tile: str, config_path: Path, variable: str | None, plot: Path | None, **where: Any) -> None:
    """Print a pixel's or a zone's series as CSV, or draw it."""
    config = load_config(config_path)
    own = config.tile(tile)
    shown = own.variable(variable) if variable else own.main_variable
    with read_state(config.state_dir) as state:
        if not (place := place_asked(stored_view(state, own), **where)):
            raise click.UsageError("give --lon and --lat, or --zone")
        found = place_series(state, own, shown.name, place)
    show_series(found, shown, f"{place.words} in {tile}", plot)


def place_asked(
    view: View, lon: float | None = None, lat: float | None = None, zone: str | None = None
) -> Place | None:
    if (lon is None) != (lat is None) or (zone and lon is not None):
        raise click.UsageError("give both --lon and --lat, or else --zone")
    if lon is not None and lat is not None:
        return Place.at(view.frame.grid, lon, lat)
    return Place.of_zone(view, zone) if zone else None


def show_series(found: PixelSeries, variable: Variable, place: str, plot: Path | None) -> None:
    if plot:
        from tilewatchd.figures.series import draw_pixel

        save_figure(draw_pixel(found, variable, place), plot)
    else:
        say_csv(as_rows(found))

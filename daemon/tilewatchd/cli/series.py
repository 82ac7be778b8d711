"""The command that shows one pixel's series."""

from pathlib import Path

import click

from tilewatch.change.pixel import PixelSeries
from tilewatch.compositing.variables import Variable
from tilewatchd.cli.options import LATITUDE, LONGITUDE, VARIABLE, config_option, plot_option
from tilewatchd.cli.output import save_figure, say_csv
from tilewatchd.config.loading import load_config
from tilewatchd.queries.series import as_rows, pixel_series
from tilewatchd.store.state import read_state

series_plot = plot_option("series.png", "Draw it, with outliers, trend, seasonal part and periodogram.")


@click.command()
@click.argument("tile")
@config_option
@click.option("--lon", type=LONGITUDE, required=True)
@click.option("--lat", type=LATITUDE, required=True)
@click.option("--variable", type=VARIABLE, help="Such as ndvi or rpv.red.k.  [default: the tile's first]")
@series_plot
def series(
    tile: str, config_path: Path, lon: float, lat: float, variable: str | None, plot: Path | None
) -> None:
    """Print one pixel's series as CSV, or draw it."""
    config = load_config(config_path)
    own = config.tile(tile)
    shown = own.variable(variable) if variable else own.main_variable
    with read_state(config.state_dir) as state:
        found = pixel_series(state, own, shown.name, lon, lat)
    show_series(found, shown, f"longitude {lon:g}, latitude {lat:g} in {tile}", plot)


def show_series(found: PixelSeries, variable: Variable, place: str, plot: Path | None) -> None:
    if plot:
        from tilewatchd.figures.series import draw_pixel

        save_figure(draw_pixel(found, variable, place), plot)
    else:
        say_csv(as_rows(found))

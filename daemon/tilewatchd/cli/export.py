"""The command that writes a variable's series as one cube."""

import datetime as dt
from functools import partial
from pathlib import Path

import click

from tilewatchd.cli.options import DAY, VARIABLE, config_option
from tilewatchd.cli.output import progress_bars
from tilewatchd.config.loading import load_config
from tilewatchd.errors import StateError


@click.command()
@click.argument("tile")
@config_option
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="Ends in .nc for netCDF, or .zarr.  [default: TILE-VARIABLE.nc]",
)
@click.option("--variable", type=VARIABLE, help="Such as ndvi.  [default: the tile's first]")
@click.option("--start", type=DAY, metavar="DATE", help="Only periods that begin on this day or later.")
@click.option("--end", type=DAY, metavar="DATE", help="Only periods that begin on this day or earlier.")
def export(
    tile: str,
    config_path: Path,
    output: Path | None,
    variable: str | None,
    start: dt.datetime | None,
    end: dt.datetime | None,
) -> None:
    """Write a variable's series as one netCDF or Zarr cube."""
    from tilewatchd.analyses.exporting import export_cube, series_cube  # here, so that `--help` is quick

    config = load_config(config_path)
    own = config.tile(tile)
    variable = own.variable(variable or own.main_variable.name).name
    folder = config.state_dir / "products" / own.name
    if not any(folder.glob("**/*.tif")):
        raise StateError(f"{tile} has no maps yet: start `tilewatch run`, or see `tilewatch status`")
    cube = series_cube(folder, variable, *(str(each.date()) if each else None for each in (start, end)))
    output = output or Path(f"{tile}-{variable}.nc")
    with progress_bars() as show:
        export_cube(cube, output, partial(show, "export"))
    click.echo(f"Wrote {output}", err=True)

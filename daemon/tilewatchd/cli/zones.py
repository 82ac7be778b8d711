"""The commands that give a tile's zones as a table, and the tile or a zone as a report."""

import csv
import datetime as dt
import math
import sys
from pathlib import Path

import click

from tilewatchd.cli.options import VARIABLE, config_option, end_option, start_option
from tilewatchd.cli.output import TARGET, writing
from tilewatchd.config.loading import load_config
from tilewatchd.errors import ConfigError
from tilewatchd.queries.tiles import stored_view
from tilewatchd.queries.zones import (
    caveat,
    find_zones,
    less_false_alerts,
    require_zones,
    rows_of,
    stored_zones,
    why_no_table,
    with_area_above,
    zone_tables,
)
from tilewatchd.stages.zones import COLUMNS
from tilewatchd.store.state import read_state

_variable = click.option("--variable", type=VARIABLE, help="Such as ndvi.  [default: the tile's first]")
_zone = click.option(
    "--zone", "names", multiple=True, metavar="NAME", help="Only this zone. May be repeated."
)


@click.command()
@click.argument("tile")
@config_option
@_variable
@_zone
@start_option
@end_option
@click.option(
    "--above", type=float, metavar="VALUE", help="Add the hectares whose filled value is above this."
)
def zones(
    tile: str,
    config_path: Path,
    variable: str | None,
    names: tuple[str, ...],
    start: dt.date | None,
    end: dt.date | None,
    above: float | None,
) -> None:
    """Print a row for each zone and period, as CSV."""
    if above is not None and not math.isfinite(above):
        raise click.UsageError("--above takes a number, such as 0.2")
    config = load_config(config_path)
    require_zones(own := config.tile(tile))
    variable = own.filled_variable(variable).name
    with read_state(config.state_dir) as state:
        view = stored_view(state, own)
        if not (placed := stored_zones(view)) or not zone_tables(state, own, variable):
            raise why_no_table(state, own)
        wanted = {placed.cells[index] for index in find_zones(placed, names)}
        if not (tables := zone_tables(state, own, variable, start, end)):
            raise ConfigError(f"{tile} has no period between --start and --end: see `tilewatch status`")
        if note := caveat(state, own):
            click.echo(f"Note: {note}", err=True)
        rows = less_false_alerts(view, placed, rows_of(tables))
        if above is not None:
            rows = with_area_above(view, placed, variable, above, rows)
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow([*COLUMNS, *["hectares_above"] * (above is not None)])
    table.writerows(row for row in rows if not wanted or row[0] in wanted)


@click.command()
@click.argument("tile")
@config_option
@click.option("-o", "--output", type=TARGET, default="report.html", show_default=True, help="The page.")
@_variable
@_zone
@start_option
@end_option
def report(
    tile: str,
    config_path: Path,
    output: Path,
    variable: str | None,
    names: tuple[str, ...],
    start: dt.date | None,
    end: dt.date | None,
) -> None:
    """Write one self-contained page about a tile or a zone, to send on or print."""
    from tilewatchd.analyses.report import make_report

    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        page = make_report(state, config.tile(tile), names, start, end, variable)
    with writing(output, config_path) as path:
        path.write_text(page, "utf-8")

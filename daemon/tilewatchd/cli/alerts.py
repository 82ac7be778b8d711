"""The commands that list alerts and try their notifiers. They work beside a running daemon."""

import uuid
from pathlib import Path

import click

from tilewatchd.alerts.notifiers import sender
from tilewatchd.alerts.outbox import envelope
from tilewatchd.cli.options import config_option, json_option
from tilewatchd.cli.output import TARGET, say, say_csv, say_json, say_table, writing
from tilewatchd.config.fields import nearest
from tilewatchd.config.loading import load_config
from tilewatchd.config.notify import KINDS
from tilewatchd.config.polygons import file_of
from tilewatchd.config.text_files import as_cell
from tilewatchd.errors import ConfigError, explain
from tilewatchd.queries.alert_table import COLUMNS, as_row, write_geopackage
from tilewatchd.queries.alerts import as_geojson, list_alerts
from tilewatchd.store.state import read_state


@click.command()
@config_option
@json_option
@click.option("--geojson", is_flag=True, help="Print a GeoJSON feature collection.")
@click.option("--tile", metavar="TILE", help="Only this tile's.")
@click.option("--kind", type=click.Choice(KINDS, case_sensitive=False), help="Only this kind.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option("--gpkg", type=TARGET, metavar="FILE", help="Write a GeoPackage.")
def alerts(
    config_path: Path,
    as_json: bool,
    geojson: bool,
    tile: str | None,
    kind: str | None,
    as_csv: bool,
    gpkg: Path | None,
) -> None:
    """List what has been found."""
    if as_json + geojson + as_csv + bool(gpkg) > 1:
        raise click.UsageError("give only one of --json, --geojson, --csv and --gpkg")
    if gpkg and gpkg.suffix.lower() != ".gpkg":
        raise click.UsageError(f"{gpkg} should end in .gpkg")
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        rows = list_alerts(state, tile and config.tile(tile).name, kind)
    if gpkg:
        own = (each.settings for each in config.tiles.values())
        places = (file_of(place) for each in own for place in (each.area, each.zones, each.mask) if place)
        with writing(gpkg, *filter(Path.exists, places)) as path:
            write_geopackage(rows, path)
    elif as_csv:
        say_csv((as_row(each, as_cell) for each in rows), COLUMNS)
    elif geojson:
        say_json(as_geojson(rows))
    elif as_json:
        say_json(rows)
    elif rows:
        marks = ["mark"] * any(row["mark"] for row in rows)
        columns = ("id", "tile", "state", "date", *marks, "summary")
        say_table([name.capitalize() for name in columns], ([row[name] for name in columns] for row in rows))
    else:
        say("No alerts.")


@click.command()
@click.argument("name", required=False)
@config_option
def notify(name: str | None, config_path: Path) -> None:
    """Send a test message to one notifier, or to all."""
    notifiers, failed = load_config(config_path).notify, False
    if not notifiers:
        raise ConfigError(f"{config_path} names no notifier: add a [notify.NAME] table")
    if name is not None and name not in notifiers:
        raise ConfigError(f'unknown notifier "{name}": {nearest(name, notifiers)}')
    for each in [name] if name else notifiers:
        payload = envelope("test", {"tile": None, "summary": f"Alerts for {each} arrive here."})
        try:
            sender(notifiers[each])(f"msg_{uuid.uuid4().hex}", payload)
        except Exception as error:
            failed = True
            say(f"{each}: failed: {explain(error)}")
        else:
            say(f"{each}: sent")
    if failed:
        raise click.exceptions.Exit(1)

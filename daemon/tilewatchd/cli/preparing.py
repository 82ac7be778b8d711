"""The commands that help to set up."""

import datetime as dt
import shlex
import sys
from dataclasses import asdict
from pathlib import Path

import click
from rich.filesize import decimal

from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.grid import Bounds, Grid
from tilewatch.granules.product import Utm
from tilewatchd import checking
from tilewatchd.cli.display import say, say_json, say_table
from tilewatchd.cli.files import EXISTING
from tilewatchd.cli.options import DAY, LATITUDE, LONGITUDE, config_option, json_option
from tilewatchd.config.fields import nearest
from tilewatchd.config.loading import load_config, parse_config
from tilewatchd.config.sources import SERVICES, kinds_offering
from tilewatchd.config.starter import LOGINS, box_around, starter
from tilewatchd.errors import ConfigError
from tilewatchd.logs import configure_logging
from tilewatchd.service import check_sizes
from tilewatchd.store.state import free_bytes

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command()
@config_option
@click.option("--bbox", type=float, nargs=4, metavar="WEST SOUTH EAST NORTH", help="The place, in degrees.")
@click.option("--area", type=EXISTING, help="The place, as GeoJSON.")
@click.option("--lon", type=LONGITUDE, help="The place's middle, with --lat.")
@click.option("--lat", type=LATITUDE)
@click.option("--km", type=click.FloatRange(0, min_open=True), help="Its side.  [default: 300 pixels]")
@click.option("--product", "names", multiple=True, default=["sentinel-2-l2a"], show_default=True)
@click.option("--source", type=click.Choice(SERVICES), help="The service.  [default: the product's usual]")
@click.option("--folder", type=_FOLDER, help="Take granules from this folder instead.")
@click.option("--start", type=DAY, help="The first day.  [default: five years back]")
@click.option("--name", default="my-tile", show_default=True, help="The tile's name.")
def init(
    config_path: Path,
    bbox: Bounds | None,
    area: Path | None,
    lon: float | None,
    lat: float | None,
    km: float | None,
    names: tuple[str, ...],
    source: str | None,
    folder: Path | None,
    start: dt.datetime | None,
    name: str,
) -> None:
    """Write a config for a place and a product."""
    known = {each.lower(): product for each, product in PRODUCTS.items()}
    for each in (each for each in names if each.lower() not in known):
        raise click.UsageError(f'unknown product "{each}": {nearest(each, PRODUCTS)}')
    products = [known[each.lower()] for each in names]
    if (lon is None) != (lat is None) or sum(each is not None for each in (bbox, area, lon)) > 1:
        raise click.UsageError("give one place: --bbox, or --area, or --lon with --lat")
    if lon is not None and lat is not None:
        bbox = box_around(lon, lat, km or 0.3 * (_metres(products[0].lattice) or 30))
    if not (bbox or area or folder) or (folder and source):
        raise click.UsageError(
            "give a place (--bbox, --area, or --lon with --lat), and --source or --folder at most"
        )
    first = start.date() if start else None if folder else dt.date(dt.datetime.now(dt.UTC).year - 5, 1, 1)
    text = starter(config_path, name, products, folder or source, bbox or area, first)
    config = parse_config(text, config_path)
    check_sizes(config)
    _create(config_path, text)
    say(f"Wrote {config_path}.")
    for kind in config.sources.keys() & LOGINS.keys():
        say(f"Downloads need {LOGINS[kind]} in the environment.")
    say(f"Next: tilewatch check -c {shlex.quote(str(config_path))}, and then the same with run.")


def _create(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise ConfigError(f"{path} exists, and is left as it is: name another file with -c") from None
    except OSError as error:
        raise ConfigError(f"cannot write {path} ({error.strerror}): name another file with -c") from error


def _metres(lattice: Grid | Utm | None) -> int | None:
    return round(lattice.size if isinstance(lattice, Utm) else lattice.dx) if lattice else None


@click.command()
@config_option
@json_option
def check(config_path: Path, as_json: bool) -> None:
    """Try the config, logins, catalogs and notifiers, and estimate the backfill.

    The newest granule of each product is downloaded and read. Nothing is stored, and no alert is sent.
    """
    configure_logging()
    config = load_config(config_path)
    check_sizes(config)
    trials = []
    for trial in checking.check(config):
        trials.append(trial)
        if not as_json:
            say(f"{'FAILED' if trial.failure else 'ok':6}  {trial.subject}{_figures(trial)}")
            if trial.failure:
                say(f"        {trial.failure}")
    if as_json:
        say_json([asdict(each) for each in trials])
    elif stored := sum(each.stored_bytes or 0 for each in trials):
        free = free_bytes(config.state_dir)
        say(f"Observations will take about {decimal(stored)}, plus products; {decimal(free)} is free.")
    sys.exit(1 if any(each.failure for each in trials) else 0)


def _figures(trial: checking.Trial) -> str:
    text = f": {trial.granules:,} granule{'s' * (trial.granules != 1)}" if trial.granules else ""
    text += f" from {trial.first} to {trial.last}" if trial.first else ""
    return text + (f", about {decimal(trial.download_bytes)} to download" if trial.download_bytes else "")


@click.command()
@config_option
@json_option
def products(config_path: Path, as_json: bool) -> None:
    """List the built-in products."""
    rows = [
        {
            "name": each.name,
            "title": each.title,
            "metres": _metres(each.lattice),
            "days": each.days,
            "bands": list(each.bands),
            "sources": kinds_offering(each),
        }
        for each in PRODUCTS.values()
    ]
    if as_json:
        say_json(rows)
    else:
        cells = (
            [" ".join(each) if isinstance(each, list) else each for each in row.values()] for row in rows
        )
        say_table([name.capitalize() for name in rows[0]], cells)

"""The commands that set up: `init`, `check` and `products`."""

import datetime as dt
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import click
from rich.filesize import decimal

from tilewatch.granules.builtin import PRODUCTS, find_product
from tilewatch.granules.grid import Bounds, Grid
from tilewatch.granules.product import Product
from tilewatch.granules.sentinel1 import OPERA
from tilewatchd.analyses import checking
from tilewatchd.cli.options import BAND, DAY, LATITUDE, LONGITUDE, config_option, json_option
from tilewatchd.cli.output import EXISTING, duration, say, say_json, say_table
from tilewatchd.cli.status import say_gap, say_unread
from tilewatchd.config import guessing, starter
from tilewatchd.config.fields import nearest
from tilewatchd.config.guessing import OwnProduct
from tilewatchd.config.loading import load_config, parse_config
from tilewatchd.config.sources import SERVICES, kinds_offering
from tilewatchd.config.text_files import read_text
from tilewatchd.errors import ConfigError
from tilewatchd.intake.grids import check_sizes
from tilewatchd.runtime.logs import configure_logging
from tilewatchd.runtime.workers import Workers
from tilewatchd.store.state import free_bytes

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_POSITIVE = click.FloatRange(0, min_open=True)
_USUAL_PRODUCT, _USUAL_PIXELS, _USUAL_YEARS = "sentinel-2-l2a", 300, 5


@click.command()
@config_option
@click.option("--add", is_flag=True, help="Add the tile to a config that exists.")
@click.option("--name", default="my-tile", show_default=True, help="The tile's name.")
@click.option("--bbox", type=float, nargs=4, metavar="WEST SOUTH EAST NORTH", help="The place, in degrees.")
@click.option("--area", type=EXISTING, help="The place, as a GeoPackage, shapefile, KML or GeoJSON.")
@click.option("--lon", type=LONGITUDE, help="The place's middle, with --lat.")
@click.option("--lat", type=LATITUDE)
@click.option("--km", type=_POSITIVE, help=f"Its side.  [default: {_USUAL_PIXELS} pixels]")
@click.option(
    "--start", type=DAY, help=f"The first day.  [default: {_USUAL_YEARS} years back; a folder's first]"
)
@click.option("--product", "names", multiple=True, help=f"[default: {_USUAL_PRODUCT}; what a folder holds]")
@click.option("--source", type=click.Choice(SERVICES), help="The service.  [default: the product's usual]")
@click.option("--radar", is_flag=True, help="Add Sentinel-1 from NASA, to find losses under cloud.")
@click.option("--folder", type=_FOLDER, help="Take granules from this folder instead.")
@click.option(
    "--band", "bands", type=BAND, multiple=True, help="In files of your own, such as red=3 or nir=B8."
)
@click.option("--scale", type=_POSITIVE, help="What their values are to be multiplied by.")
@click.option("--files", metavar="PATTERN", help="Which of the folder's files they are, such as '*_10m.tif'.")
@click.option("--dates", type=EXISTING, help="One date a line, for a stack that carries none.")
@click.option(
    "--state-dir", type=click.Path(file_okay=False, path_type=Path), help="[default: beside the config]"
)
def init(
    config_path: Path,
    add: bool,
    name: str,
    bbox: Bounds | None,
    area: Path | None,
    lon: float | None,
    lat: float | None,
    km: float | None,
    start: dt.datetime | None,
    names: tuple[str, ...],
    source: str | None,
    radar: bool,
    folder: Path | None,
    bands: tuple[tuple[str, str | int], ...],
    scale: float | None,
    files: str | None,
    dates: Path | None,
    state_dir: Path | None,
) -> None:
    """Write a config for a place or a folder, or add one to it."""
    told = OwnProduct(dict(bands), scale, files, dates)
    for wrong, remedy in (
        ((lon is None) != (lat is None), "give one place: --lon goes with --lat"),
        (
            sum(e is not None for e in (bbox, area, lon)) > 1,
            "give one place: --bbox, --area, or --lon with --lat",
        ),
        (
            not (bbox or area or folder) and lon is None,
            "give a place (--bbox, --area, or --lon with --lat), or --folder",
        ),
        (
            radar and not (bbox or area) and lon is None,
            "--radar needs a place: --bbox, --area, or --lon with --lat",
        ),
        (km and lon is None, "--km goes with --lon and --lat"),
        (folder and source, "give --source or --folder, not both"),
        (
            told != OwnProduct() and (names or not folder),
            "--band, --scale, --files and --dates go with --folder, and no --product",
        ),
        (add and state_dir, "--add keeps the config's state_dir: leave out --state-dir"),
    ):
        if wrong:
            raise click.UsageError(remedy)
    if folder and not names:
        products = guessing.products_in(folder, told)
    else:
        products = [_built_in(each) for each in names or [_USUAL_PRODUCT]]
    first = None if isinstance(products, OwnProduct) else products[0]
    if lon is not None and lat is not None:
        bbox = starter.box_around(lon, lat, km or _USUAL_PIXELS * ((first and first.metres) or 30) / 1000)
    day = start.date() if start else None
    successors = []
    if not (folder or isinstance(products, OwnProduct)):
        source = source or kinds_offering(products[0])[0]
        successors = _successors(products, source)
        products += successors
    described = [products.describe()] if isinstance(products, OwnProduct) else products
    radar = radar and not any(each.radar for each in described)
    if radar or not folder:
        day = day or dt.date(dt.datetime.now(dt.UTC).year - _USUAL_YEARS, 1, 1)
    tile = starter.NewTile(name, products, folder or source or "", bbox or area, day, radar)
    own = products if isinstance(products, OwnProduct) else told
    footprint = guessing.footprint_in(folder, own) if folder else None
    footprints = {name: footprint} if footprint else {}
    if add:
        _append(config_path, tile, footprints)
    else:
        _create(config_path, starter.head(state_dir) + starter.tables(config_path, tile, {}), footprints)
    what = ", ".join(products.bands if isinstance(products, OwnProduct) else (e.name for e in products))
    say(f"{'Added to' if add else 'Wrote'} {config_path}: the tile {name}, with {what} from {tile.source}.")
    if own.period:
        say(f'Its dates keep a step, so the tile has period = "{own.period}".')
    for remark in own.remarks:
        say(remark)
    for each in successors:
        say(f"{each.name} carries the tile on when the other satellites end, and is corrected to match them.")
    if radar:
        say(f"Radar comes from {starter.RADAR_SOURCE}, as {OPERA.name}.")
    for kind in (each for each in tile.sources if each in starter.LOGINS):
        say(f"Downloads need {starter.LOGINS[str(kind)]} in the environment.")
    option = "" if config_path == Path("config.toml") else f" -c {shlex.quote(str(config_path))}"
    say(f"Next: `tilewatch check{option}`, and then `tilewatch run{option}`.")


def _built_in(name: str) -> Product:
    if product := find_product(name):
        return product
    raise click.UsageError(f'unknown product "{name}": {nearest(name, PRODUCTS)}')


def _successors(products: Sequence[Product], source: str | None) -> list[Product]:
    """One, where all of them end. A daily product for an 8-day one is too large a download to impose."""
    if not all(each.ends for each in products):
        return []
    pairs = ((each, PRODUCTS[each.successor]) for each in products if each.successor)
    return [new for old, new in pairs if new.days == old.days and source in kinds_offering(new)][:1]


def _create(path: Path, text: str, footprints: Mapping[str, Grid]) -> None:
    if path.exists():
        raise ConfigError(f"{path} exists, and is left as it is: give --add, or name another file with -c")
    check_sizes(parse_config(text, path), footprints)
    _write(path, "x", text)


def _append(path: Path, tile: starter.NewTile, footprints: Mapping[str, Grid]) -> None:
    config, before = load_config(path), read_text(path)
    if tile.name in config.tiles:
        raise ConfigError(f'{path} has a tile "{tile.name}" already: give the new one a --name')
    if b"\0" in path.read_bytes():
        raise ConfigError(f"{path} is not UTF-8, so nothing can be added to it: save it as UTF-8")
    text = "\n" * (not before.endswith("\n")) + starter.tables(path, tile, config.sources)
    check_sizes(parse_config(before + text, path), footprints)
    _write(path, "a", text)


def _write(path: Path, mode: str, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open(mode, encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise ConfigError(f"cannot write {path} ({error.strerror}): name another file with -c") from error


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
    config.read_places()
    trials = []
    with Workers(1, config.compute.job_timeout) as workers:
        for trial in checking.check(config, workers):
            trials.append(trial)
            if not as_json:
                _say_trial(trial)
    if as_json:
        say_json([asdict(each) for each in trials])
    else:
        _say_totals(trials, free_bytes(config.state_dir))
    sys.exit(1 if any(each.failure for each in trials) else 0)


def _say_totals(trials: Sequence[checking.Trial], free: int) -> None:
    for source, unread in {each.source: each.unread for each in trials if each.unread}.items():
        say_unread(str(source), unread)
    if stored := sum(each.stored_bytes or 0 for each in trials):
        size = sum(each.state_bytes or 0 for each in trials)
        say(f"A backfill will take about {duration(sum(each.seconds or 0 for each in trials))}.")
        say(
            f"Observations will take about {decimal(stored)}, and with the products {decimal(size)};"
            f" {decimal(free)} is free."
        )


def _say_trial(trial: checking.Trial) -> None:
    say(f"{'FAILED' if trial.failure else 'ok':6}  {trial.subject}{_figures(trial)}")
    if trial.failure:
        say(f"        {trial.failure}")
    elif trial.note:
        say(f"        but {trial.note}")
    for warning in filter(None, (trial.cost, trial.ending, trial.advice)):
        say(f"        but {warning}")
    say_gap(trial.longest_gap, "        ")


def _figures(trial: checking.Trial) -> str:
    text = f": {trial.granules:,} granule{'s' * (trial.granules != 1)}" if trial.granules else ""
    text += f" from {trial.first} to {trial.last}" if trial.first else ""
    text += (
        f", {trial.used:,} of them in no earlier source" if trial.used not in (None, trial.granules) else ""
    )
    text += f", taken as {trial.backscatter}" if trial.backscatter else ""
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
            "metres": each.metres,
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

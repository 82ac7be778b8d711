"""The commands that help to set up."""

import sys
from dataclasses import asdict
from pathlib import Path

import click
from rich.filesize import decimal

from tilewatch.granules.builtin import PRODUCTS
from tilewatchd import checking
from tilewatchd.cli.display import say, say_json, say_table
from tilewatchd.cli.options import config_option, json_option
from tilewatchd.config.loading import load_config
from tilewatchd.config.sources import kinds_offering
from tilewatchd.logs import configure_logging
from tilewatchd.service import check_sizes
from tilewatchd.store.state import free_bytes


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
            elif trial.note:
                say(f"        but {trial.note}")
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

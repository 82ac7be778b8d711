"""The command that records what a person found at an alert. It works beside a running daemon."""

from pathlib import Path

import click

from tilewatchd.analyses.marking import mark_alert
from tilewatchd.cli.options import config_option
from tilewatchd.cli.output import say
from tilewatchd.config.loading import load_config
from tilewatchd.errors import ConfigError
from tilewatchd.queries.alerts import find_alert
from tilewatchd.store.marks import FALSE, WORDS
from tilewatchd.store.state import read_state


@click.command()
@click.argument("id")
@click.argument("mark", type=click.Choice(WORDS, case_sensitive=False))
@click.option("--note", metavar="TEXT", help='What you found. Without it the note is kept; "" erases it.')
@config_option
def mark(id: str, mark: str, note: str | None, config_path: Path) -> None:
    """Record that an alert is true, is false, or has been seen. One marked false sends no more messages."""
    with read_state(load_config(config_path).state_dir) as state:
        if (alert := find_alert(state, id.encode(errors="replace").decode())) is None:
            raise ConfigError(f"there is no alert {id!r}: `tilewatch alerts` lists their ids")
        mark_alert(state, alert, mark, note)
    say(f"Marked {id} as {mark}." + " It will send no more messages." * (mark == FALSE))
    if "merged_into" in alert:
        say(f"It is now part of {alert['merged_into']}, which you may want to mark too.")

"""The command that records what a person found at an alert or a point. It works beside a running daemon."""

from pathlib import Path

import click

from tilewatchd.analyses.marking import mark_alert, mark_point
from tilewatchd.cli.options import config_option
from tilewatchd.cli.output import say
from tilewatchd.config.loading import Config, load_config
from tilewatchd.errors import ConfigError
from tilewatchd.queries.alerts import find_alert
from tilewatchd.store.marks import CAUSES, FALSE, NONE, WORDS
from tilewatchd.store.samples import ANSWERS, POINT, Samples, find_point
from tilewatchd.store.state import read_state


@click.command()
@click.argument("id")
@click.argument("mark", type=click.Choice((*WORDS, NONE), case_sensitive=False))
@click.option("--note", metavar="TEXT", help='What you found. Without it the note is kept; "" erases it.')
@click.option("--cause", metavar="TEXT", help=f"Such as {', '.join(CAUSES)}. It is kept or erased likewise.")
@config_option
def mark(id: str, mark: str, note: str | None, cause: str | None, config_path: Path) -> None:
    """Record that an alert is true, is false, or has been seen; or with none, take its mark back.

    An alert that is marked false sends no more messages, unless it grows.

    For a point of a sample, true means lost, false means not lost, and seen that you cannot tell.
    """
    config = load_config(config_path)
    if id.startswith(POINT):
        _mark_point(config, id, mark, note, cause)
        return
    with read_state(config.state_dir) as state:
        if (alert := find_alert(state, id.encode(errors="replace").decode())) is None:
            raise ConfigError(f"there is no alert {id!r}: `tilewatch alerts` lists their ids")
        mark_alert(state, alert, mark, note, cause)
    say(_done(id, mark) + " It will send no more messages, unless it grows." * (mark == FALSE))
    if "merged_into" in alert:
        say(f"It is now part of {alert['merged_into']}, which you may want to mark too.")


def _mark_point(config: Config, key: str, word: str, note: str | None, cause: str | None) -> None:
    if not (found := find_point(config.state_dir, config.tiles, key)):
        raise ConfigError(f"there is no point {key!r}: `tilewatch sample TILE` lists their ids")
    if cause:
        raise ConfigError("only an alert has a cause: for a point, use --note")
    mark_point(Samples(config.state_dir, found[0]), key, word, note)
    say(_done(key, word) if word == NONE else f"Marked {key} as {word}: {ANSWERS[word].lower()}.")


def _done(key: str, word: str) -> str:
    return f"Took back the mark of {key}." if word == NONE else f"Marked {key} as {word}."

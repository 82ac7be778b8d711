"""The commands that only read. They work beside a running daemon."""

from pathlib import Path

import click

from tilewatchd import report
from tilewatchd.cli.display import say, say_json, say_table
from tilewatchd.cli.files import save_figure
from tilewatchd.cli.options import config_option, json_option, plot_option
from tilewatchd.cli.summaries import say_status
from tilewatchd.config.loading import load_config
from tilewatchd.errors import StateError
from tilewatchd.store.results import Results
from tilewatchd.store.state import read_state


@click.command()
@config_option
@json_option
def status(config_path: Path, as_json: bool) -> None:
    """Show sources, tiles, stages, backlog and failures."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        (say_json if as_json else say_status)(report.status(config, state))


@click.command()
@click.argument("tile")
@config_option
@json_option
@plot_option("variograms.png", "Also draw the variograms against their reference.")
def images(tile: str, config_path: Path, as_json: bool, plot: Path | None) -> None:
    """List a tile's images, each with its verdict and the reason."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        rows = report.images(state, config.tile(tile))
        if plot:
            _plot_variograms(Results(state, tile), plot)
    if as_json:
        say_json(rows)
    elif rows:
        columns = ("date", "product", "verdict", "nugget", "sill", "range", "reason")
        say_table([name.capitalize() for name in columns], ([row[name] for name in columns] for row in rows))
    else:
        say("No images yet: `tilewatch status` says why.")


def _plot_variograms(results: Results, target: Path) -> None:
    from tilewatchd.figures.variograms import draw_all, stored_curves

    if not (curves := stored_curves(results)):
        raise StateError(
            f"no image of {results.tile} has a variogram: without --plot, the reasons are listed"
        )
    save_figure(draw_all(curves, results.tile), target)

"""The command that shows the change points in a tile's area per NDVI class."""

from pathlib import Path
from typing import Any

import click

from tilewatch.change.shares import CLASSES
from tilewatch.change.shifts import MIN_YEARS, Changes
from tilewatch.change.shifts import changes as find_changes
from tilewatchd.cli.display import say, say_json, say_table
from tilewatchd.cli.files import save_figure
from tilewatchd.cli.options import config_option, json_option, plot_option
from tilewatchd.config.loading import load_config
from tilewatchd.errors import StateError
from tilewatchd.stages.shifts import SHARES, joined
from tilewatchd.store.state import read_state
from tilewatchd.tools.stored import stored_view

changes_plot = plot_option("changes.png", "Draw the shares, and each method's change points.")


@click.command()
@click.argument("tile")
@config_option
@json_option
@changes_plot
def changes(tile: str, config_path: Path, as_json: bool, plot: Path | None) -> None:
    """Show change points in the area per NDVI class."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        years = stored_view(state, config.tile(tile)).results(SHARES.name)
    shares, months = joined([each.value for each in years.values()])
    if not len(months):
        raise StateError(
            f"{tile} has no class shares, which need {MIN_YEARS} years of ndvi: see `tilewatch status`"
        )
    found = find_changes(shares, months)
    (say_json if as_json else _say)(_report(found))
    if plot:
        from tilewatchd.figures.shifts import draw_changes

        save_figure(draw_changes(found, tile), plot)


def _report(found: Changes) -> dict[str, Any]:
    return {
        "methods": {name: list(map(str, dates)) for name, dates in found.points.items()},
        "agreed": [{"date": str(date), "methods": methods} for date, methods in found.agreed.items()],
        "shifts": [
            {
                "date": str(each.date),
                "size": round(each.size, 4),
                "lost": each.lost,
                "gained": each.gained,
                "change": {name: round(own, 4) for name, own in zip(CLASSES, each.change, strict=True)},
            }
            for each in found.shifts
        ],
    }


def _say(report: Any) -> None:
    methods = report["methods"]
    say_table(("Method", "Change points"), ([name, ", ".join(own) or None] for name, own in methods.items()))
    say()
    if not report["agreed"]:
        say("There is no date on which most methods agree.")
        return
    lasting = {
        each["date"]: f"{each['size']:.0%} of the area, mostly from {each['lost']} to {each['gained']}"
        for each in report["shifts"]
    }
    otherwise = "none: too small, too brief or too new to tell from weather"
    rows = (
        [each["date"], f"{len(each['methods'])} of {len(methods)}", lasting.get(each["date"], otherwise)]
        for each in report["agreed"]
    )
    say_table(("Agreed", "Methods", "Shift"), rows)

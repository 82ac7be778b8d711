"""The commands `status` and `images`. They only read, so they work beside a running daemon."""

import datetime as dt
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from rich.filesize import decimal

from tilewatch.arrays import DAYS_PER_YEAR
from tilewatchd.alerts.states import CAUSES
from tilewatchd.cli.options import config_option, json_option, plot_option
from tilewatchd.cli.output import duration, save_figure, say, say_json, say_table
from tilewatchd.config.loading import load_config
from tilewatchd.errors import StateError
from tilewatchd.queries import Report
from tilewatchd.queries.images import judged_variograms, list_images, percent
from tilewatchd.queries.status import read_status
from tilewatchd.store.state import State, read_state


@click.command()
@config_option
@json_option
def status(config_path: Path, as_json: bool) -> None:
    """Show sources, tiles, stages, backlog and failures."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        (say_json if as_json else say_status)(read_status(config, state))


@click.command()
@click.argument("tile")
@config_option
@json_option
@plot_option("variograms.png", "Also draw the variograms against their reference.")
def images(tile: str, config_path: Path, as_json: bool, plot: Path | None) -> None:
    """List a tile's images, with how much of each the maps use, why, and the variogram's verdict."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        rows = list_images(state, config.tile(tile))
        if plot:
            _plot_variograms(state, tile, plot)
    if as_json:
        say_json(rows)
    elif rows:
        cells = ([e["date"], e["product"], _spaced(e["use"]), _used(e), _verdict(e), e["why"]] for e in rows)
        say_table(("Date", "Product", "Use", "Share", "Verdict", "Why"), cells)
    else:
        say("No images yet: `tilewatch status` says why.")


def _used(image: Report) -> str | None:
    return None if image["used_fraction"] is None else percent(image["used_fraction"])


def _verdict(image: Report) -> str:
    """A clear image is "too_cloudy" too, if it is too oblique or too hazy to stand for the landscape."""
    return "not judged" if image["verdict"] == "too_cloudy" else str(image["verdict"])


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _plot_variograms(state: State, tile: str, target: Path) -> None:
    from tilewatchd.figures.variograms import as_curves, draw_all

    if not (curves := as_curves(judged_variograms(state, tile))):
        raise StateError(f"no image of {tile} has a variogram: `tilewatch images --json` has the reasons")
    save_figure(draw_all(curves, tile), target)


_MOST_FAILURES = 20
_MOST_KINDS = 8


def say_status(status: Report) -> None:
    columns = ("name", "kind", "state", "last_answer")
    say_table(
        ("Source", "Kind", "State", "Last answer"),
        ([each[key] for key in columns] for each in status["sources"]),
    )
    for each in status["sources"]:
        if each["state"] == "overdue":
            say(f"{each['name']} was last polled at {each['last_poll']}: check the daemon, and the clock")
        say_unread(each["name"], each["unread"])
    for tile in status["tiles"]:
        say()
        say_tile(tile)
        if tile["stages"]:
            rows = ([each[key] or "" for key in ("name", "state", "reason")] for each in tile["stages"])
            say_table(("Stage", "State", ""), rows, indent="  ")
    if status["notifiers"]:
        say()
        columns = ("name", "kind", "delivered", "waiting")
        rows = ([each[key] for key in columns] for each in status["notifiers"])
        say_table(("Notifier", "Kind", "Delivered", "Waiting"), rows)
    for each in status["former_tiles"]:
        say()
        say(
            f"Tile {each['name']} has left the config. Its {decimal(each['bytes'])} are kept:"
            " see `tilewatch rename` and `remove`."
        )
    say_failures(status["failures"])


def say_tile(tile: Report) -> None:
    grid = tile["grid"]
    size = f", {grid['rows']} x {grid['columns']} pixels of {grid['pixel_metres']:g} m" if grid else ""
    say(f"Tile {tile['name']}: {', '.join(tile['products'])} from {tile['source']}{size}")
    say(f"  Granules: {tile['granules']} listed, {tile['backlog']} waiting, {tile['set_aside']} set aside")
    for each in tile["sources"] if len({each["source"] for each in tile["sources"]}) > 1 else ():
        say("    {product} from {source}: {granules:,} listed, {used:,} used".format(**each))
    for product, units in tile["backscatter"].items():
        say(f"  Radar: {product} is taken as {'; and as '.join(units) or 'nothing yet'}")
    if tile["images"]:
        uses = ", ".join(f"{count} {_spaced(name)}" for name, count in tile["uses"].items())
        say(f"  Images: {tile['images']} from {tile['first']} to {tile['last']}; {uses}")
        say_gap(tile["longest_gap"], "  ")
        years = (
            dt.date.fromisoformat(tile["last"]) - dt.date.fromisoformat(tile["first"])
        ).days / DAYS_PER_YEAR
        yearly = f", or {decimal(round(tile['bytes'] / years))} a year" if years >= 1 else ""
        say(f"  Disk: {decimal(tile['bytes'])}{yearly}")
    if tile["true_share"] is not None:
        marks = ", ".join(f"{count} {word}" for word, count in tile["marks"].items())
        say(f"  Marks: {marks}; {tile['true_share']:.0%} of the alerts that were judged are true")
    if tile["note"]:
        say(f"  Images: none; {tile['note']}")
    if tile["unused_bytes"]:
        say(
            f"  Unused: {decimal(tile['unused_bytes'])} of observations that a change set aside,"
            " kept until `tilewatch prune`"
        )
    if tile["cause"] or tile["progress"]:
        say(f"  {_work_in_hand(tile['cause'], tile['progress'])}")
    for reason in tile["held"]:
        say(f"  Waiting for you: {reason}")
    if tile["ending"]:
        say(f"  Warning: {tile['ending']}")


def say_unread(source: str, kinds: Sequence[Mapping[str, Any]]) -> None:
    """Kinds that may hold images come first."""
    if total := sum(each["count"] for each in kinds):
        say(f"Not read as images, in {source}: {total:,} file{'s' * (total > 1)} that no product takes")
    for each in kinds[:_MOST_KINDS]:
        names = each["names"] + ["..."] * (each["count"] > len(each["names"]))
        say(f"  {each['count']:,} {each['suffix'] or 'other'}: {', '.join(names)}")
    if kinds[_MOST_KINDS:]:
        say("  and more kinds, which --json lists")


def say_gap(gap: Report | None, indent: str) -> None:
    if gap:
        first, last = gap["between"]
        say(f"{indent}Longest gap: {gap['days']:,} day{'s' * (gap['days'] > 1)}, from {first} to {last}")
        if gap["warning"]:
            say(f"{indent}but {gap['warning']}")


def _work_in_hand(cause: str | None, progress: Report | None) -> str:
    lead = f"{CAUSES[cause]}, results are being made again" if cause else "Results are being made"
    if not progress:
        return lead
    if progress["step"]:
        text = "{}: step {step} of {steps} ({stage}), {done:,} of {total:,} done".format(lead, **progress)
    else:
        text = "Granules are being fetched: {done:,} of {total:,} done".format(**progress)
    if "share" not in progress:  # as an earlier release left it
        return text
    left = duration(progress["seconds_left"])
    return f"{text}; {progress['share']:.0%} of all the work, with about {left} left"


def say_warnings(tile: Report) -> None:
    """What keeps a tile from having sound maps, unless the config asks for that."""
    stages = (each for each in tile["stages"] if each["name"] in ("composite", "composite.units", "gapfill"))
    for reason in dict.fromkeys(each["reason"] for each in stages):
        if reason and "switched off" not in reason:
            say(f"  Note: {reason}")


def say_failures(failures: Sequence[Report]) -> None:
    if failures:
        say()
        say("Failures")
    for each in failures[:_MOST_FAILURES]:
        place = f"{each['tile']}: " if each["tile"] else ""
        say(f"  {place}{each['kind']} {each['name']}: {each['reason'].removeprefix(each['name'] + ': ')}")
    if len(failures) > _MOST_FAILURES:
        say(f"  and {len(failures) - _MOST_FAILURES} more: see `tilewatch status --json`")

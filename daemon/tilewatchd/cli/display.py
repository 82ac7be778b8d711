"""Results as text for people. Names from configs and catalogs are never read as markup or control codes."""

import csv
import datetime as dt
import io
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click
from rich.filesize import decimal

from tilewatchd.config.text import as_cell
from tilewatchd.report import Report

_MOST_FAILURES = 20


def say(line: str = "") -> None:
    click.echo(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "?", line))


def say_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def say_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], indent: str = "") -> None:
    cells = [list(headings), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say(indent + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return "-" if value is None else str(value)


def say_status(status: Report) -> None:
    columns = ("name", "kind", "state", "last_answer")
    say_table(
        ("Source", "Kind", "State", "Last answer"),
        ([each[key] for key in columns] for each in status["sources"]),
    )
    for tile in status["tiles"]:
        say()
        say_tile(tile)
        if tile["stages"]:
            rows = (
                [each[key] or "" for key in ("name", "state", "results", "reason")] for each in tile["stages"]
            )
            say_table(("Stage", "State", "Results", ""), rows, indent="  ")
    if status["notifiers"]:
        say()
        columns = ("name", "kind", "delivered", "waiting")
        rows = ([each[key] for key in columns] for each in status["notifiers"])
        say_table(("Notifier", "Kind", "Delivered", "Waiting"), rows)
    say_failures(status["failures"])


def say_tile(tile: Report) -> None:
    grid = tile["grid"]
    size = f", {grid['rows']} x {grid['columns']} pixels of {grid['pixel_metres']:g} m" if grid else ""
    say(f"Tile {tile['name']}: {', '.join(tile['products'])} from {tile['source']}{size}")
    say(f"  Granules: {tile['granules']} listed, {tile['backlog']} waiting, {tile['set_aside']} set aside")
    if tile["images"]:
        verdicts = ", ".join(f"{count} {name}" for name, count in tile["verdicts"].items())
        say(f"  Images: {tile['images']} from {tile['first']} to {tile['last']}; {verdicts}")
        years = (dt.date.fromisoformat(tile["last"]) - dt.date.fromisoformat(tile["first"])).days / 365.25
        yearly = f", or {decimal(round(tile['bytes'] / years))} a year" if years >= 1 else ""
        say(f"  Disk: {decimal(tile['bytes'])}{yearly}")
    if tile["note"]:
        say(f"  Images: none; {tile['note']}")


def say_failures(failures: Sequence[Report]) -> None:
    if failures:
        say()
        say("Failures")
    for each in failures[:_MOST_FAILURES]:
        place = f"{each['tile']}: " if each["tile"] else ""
        say(f"  {place}{each['kind']} {each['name']}: {each['reason'].removeprefix(each['name'] + ': ')}")
    if len(failures) > _MOST_FAILURES:
        say(f"  and {len(failures) - _MOST_FAILURES} more: see `tilewatch status --json`")


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """One bar for each piece of work in hand, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress as bars
    from rich.console import Console

    label = bars.TextColumn("{task.description}", markup=False)
    columns = label, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:
        shown: dict[str, bars.TaskID] = {}

        def show(work: str, done: int, total: int) -> None:
            if work not in shown:
                shown[work] = display.add_task(work)
            display.update(shown[work], completed=done, total=total, visible=done < total)

        yield show


def say_csv(rows: Iterable[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows):
        if not number:
            table.writerow(row)
        table.writerow(as_cell(each) if isinstance(each, str) else each for each in row.values())
    click.echo(text.getvalue(), nl=False)


def say_confusion(names: Sequence[str], matrix: Any) -> None:
    say(f"Held out: {matrix.trace() / matrix.sum():.1%} of {matrix.sum()} right. Rows are your labels.")
    say_table(["", *names], ([name, *row] for name, row in zip(names, matrix.tolist(), strict=True)))

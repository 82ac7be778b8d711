"""What commands put out: text, progress bars and files.

Names from configs and catalogs are never read as markup or control codes.
"""

import csv
import io
import json
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tilewatchd.config.text_files import as_cell
from tilewatchd.errors import ConfigError

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def say(line: str = "", *more: str) -> None:
    click.echo("\n".join(_UNPRINTABLE.sub("?", each) for each in (line, *more)))


def say_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def say_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], indent: str = "") -> None:
    cells = [list(headings), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    say(*(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return "-" if value is None else str(value)


def say_csv(rows: Iterable[Mapping[str, Any]], headings: Sequence[str] = ()) -> None:
    """`headings` are printed even if there is no row."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    if headings:
        table.writerow(headings)
    for number, row in enumerate(rows):
        if not number and not headings:
            table.writerow(row)
        table.writerow(_one_cell(each) if isinstance(each, str) else each for each in row.values())
    click.echo(text.getvalue(), nl=False)


def _one_cell(text: str) -> str:
    """A lone carriage return would not be quoted, and would start a new row."""
    return as_cell(re.sub(r"\r\n?", "\n", text))


def duration(seconds: float) -> str:
    """In the largest unit of which there are at least two.

    >>> duration(0.2), duration(95), duration(9000)
    ('1 second', '95 seconds', '2 hours')
    """
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return "1 second"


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


if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)
TARGET = click.Path(dir_okay=False, path_type=Path)


@contextmanager
def writing(target: Path, *inputs: Path) -> Iterator[Path]:
    """A path to write to, which takes the target's place only if all goes well."""
    if any(target.exists() and target.samefile(each) for each in inputs):
        raise ConfigError(f"{target} is also an input, and is left as it is: name another file")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
            yield Path(folder, target.name)
            Path(folder, target.name).replace(target)
    except OSError as error:
        raise ConfigError(f"cannot write {target} ({error.strerror or error}): name another file") from error
    click.echo(f"Wrote {target}", err=True)


def save_figure(figure: "Figure", target: Path) -> None:
    if target.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ConfigError(f"{target} should end in .png, .svg or .pdf")
    with writing(target) as path:
        figure.savefig(path)

"""CSV files as people and spreadsheets save them."""

import csv
import datetime as dt
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tilewatch.granules.dates import date_in_text
from tilewatchd.config.text import read_text
from tilewatchd.errors import ConfigError

_MISSING = ("", "na", "n/a", "nan", "null", "none", "#n/a", "-")
_TITLE_LINES = 20


@dataclass(frozen=True)
class Line:
    """`cells` are by the names that were asked for, and then by the other headings."""

    place: str
    cells: Mapping[str, str]
    decimal_comma: bool

    def text(self, column: str) -> str:
        if not (text := self.cells.get(column, "")):
            raise ConfigError(f"{self.place}: {column} is empty: fill it in, or remove the line")
        return text

    def date(self, column: str = "date") -> dt.date:
        text = self.text(column)
        padded = re.sub(r"(?<=[-/.])(\d)(?!\d)", r"0\1", text)
        if not (re.match(r"\d{4}\D?\d\d\D?\d", padded) and (day := date_in_text(padded))):
            raise ConfigError(f"{self.place}: {text!r} is not a date: write it year first, like 2020-01-31")
        return day

    def number(self, column: str) -> float:
        """NaN where it is missing."""
        text = self.cells.get(column, "").replace("\N{MINUS SIGN}", "-")
        if text.lower() in _MISSING:
            return math.nan
        try:
            value = float(text.replace(",", ".") if self.decimal_comma else text)
        except ValueError:
            value = math.inf
        if math.isinf(value):
            raise ConfigError(f"{self.place}: {column} {text!r} is not a number: write it like 1234.5")
        return value


def read_table(path: Path, columns: Mapping[str, Sequence[str]]) -> list[Line]:
    """`columns` are those that must be there, each with the other headings that it may have."""
    text, names = read_text(path), {other: name for name, others in columns.items() for other in others}
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter)
        for (_, row), _ in zip(rows, range(_TITLE_LINES), strict=False):
            headings = [names.get(word, word) for word in map(_heading, row)]
            if set(columns) <= set(headings):
                return _lines(path, rows, headings, delimiter)
    raise ConfigError(f"{path} needs a heading line with the columns {', '.join(columns)}")


def _heading(text: str) -> str:
    """Without a unit in brackets."""
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", text.lower())).strip("_")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ConfigError(f"line {reader.line_num} is not CSV ({error}): check its quotes") from error


def _lines(
    path: Path, rows: Iterator[tuple[int, list[str]]], headings: list[str], delimiter: str
) -> list[Line]:
    if twice := {name for name in headings if name and headings.count(name) > 1}:
        raise ConfigError(f"{path} has the column {min(twice)} twice: remove one")
    lines = []
    for number, row in rows:
        if any(row[len(headings) :]):
            raise ConfigError(
                f"{path}, line {number}: it has more cells than headings: check for decimal commas"
            )
        lines.append(Line(f"{path}, line {number}", dict(zip(headings, row, strict=False)), delimiter != ","))
    if not lines:
        raise ConfigError(f"{path} has headings but no data")
    return lines

"""Text and CSV files, as editors and spreadsheets really save them."""

import codecs
import csv
import datetime as dt
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tilewatch.granules.dates import date_in_text
from tilewatchd.errors import ConfigError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 or 32 with a byte-order mark. Any line ends become newlines."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path} is not UTF-8 text (line {line}): save it as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula.

    >>> as_cell("=1+1"), as_cell("forest")
    ("'=1+1", 'forest')
    """
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


_MISSING = ("", "na", "n/a", "nan", "null", "none", "#n/a", "-")
_TITLE_LINES = 20  # that may stand above the headings, as exports' notes do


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
    text, lacking = read_text(path), list(columns)
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter)
        for (_, row), _ in zip(rows, range(_TITLE_LINES), strict=False):
            headings = _headings(row, columns)
            lacking = min(lacking, [name for name in columns if name not in headings], key=len)
            if not lacking:
                _check_unique(path, row, headings)
                return _lines(path, rows, headings, delimiter)
    detail = f": it lacks {', '.join(lacking)}" if len(lacking) < len(columns) else ""
    raise ConfigError(f"{path} needs a heading line with the columns {', '.join(columns)}{detail}")


def _headings(row: list[str], columns: Mapping[str, Sequence[str]]) -> list[str]:
    """Another heading stands for a column only where its own is absent: `time` may be beside `date`."""
    words = [_heading(cell) for cell in row]
    names = {other: name for name, others in columns.items() if name not in words for other in others}
    return [names.get(word, word) for word in words]


def _check_unique(path: Path, row: list[str], headings: list[str]) -> None:
    for name in filter(None, headings):
        if headings.count(name) > 1:
            written = ", ".join(cell for cell, heading in zip(row, headings, strict=True) if heading == name)
            raise ConfigError(f"{path} has the column {name} twice ({written}): remove or rename one")


def _heading(text: str) -> str:
    """Without a unit in brackets."""
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", text.lower())).strip("_")


def _plain(cell: str) -> str:
    """One spelling for accents, full-width forms and spaces, so that cells which look alike are equal."""
    narrow = re.sub(r"[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
    return " ".join(unicodedata.normalize("NFC", narrow).split())


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [_plain(cell) for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ConfigError(f"line {reader.line_num} is not CSV ({error}): check its quotes") from error


def _lines(
    path: Path, rows: Iterator[tuple[int, list[str]]], headings: list[str], delimiter: str
) -> list[Line]:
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

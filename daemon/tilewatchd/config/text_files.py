"""Text and CSV files, as editors and spreadsheets really save them."""

import codecs
import csv
import datetime as dt
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any, Literal

from tilewatch.granules.dates import MONTH_NAME, date_in_text, month_number
from tilewatchd.errors import ConfigError
from tilewatchd.log import log

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, otherwise: str | None = None) -> str:
    """UTF-8, or UTF-16 or 32 with a byte-order mark, or `otherwise`. Any line ends become newlines."""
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
        text = data.decode(otherwise or "ascii", errors="replace")
        # Bytes that it does not define, or some real UTF-8, show that this is yet another encoding.
        if "\ufffd" in text or encoding != "utf-8-sig" or not data[: error.start].isascii():
            raise ConfigError(f"{path} is not UTF-8 text (line {line}): save it as UTF-8") from error
        log.warning(f"a file is not UTF-8, and is read as {otherwise}", path=str(path), line=line)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table_text(path: Path) -> str:
    """Excel saves a CSV in the machine's code page, which in western Europe and the Americas is this one."""
    return read_text(path, "windows-1252")


# A string, which is kept; or else a comment, a fence of Markdown's, a record separator or a trailing comma.
_JSON_STRING = r'("(?:[^"\\]|\\.)*")'
_NOT_JSON = (r"//.*|/\*[\s\S]*?\*/|#.*|```\w*|\x1e", r",(?=\s*[]}])")


def json_values(text: str) -> list[Any]:
    """The one value of a file as a person may have edited it; or those of a list, or of one a line."""
    with suppress(json.JSONDecodeError):
        return value if isinstance(value := json.loads(text), list) else [value]
    for pattern in _NOT_JSON:
        text = re.sub(f"{_JSON_STRING}|{pattern}", lambda found: found[1] or "", text)
    decoder = json.JSONDecoder()
    values: list[Any] = []
    end = 0
    while (start := re.compile(r"\S").search(text, end)) or not end:
        value, end = decoder.raw_decode(text, start.start() if start else 0)
        values += value if isinstance(value, list) else [value]
    return values


_YEAR_LAST = re.compile(r"\s*(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})(?!\d)")
_WITH_MONTH_NAME = (
    re.compile(rf"\s*(?P<day>\d\d?)\W*(?P<month>{MONTH_NAME})\W*(?P<year>\d{{4}})(?!\d)", re.IGNORECASE),
    re.compile(rf"\s*(?P<month>{MONTH_NAME})\W*(?P<day>\d\d?)\W+(?P<year>\d{{4}})(?!\d)", re.IGNORECASE),
)
Order = Literal["day first", "month first"] | None


def date_order(texts: Iterable[str]) -> Order:
    """Of dates with the year last. A number over 12 tells it; failing that, dots mean that the day is first.

    >>> date_order(["02.01.2020"]), date_order(["02/01/2020"]), date_order(["02/01/2020", "02/13/2020"])
    ('day first', None, 'month first')
    """
    dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
    day_first, month_first = (any(int(each[group]) > 12 for each in dates) for group in (1, 3))
    if day_first or all(each[2] == "." for each in dates):
        return "day first"
    return "month first" if month_first else None


def read_date(text: str, order: Order) -> dt.date | None:
    """None unless it begins with a whole date that can be read in only one way."""
    with suppress(ValueError):
        if (match := _YEAR_LAST.match(text)) and order:
            day, month = (match[1], match[3]) if order == "day first" else (match[3], match[1])
            return dt.date(int(match[4]), int(month), int(day))
        if match := next(filter(None, (each.match(text) for each in _WITH_MONTH_NAME)), None):
            return dt.date(int(match["year"]), month_number(match["month"]), int(match["day"]))
    padded = re.sub(r"(?<=[-/.])(\d)(?!\d)", r"0\1", text)
    return date_in_text(padded) if re.match(r"\d{4}\D?\d\d\D?\d", padded) else None


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula.

    >>> as_cell("=1+1"), as_cell("forest")
    ("'=1+1", 'forest')
    """
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


_MISSING = ("", "na", "n/a", "nan", "null", "none", "-")
_CELL_ERROR = re.compile(r"#(n/a|div/0!|value!|num!|ref!|null!|name\?)")  # as spreadsheets show them
_SPREADSHEET_EPOCH = dt.date(1899, 12, 30)
_TITLE_LINES = 20  # that may stand above the headings, as exports' notes do


@dataclass(frozen=True)
class Line:
    """`cells` are by the names that were asked for, and then by the other headings."""

    place: str
    cells: Mapping[str, str]
    decimal_comma: bool
    order: Order = None
    decimal_point: bool = False  # whether the table has one anywhere

    def text(self, column: str) -> str:
        if not (text := self.cells.get(column, "")):
            raise ConfigError(f"{self.place}: {column} is empty: fill it in, or remove the line")
        return text

    def date(self, column: str = "date") -> dt.date:
        text = self.text(column)
        # A spreadsheet's own number for a day from 1982 to 2064.
        if re.fullmatch(r"[345]\d{4}(\.\d+)?", text):
            return _SPREADSHEET_EPOCH + dt.timedelta(int(float(text)))
        if not (day := read_date(text, self.order)):
            unsure = _YEAR_LAST.match(text) and not self.order
            fault = "could have the day or the month first" if unsure else "is not a date"
            raise ConfigError(f"{self.place}: {text!r} {fault}: write it year first, like 2020-01-31")
        return day

    def number(self, column: str) -> float:
        """NaN where it is missing."""
        text = self.cells.get(column, "").replace("\N{MINUS SIGN}", "-")
        if text.lower() in _MISSING or _CELL_ERROR.fullmatch(text.lower()):
            return math.nan
        try:
            value = float(self._as_python(text))
        except ValueError:
            value = math.inf
        if math.isinf(value):
            raise ConfigError(f"{self.place}: {column} {text!r} is not a number: write it like 1234.5")
        return value

    def _as_python(self, text: str) -> str:
        """With no accountant's minus, and no marks between thousands where those cannot be decimal ones."""
        text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text)
        mark = "[ '\N{RIGHT SINGLE QUOTATION MARK}]"
        if re.search(r"\.\d{3},", text):
            mark = r"\."
        elif "." in text or (self.decimal_point and not self.decimal_comma):
            mark = "[ ',]"
        if re.match(rf"[-+]?[1-9]\d{{0,2}}({mark}\d{{3}})+($|[.,])", text):
            text = re.sub(mark, "", text)
        return text.replace(",", ".") if self.decimal_comma else text


def read_table(path: Path, columns: Mapping[str, Sequence[str]]) -> list[Line]:
    """`columns` are those that must be there, each with the other headings that it may have."""
    text, lacking = read_table_text(path), list(columns)
    # Headings may start with # too, as NumPy writes them. But a comment may only tell what they are.
    for commented, delimiter in product((False, True), ",;\t|"):
        rows = _rows(text, delimiter)
        for _, row in islice(
            (each for each in rows if commented or not each[1][0].startswith("#")), _TITLE_LINES
        ):
            headings = _headings(row, columns)
            lacking = min(lacking, [name for name in columns if name not in headings], key=len)
            if not lacking:
                _check_unique(path, row, headings)
                return _lines(path, rows, headings, delimiter, max(map(headings.index, columns)))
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
            if any(cells) and not cells[0].startswith("```"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ConfigError(f"line {reader.line_num} is not CSV ({error}): check its quotes") from error


def _is_comment(row: list[str], headings: list[str], last_needed: int) -> bool:
    """A name such as #12 is data. A remark is not, nor is a row that has a # before its date or position."""
    struck_out = headings[0] in ("date", "lon", "lat", "x", "y")
    remark = row[0].startswith("# ") and not row[0][2].isdigit()
    fits = last_needed < len(row) and any(row[1:]) and not any(row[len(headings) :])
    return row[0].startswith("#") and (struck_out or remark or not fits)


def _lines(
    path: Path, rows: Iterator[tuple[int, list[str]]], headings: list[str], delimiter: str, last_needed: int
) -> list[Line]:
    cells, comments = {}, []
    for number, row in rows:
        if _is_comment(row, headings, last_needed):
            comments.append(number)
        elif any(row[len(headings) :]):
            raise ConfigError(
                f"{path}, line {number}: it has more cells than headings: check for decimal commas"
            )
        else:
            cells[number] = dict(zip(headings, row, strict=False))
    if comments:
        told = "lines that start with # are left out as comments: if they are data, remove the #"
        log.warning(told, path=str(path), count=len(comments), first_line=comments[0])
    order = date_order(each.get("date", "") for each in cells.values())
    point = any(re.fullmatch(r"\W?\d+\.\d+", text) for each in cells.values() for text in each.values())
    lines = [Line(f"{path}, line {n}", each, delimiter != ",", order, point) for n, each in cells.items()]
    if not lines:
        raise ConfigError(f"{path} has headings but no data")
    return lines

"""Text files as editors really save them."""

import codecs
from pathlib import Path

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

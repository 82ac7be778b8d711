"""What a study gives: tables, and panels that are drawn only if someone asks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tilewatchd.config.fields import nearest
from tilewatchd.errors import ConfigError
from tilewatchd.queries import Report


@dataclass(frozen=True)
class Table:
    """`headings` are by the rows' keys. A key that begins with "share" is shown in percent.

    A `long` one is folded on a page, and a command gives it only as JSON.
    """

    title: str
    headings: Mapping[str, str]
    rows: Sequence[Report]
    long: bool = False

    @property
    def cells(self) -> list[list[str]]:
        return [[_cell(key, row.get(key)) for key in self.headings] for row in self.rows]

    @property
    def plain(self) -> list[Report]:
        """As JSON can hold it."""
        return [{key: _plain(row.get(key)) for key in self.headings} for row in self.rows]


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value


def _cell(key: str, value: Any) -> str:
    if _plain(value) in (None, ""):
        return "-"
    if key.startswith("share"):
        return f"{value:.1%}"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


class Panel(NamedTuple):
    """`draw` is given matplotlib's axes. It must not read the ledger, which may have been closed by then."""

    title: str
    draw: Callable[[Any], None]


class Menu(NamedTuple):
    chosen: str
    options: Sequence[str]

    @classmethod
    def of(cls, what: str, asked: str | None, options: Sequence[str], default: str) -> "Menu":
        if asked is not None and asked not in options:
            raise ConfigError(f'there is no {what} "{asked}" here: {nearest(asked, options)}')
        return cls(asked or default, options)


@dataclass(frozen=True)
class Study:
    """`notes` say what it is of, and what is missing. `menus` are by the field of `Asked` that each sets."""

    notes: Sequence[str]
    tables: Mapping[str, Table]
    panels: Sequence[Panel]
    menus: Mapping[str, Menu] = field(default_factory=dict)
    report: Report | None = None  # its JSON, if that is not its tables

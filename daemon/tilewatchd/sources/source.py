"""What every source does: list a product's granules, and bring one's files to hand."""

import datetime as dt
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from tilewatch.granules.grid import Grid
from tilewatch.granules.product import Product
from tilewatchd.config.tiles import Tile
from tilewatchd.store.granules import Entry

Found = Callable[[Sequence[Entry]], None]


@dataclass(frozen=True)
class Cursor:
    """How far a listing got. `updated` is None where the source cannot be asked what has changed."""

    updated: dt.datetime | None = None
    newest: dt.date | None = None
    contents: str | None = None  # a folder's digest: if it has changed, the folder is listed whole


@dataclass(frozen=True)
class Listing:
    cursor: Cursor
    deleted: Sequence[str] = ()


class Source(Protocol):
    connections: int

    def list(self, tile: Tile, product: Product, since: Cursor | None, found: Found) -> Listing:
        """Pass granules to `found` as they turn up: all of them, or those that may be new since a cursor.

        To return is to say that none was missed. A listing that may have a gap must raise.
        """

    def fetch(
        self, entry: Entry, folder: Path, grids: Sequence[Grid]
    ) -> AbstractContextManager[Sequence[Path]]:
        """The granule's files, whole at least over `grids`. Any downloads go into `folder`."""

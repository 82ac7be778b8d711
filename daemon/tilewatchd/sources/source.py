"""What every source does: list a product's granules, and bring one's files to hand."""

import datetime as dt
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypedDict

from tilewatch.granules.grid import Grid
from tilewatch.granules.product import Product
from tilewatchd.config.tiles import Tile
from tilewatchd.store.granules import Entry

Found = Callable[[Sequence[Entry]], None]


class Unread(TypedDict):
    """The files of one kind that lie in a folder and belong to no granule, with the first few `names`."""

    suffix: str
    count: int
    names: list[str]


@dataclass(frozen=True)
class Cursor:
    """How far a listing got. `updated` is None where the source cannot be asked what has changed."""

    updated: dt.datetime | None = None
    newest: dt.date | None = None
    contents: str | None = None  # a folder's digest: if it has changed, the folder is listed whole
    unread: Sequence[Unread] = ()
    lacking: bool = False  # the source has no such collection


@dataclass(frozen=True)
class Listing:
    cursor: Cursor
    deleted: Sequence[str] = ()


def listed_again(source: "Source", tile: Tile, product: Product) -> set[str]:
    """For a source that is walked, and has no other way to be asked. A walk can miss what moves meanwhile."""
    seen: set[str] = set()
    source.list(tile, product, None, lambda entries: seen.update(each.id for each in entries))
    return seen


class Source(Protocol):
    connections: int

    def list(self, tile: Tile, product: Product, since: Cursor | None, found: Found) -> Listing:
        """Pass granules to `found` as they turn up: all of them, or those that may be new since a cursor.

        To return is to say that none was missed. A listing that may have a gap must raise.
        """

    def still_has(self, tile: Tile, product: Product, entries: Sequence[Entry]) -> set[str]:
        """The ids of those that are there after all, though a whole listing lacked them.

        It raises if that shows the listing to have had a gap.
        """

    def excludes(self, product: Product, entry: Entry) -> bool:
        """Whether the config keeps this granule out of a listing, be it there or not."""

    def fetch(
        self, entry: Entry, folder: Path, grids: Sequence[Grid]
    ) -> AbstractContextManager[Sequence[Path]]:
        """The granule's files, whole at least over `grids`. Any downloads go into `folder`."""

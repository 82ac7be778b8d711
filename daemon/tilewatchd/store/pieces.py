"""The ledger's record of the pieces that a tile's granules were decoded to.

A granule's pieces are kept for each recipe that has read it. Those that no longer count stay until
`tilewatch prune`, so that undoing a change brings them back even where the source has gone.
"""

import datetime as dt
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tilewatchd.store.granules import Granules, Record, Skipped, between
from tilewatchd.store.ledger import Row
from tilewatchd.store.state import State, install, names_in, remove

WITH_GRANULES = (
    "pieces JOIN granules AS own ON (pieces.tile, pieces.product, granule) = (own.tile, own.product, id)"
)
# For a statement on those two tables, whose third parameter is a recipe: whether the granule is usable, and
# whether a newer edition of its slot could be read.
_USABLE = "NOT (lost OR withdrawn) AND stray ISNULL"
_OLD = (
    "EXISTS (SELECT 1 FROM granules INDEXED BY granules_by_slot"
    " WHERE (tile, product, slot, recipe) = (own.tile, own.product, own.slot, ?3)"
    " AND version > own.version AND stored NOT NULL AND NOT withdrawn)"
)
SUPERSEDED = "*"
_OF_GRANULE = "tile = ? AND product = ? AND granule = ?"
# For a statement on `granules`, whose third parameter is a recipe.
_ITS_PIECES = (
    "FROM pieces WHERE (tile, product, granule, recipe) = (granules.tile, granules.product, granules.id, ?3)"
)
_STORED = f"(SELECT CASE WHEN NOT max(lost) THEN max(revision) END {_ITS_PIECES})"


@dataclass(frozen=True)
class Piece:
    """A piece that a job has written and synced, and that does not count yet."""

    path: Path
    date: dt.date
    digest: str
    layers: list[str]


@dataclass(frozen=True)
class Pieces:
    state: State
    tile: str

    def store(
        self,
        record: Record,
        recipe: str,
        pieces: Sequence[Piece],
        revision: str | None = None,
        skipped: Skipped | None = None,
    ) -> None:
        """Make a granule's new pieces count in place of those that this recipe made before.

        Pieces that were cut from other pieces give the `revision` that they stand for; or "" if they hold
        less than the granule would, so that it is still to be read.
        """
        ledger, entry = self.state.ledger, record.entry
        read = (
            {"stored": entry.revision, "error": None, "attempts": 0, "skipped": skipped and skipped.value}
            if revision is None
            else {"stored": revision}
        )
        key = {"tile": self.tile, "product": record.product, "granule": entry.id, "recipe": recipe}
        with ledger.transaction():
            if not Granules(self.state, self.tile).update(record, recipe=recipe, **read):
                return  # it was revised or withdrawn while it was being read
            self.retire(f"{_OF_GRANULE} AND recipe = ?", *key.values())
            for piece in pieces:
                size = piece.path.stat().st_size
                install(piece.path, self.state.piece_path(self.tile, piece.date, piece.digest))
                unclaimed = "DELETE FROM pieces WHERE tile = ? AND product = '' AND granule = ?"
                ledger.change(unclaimed, self.tile, piece.digest)
                content = {"digest": piece.digest, "layers": " ".join(piece.layers), "bytes": size}
                ledger.insert("pieces", key | content | {"date": str(piece.date), "revision": read["stored"]})

    def lines(
        self,
        product: str,
        recipe: str,
        first: dt.date | None,
        last: dt.date | None,
        named: bool = False,
        older: bool = False,
        sources: Sequence[str] = (),
    ) -> list[str]:
        """The date, digest and layers of each piece, of each slot's newest edition that could be read.

        If `named`, a tab follows, and the granule's id, slot, version and zone in JSON.
        With `older`, the other editions come last in their day, and have `SUPERSEDED` after their layers.
        A day's pieces are in the order of their `sources`.
        """
        name = " || char(9) || json_array(id, slot, version, zone)" if named else ""
        rows = self.state.ledger.tuples(
            f"SELECT date || ' ' || digest || ' ' || layers || "
            f"CASE WHEN old THEN '{SUPERSEDED}' ELSE '' END{name} FROM ("
            f"SELECT pieces.date, digest, layers, slot, version, zone, id, source, {_OLD} AS old"
            f" FROM {WITH_GRANULES} WHERE pieces.tile = ?1 AND pieces.product = ?2 AND pieces.recipe = ?3"
            f" AND +pieces.date BETWEEN ?4 AND ?5 AND {_USABLE}"
            f"){'' if older else ' WHERE NOT old'} "
            " ORDER BY date, old, instr(?6, json_quote(source)), slot, version DESC, id",
            *(
                self.tile,
                product,
                recipe,
                *between(first, last),
                json.dumps(list(sources), ensure_ascii=False),
            ),
        )
        return [line for (line,) in rows]

    def of_day(self, product: str, recipe: str, day: dt.date | None) -> list[Row]:
        """Those in use, each with its granule's columns, of the granules that are listed under this day.

        A catalog goes by UTC, so a piece's own date may be the day before or after.
        """
        by_date = WITH_GRANULES.replace("pieces JOIN", "pieces INDEXED BY pieces_by_file CROSS JOIN")
        return self.state.ledger.rows(
            f"SELECT own.*, pieces.date AS day, digest, layers FROM {by_date}"
            " WHERE pieces.tile = ?1 AND pieces.product = ?2"
            " AND pieces.recipe = ?3 AND pieces.date BETWEEN date(?4, '-1 day') AND date(?4, '+1 day')"
            f" AND own.date = ?4 AND {_USABLE} AND NOT {_OLD} ORDER BY id",
            *(self.tile, product, recipe, str(day)),
        )

    def of_granule(self, product: str, granule: str, recipe: str) -> list[Row]:
        own = f"{_OF_GRANULE} AND recipe = ? AND NOT lost"
        return self.state.ledger.rows(
            f"SELECT * FROM pieces WHERE {own}", self.tile, product, granule, recipe
        )

    def take_up(self, product: str, recipe: str) -> int:
        """Granules that this recipe has read before need not be read again. Counts them."""
        return self.state.ledger.change(
            f"UPDATE granules SET recipe = ?3, error = NULL, attempts = 0, retry_at = 0,"
            f" stored = {_STORED}"
            f" WHERE tile = ?1 AND product = ?2 AND recipe IS NOT ?3 AND EXISTS (SELECT 1 {_ITS_PIECES})",
            *(self.tile, product, recipe),
        )

    def relabel(self, product: str, old: str, new: str) -> None:
        """For two recipes that make the same files."""
        ledger, keys = self.state.ledger, (self.tile, product, old, new)
        with ledger.transaction():
            ledger.change(
                "UPDATE pieces SET recipe = ?4 WHERE tile = ?1 AND product = ?2 AND recipe = ?3"
                " AND granule IN"
                " (SELECT id FROM granules WHERE tile = ?1 AND product = ?2 AND recipe IS NOT ?4)",
                *keys,
            )
            self.take_up(product, new)

    def pass_on_empty(self, product: str, old: str, new: str) -> None:
        """Granules that gave the old recipe nothing need not be read by one that asks for no more."""
        self.state.ledger.change(
            "UPDATE granules SET recipe = ?4 WHERE tile = ?1 AND product = ?2 AND recipe = ?3"
            f" AND NOT EXISTS (SELECT 1 {_ITS_PIECES})",
            *(self.tile, product, old, new),
        )

    def left_behind(self, product: str, old: str, new: str) -> list[Row]:
        """The pieces of the old recipe whose granule counts, and has not been read by the new."""
        return self.state.ledger.rows(
            f"SELECT id, slot, pieces.date, missing, error FROM {WITH_GRANULES}"
            " WHERE pieces.tile = ? AND pieces.product = ? AND pieces.recipe = ? AND own.recipe IS NOT ?"
            " AND NOT (lost OR withdrawn) AND stray ISNULL ORDER BY pieces.date",
            *(self.tile, product, old, new),
        )

    def retire_copied(self, product: str, old: str, new: str) -> None:
        """For an old recipe whose pieces the new one's hold in full."""
        copied = "SELECT granule FROM pieces WHERE tile = ?1 AND product = ?2 AND recipe = ?4"
        own = f"tile = ?1 AND product = ?2 AND recipe = ?3 AND granule IN ({copied})"
        self.retire(own, self.tile, product, old, new)

    def withdraw(self, product: str, granule: str, recipe: str | None) -> None:
        """Take a granule out of the tile. The pieces of `recipe` are deleted, and any others are kept."""
        ledger, key = self.state.ledger, (self.tile, product, granule)
        with ledger.transaction():
            self.retire(f"{_OF_GRANULE} AND recipe = ?", *key, recipe)
            if ledger.tuples(f"SELECT 1 FROM pieces WHERE {_OF_GRANULE}", *key):
                ledger.change(
                    "UPDATE granules SET withdrawn = 1, recipe = nullif(recipe, ?4)"
                    " WHERE tile = ?1 AND product = ?2 AND id = ?3",
                    *(*key, recipe),
                )
            else:
                ledger.change("DELETE FROM granules WHERE tile = ? AND product = ? AND id = ?", *key)

    def retire(self, condition: str, *values: object) -> None:
        """These pieces no longer count. Their files stay until no job can be reading them."""
        own = f"FROM pieces WHERE {condition}"
        with self.state.ledger.transaction():
            self.state.ledger.change(
                f"INSERT OR IGNORE INTO retired SELECT tile, date, digest {own}", *values
            )
            self.state.ledger.change(f"DELETE {own}", *values)

    def retired(self) -> list[Row]:
        return self.state.ledger.rows("SELECT date, digest FROM retired WHERE tile = ?", self.tile)

    def discard(self, retired: Iterable[Row]) -> None:
        """Delete retired pieces, unless they have come back."""
        ledger, same = self.state.ledger, "WHERE tile = ? AND date = ? AND digest = ?"
        with ledger.transaction():
            for row in retired:
                key = self.tile, row["date"], row["digest"]
                if not ledger.rows(f"SELECT 1 FROM pieces {same}", *key):
                    remove(self.state.piece_path(*key))
                ledger.change(f"DELETE FROM retired {same}", *key)

    def take_stock(self) -> list[Path]:
        """Note whose files have gone, which queues their granules, or have come back.

        Gives the unknown files.
        """
        ledger, folder = self.state.ledger, self.state.tile_folder("observations", self.tile)
        present = {e: year for year in folder.glob("*/") for e in names_in(year) if e.endswith(".tif")}
        own = "SELECT date || '_' || digest || '.tif', lost FROM pieces WHERE tile = ?"
        listed = ledger.tuples(own, self.tile)
        with ledger.transaction():
            for name in {name for name, lost in listed if lost == (name in present)}:
                self._note_lost(name[:10], name[11:-4], lost=name not in present)
        known = {name for name, _ in listed} | {
            f"{each['date']}_{each['digest']}.tif" for each in self.retired()
        }
        return [present[name] / name for name in sorted(present.keys() - known)]

    def beyond_recall(self) -> dict[str, str]:
        """The granule of each file that is lost and that its source no longer has, by the file's name."""
        own = f"{WITH_GRANULES} WHERE pieces.tile = ? AND lost AND missing AND NOT withdrawn ORDER BY 1"
        name = "pieces.date || '_' || digest || '.tif'"
        return dict(self.state.ledger.tuples(f"SELECT {name}, granule FROM {own}", self.tile))

    def _note_lost(self, date: str, digest: str, lost: bool) -> None:
        ledger = self.state.ledger
        same = "WHERE tile = ? AND date = ? AND digest = ?"
        key = self.tile, date, digest
        ledger.change(f"UPDATE pieces SET lost = ? {same}", lost, *key)
        for product, granule, recipe in ledger.tuples(
            f"SELECT product, granule, recipe FROM pieces {same}", *key
        ):
            ledger.change(
                f"UPDATE granules SET stored = {_STORED}"
                " WHERE tile = ?1 AND product = ?2 AND recipe = ?3 AND id = ?4",
                *(self.tile, product, recipe, granule),
            )

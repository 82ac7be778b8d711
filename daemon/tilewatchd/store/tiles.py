"""The ledger's record of a tile as a whole: its grid, and what its results rest on."""

import datetime as dt
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from tilewatch.granules.grid import Grid
from tilewatchd.config.tiles import Tile
from tilewatchd.store.frame import Frame, grid_from_json, grid_to_json
from tilewatchd.store.granules import Granules, Record
from tilewatchd.store.ledger import Row
from tilewatchd.store.recipes import recipes, stored_recipes
from tilewatchd.store.state import State


@dataclass(frozen=True)
class Basis:
    """Which observations a tile's results are made from: those of each product's recipe, between two days."""

    recipes: Mapping[str, str]
    start: dt.date | None
    end: dt.date | None

    @classmethod
    def wanted(cls, tile: Tile, frame: Frame) -> "Basis":
        digests = {product: each.digest for product, each in recipes(tile, frame).items()}
        return cls(digests, tile.settings.start, tile.settings.end)

    def to_json(self) -> str:
        return json.dumps({"recipes": self.recipes, "start": self.start, "end": self.end}, default=str)


@dataclass(frozen=True)
class TileRecord:
    """The columns of `tiles`:

    - `grid` is the one that granules are read onto, and `error` says why there is none.
    - `basis` follows the config and that grid only once nothing would be lost by it.
    - `made_with` has digests of the settings, the place and the stages at the last start; and
      `inherited_until`.
    - `cause` says why results are being made again, until they all have been; `progress`, how far that is.
    - `stages` has each stage's state, and `strays` the reason for each date that is left out.
    - `failures` counts the refreshes in a row that met a failure, and `failure` tells of the last.
    - `census` has the counts that `status` shows, with a digest of what they were counted from.
    """

    state: State
    name: str

    def row(self) -> Row:
        return next(iter(self.state.ledger.rows("SELECT * FROM tiles WHERE name = ?", self.name)), {})

    def json(self, column: str) -> Any:
        return json.loads(self.row().get(column) or "null")

    def set(self, **values: object) -> None:
        """Nothing is written where nothing changes, since each commit waits for the disk."""
        if not values.items() <= self.row().items():
            self.state.ledger.put("tiles", {"name": self.name}, **values)

    def stamps(self) -> dict[str, int]:
        """For each of some tables, a number that changes whenever one of the tile's rows there does."""
        return dict(self.state.ledger.tuples("SELECT subject, stamp FROM stamps WHERE tile = ?", self.name))

    @property
    def grid(self) -> Grid | None:
        text = self.row().get("grid")
        return grid_from_json(text) if text else None

    def save_grid(self, grid: Grid) -> None:
        self.set(grid=grid_to_json(grid), error=None)

    @property
    def basis(self) -> Basis | None:
        if (stored := self.json("basis")) is None:
            return None
        start, end = (
            dt.date.fromisoformat(day) if (day := stored.get(end)) else None for end in ("start", "end")
        )
        return Basis(stored["recipes"], start, end)

    @property
    def frame(self) -> Frame | None:
        """That of the basis."""
        for product, digest in basis.recipes.items() if (basis := self.basis) else ():
            if recipe := stored_recipes(self.state, self.name, product).get(digest):
                return recipe.frame
        return None

    @property
    def newest_told(self) -> dt.date | None:
        """The date of the newest image that any of its alerts take in. None until its backfill is over."""
        ((day,),) = self.state.ledger.tuples("SELECT max(newest) FROM reconciled WHERE tile = ?", self.name)
        return day and dt.date.fromisoformat(day)

    @property
    def inherited_until(self) -> dt.date | None:
        """For a tile that 0.1.0 began, the last day that it had stored.

        That release took an overpass's day in UTC. Days up to this one still are, so that a granule which is
        reprocessed or read again stays with the others of its overpass.
        """
        day = (self.json("made_with") or {}).get("inherited_until")
        return dt.date.fromisoformat(day) if day else None

    def note_cause(self, cause: str) -> None:
        """What now changes in the tile's findings is no news about the land. An upgrade outranks the rest."""
        keep = "cause = CASE cause WHEN 'upgrade' THEN cause ELSE ? END"
        with self.state.ledger.transaction():
            if self.newest_told:
                self.state.ledger.change(f"UPDATE tiles SET {keep} WHERE name = ?", cause, self.name)
                self.state.ledger.change(f"UPDATE reconciled SET {keep} WHERE tile = ?", cause, self.name)


def as_begun(state: State, tile: Tile) -> Tile:
    """With the default period of the release that began it, on which its products' paths depend."""
    begun_earlier = tile.first_period != tile.period and TileRecord(state, tile.name).inherited_until
    return replace(tile, period=tile.first_period) if begun_earlier else tile


def intake_frame(state: State, tile: Tile) -> Frame | None:
    """The frame that granules are read onto. None until the tile's grid is known."""
    grid = TileRecord(state, tile.name).grid
    return Frame(grid, tile.area) if grid else None


def stored_frame(state: State, tile: Tile) -> Frame | None:
    """The frame of the tile's products, which may not be the config's yet."""
    return TileRecord(state, tile.name).frame or intake_frame(state, tile)


def unread(state: State, tile: Tile) -> list[Record]:
    """Granules that wait to be read, or have failed to be."""
    granules, frame, own = Granules(state, tile.name), intake_frame(state, tile), tile.settings
    current = Basis.wanted(tile, frame).recipes if frame else {}
    until = TileRecord(state, tile.name).inherited_until
    return [
        replace(record, entry=replace(record.entry, utc_until=until))
        for product in tile.products
        for record in granules.unread(product, own.start, own.end, current.get(product, ""))
    ]

"""The ledger's record of each tile's grid, and the observations that lie on it."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby

from tilewatch.granules.grid import Grid
from tilewatchd.config.tiles import Tile
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame, grid_from_json, grid_to_json
from tilewatchd.store.granules import Granules, Record
from tilewatchd.store.observations import Observation
from tilewatchd.store.state import State


def stored_frame(state: State, tile: Tile) -> Frame | None:
    """None until the tile's grid is known."""
    rows = state.ledger.rows("SELECT grid FROM tiles WHERE name = ? AND grid IS NOT NULL", tile.name)
    return Frame(grid_from_json(rows[0]["grid"]), tile.area) if rows else None


def save_grid(state: State, tile: Tile, grid: Grid) -> None:
    text = grid_to_json(grid)
    if not state.ledger.rows(
        "SELECT 1 FROM tiles WHERE name = ? AND grid = ? AND error ISNULL", tile.name, text
    ):
        state.ledger.put("tiles", {"name": tile.name}, grid=text, error=None)


def recipes(tile: Tile, frame: Frame) -> dict[str, str]:
    """For each product, a digest of all that decides its pieces. Pieces of another recipe are never used."""
    return {name: digest([frame, description]) for name, description in tile.descriptions.items()}


def unread(state: State, tile: Tile, frame: Frame | None) -> list[Record]:
    """Granules that wait to be read, or have been set aside."""
    granules, current = Granules(state, tile.name), recipes(tile, frame) if frame else {}
    return [
        record
        for product in tile.products
        for record in granules.unread(
            product, tile.settings.start, tile.settings.end, current.get(product, "")
        )
    ]


@dataclass(frozen=True)
class Snapshot:
    """A tile's observations at one moment. `pieces` has them by year and product as lines of text, which
    are quick to fetch and to compare: most passes need only the last few years as objects.
    """

    state: State
    tile: str
    pieces: Mapping[int, Mapping[str, str]]

    @cached_property
    def years(self) -> range:
        return range(min(self.pieces), max(self.pieces) + 1) if self.pieces else range(0)

    @cached_property
    def marks(self) -> dict[int, str]:
        return {year: digest(own) for year, own in self.pieces.items()}

    def observations(self, year: int) -> list[Observation]:
        """By date and product."""
        days: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
        for product, text in self.pieces.get(year, {}).items():
            for date, name, layers in (line.split(" ", 2) for line in text.splitlines()):
                days[date, product][name] = layers
        return [self._observation(*key, own) for key, own in sorted(days.items())]

    def _observation(self, date: str, product: str, pieces: Mapping[str, str]) -> Observation:
        return Observation(
            product,
            dt.date.fromisoformat(date),
            tuple(self.state.piece_path(self.tile, date, each) for each in pieces),
            _layers(" ".join(pieces.values())),
            next(iter(pieces)) if len(pieces) == 1 else digest(list(pieces)),
        )


@cache
def _layers(names: str) -> frozenset[str]:
    return frozenset(names.split())


def snapshot(state: State, tile: Tile, frame: Frame) -> Snapshot:
    pieces: dict[int, dict[str, str]] = defaultdict(dict)
    for product, recipe in recipes(tile, frame).items():
        lines = Granules(state, tile.name).pieces(product, recipe, tile.settings.start, tile.settings.end)
        for year, own in groupby(lines, lambda line: line[:4]):
            pieces[int(year)][product] = "\n".join(own)
    return Snapshot(state, tile.name, dict(pieces))

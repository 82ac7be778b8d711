"""A tile's observations, as the ledger has them at one moment."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby

from tilewatchd.config.tiles import Tile
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Granules
from tilewatchd.store.observations import Observation
from tilewatchd.store.state import State
from tilewatchd.store.tiles import recipes


@dataclass(frozen=True)
class Snapshot:
    """`pieces` has them by year and product as lines of text, which are quick to fetch and to compare."""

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

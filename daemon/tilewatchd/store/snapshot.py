"""A tile's observations, as the ledger has them at one moment."""

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import groupby

from tilewatch.granules.overpasses import zone_of
from tilewatch.granules.product import Product, Utm
from tilewatchd.config.tiles import Tile
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import FEW
from tilewatchd.store.observations import Observation
from tilewatchd.store.pieces import SUPERSEDED, Pieces
from tilewatchd.store.preference import Candidate, overpass_numbers
from tilewatchd.store.state import State
from tilewatchd.store.tiles import Basis, stored_frame

# A product is dated by its first day in UTC, and this machine's clock may be a little behind.
_AHEAD = dt.timedelta(2)
# Landsat's early record has gaps of several years that are real, so only a longer one makes a date suspect.
_LONE = dt.timedelta(3650)
_NAMELESS = '["", "", "", null]'

_Listed = tuple[str, str, Candidate]  # a piece's digest, its layers and its granule


@dataclass(frozen=True)
class Snapshot:
    """`pieces` has them by year and product as lines of text, which are quick to fetch and to compare."""

    state: State
    tile: str
    pieces: Mapping[int, Mapping[str, str]]
    strays: Mapping[str, str]  # the reason for each date that is left out
    products: Mapping[str, Product]
    zone: int | None  # the UTM zone of the tile's grid

    @cached_property
    def years(self) -> range:
        return range(min(self.pieces), max(self.pieces) + 1) if self.pieces else range(0)

    @cached_property
    def optical(self) -> "Snapshot":
        return self._only(radar=False)

    @cached_property
    def radar(self) -> "Snapshot":
        return self._only(radar=True)

    def _only(self, radar: bool) -> "Snapshot":
        years = (
            (year, {name: text for name, text in own.items() if self.products[name].radar == radar})
            for year, own in self.pieces.items()
        )
        return replace(self, pieces={year: own for year, own in years if own})

    @cached_property
    def digests(self) -> dict[int, str]:
        return {year: digest(own) for year, own in self.pieces.items()}

    def observations(self, year: int) -> list[Observation]:
        """By date and product."""
        days: dict[tuple[str, str], list[_Listed]] = defaultdict(list)
        for product, text in self.pieces.get(year, {}).items():
            for piece, _, granule in (line.partition("\t") for line in text.split("\n")):
                date, name, layers = piece.split(" ", 2)
                days[date, product].append((name, layers, Candidate(*json.loads(granule or _NAMELESS))))
        return [self._observation(*key, own) for key, own in sorted(days.items())]

    def _rank(self, piece: _Listed) -> tuple[object, ...]:
        return piece[1].endswith(SUPERSEDED), piece[2].rank(self.zone)

    def _observation(self, date: str, product: str, listed: Sequence[_Listed]) -> Observation:
        ranked = sorted(listed, key=self._rank) if listed[1:] else listed
        distinct: dict[str, _Listed] = {}
        for each in ranked:
            distinct.setdefault(each[0], each)
        names, layers, granules = zip(*distinct.values(), strict=True)
        sensors = tuple(
            self.products[product].sensor_of(each.id) if each.id else product for each in granules
        )
        older = sum(each.endswith(SUPERSEDED) for each in layers)
        overpasses = overpass_numbers(granules[: len(names) - older]) if names[1:] else ()
        content = digest([names, overpasses]) if names[1:] else names[0]
        return Observation(
            product,
            dt.date.fromisoformat(date),
            tuple(self.state.piece_path(self.tile, date, each) for each in names),
            _layers(" ".join(each.removesuffix(SUPERSEDED) for each in layers)),
            content if set(sensors) == {product} else digest([content, sensors]),
            sensors,
            overpasses=overpasses,
            superseded=older,
        )


@cache
def _layers(names: str) -> frozenset[str]:
    return frozenset(names.split())


def snapshot(state: State, tile: Tile, basis: Basis) -> Snapshot:
    lines = {
        product: Pieces(state, tile.name).lines(
            product,
            recipe,
            basis.start,
            basis.end,
            named=_needs_names(tile.products[product]),
            older=tile.products[product].partial_editions,
            sources=tile.settings.source,
        )
        for product, recipe in basis.recipes.items()
        if product in tile.products
    }
    strays = _stray_dates(sorted({line[:10] for own in lines.values() for line in own}), basis)
    pieces: dict[int, dict[str, str]] = defaultdict(dict)
    for product, every in lines.items():
        for year, own in groupby((line for line in every if line[:10] not in strays), lambda line: line[:4]):
            pieces[int(year)][product] = "\n".join(own)
    frame = stored_frame(state, tile)
    zone = zone_of(frame.grid.wkt) if frame else None
    return Snapshot(state, tile.name, dict(pieces), strays, tile.products, zone)


def _needs_names(product: Product) -> bool:
    """To tell its satellites apart, or its overpasses and zones."""
    return bool(product.satellites) or isinstance(product.lattice, Utm)


def _stray_dates(dates: Sequence[str], basis: Basis) -> dict[str, str]:
    """Those that have not come yet, and a few that would more than double the length of the record.

    A slip in a file's name would otherwise have every period in between filled.
    """
    today = str(dt.datetime.now(dt.UTC).date() + _AHEAD)
    strays = {
        day: f"it is dated {day}, which is in the future: correct its name" for day in dates if day > today
    }
    days = [dt.date.fromisoformat(day) for day in dates if day not in strays]
    for key, ordered in (("start", days), ("end", days[::-1])):
        for count in range(1, min(FEW, len(days) // 3) + 1) if getattr(basis, key) is None else ():
            gap, rest = abs(ordered[count] - ordered[count - 1]), abs(ordered[-1] - ordered[count])
            if gap > max(_LONE, rest):
                remedy = f"correct its name, or if it is right, set the tile's {key} to include it"
                far = f"{gap.days // 365} years from the other images"
                strays |= {str(day): f"it is dated {day}, {far}: {remedy}" for day in ordered[:count]}
    return strays

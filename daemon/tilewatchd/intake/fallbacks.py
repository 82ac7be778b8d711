"""Which source gives each acquisition, where several have one product.

The first that has it gives it, and the others' granules are spare. One that was read while an earlier source
was late or failing makes way once that source's has been read, so the order of the answers leaves no trace.
What the tile already holds is not fetched again from a source that is added in front.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from tilewatch.granules.product import Product
from tilewatchd.config.tiles import Tile
from tilewatchd.store.granules import Granules, Missing
from tilewatchd.store.ledger import Row
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord

_OF_PRODUCT = "tile = ? AND product = ?"


@dataclass(frozen=True)
class Offer:
    """A granule, as far as it bears on the choice."""

    id: str
    source: str
    place: int  # of its source in the tile's list
    slot: str | None  # None unless its name tells the acquisition
    days: frozenset[str]
    whole: bool  # whether it is known to hold no other days
    read: bool = False
    sound: bool = True  # neither it nor its source's listing is failing
    ahead: Sequence[str] = ()  # the sources that were preferred to its own when it was read

    def stands_for(self, other: "Offer") -> bool:
        """If the two are of one acquisition."""
        if self.source == other.source or (self.slot and other.slot and self.slot != other.slot):
            return False
        if self.read:
            return self.place < other.place or not (other.read or other.source in self.ahead)
        return self.place < other.place and self.sound and not other.read


def stamped_slot(product: Product, granule: str, slot: str) -> str | None:
    """A granule's slot, unless that is only its name for want of the product's stamp in it."""
    stamped = product.stamp and (re.search(product.stamp.pattern, granule) or slot not in granule)
    return slot if stamped else None


def spare_among(offers: Sequence[Offer]) -> set[str]:
    """The ids of those that others stand for."""
    spare = _stood_for(offers, lambda each: each.read)
    return spare | _stood_for(offers, lambda each: not each.read and each.id not in spare)


def _stood_for(offers: Sequence[Offer], counts: Callable[[Offer], bool]) -> set[str]:
    by_day = defaultdict(list)
    for offer in filter(counts, offers):
        for day in offer.days:
            by_day[day].append(offer)
    return {
        offer.id
        for offer in offers
        if offer.whole and offer.days
        if all(any(each.stands_for(offer) for each in by_day[day]) for day in offer.days)
    }


def follow_sources(state: State, tile: Tile) -> None:
    """At a start. The granules of a source that has left the tile's list stay until another has them."""
    ledger = state.ledger
    with ledger.transaction():
        for product in tile.products:
            sources, key = tile.sources_of(product), (tile.name, product)
            others = f"{_OF_PRODUCT} AND source NOT IN (SELECT value FROM json_each(?))"
            if not sources[1:]:
                _claim(state, key, sources[0])
            ledger.change(f"DELETE FROM feeds WHERE {others}", *key, json.dumps(sources))
            left = ledger.tuples(
                f"SELECT id FROM granules WHERE {others} AND NOT withdrawn", *key, json.dumps(sources)
            )
            Granules(state, tile.name).note_missing(product, {name: Missing.UNNAMED for (name,) in left})


def _claim(state: State, key: tuple[str, str], source: str) -> None:
    """A product's only source has what names no source; and all the rest, if it takes another's place."""
    is_new = not state.ledger.tuples(
        f"SELECT 1 FROM granules WHERE {_OF_PRODUCT} AND source = ? LIMIT 1", *key, source
    )
    for table in ("granules", "feeds"):
        unowned = _OF_PRODUCT if is_new else f"{_OF_PRODUCT} AND source = ''"
        state.ledger.change(f"UPDATE OR IGNORE {table} SET source = ? WHERE {unowned}", source, *key)
    spare = f"{_OF_PRODUCT} AND missing AND missing = ? AND source = ?"
    state.ledger.change(
        f"UPDATE granules SET missing = 0, withdrawn = 0 WHERE {spare}", *key, Missing.SPARE, source
    )


def grounds(state: State, tile: Tile) -> object:
    """It changes with all that `choose_sources` goes by, and costs the same however long the history is."""
    return TileRecord(state, tile.name).stamps().get("granules"), _failing(state, tile)


def _failing(state: State, tile: Tile) -> set[tuple[str, str]]:
    """The products and sources of those feeds."""
    return set(
        state.ledger.tuples("SELECT product, source FROM feeds WHERE tile = ? AND error NOT NULL", tile.name)
    )


def choose_sources(state: State, tile: Tile) -> set[str]:
    """Mark the spare granules. Gives the sources whose granules have become spare, or have ceased to be."""
    changed = set()
    for product in (each for each in tile.products if tile.sources_of(each)[1:]):
        sources = tile.sources_of(product)
        with state.ledger.transaction():
            rows = _in_the_running(state, tile, product)
            spare = spare_among(list(_offers(state, tile, product, rows)))
            for row in rows:
                is_spare = row["id"] in spare
                ahead = json.dumps(sources[: sources.index(row["source"])])
                now = {
                    "missing": Missing.GONE if row["missing"] == Missing.GONE else Missing.SPARE * is_spare,
                    "withdrawn": is_spare and row["read"],
                    "ahead": row["ahead"] if row["read"] else ahead,
                }
                if not now.items() <= row.items():
                    own = f"SET missing = ?, withdrawn = ?, ahead = ? WHERE {_OF_PRODUCT} AND id = ?"
                    state.ledger.change(
                        f"UPDATE granules {own}", *now.values(), tile.name, product, row["id"]
                    )
                if any(now[name] != row[name] for name in ("missing", "withdrawn")):
                    changed.add(row["source"])
    return changed


def _in_the_running(state: State, tile: Tile, product: str) -> list[Row]:
    """Those that are listed, or that are kept although their source has removed them."""
    rows = state.ledger.rows(
        "SELECT id, source, slot, date, one_date, missing, withdrawn, ahead, error, stored NOT NULL AS read"
        f" FROM granules WHERE {_OF_PRODUCT} AND stray ISNULL",
        *(tile.name, product),
    )
    keeps = {name: tile.sources[name].keep_removed for name in tile.sources_of(product)}

    def counts(row: Row) -> bool:
        kept = row["missing"] == Missing.GONE and keeps[row["source"]] and not row["withdrawn"]
        return kept or row["missing"] in (Missing.NO, Missing.SPARE)

    return [row for row in rows if row["source"] in keeps and counts(row)]


def _offers(state: State, tile: Tile, product: str, rows: Iterable[Row]) -> Iterable[Offer]:
    key = tile.name, product
    failing = _failing(state, tile)
    held = defaultdict(set)
    for granule, day in state.ledger.tuples(f"SELECT granule, date FROM pieces WHERE {_OF_PRODUCT}", *key):
        held[granule].add(day)
    for row in rows:
        slot = stamped_slot(tile.products[product], row["id"], row["slot"])
        # Only an open file shows whether it is a stack, and whether it lies on the tile.
        opened = row["read"] and not (slot or row["one_date"])
        yield Offer(
            row["id"],
            row["source"],
            tile.settings.source.index(row["source"]),
            slot,
            frozenset(held[row["id"]] if opened else filter(None, [row["date"]])),
            bool(opened or slot or row["one_date"]),
            bool(row["read"]),
            not row["error"] and (product, row["source"]) not in failing,
            json.loads(row["ahead"] or "[]"),
        )

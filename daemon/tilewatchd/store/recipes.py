"""A recipe is all that decides what a product's granules are decoded to: a frame, and a description."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

import shapely

from tilewatch.blocks import moved, overlap, shape_of, strips, within
from tilewatchd.config.tiles import Tile
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame, grid_from_json, grid_to_json
from tilewatchd.store.schema import UNINDEX
from tilewatchd.store.state import State

# Keys of a `[products]` table that say which files to take, or what they stand for, and alter no pixel.
_NOT_DECODING = ("files", "days", "bands")


class Reuse(IntEnum):
    """How much of what one recipe asks for can be cut from the pieces of another."""

    NONE = 0
    PART = 1
    ALL = 2


@dataclass(frozen=True)
class Recipe:
    """`description` is one of `Tile.descriptions`, as JSON gives it back."""

    frame: Frame
    description: list[Any]

    @cached_property
    def digest(self) -> str:
        return digest([self.frame, self.description])

    @property
    def bands(self) -> list[str]:
        return list(self.description[-1])

    @property
    def _table(self) -> Mapping[str, Any]:
        """Of a user's own product. A built-in one is described by its revision."""
        return self.description[0] if isinstance(self.description[0], dict) else {}

    @property
    def _amendments(self) -> list[Any]:
        """What the config says of a built-in product, if anything."""
        return [] if self._table else self.description[1:-1]

    @property
    def files(self) -> str | None:
        return self._table.get("files")

    def reads_like(self, other: "Recipe") -> bool:
        """Whether the two share a band, and give every band that they share the same values and dates."""
        shared = set(self.bands) & set(other.bands)
        rules = [{k: v for k, v in each._table.items() if k not in _NOT_DECODING} for each in (self, other)]
        layers = [[each._table.get("bands", {}).get(band) for band in shared] for each in (self, other)]
        if (
            not shared
            or rules[0] != rules[1]
            or layers[0] != layers[1]
            or self._amendments != other._amendments
        ):
            return False
        # The list of a stack's dates grows with the stack.
        dates: list[list[str]] = [each.description[1] if each._table else [] for each in (self, other)]
        fewer, more = sorted(dates, key=len)
        return bool(fewer) == bool(more) and fewer == more[: len(fewer)]

    def reuse_of(self, old: "Recipe") -> Reuse:
        if not self.reads_like(old) or self.frame.grid.place_of(old.frame.grid) is None:
            return Reuse.NONE
        # A built-in product's new revision corrects its decoding. The old pieces serve until it has run.
        corrected = not self._table and self.description[0] != old.description[0]
        whole = not corrected and set(self.bands) <= set(old.bands) and self._lies_within(old.frame)
        return Reuse.ALL if whole else Reuse.PART

    def _lies_within(self, old: Frame) -> bool:
        """With no area, a tile's pieces hold the whole of their granules."""
        if old.area is None or self.frame.area is None:
            return old.area is None
        place = old.grid.place_of(self.frame.grid)
        if not place or not (shared := overlap(place, old.grid.whole)):
            return False
        inside = self.frame.inside
        parts = (moved(each, shared) for each in strips(shape_of(shared)))
        return sum(int((inside[within(e, place)] & old.inside[e]).sum()) for e in parts) == len(inside)

    def to_json(self) -> str:
        area = None if self.frame.area is None else self.frame.area.wkb_hex
        return json.dumps({"grid": grid_to_json(self.frame.grid), "area": area, "product": self.description})


@lru_cache(maxsize=64)
def recipe_from_json(text: str) -> Recipe:
    content = json.loads(text)
    area = None if content["area"] is None else shapely.from_wkb(content["area"])
    return Recipe(Frame(grid_from_json(content["grid"]), area), content["product"])


def recipes(tile: Tile, frame: Frame) -> dict[str, Recipe]:
    """For each of the tile's products."""
    return {
        name: Recipe(frame, json.loads(json.dumps(description, default=str)))
        for name, description in tile.descriptions.items()
    }


def stored_recipes(state: State, tile: str, product: str) -> dict[str, Recipe]:
    """By digest. Format 1 kept only digests, so one of its recipes is known once a config has spelt it."""
    rows = state.ledger.tuples(
        "SELECT digest, content FROM recipes WHERE tile = ? AND product = ?", tile, product
    )
    return {key: recipe_from_json(content) for key, content in rows}


def save_recipes(state: State, tile: Tile, frame: Frame) -> None:
    for product, recipe in recipes(tile, frame).items():
        if recipe.digest not in stored_recipes(state, tile.name, product):
            key = {"tile": tile.name, "product": product, "digest": recipe.digest}
            with state.ledger.transaction():
                state.ledger.insert("recipes", key | {"content": recipe.to_json()})
                state.ledger.change(f"{UNINDEX} WHERE tile = ? AND recipe = ?", tile.name, recipe.digest)

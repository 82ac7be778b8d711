"""Following a change of settings that decide a tile's observations, without losing any of its history.

The products move to a new basis only when every image has followed: by being cut from the stored pieces, or
by being read again. A change that images cannot follow is held until it is undone or accepted.
"""

import json
import shlex
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import shapely
from shapely.affinity import translate

from tilewatch.granules.grid import LONLAT
from tilewatchd.config.loading import Config
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import log_failure
from tilewatchd.intake.decoding import recut
from tilewatchd.intake.fallbacks import follow_sources
from tilewatchd.intake.grids import declared_lattice, grid_from_footprints
from tilewatchd.log import log
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import FEW, Granules, between
from tilewatchd.store.holds import Holds
from tilewatchd.store.ledger import Row
from tilewatchd.store.pieces import Piece, Pieces
from tilewatchd.store.recipes import Recipe, Reuse, recipes, save_recipes, stored_recipes
from tilewatchd.store.records import note_change
from tilewatchd.store.state import State
from tilewatchd.store.tiles import Basis, TileRecord, intake_frame, unread


def place_digest(tile: Tile) -> str:
    """Equal for two tiles that would store the same observations."""
    source = tile.first_source.model_dump(mode="json", include={"kind", "url", "path"})
    if "path" in source:  # the whole of it would change when the config's folder moves
        source["path"] = Path(source["path"]).name
    return digest([source, _asked(tile)[:-2]])


def _asked(tile: Tile) -> list[object]:
    own = tile.settings
    return [tile.area and tile.area.wkb_hex, own.crs, own.resolution, tile.descriptions, own.start, own.end]


@dataclass(frozen=True)
class Change:
    state: State
    tile: Tile

    @property
    def _record(self) -> TileRecord:
        return TileRecord(self.state, self.tile.name)

    def prepare(self) -> None:
        """At a start, before the tile's source is asked."""
        if frame := intake_frame(self.state, self.tile):
            # Format 1 kept no recipes. If the settings are still those, this spells them out.
            save_recipes(self.state, self.tile, frame)
            self._follow_renamed_products()
        follow_sources(self.state, self.tile)

    def bars_polls(self, config: Config) -> bool:
        """Whether the tile has been moved or renamed, so that nothing may be fetched until
        that is accepted.
        """
        reason = self.renamed(config) or (self.tile.area and self._moved(self.tile.area))
        return bool(reason and self._hold(reason))

    def carry_over(self, frame: Frame, run: Callable[..., list[Piece]]) -> None:
        """Give the config's recipes whatever the stored pieces hold for them. `run` has a worker do a job."""
        pieces = Pieces(self.state, self.tile.name)
        save_recipes(self.state, self.tile, frame)
        for product, new in recipes(self.tile, frame).items():
            pieces.take_up(product, new.digest)
            for key, old, reuse in self._reusable(product, new):
                if reuse == Reuse.ALL and (old.frame.digest, old.bands) == (frame.digest, new.bands):
                    pieces.relabel(product, key, new.digest)
                ids = {row["id"] for row in pieces.left_behind(product, key, new.digest)}
                for record in Granules(self.state, self.tile.name).records(product, ids):
                    own = pieces.of_granule(product, record.entry.id, key)
                    paths = [self.state.piece_path(self.tile.name, row["date"], row["digest"]) for row in own]
                    try:
                        with self.state.scratch() as folder:
                            cut = run(recut, paths, old.frame.grid, frame, new.bands, folder)
                            pieces.store(
                                record, new.digest, cut, own[0]["revision"] if reuse == Reuse.ALL else ""
                            )
                    except Exception as error:
                        log_failure(
                            "granule not carried over", error, tile=self.tile.name, granule=record.entry.id
                        )
                if reuse == Reuse.ALL:
                    pieces.pass_on_empty(product, key, new.digest)

    def bars_fetching(self, frame: Frame) -> bool:
        """Whether it is known already that images would be lost, and that has not been accepted."""
        if self._record.basis in (None, Basis.wanted(self.tile, frame)):
            return False
        gone = [row for row in self._left_behind(frame) if row["missing"]]
        reason = self._moved(_outline(frame)) or self._loss(gone)
        return bool(reason and self._hold(reason))

    def settle(self) -> Basis | None:
        """The basis that results are to be made from now. None while the products must stay as they are."""
        frame, old = intake_frame(self.state, self.tile), self._record.basis
        if frame is None or self._record.row()["error"]:
            return None
        new = Basis.wanted(self.tile, frame)
        if (reason := self._files_lost(new)) and self._hold(reason):
            return None
        if old not in (None, new):
            behind, waiting = (
                self._left_behind(frame),
                any(not e.error for e in unread(self.state, self.tile)),
            )
            if self.bars_fetching(frame) or (waiting and (behind or self._is_empty(new))):
                return None
            if (cost := self._loss(behind) or self._emptied(new)) and self._hold(cost):
                return None
        if old != new:
            self._adopt(frame, new, old)
        if not reason:
            Holds(self.state, self.tile.name).lift("change")
        return new

    def forecast(self, frame: Frame, listed: Collection[str] | None = None) -> str | None:
        """What it will cost to read the tile onto this frame, if anything.

        `listed` are the source's granules.
        """
        basis, count, gone = self._record.basis, 0, []
        if moved := self._moved(self.tile.area or _outline(frame)):
            return moved
        for product, new in recipes(self.tile, frame).items():
            key = basis.recipes.get(product) if basis else None
            old = stored_recipes(self.state, self.tile.name, product).get(key or "")
            if key in (None, new.digest) or (reuse := new.reuse_of(old) if old else Reuse.NONE) == Reuse.ALL:
                continue
            rows = Pieces(self.state, self.tile.name).left_behind(product, key or "", new.digest)
            absent = {
                row["id"]
                for row in rows
                if row["missing"] or (listed is not None and row["id"] not in listed)
            }
            count += len({row["id"] for row in rows} - absent)
            gone += [row for row in rows if row["id"] in absent and reuse == Reuse.NONE]
        return self._loss(gone) or (
            f"The new settings have {count:,} granules fetched again." if count else None
        )

    def _reusable(self, product: str, new: Recipe) -> list[tuple[str, Recipe, Reuse]]:
        """The best first."""
        others = (
            each
            for each in stored_recipes(self.state, self.tile.name, product).items()
            if each[0] != new.digest
        )
        found = [(key, old, reuse) for key, old in others if (reuse := new.reuse_of(old))]
        return sorted(
            found, key=lambda each: (-each[2], -len(each[1].frame.inside), -len(each[1].bands), each[0])
        )

    def _left_behind(self, frame: Frame) -> list[Row]:
        """The pieces that the products rest on, and that have nothing in their place under the config."""
        old, pieces, rows = self._record.basis, Pieces(self.state, self.tile.name), []
        first, last = between(self.tile.settings.start, self.tile.settings.end)
        for product, new in Basis.wanted(self.tile, frame).recipes.items():
            if old and old.recipes.get(product, new) != new:
                listed = "SELECT slot FROM granules WHERE tile = ? AND product = ? AND NOT missing"
                editions = {slot for (slot,) in self.state.ledger.tuples(listed, self.tile.name, product)}
                rows += [
                    row
                    for row in pieces.left_behind(product, old.recipes[product], new)
                    if first <= row["date"] <= last and not (row["missing"] and row["slot"] in editions)
                ]
        return rows

    def _adopt(self, frame: Frame, new: Basis, old: Basis | None) -> None:
        with self.state.ledger.transaction():
            self._record.set(basis=new.to_json())
            note_change(self.state.ledger, self.tile.name)
            if old:
                self._record.note_cause("settings")
            for product, recipe in recipes(self.tile, frame).items():
                for key, former, reuse in self._reusable(product, recipe):
                    if reuse == Reuse.ALL == former.reuse_of(recipe):
                        Pieces(self.state, self.tile.name).retire_copied(product, key, recipe.digest)

    def _hold(self, cost: str) -> bool:
        remedy = (
            f"Until that is put right, or you run `tilewatch accept {self.tile.quoted}`,"
            " its products stay as they are."
        )
        token = digest([self._record.row().get("basis"), _asked(self.tile)])
        return Holds(self.state, self.tile.name).unless_accepted("change", token, f"{cost} {remedy}")

    def _loss(self, rows: Collection[Row]) -> str | None:
        if not (days := sorted({row["date"] for row in rows})):
            return None
        why = next(
            (row["error"] for row in rows if row["error"] and not row["missing"]),
            "its source no longer has them",
        )
        return (
            f"The new settings of {self.tile.name} change its pixels, and would cost it {len(days):,}"
            f" image{'s' * (len(days) > 1)}, dated {days[0]} to {days[-1]},"
            f" which cannot be read again ({why})."
        )

    def _moved(self, area: shapely.Geometry) -> str | None:
        if (old := self._record.frame or self._legacy_frame()) is None:
            return None
        if any(translate(_outline(old), turn).intersects(area) for turn in (-360, 0, 360)) or not (
            days := self._days()
        ):
            return None
        return (
            f"{self.tile.name} now lies wholly outside the ground that it has watched,"
            " which would cost it all"
            f" {days:,} of its images. In a bbox, longitude comes first."
        )

    def _legacy_frame(self) -> Frame | None:
        """Where the settings changed along with an upgrade from format 1, only the grid is known."""
        grid = self._record.grid
        return Frame(grid, None) if grid and self._record.basis else None

    def _days(self) -> int:
        basis = self._record.basis
        return len({line[:10] for line in self._lines(basis)}) if basis else 0

    def _lines(self, basis: Basis) -> Iterator[str]:
        for product, recipe in basis.recipes.items():
            yield from Pieces(self.state, self.tile.name).lines(product, recipe, basis.start, basis.end)

    def _is_empty(self, basis: Basis) -> bool:
        return not any(self._lines(basis))

    def _emptied(self, new: Basis) -> str | None:
        if not self._is_empty(new) or not (days := self._days()):
            return None
        return (
            f"The new settings of {self.tile.name} would leave it with none of its {days:,} images:"
            " check its area, products, start and end."
        )

    def _files_lost(self, basis: Basis) -> str | None:
        ((count,),) = self.state.ledger.tuples(
            "SELECT count(*) FROM pieces WHERE tile = ? AND lost AND recipe IN (SELECT value FROM"
            " json_each(?))",
            *(self.tile.name, json.dumps(list(basis.recipes.values()))),
        )
        if count <= FEW:
            return None
        folder = self.state.tile_folder("observations", self.tile.name)
        return (
            f"{count:,} observation files are missing from {folder}, and have not been fetched again:"
            " put them back, and restart."
        )

    def renamed(self, config: Config) -> str | None:
        if self._record.basis:
            return None
        same = "SELECT name FROM tiles WHERE basis NOT NULL AND json_extract(made_with, '$.place') = ?"
        for (name,) in self.state.ledger.tuples(same, place_digest(self.tile)):
            if name not in config.tiles:
                return (
                    f"{self.tile.name} is new, but watches the same place as {name},"
                    " which has left the config. To"
                    " keep its history and alerts, and fetch nothing again,"
                    " stop the daemon and run `tilewatch rename"
                    f" {shlex.quote(name)} {self.tile.quoted}`."
                )
        return None

    def _follow_renamed_products(self) -> None:
        """A `[products]` table under a new name describes the same pixels."""
        ledger, basis, frame = self.state.ledger, self._record.basis, self._record.frame
        if not (basis and frame):
            return
        names, wanted = dict(basis.recipes), recipes(self.tile, frame)
        for former in sorted(basis.recipes.keys() - wanted.keys()):
            old = stored_recipes(self.state, self.tile.name, former).get(basis.recipes[former])
            alike = [
                name
                for name, new in wanted.items()
                if name not in names
                and not self.tile.products[name].built_in
                and old
                and old.files == new.files
                and new.reads_like(old)
                if not ledger.tuples(
                    "SELECT 1 FROM pieces WHERE tile = ? AND product = ?", self.tile.name, name
                )
            ]
            if len(alike) == 1:
                names[alike[0]] = names.pop(former)
                with ledger.transaction():
                    for table in ("feeds", "granules", "pieces", "recipes"):
                        own = f"UPDATE OR REPLACE {table} SET product = ? WHERE tile = ? AND product = ?"
                        ledger.change(own, alike[0], self.tile.name, former)
                    self._record.set(basis=Basis(names, basis.start, basis.end).to_json())
                    note_change(ledger, self.tile.name)
                log.info("product renamed", tile=self.tile.name, old=former, new=alike[0])


def forecast(state: State, config: Config, tile: Tile, listed: Collection[str] | None = None) -> str | None:
    """What the config will cost the tile's stored history, if anything.

    Nothing is written, and no file read.
    """
    change, own = Change(state, tile), tile.settings
    if TileRecord(state, tile.name).basis is None:
        return change.renamed(config)
    declared = declared_lattice(tile, TileRecord(state, tile.name).grid)
    records = (
        e for name in tile.products for e in Granules(state, tile.name).by_place(name, own.start, own.end)
    )
    footprints = [] if declared and tile.area else [each.footprint for each in records if each.footprint]
    if not footprints and not (declared and tile.area):
        return None
    return change.forecast(
        Frame(grid_from_footprints(state, tile, declared, footprints)[0], tile.area), listed
    )


def _outline(frame: Frame) -> shapely.Geometry:
    if frame.area is not None:
        return frame.area
    west, south, east, north = frame.grid.bounds_in(LONLAT)
    return shapely.box(west, south, east + 360 * (east < west), north)

"""Working off a source's backlog: a granule is fetched once, and decoded for every tile that wants it."""

import datetime as dt
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path

from tilewatch.granules.grid import Grid
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError, SourceDown
from tilewatchd.intake.decoding import decode, survey
from tilewatchd.intake.lattice import choose_grid, declared_lattice, same_grid
from tilewatchd.logs import log, log_failure
from tilewatchd.sources.source import Source
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Granules, Piece, Record
from tilewatchd.store.state import State, too_full
from tilewatchd.store.tiles import recipes, save_grid, stored_frame, unread
from tilewatchd.threads import for_each

# So many outages in a row, and the rest of the backlog waits for the next poll.
_PATIENCE = 6
# So many granules, and the backlog is looked at afresh: new arrivals go ahead of a long backfill.
_BATCH = 1000


@dataclass(frozen=True)
class _Want:
    tile: Tile
    frame: Frame
    record: Record


@dataclass
class Intake:
    """`progress` hears of each granule that has been dealt with, for each tile, and how many are left."""

    state: State
    executor: Executor
    source: Source
    tiles: Sequence[Tile]
    from_catalog: bool
    min_free_gb: float
    progress: Callable[[Tile, int], None]
    _outages: int = 0

    def run(self) -> None:
        self._outages, began = 0, time.time()
        while self._may_go_on() and (backlog := self._backlog(began)):
            for_each(self._take, self._batch(backlog), self.source.connections)

    def _backlog(self, now: float) -> list[list[_Want]]:
        """Newest first, and what has failed before last."""
        wants = defaultdict(list)
        for tile in self.tiles:
            if frame := self._settle_frame(tile, now):
                for record in unread(self.state, tile, frame):
                    if record.retry_at <= now:
                        wants[record.product, record.entry.id].append(_Want(tile, frame, record))
        return sorted(
            wants.values(),
            key=lambda each: (each[0].record.error is None, each[0].record.entry.date or dt.date.max),
            reverse=True,
        )

    def _batch(self, backlog: list[list[_Want]]) -> Iterator[tuple[list[_Want], int]]:
        for done, wants in enumerate(backlog[:_BATCH], 1):
            if not self._may_go_on():
                return
            yield wants, len(backlog) - done

    def _may_go_on(self) -> bool:
        if pause := too_full(self.state.folder, self.min_free_gb):
            log.warning("downloads are paused", reason=pause)
        return not pause and self._outages < _PATIENCE

    def _take(self, turn: tuple[list[_Want], int]) -> None:
        wants, left = turn
        # Tiles may need different files of one granule.
        assets = tuple({each.name: each for want in wants for each in want.record.entry.assets}.values())
        entry = replace(wants[0].record.entry, assets=assets)
        with self.state.scratch() as downloads, self.state.scratch() as folder:
            try:
                with self.source.fetch(entry, downloads, [want.frame.grid for want in wants]) as files:
                    decoded = [(want, self._decode(want, files, folder / want.tile.name)) for want in wants]
                self._outages = 0
                for want, pieces in decoded:
                    if pieces is not None:
                        recipe = recipes(want.tile, want.frame)[want.record.product]
                        Granules(self.state, want.tile.name).store(want.record, recipe, pieces)
                        log.debug("granule stored", tile=want.tile.name, granule=entry.id, dates=len(pieces))
            except Exception as error:
                for want in wants:
                    self._set_aside(want.tile, want.record, error)
        for want in wants:
            self.progress(want.tile, left)

    def _decode(self, want: _Want, files: Sequence[Path], folder: Path) -> list[Piece] | None:
        product = want.tile.products[want.record.product]
        folder.mkdir()
        try:
            return self.executor.submit(
                decode, files, product, want.record.entry, want.frame, folder
            ).result()
        except Exception as error:
            self._set_aside(want.tile, want.record, error)
            return None

    def _set_aside(self, tile: Tile, record: Record, error: Exception) -> None:
        self._outages += isinstance(error, SourceDown)
        reason = log_failure("granule set aside", error, tile=tile.name, granule=record.entry.id)
        Granules(self.state, tile.name).set_aside(record, reason)

    def _settle_frame(self, tile: Tile, now: float) -> Frame | None:
        lattice = declared_lattice(tile, self.from_catalog)
        footprints = [] if lattice and tile.area else self._footprints(tile, now)
        stored = stored_frame(self.state, tile)
        if not footprints and not (lattice and tile.area):
            return stored
        try:
            grid = choose_grid(tile, lattice or footprints[0], footprints)
        except ConfigError as error:
            reason = log_failure("tile has no grid", error, tile=tile.name)
            self.state.ledger.put("tiles", {"name": tile.name}, error=reason)
            return None
        if stored and same_grid(stored.grid, grid):
            grid = stored.grid
        elif stored:
            log.info("grid changed: every granule will be read again", tile=tile.name, shape=grid.shape)
        save_grid(self.state, tile, grid)
        return Frame(grid, tile.area)

    def _footprints(self, tile: Tile, now: float) -> list[Grid]:
        """The grids of the tile's granules, the first product's earliest first. With an area, one will do."""
        footprints, granules, own = [], Granules(self.state, tile.name), tile.settings
        for record in (
            e for product in tile.products for e in granules.by_place(product, own.start, own.end)
        ):
            due = not record.surveyed and record.retry_at <= now and self._outages < _PATIENCE
            # A granule that has become unreadable keeps its last footprint, as it keeps its pieces.
            if footprint := (self._survey(tile, record) if due else None) or record.footprint:
                footprints.append(footprint)
                if tile.area:
                    break
        return footprints

    def _survey(self, tile: Tile, record: Record) -> Grid | None:
        entry, product = record.entry, tile.products[record.product]
        try:
            with self.state.scratch() as folder, self.source.fetch(entry, folder, []) as files:
                footprint = self.executor.submit(survey, files, product, entry).result()
        except Exception as error:
            self._set_aside(tile, record, error)
            return None
        Granules(self.state, tile.name).locate(record, footprint)
        return footprint

"""Working off a source's backlog: a granule is fetched once, and decoded for every tile that wants it.

New granules have a lane of their own, so that they never queue behind old ones.
"""

import datetime as dt
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import structlog

from tilewatch.granules.grid import Grid
from tilewatchd.concurrency import Jobs, Turns, for_each
from tilewatchd.config.sources import Catalog, SourceSettings
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError, SourceDown, log_failure
from tilewatchd.intake.changes import Change
from tilewatchd.intake.decoding import decode, survey
from tilewatchd.intake.grids import declared_lattice, grid_from_footprints, may_touch
from tilewatchd.intake.withdrawals import settle_withdrawals
from tilewatchd.sources.source import Source
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Granules, Record
from tilewatchd.store.pieces import Piece, Pieces
from tilewatchd.store.records import write_records
from tilewatchd.store.state import State, too_full
from tilewatchd.store.tiles import Basis, TileRecord, intake_frame, unread

log = structlog.get_logger()

# So many outages in a row, and the rest of the backlog waits for the next poll.
_PATIENCE = 6
# So many granules, and the backlog is looked at afresh, for retries that have come due.
_BATCH = 1000
# Two daily sensors make so many granules in a fortnight's downtime. More than that is a backfill.
_MOST_NEWS = 32


@dataclass(frozen=True)
class Want:
    """`news` says that the granule is later than any that the tile's alerts take in."""

    tile: Tile
    frame: Frame
    record: Record
    news: bool

    @property
    def recipe(self) -> str:
        return Basis.wanted(self.tile, self.frame).recipes[self.record.product]


@dataclass(frozen=True)
class Listener:
    """`taken` hears of each granule that has been dealt with, and how many its tile and its source have left.

    `news_read` hears that a tile has all of its new granules, and `changed` of any other change to its
    images.
    """

    taken: Callable[[Tile, int, int], None]
    news_read: Callable[[Tile], None]
    changed: Callable[[Tile], None]


class Intake:
    def __init__(
        self,
        state: State,
        jobs: Jobs,
        source: Source,
        settings: SourceSettings,
        min_free_gb: float,
        listener: Listener,
    ) -> None:
        self._state, self._jobs, self._source, self._listener = state, jobs, source, listener
        self._from_catalog, self._keep_removed = isinstance(settings, Catalog), settings.keep_removed
        self._min_free_gb = min_free_gb * self._from_catalog
        self._connections, self._outages, self._stale = Turns(source.connections), 0, False
        # Each tile's lock is held while its grid and basis are settled.
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._carried_to: dict[str, str] = {}
        self._in_hand: dict[tuple[str, str], threading.Lock] = {}

    def take_news(self, tiles: Sequence[Tile]) -> None:
        self._outages, now, wants = 0, time.time(), []
        for tile in tiles:
            news = {each.entry.id for each in self._news(tile, now)}
            # If the other lane is long at work on this tile, it takes these too.
            if news and self._may_go_on() and self._locks[tile.name].acquire(timeout=2):
                try:
                    frame = self._prepare(tile, now, surveyed=news)
                finally:
                    self._locks[tile.name].release()
                wants.append([each for each in self._wants(tile, frame, now) if each.news])
        backlog = _in_turns(wants)
        for_each(self._take, backlog, min(len(backlog), self._source.connections))
        self._stale = True

    def run(self, tiles: Sequence[Tile]) -> None:
        self._outages, began = 0, time.time()
        while self._may_go_on() and (backlog := self._backlog(tiles, began)):
            left = Counter(want.tile.name for wants in backlog for want in wants)
            for_each(partial(self._take_and_count, left), self._batch(backlog), self._source.connections)

    def settle(self, tile: Tile) -> Basis | None:
        """What the tile's results are to be made from. None while they must stay as they are."""
        with self._locks[tile.name]:
            if tile.name not in self._carried_to:
                self._prepare(tile, time.time(), surveyed=())
            basis = Change(self._state, tile).settle()
        write_records(self._state, tile.name)
        return basis

    def _news(self, tile: Tile, now: float) -> list[Record]:
        """A granule with no date in its name is a stack, which may have grown."""
        if (newest := TileRecord(self._state, tile.name).newest_told) is None:
            return []
        due = (each for each in unread(self._state, tile) if each.retry_at <= now and not each.error)
        news = [each for each in due if (each.entry.date or dt.date.max) > newest]
        return news if len(news) <= _MOST_NEWS else []

    def _wants(self, tile: Tile, frame: Frame | None, now: float) -> list[Want]:
        """Newest first, and what has failed before last."""
        if frame is None:
            return []
        due = [each for each in unread(self._state, tile) if each.retry_at <= now]
        due.sort(key=lambda each: (each.error is None, each.entry.date or dt.date.max), reverse=True)
        news = self._news(tile, now)
        return [Want(tile, frame, each, each in news) for each in due]

    def _backlog(self, tiles: Sequence[Tile], now: float) -> list[list[Want]]:
        self._stale, wants = False, []
        for tile in tiles:
            with self._locks[tile.name]:
                frame = self._prepare(tile, now)
                wants.append(self._wants(tile, frame, now))
                if frame and not wants[-1] and settle_withdrawals(self._state, tile, self._keep_removed):
                    self._listener.changed(tile)
                    wants[-1] = self._wants(tile, self._prepare(tile, now), now)  # the grid may shrink
            write_records(self._state, tile.name)
        return _in_turns(wants)

    def _batch(self, backlog: list[list[Want]]) -> Iterator[tuple[list[Want], int]]:
        for done, wants in enumerate(backlog[:_BATCH], 1):
            # It goes on for a while even after a poll, so that frequent polls cannot keep it planning.
            if not self._may_go_on() or (self._stale and done > _MOST_NEWS):
                return
            yield wants, len(backlog) - done

    def _may_go_on(self) -> bool:
        if pause := too_full(self._state.folder, self._min_free_gb):
            log.warning("downloads are paused", reason=pause)
        return not pause and self._outages < _PATIENCE

    def _take_and_count(self, left: Counter[str], turn: tuple[list[Want], int]) -> None:
        self._take(turn[0])
        for want in turn[0]:
            left[want.tile.name] -= 1
            self._listener.taken(want.tile, left[want.tile.name], turn[1])

    def _take(self, wants: list[Want]) -> None:
        key = wants[0].record.product, wants[0].record.entry.id
        with self._in_hand.setdefault(key, threading.Lock()):  # the other lane may have got there first
            wants = [e for e in wants if Granules(self._state, e.tile.name).is_unread(e.record, e.recipe)]
            if wants:
                with self._connections.take(wants[0].tile.name, lambda: any(each.news for each in wants)):
                    self._fetch(wants)
        self._in_hand.pop(key, None)
        for want in wants:
            self._listener.changed(want.tile)
            if want.news and not self._news(want.tile, time.time()):
                self._listener.news_read(want.tile)

    def _fetch(self, wants: list[Want]) -> None:
        # Tiles may need different files of one granule.
        assets = tuple({each.name: each for want in wants for each in want.record.entry.assets}.values())
        entry = replace(wants[0].record.entry, assets=assets)
        with self._state.scratch() as downloads, self._state.scratch() as folder:
            try:
                with self._source.fetch(entry, downloads, [want.frame.grid for want in wants]) as files:
                    decoded = [(want, self._decode(want, files, folder / want.tile.name)) for want in wants]
                self._outages = 0
                for want, pieces in decoded:
                    if pieces is not None:
                        Pieces(self._state, want.tile.name).store(want.record, want.recipe, pieces)
                        log.debug("granule stored", tile=want.tile.name, granule=entry.id, dates=len(pieces))
            except Exception as error:
                for want in wants:
                    self._set_aside(want.tile, want.record, error)

    def _decode(self, want: Want, files: Sequence[Path], folder: Path) -> list[Piece] | None:
        call = decode, files, want.tile.products[want.record.product], want.record.entry, want.frame, folder
        folder.mkdir()
        try:
            return self._jobs.run(want.tile.name, want.news, *call)
        except Exception as error:
            self._set_aside(want.tile, want.record, error)
            return None

    def _set_aside(self, tile: Tile, record: Record, error: Exception) -> None:
        self._outages += isinstance(error, SourceDown)
        reason = log_failure("granule set aside", error, tile=tile.name, granule=record.entry.id)
        Granules(self._state, tile.name).set_aside(record, reason)

    def _prepare(self, tile: Tile, now: float, surveyed: Collection[str] | None = None) -> Frame | None:
        """The frame to read granules onto, if any may be read.

        Only those in `surveyed` are opened, if given.
        """
        if (frame := self._settle_frame(tile, now, surveyed)) is None:
            return None
        change = Change(self._state, tile)
        if self._carried_to.get(tile.name) != frame.digest:
            if cost := change.forecast(frame):
                log.warning("the tile's settings have changed", tile=tile.name, cost=cost)
            change.carry_over(frame, partial(self._jobs.run, tile.name, False))
            self._carried_to[tile.name] = frame.digest
            self._listener.changed(tile)
        return None if change.bars_fetching(frame) else frame

    def _settle_frame(self, tile: Tile, now: float, surveyed: Collection[str] | None) -> Frame | None:
        lattice, record = declared_lattice(tile, self._from_catalog), TileRecord(self._state, tile.name)
        footprints = [] if lattice and tile.area else self._footprints(tile, now, surveyed)
        if not footprints and not (lattice and tile.area):
            return intake_frame(self._state, tile)
        try:
            grid, strays = grid_from_footprints(self._state, tile, lattice, footprints)
        except ConfigError as error:
            record.set(error=log_failure("tile has no grid", error, tile=tile.name))
            return None
        if Granules(self._state, tile.name).note_strays(strays):
            self._listener.changed(tile)
        record.save_grid(grid)
        return Frame(grid, tile.area)

    def _footprints(self, tile: Tile, now: float, surveyed: Collection[str] | None) -> list[Grid]:
        """The grids of the tile's granules, the first product's earliest first.

        With an area, one on it will do.
        """
        footprints, granules, own = [], Granules(self._state, tile.name), tile.settings
        for record in (
            e for product in tile.products for e in granules.by_place(product, own.start, own.end)
        ):
            due = (
                not (record.surveyed or record.missing)
                and record.retry_at <= now
                and self._outages < _PATIENCE
            )
            due &= surveyed is None or record.entry.id in surveyed
            # A granule that has become unreadable keeps its last footprint, as it keeps its pieces.
            if (
                footprint := (self._survey(tile, record, surveyed is not None) if due else None)
                or record.footprint
            ):
                footprints.append(footprint)
                if tile.area and (self._from_catalog or may_touch(tile, footprint)):
                    break
        return footprints

    def _survey(self, tile: Tile, record: Record, urgent: bool) -> Grid | None:
        entry, product = record.entry, tile.products[record.product]
        try:
            with self._state.scratch() as folder, self._source.fetch(entry, folder, []) as files:
                footprint, images = self._jobs.run(tile.name, urgent, survey, files, product, entry)
        except Exception as error:
            self._set_aside(tile, record, error)
            return None
        Granules(self._state, tile.name).locate(record, footprint, images)
        return footprint


def _in_turns(by_tile: Sequence[Sequence[Want]]) -> list[list[Want]]:
    """For each granule, the tiles that want it. Every tile's first comes before any tile's second."""
    granules: dict[tuple[str, str], list[Want]] = defaultdict(list)
    for _, want in sorted((each for own in by_tile for each in enumerate(own)), key=lambda each: each[0]):
        granules[want.record.product, want.record.entry.id].append(want)
    return list(granules.values())

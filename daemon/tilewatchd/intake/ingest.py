"""Working off a source's backlog: a granule is fetched once, and decoded for every tile that wants it.

New granules have a lane of their own, so that they never queue behind old ones.
"""

import datetime as dt
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from pathlib import Path

from tilewatch.granules.grid import Grid
from tilewatch.granules.overpasses import zone_of
from tilewatch.granules.product import Product
from tilewatchd.concurrency import Jobs, Turns, for_each
from tilewatchd.config.sources import Catalog, SourceSettings
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError, SourceDown, log_failure
from tilewatchd.intake.changes import Change
from tilewatchd.intake.decoding import decode, survey
from tilewatchd.intake.fallbacks import choose_sources, grounds
from tilewatchd.intake.grids import declared_lattice, grid_from_footprints, may_touch
from tilewatchd.intake.quality_first import (
    Shortcut,
    fill_the_tile,
    is_scene,
    preferred_pieces,
    quality_files,
    read_quality,
)
from tilewatchd.intake.withdrawals import settle_withdrawals
from tilewatchd.log import log
from tilewatchd.sources.source import Source
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Asset, Granules, Record, Skipped
from tilewatchd.store.pieces import Piece, Pieces
from tilewatchd.store.preference import Candidate
from tilewatchd.store.records import write_records
from tilewatchd.store.state import State, too_full
from tilewatchd.store.tiles import Basis, TileRecord, intake_frame, unread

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

    @property
    def product(self) -> Product:
        return self.tile.products[self.record.product]

    @property
    def granule(self) -> tuple[str, str]:
        return self.record.product, self.record.entry.id


@dataclass(frozen=True)
class Listener:
    """`taken` hears of each granule that has been dealt with, and how many its tile and its source have left.

    `news_read` hears that a tile has all of its new granules, and `changed` of any other change to its
    images. `wanted` hears of a source whose granules may have ceased to be spare.
    """

    taken: Callable[[Tile, int, int], None]
    news_read: Callable[[Tile], None]
    changed: Callable[[Tile], None]
    wanted: Callable[[str], None]


@dataclass(frozen=True)
class Commons:
    """What the intakes of all sources share. A tile's lock is held while its grid and basis are settled."""

    state: State
    jobs: Jobs
    sources: Mapping[str, Source]
    min_free_gb: float
    locks: dict[str, threading.Lock] = field(default_factory=lambda: defaultdict(threading.Lock))
    carried_to: dict[str, str] = field(default_factory=dict)
    chosen_on: dict[str, object] = field(default_factory=dict)  # the `grounds` of each tile's last choice


class Intake:
    def __init__(self, commons: Commons, name: str, settings: SourceSettings, listener: Listener) -> None:
        self._state = commons.state
        self._jobs = commons.jobs
        self._sources = commons.sources
        self._locks = commons.locks
        self._carried_to = commons.carried_to
        self._chosen_on = commons.chosen_on
        self._name = name
        self._source = commons.sources[name]
        self._listener = listener
        self._from_catalog = isinstance(settings, Catalog)
        self._min_free_gb = commons.min_free_gb * self._from_catalog
        self._connections, self._outages, self._stale = Turns(self._source.connections), 0, False
        self._in_hand: dict[tuple[str, str], threading.Lock] = {}

    def take_news(self, tiles: Sequence[Tile]) -> None:
        self._outages, now, wants = 0, time.time(), []
        for tile in tiles:
            self._choose(tile)
            news = {each.entry.id for each in self._news(tile, now) if each.entry.source == self._name}
            # If the other lane is long at work on this tile, it takes these too.
            if news and self._may_go_on() and self._locks[tile.name].acquire(timeout=2):
                try:
                    frame = self._prepare(tile, now, surveyed=news)
                finally:
                    self._locks[tile.name].release()
                wants.append([each for each in self._wants(tile, frame, now) if each.news])
        backlog = self._in_turns(wants)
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
            self._choose(tile)
            if tile.name not in self._carried_to:
                self._prepare(tile, time.time(), surveyed=())
            basis = Change(self._state, tile).settle()
        write_records(self._state, tile.name)
        return basis

    def _choose(self, tile: Tile) -> None:
        if len(tile.sources) == 1:
            return
        with self._state.ledger.transaction():
            if self._chosen_on.get(tile.name) == grounds(self._state, tile):
                return
            changed = choose_sources(self._state, tile)
            self._chosen_on[tile.name] = grounds(self._state, tile)
        for source in changed:
            self._listener.changed(tile)
            self._listener.wanted(source)

    def _news(self, tile: Tile, now: float) -> list[Record]:
        """A granule with no date in its name is a stack, which may have grown."""
        if (newest := TileRecord(self._state, tile.name).newest_told) is None:
            return []
        due = (each for each in unread(self._state, tile) if each.retry_at <= now and not each.error)
        news = [each for each in due if (each.entry.date or dt.date.max) > newest]
        return news if len(news) <= _MOST_NEWS else []

    def _wants(self, tile: Tile, frame: Frame | None, now: float) -> list[Want]:
        """Of any source: newest first, a day's in the mosaic's order, and what has failed before last."""
        if frame is None:
            return []
        with self._state.ledger.transaction():  # or a poll could list a granule that is then fetched unchosen
            self._choose(tile)
            due = [each for each in unread(self._state, tile) if each.retry_at <= now]
        due.sort(key=lambda each: Candidate.of(each.entry).rank(zone_of(frame.grid.wkt)))
        due.sort(key=lambda each: (each.error is None, each.entry.date or dt.date.max), reverse=True)
        news = self._news(tile, now)
        return [Want(tile, frame, each, each in news) for each in due]

    def _backlog(self, tiles: Sequence[Tile], now: float) -> list[list[Want]]:
        self._stale, wants = False, []
        for tile in tiles:
            with self._locks[tile.name]:
                self._choose(tile)
                frame = self._prepare(tile, now)
                wants.append(self._wants(tile, frame, now))
                if frame and not wants[-1] and settle_withdrawals(self._state, tile):
                    self._listener.changed(tile)
                    wants[-1] = self._wants(tile, self._prepare(tile, now), now)  # the grid may shrink
            write_records(self._state, tile.name)
        return self._in_turns(wants)

    def _batch(self, backlog: list[list[Want]]) -> Iterator[tuple[list[Want], int]]:
        taken = list(accumulate(len({want.granule for want in wants}) for wants in backlog))
        for done, wants in enumerate(backlog[:_BATCH], 1):
            # It goes on for a while even after a poll, so that frequent polls cannot keep it planning.
            if not self._may_go_on() or (self._stale and done > _MOST_NEWS):
                return
            yield wants, taken[-1] - taken[done - 1]

    def _may_go_on(self) -> bool:
        if pause := too_full(self._state.folder, self._min_free_gb):
            log.warning("downloads are paused", reason=pause)
        return not pause and self._outages < _PATIENCE

    def _take_and_count(self, left: Counter[str], turn: tuple[list[Want], int]) -> None:
        self._take(turn[0])
        for want in turn[0]:
            left[want.tile.name] -= 1
            self._listener.taken(want.tile, left[want.tile.name], turn[1])

    def _in_turns(self, by_tile: Sequence[Sequence[Want]]) -> list[list[Want]]:
        """For each of this source's granules, the tiles that want it.

        Every tile's first comes before any tile's second. A day's scenes from a catalog share one turn, since
        each may make the next one needless.
        """
        turns: dict[tuple[str, object], list[Want]] = defaultdict(list)
        ours = ([want for want in own if want.record.entry.source == self._name] for own in by_tile)
        for _, want in sorted((each for own in ours for each in enumerate(own)), key=lambda each: each[0]):
            by_day = self._from_catalog and is_scene(want.product)
            turns[(want.record.product, want.record.entry.date) if by_day else want.granule].append(want)
        return list(turns.values())

    def _take(self, wants: list[Want]) -> None:
        for key in dict.fromkeys(want.granule for want in wants):
            self._take_granule([want for want in wants if want.granule == key])

    def _take_granule(self, wants: list[Want]) -> None:
        key = wants[0].granule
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
        """Tiles drop out of `wants` as they turn out to have no use for the granule's bands."""
        with self._state.scratch() as downloads, self._state.scratch() as folder, ExitStack() as stack:
            files: dict[str, Path] = {}

            def fetch(assets: Sequence[Asset]) -> list[Path]:
                entry = replace(
                    wants[0].record.entry.as_listed, assets=tuple(e for e in assets if e.name not in files)
                )
                grids = [want.frame.grid for want in wants]
                return [*stack.enter_context(self._source.fetch(entry, downloads, grids))]

            try:
                first = quality_files(wants[0].product, wants[0].record.entry) if self._from_catalog else ()
                if first:
                    wants = self._left_by(self._is_covered, wants)
                if first and wants:
                    files = {each.name: each for each in fetch(first)}
                    wants = self._left_by(partial(self._ends_with_quality, [*files.values()], folder), wants)
                if wants:
                    paths = [*fetch(_assets(wants)), *files.values()]
                    decoded = [(want, self._decode(want, paths, folder / want.tile.name)) for want in wants]
                    stack.close()  # a folder checks here that its files have not changed
                    for want, pieces in decoded:
                        if pieces is not None:
                            self._store(want, pieces)
                if wants or files:
                    self._outages = 0
            except Exception as error:
                for want in wants:
                    self._set_aside(want.tile, want.record, error)

    def _left_by(self, deals_with: Callable[[Want], bool], wants: Sequence[Want]) -> list[Want]:
        """One tile's failure is no other's."""
        left = []
        for want in wants:
            try:
                left += [] if deals_with(want) else [want]
            except Exception as error:
                self._set_aside(want.tile, want.record, error)
        return left

    def _preferred(self, want: Want) -> list[Path]:
        return preferred_pieces(
            self._state, want.tile.name, want.product, want.record, want.recipe, want.frame
        )

    def _is_covered(self, want: Want) -> bool:
        """Whether the granule has been dealt with before any of it is fetched."""
        if not (preferred := self._preferred(want)):
            return False
        covered = self._jobs.run(want.tile.name, want.news, fill_the_tile, preferred, want.frame)
        return covered and self._skip(want, Shortcut(Skipped.REPEAT), preferred)

    def _ends_with_quality(self, files: Sequence[Path], folder: Path, want: Want) -> bool:
        preferred, screened = self._preferred(want), want.tile.settings.screening.enabled
        if not (preferred or screened):
            return False
        (own := folder / want.tile.name).mkdir()
        call = read_quality, files, want.product, want.record.entry, want.frame, preferred, screened, own
        shortcut = self._jobs.run(want.tile.name, want.news, *call)
        return shortcut is not None and self._skip(want, shortcut, preferred)

    def _skip(self, want: Want, shortcut: Shortcut, preferred: Sequence[Path]) -> bool:
        """A repeat is skipped only if the pieces that it was compared with are still those in use."""
        with self._state.ledger.transaction():
            if shortcut.reason == Skipped.REPEAT and self._preferred(want) != preferred:
                return False
            self._store(want, shortcut.pieces, shortcut.reason)
        return True

    def _store(self, want: Want, pieces: Sequence[Piece], skipped: Skipped | None = None) -> None:
        tile, granule = want.tile.name, want.record.entry.id
        Pieces(self._state, tile).store(want.record, want.recipe, pieces, skipped=skipped)
        log.debug("granule stored", tile=tile, granule=granule, dates=len(pieces), skipped=skipped)

    def _decode(self, want: Want, files: Sequence[Path], folder: Path) -> list[Piece] | None:
        call = decode, files, want.product, want.record.entry, want.frame, folder
        folder.mkdir(exist_ok=True)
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
            if not tile.settings.screening.enabled:
                Granules(self._state, tile.name).want_cloudy_bands()
            self._carried_to[tile.name] = frame.digest
            self._listener.changed(tile)
        return None if change.bars_fetching(frame) else frame

    def _settle_frame(self, tile: Tile, now: float, surveyed: Collection[str] | None) -> Frame | None:
        record = TileRecord(self._state, tile.name)
        lattice = declared_lattice(tile, record.grid)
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
                remote = isinstance(tile.sources.get(record.entry.source), Catalog)
                if tile.area and (remote or may_touch(tile, footprint)):
                    break
        return footprints

    def _survey(self, tile: Tile, record: Record, urgent: bool) -> Grid | None:
        entry, product = record.entry, tile.products[record.product]
        source = self._sources[entry.source]
        try:
            with self._state.scratch() as folder, source.fetch(entry.as_listed, folder, []) as files:
                footprint, images = self._jobs.run(tile.name, urgent, survey, files, product, entry)
        except Exception as error:
            self._set_aside(tile, record, error)
            return None
        Granules(self._state, tile.name).locate(record, footprint, images)
        return footprint


def _assets(wants: Sequence[Want]) -> list[Asset]:
    """Tiles may need different files of one granule."""
    return list({each.name: each for want in wants for each in want.record.entry.assets}.values())

"""Trying out a config: each catalog is searched, its newest granule read, and each receiver reached."""

import datetime as dt
import math
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import TypeVar

from rich.filesize import decimal

from tilewatch.compositing.plausibility import Reading
from tilewatch.compositing.variables import available
from tilewatch.errors import TilewatchError
from tilewatch.granules.overpasses import zone_of
from tilewatch.granules.product import Product
from tilewatchd.alerts.notifiers import reach
from tilewatchd.config.loading import Config
from tilewatchd.config.sources import Catalog, SourceSettings
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import NoCollection, SourceError, explain
from tilewatchd.intake.changes import forecast
from tilewatchd.intake.decoding import decode, survey
from tilewatchd.intake.fallbacks import Offer, spare_among, stamped_slot
from tilewatchd.intake.grids import choose_grid, declared_lattice
from tilewatchd.intake.quality_first import fill_the_tile, is_scene
from tilewatchd.queries import Report
from tilewatchd.queries.endings import ending
from tilewatchd.queries.gaps import longest_gap, radar_advice, suits_radar
from tilewatchd.sources.kinds import open_source
from tilewatchd.sources.source import Source, Unread
from tilewatchd.stages.composite.units import can_be_misread, doubt_about, doubt_about_period, reading_of
from tilewatchd.stages.costs import Cost, backfill_cost
from tilewatchd.stages.masking import masked
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Entry, alias
from tilewatchd.store.observations import Observation, unit_taken
from tilewatchd.store.pieces import Piece
from tilewatchd.store.preference import Candidate, overpass_numbers
from tilewatchd.store.state import read_state

_SAMPLES = 3  # granules tried, since one that the catalog puts over the area may miss it by a corner
_EXAMINED = 12  # granules of a folder, and dates of a stack, at most: enough to see a jump in their values

_NONE_LISTED = "no granule is listed: check the products, their files' names, the area and dates"
_CLOUDY = 70  # percent of a scene, beyond which a tile in it is seldom seen

_T = TypeVar("_T")


@dataclass
class Trial:
    """The sizes are those of one granule, times the number that are likely to be needed.

    `failure` is None where all went well. `state_bytes` are the `stored_bytes` with all that is made of them,
    and `seconds` are those that the backfill will take, downloads included.
    """

    subject: str
    failure: str | None = None
    note: str | None = None
    granules: int | None = None
    first: str | None = None
    last: str | None = None
    download_bytes: int | None = None
    stored_bytes: int | None = None
    longest_gap: Report | None = None
    cost: str | None = None  # why the download is much larger than it need be
    state_bytes: int | None = None
    seconds: int | None = None
    ending: str | None = None  # that all of the tile's satellites end
    unread: Sequence[Unread] = ()  # of the whole source
    source: str | None = None
    used: int | None = None  # of its granules: those that no earlier source has
    backscatter: str | None = None  # what radar's values are taken for
    advice: str | None = None


def check(config: Config, workers: Executor) -> Iterator[Trial]:
    """Nothing is written to the state folder, and no alert is sent."""
    source_of = cache(partial(open_source, config, stop=threading.Event(), workers=workers))
    for tile in config.tiles.values():
        trials = []
        listed: set[str] | None = set()
        clear: list[dt.date] = []
        for product in tile.products.values():
            offers: list[Offer] = []
            names = tile.sources_of(product.name)
            for name in names:
                trial = Trial(f"{tile.name}: {product.name} from {name}", source=name)
                feed = _Feed(source_of(name), name, tile, product, workers, config.compute.at_once)
                entries = feed.try_out(trial, offers, clear)
                ids = (key for each in entries or () for key in (each.id, alias(each.id, name)))
                listed = None if listed is None or entries is None else listed | set(ids)
                trials.append(trial)
            if not offers and not any(each.failure for each in trials[-len(names) :]):
                trials[-1].failure = _NONE_LISTED
        with read_state(config.state_dir) as state:
            trials[-1].ending = ending(tile, tile.first_source)
            trials[-1].advice = radar_advice(state, tile, clear)
            yield from trials
            if cost := forecast(state, config, tile, listed):
                yield Trial(f"{tile.name}: its stored history", note=cost)
    for name, notifier in config.notify.items():
        try:
            reach(notifier)
        except Exception as error:
            yield Trial(f"notifier {name}", explain(error))
        else:
            yield Trial(f"notifier {name}")


@dataclass(frozen=True)
class _Feed:
    source: Source
    name: str  # of the source
    tile: Tile
    product: Product
    workers: Executor
    cores: int

    @property
    def settings(self) -> SourceSettings:
        return self.tile.sources[self.name]

    @property
    def remote(self) -> bool:
        return isinstance(self.settings, Catalog)

    @property
    def connections(self) -> int:
        return self.settings.connections if isinstance(self.settings, Catalog) else 1

    def try_out(self, trial: Trial, offers: list[Offer], clear: list[dt.date]) -> list[Entry] | None:
        """Gives what is listed, if that is known.

        It adds to the product's `offers` from earlier sources, and to the tile's days that may be `clear`.
        """
        entries = None
        try:
            entries, trial.unread = self.entries()
            trial.granules = len(entries)
            offers += (self._offer(each) for each in entries)
            spare = spare_among(offers)
            trial.used = sum(alias(each.id, self.name) not in spare for each in entries)
            if entries:
                days = self.fill_in(trial, entries, trial.used / len(entries))
                clear += () if self.product.radar else days
        except NoCollection as error:
            shared = self.tile.sources_of(self.product.name)[1:]
            trial.note, trial.failure = (explain(error), None) if shared else (None, explain(error))
        except Exception as error:
            trial.failure = explain(error)
        return entries

    def _offer(self, entry: Entry) -> Offer:
        place = self.tile.settings.source.index(self.name)
        slot = stamped_slot(self.product, entry.id, entry.slot)
        days = frozenset([str(entry.date)] if entry.date else [])
        return Offer(alias(entry.id, self.name), self.name, place, slot, days, whole=True)

    def fill_in(self, trial: Trial, entries: list[Entry], share: float) -> list[dt.date]:
        """`share` of the granules will be fetched. Gives the days that are not known to be cloudy."""
        if dates := [str(each.date) for each in entries if each.date and each.one_date]:
            trial.first, trial.last = dates[0], dates[-1]
        trial.longest_gap = self._gap(each.date for each in entries if each.date and each.one_date)
        for entry in self._newest_first(entries)[:_SAMPLES]:
            with tempfile.TemporaryDirectory() as downloads, tempfile.TemporaryDirectory() as pieces:
                frame, made, fetching = self._read(entry, Path(downloads), Path(pieces))
                if made:
                    count = round(share * self._needed(entries, made, frame))
                    # Only an open file shows whether it is a stack. Of several, `status` tells the gap.
                    if not entry.one_date and 1 in (len(entries), len(made)):
                        days = (each.date for each in (made if made[1:] else entries))
                        trial.longest_gap = self._gap(e for e in days if e and self.tile.covers(e))
                    trial.download_bytes = count * _bytes_in(downloads) if self.remote else None
                    trial.cost = _cost(Path(downloads))
                    trial.stored_bytes = count * sum(each.path.stat().st_size for each in made)
                    cost = self._backfill(frame, [e.date for e in entries] + [e.date for e in made])
                    trial.state_bytes = trial.stored_bytes + round(share * cost.bytes)
                    trial.seconds = round(
                        share * cost.seconds / self.cores + count * fetching / self.connections
                    )
                    trial.note = self._lacking(made[-1]) or self._doubt(entries, entry, made, frame)
                    if self.product.radar:
                        trial.backscatter = unit_taken(_observed(made[-1]))
                    if self.tile.area:  # without one, the tile may reach beyond this granule
                        masked(self.tile, frame)
                    clear = (e.date for e in entries if e.date and (e.cloud or 0) <= _CLOUDY)
                    return [*clear, *(each.date for each in made[1:])] if suits_radar(frame.grid) else []
        remedy = "check bbox or area, in which longitude comes first"
        if len(entries) <= _SAMPLES:
            raise SourceError(f"no granule falls on the tile's area: {remedy}")
        trial.note = f"none of the newest {_SAMPLES} falls on the tile's area: {remedy}"
        return []

    def _backfill(self, frame: Frame, dates: Iterable[dt.date | None]) -> Cost:
        days = {each for each in dates if each and self.tile.covers(each)}
        return backfill_cost(self.tile, self.product, math.prod(frame.grid.shape), days)

    def _gap(self, dates: Iterable[dt.date]) -> Report | None:
        return longest_gap(dates, self.tile.settings.start, self.product, self.settings)

    def _newest_first(self, entries: Sequence[Entry]) -> list[Entry]:
        """A day's are in the order in which a run would take them."""
        lattice = declared_lattice(self.tile)
        zone = zone_of(lattice.wkt) if lattice else None
        ranked = sorted(entries, key=lambda each: Candidate.of(each).rank(zone)) if zone else entries[::-1]
        return sorted(ranked, key=lambda each: each.date or dt.date.max, reverse=True)

    def _needed(self, entries: Sequence[Entry], made: Sequence[Piece], frame: Frame) -> int:
        """Where one scene fills the tile, a run fetches one of each overpass."""
        if not (self.remote and is_scene(self.product) and fill_the_tile([e.path for e in made], frame)):
            return len(entries)
        days = (own for _, own in groupby(entries, lambda each: each.date))
        return sum(len(set(overpass_numbers(map(Candidate.of, own)))) for own in days)

    def _lacking(self, piece: Piece) -> str | None:
        given = available(piece.layers)
        if list(self.tile.optical) == [self.product.name] and (
            lacking := [e.name for e in self.tile.composited if not e.is_given_by(piece.layers)]
        ):
            return (
                f"it lacks the bands for {lacking[0]}: set the tile's variables to some of {', '.join(given)}"
            )
        return None

    def _doubt(self, entries: list[Entry], read: Entry, made: list[Piece], frame: Frame) -> str | None:
        """A folder's granules cost no download, so some more of them are looked at, from first to last."""
        if self.product.radar or not can_be_misread(self.product):
            return None
        images, dates = self._readings(made, frame), {each.date for each in made}
        for entry in () if self.remote else _spread([each for each in entries if each != read]):
            # The daemon will name a granule that cannot be read, and go on with the rest.
            with tempfile.TemporaryDirectory() as folder, suppress(TilewatchError):
                frame, made, _ = self._read(entry, Path(folder), Path(folder))
                images |= self._readings(made, frame)
        dates = dates if len(dates) > 1 else {each.date for each in entries if each.date}
        return doubt_about(self.product, sorted(images.items())) or doubt_about_period(
            self.tile, self.product, sorted(dates)
        )

    def _readings(self, pieces: list[Piece], frame: Frame) -> dict[dt.date, Reading]:
        return {each.date: reading_of(_observed(each), frame) for each in _spread(pieces)}

    def entries(self) -> tuple[list[Entry], Sequence[Unread]]:
        listed: dict[str, Entry] = {}

        def found(entries: Sequence[Entry]) -> None:
            listed.update((each.id, each) for each in entries)

        listing = self.source.list(self.tile, self.product, None, found)
        wanted = (e for e in listed.values() if not (e.date and e.one_date) or self.tile.covers(e.date))
        return sorted(wanted, key=lambda each: (each.date or dt.date.max, each.id)), listing.cursor.unread

    def _read(self, entry: Entry, downloads: Path, pieces: Path) -> tuple[Frame, list[Piece], float]:
        """And the seconds that it took to fetch."""
        lattice, footprints = declared_lattice(self.tile), []
        if not (lattice and self.tile.area):
            with tempfile.TemporaryDirectory() as folder, self.source.fetch(entry, Path(folder), []) as files:
                footprints.append(self.workers.submit(survey, files, self.product, entry).result()[0])
        frame = Frame(choose_grid(self.tile, lattice or footprints[0], footprints), self.tile.area)
        began = time.monotonic()
        with self.source.fetch(entry, downloads, [frame.grid]) as files:
            fetching = time.monotonic() - began
            made = self.workers.submit(decode, files, self.product, entry, frame, pieces).result()
        return frame, made, fetching


def _observed(piece: Piece) -> Observation:
    return Observation("", piece.date, (piece.path,), frozenset(piece.layers), "")


def _cost(downloads: Path) -> str | None:
    files = list(downloads.glob("*.jp2"))
    if not files or sum(map(_fetched, files)) < sum(each.stat().st_size for each in files) / 2:
        return None
    return (
        f"its JPEG 2000 files came whole, at {decimal(_bytes_in(str(downloads)))} a granule:"
        ' kind = "planetary-computer" has Sentinel-2 in files of which only the tile is fetched'
    )


def _spread(items: Sequence[_T]) -> Sequence[_T]:
    return items[:: len(items) // _EXAMINED + 1]


def _bytes_in(folder: str) -> int:
    return sum(map(_fetched, Path(folder).iterdir()))


def _fetched(path: Path) -> int:
    """A window is a file with holes, which take no room."""
    status = path.stat()
    return min(status.st_size, status.st_blocks * 512 or status.st_size)

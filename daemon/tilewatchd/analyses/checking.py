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
from tilewatchd.errors import SourceError, explain
from tilewatchd.intake.changes import forecast
from tilewatchd.intake.decoding import decode, survey
from tilewatchd.intake.grids import choose_grid, declared_lattice
from tilewatchd.intake.quality_first import fill_the_tile, is_scene
from tilewatchd.queries import Report
from tilewatchd.queries.endings import ending
from tilewatchd.queries.gaps import longest_gap
from tilewatchd.sources.kinds import open_source
from tilewatchd.sources.source import Source, Unread
from tilewatchd.stages.composite.units import can_be_misread, doubt_about, doubt_about_period, reading_of
from tilewatchd.stages.costs import Cost, backfill_cost
from tilewatchd.stages.masking import masked
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Entry
from tilewatchd.store.observations import Observation
from tilewatchd.store.pieces import Piece
from tilewatchd.store.preference import Candidate, overpass_numbers
from tilewatchd.store.state import read_state

_SAMPLES = 3  # granules tried, since one that the catalog puts over the area may miss it by a corner
_EXAMINED = 12  # granules of a folder, and dates of a stack, at most: enough to see a jump in their values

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


def check(config: Config, workers: Executor) -> Iterator[Trial]:
    """Nothing is written to the state folder, and no alert is sent."""
    stop = threading.Event()
    for name, settings in config.sources.items():
        source = open_source(config, name, stop, workers)
        for tile in config.tiles_of(name):
            listed: set[str] | None = set()
            for product in tile.products.values():
                trial = Trial(f"{tile.name}: {product.name} from {name}", source=name)
                if product.name == list(tile.products)[-1]:
                    trial.ending = ending(tile, settings)
                try:
                    feed = _Feed(source, settings, tile, product, workers, config.compute.at_once)
                    entries, trial.unread = feed.entries()
                    listed = listed if listed is None else listed | {each.id for each in entries}
                    feed.fill_in(trial, entries)
                except Exception as error:
                    trial.failure, listed = explain(error), listed if trial.granules is not None else None
                yield trial
            with read_state(config.state_dir) as state:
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
    settings: SourceSettings
    tile: Tile
    product: Product
    workers: Executor
    cores: int

    @property
    def remote(self) -> bool:
        return isinstance(self.settings, Catalog)

    @property
    def connections(self) -> int:
        return self.settings.connections if isinstance(self.settings, Catalog) else 1

    def fill_in(self, trial: Trial, entries: list[Entry]) -> None:
        trial.granules = len(entries)
        if not entries:
            raise SourceError(
                "no granule is listed: check the products, their files' names, the area and dates"
            )
        if dates := [str(each.date) for each in entries if each.date and each.one_date]:
            trial.first, trial.last = dates[0], dates[-1]
        trial.longest_gap = self._gap(each.date for each in entries if each.date and each.one_date)
        for entry in self._newest_first(entries)[:_SAMPLES]:
            with tempfile.TemporaryDirectory() as downloads, tempfile.TemporaryDirectory() as pieces:
                frame, made, fetching = self._read(entry, Path(downloads), Path(pieces))
                if made:
                    count = self._needed(entries, made, frame)
                    # Only an open file shows whether it is a stack. Of several, `status` tells the gap.
                    if not entry.one_date and 1 in (len(entries), len(made)):
                        days = (each.date for each in (made if made[1:] else entries))
                        trial.longest_gap = self._gap(e for e in days if e and self.tile.covers(e))
                    trial.download_bytes = count * _bytes_in(downloads) if self.remote else None
                    trial.cost = _cost(Path(downloads))
                    trial.stored_bytes = count * sum(each.path.stat().st_size for each in made)
                    cost = self._backfill(frame, [e.date for e in entries] + [e.date for e in made])
                    trial.state_bytes = trial.stored_bytes + round(cost.bytes)
                    trial.seconds = round(cost.seconds / self.cores + count * fetching / self.connections)
                    trial.note = self._lacking(made[-1]) or self._doubt(entries, entry, made, frame)
                    if self.tile.area:  # without one, the tile may reach beyond this granule
                        masked(self.tile, frame)
                    return
        remedy = "check bbox or area, in which longitude comes first"
        if len(entries) <= _SAMPLES:
            raise SourceError(f"no granule falls on the tile's area: {remedy}")
        trial.note = f"none of the newest {_SAMPLES} falls on the tile's area: {remedy}"

    def _backfill(self, frame: Frame, dates: Iterable[dt.date | None]) -> Cost:
        days = {each for each in dates if each and self.tile.covers(each)}
        return backfill_cost(self.tile, self.product, math.prod(frame.grid.shape), days)

    def _gap(self, dates: Iterable[dt.date]) -> Report | None:
        return longest_gap(dates, self.tile.settings.start, self.product, self.settings)

    def _newest_first(self, entries: Sequence[Entry]) -> list[Entry]:
        """A day's are in the order in which a run would take them."""
        lattice = declared_lattice(self.tile, self.remote)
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
        if len(self.tile.products) == 1 and (
            lacking := [e.name for e in self.tile.composited if not e.is_given_by(piece.layers)]
        ):
            return (
                f"it lacks the bands for {lacking[0]}: set the tile's variables to some of {', '.join(given)}"
            )
        return None

    def _doubt(self, entries: list[Entry], read: Entry, made: list[Piece], frame: Frame) -> str | None:
        """A folder's granules cost no download, so some more of them are looked at, from first to last."""
        if not can_be_misread(self.product):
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
        images = (Observation("", e.date, (e.path,), frozenset(e.layers), "") for e in _spread(pieces))
        return {each.date: reading_of(each, frame) for each in images}

    def entries(self) -> tuple[list[Entry], Sequence[Unread]]:
        listed: dict[str, Entry] = {}

        def found(entries: Sequence[Entry]) -> None:
            listed.update((each.id, each) for each in entries)

        listing = self.source.list(self.tile, self.product, None, found)
        wanted = (e for e in listed.values() if not (e.date and e.one_date) or self.tile.covers(e.date))
        return sorted(wanted, key=lambda each: (each.date or dt.date.max, each.id)), listing.cursor.unread

    def _read(self, entry: Entry, downloads: Path, pieces: Path) -> tuple[Frame, list[Piece], float]:
        """And the seconds that it took to fetch."""
        lattice, footprints = declared_lattice(self.tile, self.remote), []
        if not (lattice and self.tile.area):
            with tempfile.TemporaryDirectory() as folder, self.source.fetch(entry, Path(folder), []) as files:
                footprints.append(self.workers.submit(survey, files, self.product, entry).result()[0])
        frame = Frame(choose_grid(self.tile, lattice or footprints[0], footprints), self.tile.area)
        began = time.monotonic()
        with self.source.fetch(entry, downloads, [frame.grid]) as files:
            fetching = time.monotonic() - began
            made = self.workers.submit(decode, files, self.product, entry, frame, pieces).result()
        return frame, made, fetching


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

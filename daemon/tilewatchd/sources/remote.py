"""What catalogs share: a transport, downloads, and the spelling of places and times."""

import datetime as dt
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from tilewatch.granules.grid import Bounds, Grid
from tilewatch.granules.product import Product
from tilewatchd.concurrency import for_each
from tilewatchd.config.area import Area
from tilewatchd.config.sources import Catalog
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import SourceError
from tilewatchd.sources.download import download
from tilewatchd.sources.transport import Transport, public
from tilewatchd.store.granules import FEW, Asset, Entry

# A catalog can show a change some time after the moment that it stamps on it.
OVERLAP = dt.timedelta(days=1)
_MOST_ASKED = 2 * FEW


class Remote(ABC):
    """A service replaces `downloads` if its files need a login, and `quota` if it limits an account."""

    def __init__(self, settings: Catalog, stop: threading.Event) -> None:
        self.connections = settings.connections
        self.url = settings.url.rstrip("/")
        self.transport = self.downloads = Transport(settings.timeout, stop)
        self.quota: AbstractContextManager[object] = nullcontext()
        self._lines = threading.Semaphore(settings.connections)  # shared by the files of all granules

    def still_has(self, tile: Tile, product: Product, entries: Sequence[Entry]) -> set[str]:
        """Each is asked for by its id.

        Of many, some are: what becomes of those is for the operator to say.
        """
        with understood(self.url):
            for entry in entries[:: -(-len(entries) // _MOST_ASKED)]:
                if entry.date and self._has(tile, product, entry.id, entry.date):
                    raise SourceError(
                        f"the catalog's listing lacks {len(entries):,}"
                        f" granule{'s' * (len(entries) > 1)} that it"
                        f" had, yet it still has {entry.id}. Nothing is withdrawn, and it will be asked again"
                    )
        return set()

    @abstractmethod
    def _has(self, tile: Tile, product: Product, name: str, day: dt.date) -> bool:
        """The day is asked for too, so that a catalog which ignores ids still gives a short answer."""

    def excludes(self, product: Product, entry: Entry) -> bool:
        return False

    @contextmanager
    def fetch(self, entry: Entry, folder: Path, grids: Sequence[Grid]) -> Iterator[Sequence[Path]]:
        if not entry.assets:
            raise SourceError(
                "the catalog lists no file for it that holds the product's layers: check the product"
            )

        def bring(asset: Asset) -> None:
            with self._lines, self.quota:
                download(self.downloads, asset, folder / asset.name, grids)

        for_each(bring, self._located(entry), min(self.connections, len(entry.assets)))
        yield [folder / asset.name for asset in entry.assets]

    def _located(self, entry: Entry) -> Iterator[Asset]:
        return iter(entry.assets)


@contextmanager
def understood(url: str) -> Iterator[None]:
    """Blame the service for an answer that does not have the shape that its API promises."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        what = f"it lacks {error}" if isinstance(error, KeyError) else type(error).__name__
        raise SourceError(
            f"{public(url)} sent an answer that cannot be understood ({what}): check its kind and url"
        ) from None


def boxes(area: Area) -> list[Bounds]:
    """Two for an area across the antimeridian, since not every catalog takes such a box."""
    west, south, east, north = area.bounds
    return [(west, south, min(east, 180), north)] + [(-180, south, east - 360, north)] * (east > 180)


def time_range(tile: Tile, not_before: dt.date = dt.date.min) -> tuple[str, str]:
    """The end is empty where it is open."""
    start, end = max(tile.settings.start or dt.date.min, not_before), tile.settings.end
    return f"{min(start, end or start)}T00:00:00Z", f"{end}T23:59:59Z" if end else ""


def moment(text: str) -> dt.datetime:
    """In UTC, which is also what a time with no zone is taken to be."""
    parsed = dt.datetime.fromisoformat(text)
    return parsed.astimezone(dt.UTC) if parsed.tzinfo else parsed.replace(tzinfo=dt.UTC)


def stamp(time: dt.datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")

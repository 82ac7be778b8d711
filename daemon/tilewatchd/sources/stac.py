"""Any STAC catalog: an API, or static files."""

import datetime as dt
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import quote

from pystac import STACError, STACTypeError
from pystac_client import Client, ItemSearch

from tilewatch.granules.grouping import named_product
from tilewatch.granules.product import Product
from tilewatchd.config.sources import StacCatalog
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import SourceError
from tilewatchd.sources.logins.login import Login
from tilewatchd.sources.remote import OVERLAP, Remote, boxes, stamp, time_range, understood
from tilewatchd.sources.source import Cursor, Found, Listing
from tilewatchd.sources.stac_io import CatalogIO
from tilewatchd.sources.stac_items import entry_of, item_date, item_updated
from tilewatchd.sources.stac_static import StaticCatalog
from tilewatchd.sources.transport import Refused, Transport
from tilewatchd.store.granules import Entry

_PAGE = 100


class Stac(Remote):
    def __init__(self, settings: StacCatalog, stop: threading.Event, login: Login | None = None) -> None:
        """`login` is for searches and downloads alike."""
        super().__init__(settings, stop)
        if login:
            self.transport = self.downloads = Transport(settings.timeout, stop, login)
        self._settings = settings
        self._io = CatalogIO(self.transport)
        self._static = StaticCatalog(self.transport)

    def list(self, tile: Tile, product: Product, since: Cursor | None, found: Found) -> Listing:
        with understood(self.url):
            root, _ = self.transport.json(self._settings.url)
            if root.get("conformsTo") or any(link["rel"] == "search" for link in root["links"]):
                return self._search(self._client(root), tile, product, since, found)
            named = self._settings.collections.get(product.name)
            for item, url in self._static.items(self._settings.url, tile, product, named, afresh=not since):
                if _may_be(item, product) and (entry := self._entry(item, product, url)).assets:
                    found([entry])
        return Listing(Cursor())

    def _search(
        self, client: Client, tile: Tile, product: Product, since: Cursor | None, found: Found
    ) -> Listing:
        began = dt.datetime.now(dt.UTC)
        updates, dates = ([since.updated], [since.newest]) if since else ([], [])
        candidates = self._candidates(product)
        collections = [name for name in candidates if self._exists(name)]
        for items in self._pages(client, collections or candidates, tile, since):
            own = [each for each in items if _may_be(each, product)]
            found([self._entry(item, product, f"{self.url}/") for item in own])
            updates += map(item_updated, own)
            dates += map(item_date, own)
        if not collections and len(dates) == bool(since):
            raise SourceError(
                f"{self.url} has no collection {' or '.join(candidates)}: if it has another"
                f' name there, set collections = {{ "{product.name}" = "NAME" }} on the source'
            )
        askable = client.conforms_to("QUERY") or client.conforms_to("FILTER")
        updated = min(max(filter(None, updates)), began) if askable and updates and all(updates) else None
        return Listing(Cursor(updated, max(filter(None, dates), default=None)))

    def _entry(self, item: Any, product: Product, base: str) -> Entry:
        """An id is unique only in its collection, and a service may keep two editions in two."""
        entry, further = (
            entry_of(item, product, base),
            (self._settings.HOLDINGS or {}).get(product.name, ())[1:],
        )
        collection = item.get("collection")
        return replace(entry, id=f"{collection}/{entry.id}") if collection in further else entry

    def _client(self, root: Any) -> Client:
        try:
            return Client.from_dict(root, self._settings.url)
        except (STACError, STACTypeError) as error:
            raise SourceError(f"{self.url} is not a STAC catalog: give the address of its root") from error

    def _candidates(self, product: Product) -> Sequence[str]:
        if product.name in self._settings.collections:
            return [self._settings.collections[product.name]]
        if self._settings.HOLDINGS:
            return self._settings.HOLDINGS[product.name]
        return [f"{product.name}_{product.version}"] * bool(product.version) + [product.name]

    def _exists(self, collection: str) -> bool:
        """A search in a collection that does not exist finds nothing, and gives no error."""
        try:
            self.transport.json(f"{self.url}/collections/{quote(collection, safe='')}")
        except Refused as error:
            if error.status not in (400, 404):
                raise
            return False
        return True

    def _pages(
        self, client: Client, collections: Sequence[str], tile: Tile, since: Cursor | None
    ) -> Iterator[Any]:
        links = [each for each in client.links if each.rel == "search"]
        posts = [each for each in links if each.extra_fields.get("method", "GET") == "POST"]
        url = next((each.get_absolute_href() for each in posts + links), None) or f"{self.url}/search"
        for terms in self._searches(client, tile, since):
            for box in boxes(tile.area):
                search = ItemSearch(
                    url,
                    method="POST" if posts or not links else "GET",
                    stac_io=self._io,
                    client=client,
                    collections=[*collections],
                    bbox=box,
                    limit=_PAGE,
                    **terms,
                )
                try:
                    yield from (page["features"] for page in search.pages_as_dicts())
                except Refused:
                    if not terms.keys() & {"query", "filter"}:
                        raise
                    # A catalog may advertise the extension, and still not let update times be asked for.
                    yield from self._pages(client, collections, tile, None)
                    return

    def _searches(self, client: Client, tile: Tile, since: Cursor | None) -> Iterator[dict[str, Any]]:
        """The trailing window is scanned even where update times are, which some copy from the producer."""
        start, end = time_range(tile)
        whole = {"datetime": f"{start}/{end or '..'}"}
        if since is None or since.newest is None:
            yield whole
            return
        # Counted from the newest item and not from today, the window spans a silence of any length.
        newest = min(since.newest, dt.datetime.now(dt.UTC).date())
        recent, _ = time_range(tile, newest - dt.timedelta(seconds=self._settings.rescan))
        yield {"datetime": f"{recent}/{end or '..'}"}
        if since.updated is None:
            return
        after = stamp(since.updated - OVERLAP)
        # pgstac fails on a CQL2 timestamp unless the property has been registered as a time.
        if client.conforms_to("QUERY"):
            yield whole | {"query": {"updated": {"gte": after}}}
        else:
            yield whole | {"filter": {"op": ">=", "args": [{"property": "updated"}, {"timestamp": after}]}}


def _may_be(item: Any, product: Product) -> bool:
    """One collection can hold both Terra and Aqua."""
    return not product.built_in or named_product(PurePosixPath(item["id"])) in (None, product.name)

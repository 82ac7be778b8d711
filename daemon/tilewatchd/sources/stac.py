"""Any STAC catalog: an API, or static files."""

import datetime as dt
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import quote

from pystac import STACError, STACTypeError
from pystac_client import Client, ItemSearch

from tilewatch.granules.grid import Bounds
from tilewatch.granules.grouping import named_product
from tilewatch.granules.overpasses import zone_of
from tilewatch.granules.product import Product
from tilewatchd.config.sources import StacCatalog
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import NoCollection, SourceError
from tilewatchd.log import log
from tilewatchd.sources.logins.login import Login
from tilewatchd.sources.remote import OVERLAP, Remote, boxes, stamp, time_range, understood
from tilewatchd.sources.source import Cursor, Found, Listing, listed_again
from tilewatchd.sources.stac_client import CatalogIO, StaticCatalog, total_of
from tilewatchd.sources.stac_items import entry_of, item_date, item_time, item_updated
from tilewatchd.sources.transport import Refused, Transport, public
from tilewatchd.store.granules import Entry

_PAGE = 100


class Stac(Remote):
    POSTS = False  # whether to search by POST even if the catalog does not say that it takes one

    def __init__(self, settings: StacCatalog, stop: threading.Event, login: Login | None = None) -> None:
        """`login` is for searches and downloads alike."""
        super().__init__(settings, stop)
        if login:
            self.transport = self.downloads = Transport(settings.timeout, stop, login)
        self._settings = settings
        self._io = CatalogIO(self.transport)
        self._largest_page = 2  # of the answers so far. One item is too few to tell anything from.
        self._static = StaticCatalog(self.transport)

    def list(self, tile: Tile, product: Product, since: Cursor | None, found: Found) -> Listing:
        with understood(self.url):
            if client := self._client():
                return self._search(client, tile, product, since, found)
            named = self._settings.collections.get(product.name)
            for item, url in self._static.items(self._settings.url, tile, product, named, afresh=not since):
                if _may_be(item, product) and (entry := self._entry(item, product, url)).assets:
                    found([entry])
        return Listing(Cursor())

    def still_has(self, tile: Tile, product: Product, entries: Sequence[Entry]) -> set[str]:
        with understood(self.url):
            if self._client():
                return super().still_has(tile, product, entries)
        return listed_again(self, tile, product) & {each.id for each in entries}

    def _has(self, tile: Tile, product: Product, name: str, day: dt.date) -> bool:
        candidates = self._candidates(product)
        own = next((name.removeprefix(f"{e}/") for e in candidates if name.startswith(f"{e}/")), name)
        terms = {"ids": [own], "datetime": f"{day}T00:00:00Z/{day}T23:59:59Z"}
        collections = [each for each in candidates if self._exists(each)] or candidates
        pages = (
            page for box in boxes(tile.area) for page in self._ask(self._client(), collections, box, terms)
        )
        return any(
            self._entry(item, product, f"{self.url}/").id == name
            for page in pages
            for item in page["features"]
        )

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
            raise NoCollection(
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
        collection, entry = item.get("collection"), replace(entry, zone=_stated_zone(item))
        return replace(entry, id=f"{collection}/{entry.id}") if collection in further else entry

    def _client(self) -> Any:
        """None for a static catalog."""
        root, _ = self.transport.json(self._settings.url)
        if not root.get("conformsTo") and not any(link["rel"] == "search" for link in root["links"]):
            return None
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
        for terms in self._searches(client, tile, since):
            for box in boxes(tile.area):
                try:
                    yield from self._complete(partial(self._ask, client, collections, box), terms, set())
                except Refused:
                    if not terms.keys() & {"query", "filter"}:
                        raise
                    # A catalog may advertise the extension, and still not let update times be asked for.
                    yield from self._pages(client, collections, tile, None)
                    return

    def _complete(
        self,
        ask: Callable[[dict[str, Any]], Iterator[Any]],
        terms: dict[str, Any],
        seen: set[tuple[str, str]],
    ) -> Iterator[Any]:
        """A search's pages, and whatever it left out.

        Services have lost their `next` links while giving no total, which makes a first page look like the
        whole answer. So after a full last page, each half of the time range is searched by itself.
        """
        times, last = list[dt.datetime](), 0
        for page in ask(terms):
            yield (items := page["features"])
            seen.update((item.get("collection", ""), item["id"]) for item in items)
            times += map(item_time, items)
            self._largest_page, last = (
                max(self._largest_page, len(items)),
                0 if total_of(page) else len(items),
            )
        if last < self._largest_page:
            return
        (start, end), middle, before = (
            terms["datetime"].split("/"),
            sorted(times)[(len(times) - 1) // 2],
            len(seen),
        )
        cuts = (stamp(middle + dt.timedelta(seconds=step)) for step in (1, -1))
        if cut := next((each for each in cuts if start < each and (end == ".." or each < end)), None):
            for half in (f"{start}/{cut}", f"{cut}/{end}"):
                yield from self._complete(ask, terms | {"datetime": half}, seen)
        if len(seen) > before and before == len(times):
            log.warning(
                "the catalog's pages have no next links, so it is searched in parts", url=public(self.url)
            )

    def _ask(
        self, client: Client, collections: Sequence[str], box: Bounds, terms: dict[str, Any]
    ) -> Iterator[Any]:
        links = [each for each in client.links if each.rel == "search"]
        posts = [each for each in links if each.extra_fields.get("method", "GET") == "POST"]
        search = ItemSearch(
            next((each.get_absolute_href() for each in posts + links), None) or f"{self.url}/search",
            method="POST" if posts or not links or self.POSTS else "GET",
            stac_io=self._io,
            client=client,
            collections=[*collections],
            bbox=box,
            limit=_PAGE,
            **terms,
        )
        yield from search.pages_as_dicts()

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


def _stated_zone(item: Any) -> int | None:
    """The projection extension has had two spellings, and may be on the item or on its assets."""
    holders = (item["properties"], *item.get("assets", {}).values())
    codes = (e.get("proj:code") or (e.get("proj:epsg") and f"EPSG:{e['proj:epsg']}") for e in holders)
    return next((zone_of(str(code)) for code in codes if code), None)


def _may_be(item: Any, product: Product) -> bool:
    """One collection can hold both Terra and Aqua."""
    return not product.built_in or named_product(PurePosixPath(item["id"])) in (None, product.name)

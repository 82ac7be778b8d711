"""Reading STAC through our transport: an API's pages, and a static catalog, which must be walked."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import urljoin

from pystac import Link
from pystac_client.stac_api_io import StacApiIO

from tilewatch.granules.product import Product
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import SourceError
from tilewatchd.sources.remote import boxes
from tilewatchd.sources.stac_items import item_date
from tilewatchd.sources.transport import Refused, Transport, public

_MOST_IDLE_PAGES = 20  # in a row with nothing new, after which the paging is taken to loop


class CatalogIO(StacApiIO):
    """The stock class would open a local file if a link named one, and follow a looping link for ever."""

    def __init__(self, transport: Transport) -> None:
        super().__init__()
        self._transport = transport

    def read_text(self, source: Any, *args: Any, **kwargs: Any) -> str:
        return self.request(source.get_absolute_href() or "" if isinstance(source, Link) else str(source))

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        return json.dumps(self._ask(href, method or "GET", headers, parameters))

    def _ask(self, href: str, method: str, headers: Any, parameters: Any) -> Any:
        options: dict[str, Any] = {"json" if method == "POST" else "params": parameters}
        return self._transport.json(href, method, headers=headers, **options)[0]

    def get_pages(
        self, url: str, method: str | None = None, parameters: dict[str, Any] | None = None
    ) -> Iterator[dict[str, Any]]:
        """Pages of the items not seen before. It raises at the end if some may be missing."""
        request: Any = (url, method or "GET", None, parameters)
        seen: set[tuple[str, str]] = set()
        asked, idle, total = [], 0, 0
        while request:
            if request in asked or idle >= _MOST_IDLE_PAGES:
                if total and len(seen) >= total:
                    return
                raise SourceError(
                    "the catalog's next link loops, so items may be missing: it will be asked again"
                )
            asked.append(request)
            page = self._ask(*request)
            listed = {(item.get("collection", ""), item["id"]): item for item in page["features"]}
            fresh = {key: item for key, item in listed.items() if key not in seen}
            seen |= fresh.keys()
            idle = 0 if fresh else idle + 1
            total = total or total_of(page)
            if fresh:
                yield page | {"features": list(fresh.values())}
            request = _next_request(page, request[0], parameters or {})
            if not page["features"] and request in asked and not total:
                return
        if len(seen) < total:
            raise SourceError(
                f"the catalog counts {total} items but listed {len(seen)}: it will be asked again"
            )


def total_of(page: Any) -> int:
    """The number of items in the whole answer; or 0, where the catalog does not say."""
    return int(page.get("numberMatched") or page.get("context", {}).get("matched") or 0)


def _next_request(page: Any, url: str, search: dict[str, Any]) -> Any:
    link = next((each for each in page.get("links", []) if each.get("rel") == "next"), None)
    if link is None:
        return None
    method = link.get("method", "GET").upper()
    body = (search if link.get("merge") else {}) | link.get("body", {}) if method == "POST" else None
    return urljoin(url, link["href"]), method, link.get("headers"), body


_DEEPEST = 20  # levels of child catalogs: far more than a real one has


class StaticCatalog:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._read: dict[tuple[str, str], set[str]] = {}

    def items(
        self, url: str, tile: Tile, product: Product, collection: str | None, afresh: bool
    ) -> Iterator[tuple[Any, str]]:
        """The items over a tile, each with its address. Unless `afresh`, only those not read before."""
        read = self._read.setdefault((tile.name, product.name), set())
        waiting, met, holders = [(url, None, 0)], {url, *(() if afresh else read)}, set()
        fault: SourceError | None = None
        while waiting:
            address, holder, depth = waiting.pop()
            try:
                node, _ = self._transport.json(address)
            except Refused as error:
                fault = error  # one broken link hides no other item
                continue
            if node["type"] == "Feature":
                wanted = collection in (None, node.get("collection", holder))
                if wanted and _touches(node.get("bbox"), tile) and tile.covers(item_date(node)):
                    yield node, address
                read.add(address)
                continue
            if depth > _DEEPEST:
                raise SourceError(f"{public(url)} has catalogs within catalogs without end: check its links")
            if node["type"] == "Collection":
                holders.add(holder := node["id"])
            for link in node["links"]:
                if link["rel"] in ("child", "item") and (target := urljoin(address, link["href"])) not in met:
                    met.add(target)
                    waiting.append((target, holder, depth + 1))
        if fault:
            raise fault
        if collection and collection not in holders:
            raise SourceError(
                f"{public(url)} has no collection {collection}: correct the source's collections"
            )


def _touches(box: Any, tile: Tile) -> bool:
    if not box:
        return True
    (west, south), (east, north) = box[:2], box[len(box) // 2 :][:2]
    halves = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    return any(
        left <= own[2] and right >= own[0] and south <= own[3] and north >= own[1]
        for own in boxes(tile.area)
        for left, right in halves
    )

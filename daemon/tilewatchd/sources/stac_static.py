"""A STAC catalog that is only files, and so must be walked."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import urljoin

from tilewatch.granules.product import Product
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import SourceError
from tilewatchd.sources.remote import boxes
from tilewatchd.sources.stac_items import item_date
from tilewatchd.sources.transport import Refused, Transport, public

_DEEPEST = 20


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

"""STAC items as granules."""

import datetime as dt
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import urljoin

from tilewatch.granules.baseline import stac_offset
from tilewatch.granules.grouping import edition
from tilewatch.granules.product import Product
from tilewatchd.sources.assets import Offer, file_name, needed
from tilewatchd.sources.remote import moment
from tilewatchd.sources.transport import public
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import Asset, Entry

_MULTIHASH = {
    "d50110": "md5",
    "1114": "sha1",
    "1220": "sha256",
    "1340": "sha512",
    "1620": "sha3_256",
    "1440": "sha3_512",
}
_NOT_DATA = {"thumbnail", "overview", "visual", "metadata", "browse", "rendered_preview", "tilejson"}


def item_time(item: Any) -> dt.datetime:
    """A composite is dated by its first day."""
    properties = item["properties"]
    return moment(properties.get("start_datetime") or properties["datetime"])


def item_date(item: Any) -> dt.date:
    return item_time(item).date()


def item_updated(item: Any) -> dt.datetime | None:
    text = item["properties"].get("updated")
    return moment(text) if text else None


def entry_of(item: Any, product: Product, base: str) -> Entry:
    """`base` is the address that the item came from."""
    own = next((link["href"] for link in item.get("links", []) if link.get("rel") == "self"), "")
    offers = [_offer(key, asset, urljoin(base, own)) for key, asset in item.get("assets", {}).items()]
    # An address that we cannot use is kept only if there is no other, so that the error can name it.
    usable = [each for each in offers if each.asset.href.lower().startswith("http")]
    assets = needed(usable, product) or needed(offers, product)
    # `updated` also moves when only the metadata does, so checksums are the better sign of new pixels.
    summed = all(asset.checksum for asset in assets)
    times = None if summed else [item["properties"].get(name) for name in ("updated", "created")]
    revision = digest([times, [[each.checksum or public(each.href), each.size] for each in assets]])
    # Some catalogs leave the processing out of an item's id.
    name = item["properties"].get("s2:product_uri", item["id"])
    offset = (
        stac_offset({"s2:product_uri": name} | item["properties"])
        if product.name == "sentinel-2-l2a"
        else None
    )
    return Entry(item["id"], *edition(product, name), revision, item_date(item), assets, offset=offset)


def _offer(key: str, asset: Any, base: str) -> Offer:
    href = urljoin(base, asset.get("href", ""))
    name = file_name(href)
    if href.startswith("s3:"):
        href = asset.get("alternate", {}).get("https", {}).get("href", href)
    is_data = not _NOT_DATA & {key, *asset.get("roles", [])}
    names = (key, PurePosixPath(name).stem) if is_data else (key,)
    return Offer(
        names, Asset(href, name, asset.get("file:size"), _checksum(asset.get("file:checksum", ""))), is_data
    )


def _checksum(multihash: str) -> str | None:
    """None for an algorithm that we do not know.

    >>> _checksum("d50110" + "ab" * 16)
    'md5:abababababababababababababababab'
    """
    for prefix, algorithm in _MULTIHASH.items():
        if multihash.lower().startswith(prefix) and len(multihash) == len(prefix) + 2 * int(prefix[-2:], 16):
            return f"{algorithm}:{multihash[len(prefix) :].lower()}"
    return None

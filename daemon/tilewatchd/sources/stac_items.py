"""STAC items as granules."""

import datetime as dt
import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import urljoin

from tilewatch.granules.baseline import stac_doubt, stac_offset
from tilewatch.granules.grouping import edition
from tilewatch.granules.product import Product
from tilewatch.granules.statements import Stated, first_number
from tilewatchd.sources.assets import Offer, file_name, needed, overpass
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
_APPLIED = "earthsearch:boa_offset_applied"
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
    offers = [
        _offer(key, asset, urljoin(base, own), _stated(item, asset, product.radar))
        for key, asset in item.get("assets", {}).items()
    ]
    # An address that we cannot use is kept only if there is no other, so that the error can name it.
    usable = [each for each in offers if each.asset.href.lower().startswith("http")]
    assets = needed(usable, product) or needed(offers, product)
    # `updated` also moves when only the metadata does, so checksums are the better sign of new pixels.
    summed = all(asset.checksum for asset in assets)
    times = None if summed else [item["properties"].get(name) for name in ("updated", "created")]
    revision = digest([times, [[each.checksum or public(each.href), each.size] for each in assets]])
    # Some catalogs leave the processing out of an item's id.
    name = item["properties"].get("s2:product_uri", item["id"])
    offset = None
    if product.name == "sentinel-2-l2a":
        offset, doubt = _sentinel_2_offset({"s2:product_uri": name} | item["properties"], assets)
        assets = tuple(replace(e, stated=replace(e.stated or Stated(), doubt=doubt)) for e in assets)
    cloud = first_number(item["properties"].get("eo:cloud_cover"))
    return Entry(
        item["id"], *edition(product, name), revision, item_date(item), assets, offset=offset, cloud=cloud
    )


def _sentinel_2_offset(properties: Any, assets: Sequence[Asset]) -> tuple[float | None, str | None]:
    """By the baseline, or else as the bands state it; or else why it is unknown."""
    offset = stac_offset(properties)
    stated = {each for asset in assets if asset.stated for each in asset.stated.offsets if each is not None}
    if offset is None and stated and _APPLIED not in properties:
        offset = min(stated)  # that of a QA layer is 0
    return offset, stac_doubt(properties) if offset is None else None


def _stated(item: Any, asset: Any, radar: bool) -> Stated:
    """A band's field overrides its asset's, and that the item's. STAC 1.0 lists bands twice, and 1.1 once."""
    properties = item["properties"]
    shared = properties | asset
    lists = [own for key in ("eo:bands", "raster:bands", "bands") if isinstance(own := asset.get(key), list)]
    bands = [ChainMap(*(e for e in own if isinstance(e, dict)), shared) for own in zip_longest(*lists)] or [
        shared
    ]

    def values(*keys: str) -> tuple[float | None, ...]:
        found = tuple(first_number(next((band[key] for key in keys if key in band), None)) for band in bands)
        finite = tuple(each if each is None or math.isfinite(each) else None for each in found)
        return finite if set(finite) != {None} else ()

    names = ("name", "common_name", "eo:common_name")
    crs = (own.get(key) for own in (asset, properties) for key in ("proj:code", "proj:epsg", "proj:wkt2"))
    return Stated(
        values("raster:scale", "scale"),
        # Earth Search goes on stating an offset that it has taken out of the pixels.
        () if properties.get(_APPLIED) is True else values("raster:offset", "offset"),
        values("nodata"),
        tuple(tuple(str(band[key]) for key in names if key in band) for band in bands if len(bands) > 1),
        next(map(str, filter(None, crs)), None),
        overpass(properties.get("start_datetime") or properties["datetime"], properties.get("end_datetime")),
        track=first_number(properties.get("sat:relative_orbit")) if radar else None,
    )


def _offer(key: str, asset: Any, base: str, stated: Stated) -> Offer:
    href = urljoin(base, asset.get("href", ""))
    name = file_name(href)
    if href.startswith("s3:"):
        href = asset.get("alternate", {}).get("https", {}).get("href", href)
    is_data = not _NOT_DATA & {key, *asset.get("roles", [])}
    names = (key, PurePosixPath(name).stem) if is_data else (key,)
    return Offer(
        names,
        Asset(href, name, asset.get("file:size"), _checksum(asset.get("file:checksum", "")), stated),
        is_data,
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

"""Which of a catalog entry's files a product needs, and under what names they are saved."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import PurePosixPath
from urllib.parse import unquote

from tilewatch.errors import GranuleError
from tilewatch.granules.formats import SUFFIXES
from tilewatch.granules.layer import find_layer
from tilewatch.granules.product import Names, Product
from tilewatchd.sources.remote import moment, stamp
from tilewatchd.sources.transport import public
from tilewatchd.store.granules import Asset


@dataclass(frozen=True)
class Offer:
    """A file that an entry lists, with every name that might say which layer it is."""

    names: Names
    asset: Asset
    is_data: bool = True


def file_name(href: str) -> str:
    """A name that cannot lead out of the folder that it is saved in.

    >>> file_name("https://example.org/a/..%2F..%2Fb 1.hdf?sig=1")
    'b_1.hdf'
    """
    return re.sub(r"[^\w.-]", "_", PurePosixPath(unquote(public(href))).name)[-120:].lstrip(".") or "data"


def overpass(start: str, end: str | None) -> str | None:
    """The time of a granule that is one overpass. None for one that covers a day or more."""
    # No orbit takes two hours.
    return None if end and moment(end) - moment(start) > dt.timedelta(hours=2) else stamp(moment(start))


def needed(offers: Sequence[Offer], product: Product) -> tuple[Asset, ...]:
    """One file for each layer where the entry has such files, and otherwise the one that holds them all."""
    rasters = [each for each in offers if _suffix(each) in SUFFIXES] or [e for e in offers if e.is_data]
    layers = {}
    for names in product.layers:
        if offer := _find(rasters, names):
            layer = re.sub(r"[^\w-]", "_", str(names[0]))
            layers[names] = replace(offer.asset, name=layer + _suffix(offer))
    if any(band.names in layers for band in product.bands.values()):
        return tuple({asset.href: asset for asset in layers.values()}.values())
    pattern = (product.files or "*").lower()
    rasters.sort(key=lambda each: (not fnmatchcase(each.asset.name.lower(), pattern), not each.is_data))
    whole = [each.asset for each in rasters if each.asset.href not in {own.href for own in layers.values()}]
    return (whole[0], *layers.values()) if whole else ()


def _find(offers: Sequence[Offer], names: Names) -> Offer | None:
    """The catalog's own key comes before a file's name, which one layer's two formats may share."""
    for name in names:
        for offer in offers:
            if str(offer.names[0]).lower() == str(name).lower():
                return offer
    with suppress(GranuleError):
        return find_layer(offers, names)
    return None


def _suffix(offer: Offer) -> str:
    return PurePosixPath(offer.asset.name).suffix.lower()

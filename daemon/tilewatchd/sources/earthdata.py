"""NASA's Common Metadata Repository (CMR), asked for granules by their revision date."""

import datetime as dt
import hashlib
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from tilewatch.granules.grid import Bounds
from tilewatch.granules.grouping import edition
from tilewatch.granules.product import Product
from tilewatch.granules.statements import Stated, first_number
from tilewatchd.config.sources import EarthdataSource
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import NoCollection, SourceError, log_failure
from tilewatchd.sources.assets import Offer, file_name, needed, overpass
from tilewatchd.sources.logins.earthdata import EarthdataLogin
from tilewatchd.sources.remote import OVERLAP, Remote, boxes, moment, stamp, time_range, understood
from tilewatchd.sources.source import Cursor, Found, Listing
from tilewatchd.sources.transport import Transport
from tilewatchd.store.granules import Asset, Entry

_PAGE = 1000
_CLIENT = {"Client-Id": "tilewatch"}
_DELETIONS_KEPT = dt.timedelta(days=360)  # CMR lists deleted granules for a year


class Earthdata(Remote):
    def __init__(self, settings: EarthdataSource, stop: threading.Event) -> None:
        super().__init__(settings, stop)
        self._collections = settings.collections
        login = EarthdataLogin(self.transport, self.url, settings.login_url, settings.trusted_hosts)
        self.downloads = Transport(settings.timeout, stop, login)

    def list(self, tile: Tile, product: Product, since: Cursor | None, found: Found) -> Listing:
        began, latest = dt.datetime.now(dt.UTC), since.updated if since else None
        query = self._collection(product) | {"temporal": ",".join(time_range(tile))}
        if latest:
            query["updated_since"] = stamp(latest - OVERLAP)
        parents: set[str | None] = set()
        with understood(self.url):
            for box in boxes(tile.area):
                for items in self._pages(query | _within(box)):
                    found([_entry(item, product) for item in items])
                    revised = max(moment(item["meta"]["revision-date"]) for item in items)
                    latest = max(latest or revised, revised)
                    parents |= {item["meta"].get("collection-concept-id") for item in items}
            if not parents:
                self._check_collection(product)
        after = since and since.updated and max(since.updated - OVERLAP, began - _DELETIONS_KEPT)
        deleted = [name for each in parents if each and after for name in self._deleted(each, after)]
        # The cursor is a time that the catalog itself gave, so a wrong clock here can only hold it back.
        return Listing(Cursor(latest and min(latest, began)), deleted)

    def _has(self, tile: Tile, product: Product, name: str, day: dt.date) -> bool:
        query = self._collection(product) | {
            "granule_ur": name,
            "temporal": f"{day}T00:00:00Z,{day}T23:59:59Z",
        }
        pages = (page for box in boxes(tile.area) for page in self._pages(query | _within(box)))
        return any(item["umm"]["GranuleUR"] == name for page in pages for item in page)

    def _check_collection(self, product: Product) -> None:
        """A search in a collection that does not exist finds nothing, and gives no error."""
        query = self._collection(product)
        body, _ = self.transport.json(
            f"{self.url}/granules.umm_json", params=query | {"page_size": "1"}, headers=_CLIENT
        )
        if not body["items"]:
            raise NoCollection(
                f"{self.url} has no granule of {' '.join(query.values())} anywhere: if it has been renamed,"
                f' set collections = {{ "{product.name}" = "NAME_VERSION" }} on the source'
            )

    def _deleted(self, collection: str, after: dt.datetime) -> Sequence[str]:
        """A failure here holds up no new granule, since the next audit finds the same deletions."""
        url, query = f"{self.url}/deleted-granules.json", {"revision_date": stamp(after)}
        try:
            body, _ = self.transport.json(
                url, params=query | {"parent_collection_id": collection}, headers=_CLIENT
            )
            with understood(url):
                return [each["granule-ur"] for each in body]
        except SourceError as error:
            log_failure("deletions not listed", error, collection=collection)
            return []

    def _collection(self, product: Product) -> dict[str, str]:
        name = self._collections.get(product.name)
        if name is None:
            return {"short_name": product.name} | ({"version": product.version} if product.version else {})
        if re.fullmatch(r"C\d+-\w+", name):
            return {"collection_concept_id": name}
        versioned = re.fullmatch(r"(.+)_(\d[\w.]*)", name)
        return {"short_name": versioned[1], "version": versioned[2]} if versioned else {"short_name": name}

    def _pages(self, query: dict[str, str]) -> Iterator[Any]:
        # In order of revision, a granule that changes during the paging moves to the end, and is still seen.
        parameters = query | {"sort_key": "revision_date", "page_size": str(_PAGE)}
        headers, seen, positions = dict(_CLIENT), set(), set()
        while True:
            body, answer = self.transport.json(
                f"{self.url}/granules.umm_json", params=parameters, headers=headers
            )
            if items := body["items"]:
                seen |= {item["umm"]["GranuleUR"] for item in items}
                yield items
            if "true" in (answer.get("CMR-Time-Out", "").lower(), answer.get("CMR-Timed-Out", "").lower()):
                raise SourceError("the catalog timed out and sent a partial answer: it will be asked again")
            total, position = (
                int(answer.get("CMR-Hits") or body.get("hits", 0)),
                answer.get("CMR-Search-After"),
            )
            if total and len(seen) >= total:
                return
            if not items or not position or position in positions:
                break
            positions.add(position)
            headers["CMR-Search-After"] = position
        if len(seen) < total:
            raise SourceError(
                f"the catalog counts {total} granules but listed {len(seen)}: it will be asked again"
            )


def _within(box: Bounds) -> dict[str, str]:
    return {"bounding_box": ",".join(f"{edge:.6f}" for edge in box)}


def _entry(item: Any, product: Product) -> Entry:
    meta, umm = item["meta"], item["umm"]
    extent = umm["TemporalExtent"]
    start = extent.get("SingleDateTime") or extent["RangeDateTime"]["BeginningDateTime"]
    links = [each["URL"] for each in umm.get("RelatedUrls", []) if each.get("Type") == "GET DATA"]
    links = [link for link in links if not link.startswith("s3:")]
    files = umm.get("DataGranule", {}).get("ArchiveAndDistributionInformation", [])
    offers = [Offer((file_name(link),), _asset(link, files, len(links))) for link in links]
    stated = Stated(time=overpass(start, extent.get("RangeDateTime", {}).get("EndingDateTime")))
    assets = tuple(replace(each, stated=stated) for each in needed(offers, product))
    # Older collections name their granules by number, and only the file's name shows the edition.
    names = [umm["GranuleUR"], *(asset.name for asset in assets)]
    slot, version = next((each for name in names if (each := edition(product, name))[1]), (names[0], ""))
    revision = f"{meta.get('concept-id')}/{meta.get('revision-id')}/{meta['revision-date']}"
    return Entry(
        umm["GranuleUR"],
        slot,
        version,
        revision,
        moment(start).date(),
        assets,
        cloud=first_number(umm.get("CloudCover")),
    )


def _asset(link: str, files: Any, links: int) -> Asset:
    """Only a record that names this file gives its size for certain.

    One that names no file describes the whole granule, which is of use only if this is its one data file.
    """
    name = file_name(link)
    named: Any = next((each for each in files if each.get("Name") == name), {})
    alone = len(files) == links == 1 and not PurePosixPath(files[0].get("Name", "")).suffix[1:2].isalpha()
    whole = files[0] if alone and not named else {}
    checksum = (named or whole).get("Checksum", {})
    algorithm = checksum.get("Algorithm", "").lower().replace("-", "")
    digest = (
        f"{algorithm}:{checksum['Value'].lower()}" if algorithm in hashlib.algorithms_guaranteed else None
    )
    return Asset(link, name, _size(named), digest, granule_size=_size(whole))


def _size(record: Any) -> int | None:
    """CMR's "MB" is 2^20 bytes. A figure that has been rounded cannot be checked against.

    >>> _size({"Size": 97.65478134155273, "SizeUnit": "MB"}), _size({"Size": 97.5, "SizeUnit": "MB"})
    (102398460, None)
    """
    if "SizeInBytes" in record:
        return int(record["SizeInBytes"]) or None
    megabytes = record.get("Size", 0) if record.get("SizeUnit") == "MB" else 0
    size: int = round(megabytes * 2**20)
    rounded = round(megabytes, 6) == megabytes or size % 2**10 == 0  # to some decimals, or to whole kilobytes
    return None if rounded or abs(megabytes * 2**20 - size) >= 1e-5 else size

"""The static STAC catalog of the products: a collection for each tile, and an item for each file."""

import datetime as dt
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import pystac
import shapely

from tilewatch.granules.grid import LONLAT, Grid
from tilewatchd.store.state import State, remove

# Fixed, so that a file's bytes do not change with pystac's version.
_KEY_ORDER = (
    "type",
    "stac_version",
    "id",
    "description",
    "license",
    "extent",
    "collection",
    "bbox",
    "geometry",
)
_DATED = re.compile(r"/(\d{4}-\d\d-\d\d)\.(?:tif|csv)$")
MEDIA_TYPES = {
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
    ".geojson": "application/geo+json",
    ".json": "application/json",
    ".csv": "text/csv",
}


def publish(
    state: State,
    tile: str,
    grid: Grid,
    names: Iterable[str],
    span: tuple[dt.date, dt.date] | None,
    afresh: bool,
) -> None:
    """`names` are the paths of the tile's products, and `span` its first and last day.

    Files are written from the leaves up and removed afterwards, so a reader never meets a broken link.
    Unless `afresh`, a dated item that is there is taken to be right, since only the grid could change it.
    """
    root, box = state.folder / "products", [round(edge, 7) for edge in grid.bounds_in(LONLAT)]
    folder, collection = root / tile / "stac", root / tile / "collection.json"
    present = {each.name for each in os.scandir(folder)} if folder.is_dir() else set()
    items = {f"{_id(name)}.json": name for name in sorted(names)} if span else {}
    if span and items:
        geometry = _geometry(box)
        for item, name in items.items():
            if afresh or item not in present or not _DATED.search(name):
                _write(state, folder / item, _item(tile, name, box, geometry, span))
        _write(state, collection, _collection(tile, box, span, list(items)))
    publish_root(state, without=None if items else tile)
    if not items:
        remove(collection)
    for item in present - items.keys():
        if item.endswith(".json"):
            remove(folder / item)


def publish_root(state: State, without: str | None = None) -> None:
    root = state.folder / "products"
    with state.ledger.transaction():  # tiles take turns at the one root
        tiles = sorted(path.parent.name for path in root.glob("*/collection.json"))
        _write(state, root / "catalog.json", _root([each for each in tiles if each != without]))


def _id(name: str) -> str:
    return name.rpartition(".")[0].replace("/", "-")


def _geometry(box: list[float]) -> Any:
    west, south, east, north = box
    halves = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    outline = shapely.union_all([shapely.box(left, south, right, north) for left, right in halves])
    return shapely.geometry.mapping(shapely.orient_polygons(outline))


def _link(relation: str, href: str, kind: str = pystac.MediaType.JSON) -> pystac.Link:
    return pystac.Link(relation, href, kind)


def _root(tiles: list[str]) -> pystac.Catalog:
    catalog = pystac.Catalog("tilewatch", "Products that tilewatch keeps up to date")
    catalog.links = [_link("root", "./catalog.json")]
    catalog.links += [_link("child", f"./{tile}/collection.json") for tile in tiles]
    return catalog


def _times(first: dt.date, last: dt.date) -> list[dt.datetime]:
    return [
        dt.datetime.combine(first, dt.time(), dt.UTC),
        dt.datetime.combine(last, dt.time(23, 59, 59), dt.UTC),
    ]


def _collection(
    tile: str, box: list[float], span: tuple[dt.date, dt.date], items: list[str]
) -> pystac.Collection:
    extent = pystac.Extent(pystac.SpatialExtent([box]), pystac.TemporalExtent([_times(*span)]))
    collection = pystac.Collection(tile, f"Products of the tile {tile}", extent, license="other")
    collection.links = [_link(relation, "../catalog.json") for relation in ("root", "parent")]
    collection.links += [_link("item", f"./stac/{name}", pystac.MediaType.GEOJSON) for name in items]
    return collection


def _item(
    tile: str, name: str, box: list[float], geometry: Any, span: tuple[dt.date, dt.date]
) -> pystac.Item:
    if dated := _DATED.search(name):
        item = pystac.Item(_id(name), geometry, box, dt.datetime.fromisoformat(f"{dated[1]}T00:00Z"), {})
    else:
        first, last = _times(*span)
        item = pystac.Item(_id(name), geometry, box, None, {"datetime": None}, first, last)
    item.collection_id = tile
    item.links = [_link("root", "../../catalog.json")]
    item.links += [_link(relation, "../collection.json") for relation in ("parent", "collection")]
    item.add_asset(
        "data", pystac.Asset(f"../{name}", media_type=MEDIA_TYPES[PurePosixPath(name).suffix], roles=["data"])
    )
    return item


def _write(state: State, path: Path, stac: pystac.STACObject) -> None:
    """pystac's own saving would rewrite every item each time, and not atomically."""
    document = stac.to_dict(include_self_link=False, transform_hrefs=False)
    keys = (*(key for key in _KEY_ORDER if key in document), *(key for key in document if document[key]))
    state.write_text(path, json.dumps({key: document[key] for key in keys}))

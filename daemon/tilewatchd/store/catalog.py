"""The static STAC catalog of the products: a collection for each tile, and an item for each file."""

import datetime as dt
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import shapely

from tilewatch.granules.grid import LONLAT, Grid
from tilewatchd.store.state import State, remove

_VERSION = "1.1.0"
_DATED = re.compile(r"/(\d{4}-\d\d-\d\d)\.tif$")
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


def _link(relation: str, href: str, kind: str = "application/json") -> dict[str, str]:
    return {"rel": relation, "href": href, "type": kind}


def _root(tiles: list[str]) -> dict[str, Any]:
    children = [_link("child", f"./{tile}/collection.json") for tile in tiles]
    return {
        "type": "Catalog",
        "stac_version": _VERSION,
        "id": "tilewatch",
        "description": "Products that tilewatch keeps up to date",
        "links": [_link("root", "./catalog.json"), *children],
    }


def _times(span: tuple[dt.date, dt.date]) -> list[str]:
    return [f"{span[0]}T00:00:00Z", f"{span[1]}T23:59:59Z"]


def _collection(
    tile: str, box: list[float], span: tuple[dt.date, dt.date], items: list[str]
) -> dict[str, Any]:
    return {
        "type": "Collection",
        "stac_version": _VERSION,
        "id": tile,
        "description": f"Products of the tile {tile}",
        "license": "other",
        "extent": {"spatial": {"bbox": [box]}, "temporal": {"interval": [_times(span)]}},
        "links": [
            *(_link(relation, "../catalog.json") for relation in ("root", "parent")),
            *(_link("item", f"./stac/{name}", "application/geo+json") for name in items),
        ],
    }


def _item(
    tile: str, name: str, box: list[float], geometry: Any, span: tuple[dt.date, dt.date]
) -> dict[str, Any]:
    if dated := _DATED.search(name):
        times: dict[str, Any] = {"datetime": f"{dated[1]}T00:00:00Z"}
    else:
        times = dict(zip(("datetime", "start_datetime", "end_datetime"), (None, *_times(span)), strict=True))
    return {
        "type": "Feature",
        "stac_version": _VERSION,
        "id": _id(name),
        "collection": tile,
        "bbox": box,
        "geometry": geometry,
        "properties": times,
        "links": [
            _link("root", "../../catalog.json"),
            *(_link(relation, "../collection.json") for relation in ("parent", "collection")),
        ],
        "assets": {
            "data": {"href": f"../{name}", "type": MEDIA_TYPES[PurePosixPath(name).suffix], "roles": ["data"]}
        },
    }


def _write(state: State, path: Path, document: dict[str, Any]) -> None:
    state.write_text(path, json.dumps(document))

"""The static STAC catalog of the products: a collection for each tile, and an item for each file."""

import datetime as dt
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import shapely

from tilewatch.granules.grid import LONLAT, Grid
from tilewatchd.store.state import State, install, remove, sync

_VERSION = "1.1.0"
MEDIA_TYPES = {
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
    ".geojson": "application/geo+json",
    ".json": "application/json",
    ".csv": "text/csv",
}


def publish(
    state: State, tile: str, grid: Grid, names: Iterable[str], span: tuple[dt.date, dt.date] | None
) -> None:
    """`names` are the paths of the tile's products, and `span` its first and last day.

    Files are written from the leaves up and removed afterwards, so a reader never meets a broken link.
    """
    root = state.folder / "products"
    box = [round(edge, 7) for edge in grid.bounds_in(LONLAT)]
    items = {}
    if span:
        for name in sorted(names):
            item = _item(tile, PurePosixPath(name), box, span)
            items[root / tile / "stac" / f"{item['id']}.json"] = item
    for path, item in items.items():
        _write(state, path, item)
    collection = root / tile / "collection.json"
    if span and items:
        _write(state, collection, _collection(tile, box, span, [path.name for path in items]))
    with state.ledger.transaction():  # tiles take turns at the one root
        tiles = sorted(
            path.parent.name for path in root.glob("*/collection.json") if items or path != collection
        )
        _write(state, root / "catalog.json", _root(tiles))
    for path in {collection, *(root / tile / "stac").glob("*.json")} - {
        *items,
        collection if items else None,
    }:
        remove(path)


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


def _item(tile: str, name: PurePosixPath, box: list[float], span: tuple[dt.date, dt.date]) -> dict[str, Any]:
    if re.fullmatch(r"\d{4}-\d\d-\d\d", name.stem):
        times: dict[str, Any] = {"datetime": f"{name.stem}T00:00:00Z"}
    else:
        times = dict(zip(("datetime", "start_datetime", "end_datetime"), (None, *_times(span)), strict=True))
    west, south, east, north = box
    halves = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    outline = shapely.union_all([shapely.box(left, south, right, north) for left, right in halves])
    return {
        "type": "Feature",
        "stac_version": _VERSION,
        "id": "-".join(name.with_suffix("").parts),
        "collection": tile,
        "bbox": box,
        "geometry": shapely.geometry.mapping(shapely.orient_polygons(outline)),
        "properties": times,
        "links": [
            _link("root", "../../catalog.json"),
            *(_link(relation, "../collection.json") for relation in ("parent", "collection")),
        ],
        "assets": {"data": {"href": f"../{name}", "type": MEDIA_TYPES[name.suffix], "roles": ["data"]}},
    }


def _write(state: State, path: Path, document: dict[str, Any]) -> None:
    text = json.dumps(document)
    with suppress(OSError, UnicodeDecodeError):
        if path.read_text() == text:
            return
    with state.scratch() as folder:
        (folder / path.name).write_text(text)
        sync(folder / path.name)
        install(folder / path.name, path)

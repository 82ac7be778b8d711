"""The static STAC catalog of the products: a collection for each tile, and an item for each file."""

import datetime as dt
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import pystac
import shapely
from rasterio.errors import RasterioError

from tilewatch.granules.grid import LONLAT, Grid
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import grid_to_json
from tilewatchd.store.rasters import open_pixels
from tilewatchd.store.state import State, has_text, install, names_in, remove, start_writing, sync
from tilewatchd.store.views import qgis_style, style_of, virtual_raster

_VERSION = 2  # raise it with any change to what an item or a view says
_FOLDERS = ("views", "stac")  # in the order of writing, since an item points to its view
# Not later versions: stackstac knows only `proj:epsg`, and odc-stac names bands by `eo:bands`.
_EXTENSIONS = tuple(
    f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in ("projection", "eo", "raster")
)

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
_DATED = re.compile(r"/(\d{4})(-\d\d-\d\d)?\.(?:tif|csv)$")
MEDIA_TYPES = {
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
    ".geojson": "application/geo+json",
    ".json": "application/json",
    ".csv": "text/csv",
    ".vrt": "application/xml",
    ".qml": "application/xml",
}


def publish(
    state: State, tile: str, grid: Grid, products: Mapping[str, str], span: tuple[dt.date, dt.date] | None
) -> None:
    """`products` has the digest of each of the tile's files by its path, and `span` its first and last day.

    Files are written from the leaves up and removed afterwards, so a reader never meets a broken link.
    """
    folder, box = state.tile_folder("products", tile), [round(edge, 7) for edge in grid.bounds_in(LONLAT)]
    names = sorted(products) if span else []
    present = {f"{each}/{name}" for each in _FOLDERS for name in names_in(folder / each)}
    paths = {name: _paths(name) for name in names}
    if span and names:
        basis = digest([_VERSION, tile, grid_to_json(grid)])
        before = _published(state, tile, basis)
        # A dated item says nothing that can change while its file, the tile's name and the grid do not.
        known = {
            name: before[name]
            for name in names
            if before.get(name, [None])[0] == products[name]
            and _DATED.search(name)
            and present.issuperset(paths[name][: before[name][1]])
        }
        texts: dict[str, str] = {}
        geometry = _geometry(box)
        for name in (each for each in names if each not in known):
            item = _item(tile, name, box, geometry, span)
            views = _describe_raster(item, folder, name, grid) if name.endswith(".tif") else []
            own = [_text(item), *(views or [])]
            texts |= zip(paths[name], own, strict=False)
            known[name] = [None if views is None else products[name], len(own)]
        if known != before:  # a crash from here on must not leave the old record vouching for new items
            state.published(tile).unlink(missing_ok=True)
        for each in _FOLDERS:
            _write_all(state, folder, {path: text for path, text in texts.items() if path.startswith(each)})
        items = [f"{_id(name)}.json" for name in names]
        state.write_text(folder / "collection.json", _collection(tile, box, span, items))
        record = json.dumps({"basis": basis, "files": known}, sort_keys=True)
        state.write_text(state.published(tile), record)
        present -= {path for name, (_, count) in known.items() for path in paths[name][:count]}
    publish_root(state, without=None if names else tile)
    if not names:
        remove(folder / "collection.json")
        remove(state.published(tile))
    for path in present:
        if path.endswith((".json", ".vrt", ".qml")):
            remove(folder / path)


def _paths(name: str) -> list[str]:
    """Of a product's item and, if it has them, its view and the view's style."""
    own = _id(name)
    return [f"stac/{own}.json", f"views/{own}.vrt", f"views/{own}.qml"]


def _published(state: State, tile: str, basis: str) -> dict[str, list[Any]]:
    """For each product, its digest when it was described, and how many of its `_paths` it has."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (record := json.loads(state.published(tile).read_text()))["basis"] == basis:
            return dict(record["files"])
    return {}


def _describe_raster(item: pystac.Item, folder: Path, name: str, grid: Grid) -> list[str] | None:
    """Adds its grid, bands and view to its item, and gives the texts of the view and its style, if any.

    None if the file cannot be read. That holds up no other item, and `verify` reports it.
    """
    try:
        with open_pixels(folder / name) as file:
            bands, units = list(file.descriptions), file.units
    except RasterioError:
        return None
    item.stac_extensions = list(_EXTENSIONS)
    item.properties |= {
        "tilewatch:product": _DATED.sub("", name).removesuffix(".tif"),
        "proj:epsg": grid.epsg,
        **({} if grid.epsg else {"proj:wkt2": grid.wkt}),
        "proj:shape": list(grid.shape),
        "proj:transform": [float(each) for each in tuple(grid.transform)[:6]],
        "proj:bbox": [float(each) for each in grid.bounds],
    }
    encodings = [{"data_type": "float32", "nodata": "nan", "unit": unit or "1"} for unit in units]
    item.assets["data"].extra_fields = {
        "eo:bands": [{"name": band} for band in bands],
        "raster:bands": encodings,
    }
    if not (style := style_of(name, bands)):
        return []
    view = pystac.Asset(
        f"../{_paths(name)[1]}", ", ".join(style.bands), media_type=MEDIA_TYPES[".vrt"], roles=["visual"]
    )
    item.add_asset("view", view)
    return [virtual_raster(name, bands, grid, style), qgis_style(style)]


def publish_root(state: State, without: str | None = None) -> None:
    root = state.folder / "products"
    with state.ledger.transaction():  # tiles take turns at the one root
        tiles = sorted(path.parent.name for path in root.glob("*/collection.json"))
        state.write_text(root / "catalog.json", _text(_root([each for each in tiles if each != without])))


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


def _collection(tile: str, box: list[float], span: tuple[dt.date, dt.date], items: list[str]) -> str:
    extent = pystac.Extent(pystac.SpatialExtent([box]), pystac.TemporalExtent([_times(*span)]))
    collection = pystac.Collection(tile, f"Products of the tile {tile}", extent, license="other")
    collection.links = [_link(relation, "../catalog.json") for relation in ("root", "parent")]
    # As pystac's own objects, thousands of links would take a tenth of a second at every refresh.
    document, kind = _document(collection), pystac.MediaType.GEOJSON.value
    document["links"] += [{"rel": "item", "href": f"./stac/{name}", "type": kind} for name in items]
    return json.dumps(document)


def _item(
    tile: str, name: str, box: list[float], geometry: Any, span: tuple[dt.date, dt.date]
) -> pystac.Item:
    dated = _DATED.search(name)
    if dated and dated[2]:
        day = dt.datetime.fromisoformat(f"{dated[1]}{dated[2]}T00:00Z")
        item = pystac.Item(_id(name), geometry, box, day, {})
    else:
        year = dated and (dt.date(int(dated[1]), 1, 1), dt.date(int(dated[1]), 12, 31))
        first, last = _times(*(year or span))
        item = pystac.Item(_id(name), geometry, box, None, {"datetime": None}, first, last)
    item.collection_id = tile
    item.links = [_link("root", "../../catalog.json")]
    item.links += [_link(relation, "../collection.json") for relation in ("parent", "collection")]
    item.add_asset(
        "data", pystac.Asset(f"../{name}", media_type=MEDIA_TYPES[PurePosixPath(name).suffix], roles=["data"])
    )
    return item


def _text(stac: pystac.STACObject) -> str:
    """pystac's own saving would rewrite every item each time, and not atomically."""
    return json.dumps(_document(stac))


def _document(stac: pystac.STACObject) -> dict[str, Any]:
    document = stac.to_dict(include_self_link=False, transform_hrefs=False)
    keys = (*(key for key in _KEY_ORDER if key in document), *(key for key in document if document[key]))
    return {key: document[key] for key in keys}


def _write_all(state: State, folder: Path, texts: Mapping[str, str]) -> None:
    """As `State.write_text` for files that share a folder, which is synced only once."""
    changed = {folder / path: text for path, text in texts.items() if not has_text(folder / path, text)}
    if not changed:
        return
    with state.scratch() as scratch:
        for path, text in changed.items():
            with (scratch / path.name).open("w") as file:
                file.write(text)
                start_writing(file)
        for path in changed:
            sync(scratch / path.name)
        for number, path in enumerate(changed, 1):
            install(scratch / path.name, path, lasting=number == len(changed))

"""The polygons in a user's GeoPackage, shapefile, KML or GeoJSON file.

Several of GDAL's formats can point to other files and hosts, and GDAL picks a driver by a file's content. So
GDAL never sees the user's file. It gets a private copy, which is known to be for one of `_DRIVERS` and to
hold no link. GeoJSON, in which even the coordinate system may be a link, is read without GDAL.
"""

import json
import re
import shutil
import sqlite3
import tempfile
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from tilewatch.errors import InputError
from tilewatch.granules.grid import LONLAT, canonical_crs, metres_per_unit, reproject
from tilewatchd.config.fields import nearest
from tilewatchd.config.text_files import json_values, read_text
from tilewatchd.errors import ConfigError

_DRIVERS = ("GPKG", "ESRI Shapefile", "LIBKML", "KML")
_FORMATS = "a GeoPackage, a shapefile, KML or GeoJSON"
_LAYER = "|layername="  # as QGIS writes it
_SQLITE, _SHAPEFILE, _ZIP = b"SQLite format 3\0", b"\0\0\x27\x0a", b"PK\3\4"
_SIDECARS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_KML_PLACES = {"Document", "Folder", "Placemark", "name", "MultiGeometry", "Point", "LineString", "Polygon"}
_KML_RINGS = {"outerBoundaryIs", "innerBoundaryIs", "LinearRing", "coordinates"}
_KML_DATA = {"Schema", "SimpleField", "ExtendedData", "Data", "value", "SchemaData", "SimpleData"}
_LONGEST_EDGE = 1000  # metres, over which an edge bends by a few centimetres as it is brought to degrees


@dataclass(frozen=True)
class Feature:
    """`polygons` are valid, and in longitude and latitude. A point or a line has none."""

    polygons: list[Any]
    attributes: Mapping[str, Any]


def file_of(place: Path) -> Path:
    """Less the name of a layer."""
    return Path(str(place).partition(_LAYER)[0])


def read_features(place: Path) -> list[Feature]:
    """At least one encloses something. `place` may end in `|layername=NAME`."""
    path, layer = file_of(place), str(place).partition(_LAYER)[2]
    try:
        with path.open("rb") as file:
            head = file.read(1024)
        is_text = not head.startswith((_SQLITE, _SHAPEFILE, _ZIP))
        is_xml = head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")
        features = _from_geojson(path) if is_text and not is_xml else _through_gdal(path, head, layer)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror or error}") from error
    except InputError as error:
        raise ConfigError(f"{path}: {error}") from error
    if not any(each.polygons for each in features):
        raise ConfigError(f"{path} holds no polygon that encloses anything: points and lines will not do")
    return features


def named_crs(document: dict[str, Any]) -> str:
    """Older GeoJSON, and QGIS's, may name a system other than longitude and latitude."""
    named = ((document.get("crs") or {}).get("properties") or {}).get("name", "CRS84")
    return LONLAT if named.endswith("CRS84") else canonical_crs(named)


def _from_geojson(path: Path) -> list[Feature]:
    try:
        documents = json_values(read_text(path))
    except json.JSONDecodeError as error:
        raise ConfigError(f"{path} is not GeoJSON ({error}): export it as {_FORMATS}") from error
    features: list[Feature] = []
    try:
        for document in map(_members, documents):
            crs = named_crs(document)
            for each in map(_members, filter(None, document.get("features", [document]))):
                polygons = _in_lonlat(list(_json_polygons(each)), crs, path)
                features.append(Feature(polygons, dict(each.get("properties") or {})))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        fault = f"feature {len(features) + 1}: {error}"
        raise ConfigError(f"{path} is not valid GeoJSON ({fault}): mend it, or export it again") from error
    return features


def _plain(word: str) -> str:
    """Whatever its letter case, accents, width, spaces and punctuation."""
    return re.sub(r"[^a-z]", "", unicodedata.normalize("NFKD", word).lower())


def _members(node: dict[str, Any]) -> dict[str, Any]:
    return {_plain(name): value for name, value in node.items()} | node


def _json_polygons(node: dict[str, Any] | None) -> Iterator[Any]:
    """A feature or a collection is known by its members. Only a geometry needs its type."""
    if node is None:
        return
    node = _members(node)
    if "coordinates" not in node:
        if not node.keys() & {"geometry", "features", "geometries"}:
            raise ValueError("it has no geometry")
        for member in (node.get("geometry"), *node.get("features", ()), *node.get("geometries", ())):
            yield from _json_polygons(member)
    elif (kind := _plain(node["type"])) in ("polygon", "multipolygon"):
        yield from _polygons(shapely.force_2d(shapely.geometry.shape(node | {"type": kind})))
    elif kind.removeprefix("multi") not in ("point", "linestring"):
        raise ValueError(f'its type "{node["type"]}" is unknown, and may be "Polygon" or "MultiPolygon"')


def _polygons(shape: Any) -> Iterator[Any]:
    if isinstance(shape, shapely.Polygon):
        if not shape.is_empty:
            yield shape
    else:
        for part in getattr(shape, "geoms", ()):
            yield from _polygons(part)


def _in_lonlat(polygons: list[Any], crs: str, path: Path) -> list[Any]:
    mended = (_unwrapped(reproject(each, crs, LONLAT), path) for each in polygons)
    return [each for each in mended if not each.is_empty]


def _unwrapped(polygon: Any, path: Path) -> Any:
    """A polygon that jumps from 180 to -180 is taken to cross there, not to go round the globe."""
    west, south, east, north = polygon.bounds
    if not (west >= -360 and east <= 360 and south >= -90 and north <= 90):
        raise ConfigError(f"{path} is not in longitude and latitude, in that order: export it as EPSG:4326")
    if east - west > 180:
        polygon = shapely.transform(polygon, lambda xy: xy + (xy[:, :1] < 0) * [360, 0])
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def _through_gdal(path: Path, head: bytes, wanted: str) -> list[Feature]:
    import pyogrio  # here, because it loads a GDAL of its own

    damage = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError)
    unpacking = (zipfile.BadZipFile, zlib.error, NotImplementedError)
    # GDAL warns of what is mended here, such as a ring that is not closed.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            layers = {
                own or name: (copy, name)
                for own, copy in _copies(path, head, Path(folder)).items()
                for name, kind in pyogrio.list_layers(copy)
                if kind and not any(word in kind for word in ("Point", "Line"))
            }
            # KML's layers are only its folders.
            is_kml = any(copy.endswith(".kml") for copy, _ in layers.values())
            if wanted and wanted not in layers:
                raise ConfigError(f'{path} has no polygon layer "{wanted}": {nearest(wanted, layers)}')
            if len(layers) > 1 and not wanted and not is_kml:
                raise ConfigError(
                    f"{path} has the layers {', '.join(layers)}: name one, like"
                    f' "{path.name}{_LAYER}{next(iter(layers))}"'
                )
            chosen = [layers[wanted]] if wanted else layers.values()
            return [feature for copy, name in chosen for feature in _layer(copy, name, path)]
        except (*damage, *unpacking, sqlite3.Error, ElementTree.ParseError, UnicodeError) as error:
            reason = str(error).replace(f"{folder}/", "").partition("; It might help")[0]
            raise ConfigError(f"{path} is damaged ({reason}): export it again") from error


def _layer(copy: str, name: str, path: Path) -> Iterator[Feature]:
    import pyogrio.raw

    if (driver := pyogrio.read_info(copy, name)["driver"]) not in _DRIVERS:
        raise ConfigError(f"{path} is not {_FORMATS}: export it as one of those")
    # A shapefile's column of over 18 digits would be taken for floats, even where its values fit an integer.
    options = {"ADJUST_TYPE": "YES"} if driver == "ESRI Shapefile" else {}
    read = partial(pyogrio.raw.read, copy, name, force_2d=True, datetime_as_string=True, **options)
    about, ids, geometries, columns = read(return_fids=True)
    columns = list(columns)
    for index, (field, kind) in enumerate(zip(about["fields"], about["dtypes"], strict=True)):
        if kind == "int64" and columns[index].dtype.kind == "f":
            # A null has made them floats, and rounded them.
            given = ~np.isnan(columns[index])
            columns[index] = np.full(len(ids), None)
            if given.any():
                columns[index][given] = read(columns=[field], fids=ids[given], read_geometry=False)[3][0]
    if not about["crs"] or "Undefined" in about["crs"] or about["crs"].startswith(("LOCAL_CS", "ENGCRS")):
        raise ConfigError(
            f"{path} has no coordinate system: export it with one, and keep a shapefile's .prj beside it"
        )
    crs, shapes = canonical_crs(about["crs"]), shapely.from_wkb(geometries, on_invalid="fix")
    for shape, *values in zip(shapes, *(np.asarray(each).tolist() for each in columns), strict=True):
        polygons = list(_polygons(shape))
        if unit := metres_per_unit(crs):
            polygons = [_with_short_edges(each, _LONGEST_EDGE / unit) for each in polygons]
        yield Feature(_in_lonlat(polygons, crs, path), dict(zip(about["fields"], values, strict=True)))


def _with_short_edges(polygon: Any, longest: float) -> Any:
    """Mended first, since `segmentize` would drop one half of a polygon that crosses itself."""
    if polygon.length <= longest:
        return polygon
    mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    return polygon if mended.is_empty else shapely.segmentize(mended, longest)


def _copies(path: Path, head: bytes, folder: Path) -> dict[str, str]:
    """What GDAL may open. A shapefile's copy has lost its name, so that is its key; any other's is empty."""
    if head.startswith(_SQLITE):
        return {"": _geopackage(path, folder / "copy.gpkg")}
    if head.startswith(_SHAPEFILE):
        beside = {e.suffix.lower(): e.read_bytes() for e in path.parent.iterdir() if _belongs(e, path)}
        return {path.stem: _shapefile(path, beside, folder / "copy")}
    if not head.startswith(_ZIP):
        return {"": _kml(path, path.read_bytes(), folder / "copy.kml")}
    with zipfile.ZipFile(path) as archive:
        # A Mac adds a hidden twin of each file.
        names = [e for e in map(PurePosixPath, archive.namelist()) if not e.name.startswith("._")]
        copies = {}
        for number, shp in enumerate(each for each in names if each.suffix.lower() == ".shp"):
            parts = {e.suffix.lower(): archive.read(str(e)) for e in names if _belongs(e, shp)}
            copies[shp.stem] = _shapefile(path, parts, folder / f"copy{number}")
        if kml := next((each for each in names if each.suffix.lower() == ".kml"), None):
            copies = copies or {"": _kml(path, archive.read(str(kml)), folder / "copy.kml")}
    if not copies:
        raise ConfigError(f"{path} holds no shapefile and no KML: unpack it, and name the file itself")
    return copies


def _belongs(file: Path | PurePosixPath, shp: Path | PurePosixPath) -> bool:
    return (file.parent, file.stem) == (shp.parent, shp.stem) and file.suffix.lower() in _SIDECARS


def _shapefile(path: Path, parts: Mapping[str, bytes], copy: Path) -> str:
    if not parts.get(".shp", b"").startswith(_SHAPEFILE) or ".shx" not in parts:
        raise ConfigError(f"{path} is not a whole shapefile: keep its .shp, .shx, .dbf and .prj together")
    for suffix, content in parts.items():
        copy.with_suffix(suffix).write_bytes(content)
    return f"{copy}.shp"


def _geopackage(path: Path, copy: Path) -> str:
    shutil.copyfile(path, copy)
    # While QGIS has the file open, its newest edits are in this one.
    if (log := Path(f"{path}-wal")).exists():
        shutil.copyfile(log, f"{copy}-wal")
    with closing(sqlite3.connect(copy)) as database:
        virtual = "SELECT name, sql FROM sqlite_master WHERE type = 'table' AND NOT rootpage"
        for name, sql in database.execute(virtual).fetchall():
            words = " ".join(sql.lower().replace('"', "").split())
            if not words.startswith(f"create virtual table {name.lower()} using rtree("):
                raise ConfigError(
                    f"{path} has a virtual table, which could link to other files: export the layer afresh"
                )
    return f"GPKG:{copy}"


def _kml(path: Path, content: bytes, copy: Path) -> str:
    """Only places and their data are copied. Links, styles, overlays and comments are left out."""

    def plain(node: ElementTree.Element) -> ElementTree.Element:
        kept: dict[str, str] = {
            name: node.attrib[name] for name in ("id", "name", "type") if name in node.attrib
        }
        if "schemaUrl" in node.attrib:
            kept["schemaUrl"] = "#" + node.attrib["schemaUrl"].rpartition("#")[2]
        made = ElementTree.Element(_tag(node), kept)
        made.text = node.text
        made.extend(plain(each) for each in node if _tag(each) in _KML_PLACES | _KML_RINGS | _KML_DATA)
        return made

    if _tag(root := ElementTree.fromstring(content.lstrip())) != "kml":
        raise ConfigError(f"{path} is not {_FORMATS}: export it as one of those")
    (made := plain(root)).set("xmlns", "http://www.opengis.net/kml/2.2")
    ElementTree.ElementTree(made).write(copy, "utf-8", xml_declaration=True)
    return str(copy)


def _tag(node: ElementTree.Element) -> str:
    return node.tag.rpartition("}")[2]

"""Areas, zones and masks in the formats that people have."""

import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely

from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.vectors import UTM, cells, write_shapes
from tilewatch.granules.grid import LONLAT, Grid, canonical_crs
from tilewatch.masks import polygon_mask, raster_mask
from tilewatch.zones import Overlay, on_grid, pixels_in
from tilewatchd.config.area import read_area
from tilewatchd.config.zones import read_zones
from tilewatchd.errors import ConfigError

GRID = Grid(canonical_crs(UTM), 500_000, 4_600_000, 30, 30, 18, 18)
STANDS = [("=Coupe <b>é", cells(0, 0, 4, 4) - cells(1, 1, 1, 1)), ("Łąka", cells(5, 5, 2, 3))]


def counts(zones, grid=GRID):
    shapes = on_grid(np.array(zones.shapes), grid)
    return {name: len(pixels_in(each, grid)) for name, each in zip(zones.names, shapes, strict=True)}


def zipped(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for each in files:
            archive.write(each, f"my data/{each.name}")
            archive.writestr(f"__MACOSX/my data/._{each.name}", "not the file")
    return path


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.kml", "a.shp.zip", "a.kml.kmz"])
def test_every_format_gives_the_same_zones_and_area(tmp_path, name):
    path = write_shapes(tmp_path / ".".join(name.split(".")[:2]), STANDS)
    if name.count(".") > 1:
        path = zipped(tmp_path / name, list(tmp_path.glob("a.*")))
    path = path.parent.rename(tmp_path.with_name(f"{tmp_path.name} à!b?c:d")) / path.name
    assert counts(read_zones(path, None)) == {"=Coupe <b>é": 15, "Łąka": 6}
    assert len(polygon_mask(np.array([read_area(path)]), GRID)) == 21


def test_awkward_polygons_get_a_sensible_result(tmp_path):
    west, south, east, north = cells(0, 0, 4, 8).bounds
    awkward = [
        ("bow tie", shapely.Polygon([(west, south), (east, north), (east, south), (west, north)])),
        (None, cells(0, 0, 2, 2)),
        ("twice", cells(8, 0, 2, 2)),
        ("twice", cells(9, 0, 2, 2)),
        ("tiny", cells(3.1, 3.1, 0.2, 0.2)),
        ("over the edge", cells(16, 16, 9, 9)),
        ("far", cells(9000, 9000, 2, 2)),
        ("a well", cells(0, 0, 1, 1).centroid),
    ]
    zones = read_zones(write_shapes(tmp_path / "a.gpkg", awkward, field="stand"), "STAND")
    assert counts(zones) == {"bow tie": 16, "zone 2": 4, "twice": 6, "tiny": 1, "over the edge": 4, "far": 0}
    assert zones.unusable == 1


def test_zones_lie_on_both_sides_of_the_antimeridian():
    grid = Grid(LONLAT, 179.5, 1, 0.1, 0.1, 10, 10)
    sides = np.array(
        [shapely.box(179.6, 0, 180, 1), shapely.box(-180, 0, -179.8, 1), shapely.box(0, 0, 1, 1)]
    )
    overlay = Overlay(on_grid(sides, grid), grid)
    assert [len(pixels_in(each, grid)) for each in overlay.zones] == [40, 20, 0]
    assert overlay.hectares(shapely.box(-180, 0, -179.9, 1)) == {1: pytest.approx(123_085, rel=1e-4)}


def test_a_file_with_several_layers_asks_which(tmp_path):
    write_shapes(path := tmp_path / "a.gpkg", STANDS, layer="stands")
    write_shapes(path, [("road", cells(0, 0, 1, 9))], layer="roads")
    with pytest.raises(ConfigError, match=r'layers stands, roads: name one, like "a.gpkg\|layername=stands"'):
        read_area(path)
    assert read_zones(tmp_path / "a.gpkg|layername=roads", None).names == ("road",)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('zones = "a.shp"\nzone_name = "nane"', 'has no attribute "nane": did you mean "name"?'),
        ('zones = "bare.shp"', "has no coordinate system"),
        ('zones = "cut.gpkg"', "is damaged"),
        ('zones = "gone.gpkg"', "cannot read"),
        ('mask = "a.shp"\nmask_values = [1]', "mask_values is for a raster"),
        ('mask = "bare.tif"', "has no coordinate system"),
        ('mask = "bare.tif"\nmask_values = "9-2"', "is not a value or a range"),
        ('zone_name = "name"', "zone_name needs zones"),
        (
            'zones = "a.shp"\n[notify.n]\nkind = "webhook"\nurl = "http://127.0.0.1/never"\nzones = "Łąk"',
            'notify.n: unknown zone "Łąk": did you mean "Łąka"?',
        ),
    ],
)
def test_a_bad_file_or_name_is_refused_before_any_work(project, setting, words):
    for name in ("a.shp", "bare.shp", "cut.gpkg"):
        write_shapes(project.folder / name, STANDS)
    (project.folder / "bare.prj").unlink()
    (cut := project.folder / "cut.gpkg").write_bytes(cut.read_bytes()[:5000])
    write_tiff(project.folder / "bare.tif", np.ones((2, 2), "uint8"), crs=None)
    result = project.configure(FOLDER, NDVI_TILE, setting).invoke("check")
    assert (result.exit_code, words in result.output) == (2, True), result.output


def test_no_file_makes_gdal_follow_a_link(tmp_path, web):
    server, other = web(lambda request: b""), write_shapes(tmp_path / "other.shp", STANDS)
    layer = f'<OGRVRTLayer name="other"><SrcDataSource>{other}</SrcDataSource></OGRVRTLayer>'
    for name in ("a.gpkg", "a.shp", "a.kml", "a.geojson"):
        (path := tmp_path / name).write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
        for each in (path, zipped(tmp_path / "a.zip", [path])):
            with pytest.raises(ConfigError):
                read_area(each)

    kml = write_shapes(tmp_path / "b.kml", STANDS[1:])
    link = f"<NetworkLink><Link><href>{server.url}/more.kml</href></Link></NetworkLink></Document>"
    kml.write_text(
        kml.read_text().replace("</Document>", link).replace("<kml", "<!-- <OGRVRTDataSource> --><kml")
    )
    assert read_zones(kml, None).names == ("Łąka",)
    crs = {"type": "link", "properties": {"href": f"{server.url}/crs"}}
    (path := tmp_path / "b.geojson").write_text(
        json.dumps(shapely.box(0, 0, 1, 1).__geo_interface__ | {"crs": crs})
    )
    assert (read_area(path).area, server.requests) == (1, [])

    with closing(sqlite3.connect(path := write_shapes(tmp_path / "b.gpkg", STANDS))) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        sql = f"CREATE VIRTUAL TABLE v USING VirtualOGR('{other}')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'v', 'v', 0, ?)", [sql])
    with pytest.raises(ConfigError, match="could link to other files"):
        read_area(path)


def test_a_finer_raster_keeps_the_pixels_that_its_classes_mostly_cover(tmp_path):
    cover = np.zeros((3, 9), "uint8")
    cover[0, :], cover[1, :2], cover[1, 3], cover[:, 6:] = 2, 3, 3, 255
    path = write_tiff(tmp_path / "cover.tif", cover, size=10, nodata=255)
    for values in ([(2, 2), (3, 3)], None):
        assert np.argwhere(raster_mask(path, values, GRID)[GRID.whole]).tolist() == [[0, 0]]


def test_real_clearings_have_the_areas_that_inpe_gives(data):
    path = data / "prodes-shapefile/PRODES_cropped.shp"
    zones, (ids, areas) = read_zones(path, "ID"), pyogrio.raw.read(path, columns=["ID", "AREA_KM"])[3]
    assert zones.names == tuple(f"{each:.0f}" for each in ids)
    ours = [abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(each)[0]) / 1e6 for each in zones.shapes]
    assert np.median(ours / areas) == pytest.approx(1, abs=0.01)


def test_real_parcels_and_land_use_agree_on_the_forest(data):
    with rasterio.open(raster := data / "s2-cube-slovenia/land-use.tif") as file:
        grid = Grid(
            canonical_crs(file.crs.to_wkt()), file.bounds.left, file.bounds.top, *file.res, *file.shape
        )
        forest = file.read(1) == 2
    zones = read_zones(data / "s2-cube-slovenia/parcels.gpkg", "LULC_NAME")
    (shape,) = on_grid(np.array([zones.shapes[zones.names.index("forest")]]), grid)
    assert (pixels_in(shape, grid)[grid.whole] ^ forest).sum() < 0.005 * forest.sum()
    assert (raster_mask(raster, [(2, 2)], grid)[grid.whole] == forest).all()

"""Areas and configs as people really have them."""

import json

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.warp import transform

from kit.catalogs import StacApi, source
from kit.granules import FOLDER, NDVI_TILE, day, write_tiff
from tilewatch.granules.grid import SINUSOIDAL, Grid
from tilewatchd.config.loading import load_config
from tilewatchd.demo.archive import write_granule
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor

RING = shapely.box(3.002, 41.543, 3.012, 41.55) - shapely.box(3.005, 41.545, 3.009, 41.548)
GEOMETRY = shapely.geometry.mapping(RING)
FEATURE = {"type": "Feature", "properties": {"name": "Montseny, el Vallès"}, "geometry": GEOMETRY}
UNSCREENED = "[tiles.t.screening]\nenabled = false"


@pytest.mark.parametrize(
    "document", [GEOMETRY, FEATURE, {"type": "FeatureCollection", "features": [FEATURE]}]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_form_of_an_area_and_config_comes_to_the_same(project, document, encoding):
    (project.folder / "à b.geojson").write_text(json.dumps(document, indent=1, ensure_ascii=False), encoding)
    text = f'{FOLDER}{NDVI_TILE}area = "à b.geojson"\nstart = "2020-01-31"\nvariables = ["NDVI"]'
    project.config.write_text(text.replace('"folder"', '"Folder"'), encoding, newline="\r\n")
    tile = load_config(project.config).tile("t")
    assert (tile.area.equals(RING), str(tile.settings.start), [e.name for e in tile.variables]) == (
        True,
        "2020-01-31",
        ["ndvi"],
    )


def test_a_hole_stays_empty(project):
    (project.folder / "ring.geojson").write_text(json.dumps(FEATURE))
    write_tiff(project.inbox / "2021-06-02.tif", np.full((60, 60), 0.5, "float32"))
    project.configure(FOLDER, NDVI_TILE, 'area = "ring.geojson"', UNSCREENED).run()
    filled = project.raster("filled/ndvi/2021-06-02.tif")
    assert (filled["flag"][13, 14], filled["value"][3, 3]) == (12, 0.5)


def longitudes(project, name):
    """Each valid pixel's value, and its longitude counted on past 180."""
    with rasterio.open(next(project.state.glob("products/t/composite/*.tif"))) as file:
        values, flag = (file.read(file.descriptions.index(each) + 1) for each in (name, "flag"))
        rows, columns = np.nonzero(flag != 12)
        lon, _ = transform(file.crs, "EPSG:4326", *file.xy(rows, columns))
    assert values.size < 100_000
    return values[rows, columns], np.array(lon) % 360


@pytest.mark.parametrize(("edge", "box"), [(180, [179.99, 10, -179.99, 10.01]), (6, [5.99, 10, 6.01, 10.01])])
@pytest.mark.parametrize("utm", [True, False])
def test_scenes_on_both_sides_of_a_zones_edge_or_the_antimeridian_are_joined(project, edge, box, utm):
    for value, west in ((0.25, edge - 0.02), (0.75, (edge + 180) % 360 - 180)):
        crs, place = "EPSG:4326", (west, 10.015, 0.0005)
        if utm:
            crs = f"EPSG:{32601 + int((west + 180.01) // 6)}"
            (x,), (y,) = transform("EPSG:4326", crs, [west], [10.015])
            place = (x - 30, y, 57)
        write_tiff(
            project.inbox / f"{value}_2021-06-02.tif", np.full((40, 40), value, "float32"), *place, crs
        )
    project.configure(FOLDER, NDVI_TILE, f"bbox = {box}", UNSCREENED).run()
    values, lon = longitudes(project, "ndvi")
    assert (set(values[lon < edge - 0.001]), set(values[lon > edge + 0.001])) == ({0.25}, {0.75})
    assert np.isfinite(values).all()


@pytest.mark.parametrize(
    ("edge", "box"), [(180, [179.95, 0.01, -179.95, 0.05]), (10, [9.95, 0.01, 10.05, 0.05])]
)
def test_modis_tiles_on_both_sides_of_an_edge_or_the_antimeridian_are_joined(project, web, edge, box):
    api, size = StacApi(web), 1111950.519667 / 2400
    for red, column in ((500, edge * 240 - 24), (1500, ((edge + 180) % 360 - 180) * 240)):
        layers = Sensor().observe(Landscape((24, 24)), day(0)).layers
        layers["sur_refl_b01_1"][:], layers["state_1km_1"][:] = red, 72
        path = project.inbox / f"MOD09GA.A2021121.h{red // 100:02}v08.061.2021123000000.hdf"
        write_granule(path, layers, Grid(SINUSOIDAL, column * size, 24 * size, size, size, 24, 24))
        api.add_item(path.stem, day(0), {"data": (path.name, path.read_bytes())})
    tile = f'[tiles.t]\nsource = "s"\nproducts = ["MOD09GA"]\nbbox = {box}\nstart = 2021-01-01'
    project.configure(source("stac", api.url), tile, "composite.nadir = false", UNSCREENED).run()
    values, lon = longitudes(project, "red")
    assert values == pytest.approx(np.where(lon < edge, 0.05, 0.15))
    assert len(api.downloads) == 2

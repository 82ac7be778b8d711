"""Other people's tools read our products: odc-stac, stackstac, xarray and GDAL."""

import json
import pickle
import shutil
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import odc.stac
import pystac
import pytest
import rasterio
import rioxarray  # noqa: F401 (it adds `.rio`)
import stackstac
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import reproject

import tilewatch
from kit.granules import FOLDER, write_tiff
from kit.project import Project, bands_of
from tilewatch import products
from tilewatch.granules.grid import LONLAT, SINUSOIDAL, Grid
from tilewatchd.analyses import exporting
from tilewatchd.store import catalog
from tilewatchd.store.rasters import write_raster

# No corner is a multiple of the pixel's size.
PLACES = {
    "utm": {"crs": "EPSG:32631", "left": 500_015, "top": 4_600_005, "size": 30},
    "degrees": {"crs": "EPSG:4326", "left": 3.0004, "top": 41.5003, "size": 0.001},
    "modis": {"crs": SINUSOIDAL, "left": 250_111.3, "top": 4_600_007.7, "size": 463.312716528},
}
DATES = ["2021-05-01", "2021-06-01", "2021-07-01", "2021-08-01"]
TILE = """
    [products.{0}]
    files = "{0}-*.tif"
    bands = {{ blue = 1, green = 2, red = 3, nir = 4 }}
    [tiles.{0}]
    source = "s"
    products = ["{0}"]
    period = "month"
    screening.enabled = false
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    project, rng = Project(tmp_path_factory.mktemp("ecosystem")), np.random.default_rng(0)
    for tile, place in PLACES.items():
        for date in DATES:
            image = np.array([0.03, 0.06, 0.04, 0.35])[:, None, None] * rng.uniform(0.9, 1.1, (4, 9, 12))
            image[:, 2:4, 5:8] *= np.nan if date == DATES[1] else 1
            write_tiff(project.inbox / f"{tile}-{date}.tif", image.astype("float32"), **place)
    project.configure(FOLDER, *map(TILE.format, PLACES)).run()
    return project


@pytest.fixture
def copy(made, tmp_path):
    shutil.copytree(made.folder, tmp_path / "copy")
    return Project(tmp_path / "copy")


def ours(project, tile, product, band):
    return np.array([project.raster(f"{product}/{date}.tif", tile)[band] for date in DATES])


def assert_on_our_grid(project, tile, crs, transform):
    with rasterio.open(project.state / f"products/{tile}/composite/{DATES[0]}.tif") as file:
        assert rasterio.CRS.from_user_input(crs).to_dict() == file.crs.to_dict()
        assert_allclose(transform, file.transform, rtol=1e-9)


def items_of(project, tile, product):
    items = pystac.Catalog.from_file(project.state / "products/catalog.json").get_child(tile).get_items()
    return [each for each in items if each.properties.get("tilewatch:product") == product]


def plain_items(project, tile, product):
    """As the manual makes them."""
    folder = project.state / "products" / tile / "stac"
    items = [json.loads(path.read_text()) for path in sorted(folder.glob(f"{product}-*.json"))]
    for asset in (asset for item in items for asset in item["assets"].values()):
        asset["href"] = str(folder / asset["href"])
    return items


@pytest.mark.parametrize("tile", PLACES)
def test_items_are_valid_as_they_are_written(made, tile):
    for path in (made.state / "products" / tile / "stac").iterdir():
        checked = pystac.validation.validate_dict(json.loads(path.read_text()), href=str(path))
        assert len(checked) == (4 if ".tif" in path.read_text() else 1), "the core, and three extensions"


@pytest.mark.parametrize("tile", PLACES)
@pytest.mark.parametrize("product", ["composite", "filled/ndvi"])
def test_odc_stac_loads_our_pixels_on_our_grid(made, tile, product):
    loaded = odc.stac.load(items_of(made, tile, product))
    assert list(loaded) == list(made.raster(f"{product}/{DATES[0]}.tif", tile))
    assert_array_equal(loaded.time, np.array(DATES, "datetime64[ns]"))
    for band in loaded:
        assert_array_equal(loaded[band], ours(made, tile, product, band))
    assert_on_our_grid(made, tile, loaded.odc.crs.wkt, loaded.odc.geobox.transform)


@pytest.mark.parametrize("tile", ["utm", "degrees"])
def test_stackstac_stacks_our_pixels_on_our_grid(made, tile):
    stack = stackstac.stack(plain_items(made, tile, "filled-ndvi"), ["view"], snap_bounds=False)
    assert_array_equal(stack[:, 0], ours(made, tile, "filled/ndvi", "value"))
    assert_on_our_grid(made, tile, stack.crs, stack.transform)
    items = plain_items(made, tile, "composite")
    for item in items:
        item["assets"]["nir"] = {"href": f"vrt://{item['assets']['data']['href']}?bands=4"}
    assert_array_equal(
        stackstac.stack(items, ["nir"], snap_bounds=False)[:, 0], ours(made, tile, "composite", "nir")
    )


def test_stackstac_reprojects_a_grid_that_has_no_epsg_code(made):
    stack = stackstac.stack(plain_items(made, "modis", "filled-ndvi"), ["view"], epsg=32631, resolution=100)
    expected = np.full(stack.shape[2:], np.nan, "float32")
    with rasterio.open(made.state / f"products/modis/filled/ndvi/{DATES[0]}.tif") as file:
        reproject(rasterio.band(file, 1), expected, dst_crs=stack.crs, dst_transform=stack.transform)
    assert np.unique(expected[np.isfinite(expected)]).size > 90
    assert np.isclose(stack[0, 0], expected, equal_nan=True).mean() > 0.97, "GDAL's warps are approximate"


def test_a_released_catalog_is_brought_up_to_date_and_then_left_alone(copy, monkeypatch):
    before = copy.contents()
    for path in copy.state.glob("products/*/stac/*"):
        path.write_text("{}")
    for tile in PLACES:
        (copy.state / "work" / tile / "published.json").unlink()
        shutil.rmtree(copy.state / "products" / tile / "views")
    copy.run()
    assert copy.contents() == before
    (copy.state / f"products/utm/views/composite-{DATES[0]}.qml").unlink()
    opened, open_pixels = [], catalog.open_pixels
    monkeypatch.setattr(catalog, "open_pixels", lambda path: opened.append(path) or open_pixels(path))
    copy.run()
    assert (copy.contents(), [each.stem for each in opened if each.stem in DATES]) == (before, DATES[:1])


def test_items_and_views_follow_the_bands_and_go_with_their_maps(copy):
    before = copy.contents()
    tiles = [TILE.format(tile) for tile in PLACES]
    copy.configure(FOLDER, *tiles, 'variables = ["ndvi", "evi"]').run()
    loaded = odc.stac.load(items_of(copy, "modis", "composite"), ["evi", "flag"])
    assert_array_equal(loaded["evi"], ours(copy, "modis", "composite", "evi"))
    copy.configure(FOLDER, *tiles).run()
    assert copy.contents() == before


@pytest.mark.parametrize("tile", PLACES)
def test_views_show_true_colour_or_a_ramp(made, tile):
    folder, day = made.state / "products" / tile, DATES[1]
    composite = bands_of(folder / f"composite/{day}.tif")
    with rasterio.open(folder / f"composite/{day}.tif") as file:
        assert [each.name for each in file.colorinterp[:4]] == ["blue", "green", "red", "undefined"]
    with rasterio.open(folder / f"views/composite-{day}.vrt") as view:
        assert_array_equal(view.read(), [composite[band] for band in ("red", "green", "blue")])
        assert_on_our_grid(made, tile, view.crs, view.transform)
    stops = ElementTree.parse(folder / f"views/filled-ndvi-{day}.qml").findall(".//item")
    assert [(each.get("value"), each.get("color")) for each in (stops[0], stops[-1])] == [
        ("0", "#8c6239"),
        ("0.9", "#0b4a2f"),
    ]
    assert {each.suffix for each in (folder / "filled/ndvi").iterdir()} == {".tif"}


@pytest.mark.parametrize("tile", PLACES)
def test_open_products_gives_our_pixels_on_our_grid(made, tile):
    maps = tilewatch.open_products(made.state / "products" / tile)
    filled = ours(made, tile, "filled/ndvi", "value")
    assert_array_equal(maps["ndvi"].sel(time=DATES[1]), filled[1])
    assert_array_equal(maps["ndvi"][::-2, [7, 2, 2], 5], filled[::-2, [7, 2, 2], 5])
    assert maps["ndvi"][:, 3:3].values.shape == (4, 0, 12)
    assert_array_equal(pickle.loads(pickle.dumps(maps)).chunk(time=1, x=5)["ndvi"], filled)
    maps["red"][0, 0, 0] = maps["red"][0, 0, 0]  # it may be changed, like any other dataset
    assert_array_equal(maps["red"], ours(made, tile, "composite", "red"))
    assert (int(maps["composite_ndvi"].isnull().sum()), int((maps["ndvi_flag"] > 0).sum())) == (6, 6)
    assert_on_our_grid(made, tile, maps["ndvi"].rio.crs, maps["ndvi"].rio.transform(recalc=True))


def test_open_products_reads_only_what_is_asked_for_and_names_a_bad_file(copy):
    folder = copy.state / "products/utm"
    maps = tilewatch.open_products(folder)
    gone, damaged, moved, sound = (folder / f"filled/ndvi/{date}.tif" for date in DATES)
    gone.unlink()
    damaged.write_text("not a raster")
    shutil.copy(copy.state / "products/modis/filled/ndvi" / moved.name, moved)
    assert_array_equal(maps["ndvi"][3], bands_of(sound)["value"])
    for date, words in enumerate(["has gone", "cannot be read", "another grid"]):
        with pytest.raises(tilewatch.InputError, match=f"{DATES[date]}.tif .*{words}"):
            maps["ndvi"][date].load()
    assert tilewatch.open_products(folder)["ndvi"][0].isnull().all()
    for path, words in {copy.state: "not one tile's", copy.inbox: "no maps", gone: "not a folder"}.items():
        with pytest.raises(tilewatch.InputError, match=words):
            tilewatch.open_products(path)


@pytest.mark.parametrize("tile", PLACES)
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_an_export_is_a_cf_cube_that_xarray_and_gdal_place(made, tmp_path, tile, suffix):
    target = tmp_path / f"cube{suffix}"
    for words in (["--variable", "red"], ["--start", DATES[1]]):  # the second replaces the first
        assert made.invoke("export", tile, "-o", str(target), *words).exit_code == 0
    with xr.open_dataset(target) as cube:
        assert sorted(cube) == ["ndvi", "ndvi_distance", "ndvi_flag", "ndvi_sd"]
        assert_array_equal(cube.time, np.array(DATES[1:], "datetime64[ns]"))
        for name, band in (("ndvi", "value"), ("ndvi_flag", "flag"), ("ndvi_distance", "distance")):
            assert_array_equal(cube[name], ours(made, tile, "filled/ndvi", band)[1:])
        assert cube["ndvi_flag"].flag_meanings.startswith("observed filled")
        assert_on_our_grid(made, tile, cube["ndvi"].rio.crs, cube["ndvi"].rio.transform(recalc=True))
    if suffix == ".nc":
        with rasterio.open(f"netcdf:{target}:ndvi") as file:
            assert_array_equal(file.read(), ours(made, tile, "filled/ndvi", "value")[1:])
            assert_on_our_grid(made, tile, file.crs, file.transform)
    assert [each.name for each in tmp_path.iterdir()] == [target.name]


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_failed_export_leaves_the_earlier_one_and_nothing_else(copy, suffix):
    target = copy.state / "out" / f"cube{suffix}"
    copy.invoke("export", "utm", "-o", str(target))
    before = copy.contents("out")
    (copy.state / f"products/utm/filled/ndvi/{DATES[2]}.tif").write_text("not a raster")
    result = copy.invoke("export", "utm", "-o", str(target))
    assert (result.exit_code, "tilewatch verify" in result.stderr) == (1, True)
    assert copy.contents("out") == before != {}


def test_an_export_overwrites_nothing_of_the_users(copy):
    out = copy.state / "out"
    for name in ("added.zarr", "plain.nc"):
        copy.invoke("export", "utm", "-o", str(out / name))
    (out / "added.zarr/notes.txt").write_text("mine")
    (out / "text.nc").write_text("mine")
    (out / "folder.zarr").mkdir()
    with xr.open_dataset(out / "plain.nc") as cube:
        cube.assign(double=2 * cube["ndvi"]).to_netcdf(out / "derived.nc")
    before = copy.contents("out")
    for name in ("added.zarr", "text.nc", "folder.zarr", "derived.nc"):
        result = copy.invoke("export", "utm", "-o", str(out / name))
        assert (result.exit_code, "left as it is" in result.stderr) == (2, True), name
    assert copy.contents("out") == before


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["-o", "cube.tif"], ".nc or .zarr"),
        (["--variable", "nbr"], "choose from blue, green, red, nir, ndvi"),
        (["--start", "2022-01-01"], "no period between"),
    ],
)
def test_a_bad_export_says_what_to_do(made, tmp_path, monkeypatch, words, remedy):
    monkeypatch.chdir(tmp_path)
    result = made.invoke("export", "utm", *words)
    assert (result.exit_code, remedy in result.stderr, list(tmp_path.iterdir())) == (2, True, [])


def write_series(folder, product, bands, dates, side):
    first, *others = (folder / product / f"{np.datetime64('2020-01-01') + day}.tif" for day in dates)
    values = np.random.default_rng(0).random((side, side))
    first.parent.mkdir(parents=True, exist_ok=True)
    write_raster(
        first,
        Grid(LONLAT, 0, 0, 0.01, 0.01, side, side),
        lambda name, window: values[window],
        dict.fromkeys(bands, "1"),
    )
    for path in others:
        shutil.copy(first, path)


def test_rpv_windows_keep_their_own_dates_and_composites_their_own_bands(tmp_path):
    write_series(tmp_path, "composite", ["red", "lst_day", "flag"], [0], 4)
    write_series(tmp_path, "composite", ["lst_day", "flag"], [8], 4)
    write_series(tmp_path, "rpv/red", ["k", "k_sd", "flag"], [0, 16, 32], 4)
    maps = products.open_products(tmp_path)
    assert [maps[name].count(["y", "x"]).values.tolist() for name in ("red", "lst_day")] == [
        [16, 0],
        [16, 16],
    ]
    cube = exporting.series_cube(tmp_path, "rpv.red.k", None, None)
    assert (list(cube), cube.sizes["time"]) == (["rpv_red_k", "rpv_red_k_sd", "rpv_red_flag"], 3)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_an_export_holds_only_a_few_maps_in_memory(tmp_path, suffix):
    write_series(tmp_path / "t", "filled/ndvi", ["value", "flag"], range(24), 256)
    cube, held = exporting.series_cube(tmp_path / "t", "ndvi", None, None), []

    def note(done, total):
        if done == 1:  # imports are over
            tracemalloc.start()
        held.append(tracemalloc.get_traced_memory()[1])

    try:
        exporting.export_cube(cube, tmp_path / f"cube{suffix}", note)
    finally:
        tracemalloc.stop()
    assert 0 < held[-1] < cube.nbytes / 5

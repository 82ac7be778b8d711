"""Files and STAC items are read as they state, and what looks misread is told with a remedy that works."""

import datetime as dt
import tarfile
from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
from rasterio.warp import transform_bounds

from kit.catalogs import StacApi, source
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from tilewatchd.config.loading import load_config
from tilewatchd.config.products import read_dates
from tilewatchd.config.text_files import read_table
from tilewatchd.errors import ConfigError
from tilewatchd.store.state import open_state, read_state
from tilewatchd.store.tiles import TileRecord

S2 = "S2A_MSIL2A_20230805T105031_N{}_R051_T31TDG_20230805T{}"
EAST = {"crs": "EPSG:32655", "left": 500_025, "top": -3_700_005}  # 147 degrees east
NO_FILLS = "[tiles.t.gapfill]\nenabled = false"


def flat(value, dtype="uint16"):
    return np.full((8, 8), value, dtype)


def tile(product, crs="EPSG:32631", left=500_000, top=4_600_000):
    box = transform_bounds(crs, "EPSG:4326", left + 40, top - 200, left + 200, top - 40)
    place = f"bbox = {list(box)}\nstart = 2021-01-01"
    return f'[tiles.t]\nsource = "s"\nproducts = ["{product}"]\n{place}\n{NO_FILLS}'


def own(table):
    return FOLDER, f'[products.mine]\n{table}\n[tiles.t]\nsource = "s"\nproducts = ["mine"]', NO_FILLS


def composites(project, band="ndvi"):
    """The values that each has."""
    names = sorted(path.name for path in project.state.glob("products/t/composite/*.tif"))
    bands = {name[:10]: project.raster(f"composite/{name}")[band] for name in names}
    return {day: sorted({round(float(e), 3) for e in each[np.isfinite(each)]}) for day, each in bands.items()}


def notes(project):
    stages = project.ask("status")["tiles"][0]["stages"]
    return " ".join(each["reason"] for each in stages if each["name"] == "composite.units")


def offer(api, folder, name, time, layers, properties=(), stated=(), **place):
    paths = {key: write_tiff(folder / f"{name}_{key}.tif", values, **place) for key, values in layers.items()}
    api.add_item(name, time[:10], {key: (path.name, path.read_bytes()) for key, path in paths.items()})
    api.items[name]["properties"] |= {"datetime": time, **dict(properties)}
    for asset in api.items[name]["assets"].values():
        asset.update(stated)


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    """Three overpasses, whose first pixel is missing, as STAC items for the tools that load those."""
    folder, made = tmp_path_factory.mktemp("scenes"), []
    west, south, east, north = box = transform_bounds(32631, 4326, 500_000, 4_599_920, 500_080, 4_600_000)
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    fields = {"proj:shape": [8, 8], "proj:transform": [10, 0, 500_000, 0, -10, 4_600_000], "proj:epsg": 32631}
    fields["raster:bands"] = [{"nodata": 0, "data_type": "uint16", "scale": 1e-4}]
    for day in (5, 13, 24):
        time = dt.datetime(2021, 8, day, 10, 50, 21, 24_000, dt.UTC)
        made.append(pystac.Item(str(day), {"type": "Polygon", "coordinates": [ring]}, box, time, {}))
        made[-1].ext.add("proj")
        made[-1].ext.add("raster")
        for band, value in {"red": 400, "nir08": 3000}.items():
            values = flat(value)
            values[0, 0] = 0
            path = write_tiff(folder / f"{day}{band}.tif", values, size=10, nodata=0)
            made[-1].add_asset(
                band, pystac.Asset(str(path), None, None, pystac.MediaType.COG, ["data"], fields)
            )
    return made


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["stackstac", "stackstac bare", "odc-stac", "rioxarray", "rioxarray netCDF"])
def test_what_the_python_tools_save_needs_only_init(project, items, how):
    odc, stackstac, rioxarray = map(pytest.importorskip, ("odc.stac", "stackstac", "rioxarray"))
    if how.startswith("stackstac"):
        cube = stackstac.stack([each.to_dict() for each in items]).compute(scheduler="sync")
        # xarray saves neither its attributes nor its coordinates as they are.
        cube = cube.drop_vars([name for name, each in cube.coords.items() if each.dtype == object])
        cube.attrs = {} if "bare" in how else {name: str(each) for name, each in cube.attrs.items()}
        cube.to_netcdf(project.inbox / "cube.nc", format="NETCDF3_64BIT" if "bare" in how else "NETCDF4")
    elif how == "odc-stac":
        odc.load(items).to_netcdf(project.inbox / "cube.nc")
    else:
        for time, scene in odc.load(items).groupby("time"):
            path = (project.folder if "netCDF" in how else project.inbox) / f"{str(time)[:10]}.tif"
            scene.squeeze("time").rio.to_raster(path)
            if "netCDF" in how:
                rioxarray.open_rasterio(path).to_netcdf(project.inbox / f"{path.stem}.nc")
    scale = () if how.startswith("stackstac") else ("--scale", "0.0001")  # which the others do not keep
    project.invoke("init", "--name", "t", "--folder", str(project.inbox), *scale)
    project.configure(project.config.read_text(), NO_FILLS).run()
    assert (project.dates(), notes(project)) == (["2021-08-05", "2021-08-13", "2021-08-24"], "")
    with rasterio.open(project.state / "products/t/composite/2021-08-13.tif") as file:
        assert (file.bounds.left, file.bounds.top, file.crs.to_epsg()) == (500_000, 4_600_000, 32631)
    red = project.raster("composite/2021-08-13.tif")["red"]
    np.testing.assert_allclose(red[0, :2], [np.nan, 0.04], atol=1e-4)


@pytest.mark.parametrize(
    "stated",
    [
        {"raster:bands": [{"nodata": 7, "scale": 1e-4, "offset": -0.1}], "proj:epsg": 32631},
        {"bands": [{"raster:offset": -0.1, "nodata": 7}], "raster:scale": 1e-4, "proj:code": "EPSG:32631"},
    ],
)
def test_an_item_states_its_files_scale_offset_nodata_and_crs(project, web, stated):
    api, red = StacApi(web, "mine"), flat(1400)
    red[3] = 7
    offer(
        api,
        project.folder,
        "a",
        "2021-08-05T10:50:00Z",
        {"red": red, "nir": flat(4000)},
        (),
        stated,
        crs=None,
    )
    project.configure(
        source("stac", api.url), '[products.mine]\nbands = { red = "red", nir = "nir" }', tile("mine")
    )
    project.run()
    assert composites(project, "red") == {"2021-08-05": [0.04]}


def test_a_sentinel_2_item_is_read_or_refused_for_what_it_says(project, web):
    api, flag = StacApi(web, "sentinel-2-l2a"), "earthsearch:boa_offset_applied"
    stated, baseline = {"raster:bands": [{"offset": -0.1}]}, {"s2:processing_baseline": "05.09"}
    for day, red, properties in (
        ("05", 400, baseline | {flag: True}),
        ("13", 1400, {}),
        ("21", 400, baseline | {flag: False}),
    ):
        layers, properties = (
            {"red": flat(red), "nir": flat(red + 2600), "scl": flat(4)},
            properties | {"proj:code": "EPSG:32631"},
        )
        offer(api, project.folder, day, f"2021-08-{day}T10:50:00Z", layers, properties, stated, crs=None)
    project.configure(source("stac", api.url), tile("sentinel-2-l2a")).run()
    assert composites(project, "red") == {"2021-08-05": [0.04], "2021-08-13": [0.04]}
    (failure,) = project.failures()
    assert f"{flag} = false" in failure


def test_the_remedies_for_a_built_in_products_crs_and_offset_work(project):
    for band, value in {"B04": 400, "B08": 3000, "SCL": 4}.items():
        write_tiff(project.inbox / S2.format("0509", "140000") / f"{band}.tif", flat(value), crs=None)
    text = FOLDER, tile("sentinel-2-l2a"), "[products.sentinel-2-l2a]", 'crs = "EPSG:32631"', "offset = 0"
    project.configure(*text[:2]).run()
    assert 'crs = "EPSG:..." in [products.sentinel-2-l2a]' in project.failures()[0]
    project.configure(*text[:4]).run()
    for said in (notes(project), project.invoke("check").stdout):
        assert "red is around -0.06 over vegetation" in said
        assert "set offset = 0 in [products.sentinel-2-l2a]" in said
    project.configure(*text).run()
    assert (composites(project, "red"), notes(project)) == ({"2023-08-05": [0.04]}, "")


@pytest.mark.parametrize(("name", "words"), [("MOD09GA", "is fixed"), ("mine", '"bands" is missing')])
def test_an_offset_alone_amends_only_sentinel_2(project, name, words):
    with pytest.raises(ConfigError, match=words):
        load_config(project.configure(FOLDER, f"[products.{name}]\noffset = 0", tile(name)).config)


def test_a_pile_of_zeros_is_told_everywhere_until_nodata_is_set(project, capsys):
    for day in ("05", "13", "21", "29"):
        ndvi = flat(7000, "int16")
        ndvi[: 2 * (day == "13")] = 0
        write_tiff(project.inbox / f"ndvi_2021-08-{day}.tif", ndvi)
    table = "bands = { ndvi = 1 }\nscale = 0.0001"
    project.configure(*own(table)).run()
    for said in ("".join(capsys.readouterr()), notes(project), project.ask("check")[0]["note"]):
        assert "on 2021-08-13, 25% of its ndvi is exactly 0: if that marks missing pixels, set nodata" in said
    project.configure(*own(f"{table}\nnodata = 0")).run()
    assert (composites(project)["2021-08-13"], notes(project)) == ([0.7], "")


@pytest.mark.parametrize(
    ("early", "late", "words"),
    [
        ((0.04, 0.3), (0.14, 0.4), "on 2022-02-03, the reflectance of mine jumps by about 0.1"),
        ((0.14, 0.4), (0.14, 0.4), "set offset = -0.1"),
        ((4e-6, 3e-5), (4e-6, 3e-5), "scaled twice"),
        ((0.87, 1.5), (0.87, 1.5), "correct scale and offset"),
        ((0.04, 0.3), (0.14, 0.22), None),  # a clearing
        ((0.3, 0.38), (0.3, 0.38), None),  # a desert
    ],
)
def test_implausible_reflectance_is_told_and_real_ground_is_not(project, early, late, words):
    for day, values in {
        "2021-12-03": early,
        "2021-12-20": early,
        "2022-02-03": late,
        "2022-02-08": late,
    }.items():
        write_tiff(project.inbox / f"{day}.tif", [flat(each, "float32") for each in values])
    project.configure(*own("bands = { red = 1, nir = 2 }")).run()
    said = notes(project)
    assert words in said if words else not said
    if early != late:
        assert (project.ask("check")[0]["note"] or "") == said


def test_two_halves_of_a_sentinel_2_day_both_count_and_the_newer_wins_where_they_meet(project):
    for baseline, time, rows, red in (
        ("0400", "140000", slice(0, 5), 1400),
        ("0510", "150000", slice(3, 8), 1500),
    ):
        for band, value in {"B04": red, "B08": 4000, "SCL": 4}.items():
            values = flat(0)
            values[rows] = value
            write_tiff(project.inbox / S2.format(baseline, time) / f"{band}.tif", values)
    project.configure(FOLDER, '[tiles.t]\nsource = "s"\nproducts = ["sentinel-2-l2a"]', NO_FILLS).run()
    np.testing.assert_allclose(
        project.raster("composite/2023-08-05.tif")["red"][:, 0], [0.04] * 3 + [0.05] * 5, atol=1e-4
    )


def test_an_overpass_at_midnight_in_greenwich_is_one_image(project, web):
    api = StacApi(web, "landsat-c2-l2")
    for name, time, rows in (
        ("83_20210807", "07T23:59:50", slice(0, 6)),
        ("84_20210808", "08T00:00:14", slice(5, 8)),
    ):
        layers = {"red": flat(0), "nir08": flat(0), "qa_pixel": flat(1)}
        layers["red"][rows], layers["nir08"][rows], layers["qa_pixel"][rows] = 8727, 18182, 21824
        offer(api, project.folder, f"LC08_L2SP_0920{name}_02_T1", f"2021-08-{time}Z", layers, **EAST)
    project.configure(source("stac", api.url), tile("landsat-c2-l2", **EAST)).run()
    assert (project.dates(), composites(project)) == (["2021-08-08"], {"2021-08-05": [0.765]})
    assert np.isfinite(project.raster("composite/2021-08-05.tif")["ndvi"][1:-1, 2]).all()


def test_a_landsat_scene_in_a_folder_has_its_time_from_its_metadata(project):
    scene = "LC08_L2SP_092083_20210807_20210811_02_T1"
    for layer, value in {"SR_B4": 8727, "SR_B5": 18182, "QA_PIXEL": 21824}.items():
        write_tiff(project.inbox / f"{scene}_{layer}.TIF", flat(value), **EAST)
    (project.inbox / f"{scene}_MTL.txt").write_text('SCENE_CENTER_TIME = "23:59:50.1234560Z"')
    project.configure(FOLDER, tile("landsat-c2-l2", **EAST)).run()
    assert project.dates() == ["2021-08-08"]


DEKADS = [f"2021-0{month}-{day:02}" for month in (2, 3) for day in (1, 11, 21)]


@pytest.mark.parametrize(
    ("names", "days", "starts"),
    [
        (DEKADS, 10, DEKADS),
        (["202102a", "202102b", "202103a"], 15, ["2021-02-01", "2021-02-16", "2021-03-01"]),
        (["2021-06", "2021-07", "2021-08"], 31, ["2021-06-01", "2021-07-01", "2021-08-01"]),
        (["2021001", "2021017", "2021033"], 16, ["2021-01-01", "2021-01-17", "2021-02-02"]),
    ],
)
def test_init_sees_a_step_and_each_image_keeps_its_period(project, names, days, starts):
    for number, name in enumerate(names, 2):
        write_tiff(project.inbox / f"S2_NDVI_{name}.tif", flat(number / 10, "float32"))
    project.invoke("init", "--name", "t", "--folder", str(project.inbox))
    written = load_config(project.config).tile("t")
    project.configure(*own(f"bands = {{ ndvi = 1 }}\ndays = {days}")).run()
    assert (written.products["t"].days, written.period) == (
        days,
        load_config(project.config).tile("t").period,
    )
    assert composites(project) == {day: [number / 10] for number, day in enumerate(starts, 2)}


def test_a_state_of_the_first_release_is_known_by_its_last_day(project):
    with tarfile.open(Path(__file__).parents[1] / "states/1.tar.xz") as archive:
        archive.extractall(project.folder, filter="data")
    with read_state(project.state) as state:
        assert str(TileRecord(state, "t").inherited_until) == project.dates()[-1]


def test_a_tile_that_the_first_release_began_keeps_its_period_and_its_days(project):
    def arrive(name):
        write_tiff(project.inbox / f"{name}.tif", flat(0.7, "float32"), **EAST)

    project.configure(*own("bands = { ndvi = 1 }"))
    with open_state(project.state) as state:
        TileRecord(state, "t").set(made_with='{"stages": "0.1.0", "inherited_until": "2021-08-07"}')
    arrive("20210807T235000")
    project.run()
    arrive("20210807T235030")
    arrive("20210823T235000")
    project.run()
    assert project.dates() == ["2021-08-07", "2021-08-24"]
    project.configure(*own("bands = { ndvi = 1 }\ndays = 10")).run()
    assert list(composites(project)) == ["2021-07-28", "2021-08-13"]
    series = project.invoke("series", "t", "--lon", "147.001", "--lat", "-33.4404").stdout
    assert "2021-07-28" in series and "2021-08-01" not in series


def test_reread_takes_what_is_still_there_and_keeps_the_rest(project):
    paths = [write_tiff(project.inbox / f"2021-08-{day}.tif", flat(0.7, "float32")) for day in ("05", "13")]
    project.configure(FOLDER + "    keep_removed = true", NDVI_TILE, NO_FILLS).run()
    paths[1].unlink()
    (project.inbox / f"{paths[0].name}.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><Scale>0.98</Scale></PAMRasterBand></PAMDataset>'
    )
    assert "decode" not in project.run()
    assert "reads 1 granule of t again" in project.invoke("reread", "t").stdout
    assert project.run().count("decode") == 1
    assert (composites(project), project.failures()) == ({"2021-08-05": [0.686], "2021-08-13": [0.7]}, [])
    assert project.ask("status")["tiles"][0]["cause"] is None


def table(folder, text, encoding="utf-8"):
    (path := folder / "table.csv").write_bytes(text.encode(encoding))
    return [(each.text("name"), str(each.date())) for each in read_table(path, {"name": (), "date": ()})]


@pytest.mark.parametrize(
    "dates",
    [
        ("02.01.2020", "3.2.2020 10:00"),
        ("02/01/2020", "13/02/2020"),
        ("1/2/2020", "2/13/2020"),
        ("2-Jan-2020", "Feb 3 2020"),
    ],
)
def test_dates_with_the_year_last_are_read_where_their_order_is_sure(tmp_path, dates):
    rows = table(tmp_path, "name;date\nLérida\u2013Süd;{}\nb;{}".format(*dates), "cp1252")
    assert rows[0] == ("Lérida\u2013Süd", "2020-01-02")
    (tmp_path / "dates.txt").write_text("\n".join(dates))
    assert [str(each) for each in read_dates(tmp_path / "dates.txt")] == [day for _, day in rows]


def test_a_date_that_could_be_either_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="line 2: '02/01/2020' could have the day or the month first"):
        table(tmp_path, "name,date\na,02/01/2020")


def test_a_row_that_starts_with_a_hash_is_data_or_is_told_of(tmp_path, capsys):
    assert table(tmp_path, "# name,date\n#12,2020-01-02") == [("#12", "2020-01-02")]
    assert not any(capsys.readouterr())
    assert table(tmp_path, "date,name\n#2020-01-01,a\n# checked\n2020-01-02,b") == [("b", "2020-01-02")]
    assert "left out as comments" in "".join(capsys.readouterr())

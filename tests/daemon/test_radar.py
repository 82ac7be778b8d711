"""Radar in the daemon: its archives, its files, its products and its alerts."""

import csv
import datetime as dt
import json
import re
import shutil
from html import unescape
from urllib.parse import urljoin

import numpy as np
import pytest
import rasterio
import requests
import shapely

from kit import forest, radar, real
from kit.catalogs import StacApi, source
from kit.dashboard import dashboard
from kit.granules import write_tiff
from kit.project import Project
from kit.servers import ranged
from tilewatch import open_products, read_granule
from tilewatchd.config.loading import load_config
from tilewatchd.errors import ConfigError
from tilewatchd.queries.tiles import stored_view
from tilewatchd.store.state import read_state

RADAR_TILE = '[tiles.t]\nsource = "s"\nproducts = ["s1"]\n'
BOTH = (
    forest.SOURCE,
    forest.PRODUCT.replace("*.tif", "2*.tif"),
    radar.PRODUCT,
    forest.TILE.replace('["mine"]', '["mine", "s1"]'),
)
OPERA = "OPERA_L2_RTC-S1_V1"
PLACE = f"bbox = {forest.BOX}\nstart = 2016-01-01\n"


def passes(project):
    with read_state(project.state) as state:
        view = stored_view(state, load_config(project.config).tile("t"))
        every = (each for year in view.all_years() for each in view.passes(year))
        return [each.read(view.frame.grid, ["vv", "vh"]) for each in every]


def losses(project):
    return [e for e in project.ask("alerts") if e["kind"] == "break" and e["state"] == "confirmed"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("radar")).configure(
        forest.SOURCE, radar.PRODUCT, RADAR_TILE, 'zones = "zones.geojson"'
    )
    (project.folder / "zones.geojson").write_text(shapely.to_geojson(shapely.box(*forest.BOX)))
    radar.plant(project.inbox, radar.pass_dates())
    project.run()
    return project


@pytest.fixture(scope="module")
def beside(tmp_path_factory):
    """Cloud hides the stand from May 2018 on. Radar began a year before the optical images."""
    project = Project(tmp_path_factory.mktemp("both")).configure(*BOTH)
    radar.plant(project.inbox, radar.pass_dates())
    forest.plant(project.inbox, range(12, 28))
    project.run()
    return project


@pytest.mark.parametrize("tile", ["alone", "beside"])
def test_radar_finds_a_clearing_that_cloud_hides_and_says_so(tile, request):
    project = request.getfixturevalue(tile)
    (alert,) = losses(project)
    assert (alert["seen_by"], alert["variable"], alert["date"]) == ("radar", "vh", "2018-06-03")
    assert (alert["confirmed_on"], alert["change"]) == ("2018-06-09", pytest.approx(-3, abs=1))
    assert "Radar alone saw it" in alert["summary"]
    assert np.isfinite(project.raster("losses/2018.tif")["day"][radar.STAND]).all()
    rows = csv.DictReader(project.invoke("losses", "t").stdout.splitlines())
    assert sum(float(each["hectares"]) for each in rows) == pytest.approx(alert["hectares"], abs=0.01)
    assert project.failures() == []


def test_the_optical_stages_leave_radar_alone(beside, project):
    forest.plant(project.inbox, range(12, 28))
    project.configure(forest.SOURCE, forest.PRODUCT, forest.TILE).run()
    own = {name: each for name, each in project.contents().items() if re.search(r"\.(tif|csv)$", name)}
    differing = {name for name, each in own.items() if beside.contents()[name] != each}
    assert len(own) > 30
    assert differing == {"products/t/breaks/ndvi.tif"}


def test_a_composite_is_the_mean_power_of_its_passes(beside):
    days = [each for each in radar.pass_dates() if (each.year, each.month) == (2017, 3)]
    power = np.mean([10 ** (radar.backscatter(each)[1] / 10) for each in days], axis=0)
    composite = beside.raster("radar/2017-03-01.tif")
    assert composite["vh"] == pytest.approx(10 * np.log10(power), abs=0.011)
    assert (composite["count"] == len(days)).all()
    assert open_products(beside.state / "products/t").radar_vh.attrs["units"] == "dB"


@pytest.mark.parametrize("tile", ["alone", "beside"])
def test_radar_shows_in_the_calendar_on_the_map_and_in_an_alerts_pictures(tile, request):
    project = request.getfixturevalue(tile)
    (alert,) = losses(project)
    image = project.ask("images", "t")[0]
    assert (image["use"], image["why"]) == ("used", "it is radar, taken as dB, by its values")
    assert "Radar: s1 is taken as dB, by its values" in project.invoke("status").stdout
    printed = project.invoke("series", "t", "--variable", "vh", "--lon", "3.0016", "--lat", "41.5505").stdout
    series = [float(each["value"]) for each in csv.DictReader(printed.splitlines())]
    assert np.mean(series[:4]) - np.mean(series[-4:]) > 2
    with dashboard(project) as url:
        described = requests.get(f"{url}/api/tiles/t").json()
        assert {"radar/vh", "radar/vv"} <= {each["id"] for each in described["layers"]}
        page = requests.get(f"{url}/alerts/{alert['id']}").text
        assert "Radar" in page
        pictures = [
            f"/pictures/tiles/t/{e}.png?date={image['date']}&product=s1"
            for e in ("quicklook", "mask", "variogram")
        ]
        pictures += re.findall(r'src="(?:[./]*)(/pictures/[^"]+)"', page)
        assert len(pictures) >= 6
        for each in pictures:
            assert requests.get(url + each.replace("&amp;", "&")).content.startswith(b"\x89PNG"), each
        links = set(re.findall(r'href="[./]*(/tiles/t[^"#]*)"', requests.get(f"{url}/tiles/t").text))
        assert len(links) > 3
        for each in (*links, "/", "/tiles/t/report.html", "/pictures/tiles/t/overlays.json"):
            assert requests.get(url + each.replace("&amp;", "&")).status_code < 500, each


def test_on_radar_alone_a_loss_can_be_reported_and_sampled(alone, tmp_path):
    assert alone.invoke("report", "t", "-o", str(tmp_path / "report.html")).exit_code == 0
    assert "VH backscatter from s1" in (tmp_path / "report.html").read_text()
    assert "2018-06" in alone.invoke("losses", "t", "--by-zone").stdout
    point = next(csv.DictReader(alone.invoke("sample", "t").stdout.splitlines()))
    with dashboard(alone) as url:
        page = requests.get(f"{url}/points/{point['id']}")
        assert page.ok
        pictures = re.findall(r'<img[^>]* src="([^"]+)"', page.text)
        assert pictures
        assert all(requests.get(urljoin(page.url, unescape(each))).ok for each in pictures)
    assert alone.invoke("verify").exit_code == 0


@pytest.mark.parametrize("command", ["seasons", "pia"])
def test_on_radar_alone_an_optical_command_says_why_not(alone, command):
    assert "the tile has no optical image" in alone.invoke(command, "t").stderr


def test_an_alert_that_both_saw_says_so(project):
    radar.plant(project.inbox, radar.pass_dates()[::4], dip=5)
    for number in range(34):
        felled = {(top, left): (29, 0.2) for top in (1, 5) for left in (1, 5)}
        write_tiff(project.inbox / f"{forest.date_of(number)}.tif", forest.image(number, felled))
    project.configure(*BOTH).run()
    (alert,) = losses(project)
    assert (alert["seen_by"], alert["variable"], list(alert["changes"])) == ("both", "ndvi", ["ndvi", "vh"])
    assert "Radar saw it too" in alert["summary"]


def test_results_depend_neither_on_blocks_nor_on_when_passes_came(tmp_path):
    days = radar.pass_dates()[40::2]
    whole, cut = Project(tmp_path / "whole"), Project(tmp_path / "cut")
    for project, size, batches in ((whole, 512, [days]), (cut, 64, [days[:50] + days[55:-3], days])):
        project.configure(
            f"[compute]\nblock_size = {size}", forest.SOURCE, radar.PRODUCT, RADAR_TILE, 'period = "year"'
        )
        for batch in batches:
            for day in (each for each in batch if not (project.inbox / f"s1_{each}.tif").exists()):
                write_tiff(
                    project.inbox / f"s1_{day}.tif", np.roll(radar.backscatter(day, side=130), 61, (1, 2))
                )
            project.run()
    assert len(losses(cut)) == 1
    assert whole.contents() == cut.contents()


def test_riaus_clearing_is_one_alert_and_its_orbits_raise_none(tmp_path, data):
    project = real.watch(tmp_path, data, "riau")
    (alert,) = project.ask("alerts")
    rows, _ = np.nonzero(project.raster("breaks/vh.tif")["alerted"] == 1)
    assert (40 < alert["hectares"] < 52, rows.min() >= 20, rows.max() <= 55) == (True, True, True)


def test_power_and_decibels_give_one_observation_and_the_hour_tells_tracks_apart(project):
    values = radar.backscatter(radar.FELLED)
    write_tiff(project.inbox / "s1_20200101T060000.tif", values)
    write_tiff(project.inbox / "s1_20200107T060000.tif", 10 ** (values / 10))
    with rasterio.open(write_tiff(project.inbox / "s1_20200113T180000.tif", values), "r+") as file:
        file.units = "dB", "dB"
    project.configure(forest.SOURCE, radar.PRODUCT, RADAR_TILE).run()
    first, twin, dusk = passes(project)
    assert twin.bands["vh"] == pytest.approx(values[1], abs=0.006)
    assert first.track[0, 0] == twin.track[0, 0] != dusk.track[0, 0]
    units = ["dB, as the file states", "dB, by its values", "power, by its values"]
    assert project.ask("status")["tiles"][0]["backscatter"] == {"s1": units}
    assert project.ask("check")[0]["backscatter"] == units[0]


def test_operas_bursts_are_joined_and_layover_is_masked(project, web, shared, tmp_path):
    text = (shared / "catalogs/cmr/granule-umm-opera-rtc.json").read_text()
    # The next burst, and a later edition of it.
    second = text.replace("279916", "279917")
    texts = text, second, second.replace("20231202T232622Z", "20240105T010101Z")
    files = {}

    def answer(request):
        if request.path.endswith(".tif"):
            return ranged(request, files[request.path.rpartition("/")[2]])
        items = [json.loads(re.sub(r"https://[^/]+", cmr.url, each)) for each in texts]
        for each in items:  # the files are small stand-ins
            del each["umm"]["DataGranule"]["ArchiveAndDistributionInformation"]
        return {"items": items, "hits": 3}

    for each, top, power in zip(texts, (0, 9, 9), (0.1, 0.5, 0.01), strict=True):
        mask = np.zeros((9, 18), "uint8")
        mask[0, :4] = 1, 2, 3, 255
        for layer, values in (("VV", 4 * power), ("VH", power), ("mask", mask)):
            name = f"{json.loads(each)['umm']['GranuleUR']}_{layer}.tif"
            values = mask if layer == "mask" else np.where(mask == 255, np.nan, values).astype("float32")
            path = write_tiff(tmp_path / name, values, left=499_980, top=4_599_990 - 30 * top)
            files[name] = path.read_bytes()
    cmr = web(answer)
    tile = f'[tiles.t]\nsource = "s"\nproducts = ["{OPERA}"]\n{PLACE}'
    project.configure(source("earthdata", cmr.url), tile).run()
    assert cmr.asked("granules.umm_json")[0].query["short_name"] == OPERA
    assert not cmr.asked(".h5")
    (image,) = passes(project)
    assert (image.date, set(image.track[image.clear])) == (dt.date(2023, 12, 2), {131})
    vh = project.raster("radar/2023-11-25.tif")["vh"]
    assert (vh[3, 8], vh[14, 8]) == pytest.approx((-10, -20))
    hidden = np.isfinite(image.bands["vh"]) & ~image.clear
    assert hidden.any()
    assert np.isnan(vh[hidden]).all()
    assert "layover, shadow or QA masks" in project.ask("images", "t")[0]["why"]


def test_planetary_computers_frames_are_read_by_range(project, web, tmp_path):
    api = StacApi(web, "sentinel-1-rtc")
    values = np.random.default_rng(0).gamma(4.4, 0.05 / 4.4, (2048, 2048)).astype("float32")
    values[:, :1030] = -32768
    path = write_tiff(tmp_path / "a.tif", values, 489_760, 4_610_240, 10, driver="COG", nodata=-32768)
    name = "S1A_IW_GRDH_1SDV_20200727T122412_20200727T122441_033640_03E61B_rtc"
    files = {band: (f"account/container/iw-{band}.rtc.tiff", path.read_bytes()) for band in ("vv", "vh")}
    api.add_item(name, "2020-07-27", files, **{"sat:relative_orbit": 18})
    token = {"token": "sig=1", "msft:expiry": "2999-01-01T00:00:00Z"}
    api.tamper = lambda request, reply: token if "/token/" in request.path else reply
    tile = f'[tiles.t]\nsource = "s"\nproducts = ["sentinel-1-rtc"]\n{PLACE}'
    project.configure(source("planetary-computer", api.url), tile).run()
    assert project.failures() == []
    assert all(each.headers["Range"] for each in api.server.asked(".tiff"))
    (image,) = passes(project)
    assert set(image.track[image.clear]) == {18}
    assert np.isnan(image.bands["vv"][:, :6]).all()
    assert image.bands["vv"][20, 20] == pytest.approx(10 * np.log10(values[1044, 1044]), abs=0.006)


def test_a_product_is_of_one_kind(project):
    project.configure(forest.SOURCE, radar.PRODUCT.replace("vh", "ndvi"), RADAR_TILE)
    with pytest.raises(ConfigError, match="make two, and give the tile both"):
        load_config(project.config)


def test_init_adds_radar_from_nasa(project):
    result = project.invoke("init", "--name", "t", "--lon", "102", "--lat", "0.5", "--radar")
    tile = load_config(project.config).tile("t")
    assert {name: tile.sources_of(name) for name in tile.products} == {
        "sentinel-2-l2a": ["planetary-computer"],
        OPERA: ["earthdata"],
    }
    assert "EARTHDATA_TOKEN" in result.stdout


def test_init_knows_a_folder_of_radar(project, data):
    project.invoke("init", "--name", "t", "--folder", str(data / "s1-cube-myanmar"))
    assert [each.name for each in load_config(project.config).tile("t").monitored] == ["vh"]


def test_check_suggests_radar_for_long_gaps_only(project):
    forest.plant(project.inbox, range(6))
    project.configure(forest.SOURCE, forest.PRODUCT, forest.TILE)
    assert project.ask("check")[0]["advice"] is None
    forest.plant(project.inbox, [10])
    assert "no clear image for 153 days" in project.invoke("check").stdout


def test_on_a_finer_grid_radar_is_judged_by_its_own_pixels(project):
    """Three dark pixels of 20 m are no patch for being twelve of 10 m."""
    for day in radar.pass_dates()[60::2]:
        values = radar.backscatter(day)
        values[:, 12:15, 13] -= 3 * (day >= radar.FELLED)
        write_tiff(project.inbox / f"s1_{day}.tif", values, size=20)
    found = []
    for grid in ("", "resolution = 10"):
        shutil.rmtree(project.state, ignore_errors=True)
        project.configure(forest.SOURCE, radar.PRODUCT, RADAR_TILE, grid).run()
        found.append([(each["hectares"], each["confirmed_on"]) for each in losses(project)])
    assert found[0] == found[1]
    assert len(found[0]) == 1


def test_a_folder_may_hold_operas_files_beside_another_products_masks(project):
    name = "OPERA_L2_RTC-S1_T131-279916-IW1_20231202T162856Z_20231202T232622Z_S1A_30_v1.0"
    for layer, value in (("VV", np.float32(0.1)), ("VH", np.float32(0.01)), ("mask", np.uint8(0))):
        path = write_tiff(project.inbox / f"{name}_{layer}.tif", np.full((9, 9), value))
    write_tiff(project.inbox / "2023-12-05_mask.tif", np.zeros((9, 9), "uint8"))
    project.configure(forest.SOURCE, RADAR_TILE.replace("s1", OPERA)).run()
    (image,) = passes(project)
    assert (image.track[0, 0], image.bands["vh"][0, 0], project.failures()) == (131, -20, [])
    assert read_granule(path).bands["vv"] == pytest.approx(-10)

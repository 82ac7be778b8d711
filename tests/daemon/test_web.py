"""The dashboard over real HTTP, read by outside clients and validators."""

import csv
import http.client
import io
import re
import socket
import threading
from dataclasses import replace
from urllib.parse import urljoin, urlsplit

import numpy as np
import pystac
import pytest
import rasterio
import requests
from matplotlib.image import imread
from prometheus_client.parser import text_string_to_metric_families
from rasterio.warp import transform
from rio_cogeo import cog_validate

from kit.dashboard import MARKUP, dashboard, filled_project, with_web
from kit.desk import patch
from kit.granules import FOLDER, NDVI_TILE, day
from kit.project import eventually
from tilewatchd.config.web import WebSettings
from tilewatchd.errors import ConfigError
from tilewatchd.figures.maps import MASK_COLOURS
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.server import serving

TREND = "/products/t/trend/ndvi.tif"


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    return filled_project(tmp_path_factory.mktemp("web") / "project")


@pytest.fixture(scope="module")
def url(filled):
    with dashboard(filled) as url:
        yield url


@pytest.fixture
def bare(project):
    return project.configure(FOLDER, NDVI_TILE)


def get(url, **query):
    response = requests.get(url, query)
    assert response.status_code == 200, response.text
    return response


def picture(url, **query):
    return (imread(io.BytesIO(get(url, **query).content)) * 255).round().astype(int)


def test_every_link_of_every_page_leads_somewhere_on_this_server(url):
    seen, waiting = set(), {f"{url}/"}
    while waiting:
        seen.add(address := waiting.pop())
        response = get(address)
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
        if "html" in response.headers["Content-Type"] and "report.html" not in address:
            # Only a person's tap follows a link to a phone's map.
            page = re.sub(
                r'<a class="button" href="[^"]+">(Map app|Google Maps|Apple Maps)<', "", response.text
            )
            links = re.findall(r'(?:href|src|action)="([^"#]+)', page)
            assert all(each.startswith(".") for each in links)
            waiting |= {urljoin(address, each.replace("&amp;", "&")) for each in links} - seen
    for part in (
        "/tiles/empty",
        "/tiles/d%C3%ADa%201",
        "/pictures/alerts/trend-",
        "report.html",
        "quicklook.png",
        "/pictures/tiles/t/screening/0.png",
        TREND,
    ):
        assert any(part in each for each in seen), part


def test_a_file_name_stays_text(url):
    page = get(url).text
    assert MARKUP not in page
    assert "&lt;img src=x onerror" in page


def test_the_json_agrees_with_the_commands(filled, url):
    assert get(f"{url}/api/alerts").json() == filled.ask("alerts")
    assert get(f"{url}/api/tiles/t").json()["images"] == filled.ask("images", "t")
    answer = get(f"{url}/api/tiles/t/series", row=2, column=13).json()
    table = filled.invoke("series", "t", "--lon", str(answer["lon"]), "--lat", str(answer["lat"])).stdout
    values = [each["value"] for each in answer["series"]]
    assert values == [float(row["value"]) for row in csv.DictReader(io.StringIO(table))]
    assert values[0] == pytest.approx(filled.raster("composite/2012-01-01.tif")["ndvi"][2, 13], abs=1e-5)


def test_an_alert_has_its_outline_and_its_delivery_history(url):
    (alert,) = get(f"{url}/api/alerts", kind="trend").json()
    feature = get(f"{url}/api/alerts/{alert['id']}").json()
    assert feature["geometry"] == alert["geometry"]
    history = {each["notifier"]: each for each in feature["properties"]["deliveries"]}
    assert history["ops"]["delivered"] and not history["dead"]["delivered"]
    assert "answered 503" in get(f"{url}/alerts/{alert['id']}").text


def test_the_trend_map_is_red_where_the_land_declines(url):
    layer = next(each for each in get(f"{url}/api/tiles/t").json()["layers"] if each["group"] == "Trend")
    low, high = layer["limits"]
    assert (low, high) == pytest.approx((-0.03, 0.03), abs=0.003)
    pixels = picture(f"{url}/pictures/tiles/t/map.png", layer=layer["id"], low=low, high=high)
    red = pixels[..., 0] > 2 * pixels[..., 1]
    assert red[:8, :8].all() and red.sum() == 64


def test_an_images_pictures_agree_with_its_verdict(url):
    images = [each for each in get(f"{url}/api/tiles/día 1").json()["images"] if each["valid_fraction"]]
    folder, valid = f"{url}/pictures/tiles/día 1", list(bytes.fromhex(MASK_COLOURS["used"][1:]))
    counts = []
    for image in images:
        mask = picture(f"{folder}/mask.png", date=image["date"], product="MOD09GA")
        assert picture(f"{folder}/quicklook.png", date=image["date"], product="MOD09GA").shape == mask.shape
        counts.append((mask[..., :3] == valid).all(axis=2).sum())
    shares = np.array([each["used_fraction"] for each in images])
    assert np.array(counts) / max(counts) == pytest.approx(shares / shares.max(), abs=0.01)
    assert picture(f"{url}/pictures/tiles/t/variogram.png", date="2015-01-01", product="mine").std() > 0


def test_an_image_with_no_variogram_has_a_picture_that_says_why(url):
    images = get(f"{url}/api/tiles/día 1").json()["images"]
    cloudy = next(each for each in images if each["verdict"] == "too_cloudy")
    assert picture(f"{url}/pictures/tiles/día 1/variogram.png", date=cloudy["date"], product="MOD09GA").std()


@pytest.mark.parametrize(
    ("name", "query"),
    [
        ("map", {"layer": "trend/ndvi/slope", "low": -0.03, "high": 0.03}),
        ("quicklook", {"date": "2015-01-01", "product": "mine"}),
    ],
)
def test_a_window_of_a_thinned_map_has_every_pixel(url, monkeypatch, name, query):
    address = f"{url}/pictures/tiles/t/{name}.png"
    whole = picture(address, **query)
    monkeypatch.setattr("tilewatchd.web.pictures.LONGEST_SIDE", 10)
    assert picture(address, **query).shape == (10, 10, 4)
    np.testing.assert_array_equal(picture(address, window="3,5,12,11", **query), whole[5:11, 3:12])


def test_an_alerts_outline_lies_on_its_pixels(url):
    (outline,) = get(f"{url}/pictures/tiles/t/overlays.json").json()["alerts"]
    assert outline["box"] == pytest.approx([0, 0, 8, 8], abs=0.02)


def test_a_base_map_is_allowed_by_name_and_placed_where_gdal_puts_it(filled):
    for bad in ("http://127.0.0.1/{z}/{x}.png", "http://a; script-src */{z}/{x}/{y}"):
        with pytest.raises(ConfigError, match="write it like"):
            with_web(filled, f'base_map = "{bad}"')
    with dashboard(filled, 'base_map = "http://127.0.0.1:1/{z}/{x}/{y}"') as url:
        assert get(url).headers["Content-Security-Policy"].endswith("img-src 'self' http://127.0.0.1:1")
        squares = get(f"{url}/pictures/tiles/t/base.json", window="0,0,20,20", magnification=30).json()
    with rasterio.open(filled.state / TREND[1:]) as file:
        for each in squares:
            zoom, x, y = map(int, each["url"].split("/")[-3:])
            side, edge = 40_075_016.686 / 2**zoom, 20_037_508.343
            east, north = transform("EPSG:3857", file.crs, [x * side - edge], [edge - y * side])
            place = (east[0] - file.bounds.left) / file.res[0], (file.bounds.top - north[0]) / file.res[1]
            assert each["corners"][0] == pytest.approx(place, abs=0.01)
    corners = np.concatenate([each["corners"] for each in squares])
    assert zoom == 17 and (corners.min(axis=0) <= 0).all() and (corners.max(axis=0) >= 20).all()


def test_the_first_page_lists_what_is_new_and_filters_and_sorts_it(desk):
    desk.find(
        patch(0, 1, "2020-03-01"), patch(10, 5, "2020-01-01"), patch(20, 3), patch(30, 2, state="resolved")
    )
    desk.find(patch(40, 4, "2020-02-01"), kind="trend")
    ids = {each["hectares"]: each["id"] for each in desk.project.ask("alerts")}
    desk.project.invoke("mark", ids[3], "false", "--note", MARKUP)
    with dashboard(desk.project) as url:
        for query, sizes in {
            "": [1, 4, 5],
            "sort=largest": [5, 4, 1],
            "sort=kind": [1, 5, 4],
            "kind=trend&tile=t": [4],
            "tile=other": [],
            "start=2020-02-01&end=2020-02-01": [4],
            "hectares=4&sort=oldest": [5, 4],
            "mark=false": [3],
            "mark=all&sort=mark": [1, 4, 5, 3, 2],
        }.items():
            page = get(f"{url}/?{query}").text
            assert re.findall('data-alert="(.*?)"', page) == [ids[each] for each in sizes], query
            assert "3 new alerts need you" in page
        assert "&lt;img src=x" in page and MARKUP not in page + get(f"{url}/alerts/{ids[3]}").text


@pytest.mark.parametrize(
    ("path", "code", "words"),
    [
        ("/tiles/emty", 404, "did you mean"),
        ("/?sort=large", 400, "did you mean"),
        ("/?start=June", 400, "like 2020-06-30"),
        ("/pictures/tiles/t/base.json?window=0,0,1,1", 404, "set base_map"),
        ("/pictures/tiles/t/quicklook.png?date=2015-01-01&product=mine&window=20,0,30,5", 400, "outside"),
        ("/pictures/tiles/t/quicklook.png?date=2015-01-01&product=mine&window=1,2", 400, "four whole"),
        ("/alerts/none", 404, "no such alert"),
        ("/api/tiles/t/series", 400, "give lon and lat"),
        ("/api/tiles/t/series?row=20&column=0", 400, "0 to 19"),
        ("/api/tiles/t/series?lon=nan&lat=1", 400, "outside the tile"),
        ("/api/tiles/t/series?row=0&column=0&variable=../x", 400, "unknown variable"),
        ("/api/tiles/t/series?row=0&column=0&variable=red", 404, "has no red"),
        ("/api/tiles/empty/series?row=0&column=0", 404, "no image yet"),
        (f"/pictures/tiles/t/mask.png?date={day(0)}&product=x", 404, "no such image"),
        ("/pictures/tiles/t/map.png?layer=composite/ndvi&low=1&high=1", 400, "low below high"),
    ],
)
def test_a_bad_request_is_explained(url, path, code, words):
    response = requests.get(url + path)
    assert response.status_code == code
    assert words in response.json()["error"]


def test_prometheus_reads_the_metrics_and_health_follows_progress(filled):
    vitals = Vitals(patience=0.01)
    vitals.stage_ran("t", "trend", 1.5)
    with dashboard(filled, vitals=vitals) as url:
        families = text_string_to_metric_families(get(f"{url}/metrics").text)
        found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        with vitals.working("a poll"):
            eventually(lambda: requests.get(f"{url}/healthz").status_code == 503, 10)
        assert get(f"{url}/healthz").json() == {"status": "ok"}
    verdicts = [each["verdict"] for each in filled.ask("images", "t")]
    assert found["tilewatch_images", "t", "accepted"] == verdicts.count("accepted") > 0
    assert found["tilewatch_lag_seconds", "t"] > found["tilewatch_lag_seconds", "día 1"] > 0
    assert found["tilewatch_stage_seconds_sum", "trend", "t"] == 1.5
    assert found["tilewatch_failures", "notifier"] == found["tilewatch_set_aside_granules", "t"] == 1
    assert found["tilewatch_backlog_granules", "t"] == 0


def test_pystac_walks_a_valid_catalog(url):
    catalog = pystac.Catalog.from_file(f"{url}/products/catalog.json")
    assert catalog.validate_all(max_items=30) == 30
    item = next(catalog.get_child("t").get_items("trend-ndvi"))
    assert item.assets["data"].get_absolute_href() == url + TREND


def test_a_cog_is_valid_and_read_by_ranges(filled, url):
    content = (filled.state / TREND[1:]).read_bytes()
    part = requests.get(url + TREND, headers={"Range": "bytes=100-199"})
    assert (part.status_code, part.content) == (206, content[100:200])
    assert requests.get(url + TREND, headers={"Range": f"bytes={len(content)}-"}).status_code == 416
    assert requests.get(url + TREND, headers={"If-None-Match": part.headers["ETag"]}).status_code == 304
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_HTTP_TIMEOUT=20):
        with rasterio.open(url + TREND) as file:
            np.testing.assert_array_equal(file.read(1), filled.raster("trend/ndvi.tif")["slope"])
        assert cog_validate(url + TREND, strict=True, quiet=True)[0]


def test_nothing_outside_the_products_is_served(bare):
    (products := bare.state / "products").mkdir(parents=True)
    (secret := bare.state / "secret.json").write_text("{}")
    (products / "own.json").write_text("{}")
    (products / "link.json").symlink_to(secret)
    (products / "up").symlink_to(bare.state)
    outside = [
        "../secret.json",
        "%2e%2e%2fsecret.json",
        "link.json",
        "up/secret.json",
        f"%2f{secret}",
        "a%00.json",
    ]
    with dashboard(bare) as url:
        for name in ["own.json", *outside, "up", "x" * 300 + ".json"]:
            connection = http.client.HTTPConnection(urlsplit(url).netloc)  # requests would tidy the path
            connection.request("GET", f"/products/{name}")
            assert (connection.getresponse().status in (308, 404)) == (name != "own.json"), name
            connection.close()
        assert requests.put(f"{url}/products/own.json", "x").status_code == 405


def test_on_loopback_only_its_own_names_are_answered(bare):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        listen = f"127.0.0.1:{probe.getsockname()[1]}"
    config = with_web(bare, f'listen = "{listen}"', 'url = "https://watch.example/maps/"')
    with serving(config, Vitals(60)) as url:
        assert url == "https://watch.example/maps"
        for host, code in {
            "localhost:1": 200,
            "watch.example": 200,
            "127.0.0.1.example": 421,
            "[": 421,
        }.items():
            assert requests.get(f"http://{listen}", headers={"Host": host}).status_code == code


def test_a_token_is_a_bearer_or_a_password(bare, monkeypatch):
    with pytest.raises(ConfigError, match="WEB_TOKEN is not set"), dashboard(bare, 'token_env = "WEB_TOKEN"'):
        pass
    monkeypatch.setenv("WEB_TOKEN", "a=b")
    with dashboard(bare, 'token_env = "WEB_TOKEN"') as url:
        for path in ("/", "/metrics", "/products/catalog.json", "/api/status", "/static/style.css"):
            assert requests.get(url + path).headers["WWW-Authenticate"].startswith("Basic")
        for token, code in {"a=b": 200, "a=": 401, "é": 401, "": 401}.items():
            assert requests.get(url, auth=("anyone", token)).status_code == code
            assert requests.get(url, headers={"Authorization": f"Bearer {token}"}).status_code == code
        get(f"{url}/healthz")


def test_an_open_address_needs_a_guard(bare):
    for listen, words in {"0.0.0.0:80": "add token_env", "[::]:80": "add token_env", "8750": "like"}.items():
        with pytest.raises(ConfigError, match=words):
            with_web(bare, f'listen = "{listen}"')
    assert with_web(bare, 'listen = "[::]:80"', "behind_proxy = true").web.address == ("::", 80)


def test_a_taken_port_stops_only_those_who_asked_for_it_and_is_freed(bare):
    before = set(threading.enumerate())
    with requests.Session() as session, dashboard(bare) as url:
        assert "start `tilewatch run`" in session.get(f"{url}/tiles/t").text
        config = with_web(bare, f'listen = "{urlsplit(url).netloc}"')
        with pytest.raises(ConfigError, match="another program"), serving(config, Vitals(60)):
            pass
        by_default = WebSettings.model_construct(set(), listen=config.web.listen)
        with serving(replace(config, web=by_default), Vitals(60)) as none:
            assert none is None
    with serving(config, Vitals(60)) as again:
        assert again == url and get(url)
    eventually(lambda: set(threading.enumerate()) <= before, 10)

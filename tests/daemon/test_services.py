"""Each service's recorded items, followed through its way of downloading to the right physical values."""

import datetime as dt
import json
import re
import threading
from collections import Counter
from functools import cache

import numpy as np
import pytest
import shapely
from rasterio.warp import transform

from kit.catalogs import source
from kit.granules import write_tiff
from kit.recorded import Replay
from kit.servers import Reply

LATER = "2099-01-01T00:00:00Z"


@pytest.fixture
def replay(project, web, shared, tmp_path):
    """Serves the first item of a collection in a recording, with stand-in files of constant values."""

    def start(kind, product, landing, recording, collection, stored, *lines):
        def load(name):
            return json.loads((shared / "catalogs" / name).read_text())

        document = load(recording)
        item = next(e for e in document.get("features", [document]) if e["collection"] == collection)
        lon, lat = shapely.geometry.shape(item["geometry"]).representative_point().coords[0]
        crs = f"EPSG:{32601 + int((lon + 180) // 6)}"
        (x,), (y,) = transform("EPSG:4326", crs, [lon], [lat])

        @cache
        def file(name):
            value = next((value for part, value in stored.items() if part in name), stored[""])
            options = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100} if ".jp2" in name else {}
            pixels = np.full((32, 32), value, "uint16")
            path = tmp_path / f"{threading.get_ident()}-{name}"  # two downloads may ask at once
            return write_tiff(path, pixels, x - 960, y + 960, 60, crs, **options).read_bytes()

        service = Replay(web, load(landing), [item], file)
        tile = f"""
            [tiles.t]
            source = "s"
            products = ["{product}"]
            bbox = {[lon - 0.002, lat - 0.001, lon + 0.002, lat + 0.001]}
            start = 1980-01-01
        """
        project.configure(source(kind, service.url, *(line.format(service.url) for line in lines)), tile)
        return service

    return start


def values(project):
    project.run()
    assert project.failures() == []
    (path,) = project.state.glob("products/t/composite/*.tif")
    return {
        name: np.nanmean(each)
        for name, each in project.raster(f"composite/{path.name}").items()
        if name != "day"
    }


S2 = {"SCL": 4, "B04": 1500, "": 4000}
LANDSAT = {"QA_PIXEL": 21824, "QA_": 0, "_ST_": 44000, "_B4": 10000, "": 20000}
ES, PC = "earth-search/landing.json", "planetary-computer/landing.json"


def test_earth_search_applies_the_offset_and_fetches_only_needed_bands(project, replay):
    service = replay(
        "earth-search", "sentinel-2-l2a", ES, "earth-search/search-filter-page1.json", "sentinel-2-c1-l2a", S2
    )
    assert values(project)["red"] == pytest.approx(0.05)
    fetched = {each.path.split("/")[-1][:-4] for each in service.server.asked(".tif")}
    assert {"B04", "B08", "SCL"} <= fetched <= {"B02", "B03", "B04", "B08", "B8A", "B11", "B12", "SCL"}


def test_a_scene_in_two_collections_counts_once_by_its_newer_baseline(project, replay):
    service = replay(
        "earth-search", "sentinel-2-l2a", ES, "earth-search/search-filter-page1.json", "sentinel-2-c1-l2a", S2
    )
    (item,) = service.items
    name = re.sub(r"_N\d{4}_", "_N0300_", item["properties"]["s2:product_uri"])
    older = item["properties"] | {"s2:product_uri": name, "s2:processing_baseline": "03.00"}
    service.items.append(item | {"collection": "sentinel-2-pre-c1-l2a", "properties": older})
    assert values(project)["red"] == pytest.approx(0.05)
    assert project.ask("status")["tiles"][0]["granules"] == 2


def test_earth_searchs_older_collection_is_not_shifted_twice_nor_guessed_at(project, replay):
    older = 'collections = {{ sentinel-2-l2a = "sentinel-2-l2a" }}'
    recording = "earth-search/search-multi-page1.json"
    service = replay("earth-search", "sentinel-2-l2a", ES, recording, "sentinel-2-l2a", S2, older)
    assert values(project)["red"] == pytest.approx(0.15)
    service.items[0]["properties"] |= {"earthsearch:boa_offset_applied": False, "updated": LATER}
    project.run()
    assert "offset" in project.failures()[0]


def signing(service):
    """Each signature serves three files."""
    issued, uses = [], Counter()

    def tamper(request):
        if "/sas/v1/token/" in request.path:
            issued.append(request.path.split("/token/")[1])
            return {"token": f"sig=secret{len(issued)}", "msft:expiry": LATER}
        if request.path.lower().endswith(".tif"):
            uses[signature := request.query.get("sig")] += 1
            return (
                Reply(status=404) if signature is None else Reply(status=403) if uses[signature] > 3 else None
            )
        return None

    service.tamper = tamper
    return issued


def test_planetary_computer_signs_again_when_a_signature_expires(project, replay):
    service = replay(
        "planetary-computer",
        "sentinel-2-l2a",
        PC,
        "planetary-computer/search-s2-l2a.json",
        "sentinel-2-l2a",
        S2,
    )
    issued = signing(service)
    assert values(project)["red"] == pytest.approx(0.15), "its baseline has no offset"
    assert issued == ["sentinel2l2a01/sentinel2-l2"] * 3
    assert not project.holds(b"secret")


def test_planetary_computers_landsat(project, replay):
    recording = "planetary-computer/items-landsat-c2-l2.json"
    signing(replay("planetary-computer", "landsat-c2-l2", PC, recording, "landsat-c2-l2", LANDSAT))
    assert values(project)["red"] == pytest.approx(0.075)


def test_copernicus_logs_in_once_and_then_refreshes(project, replay, monkeypatch):
    service = replay(
        "copernicus", "sentinel-2-l2a", "cdse/landing.json", "cdse/item-s2-l2a.json", "sentinel-2-l2a", S2
    )
    grants, uses = [], Counter()

    def tamper(request):
        if request.path.endswith("/openid-connect/token"):
            grants.append(request.form["grant_type"])
            assert request.form.get("password", "secret") == request.form.get("refresh_token", "secret")
            return {"access_token": f"secret{len(grants)}", "expires_in": 600, "refresh_token": "secret"}
        if "odata" in request.path:
            uses[token := request.headers["Authorization"]] += 1
            return Reply(status=401) if not token or uses[token] > 3 else None
        return None

    service.tamper = tamper
    project.run()
    assert "set CDSE_USERNAME and CDSE_PASSWORD" in project.failures()[0]
    monkeypatch.setenv("CDSE_USERNAME", "me")
    monkeypatch.setenv("CDSE_PASSWORD", "secret")
    assert values(project)["red"] == pytest.approx(0.05), "a 2020 scene reprocessed as N0500 has the offset"
    assert grants == ["password", "refresh_token", "refresh_token"]
    assert all("_10m" in each.path for each in service.server.asked("_B04_"))
    assert not project.holds(b"secret")


def test_usgs_downloads_through_m2m_with_temperature(project, replay, monkeypatch):
    recording, scene = "landsatlook/search-c2l2-sr.json", "LC08_L2SP_047027_20201204_20210313_02_T1"
    service = replay(
        "usgs", "landsat-c2-l2", "landsatlook/landing.json", recording, "landsat-c2l2-sr", LANDSAT
    )
    names = [f"{scene}_{each}.TIF" for each in ("ST_B10", "QA_PIXEL", "QA_RADSAT", "SR_QA_AEROSOL")]
    names += [f"{scene}_SR_B{number}.TIF" for number in range(1, 8)]
    logins, uses = [], Counter()

    def tamper(request):
        call = request.path.removeprefix("/api/api/json/stable/")
        if call == "login-token":
            logins.append(request.json)
            right = request.json["token"] == "secret"
            return {"data": f"secret{len(logins)}", "errorCode": None if right else "AUTH_INVALID"}
        if request.path.startswith("/data/"):
            return b"<html>Sign in"
        if not call.startswith("download-"):
            return None
        uses[key := request.headers["X-Auth-Token"]] += 1
        if uses[key] > 6:
            return {"data": None, "errorCode": "AUTH_KEY_INVALID"}
        if call == "download-options":
            assert request.json == {"datasetName": "landsat_ot_c2_l2", "entityIds": ["LC80470272020339LGN00"]}
            files = [{"displayId": each, "entityId": each, "id": "p", "available": True} for each in names]
            return {"data": [{"secondaryDownloads": None}, {"secondaryDownloads": files}]}
        url = f"{service.url}/dds/{request.json['downloads'][0]['entityId']}?sig=secret"
        return {"data": {"availableDownloads": [{"url": url}], "preparingDownloads": []}}

    service.tamper = tamper
    monkeypatch.setenv("USGS_USERNAME", "me")
    monkeypatch.setenv("USGS_TOKEN", "wrong")
    project.run()
    assert "(AUTH_INVALID): check USGS_USERNAME" in project.failures()[0]
    monkeypatch.setenv("USGS_TOKEN", "secret")
    found = values(project)
    assert (found["red"], found["lst_day"]) == pytest.approx((0.075, 299.393), abs=1e-3)
    assert len(logins) == 3
    assert not any(each.headers["X-Auth-Token"] for each in service.server.asked("/dds/"))
    assert not project.holds(b"secret")


def test_usgs_is_searched_by_post_and_files_in_preparation_are_retrieved(
    project, replay, shared, monkeypatch
):
    recording, landing = "landsatlook/search-c2l2-sr.json", "landsatlook/landing.json"
    service = replay("usgs", "landsat-c2-l2", landing, recording, "landsat-c2l2-sr", LANDSAT)
    service.landing = service.rewritten(json.loads((shared / "catalogs" / landing).read_text()))
    (search,) = (each for each in service.landing["links"] if each["rel"] == "search")
    search["href"] = f"{service.url}/search"
    scene = "LC08_L2SP_047027_20201204_20210313_02_T1"
    names = [f"{scene}_{each}.TIF" for each in ("ST_B10", "QA_PIXEL", *(f"SR_B{n}" for n in range(1, 8)))]
    orders, waits = {}, Counter()

    def tamper(request):
        call = request.path.removeprefix("/api/api/json/stable/")
        if call == "login-token":
            return {"data": "secret"}
        if call == "download-options":
            files = [{"displayId": each, "entityId": each, "id": "p", "available": True} for each in names]
            return {"data": [{"secondaryDownloads": files}]}
        if call == "download-request":
            number = names.index(request.json["downloads"][0]["entityId"])
            if number in orders:
                return {
                    "data": {"availableDownloads": [], "duplicateProducts": {str(number): orders[number]}}
                }
            orders[number] = request.json["label"]
            preparing = [{"downloadId": number, "url": f"{service.url}/not-yet"}]
            return {
                "data": {"availableDownloads": [], "preparingDownloads": preparing, "duplicateProducts": []}
            }
        if call == "download-retrieve":
            waits.update(
                own := [number for number, label in orders.items() if label == request.json["label"]]
            )
            ready = [
                {"downloadId": n, "url": f"{service.url}/dds/{names[n]}"} for n in own if waits[n] > delay
            ]
            return {"data": {"available": ready, "requested": []}}
        return None

    service.tamper, delay = tamper, 99
    monkeypatch.setenv("USGS_USERNAME", "me")
    monkeypatch.setenv("USGS_TOKEN", "secret")
    project.run()
    assert "the USGS is still preparing" in project.failures()[0]
    delay = 2
    assert values(project)["red"] == pytest.approx(0.075)
    assert {each.method for each in service.server.asked("/search")} == {"POST"}


def test_check_says_what_whole_jp2_files_cost_and_names_a_cheaper_source(project, replay):
    service = replay(
        "stac", "sentinel-2-l2a", "cdse/landing.json", "cdse/item-s2-l2a.json", "sentinel-2-l2a", S2
    )
    service.tamper = lambda request: service.file("B04.jp2") if "odata" in request.path else None
    said = " ".join(project.invoke("check").stdout.split())
    assert re.search(r'came whole, at [\d.]+ kB a granule: kind = "planetary-computer"', said)


def test_cmr_stac_gives_hls_with_an_earthdata_token(project, replay, monkeypatch):
    stored, recording = {"Fmask": 64, "B04": 500, "B8A": 3000, "": 2000}, "cmr-stac/search-hlss30-page1.json"
    service = replay("stac", "HLSS30", ES, recording, "HLSS30_2.0", stored, 'login_url = "{}"')
    monkeypatch.setenv("EARTHDATA_TOKEN", "secret")
    found = values(project)
    assert (found["red"], found["nir"]) == pytest.approx((0.05, 0.3))
    assert project.dates() == [str(dt.date(2026, 10, 5))]
    sent = {(each.path.endswith(".tif"), each.headers["Authorization"]) for each in service.server.requests}
    assert sent == {(True, "Bearer secret"), (False, None)}


def test_a_product_that_a_service_lacks_is_refused_with_one_that_has_it(project):
    tile = (
        '[tiles.t]\nsource = "s"\nproducts = ["landsat-c2-l2"]\nbbox = [1, 1, 1.1, 1.1]\nstart = 2020-01-01'
    )
    result = project.configure(source("earth-search", "http://127.0.0.1:9"), tile).invoke("status")
    assert (result.exit_code, 'kind = "planetary-computer" or kind = "usgs"' in result.stderr) == (2, True)

"""The dashboard in headless Chromium, as a person uses it on the Romanian forest."""

import csv
import io
import json
import re
from urllib.parse import parse_qs, urlencode, urlsplit

import numpy as np
import pytest
import rasterio
import requests
from matplotlib.image import imread, imsave
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from shapely.geometry import box, mapping

from kit import cubes, forest, real
from kit.browser import downloading, find, in_view, needs_browser, refused, says, settle, shows, touch
from kit.dashboard import dashboard
from kit.granules import write_tiff
from kit.project import eventually
from kit.servers import Reply

pytestmark = needs_browser
TEXT = "=Coupe <b>é"


@pytest.fixture(scope="module")
def romania(tmp_path_factory, data):
    """Three years of it, in which gaps are cut in the forest. One zone is its south, and one its north."""
    folder = tmp_path_factory.mktemp("browser")
    zones = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": mapping(box(22.14, south, 22.17, north)),
        }
        for name, south, north in ((TEXT, 45.19, 45.207), ("North", 45.207, 45.22))
    ]
    (folder / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": zones}))
    return real.watch(
        folder,
        data,
        "romania",
        'start = 2017-08-01\nend = 2020-07-15\nperiod = "month"\ngapfill.method = "savgol"',
        'zones = "zones.geojson"\nzone_name = "name"',
        real.only("composite", "gapfill", "breaks", "pia"),
    )


@pytest.fixture(scope="module")
def url(romania):
    with dashboard(romania) as url:
        yield url


@pytest.mark.parametrize("browser", [1280, 360], ids=["desktop", "phone"], indirect=True)
def test_a_samples_point_is_judged_from_its_pictures_and_its_series(browser, romania, url):
    assert romania.invoke("sample", "t", "--points", "12").exit_code == 0
    browser.get(f"{url}/tiles/t")
    find(browser, '[href*="points/"]').click()
    key = browser.current_url.rpartition("/")[2]
    dot = find(browser, "#series circle")
    settle(browser)
    date = dot.get_attribute("textContent")[:10]
    ActionChains(browser, 0).click(dot).perform()
    eventually(lambda: find(browser, "#chips figcaption").text == date, 20)
    settle(browser)
    find(browser, "#triage [value=false]").click()
    eventually(lambda: find(browser, "#saved").text == "Saved: not lost.", 20)
    (row,) = (
        each for each in romania.invoke("sample", "t").stdout.splitlines() if each.startswith(f"{key},")
    )
    assert row.endswith(",false,")
    find(browser, "#next").click()
    eventually(lambda: not browser.current_url.endswith(key), 20)


@pytest.mark.parametrize("browser", [1280, 360], ids=["desktop", "phone"], indirect=True)
def test_from_the_first_page_to_an_alert_its_series_its_mark_and_the_report(browser, romania, url, tmp_path):
    downloading(browser, tmp_path)
    for path in romania.state.rglob("mark-*.json"):  # so that the same alert is new at either size
        path.unlink()
    browser.get(url)
    if phone := not find(browser, "#sift").get_property("open"):
        find(browser, "#sift summary").click()
    settle(browser)
    Select(find(browser, "[name=zone]")).select_by_visible_text(TEXT)
    eventually(lambda: "zone=" in browser.current_url, 60)
    find(browser, ".alerts li:last-child a").click()
    key = find(browser, "#marking").get_attribute("data-key")
    find(browser, "#series circle")
    shows(browser, "quicklook.png")
    settle(browser)
    before, after = (find(browser, f".pair > :nth-child({n}) img").get_attribute("alt") for n in (1, 2))
    assert before.startswith("Before: 2018") and after.startswith("After: 2019")

    find(browser, "#zoom-all").click()
    assert (in_view(browser)[:2] <= 0).all() and (in_view(browser)[2:] >= 100).all()
    if phone:
        touch(browser, [(-30, 0), (30, 0)], [(-60, 0), (60, 0)], [(-120, 0), (120, 0)])
    else:
        for _ in range(2):
            find(browser, "#zoom-in").click()
    assert in_view(browser)[[1, 3]] == pytest.approx([37.5, 62.5], abs=1)
    canvas = find(browser, "canvas")
    pixel = canvas.size["height"] / 25
    if phone:
        touch(browser, [(0, 0)], [(0, 2 * pixel)], [(0, 5 * pixel)])
        touch(browser, [(-3.5 * pixel, 2.5 * pixel)])
    else:
        ActionChains(browser, 0).drag_and_drop_by_offset(canvas, 0, 5 * pixel).perform()
        ActionChains(browser, 0).move_to_element_with_offset(
            canvas, -3.5 * pixel, 2.5 * pixel
        ).click().perform()
    eventually(lambda: "row=47&column=46" in find(browser, "#series-link").get_property("href"), 20)
    assert f"Zone: {TEXT}" in find(browser, "#here").text
    find(browser, '#layers [value="filled/ndvi/value"]').click()
    find(browser, "#time").send_keys(Keys.HOME, Keys.RIGHT)
    shows(browser, "date=2017-09-01")
    assert find(browser, "#geotiff").get_property("href").endswith("/t/filled/ndvi/2017-09-01.tif")
    value = romania.raster("filled/ndvi/2017-09-01.tif")["value"][47, 46]
    eventually(lambda: find(browser, "#value").text.startswith(f"2017-09-01: {value:.3g}, observed"), 20)

    word = "false" if phone else "true"
    find(browser, "#note").send_keys(f"{TEXT} {word}")
    find(browser, "#cause").send_keys("Felling")
    find(browser, f"#triage [value={word}]").click()
    eventually(lambda: find(browser, "#saved").text.startswith(f"Saved as {word}"), 20)
    (alert,) = (each for each in romania.ask("alerts") if each["id"] == key)
    assert (alert["mark"], alert["note"], alert["cause"]) == (word, f"{TEXT} {word}", "felling")

    find(browser, "#report").click()
    report = eventually(lambda: next(tmp_path.glob("*.html"), None), 60).read_text()
    assert f"=Coupe &lt;b&gt;é {word}" in report and TEXT not in report
    find(browser, "nav a").click()
    assert key not in browser.page_source
    find(browser, f'.tabs [href*="{word}"]').click()
    assert f"{TEXT} {word}" in find(browser, f'[data-alert="{key}"]').text


@pytest.mark.parametrize("browser", [360], indirect=True)
def test_a_tiles_page_has_its_images_a_base_map_and_finer_pixels_on_zooming(
    browser, romania, web, monkeypatch
):
    imsave(square := io.BytesIO(), np.full((8, 8, 3), (255, 0, 255), np.uint8))
    base = web(lambda request: Reply(square.getvalue(), headers={"Content-Type": "image/png"}))
    monkeypatch.setattr("tilewatchd.web.pictures.LONGEST_SIDE", 50)  # as if the tile were large
    with dashboard(romania, f'base_map = "{base.url}/{{z}}/{{x}}/{{y}}.png"') as url:
        browser.get(url)
        find(browser, "a.tile").click()
        shows(browser, "quicklook.png")

        def drawn():
            at = browser.execute_script(
                "return arguments[0].getBoundingClientRect()", find(browser, "canvas")
            )
            screen = imread(io.BytesIO(browser.get_screenshot_as_png()))[..., :3]
            return screen[round(at["top"]) : round(at["bottom"]), round(at["left"]) : round(at["right"])]

        find(browser, "#zoom-out").click()
        eventually(lambda: (drawn()[20:200, 20] == (1, 0, 1)).all(), 20)
        find(browser, "#show-alerts").click()
        for _ in range(3):
            find(browser, "#zoom-in").click()
        # A line across the map meets 25 of the tile's pixels, and only 13 of the thinned picture's.
        eventually(lambda: np.diff(drawn()[250], axis=0).any(axis=1).sum() >= 22, 20)

        Select(find(browser, "#year")).select_by_visible_text("2018")
        find(browser, '#calendar [value="2018-07"]').click()
        find(browser, '#days [value="2018-07-01"]').click()
        find(browser, "#later").click()
        day = romania.dates()[romania.dates().index("2018-07-01") + 1]
        assert find(browser, "#image-name").text == f"{day} own"
        (image,) = (each for each in romania.ask("images", "t") if each["date"] == day)
        assert find(browser, "#use").text == image["use"].replace("_", " ")
        assert image["why"] in find(browser, "#reason").text
        for name in ("quicklook", "mask", "variogram"):
            image = find(browser, f"#{name} img")
            eventually(lambda image=image: day in image.get_property("currentSrc"), 60)
        settle(browser)


def parts_in(romania, zone):
    """The hectares of each loss in a zone, by the alerts' own measure."""
    losses = (each for each in romania.ask("alerts") if each["direction"] == "falling")
    return {each["id"]: each["zone_hectares"][zone] for each in losses if zone in each["zones"]}


def test_a_zones_list_is_sized_and_gone_through_by_what_lies_in_it(browser, romania, url):
    own = parts_in(romania, TEXT)
    browser.get(
        f"{url}/?{urlencode({'zone': TEXT, 'sort': 'smallest', 'direction': 'falling', 'mark': 'all'})}"
    )
    rows = browser.find_elements(By.CSS_SELECTOR, ".alerts a")
    ids = [each.get_attribute("data-alert") for each in rows]
    assert ids == sorted(own, key=own.get) and len(ids) > 1
    sizes = [float(re.match(r"Loss · (\S+) ha", each.text)[1]) for each in rows]
    assert sizes == pytest.approx([own[each] for each in ids], abs=0.011)
    rows[0].click()
    for key in [*ids[1:], ids[0]]:
        find(browser, "#next").click()
        eventually(lambda key=key: f"/{key}?" in browser.current_url, 30)


def test_the_pictures_show_the_forest_and_then_the_gap_and_can_be_stepped_through(
    browser, romania, url, data
):
    alert = max((e for e in romania.ask("alerts") if e["date"] < "2020"), key=lambda each: each["hectares"])
    browser.get(f"{url}/alerts/{alert['id']}")
    settle(browser)
    before, after = (find(browser, f".pair > :nth-child({n}) img").get_attribute("alt")[-10:] for n in (1, 2))
    cube = cubes.romania(data, qa=True)
    lost = np.isfinite(romania.raster("losses/2019.tif")["day"])
    red, nir = (
        cube.bands[name][np.searchsorted(cube.dates, np.array([before, after], "M8[D]"))]
        for name in ("red", "nir")
    )
    ndvi = (nir - red) / (nir + red)
    assert np.nanmean(ndvi[0, lost]) > 0.8, "the forest is in leaf"
    assert np.nanmean(ndvi[1, lost]) < np.nanmean(ndvi[1, ~lost]) - 0.15, "the gaps stand out"

    find(browser, '.pair > :first-child [value="1"]').click()
    image = find(browser, ".pair img")
    stepped = image.get_attribute("alt")
    assert before < stepped < after
    eventually(lambda: stepped in image.get_property("currentSrc"), 30)
    settle(browser)


def test_the_address_keeps_the_view_for_a_reload_and_for_another_screen(browser, url):
    browser.get(f"{url}/tiles/t")
    shows(browser, "quicklook.png")
    find(browser, '#layers [value="filled/ndvi/value"]').click()
    find(browser, "#time").send_keys(Keys.HOME, Keys.RIGHT)
    for _ in range(2):
        find(browser, "#zoom-in").click()
    find(browser, "canvas").send_keys(Keys.RIGHT, Keys.UP, Keys.ENTER)
    value, view = says(browser, "#value", "2017-09-01"), in_view(browser)
    address = browser.current_url
    browser.refresh()
    shows(browser, "layer=filled%2Fndvi%2Fvalue&date=2017-09-01")
    assert (says(browser, "#value", "2017-09-01"), in_view(browser).tolist()) == (value, view.tolist())

    browser.get("about:blank")
    phone = {"width": 360, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.get(address)
    assert says(browser, "#value", "2017-09-01") == value
    assert in_view(browser)[[1, 3]] == pytest.approx(view[[1, 3]], abs=1)
    browser.get(f"{url}/tiles/t#layer=gone&date=June&view=1,x,-3&pixel=900,900")
    shows(browser, "quicklook.png")


def test_a_click_reads_the_layer_that_is_shown_and_a_layer_keeps_the_period(browser, romania, url):
    browser.get(f"{url}/tiles/t#layer=filled/ndvi/value&date=2019-06-01/2019-06-30&pixel=47,71")
    shows(browser, "date=2019-06-01")
    find(browser, '#layers [value="colour"]').click()
    assert says(browser, "#value", "red 0.").startswith("2019-06-")
    Select(find(browser, "#layer")).select_by_value("breaks/ndvi/change")
    says(browser, "#value", f"{romania.raster('breaks/ndvi.tif')['change'][71, 47]:.3g}")
    assert find(browser, "#shown").text == "NDVI: size of last break"
    Select(find(browser, "#layer")).select_by_value("losses/day")
    says(browser, "#value", f"2019: {romania.raster('losses/2019.tif')['day'][71, 47]:.0f}")
    Select(find(browser, "#layer")).select_by_value("pia/statistics/invariant")
    says(browser, "#about", "ground whose reflectance hardly changes".capitalize())
    find(browser, '#layers [value="filled/ndvi/value"]').click()
    shows(browser, "date=2019-06-01")

    browser.get(f"{url}/tiles/t#layer=colour&date=2018-01-01/2018-01-31")
    says(browser, "#elsewhen", "has no map for 2018-01-01 to 2018-01-31")


def test_a_request_that_fails_leaves_nothing_of_the_last_pixel(browser, url):
    browser.get(f"{url}/tiles/t#layer=filled/ndvi/value&date=2018-07-01&pixel=10,10")
    find(browser, "#series circle")
    says(browser, "#value", "observed")
    browser.execute_cdp_cmd("Network.enable", {})
    browser.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*/series?*", "*/value.json?*"]})
    find(browser, "canvas").send_keys(Keys.ENTER)
    assert says(browser, "#value", "did not load") == "The value did not load: tilewatch did not answer."
    says(browser, "#pixel", "did not load")
    assert find(browser, "#series").get_attribute("innerHTML") == ""
    browser.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})
    find(browser, "canvas").send_keys(Keys.ENTER)
    find(browser, "#series circle")


def test_the_colours_hold_a_summers_map_and_can_be_fitted_to_it(browser, romania, url):
    def limits():
        shown = parse_qs(urlsplit(find(browser, "canvas").get_attribute("data-shown")).query)
        return float(shown["low"][0]), float(shown["high"][0])

    browser.get(f"{url}/tiles/t#layer=filled/ndvi/value&date=2018-07-01")
    shows(browser, "map.png")
    values = romania.raster("filled/ndvi/2018-07-01.tif")["value"]
    low, high = limits()
    assert np.mean((values < low) | (values > high)) < 0.03
    find(browser, "#stretch").click()
    eventually(lambda: limits() == pytest.approx(np.percentile(values, (1, 99)), abs=1e-3), 30)


@pytest.mark.parametrize("browser", [360], indirect=True)
def test_a_search_finds_a_zone_with_its_own_series_and_coordinates(browser, romania, url):
    def search(text):
        find(browser, "#sought").clear()
        find(browser, "#sought").send_keys(text, Keys.ENTER)

    browser.get(f"{url}/tiles/t#layer=filled/ndvi/value&date=2018-07-01")
    shows(browser, "map.png")
    search("coupe <B>E")
    says(browser, "#pixel", f"NDVI in {TEXT}")
    rows = csv.DictReader(io.StringIO(romania.invoke("zones", "t", "--zone", TEXT).stdout))
    table = {each["date"]: float(each["mean"]) for each in rows}
    series = requests.get(find(browser, "#series-link").get_property("href")).json()["series"]
    assert {each["date"]: each["value"] for each in series} == pytest.approx(table, abs=1e-5)
    says(browser, "#value", f"{table['2018-07-01']:.3g}, the zone's mean")
    settle(browser)

    search("45°12'18\"N 22°09'07\"E")
    says(browser, "#pixel", "at 45.2050°N 22.15")
    search("46.0, 22.0")
    says(browser, "#found", "lies outside the tile")
    refused(browser, "400")


def test_downloads_bear_the_tiles_name_and_true_colour_is_a_geotiff(browser, url, data, tmp_path):
    downloading(browser, tmp_path)
    browser.get(f"{url}/tiles/t#layer=colour&date=2018-07-01")
    shows(browser, "quicklook.png")
    for selector in (
        "#geotiff",
        '#layers [value="filled/ndvi/value"]',
        "#geotiff",
        "#series-link",
        ".files a",
    ):
        find(browser, selector).click()
    names = {
        "t-colour-2018-07-01.tif",
        "t-filled-ndvi-2018-07-01.tif",
        "t-ndvi-series.json",
        "t-collection.json",
    }
    eventually(lambda: {each.name for each in tmp_path.iterdir()} == names, 30)
    cube = cubes.romania(data, qa=False)
    own = [
        cube.bands[name][cube.dates == np.datetime64("2018-07-01")][0] for name in ("red", "green", "blue")
    ]
    with rasterio.open(tmp_path / "t-colour-2018-07-01.tif") as file:
        assert [each.name for each in file.colorinterp] == ["red", "green", "blue"]
        assert (file.crs.to_epsg(), file.res) == (3035, pytest.approx((10, 10)))
        np.testing.assert_allclose(file.read(), own, atol=1e-6)


@pytest.mark.parametrize("browser", [360], indirect=True)
def test_a_reports_tables_fit_a_phone_and_its_map_has_the_zones_own_names(browser, romania, tmp_path):
    assert romania.invoke("report", "t", "-o", str(tmp_path / "r.html")).exit_code == 0
    browser.get((tmp_path / "r.html").as_uri())
    cells = browser.find_elements(By.TAG_NAME, "td")
    assert len(cells) > 20 and max(each.rect["x"] + each.rect["width"] for each in cells) <= 360
    assert {each.text for each in browser.find_elements(By.CSS_SELECTOR, ".map .zone")} == {TEXT, "North"}
    assert not re.search(r"\b[AZ]\d\b", find(browser, "body").text)


@pytest.mark.parametrize("browser", [1280, 360], ids=["desktop", "phone"], indirect=True)
def test_the_papers_pages_are_reached_from_the_tile_and_fit_the_screen(browser, url):
    browser.get(f"{url}/tiles/t")
    find(browser, '#studies [href$="/screening"]').click()
    Select(find(browser, "[name=band]")).select_by_value("red")
    eventually(lambda: "band=red" in browser.current_url, 60)
    says(browser, "figcaption", "Variograms in red")
    find(browser, "summary").click()
    settle(browser)
    for kind, table in (("pia", "#bands"), ("composites", "#methods")):
        find(browser, f'nav [href$="/{kind}"]').click()
        find(browser, f"{table} td")
        settle(browser)
    find(browser, 'nav [href$="/rpv"]').click()
    says(browser, "#trouble", "switched off")


def test_a_series_goes_as_far_as_the_maps_and_holds_its_error_bars(browser, project):
    """The last two images are wholly masked, and the winters are never seen."""
    for number in (each for each in range(32) if 3 <= each % 12 <= 9):
        write_tiff(
            project.inbox / f"{forest.date_of(number)}.tif", forest.image(number) * (number < 30), nodata=0
        )
    project.configure(forest.SOURCE, forest.PRODUCT, forest.TILE, real.only("composite", "gapfill")).run()
    with dashboard(project) as url:
        browser.get(f"{url}/tiles/t")
        find(browser, "#series circle")
        rows = requests.get(find(browser, "#series-link").get_property("href")).json()["series"]
        settle(browser)
    assert [each["date"] for each in rows] == sorted(
        e.stem for e in project.state.glob("products/t/filled/ndvi/*")
    )
    assert (rows[-1]["date"], rows[-1]["origin"]) == ("2018-08-01", "filled")
    bars = browser.find_elements(By.CSS_SELECTOR, "#series .error")
    drawn = np.array([float(each.get_attribute("y1")) - float(each.get_attribute("y2")) for each in bars])
    wanted = np.array(
        [min(e["value"] + 1.96 * e["sd"], 1) - (e["value"] - 1.96 * e["sd"]) for e in rows if e["sd"]]
    )
    assert drawn / drawn.max() == pytest.approx(wanted / wanted.max(), abs=0.01) and drawn.max() < 160

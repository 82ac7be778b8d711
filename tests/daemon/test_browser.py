"""The dashboard in headless Chromium, as a person uses it on the Romanian forest."""

import io
import json
import os
import shutil

import numpy as np
import pytest
from matplotlib.image import imread, imsave
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from shapely.geometry import box, mapping

from kit import real
from kit.dashboard import dashboard
from kit.project import eventually
from kit.servers import Reply

pytestmark = pytest.mark.skipif(
    os.environ.get("TILEWATCH_BROWSER") != "1", reason="set TILEWATCH_BROWSER=1, with chromedriver on PATH"
)

_SWITCHES = [
    "--headless=new",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_DRAWN = (
    "return [...document.images].every(i => !i.src || i.loading == 'lazy' || i.complete && i.naturalWidth)"
)
# The buttons, links and fields that are smaller than a thumb. A box to tick is as large as its label.
_SMALL = """const controls = document.querySelectorAll("a, button, select, input, summary, textarea");
return [...controls].filter((each) => {
    const { width, height } = (each.closest("label") ?? each).getBoundingClientRect();
    return each.checkVisibility() && Math.min(width, height) < 43.5;
}).map((each) => each.outerHTML)"""
TEXT = "=Coupe <b>é"


def chromium():
    driver = shutil.which("chromedriver")
    assert driver, "chromedriver is not on PATH: install chromium and chromium-driver"
    options = webdriver.ChromeOptions()
    for switch in _SWITCHES + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(switch)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def romania(tmp_path_factory, data):
    """Two years of it, in which gaps are cut in the forest. One zone covers its south, and one its north."""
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
        'start = 2017-08-01\nend = 2019-08-15\nperiod = "month"\ngapfill.method = "savgol"',
        'zones = "zones.geojson"\nzone_name = "name"',
        real.only("composite", "gapfill", "breaks"),
    )


@pytest.fixture(scope="module")
def url(romania):
    with dashboard(romania) as url:
        yield url


@pytest.fixture(scope="module")
def window():
    with chromium() as browser:
        browser.implicitly_wait(60)
        yield browser


@pytest.fixture
def browser(window, request):
    width = getattr(request, "param", 1280)
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600}
    window.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    yield window
    assert window.get_log("browser") == []


def find(browser, selector):
    """In the middle of the screen, where a person would have it."""
    found = browser.find_element(By.CSS_SELECTOR, selector)
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", found)
    return found


def settle(browser):
    """Every picture is drawn, nothing is wider than the screen, and a thumb can hit every control."""
    eventually(lambda: browser.execute_script(_DRAWN), 60)
    page = browser.find_element(By.TAG_NAME, "html")
    assert page.get_property("scrollWidth") <= page.get_property("clientWidth")
    assert browser.execute_script(_SMALL) == []


def shows(browser, words):
    eventually(lambda: words in (find(browser, "canvas").get_attribute("data-shown") or ""), 60)


def in_view(browser):
    """The left, top, right and bottom of what the map shows, in the tile's pixels."""
    browser.execute_async_script("requestAnimationFrame(arguments[0])")
    return np.array(find(browser, "canvas").get_attribute("data-window").split(","), int)


def touch(browser, *steps):
    """Each step has a point for each finger, counted from the middle of the map."""
    frame = browser.execute_script("return arguments[0].getBoundingClientRect()", find(browser, "canvas"))
    left, top = frame["x"] + frame["width"] / 2, frame["y"] + frame["height"] / 2
    kinds = ["touchStart", *["touchMove"] * (len(steps) - 1), "touchEnd"]
    for kind, fingers in zip(kinds, [*steps, []], strict=True):
        points = [{"x": left + x, "y": top + y, "id": number} for number, (x, y) in enumerate(fingers)]
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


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
    browser.execute_cdp_cmd(
        "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)}
    )
    for path in romania.state.rglob("mark-*.json"):  # so that the same alert is new at either size
        path.unlink()
    browser.get(url)
    if phone := not find(browser, "#sift").get_property("open"):
        find(browser, "#sift summary").click()
    settle(browser)
    Select(find(browser, "[name=zone]")).select_by_visible_text(TEXT)
    eventually(lambda: "zone=" in browser.current_url, 60)
    find(browser, ".alerts a").click()
    key = browser.current_url.rpartition("/")[2]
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
        for name in ("quicklook", "mask", "variogram"):
            image = find(browser, f"#{name} img")
            eventually(lambda image=image: day in image.get_property("currentSrc"), 60)
        settle(browser)

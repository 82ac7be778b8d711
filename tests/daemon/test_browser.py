"""The dashboard in headless Chromium, as a person uses it."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from kit.dashboard import MARKUP, dashboard, filled_project
from kit.project import eventually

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


def chromium():
    driver = shutil.which("chromedriver")
    assert driver, "chromedriver is not on PATH: install chromium and chromium-driver"
    options = webdriver.ChromeOptions()
    for switch in _SWITCHES + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(switch)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with dashboard(filled_project(tmp_path_factory.mktemp("browser") / "project")) as url:
        yield url


@pytest.fixture(params=[1280, 360], ids=["desktop", "phone"])
def browser(request):
    with chromium() as browser:
        screen = {"width": request.param, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.implicitly_wait(60)
        yield browser
        assert browser.get_log("browser") == []


def find(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def settle(browser):
    """Every picture is drawn, and nothing is wider than the screen."""
    eventually(lambda: browser.execute_script(_DRAWN), 60)
    page = find(browser, "html")
    assert page.get_property("scrollWidth") <= page.get_property("clientWidth")


def shows(browser, figure, words):
    eventually(lambda: words in find(browser, f"#{figure} img").get_property("currentSrc"), 60)


def test_from_the_overview_through_a_tile_to_its_alert(browser, url):
    browser.get(url)
    settle(browser)
    assert MARKUP in find(browser, "main").text
    find(browser, "a.tile").click()
    find(browser, "#series circle")
    settle(browser)

    Select(find(browser, "#year")).select_by_visible_text("2015")
    find(browser, '[data-date="2015-06-01"]').click()
    find(browser, "#later").click()
    assert find(browser, "#image-name").text == "2015-07-01 mine"
    assert "valid" in find(browser, "#reason").text
    for figure in ("quicklook", "mask", "variogram"):
        shows(browser, figure, "2015-07-01")

    find(browser, "#time").send_keys(Keys.HOME, Keys.RIGHT)
    for figure in ("observed", "filled"):
        shows(browser, figure, "2012-02-01")
    assert find(browser, "#filled .download").get_property("href").endswith("/t/filled/ndvi/2012-02-01.tif")
    Select(find(browser, "#layer")).select_by_visible_text("NDVI: slope")
    assert "a year" in find(browser, "#analysis .legend").text
    assert find(browser, "#analysis .scale").text == "200 m"

    trend = find(browser, "#analysis .map")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", trend)
    pixel = trend.size["width"] / 20
    ActionChains(browser).move_to_element_with_offset(trend, -6.5 * pixel, -4.5 * pixel).click().perform()
    assert "row=5&column=3" in find(browser, "#series-link").get_property("href")
    eventually(lambda: find(browser, "#pixel").text == "NDVI at 41.5502°N 3.0013°E", 60)
    assert len(browser.find_elements(By.CSS_SELECTOR, "#series circle")) == 97
    settle(browser)

    browser.find_element(By.PARTIAL_LINK_TEXT, "has been falling").click()
    find(browser, ".evidence")
    settle(browser)
    assert "answered 503" in find(browser, "main").text

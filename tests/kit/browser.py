"""Headless Chromium, and what a person does with it."""

import os
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from kit.project import eventually

needs_browser = pytest.mark.skipif(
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


def chromium():
    driver = shutil.which("chromedriver")
    assert driver, "chromedriver is not on PATH: install chromium and chromium-driver"
    options = webdriver.ChromeOptions()
    for switch in _SWITCHES + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(switch)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def window():
    with chromium() as browser:
        browser.implicitly_wait(30)
        yield browser


@pytest.fixture
def browser(window, request):
    width = getattr(request, "param", 1280)
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600}
    window.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    yield window
    window.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})
    window.execute_script("sessionStorage.clear()")
    logged = window.get_log("browser")
    window.get("about:blank")  # or it would go on asking a server that has closed
    window.get_log("browser")
    assert not logged, logged


def find(browser, selector):
    """In the middle of the screen, where a person would have it."""
    found = browser.find_element(By.CSS_SELECTOR, selector)
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", found)
    return found


def settle(browser):
    """Every picture is drawn, nothing is wider than the screen, and a thumb can hit every control."""
    eventually(lambda: browser.execute_script(_DRAWN), 30)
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


def says(browser, selector, words):
    """Gives the element's text, once it has these words."""
    return eventually(lambda: words in (text := find(browser, selector).text) and text, 30)


def refused(browser, words):
    """The browser logs each request that fails. There must be some, and all of this kind."""
    logged = browser.get_log("browser")
    assert logged and all(words in each["message"] for each in logged), logged


def downloading(browser, folder):
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)})

"""In a real browser, no verdict or note is lost, and none hides news."""

import pytest
from selenium.webdriver.common.by import By

from kit import forest
from kit.browser import find, needs_browser, refused, says, settle
from kit.dashboard import dashboard
from kit.desk import patch
from kit.project import eventually
from kit.real import only
from tilewatchd.store.state import open_state

pytestmark = [needs_browser, pytest.mark.parametrize("browser", [360], indirect=True)]


@pytest.fixture
def url(desk):
    desk.find(patch(0, 0.5), patch(20, 1, "2020-05-01"))
    with dashboard(desk.project) as url:
        yield url


def marked(desk):
    """The newest alert's id, mark and note."""
    return [desk.project.ask("alerts")[-1][name] for name in ("id", "mark", "note")]


def press(browser, word):
    find(browser, f"#marking [value={word}]").click()
    says(browser, "#saved", "taken back" if word == "none" else f"Saved as {word}")


def test_going_back_shows_the_mark_and_a_note_keeps_it(browser, desk, url):
    key = marked(desk)[0]
    browser.get(f"{url}/alerts/{key}")
    find(browser, "#note").send_keys("Felled.")
    press(browser, "true")
    find(browser, "#next").click()
    eventually(lambda: key not in browser.current_url)
    browser.back()
    says(browser, "#saved", "Marked true")
    assert not find(browser, "#save").is_displayed()
    find(browser, "#note").send_keys(" Twice.")
    find(browser, "#save").click()
    says(browser, "#saved", "Saved the note")
    assert marked(desk)[1:] == ["true", "Felled. Twice."]


def test_a_stale_page_is_refused_once_and_what_it_replaces_is_kept(browser, desk, url):
    key = marked(desk)[0]
    browser.get(f"{url}/alerts/{key}")
    find(browser, "#note").send_keys("Mine")
    desk.project.invoke("mark", key, "false", "--note", "<b>Theirs")
    find(browser, "#save").click()
    assert "false, “<b>Theirs”" in says(
        browser, "#saved", "Not saved: this has changed since the page was loaded. It"
    )
    refused(browser, "409")
    assert marked(desk)[1:] == ["false", "<b>Theirs"]
    assert find(browser, "#note").get_property("value") == "Mine"

    press(browser, "true")
    assert marked(desk)[1:] == ["true", "Mine"]
    find(browser, "#earlier-marks summary").click()
    says(browser, "#earlier-marks li", "false, “<b>Theirs”")
    settle(browser)


def test_a_note_that_is_being_typed_outlasts_a_reload(browser, desk, url):
    key = marked(desk)[0]
    browser.get(f"{url}/alerts/{key}")
    find(browser, "#note").send_keys("Half a")
    browser.refresh()
    assert find(browser, "#note").get_property("value") == "Half a"
    desk.project.invoke("mark", key, "true", "--note", "Theirs")
    browser.refresh()
    assert "true, “Theirs”" in says(browser, "#saved", "has changed since you typed")
    find(browser, "#save").click()
    says(browser, "#saved", "Saved the note")
    assert marked(desk)[1:] == ["true", "Half a"]


def test_a_mark_is_taken_back_and_one_that_is_outgrown_hides_nothing(browser, desk, url):
    key = marked(desk)[0]
    browser.get(f"{url}/alerts/{key}")
    press(browser, "false")
    press(browser, "none")
    assert marked(desk)[1] is None and not find(browser, "#marked").is_displayed()
    press(browser, "false")
    browser.get(url)
    assert key not in browser.page_source

    assert desk.find(patch(0, 5.6), patch(20, 1, "2020-05-01")) == ["updated"]
    browser.refresh()
    says(browser, f'[data-alert="{key}"]', "5.1 ha are new since it was marked false")
    find(browser, f'[data-alert="{key}"]').click()
    says(browser, "#grown", "5.1 ha of its 5.6 ha are new")
    press(browser, "false")
    assert not find(browser, "#grown").is_displayed()
    browser.back()
    says(browser, "h1", "1 new alert")


def test_losses_and_gains_look_unlike(browser, desk):
    gain = patch(20, 1, variable="ndvi")
    gain["details"]["direction"] = "rising"
    desk.find(patch(0, 2, variable="ndvi"), gain)
    with dashboard(desk.project) as url:
        browser.get(url)
        rows = browser.find_elements(By.CSS_SELECTOR, ".alerts b")
    assert [each.text for each in rows] == ["Loss · 2 ha", "Gain · 1 ha"]
    assert len({each.value_of_css_property("color") for each in rows}) == 2


def test_a_tile_that_is_catching_up_is_not_said_to_have_no_alerts(browser, project):
    project.configure(forest.SOURCE, forest.PRODUCT, forest.TILE, only("composite", "breaks"))
    forest.plant(project.inbox, range(8))
    with dashboard(project) as url:
        browser.get(url)
        assert find(browser, "h1").text == "Not all is known yet"
        says(browser, "#unknown", "nothing has been listed yet")
        project.run()
        browser.refresh()
        says(browser, "#unknown", "Losses are not sought: it needs a year of usable images")
        settle(browser)
        forest.plant(project.inbox, range(8, 20))
        project.run()
        browser.refresh()
        assert find(browser, "h1").text == "No new alerts"
        settle(browser)

        with open_state(project.state) as state:  # as a daemon leaves it between reading and monitoring
            state.ledger.change("UPDATE reconciled SET newest = '2017-06-15'")
        browser.refresh()
        says(
            browser,
            "#unknown",
            "take in the images up to 2017-06-15. The results are being made, from images up to 2017-08-15",
        )
        settle(browser)

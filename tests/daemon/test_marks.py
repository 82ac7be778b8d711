"""Marks are the user's data: given beside the daemon, kept through everything, and heeded by notifiers."""

import shutil
import threading

import pytest
import requests

from kit import forest
from kit.dashboard import dashboard
from kit.desk import patch
from kit.project import Recorder
from kit.real import only
from tilewatchd.alerts.triage import follow_marks
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.service import open_service
from tilewatchd.store.marks import LONGEST_NOTE

NOTE = "=Coupe <b>é"


def mark(project, key, *words):
    result = project.invoke("mark", key, *words)
    assert result.exit_code == 0, result.output
    return result.output


def ids(project):
    return [each["id"] for each in project.ask("alerts")]


def marks(project):
    return [(each["mark"], each["note"]) for each in project.ask("alerts")]


def test_a_mark_is_given_while_the_ledger_is_held_and_keeps_its_note_until_told(desk):
    desk.find(patch())
    project, (key,) = desk.project, ids(desk.project)
    assert marks(project) == [(None, None)]
    mark(project, key, "seen", "--note", NOTE)
    mark(project, key, "TRUE")
    assert marks(project) == [("true", NOTE)]
    assert "  true  It fell." in project.invoke("alerts").stdout
    mark(project, key, "true", "--note", "")
    assert marks(project) == [("true", None)]


def test_a_bad_mark_is_explained_and_changes_nothing(desk):
    desk.find(patch())
    project, (key,) = desk.project, ids(desk.project)
    mark(project, key, "seen")
    for words, remedy in {
        ("break-0", "true"): "`tilewatch alerts` lists their ids",
        (key, "maybe"): "is not one of",
        (key, "true", "--note", "x" * (LONGEST_NOTE + 1)): "shorten it",
    }.items():
        result = project.invoke("mark", *words)
        assert result.exit_code == 2 and remedy in result.output
    assert marks(project) == [("seen", None)]


def test_a_damaged_mark_says_so_and_stops_no_message(desk):
    desk.find(patch())
    mark(desk.project, *ids(desk.project), "false")
    next(desk.project.state.rglob("mark-*.json")).write_text("{")
    assert desk.find(patch(width=4)) == ["updated"]
    assert "mark it again" in marks(desk.project)[0][1]


def test_an_alert_marked_false_sends_nothing_more_and_others_carry_their_marks(desk):
    desk.find(patch(0), patch(20))
    false, true = ids(desk.project)
    assert "no more messages" in mark(desk.project, false, "false")
    mark(desk.project, true, "true", "--note", NOTE)
    assert desk.find(patch(0, 4), patch(20, 4)) == ["updated"]
    assert [desk.sent[0]["data"][name] for name in ("id", "mark", "note")] == [true, "true", NOTE]
    assert desk.find() == ["withdrawn"]
    (tile,) = desk.project.ask("status")["tiles"]
    assert (tile["marks"], tile["true_share"]) == ({"true": 1, "seen": 0, "false": 1}, 0.5)


def test_news_that_is_still_waiting_follows_the_marks(desk):
    desk.heard, heard = list, desk.heard
    desk.find(patch(0), patch(20))
    false, seen = ids(desk.project)
    mark(desk.project, false, "false")
    mark(desk.project, seen, "seen")
    follow_marks(desk.state, "hook")
    assert heard() == ["confirmed"]
    assert (desk.sent[0]["data"]["id"], desk.sent[0]["data"]["mark"]) == (seen, "seen")


def test_alerts_that_join_hand_on_their_marks_and_notes(desk):
    desk.find(patch(0, 5), patch(6, 3), patch(10, 1))
    largest, middle, smallest = ids(desk.project)
    mark(desk.project, middle, "false", "--note", "shadow")
    mark(desk.project, smallest, "true", "--note", NOTE)
    desk.find(patch(0, 5), patch(6, 5))
    desk.find(patch(0, 11))
    heir = desk.project.ask("alerts")[0]
    assert (heir["id"], heir["mark"], heir["mark_from"]) == (largest, "true", smallest)
    assert set(heir["note"].splitlines()) == {"shadow", NOTE}
    mark(desk.project, largest, "seen", "--note", "mine")
    assert marks(desk.project) == [("seen", "mine"), ("false", "shadow"), ("true", NOTE)]


def test_a_false_part_does_not_silence_the_ground_that_it_joins(desk):
    desk.find(patch(0, 3), patch(4, 1))
    large, small = ids(desk.project)
    mark(desk.project, small, "false")
    assert desk.find(patch(0, 5)) == ["updated"]
    assert [desk.sent[0]["data"][name] for name in ("id", "mark", "mark_from")] == [large, "false", small]


def test_marks_survive_rebuild_backup_recovery_and_rename_and_go_with_the_tile(project, tmp_path):
    tile = forest.TILE + only("composite", "breaks") + "screening.enabled = false"
    forest.plant(project.inbox, range(18, 46))
    project.configure(forest.SOURCE, forest.PRODUCT, tile).run()
    (key,) = ids(project)
    mark(project, key, "true", "--note", NOTE)
    assert project.invoke("backup", str(tmp_path / "copy")).exit_code == 0
    shutil.rmtree(project.state)
    (tmp_path / "copy").rename(project.state)
    assert marks(project) == [("true", NOTE)]

    (project.state / "ledger.sqlite").unlink()
    assert project.invoke("recover").exit_code == 0
    project.run()
    with open_service(load_config(project.config), threading.Event(), executor=Recorder()) as service:
        service.rebuild("t")
    assert marks(project) == [("true", NOTE)]

    assert project.invoke("rename", "t", "u").exit_code == 0
    project.configure(forest.SOURCE, forest.PRODUCT, tile.replace("tiles.t", "tiles.u"))
    assert marks(project) == [("true", NOTE)]
    assert project.invoke("remove", "u").exit_code == 0
    assert not project.holds(b"Coupe")


@pytest.fixture
def address(desk, request, monkeypatch):
    monkeypatch.setenv("WEB_TOKEN", "secret")
    desk.find(patch())
    with dashboard(desk.project, *getattr(request, "param", ())) as url:
        yield f"{url}/api/alerts/{ids(desk.project)[0]}/mark"


@pytest.mark.parametrize("address", [['token_env = "WEB_TOKEN"']], indirect=True)
def test_a_mark_over_http_needs_the_token(desk, address):
    longest = "\N{EVERGREEN TREE}" * LONGEST_NOTE
    assert requests.post(address, json={"mark": "true"}).status_code == 401
    assert marks(desk.project) == [(None, None)]
    answer = requests.post(address, json={"mark": "true", "note": longest}, auth=("", "secret"))
    assert [answer.json()] == desk.project.ask("alerts")
    assert marks(desk.project) == [("true", longest)]


def test_only_the_dashboards_own_pages_may_mark(desk, address):
    own, body = address.partition("/api")[0], '{"mark": "false"}'
    for headers, code in [
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Origin": own}, 403),
        ({"Host": "elsewhere.example", "Origin": "http://elsewhere.example"}, 421),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
    ]:
        sent = requests.post(address, body, headers={"Content-Type": "application/json"} | headers)
        assert sent.status_code == code, headers
    assert requests.get(address, {"mark": "false"}).status_code == 405
    assert "Access-Control-Allow-Origin" not in requests.options(address, headers={"Origin": "null"}).headers
    for bad in (
        {"mark": True},
        {"mark": "yes"},
        {"mark": "true", "note": 1},
        {"mark": "true", "notes": ""},
        [],
    ):
        assert requests.post(address, json=bad).status_code == 400, bad
    assert marks(desk.project) == [(None, None)]
    assert requests.post(address, json={"mark": "seen"}, headers={"Origin": own}).json()["mark"] == "seen"

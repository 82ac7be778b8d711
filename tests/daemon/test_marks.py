"""Marks are the user's data: given beside the daemon, kept through everything, and heeded by notifiers."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from kit import forest
from kit.dashboard import dashboard
from kit.desk import patch
from kit.project import Recorder
from kit.real import only
from tilewatchd.alerts.triage import follow_marks
from tilewatchd.alerts.wording import in_words
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.service import open_service
from tilewatchd.store.marks import LONGEST_NOTE, records_folder, write_record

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
    assert desk.find(patch(0, 2.2), patch(20, 4)) == ["updated"]
    assert [desk.sent[0]["data"][name] for name in ("id", "mark", "note")] == [true, "true", NOTE]
    assert desk.find() == ["withdrawn"]
    (tile,) = desk.project.ask("status")["tiles"]
    assert (tile["marks"], tile["true_share"]) == ({"true": 1, "seen": 0, "false": 1}, 0.5)


def test_a_mark_is_taken_back_and_its_note_stays(desk):
    desk.find(patch())
    project, (key,) = desk.project, ids(desk.project)
    mark(project, key, "false", "--note", NOTE)
    assert "Took back" in mark(project, key, "none")
    assert marks(project) == [(None, NOTE)]
    assert project.ask("status")["tiles"][0]["marks"] == {"true": 0, "seen": 0, "false": 0}
    assert desk.find() == ["withdrawn"]


def since_mark(project):
    return [each["hectares_since_mark"] for each in project.ask("alerts")]


@pytest.mark.parametrize("word", ["true", "false", "seen"])
def test_what_has_come_since_a_mark_is_news(desk, word):
    desk.find(patch(0, 0.5))
    mark(desk.project, *ids(desk.project), word)
    assert (desk.find(patch(0, 0.55)), since_mark(desk.project)) == ([], [None])
    assert (desk.find(patch(0, 5.6)), since_mark(desk.project)) == (["updated"], [5.1])
    assert f"{word}, and 5.1 ha are new since" in in_words(desk.sent[0], None).text
    mark(desk.project, *ids(desk.project), word)
    assert since_mark(desk.project) == [None]


def test_a_small_patch_apart_is_new_and_so_is_the_ground_that_a_marked_part_joins(desk):
    desk.find(patch(0, 20), patch(30, 5), patch(36, 1))
    large, _, small = ids(desk.project)
    mark(desk.project, large, "true")
    mark(desk.project, small, "seen")
    parts = [patch(0, 20), patch(25, 1)]
    grown = patch(0, 21, parts=parts)
    grown["geometry"] = {"type": "MultiPolygon", "coordinates": [e["geometry"]["coordinates"] for e in parts]}
    desk.find(grown, patch(30, 7))
    assert since_mark(desk.project) == [1, 6, None]


def test_a_mark_of_0_2_0_speaks_for_the_outline_that_the_upgrade_leaves(desk):
    desk.find(patch(0, 2))
    (key,) = ids(desk.project)
    kept = {"word": "false", "note": NOTE, "time": "2025-01-01T00:00:00+00:00"}
    write_record(records_folder(desk.project.state, "t") / f"mark-{key}.json", kept)
    desk.state.ledger.change("UPDATE reconciled SET cause = 'upgrade'")
    assert (desk.find(patch(0, 3)), since_mark(desk.project)) == ([], [None])
    assert (desk.find(patch(0, 9)), since_mark(desk.project)) == (["updated"], [6])
    assert marks(desk.project) == [("false", NOTE)]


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


def test_of_pages_that_showed_the_same_marks_only_one_may_write(desk, address):
    def post(note, revision):
        return requests.post(address, json={"mark": "true", "note": note, "revision": revision}).status_code

    shown = requests.get(f"{address}s").json()["revision"]
    with ThreadPoolExecutor(6) as pages:
        assert sorted(pages.map(post, "abcdef", [shown] * 6)) == [200] + [409] * 5
    first = requests.get(f"{address}s").json()
    desk.find(patch(width=9))
    assert post("grown unseen", first["revision"]) == 409
    assert post("from a script", None) == 200
    assert [each["note"] for each in requests.get(f"{address}s").json()["earlier"]] == [first["note"]]


def test_a_note_by_itself_changes_no_mark_nor_the_ground_that_it_speaks_for(desk, address):
    def note(text):
        alert = requests.post(address, json={"note": text}).json()
        return [alert[name] for name in ("mark", "note", "hectares_since_mark")]

    assert note("first") == [None, "first", None]
    desk.find(patch(), patch(3, 1))
    own, part = ids(desk.project)
    mark(desk.project, part, "true")
    desk.find(patch(0, 4))
    assert note("second") == ["true", "second", 3]
    mark(desk.project, own, "none")
    assert note("third") == [None, "third", None]
    mark(desk.project, own, "false")
    desk.find(patch(0, 9))
    assert note("fourth") == ["false", "fourth", 5]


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
        {"mark": ""},
        {},
        [],
    ):
        assert requests.post(address, json=bad).status_code == 400, bad
    assert marks(desk.project) == [(None, None)]
    assert requests.post(address, json={"mark": "seen"}, headers={"Origin": own}).json()["mark"] == "seen"

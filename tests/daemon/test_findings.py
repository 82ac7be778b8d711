"""A finding's life, who hears of it, and trouble with sources."""

import datetime as dt
import json
import shutil
import time
from types import SimpleNamespace

import pytest

from kit.desk import CATALOG, DAY, HOOK, patch
from kit.granules import MODIS_TILE
from tilewatchd.errors import ConfigError
from tilewatchd.queries.alerts import list_alerts
from tilewatchd.store.granules import Entry, Granules
from tilewatchd.store.pieces import Pieces


def test_an_event_keeps_its_id_through_its_life(desk):
    assert desk.find(patch(state="provisional")) == ["provisional"]
    assert desk.find(patch(date="2020-05-20")) == ["confirmed"]
    assert [desk.find(patch(width=width)) for width in (2.5, 3, 4)] == [[], ["updated"], []]
    assert desk.find(patch(state="resolved")) == ["resolved"]
    assert len(list_alerts(desk.state)) == 1


def test_a_later_onset_in_the_same_place_is_another_event(desk):
    desk.find(patch())
    assert desk.find(patch(date="2022-06-01"), newest="2022-07-01") == ["confirmed", "withdrawn"]


def test_a_confirmed_break_that_new_images_put_in_doubt_does_not_flap(desk):
    desk.find(patch())
    for findings, newest in (([patch(state="provisional")], "07-05"), ([], "07-10"), ([], "07-10")):
        assert desk.find(*findings, newest=f"2020-{newest}") == []
        assert [(e["state"], e["in_doubt_since"]) for e in list_alerts(desk.state)] == [
            ("confirmed", "2020-07-05")
        ]
    assert desk.find(patch(), newest="2020-07-15") == []
    assert "in_doubt_since" not in list_alerts(desk.state)[0]
    assert [desk.find(newest=each) for each in ("2020-08-01", "2020-11-15")] == [[], ["withdrawn"]]


def test_felling_does_not_take_the_id_of_the_thinning_before_it(desk):
    desk.find(patch(0, 3))
    (thinning,) = list_alerts(desk.state)
    assert desk.find(patch(0, 2), patch(0, 4, date="2020-11-01"), newest="2020-12-01") == ["confirmed"]
    assert list_alerts(desk.state)[0]["id"] == thinning["id"] != desk.sent[0]["data"]["id"]


def test_patches_that_join_say_so(desk):
    desk.find(patch(0, 3), patch(4, 1))
    assert desk.find(patch(0, 5)) == ["updated", "withdrawn"]
    assert desk.sent[1]["data"]["merged_into"] == desk.sent[0]["data"]["id"]


@pytest.mark.parametrize(("newest", "end"), [("2020-07-01", "withdrawn"), ("2021-07-01", "resolved")])
def test_a_trend_is_resolved_only_by_later_data(desk, newest, end):
    desk.find(patch(), kind="trend")
    assert [desk.find(kind="trend", newest=newest) for _ in range(2)] == [[end], []]
    assert list_alerts(desk.state)[0]["state"] == end


def test_a_backfill_is_one_summary(desk):
    many = [patch(3 * n) for n in range(1000)]
    assert desk.find(*many) == ["summary"]
    assert desk.sent[0]["data"]["count"] == 1000
    many += [patch(-3), patch(-6)]
    assert desk.find(*many) == ["confirmed", "confirmed"]
    assert desk.find(*many, patch(-9, date="2015-01-01"), patch(-12, date="2016-01-01")) == ["summary"]


@pytest.mark.parametrize(
    "route",
    [
        "provisional = false",
        'kinds = "trend"',
        "tiles = []",
        'min_severity = "critical"',
        '[[silence]]\nnotifier = "hook"\nuntil = 2999-01-01',
        '[[silence]]\ntile = "t"\nkind = "break"\nuntil = 2999-01-01T06:00:00',
    ],
)
def test_who_was_not_told_of_the_start_hears_no_end(desk, route):
    desk.route(route)
    assert desk.find(patch(state="provisional")) + desk.find() == []
    assert len(list_alerts(desk.state)) == 1


def test_what_is_still_open_is_sent_after_a_silence(desk):
    desk.route("[[silence]]\nuntil = 2999-01-01")
    assert desk.find(patch(), patch(5)) == []
    desk.route("[[silence]]\nuntil = 2001-01-01")
    assert desk.find(patch(), patch(5)) == ["summary"]


def test_a_silence_of_one_notifier_leaves_the_others_alone(desk):
    desk.route(
        HOOK.replace("notify.hook", "notify.other"), '[[silence]]\nnotifier = "other"\nuntil = 2999-01-01'
    )
    assert desk.find(patch()) == ["confirmed"]
    with pytest.raises(ConfigError, match='unknown notifier "hok": did you mean "hook"'):
        desk.route('[[silence]]\nnotifier = "hok"\nuntil = 2999-01-01')


def test_a_route_to_an_unknown_tile_is_refused(desk):
    with pytest.raises(ConfigError, match='unknown tile "tt"'):
        desk.route('tiles = "tt"')


def test_alerts_export_as_geojson(desk):
    desk.find(patch())
    desk.find(patch(), kind="trend")
    (feature,) = json.loads(desk.project.invoke("alerts", "--geojson", "--kind", "trend").stdout)["features"]
    assert (feature["geometry"]["type"], feature["properties"]["kind"]) == ("Polygon", "trend")


def list_granules(desk, count, every):
    days = [dt.date(2021, 1, 1) + dt.timedelta(every * n) for n in range(count)]
    granules = Granules(desk.state, "t")
    granules.note("MOD09GA", [Entry(str(day), str(day), "1", "1", day, (), source="s") for day in days])
    return granules


def test_failing_polls_are_one_alert_until_they_recover(desk):
    desk.route(base=(CATALOG, MODIS_TILE))
    assert [desk.poll(error="down") for _ in range(4)] == [[], [], ["confirmed"], []]
    assert desk.poll() == ["resolved"]


def test_failing_downloads_count_until_a_later_granule_is_read(desk):
    desk.route(base=(CATALOG, MODIS_TILE))
    granules = list_granules(desk, 3, 1)
    *failing, last = granules.unread("MOD09GA", None, None, "recipe")
    for expected in ([], [], ["confirmed"]):
        for record in failing:
            granules.set_aside(record, "the login is refused")
        assert desk.check() == expected
    Pieces(desk.state, "t").store(last, "recipe", [])
    assert desk.check() == ["resolved"]


@pytest.mark.parametrize(("end", "expected"), [("", ["confirmed"]), ("end = 2021-12-31", [])])
def test_a_feed_is_quiet_against_its_own_rhythm(desk, end, expected):
    desk.route(base=(CATALOG, MODIS_TILE, end))
    list_granules(desk, 10, 8)
    assert [desk.poll(news=True), desk.poll(20), desk.poll(30)] == [[], [], expected]
    assert desk.poll(31, news=True) == ["resolved"] * len(expected)


def test_a_token_near_its_end_matters_only_without_a_password(desk, monkeypatch):
    desk.route(base=(CATALOG, MODIS_TILE))
    assert [desk.check(time.time() + days * DAY) for days in (30, 3)] == [[], ["confirmed"]]
    monkeypatch.setenv("EARTHDATA_USERNAME", "me")
    monkeypatch.setenv("EARTHDATA_PASSWORD", "mine")
    assert desk.check(time.time() + 3 * DAY) == ["resolved"]


def test_a_full_disk_does_not_flap(desk, monkeypatch):
    for free, expected in ((4e9, ["confirmed"]), (6e9, []), (9e9, ["resolved"])):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: SimpleNamespace(total=1e12, free=free))
        assert desk.check() == expected

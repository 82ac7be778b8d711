"""Caps, digests, and messages that a receiver will not take."""

import json
import time

import pytest

from kit.desk import DAY, patch
from tilewatchd.alerts import outbox
from tilewatchd.errors import DeliveryError, Rejected, Unreachable
from tilewatchd.queries.status import read_status


@pytest.fixture
def clock(monkeypatch):
    """Moves the time on, and makes every retry due."""
    ahead, real = [0], time.time
    monkeypatch.setattr(time, "time", lambda: real() + ahead[0])
    return lambda seconds: ahead.__setitem__(0, ahead[0] + seconds)


def patches(count):
    return [patch(3 * n) for n in range(count)]


def test_a_burst_joins_one_summary(desk):
    desk.find()
    assert desk.find(*patches(36)) == ["summary"]
    assert len(desk.sent[0]["data"]["ids"]) == 36
    assert desk.find(*patches(38)) == ["confirmed", "confirmed"]


def test_beyond_the_cap_news_waits_and_then_comes_as_one(desk, clock):
    desk.route("max_per_hour = 3")
    assert [desk.find(*patches(n)) for n in range(1, 8)] == [["confirmed"]] * 3 + [[]] * 4
    clock(3601)
    assert (desk.heard(), desk.sent[0]["data"]["count"]) == (["summary"], 4)


@pytest.mark.parametrize(("digest", "days"), [("daily", 1), ("weekly", 7)])
def test_a_digest_is_one_message_for_its_day_or_week(desk, clock, digest, days):
    desk.route(f'digest = "{digest}"')
    counts = []
    for number in range(1, 2 * days * 4 + 2):
        assert desk.find(*patches(number)) in ([], ["summary"])
        counts += [each["data"]["count"] for each in desk.sent]
        clock(DAY / 4)
    assert len(counts) == 2 and counts[1] == 4 * days


@pytest.mark.parametrize("error", [Rejected, DeliveryError])
def test_a_message_that_is_always_refused_blocks_no_other(desk, clock, error):
    def receiver(payload):
        if '"poison": true' in json.dumps(payload) and payload["type"] != "alert.resolved":
            raise error("no")

    desk.receiver = receiver
    bad = [patch(-3 * n, poison=True) for n in range(1, 5)]
    desk.find()
    assert [desk.find(*bad[:n]) for n in range(1, 5)] == [[]] * 4
    assert desk.find(*bad, patch()) == ["confirmed"]
    assert desk.find(*bad, *patches(30)) == ["summary"]
    for _ in range(2):
        clock(3600)
        desk.heard()
    assert (desk.check(), "keeps refusing the news of break-" in desk.sent[0]["data"]["summary"]) == (
        ["confirmed"],
        True,
    )
    assert desk.find(bad[0] | {"state": "resolved"}, *bad[1:], *patches(30)) == ["resolved"]
    assert read_status(desk.config, desk.state)["notifiers"][0]["waiting"] == 3, "its older news is dropped"
    clock(8 * DAY)
    outbox.prune(desk.state.ledger, ["hook"])
    assert desk.check() == ["resolved"]


@pytest.mark.parametrize("error", [Unreachable, DeliveryError])
def test_what_piles_up_while_a_receiver_is_down_comes_as_one(desk, clock, error):
    def down(payload):
        raise error("down")

    desk.receiver = down
    assert [desk.find(*patches(n)) for n in range(1, 20)] == [[]] * 19
    desk.receiver = lambda payload: None
    clock(3600)
    assert (desk.heard(), desk.sent[0]["data"]["count"], desk.heard()) == (["summary"], 19, [])


def test_news_of_one_alert_keeps_its_order_through_an_outage(desk, clock):
    def down(payload):
        raise DeliveryError("down")

    desk.receiver = down
    for _ in range(3):
        desk.find(patch(state="provisional"))
        clock(3600)
    desk.receiver = lambda payload: None
    assert desk.find(patch()) == ["provisional", "confirmed"]


def test_the_outbox_forgets_what_was_delivered_long_ago(desk, clock):
    desk.find(patch())
    counts = []
    for _ in range(2):
        clock(60 * DAY)
        outbox.prune(desk.state.ledger, ["hook"])
        counts.append(len(desk.state.ledger.rows("SELECT 1 FROM outbox")))
    assert (counts, desk.find(patch())) == ([1, 0], [])

"""Findings and their delivery with no stage behind them."""

import datetime as dt
import math
import time

import pytest
from shapely.geometry import box, mapping

from kit.granules import FOLDER, NDVI_TILE
from tilewatchd.alerts import outbox
from tilewatchd.alerts.findings import Findings
from tilewatchd.alerts.health import check_health, note_poll
from tilewatchd.config.loading import load_config
from tilewatchd.store.state import open_state

HOOK = '[notify.hook]\nkind = "webhook"\nurl = "http://127.0.0.1/never-called"'
CATALOG = '[sources.s]\nkind = "earthdata"\nurl = "http://127.0.0.1/never-called"'
DAY = 86_400


class Desk:
    def __init__(self, project, state):
        self.project, self.state = project, state
        self.receiver = lambda payload: None
        self.route()

    def route(self, *lines, base=(FOLDER, NDVI_TILE)):
        self.config = load_config(self.project.configure(*base, HOOK, *lines).config)

    def heard(self):
        self.sent = []
        outbox.release(self.state.ledger, "t")
        settings, send = (
            self.config.notify["hook"],
            lambda _, payload: (self.receiver(payload), self.sent.append(payload)),
        )
        outbox.Delivery(self.state.ledger, "hook", settings, send, ["t"]).run()
        return [each["type"].removeprefix("alert.") for each in self.sent]

    def find(self, *findings, kind="break", newest="2020-07-01"):
        ours = Findings(self.state.ledger, self.config)
        ours.reconcile("t", kind, {"ndvi": findings}, dt.date.fromisoformat(newest))
        return self.heard()

    def check(self, token_ends=math.inf):
        check_health(self.state, self.config, token_ends)
        return self.heard()

    def poll(self, days=0, error=None, news=False):
        now, key = time.time() + days * DAY, {"tile": "t", "product": "MOD09GA", "source": "s"}
        self.state.ledger.put(
            "feeds", key, polled_at=now, error=error, **{} if error else {"answered_at": now}
        )
        note_poll(self.state.ledger, "t", "MOD09GA", "s", news)
        return self.check()


@pytest.fixture
def desk(project):
    with open_state(project.state) as state:
        yield Desk(project, state)


def patch(left=0, width=2, date="2020-06-01", state="confirmed", **details):
    outline = mapping(box(left / 1000, 0, (left + width) / 1000, 0.001))
    details |= {"direction": "falling", "hectares": width}
    return {"date": date, "summary": "It fell.", "geometry": outline, "state": state, "details": details}

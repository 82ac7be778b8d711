"""What a machine and its services do to a daemon over the years: clocks, outages, disks and satellites."""

import datetime as dt
import sqlite3
import threading
import time
from pathlib import Path

import pytest

from kit.catalogs import StacApi, source
from kit.granules import FOLDER, MODIS_TILE, drop, holding
from kit.project import Recorder, eventually
from kit.real import only
from kit.servers import Reply
from tilewatchd.alerts.health import check_health
from tilewatchd.config.loading import load_config
from tilewatchd.config.secrets import find_account
from tilewatchd.errors import ConfigError, explain
from tilewatchd.queries.endings import ending
from tilewatchd.runtime import service
from tilewatchd.sources.kinds import open_source
from tilewatchd.sources.transport import Transport
from tilewatchd.store.state import open_state

DAY = 86_400
TILE = MODIS_TILE + "    screening.enabled = false\n"


def shift_clock(monkeypatch, seconds):
    real = time.time
    monkeypatch.setattr(time, "time", lambda: real() + seconds)


@pytest.mark.parametrize("poll", ["1s", "1h"])
def test_polls_go_on_when_the_clock_is_set_back(project, monkeypatch, poll):
    project.configure(FOLDER, f'poll = "{poll}"', TILE, only())
    monkeypatch.setattr(service, "_CLOCK_SECONDS", 0.1 if poll == "1h" else DAY)
    stop, caught_up = threading.Event(), threading.Event()
    with service.open_service(load_config(project.config), stop, executor=Recorder()) as daemon:
        threading.Thread(target=daemon.watch, args=(caught_up.set,), daemon=True).start()
        assert caught_up.wait(60)
        drop(project.inbox, holding(0))
        shift_clock(monkeypatch, -DAY)
        assert eventually(project.dates, 60) == ["2021-05-01"]
        assert project.ask("status")["sources"][0]["state"] == "ok"


@pytest.mark.parametrize("days", [-1, 1])
def test_a_source_that_is_overdue_is_not_ok(project, monkeypatch, days):
    project.configure(FOLDER, TILE).run()
    shift_clock(monkeypatch, days * DAY)
    assert project.ask("status")["sources"][0]["state"] == "overdue"
    assert "s was last polled at" in project.invoke("status").stdout
    with open_state(project.state) as state:
        check_health(state, load_config(project.config), 0, silences={"s": DAY})
    assert "A poll of s is overdue" in project.ask("alerts")[0]["summary"]


@pytest.mark.parametrize("status", [500, 502, 504])
def test_an_outage_sets_only_a_few_granules_aside(project, web, monkeypatch, status):
    monkeypatch.setattr(Transport, "pause", lambda *_: None)
    api = StacApi(web, page=50)
    api.add(*map(holding, range(14)))
    api.tamper = lambda request, reply: Reply(status=status) if "/files/" in request.path else reply
    project.configure(source("stac", api.url, "connections = 1"), TILE, only()).run()
    (tile,) = project.ask("status")["tiles"]
    assert (tile["set_aside"], tile["backlog"]) == (6, 8)


def test_a_file_that_the_catalog_has_lost_fails_one_run_and_stays_named(project, web):
    api = StacApi(web)
    api.add(*map(holding, range(2)))
    api.files.popitem()
    project.configure("compute.workers = 1", source("stac", api.url), TILE, only())
    assert [project.command("run", "--once").returncode for _ in range(2)] == [1, 0]
    (failure,) = project.ask("status")["failures"]
    assert (
        failure["known"] and "answered 404: the catalog lists a file that is not there" in failure["reason"]
    )


def test_if_no_file_is_there_every_run_fails(project, web):
    api = StacApi(web)
    api.add(holding(0))
    api.files.clear()
    for _ in range(2):
        project.configure(source("stac", api.url), TILE).run()
    assert [each.get("known") for each in project.ask("status")["failures"]] == [None]


def test_a_full_ledger_is_no_fault_to_report(tmp_path):
    ledger = sqlite3.connect(tmp_path / "ledger")
    ledger.executescript("PRAGMA max_page_count = 2; CREATE TABLE a (b)")
    with pytest.raises(sqlite3.OperationalError) as caught:
        ledger.execute("INSERT INTO a VALUES (zeroblob(99999))")
    assert "(database or disk is full): free some space on the disk" in explain(caught.value)


def test_check_names_an_sqlite_that_is_too_old(project, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    result = project.configure(FOLDER, TILE).invoke("check")
    assert (result.exit_code, "and 3.26 is needed" in result.stderr, "ok" in result.stdout) == (
        2,
        True,
        False,
    )


def test_a_netrc_that_cannot_be_read_is_no_login_unless_it_was_asked_for(tmp_path, monkeypatch):
    (tmp_path / ".netrc").mkdir()  # which not even root can read
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("NETRC", raising=False)
    assert find_account("USER_NAME", "ITS_PASSWORD", "example.org") is None
    monkeypatch.setenv("NETRC", str(tmp_path / ".netrc"))
    with pytest.raises(ConfigError, match="cannot read"):
        find_account("USER_NAME", "ITS_PASSWORD", "example.org")


def test_all_copernicus_sources_together_keep_to_its_rate(project, web):
    times = []
    server = web(lambda request: times.append(time.monotonic()) or {})
    tables = (f'[sources.{name}]\nkind = "copernicus"\nurl = "{server.url}"' for name in "st")
    config = load_config(project.configure(*tables, TILE.replace("MOD09GA", "sentinel-2-l2a")).config)
    stop = threading.Event()
    for each in [open_source(config, name, stop, None) for name in "st"] * 3:
        each.transport.json(server.url)
    assert times[5] - times[0] > 1


@pytest.mark.parametrize(
    ("products", "end", "today", "words"),
    [
        (
            ["MOD09GA"],
            "",
            "2026-12-31",
            "MOD09GA is due to end in February 2027, and the tile has no product",
        ),
        (["MOD13Q1", "MYD13Q1"], "", "2028-01-01", "MYD13Q1 was due to end in September 2027"),
        (["VNP13A2"], "", "2026-12-31", 'add "VJ113A2"'),
        (["MOD11A2"], "", "2026-12-31", "Landsat has temperatures"),
        (["MYD09GA"], "", "2026-01-01", None),
        (["MOD09GA"], "end = 2026-06-30", "2028-01-01", None),
        (["MOD09GA", "VJ109GA"], "", "2028-01-01", None),
    ],
)
def test_a_tile_is_warned_when_all_its_satellites_end(project, products, end, today, words):
    config = load_config(project.configure(FOLDER, TILE.replace('["MOD09GA"]', str(products)), end).config)
    warning = ending(config.tile("t"), config.sources["s"], dt.date.fromisoformat(today))
    assert words in warning if words else warning is None


def test_check_and_status_tell_of_terras_end_and_the_shipped_config_outlasts_it(project):
    project.configure(FOLDER, TILE)
    assert all('add "VJ109GA"' in project.invoke(each).stdout for each in ("check", "status"))
    shipped = load_config(Path(__file__).parents[2] / "config.toml")
    assert ending(shipped.tile("catalonia"), shipped.sources["nasa"], dt.date(2030, 1, 1)) is None

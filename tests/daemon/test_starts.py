"""What one run leaves for the next, and for `status`, is used only while it is true."""

import datetime as dt
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from kit.granules import FOLDER, NDVI_TILE, write_tiff
from tilewatchd.queries import census

CONFIG = FOLDER, NDVI_TILE, 'period = "month"\ngapfill.method = "savgol"'


def write_ndvi(project, *days):
    for day in days:
        rng = np.random.default_rng(day.toordinal())
        write_tiff(project.inbox / f"{day}.tif", rng.normal(0.6, 0.01, (16, 16)).astype("f4"))


@pytest.fixture
def watched(project):
    write_ndvi(project, *(dt.date(2012, 1, 5) + dt.timedelta(110 * number) for number in range(30)))
    project.configure(*CONFIG).run()
    return project


def test_a_state_that_has_moved_makes_nothing_again(watched, tmp_path):
    watched.state.rename(tmp_path / "moved")
    watched.state = tmp_path / "moved"
    assert watched.configure(f'state_dir = "{watched.state}"', *CONFIG).run() == []
    write_ndvi(watched, dt.date(2020, 12, 20))
    assert "fill" in watched.run()
    assert watched.failures() == []


@pytest.mark.parametrize("name", ["products/t/filled/ndvi/2013-05-01.tif", "products/t/composite", "work/t"])
def test_a_start_makes_again_what_was_lost_meanwhile(watched, name):
    before, lost = [watched.contents(each) for each in ("products", "work")], watched.state / name
    shutil.rmtree(lost) if lost.is_dir() else lost.unlink()
    assert watched.run()
    assert [watched.contents(each) for each in ("products", "work")] == before


def test_status_counts_nothing_after_a_refresh_and_is_right_after_any_change(watched, monkeypatch):
    counts, count = [], census._counted
    monkeypatch.setattr(census, "_counted", lambda *own: counts.append(1) or count(*own))
    (tile,) = watched.ask("status")["tiles"]
    assert (tile["images"], tile["granules"], tile["last"], counts) == (30, 30, "2020-09-29", [])

    for table, own, name in (
        ("results", "stage = 'gapfill'", "bytes"),
        ("pieces", "date < '2013'", "bytes"),
        ("granules", "date < '2013'", "granules"),
    ):
        watched.run()
        before = watched.ask("status")["tiles"][0][name]
        with closing(sqlite3.connect(watched.state / "ledger.sqlite")) as ledger, ledger:
            ledger.execute(f"DELETE FROM {table} WHERE {own}")
        assert watched.ask("status")["tiles"][0][name] < before

"""What one run leaves for the next, and for `status`, is used only while it is true."""

import datetime as dt
import hashlib
import os
import pickle
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.project import Project
from tilewatchd.planning import planner
from tilewatchd.queries import census
from tilewatchd.store.results import Results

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


@pytest.fixture
def years_planned(monkeypatch):
    """Runs a project, and gives the years whose fills were held against their plan."""
    read, of = [], Results.of
    monkeypatch.setattr(Results, "of", lambda own, *which: read.append(which) or of(own, *which))

    def run(project):
        read.clear()
        project.run()
        return {which[1] for which in read if which[0] == "gapfill"}

    return run


def test_a_start_plans_only_the_years_that_have_changed(watched, years_planned, tmp_path):
    assert years_planned(watched) == set()
    write_ndvi(watched, dt.date(2020, 12, 20))
    assert {2012, 2020} & years_planned(watched) == {2020}
    clean = Project(tmp_path / "clean").configure(FOLDER.replace("inbox", str(watched.inbox)), *CONFIG[1:])
    clean.run()
    assert watched.contents() == clean.contents()


def test_kept_plans_move_with_their_state(watched, years_planned, tmp_path):
    watched.state.rename(tmp_path / "moved")
    watched.state = tmp_path / "moved"
    assert years_planned(watched.configure(f'state_dir = "{watched.state}"', *CONFIG)) == set()
    write_ndvi(watched, dt.date(2020, 12, 20))
    assert 2020 in years_planned(watched)
    assert watched.failures() == []


@pytest.mark.parametrize("name", ["products/t/filled/ndvi/2013-05-01.tif", "products/t/composite", "work/t"])
def test_a_start_makes_again_what_was_lost_meanwhile(watched, name):
    before, lost = [watched.contents(each) for each in ("products", "work")], watched.state / name
    shutil.rmtree(lost) if lost.is_dir() else lost.unlink()
    assert watched.run()
    assert [watched.contents(each) for each in ("products", "work")] == before


def test_kept_plans_yield_to_new_settings_new_code_and_a_changed_ledger(watched, years_planned, monkeypatch):
    assert 2012 in years_planned(watched.configure(*CONFIG, "gapfill.max_gap = 40"))
    monkeypatch.setattr(planner, "code_digest", lambda: "another release")
    assert 2012 in years_planned(watched)
    (watched.state / "products/t/composite/2012-01-01.tif").write_bytes(b"damaged")
    watched.invoke("verify", "--repair")
    watched.run()
    assert watched.invoke("verify").exit_code == 0


class Command:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_damaged_or_foreign_plans_cost_a_slow_start_and_run_no_code(watched, years_planned, tmp_path):
    path = watched.state / "plans/t/memory.pickle"
    whole = path.read_bytes()
    foreign = whole[32:64] + pickle.dumps(Command(tmp_path / "made"))
    for content in (b"", whole[:-9], hashlib.sha256(foreign).digest() + foreign):
        path.write_bytes(content)
        assert 2012 in years_planned(watched)
    assert not (tmp_path / "made").exists()
    assert years_planned(watched) == set()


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

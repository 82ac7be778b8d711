"""A running daemon passes over the years that a change cannot reach, and misses nothing by it."""

import datetime as dt
import random
import shutil

import numpy as np
import pytest

from kit.granules import FOLDER, NDVI_TILE, drop, write_tiff
from kit.project import Project
from kit.simulated import near_nadir, tile
from tilewatch.change.monitor import Monitor
from tilewatch.compositing.periods import longest, periods_between
from tilewatch.gapfill.methods import METHODS
from tilewatch.gapfill.neighbourhood import Neighbourhoods
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding
from tilewatchd.store.results import Results

TERRA, AQUA = Sensor(cloudiness=0.2), Sensor("MYD09GA", hour=13.5, cloudiness=0.2, gain=1.03)
QUICK = 'period = "month"\nrpv.window = "month"\ngapfill.method = "savgol"'


@pytest.mark.slow
def test_a_daemon_that_has_seen_it_all_arrive_ends_like_one_clean_run(tmp_path):
    rng, land = random.Random(0), Landscape((24, 24), seed=1)
    every = [simulated_holding(land, TERRA, day) for day in near_nadir(TERRA, 0, 6 * 366, 9)]
    every += [simulated_holding(land, AQUA, day) for day in near_nadir(AQUA, 1500, 6 * 366, 9)]
    every.sort(key=lambda each: each.date)
    late = rng.sample(every[:-30], 2)
    config = tile("MOD09GA", "MYD09GA"), QUICK
    lived = Project(tmp_path / "lived").configure(*config)
    with lived.running() as catch_up:
        drop(lived.inbox, *(each for each in every[12:-6] if each not in late))
        catch_up()
        for batch in (every[-6:-1], late, every[:12], every[-1:]):
            drop(lived.inbox, *batch)
            rng.choice(sorted(lived.inbox.iterdir())).unlink()
            catch_up()
    assert lived.run() == []

    clean = Project(tmp_path / "clean").configure(*config)
    shutil.copytree(lived.inbox, clean.inbox, dirs_exist_ok=True)
    clean.run()
    assert lived.failures() == []
    assert lived.ask("images", "t") == clean.ask("images", "t")
    for shelf in ("products", "work"):
        assert lived.contents(shelf) == clean.contents(shelf)
    off = [each["name"] for each in lived.ask("status")["tiles"][0]["stages"] if each["state"] != "on"]
    assert sorted(off) == ["gapfill.covariates", "rpv.outliers", "seasons.alerts"]


def write_ndvi(project, days):
    for day in days:
        rng = np.random.default_rng(day.toordinal())
        write_tiff(project.inbox / f"{day}.tif", rng.normal(0.6, 0.01, (16, 16)).astype("f4"))


@pytest.fixture
def long_watched(project):
    write_ndvi(project, (dt.date(2010, 1, 5) + dt.timedelta(18 * number) for number in range(240)))
    config = FOLDER, NDVI_TILE, 'period = "month"\ngapfill.method = "savgol"'
    with project.configure(*config).running() as catch_up:
        catch_up()
        yield catch_up


def test_a_running_daemon_reads_only_recent_years_and_yet_finds_lost_files(
    project, long_watched, monkeypatch
):
    years, looks, of, image = set(), [], Results.of, Monitor.update
    monkeypatch.setattr(Results, "of", lambda own, stage, y=None: years.add(y or 9999) or of(own, stage, y))
    monkeypatch.setattr(Monitor, "update", lambda *own: looks.append(1) or image(*own))
    write_ndvi(project, [dt.date(2021, 10, 20)])
    assert "compose" in long_watched()
    assert 2010 < min(years) <= 2019

    looks.clear()
    write_ndvi(project, [dt.date(2019, 3, 3)])
    long_watched()
    assert 50 < len(looks) < 90, "a late image replays the break monitor from 2018, and not from 2010"

    before = project.contents()
    shutil.rmtree(project.state / "products/t/filled")
    write_ndvi(project, [dt.date(2021, 10, 22)])
    long_watched()
    assert project.contents().keys() == before.keys()


@pytest.mark.parametrize("period", ["8d", "month", "year"])
@pytest.mark.parametrize("method", ["auto", "ima", "hants"])
def test_no_neighbourhood_needs_images_beyond_its_span(period, method):
    starts = periods_between(dt.date(2001, 8, 1), dt.date(2020, 3, 1), period)
    days, reach = np.array(starts, "datetime64[D]"), METHODS[method].reach
    coverage = np.random.default_rng(0).random(len(days)) ** 4
    whole, numbers = Neighbourhoods.of(days, coverage.tolist(), reach), days.astype(int)
    for target in range(0, len(days), 1 + len(days) // 100):
        first, last = reach.span(numbers[target], numbers[target], numbers[0], longest(period))
        kept = np.flatnonzero((first <= numbers) & (numbers <= last))
        part = Neighbourhoods.of(days[kept], coverage[kept].tolist(), reach)
        ours, theirs = part.around(target - kept[0]), whole.around(target)
        assert (kept[ours.images].tolist(), kept[ours.reserve].tolist()) == (theirs.images, theirs.reserve)
        assert part.awaits(target - kept[0]) == whole.awaits(target)

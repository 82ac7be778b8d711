"""What spares work must change no result, and a user must be told what is coming."""

import datetime as dt
import json
import multiprocessing
import re
import shutil
import threading
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from rio_cogeo import cog_validate

from kit import district, forest, simulated
from kit.granules import write_tiff
from kit.project import Project, Recorder
from tilewatch.granules.grid import LONLAT, Grid
from tilewatchd.config.loading import load_config
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.runtime import progress, service
from tilewatchd.stages.gapfill import fills
from tilewatchd.store import cog, rasters
from tilewatchd.store.tiles import TileRecord

CONFIG = forest.SOURCE, forest.PRODUCT + "nodata = 0\n", forest.TILE


@pytest.fixture
def planted(project):
    forest.plant(project.inbox)
    return project.configure(*CONFIG)


def test_an_image_that_gives_no_look_remakes_no_composite_and_no_map_of_the_whole_record(planted):
    planted.run()
    write_tiff(planted.inbox / f"{forest.date_of(forest.IMAGES)}.tif", 0 * forest.image(0))
    jobs = planted.run()
    assert not {"find_mask", "compose", "map_trend", "map_cycles", "watch_for_breaks"} & set(jobs)
    assert 0 < jobs.count("fill") <= 4, "its own period, and those that were waiting for it"


def test_a_daily_sensor_remakes_the_maps_of_the_whole_record_once_a_period(project, tmp_path):
    land = Landscape((16, 16), seed=1)
    sensor = Sensor(cloudiness=0)
    days = [simulated.FIRST + dt.timedelta(number) for number in range(400, 432)]
    settings = simulated.tile(off=("gapfill", "rpv", "breaks"))
    simulated.observe(project, land, sensor, simulated.near_nadir(sensor, 0, 400, 6) + days[:16])
    project.configure(settings).run()
    jobs = Counter()
    for day in days[16:]:
        simulated.observe(project, land, sensor, [day])
        jobs.update(set(project.run()))
    assert jobs["compose"] >= 8
    assert (jobs["find_areas"], jobs["map_trend"]) == (2, 2)
    at_once = Project(tmp_path / "at-once")
    shutil.copytree(project.inbox, at_once.inbox, dirs_exist_ok=True)
    at_once.configure(settings).run()
    assert at_once.contents() == project.contents()


def test_a_fill_that_fails_holds_up_no_other_of_its_batch(planted, monkeypatch):
    gather = fills.Fill.gather

    def failing(self, *arguments):
        if str(self.periods.images[self.around.target][0]) == "2020-06-01":
            raise OSError("no room")
        return gather(self, *arguments)

    monkeypatch.setattr(fills.Fill, "gather", failing)
    planted.run()
    made = {path.stem for path in planted.state.glob("products/t/filled/ndvi/*.tif")}
    assert (len(made), "2020-06-01" in made, len(planted.failures())) == (forest.IMAGES - 1, False, 1)


def refresh_after_24_granules(monkeypatch, then):
    """In place of the refreshes that go by the clock. The intake waits meanwhile."""
    lock = threading.Lock()

    def granule_done(self, source, tile, left_of_tile, left):
        with lock:
            if left == 40:
                self._refresh(tile.name)
            if left <= 40:
                then(left)

    monkeypatch.setattr(service.Service, "_granule_done", granule_done)


def test_amid_a_first_backfill_only_the_newest_maps_are_filled(planted, tmp_path, monkeypatch):
    def look(left):
        if left == 40:
            early.extend(sorted(path.stem for path in planted.state.glob("products/t/*/ndvi/*.tif")))

    early = []
    with monkeypatch.context() as patch:
        refresh_after_24_granules(patch, look)
        jobs = planted.run()
    assert (early, jobs.count("map_trend")) == (["2021-02-01", "2021-03-01", "2021-04-01"], 1)
    clean = Project(tmp_path / "clean").configure(*CONFIG)
    forest.plant(clean.inbox)
    clean.run()
    assert planted.contents() == clean.contents()


def test_a_first_backfill_that_is_cut_off_makes_every_product_of_what_it_has(planted, monkeypatch):
    def fail(left):
        raise OSError("the source has gone")

    refresh_after_24_granules(monkeypatch, fail)
    with service.open_service(load_config(planted.config), threading.Event(), executor=Recorder()) as daemon:
        assert not daemon.catch_up()
    assert planted.ask("status")["tiles"][0]["backlog"] > 20
    assert len(list(planted.state.glob("products/t/filled/ndvi/*.tif"))) >= 24
    assert (planted.state / "products/t/trend/ndvi.tif").exists()


def test_the_share_done_is_shown_through_the_granules_and_the_products(planted, monkeypatch):
    shown, note = [], TileRecord.set

    def noting(self, **columns):
        note(self, **columns)
        if columns.get("progress"):
            shown.append(json.loads(columns["progress"]))
            if (shown[-1]["stage"], shown[-1]["done"]) in (("granules", 30), ("gapfill", 30)):
                said.append(planted.command("status").stdout)

    said = []
    monkeypatch.setattr(TileRecord, "set", noting)
    monkeypatch.setattr(progress, "_PROGRESS_SECONDS", 0)
    planted.run()
    granules, filling = (
        [e["share"] for e in shown if e["stage"] == name] for name in ("granules", "gapfill")
    )
    assert 0 < granules[0] < granules[-1] < 1 and 0 < filling[0] < filling[-1] < shown[-1]["share"] <= 1
    assert re.search(r"Granules are being fetched: \d+ of 64 done; ", said[0])
    assert re.search(r"\(gapfill\), \d+ of 64 done; ", said[-1])
    assert all("% of all the work, with about " in each for each in said)
    assert planted.ask("status")["tiles"][0]["progress"] is None


@pytest.mark.parametrize(("backfill", "seconds"), [(True, 4 / 3 * 48), (False, 4 / 23 * 48)])
def test_stages_that_had_no_work_shorten_the_time_left_except_in_a_backfill(monkeypatch, backfill, seconds):
    clock, left = SimpleNamespace(monotonic=lambda: 0), []
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress.Progress, "_is_due", lambda *_: True)
    monkeypatch.setattr(progress.Progress, "_show", lambda *told: left.append(told[-1]))
    tile = SimpleNamespace(name="t")
    shown = progress.Progress(None, 1, lambda *_: None)
    shown.begin_pass(tile, fetching=False, backfill=backfill)
    clock.monotonic = lambda: 4
    shown.task_done(tile, ["screening.pixels", "composite", "condition", "gapfill"], "condition", 1, 1)
    assert left == [pytest.approx(seconds)]


def test_check_foretells_the_disk_of_the_real_cube_within_a_factor_of_two(project, data):
    project.configure(district.TILE)
    district.mirror(project.inbox, data, 100, slice(-50, None))
    (trial,) = project.ask("check")
    project.run()
    size = sum(path.stat().st_size for path in project.state.rglob("*") if path.is_file())
    assert 0.5 < trial["state_bytes"] / size < 2
    assert "A backfill will take about " in project.invoke("check").stdout


@pytest.mark.parametrize("vast", [False, True])
@pytest.mark.parametrize("measured", [False, True])
def test_gdal_reads_a_large_product_as_a_cog_with_overviews(tmp_path, monkeypatch, measured, vast):
    for limit in ("_LARGEST_CLASSIC", "_HELD_BYTES", "_AT_ONCE") * vast:
        monkeypatch.setattr(cog, limit, 1)
    rng = np.random.default_rng(0)
    layers = {"value": rng.random((700, 1100), np.float32), "flag": rng.choice([0, 19], (700, 1100))}
    grid = Grid(LONLAT, 0, 0, 0.001, 0.001, 700, 1100)
    path = tmp_path / "a.tif"
    rasters.write_raster(path, grid, lambda name, w: layers[name][w], dict.fromkeys(layers, "1"), measured)
    assert path.read_bytes()[2] == (43 if vast else 42), "BigTIFF, or classic"
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with rasterio.open(path) as file:
        assert (file.descriptions, file.overviews(1)) == (("value", "flag"), [4, 8])
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.transform) == ("COG", grid.transform)
        assert np.array_equal(file.read(), list(layers.values()))
    with rasterio.open(path, overview_level=0) as file:
        assert np.array_equal(file.read(), [each[2::4, 2::4] for each in layers.values()])


def test_a_tile_is_packed_to_the_same_bytes_in_every_process():
    """Their first values come again, which is where ISA-L's output can vary."""
    starts = np.random.default_rng(0).integers(0, 256, (20_000, 40), np.uint8)
    tiles = list(map(bytes, np.hstack([starts, starts[:, 2:20], starts[:, :12], np.tile(starts, 10)])))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        theirs = list(other.map(cog.deflate, tiles, chunksize=len(tiles)))
    assert sum(cog.deflate(tile) != packed for tile, packed in zip(tiles, theirs, strict=True)) == 0

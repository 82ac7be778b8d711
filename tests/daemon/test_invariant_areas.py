"""The steady of invariant areas, and the sensors that are held to it."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio

from kit.granules import write_tiff
from kit.project import Project, bands_of
from kit.simulated import near_nadir, observe, tile
from tilewatch.granules.grid import SINUSOIDAL
from tilewatchd.demo.archive import grid_of
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.stages.pia import sums

LAND = Landscape((40, 40), seed=2)
TERRA = Sensor(cloudiness=0.1, blind_days=0.05)
AQUA = replace(TERRA, product="MYD09GA", hour=13.5)
AREAS_ONLY = tile(off=["composite", "rpv"])


def summary(project):
    return json.loads((project.state / "products/t/pia/areas.geojson").read_text())["summary"]


def stage(project, name):
    return next(each for each in project.ask("status")["tiles"][0]["stages"] if each["name"] == name)


def test_sums_go_on_from_a_checkpoint_and_end_as_a_clean_runs(project, tmp_path, monkeypatch):
    monkeypatch.setattr("tilewatchd.stages.checkpoints._WORTH_KEEPING", 1)  # as on a large tile
    monkeypatch.setattr("tilewatchd.stages.checkpoints._APART", 1)  # with daily images
    days = near_nadir(TERRA, 0, 150)
    observe(project, LAND, TERRA, days[:-1])
    project.configure(AREAS_ONLY).run()
    accepted = [each["date"] for each in project.ask("images", "t") if each["verdict"] == "accepted"]
    read, add_up = [], sums.add_up
    monkeypatch.setattr(
        sums, "add_up", lambda images, *rest: read.append(len(images)) or add_up(images, *rest)
    )
    observe(project, LAND, Sensor(cloudiness=0), days[-1:])
    project.run()
    assert 0 < max(read) <= 16 < len(accepted) / 2
    observe(project, LAND, replace(TERRA, gain=1.01), [day for day in days if str(day) == accepted[3]])
    project.configure(AREAS_ONLY, f"screening.reject = {accepted[5]}").run()
    clean = Project(tmp_path / "clean").configure(
        project.config.read_text().replace("inbox", str(project.inbox))
    )
    clean.run()
    assert (clean.contents("work"), clean.contents()) == (project.contents("work"), project.contents())


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("steady") / "project")
    observe(project, LAND, TERRA, near_nadir(TERRA, 0, 365, step=3))
    project.configure(AREAS_ONLY).run()
    return project


def test_limits_are_relaxed_on_request_and_areas_are_shared_out_by_land_cover(steady, project):
    grid, base = grid_of(LAND.shape), AREAS_ONLY.replace("inbox", str(steady.inbox))
    write_tiff(
        project.folder / "cover.tif",
        (1 + LAND.stable).astype("uint8"),
        grid.left,
        grid.top,
        grid.dx,
        SINUSOIDAL,
    )
    strict = "[tiles.t.pia]\nlimits = { nir = 0.3 }\n"
    project.configure(base, strict).run()
    assert summary(project)["areas"] == 0
    assert "too few invariant pixels" in str(project.ask("status")["tiles"][0]["stages"])
    project.configure(base, strict, 'min_areas = 2\nlandcover = "cover.tif"').run()
    found = summary(project)
    assert (found["areas"] >= 2, 0.3 < found["limits"]["nir"] <= 0.9) == (True, True)
    assert found["landcover"]["2"]["share_of_areas"] > 0.9
    assert found["bands"]["red"]["min"] < found["bands"]["red"]["mean"] < found["bands"]["red"]["max"]


@pytest.mark.parametrize("finer", [4, 1, 0.5])
def test_an_image_in_any_unit_and_resolution_is_normalized(steady, tmp_path, finer):
    grid, truth = grid_of(LAND.shape), steady.raster("pia/statistics.tif")["red_mean"]
    if finer < 1:
        truth = truth.reshape(20, 2, 20, 2).mean(axis=(1, 3))
    truth = truth.repeat(max(finer, 1), 0).repeat(max(finer, 1), 1)
    counts = 3000 * truth + 120
    counts[: len(counts) // 12] = 2500  # a cloud
    image = write_tiff(tmp_path / "mine.tif", counts, grid.left, grid.top, grid.dx / finer, SINUSOIDAL)
    assert "say which band" in steady.invoke("normalize", "t", str(image)).stderr
    result = steady.invoke("normalize", "t", str(image), "--band", "red=1")
    assert result.exit_code == 0, result.stderr
    with rasterio.open(tmp_path / "mine-normalized.tif") as file:
        assert file.res[0] == pytest.approx(grid.dx / finer)
        assert np.nanmax(np.abs(file.read(1) - truth)[len(truth) // 12 :]) < 0.002


def test_an_image_that_misses_the_areas_is_not_normalized(steady, tmp_path):
    result = steady.invoke(
        "normalize", "t", str(write_tiff(tmp_path / "far.tif", np.ones((9, 9)), names=["red"]))
    )
    assert (result.exit_code, "too few invariant pixels" in result.stderr) == (1, True)
    assert list(tmp_path.glob("*-normalized*")) == []


@pytest.mark.slow
def test_a_handover_to_a_brighter_sensor_leaves_one_series(project):
    late = near_nadir(AQUA, 400, 800)
    observe(project, LAND, TERRA, near_nadir(TERRA, 0, 400))
    observe(project, LAND, replace(AQUA, gain=1.05), late)
    config = (
        tile("MOD09GA", "MYD09GA", off=["gapfill", "trend", "rpv"])
        + 'period = "year"\nbands = ["red", "nir"]\n'
    )
    levels = []
    for setting in ("", "pia.harmonize = false"):
        project.configure(config, setting).run()
        levels.append(bands_of(project.state / "products/t/composite/2022-01-01.tif"))
    for band in ("red", "nir"):
        assert np.nanmedian(1.05 * levels[0][band] / levels[1][band]) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("rate", [0, -0.01])
def test_drift_is_found_within_five_years_and_a_steady_sensor_raises_none(project, rate):
    observe(project, LAND, replace(TERRA, drift=rate), near_nadir(TERRA, 0, 5 * 365, step=5))
    project.configure(AREAS_ONLY, 'bands = ["red", "nir"]').run()
    found = [(each["kind"], each["rates"]["nir"]) for each in project.ask("alerts")]
    assert found == [("drift", pytest.approx(rate, abs=0.003))] * bool(rate)
    rows = np.genfromtxt(
        project.state / "products/t/pia/series/MOD09GA.csv", delimiter=",", names=True, dtype=None
    )
    nir = rows[rows["band"] == "nir"]
    assert np.diff(nir["level"]).std() < 0.5 * np.diff(nir["gain"]).std(), "angles and season are taken out"

"""Break and trend findings through the daemon, with default settings."""

import shutil

import numpy as np
import pytest

from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.project import Project
from kit.simulated import near_nadir, observe, tile
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.stages.change import checkpoints

NO_FILLS = "gapfill.enabled = false\nseasonality.enabled = false"


def found(project, kind="break"):
    return [each for each in project.ask("alerts") if each["kind"] == kind]


@pytest.mark.parametrize(("field", "year"), [("field1_7", 1992), ("field2_21", 2006), ("field3_29", 2014)])
def test_the_start_of_farming_in_wadi_sirhan(project, data, field, year):
    shutil.copy(data / f"landsat-ndvi-wadi-sirhan/{field}.tif", project.inbox)
    project.configure(FOLDER, NDVI_TILE, NO_FILLS).run()
    first = min(found(project), key=lambda each: each["date"])
    assert (abs(int(first["date"][:4]) - year) <= 1, first["direction"], first["state"]) == (
        True,
        "rising",
        "confirmed",
    )


def test_the_drought_in_chile(project, data):
    shutil.copy(data / "mod13q1-chile/MegaDrought_stack.tif", project.inbox)
    project.configure(
        FOLDER, NDVI_TILE.replace("bands =", "scale = 0.0001\nbands ="), "composite.enabled = false"
    ).run()
    assert [each["date"][:4] for each in found(project) if each["direction"] == "falling"] == ["2019"]


def test_an_alert_keeps_its_id_as_it_grows_and_a_new_image_replays_only_the_last_few(
    project, tmp_path, monkeypatch
):
    rng, dates = np.random.default_rng(0), np.datetime64("2019-01-01") + 16 * np.arange(66)
    cube = 0.6 + 0.1 * np.sin(np.arange(66) * 16 / 58.13)[:, None, None] + rng.normal(0, 0.01, (66, 16, 16))
    cube[60:, :4, :4] -= 0.3
    cube[62:, :4, 4:8] -= 0.3
    config, seen, read, real = (
        (FOLDER, NDVI_TILE, "composite.enabled = false"),
        [],
        [],
        checkpoints.Monitored.image,
    )
    monkeypatch.setattr(checkpoints.Monitored, "image", lambda *own: read.append(1) or real(*own))
    for first, last in ((0, 62), (62, 63), (63, 64), (64, 66)):
        for number in range(first, last):
            write_tiff(project.inbox / f"{dates[number]}.tif", cube[number].astype("f4"))
        read.clear()
        project.configure(*config).run()
        seen += [(each["id"], each["state"], each["hectares"], each["date"]) for each in found(project)]
    assert [each[1:3] for each in seen] == [
        *[("provisional", 1.44)] * 2,
        ("confirmed", 1.44),
        ("confirmed", 2.88),
    ]
    assert {(each[0], each[3]) for each in seen} == {(seen[0][0], str(dates[60]))}
    assert len(read) <= 16
    assert project.raster("breaks/ndvi.tif")["change"][2, 2] == pytest.approx(-0.3, abs=0.03)
    clean = Project(tmp_path / "clean").configure(FOLDER.replace("inbox", str(project.inbox)), *config[1:])
    clean.run()
    assert (clean.contents(), clean.contents("work")) == (project.contents(), project.contents("work"))


def test_a_trend_that_the_invariant_areas_share_is_the_sensors(project):
    sensor = Sensor(cloudiness=0.1, blind_days=0, drift=-0.04)
    observe(project, Landscape((40, 40), seed=2), sensor, near_nadir(sensor, 0, 6 * 365 + 20, step=7))
    config = (
        tile(off=["gapfill", "rpv", "seasonality", "breaks"])
        + 'variables = ["nir"]\nbands = ["red", "nir"]\nperiod = "month"\n'
    )
    project.configure(config, "pia.min_areas = 3").run()
    assert [each["kind"] for each in project.ask("alerts")] == ["drift"]
    project.configure(config, "pia.enabled = false").run()
    assert found(project, "trend"), "with no areas to compare with, it looks like the land's"

"""Break and trend findings through the daemon, with default settings."""

import datetime as dt
import shutil

import numpy as np
import pytest
import shapely
from shapely.geometry import shape

from kit import real
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.project import Project
from kit.simulated import near_nadir, observe, tile
from tilewatch.change.monitor import Monitor
from tilewatch.outputs import Origin
from tilewatchd.alerts.wording import in_words
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.queries import evidence
from tilewatchd.stages import checkpoints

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


@pytest.mark.slow
def test_the_drought_in_chile_is_no_break(project, data):
    shutil.copy(data / "mod13q1-chile/MegaDrought_stack.tif", project.inbox)
    project.configure(
        FOLDER, NDVI_TILE.replace("bands =", "scale = 0.0001\nbands ="), real.only("breaks")
    ).run()
    assert found(project) == []
    assert (project.raster("breaks/ndvi.tif")["flag"] == Origin.NOT_SIGNIFICANT).mean() > 0.8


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
        Monitor.update,
    )
    monkeypatch.setattr(Monitor, "update", lambda *own: read.append(1) or real(*own))
    monkeypatch.setattr(checkpoints, "_WORTH_KEEPING", 1)  # as on a large tile
    monkeypatch.setattr(checkpoints, "_APART", 1)  # with daily images
    for first, last in ((0, 62), (62, 63), (63, 64), (64, 66)):
        for number in range(first, last):
            write_tiff(project.inbox / f"{dates[number]}.tif", cube[number].astype("f4"))
        read.clear()
        project.configure(*config).run()
        seen += [(each["id"], each["state"], each["hectares"], each["date"]) for each in found(project)]
    assert [each[1:3] for each in seen] == [
        ("provisional", 1.44),
        ("confirmed", 1.08),  # the newest fall passes for cloud, and its margin hides a column
        ("confirmed", 1.44),
        ("confirmed", 2.88),
    ]
    assert {(each[0], each[3]) for each in seen} == {(seen[0][0], str(dates[60]))}
    assert len(read) <= 8 + 16, "to the next checkpoint, and on from there"
    assert project.raster("breaks/ndvi.tif")["change"][2, 2] == pytest.approx(-0.3, abs=0.03)
    clean = Project(tmp_path / "clean").configure(FOLDER.replace("inbox", str(project.inbox)), *config[1:])
    clean.run()
    assert (clean.contents(), clean.contents("work")) == (project.contents(), project.contents("work"))


SWIR_TILE = (
    NDVI_TILE.replace("ndvi = 1", "red = 1, nir = 2, swir2 = 3")
    + "screening.enabled = false\n"
    + real.only("breaks")
)
MONTHS = np.arange("2018-01", "2020-09", dtype="datetime64[M]").astype("datetime64[D]") + 14


def logged(project):
    """Two stands are felled a month apart, and a bare one greens beside them."""
    cube = np.random.default_rng(0).normal([0.03, 0.3, 0.06], 0.001, (len(MONTHS), 20, 16, 3))
    cube[26:, 2:6, :4] = cube[27:, 8:13, :4] = cube[:26, 2:6, 10:14] = 0.1, 0.25, 0.15
    for date, image in zip(MONTHS, cube, strict=True):
        write_tiff(project.inbox / f"{date}.tif", image.transpose(2, 0, 1).astype("f4"))
    project.configure(FOLDER, SWIR_TILE).run()
    return {each["direction"]: each for each in found(project)}


def test_a_campaign_is_one_alert_with_parts_that_says_what_happened_and_a_gain_is_another(project):
    alerts = logged(project)
    loss, parts = alerts["falling"], alerts["falling"]["parts"]
    assert (len(found(project)), len(alerts["rising"]["parts"])) == (2, 1)
    assert [(e["date"], e["hectares"]) for e in parts] == [("2020-03-15", 1.44), ("2020-04-15", 1.8)]
    assert shape(loss["geometry"]).equals(shapely.union_all([shape(each["geometry"]) for each in parts]))
    assert loss["summary"] == (
        "Vegetation loss over 3.2 ha in 2 patches, between 2020-02-15 and 2020-04-15:"
        " NDVI fell by 0.39, and dNBR is 0.42. Confidence is high."
    )
    assert "%" not in in_words({"type": "alert.confirmed", "data": loss}, None).text


@pytest.mark.parametrize("day", [1, 20, 31])
def test_the_picture_from_before_holds_no_period_that_shows_the_change(day):
    months = [dt.date(2017 + number // 12, number % 12 + 1, 1) for number in range(48)]
    before, after = evidence._spans(months, dt.date(2019, 3, day))
    assert [str(months[each]) for each in (before[0], before[-1], after[0])] == [
        "2018-03-01",
        "2019-02-01",
        "2019-03-01",
    ]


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


def test_a_pixel_that_cloud_hid_in_winter_looks_no_greener_in_an_alerts_picture():
    images = np.array([[[0.9, 0.9, 0.5]], [[0.5, np.nan, 0.1]]])
    assert evidence._levelled(images, np.array([0.9, 0.5])) == pytest.approx(np.array([[0.7, 0.7, 0.3]]))

"""Condition maps and alerts, and trends that stick, through the daemon."""

import csv

import numpy as np
import pytest

from kit import forest
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.project import Project
from kit.real import only
from tilewatchd.config.loading import load_config
from tilewatchd.errors import ConfigError
from tilewatchd.queries.maps import layers_of

MONTHS = np.arange("2010-01", "2022-01", dtype="datetime64[M]").astype("datetime64[D]")
BASE = FOLDER, NDVI_TILE, 'period = "month"\nscreening.enabled = false'


def land(months):
    season = 0.1 * np.sin(np.arange(months) * np.pi / 6)[:, None, None]
    return (0.6 + season + np.random.default_rng(0).normal(0, 0.01, (months, 10, 10))).astype("f4")


def arrive(project, cube, start, stop):
    write_tiff(project.inbox / f"stack{start}.tif", cube[start:stop], names=MONTHS[start:stop])
    jobs = project.run()
    assert project.failures() == []
    return jobs


def test_a_map_rests_on_a_bounded_number_of_earlier_years_only(project, tmp_path):
    cube = land(66)
    cube[53, 0, 0] = cube[[17, 29], 0, 1] = np.nan
    settings = only("composite", "condition"), "condition.years = 3\ncondition.min_anomaly = 1e-5"
    arrive(project.configure(*BASE, *settings), cube, 6, 66)
    bands, earlier, now = project.raster("condition/ndvi/2014-06-01.tif"), cube[[17, 29, 41], 5], cube[53, 5]
    assert list(bands) == ["anomaly", "score", "index", "count", "flag"]
    assert bands["anomaly"][5] == pytest.approx(now - earlier.mean(axis=0), abs=2**-11 + 1e-6)
    vci = 100 * (now - earlier.min(axis=0)) / np.ptp(earlier, axis=0)
    assert bands["index"][5] == pytest.approx(vci.clip(0, 100), abs=0.26)
    assert (bands["flag"][0, :3].tolist(), bands["count"][0, :3].tolist()) == ([15, 13, 0], [3, 1, 3])
    tile = load_config(project.config).tile("t")
    offered = [each for each in layers_of(tile) if each.group == "Condition"]
    assert [(each.band, min(each.paths(project.state, tile))) for each in offered] == [
        (band, "2013-07-01") for band in list(bands)[:3]
    ]

    assert arrive(project, cube, 0, 6).count("map_condition") == 6, "only 2013 looks back to 2010"
    clean = Project(tmp_path / "clean").configure(*BASE, *settings)
    arrive(clean, cube, 0, 66)
    assert clean.contents() == project.contents()


def test_a_drought_is_one_alert_from_its_third_month_until_it_has_passed(project, web):
    cube, receiver, states = land(64), web(lambda request: b""), []
    cube[[50, 51, 52, 53, 55, 56], :8] -= 0.15
    hook = forest.webhook(receiver.url) + 'kinds = ["condition"]'
    project.configure(*BASE, only("composite", "condition"), hook)
    for start, stop in ((0, 53), (53, 54), (54, 56), (56, 59), (59, 64)):
        arrive(project, cube, start, stop)
        states.append([each["state"] for each in project.ask("alerts", "--kind", "condition")])
    assert states == [[], *[["confirmed"]] * 3, ["resolved"]]
    assert [each.json["type"] for each in receiver.requests] == ["alert.confirmed", "alert.resolved"]
    assert (
        receiver.requests[0]
        .json["data"]["summary"]
        .startswith(
            "Vegetation has been much less green than usual for the season since 2014-03-01, "
            "over as much as 80% of the tile (7.2 ha). NDVI there was 0.15 below"
        )
    )
    assert receiver.requests[1].json["data"]["until"] == "2014-09-30"


def test_a_fire_over_most_of_the_tile_is_not_weather(project):
    cube = land(60)
    cube[50:, :7] -= 0.4
    arrive(project.configure(*BASE, only("composite", "condition", "breaks")), cube, 0, 60)
    assert {each["kind"] for each in project.ask("alerts")} == {"break"}
    project.configure(*BASE, only("composite", "condition")).run()
    assert project.ask("alerts", "--kind", "condition"), "only the break tells it from a drought"


def test_a_trend_outlasts_an_odd_year_and_its_shares_are_published(project):
    cube, seen = land(121), []
    cube[:60, :4] -= 0.0025 * np.arange(60, dtype="f4")[:, None, None]
    project.configure(*BASE, only("composite", "trend"))
    for start, stop in ((0, 61), (61, 73), (73, 121)):
        arrive(project, cube, start, stop)
        seen += [(each["id"], each["state"]) for each in project.ask("alerts")]
        if not start:
            with (project.state / "products/t/trend/ndvi-shares.csv").open() as file:
                shares = {row["trend"]: float(row["share"]) for row in csv.DictReader(file)}
            assert shares == project.ask("changes", "t")["trends"]["ndvi"]
            assert shares == pytest.approx({"rising": 0, "falling": 0.4, "steady": 0.6}, abs=0.05)
    assert seen == [(seen[0][0], state) for state in ("confirmed", "confirmed", "resolved")]


def test_a_baseline_shorter_than_its_least_is_refused(project):
    with pytest.raises(ConfigError, match=r"min_years \(3\) must not be above years \(2\)"):
        load_config(project.configure(*BASE, "condition.years = 2").config)

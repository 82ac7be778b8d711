"""A number is published only where the data bear it."""

import csv
import json

import netCDF4
import numpy as np
import pytest

from kit import real, replay
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from tilewatch import detect_trends
from tilewatch.change.trend_patches import follow_trends
from tilewatch.outputs import Origin


def watch(project, cube, dates, *settings):
    for date, image in zip(dates, cube, strict=True):
        write_tiff(project.inbox / f"{date}.tif", image.astype("f4"))
    project.configure(FOLDER, NDVI_TILE, 'period = "month"\nscreening.enabled = false', *settings).run()
    assert project.failures() == []


def months(count):
    return (np.datetime64("2015-01") + np.arange(count)).astype("datetime64[D]") + 14


def shares(project, name):
    with (project.state / "products/t" / name).open() as file:
        return {next(iter(row.values())): row["share"] for row in csv.DictReader(file)}


def test_no_slope_comes_from_under_two_years(project):
    watch(
        project,
        np.linspace(0.2, 0.8, 22)[:, None, None] * np.ones((4, 4)),
        months(22),
        real.only("composite", "trend"),
    )
    trend = project.raster("trend/ndvi.tif")
    assert np.isnan(trend["slope"]).all() and (trend["flag"] == Origin.TOO_FEW_VALUES).all()
    assert set(shares(project, "trend/ndvi-shares.csv").values()) == {""}
    assert project.invoke("changes", "t").exit_code == 0


def test_the_trend_map_takes_neither_the_season_nor_the_gaps_in_it_for_a_trend(project):
    years = np.arange(43)[:, None, None] / 12
    cube = 0.5 - 0.3 * np.cos(2 * np.pi * years) + 0.02 * years * (np.arange(8) >= 4)
    cube = cube + np.random.default_rng(0).normal(0, 0.005, (43, 8, 8))
    cube[[5, 6, 7, 24, 25, 35, 36, 37], :4] = np.nan
    watch(project, cube, months(43), real.only("composite", "trend"))
    slope = project.raster("trend/ndvi.tif")["slope"]
    assert slope == pytest.approx(np.broadcast_to(0.02 * (np.arange(8) >= 4), (8, 8)), abs=0.004)


def test_two_years_of_noise_show_no_more_trends_than_chance_gives(project):
    cube = np.random.default_rng(0).normal(0.5, 0.02, (25, 40, 40))
    watch(project, cube, months(25), real.only("composite", "trend"))
    assert float(shares(project, "trend/ndvi-shares.csv")["steady"]) == pytest.approx(0.95, abs=0.035)


def test_turas_first_images_from_different_seasons_show_no_trend(data):
    with netCDF4.Dataset(data / "landsat-cube-tura/ndvi.nc") as file:
        dates = np.array(netCDF4.num2date(file["time"][:22], file["time"].units), "datetime64[D]")
        cube = file["ndvi"][:22].filled(np.nan)
    assert str(dates[-1]) == "1987-09-19"
    assert detect_trends(cube[1:], dates[1:]).significant.mean() < 0.002


def test_a_trend_is_not_overstated_by_choosing_its_pixels_and_years_for_being_steep():
    dates = months(120)
    slopes = np.random.default_rng(0).normal(0.004, 0.001, (30, 30))
    slopes[:6, :6] = 0.0063
    cube = np.arange(120)[:, None, None] / 12 * slopes + np.random.default_rng(1).normal(
        0, 0.005, (120, 30, 30)
    )
    (trend,) = follow_trends([replay.trends_of(cube, dates, 10)])
    assert trend.patch.slope == pytest.approx(slopes.mean(), rel=0.06)


@pytest.mark.parametrize("reference", [False, True])
def test_condition_is_not_extreme_for_a_slight_anomaly_and_can_keep_to_fixed_years(project, reference):
    levels = np.repeat([0.85, 0.851, 0.849, 0.83, 0.6, 0.6, 0.6, 0.6], 12)
    settings = "condition.reference = [2015, 2017]" if reference else "condition.years = 3"
    watch(
        project,
        levels[:, None, None] * np.ones((4, 4)),
        months(96),
        real.only("composite", "condition"),
        settings,
    )
    slight, dry, lasting = (project.raster(f"condition/ndvi/{year}-06-01.tif") for year in (2018, 2019, 2022))
    for name, exact, step in (("anomaly", -0.02, 2**-10), ("score", -4 / 3, 1 / 32), ("index", 100 / 3, 0.5)):
        assert slight[name][0, 0] == pytest.approx(exact, abs=step / 2)
    assert dry["index"][0, 0] == 0
    assert lasting["anomaly"][0, 0] == pytest.approx(-0.25 * reference, abs=1e-3)
    (spell,) = project.ask("alerts")
    assert (spell["state"], "2015 to 2017" in spell["summary"]) == (
        "confirmed" if reference else "resolved",
        reference,
    )


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("{ reference = [2020, 2001] }", "[first year, last year]"),
        ("{ reference = [2001, 2020], years = 5 }", "not both"),
    ],
)
def test_bad_reference_years_are_refused(project, setting, words):
    assert words in project.configure(FOLDER, NDVI_TILE, f"condition = {setting}").invoke("status").output


def test_double_crops_have_two_crests_and_evergreen_forest_has_no_cycle(tmp_path, data):
    project = real.watch(tmp_path, data, "mato-grosso", real.only("composite", "seasonality"))
    crops = {}
    with (data / "crops-mato-grosso-cube/samples.csv").open() as file:
        for row in csv.DictReader(file):
            crops.setdefault((int(row["row"]), int(row["col"])), set()).add(row["crops"])
    cycles = project.raster("seasonality/ndvi.tif")
    double, forest = (tuple(np.transpose([at for at, own in crops.items() if own == {e}])) for e in "20")
    assert (cycles["crests"][double] == 2).mean() > 0.9
    assert np.isnan(cycles["period"][forest]).mean() > 0.8 and (cycles["crests"][forest] == 2).mean() < 0.1
    assert float(shares(project, "seasonality/ndvi-shares.csv")["half-yearly"]) == pytest.approx(
        (cycles["crests"] == 2).mean(), abs=1e-3
    )


def test_one_crest_between_winters_that_are_never_seen_is_not_half_yearly(project):
    dates = months(72)
    month = np.arange(72) % 12
    summer = (month >= 3) & (month <= 9)
    cube = np.random.default_rng(0).normal(0, 0.005, (72, 8, 8))
    cube += 0.6 + 0.2 * np.cos(np.pi * (month - 6) / 3)[:, None, None]
    watch(project, cube[summer], dates[summer], real.only("composite", "seasonality"))
    cycles = project.raster("seasonality/ndvi.tif")
    assert (np.abs(cycles["period"] - 182) < 10).all() and (cycles["crests"] == 1).all()


def test_areas_too_few_for_a_variogram_say_so(project):
    for number, date in enumerate(months(12)):
        write_tiff(project.inbox / f"{date}.tif", np.random.default_rng(number).normal(0.2, 0.002, (4, 4)))
    project.configure(FOLDER, NDVI_TILE.replace("ndvi", "red"), real.only("pia")).run()
    summary = json.loads((project.state / "products/t/pia/areas.geojson").read_text())["summary"]
    assert summary["variograms"]["reason"].startswith("the areas have 16 pixels, and a variogram needs 30")

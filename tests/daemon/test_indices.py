"""A user's own index on a reservoir, whose area is followed as the hectares above a threshold."""

import csv
import io

import numpy as np
import pytest

import tilewatch
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.project import Project
from kit.vectors import cells, write_shapes
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.server import create_app

MONTHS = np.arange("2016-01", "2021-01", dtype="datetime64[M]").astype("datetime64[D]") + 14
WATER, LAND = np.array([0.06, 0.02, 0.01]), np.array([0.07, 0.3, 0.2])
TILE = (
    NDVI_TILE.replace("ndvi = 1", "green = 1, nir = 2, swir1 = 3")
    + 'period = "month"\nzones = "zones.gpkg"\n'
)


def configured(project, formula, name="MNDWI"):
    return project.configure(FOLDER, f"[indices]\n{name} = '{formula}'", TILE, 'variables = ["MNDWI"]')


@pytest.fixture(scope="module")
def reservoir(tmp_path_factory):
    """It is 12 pixels wide, and 8 from 2020. One month is hidden."""
    project = Project(tmp_path_factory.mktemp("indices"))
    for number, date in enumerate(MONTHS):
        wet = np.arange(20) < (12 if number < 48 else 8)
        image = np.random.default_rng(number).normal(np.where(wet[:, None], WATER, LAND), 0.001, (20, 20, 3))
        image[:] = np.nan if number == 55 else image
        write_tiff(project.inbox / f"{date}.tif", image.transpose(2, 0, 1).astype("f4"))
    write_shapes(project.folder / "zones.gpkg", [("lake", cells(0, 0, 10, 20))])
    configured(project, "(green - swir1) / (green + swir1)").run()
    assert project.failures() == []
    return project


def test_it_is_a_variable_like_any_other(reservoir, tmp_path):
    bands = reservoir.raster("composite/2019-05-01.tif")
    expected = (bands["green"] - bands["swir1"]) / (bands["green"] + bands["swir1"])
    assert bands["mndwi"] == pytest.approx(expected, abs=1e-4)
    names = {"mndwi", "mndwi_sd", "trend_mndwi_slope", "condition_mndwi_index", "losses_day"}
    assert names <= set(tilewatch.open_products(reservoir.state / "products/t"))
    (alert,) = reservoir.ask("alerts", "--kind", "break")
    assert (alert["variable"], alert["date"], alert["hectares"]) == ("mndwi", "2020-01-15", 7.21)
    client = create_app(load_config(reservoir.config), Vitals(60), None).test_client()
    pages = (
        "/tiles/t/report.html",
        "/api/tiles/t/series?row=1&column=1",
        f"/pictures/alerts/{alert['id']}.png",
    )
    assert [client.get(each).status_code for each in pages] == [200] * 3
    layers = {each["id"]: each["dates"] for each in client.get("/api/tiles/t").json["layers"]}
    assert layers["losses/day"] == ["2020"] and "filled/mndwi/value" in layers
    assert reservoir.invoke("export", "t", "--variable", "MNDWI", "-o", str(tmp_path / "m.nc")).exit_code == 0
    assert 'did you mean "mndwi"' in reservoir.invoke("export", "t", "--variable", "mndwii").output


def test_a_zones_hectares_above_a_threshold_follow_the_water(reservoir):
    rows = csv.DictReader(io.StringIO(reservoir.invoke("zones", "t", "--above", "0").stdout))
    above = {row["date"]: float(row["hectares_above"]) for row in rows}
    assert [above[each] for each in ("2019-05-01", "2020-05-01", "2020-08-01")] == pytest.approx(
        [120 * 0.09007, 80 * 0.09007, 80 * 0.09007], abs=0.002
    )
    assert reservoir.invoke("zones", "t", "--above", "nan").exit_code == 2


def test_a_new_formula_under_the_same_name_remakes_the_maps(project):
    write_shapes(project.folder / "zones.gpkg", [("lake", cells(0, 0, 4, 4))])
    write_tiff(project.inbox / "2020-01-15.tif", LAND[:, None, None] * np.ones((4, 4), "f4"))
    for formula, value in (("nir / swir1", 1.5), ("-sqrt(abs(ndmi)) + 10 * nir**2", 0.9 - 0.2**0.5)):
        configured(project, formula).run()
        assert project.raster("filled/mndwi/2020-01-01.tif")["value"] == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "words"),
    [
        ("mndwi", '__import__("os").getcwd()', "is not allowed"),
        ("mndwi", "nir.real", "is not allowed"),
        ("mndwi", "nir ^ 2", "** for a power"),
        ("mndwi", "nir - swir", '"swir" is no band'),
        ("mndwi", "nir -", "is no formula"),
        ("mndwi", "9 ** 9 ** 9 ** 9", "names no band"),
        ("mndwi", "-" * 400 + "nir", "shorten it"),
        ("mndwi", "red / nir", 'its bands do not give "mndwi"'),
        ("ndvi", "nir", "that name is taken"),
        ("flag", "nir", "that name is taken"),
        ("year", "nir", "that name is taken"),
        ('"../up"', "nir", "give a letter"),
        ("other", "nir", 'unknown variable "mndwi"'),
    ],
)
def test_a_bad_index_is_refused_with_its_reason(project, name, formula, words):
    result = configured(project, formula, name).invoke("status")
    assert (result.exit_code, words in result.output) == (2, True), result.output

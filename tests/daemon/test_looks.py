"""Every clear look reaches the products, and no cloudy one."""

import csv
import datetime as dt
import json

import numpy as np
import pytest

import tilewatch
from kit import cubes, fluxnet, real
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.simulated import FIRST, observe, tile
from tilewatchd.demo.archive import granule_name, grid_of, write_granule
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor

DAYS = [dt.date(2021, 5, 1) + dt.timedelta(8 * number) for number in range(14)]
CLOUDY, PATCH = DAYS[7], np.s_[:8, :8]


def write_forest(project, days=DAYS, low=(CLOUDY,)):
    for day in days:
        ndvi = np.random.default_rng(day.toordinal()).normal(0.8, 0.01, (20, 20)).astype("f4")
        ndvi[PATCH] -= 0.5 * (day in low)
        write_tiff(project.inbox / f"{day}.tif", ndvi, size=250)


def watch(project, *settings):
    project.configure(FOLDER, NDVI_TILE, real.only("composite"), *settings).run()
    assert project.failures() == []
    return {dt.date.fromisoformat(each["date"]): each for each in project.ask("images", "t")}


def test_what_remains_of_a_rejected_image_is_used_and_its_cloud_is_not(project):
    write_forest(project)
    image = watch(project)[CLOUDY]
    assert (image["verdict"], image["used_fraction"], image["settled"]) == ("rejected", 0.84, True)
    assert image["masked"] == "the pixel test found 16% cloud or haze; the rest passes"
    composite = project.raster(f"composite/{CLOUDY}.tif")
    assert np.isnan(composite["ndvi"][PATCH]).all()
    assert np.isfinite(composite["ndvi"]).mean() == composite["weight"].mean(dtype=float) == 0.84
    assert "84%" in project.invoke("images", "t").stdout


@pytest.mark.parametrize(
    ("setting", "used"),
    [("pixels = false", 0), (f"reject = [{CLOUDY}]", 0), (f"accept = [{CLOUDY}]", 1), ("enabled = false", 1)],
)
def test_the_user_has_the_last_word_and_can_take_it_back(project, setting, used):
    write_forest(project)
    watch(project)
    before = project.contents(), project.contents("work")
    assert watch(project, f"screening.{setting}")[CLOUDY]["used_fraction"] == used
    watch(project)
    assert (project.contents(), project.contents("work")) == before


def test_the_papers_method_has_no_pixel_test(project):
    write_forest(project)
    images = watch(project, 'screening.method = "paper"').values()
    assert {(each["used_fraction"], each["masked"]) for each in images} == {(1, "")}


def test_a_fall_in_the_newest_image_waits_and_then_counts_from_its_own_date(project):
    write_forest(project, DAYS[:8], low=DAYS[7:])
    image = watch(project)[CLOUDY]
    assert (image["used_fraction"], image["settled"]) == (0.84, False)
    write_forest(project, DAYS[8:], low=DAYS[7:])
    image = watch(project)[CLOUDY]
    assert (image["used_fraction"], image["settled"]) == (1, True)
    assert project.raster(f"composite/{CLOUDY}.tif")["ndvi"][PATCH].max() < 0.4


def test_oblique_looks_are_used_and_weigh_less(project):
    sensor = Sensor(cloudiness=0, blind_days=0)
    observe(project, Landscape((12, 12), 1), sensor, [FIRST + dt.timedelta(150 + n) for n in range(16)])
    project.configure(tile() + real.only("composite"), 'period = "1d"').run()
    oblique = [each for each in project.ask("images", "t") if "off nadir" in each["reason"]]
    assert len(oblique) > 5
    assert all(each["verdict"] == "too_cloudy" and each["used_fraction"] > 0.5 for each in oblique)
    weights = [np.nanmedian(project.raster(f"composite/{e['date']}.tif")["weight"]) for e in oblique]
    assert 0.5 < min(weights) < 0.85


@pytest.mark.parametrize(("method", "flag"), [("trimmed", 18), ("sac", 0)])
def test_snow_is_a_class_of_its_own(project, method, flag):
    for day in (FIRST + dt.timedelta(number) for number in range(3)):
        layers = Sensor(cloudiness=0, blind_days=0).observe(Landscape((12, 12), 1), day).layers
        layers["state_1km_1"][:] = 8 + 64 + 4096  # clear land under snow
        for number, value in enumerate((8000, 7000, 8000, 8000, 4000, 500, 400), 1):
            layers[f"sur_refl_b0{number}_1"][:] = value
        name = granule_name("MOD09GA", day, dt.datetime(2021, 1, 1, tzinfo=dt.UTC))
        write_granule(project.inbox / f"{name}.hdf", layers, grid_of((12, 12)))
    project.configure(tile() + real.only("composite"), f'composite.method = "{method}"').run()
    composite = project.raster(f"composite/{FIRST}.tif")
    assert (composite["flag"] == flag).all()
    if method == "sac":
        assert (composite["class"] == 4).all()
        assert composite["blue"] == pytest.approx(0.8, abs=2**-15)


def test_romania_keeps_its_verdicts_and_gets_invariant_areas_and_the_library_agrees(tmp_path, data):
    project, cube = (
        real.watch(tmp_path, data, "romania", real.only("pia")),
        cubes.romania(data, qa=True, labelled=True),
    )
    found, (_, used) = tilewatch.screen(cube.bands, cube.dates, 10), real.looks_used(project, "blue")
    verdicts = {each["date"]: each["verdict"] for each in project.ask("images", "t")}
    assert found.verdict.tolist() == list(verdicts.values())
    assert np.mean(found.clear != used) < 1e-3
    assert (cube.scores(used)["clean"] >= 0.95, cube.scores(used)["felled"] >= 0.9) == (True, True)
    with (data / "s2-cube-romania/labels.csv").open() as file:
        labels = {row["date"]: row["label"] for row in csv.DictReader(file) if row["label"] != "unclear"}
    assert sum((verdicts[day] == "rejected") == (own == "clean") for day, own in labels.items()) <= 1
    summary = json.loads((project.state / "products/t/pia/areas.geojson").read_text())["summary"]
    assert summary["pixels"] >= 100
    assert (summary["limits"]["red"], summary["limits"]["nir"] > 2.7) == (1.93, True)
    assert summary["variograms"]["images"] >= 6
    assert 0 < summary["variograms"]["sill"]["mean"] < 10
    assert project.ask("alerts") == []


def test_a_shore_that_the_papers_mask_hides_gives_its_looks(project, data):
    clear = fluxnet.write_clear_days(project.inbox, data, "FI-Hyy", [2010])
    project.configure(tile() + real.only()).run()
    assert sum(each["used_fraction"] for each in project.ask("images", "t")) > 0.85 * clear

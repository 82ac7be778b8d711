"""Several sensors on one tile give one series."""

import csv
import datetime as dt
import shutil

import numpy as np
import pytest

from kit import simulated
from kit.granules import FOLDER, drop, viirs_holding, write_tiff
from kit.landsat import CLEAR, FILL, LANDSAT, corrections, landsat_tile, stored, write_scene
from kit.project import Project
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.stages.pia import roster

START = dt.date(2010, 1, 1)
RED, NIR = np.linspace(0.04, 0.2, 25).reshape(5, 5), np.linspace(0.4, 0.25, 25).reshape(5, 5)
GAINS = {5: 1, 7: 1.04, 8: 1.08, 9: 0.95}
QUICK = landsat_tile(), 'period = "month"'


def observe(project, satellite, numbers, **more):
    for number in numbers:
        bands = (stored(GAINS[satellite] * each) for each in (RED, NIR))
        write_scene(project.inbox, satellite, START + dt.timedelta(number), *bands, **more)


def note(project):
    stages = project.ask("status")["tiles"][0]["stages"]
    return next(each["reason"] for each in stages if each["name"] == "pia.harmonize")


def composites(project, band):
    names = sorted(path.name for path in (project.state / "products/t/composite").glob("*.tif"))
    return np.array([project.raster(f"composite/{name}")[band] for name in names])


def test_landsats_are_chained_to_the_first_whatever_their_order_and_on_a_shared_day(tmp_path):
    lived = Project(tmp_path / "lived").configure(*QUICK)
    with lived.running() as catch_up:
        observe(lived, 7, range(8, 300, 16))
        observe(lived, 8, range(160, 310, 16))
        catch_up()
        assert corrections(lived)["reference_sensor"] == "Landsat 7"
        observe(lived, 5, range(0, 140, 16))
        left = np.arange(5) < 2
        observe(lived, 7, [340], quality=np.where(left, CLEAR, FILL))
        observe(lived, 8, [340], quality=np.where(left, FILL, CLEAR), path=81)
        catch_up()
    assert "Landsat 8 is corrected to Landsat 5 through Landsat 7 in red, nir by near-sim" in note(lived)
    assert np.abs(composites(lived, "nir") - NIR).max() < 0.001
    clean = Project(tmp_path / "clean").configure(*QUICK)
    shutil.copytree(lived.inbox, clean.inbox, dirs_exist_ok=True)
    clean.run()
    assert (lived.contents(), lived.failures()) == (clean.contents(), [])


def test_a_correction_comes_to_rest_and_a_newcomer_moves_neither_it_nor_the_reference(project, monkeypatch):
    monkeypatch.setattr(roster, "MOST_IMAGES", 16)
    observe(project, 7, range(0, 270, 16))
    observe(project, 8, range(8, 270, 16))
    with project.configure(*QUICK).running() as catch_up:
        catch_up()
        before = corrections(project)
        observe(project, 7, [272])
        assert not {"measure_pairs", "compare_sensors"} & set(catch_up())
        observe(project, 9, [300])
        catch_up()
    after = corrections(project)
    assert "no looks within 8 days" in after["sensors"].pop("Landsat 9")["red"]["uncorrected"]
    assert after == before


def test_sensors_are_told_apart_from_the_ledger_alone(project):
    observe(project, 7, range(0, 140, 16))
    observe(project, 8, range(8, 140, 16))
    project.configure(*QUICK, "pia.harmonize = false").run()
    observations = project.contents("observations")
    jobs = project.configure(*QUICK).run()
    assert [each for each in jobs if "decode" in each] == []
    assert project.contents("observations") == observations
    assert np.abs(composites(project, "nir") - GAINS[7] * NIR).max() < 0.001


def test_a_new_landsat_is_no_drift_and_is_joined_over_invariant_ground(project):
    observe(project, 7, range(0, 1200, 80))
    observe(project, 8, range(1240, 2400, 80))
    project.configure(landsat_tile(), 'period = "year"').run()
    assert project.ask("alerts") == []
    assert "Landsat 8 is corrected to Landsat 7 in red, nir by invariant areas" in note(project)
    with (project.state / f"products/t/pia/series/{LANDSAT}.csv").open() as file:
        assert {row["sensor"] for row in csv.DictReader(file)} == {"Landsat 7", "Landsat 8"}


def test_a_drift_names_the_landsat_that_has_it(project):
    observe(project, 7, range(0, 900, 80))
    for number in range(940, 2600, 90):
        bands = (stored((1 + 0.01 * number / 365) * each) for each in (RED, NIR))
        write_scene(project.inbox, 8, START + dt.timedelta(number), *bands)
    project.configure(landsat_tile(), 'period = "year"').run()
    found = [(each["kind"], each["product"], each["sensor"]) for each in project.ask("alerts")]
    assert found == [("drift", LANDSAT, "Landsat 8")]


def two_products(project, layers, days, images):
    bands = ", ".join(f"{name} = {number}" for number, name in enumerate(layers, 1))
    for name, own, image in zip("ab", days, images, strict=True):
        for number in own:
            write_tiff(project.inbox / f"{name}_{START + dt.timedelta(number)}.tif", np.float32(image))
    products = (f'[products.{name}]\nfiles = "{name}_*.tif"\nbands = {{ {bands} }}' for name in "ab")
    tile = '[tiles.t]\nsource = "s"\nproducts = ["a", "b"]\nperiod = "year"\ngapfill.enabled = false'
    project.configure(FOLDER, *products, tile).run()


def test_an_index_layer_is_corrected_on_a_tile_with_no_reflectance(project):
    ndvi = (NIR - RED) / (NIR + RED)
    two_products(project, ["ndvi"], [range(0, 360, 16), range(200, 420, 16)], [ndvi, ndvi + 0.03])
    found = corrections(project)
    assert (found["reference"], found["products"]["b"]["ndvi"]["offset"]) == ("a", pytest.approx(-0.03))
    assert np.abs(composites(project, "ndvi") - ndvi).max() < 0.001


def test_an_index_layer_with_no_pairs_follows_its_corrected_bands(project):
    images = [[RED, nir, (nir - RED) / (nir + RED)] for nir in (NIR, 1.08 * NIR)]
    two_products(project, ["red", "nir", "ndvi"], [range(0, 360, 30), range(380, 720, 30)], images)
    assert corrections(project)["sensors"]["b"]["ndvi"]["method"] == "its corrected bands"
    assert np.abs(composites(project, "ndvi") - images[0][2]).max() < 0.001


@pytest.mark.parametrize(
    ("gain", "haze", "words"), [(1, 0.002, "show no difference"), (1.09, 0.25, "too few pairs to tell")]
)
def test_a_difference_that_scatter_hides_is_not_called_none(project, gain, haze, words):
    rng = np.random.default_rng(2)
    for number in range(0, 140, 8):
        satellite, own = (8, gain) if number % 16 else (7, 1)
        bands = (stored(own * each) for each in np.array([RED, NIR]) * rng.lognormal(0, haze))
        write_scene(project.inbox, satellite, START + dt.timedelta(number), *bands)
    project.configure(*QUICK, "screening.enabled = false").run()
    entry = corrections(project)["sensors"]["Landsat 8"]["nir"]
    assert words in entry["uncorrected"] and words in note(project)
    assert entry["interval"][0] < gain - 1 < entry["interval"][1]


def test_viirs_carries_on_from_terra_at_terras_level(project):
    land, sensor = Landscape((40, 40), seed=6), Sensor(cloudiness=0, blind_days=0)
    days = simulated.near_nadir(sensor, 0, 330, 2)
    simulated.observe(project, land, sensor, days[:-12:2])
    drop(project.inbox, *(viirs_holding(day, sensor, land, gain=1.06) for day in days[13::2]))
    off = "gapfill", "breaks", "trend", "seasonality", "condition"
    levels = []
    for harmonize in ("false", "true"):
        project.configure(simulated.tile("MOD09GA", "VJ109GA", off=off), f"pia.harmonize = {harmonize}").run()
        levels.append(np.nanmean(composites(project, "nir")[-1]))
    assert "VJ109GA is corrected to MOD09GA in red, nir" in note(project)
    assert levels[0] / levels[1] == pytest.approx(1.06, abs=0.015)

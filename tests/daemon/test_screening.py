"""Verdicts on real and simulated images."""

import csv
import datetime as dt
import shutil

import numpy as np
import pytest

from kit import cubes, real
from kit.granules import FOLDER, NDVI_TILE, day, write_tiff
from kit.project import Project
from kit.simulated import FIRST, label, near_nadir, observe, scored, tile
from tilewatchd.demo.landscape import Fire, Landscape
from tilewatchd.demo.sensor import Sensor

ONLY_SCREENING = tile(off=["composite", "pia", "rpv"])
LAND, SENSOR = Landscape((40, 40), seed=5), Sensor(cloudiness=0.3, blind_days=0.4)


def verdicts(project):
    return {each["date"]: each["verdict"] for each in project.ask("images", "t")}


def test_an_overcast_image_is_no_reference_though_there_is_no_qa(project, data):
    project.configure(real.config(data, "romania-no-qa"), real.only()).run()
    cube, found = cubes.romania(data, labelled=True), verdicts(project)
    cloudy, clean = (
        cube.dates[cube.truth[e].mean(axis=(1, 2)) > least] for e, least in (("cloud", 0.01), ("clean", 0.99))
    )
    assert ({found[str(e)] for e in cloudy}, {found[str(e)] for e in clean}) == ({"rejected"}, {"accepted"})


def test_the_labelled_images_of_romania(project, data):
    folder = data / "s2-cube-romania"
    with (folder / "labels.csv").open() as file:
        labels = {
            each["date"]: {"clean": True, "contaminated": False}.get(each["label"])
            for each in csv.DictReader(file)
        }
    product = '[products.s2]\nfiles = "*10m.nc"\nbands = { blue = "B2", nir = "B8" }\nscale = 0.0001\n'
    product += 'qa = { layer = "SCL", keep = [4, 5, 6, 7] }'
    project.configure(product, tile("s2", off=["composite", "pia"]).replace("inbox", str(folder))).run()
    clean, rejected, contaminated, accepted = scored(project.ask("images", "t"), labels.get)
    assert (clean, contaminated) == (31, 19)
    assert accepted <= 1
    assert rejected + accepted <= 2
    best, worst = project.ask("bands", "t", "--labels", str(folder / "labels.csv"))
    assert (best["band"], best["right"], worst["band"]) == ("blue", 1 - (rejected + accepted) / 50, "nir")


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("screening") / "project")
    observe(project, LAND, SENSOR, near_nadir(SENSOR, 0, 300))
    project.configure(ONLY_SCREENING).run()
    return project


@pytest.fixture
def screened(template, project):
    shutil.copytree(template.state, project.state)
    project.base = ONLY_SCREENING.replace("inbox", str(template.inbox))
    return project.configure(project.base)


def test_cloud_that_qa_missed_is_rejected_even_in_group_a(screened):
    images = screened.ask("images", "t")
    clean, rejected, contaminated, accepted = scored(
        images, lambda text: label(LAND, SENSOR, dt.date.fromisoformat(text))
    )
    assert contaminated >= 10
    assert rejected <= 0.03 * clean
    assert rejected + accepted <= 0.05 * (clean + contaminated)
    assert any(each["verdict"] == "rejected" and each["valid_fraction"] > 0.8 for each in images)


@pytest.mark.parametrize("band", ["red", "pc1", "pc1-red-blue"])
def test_the_paper_trusts_group_a_and_holds_group_b_to_it(screened, band):
    screened.configure(
        screened.base, f'[tiles.t.screening]\nmethod = "paper"\nmodel = "quadratic"\nband = "{band}"'
    ).run()
    images = screened.ask("images", "t")
    reference = np.array([[e["nugget"], e["sill"], e["range"]] for e in images if e["valid_fraction"] > 0.8])
    for each in images:
        if each["valid_fraction"] >= 0.25:
            away = np.abs([each["nugget"], each["sill"], each["range"]] - reference.mean(0))
            inside = (away <= 2.75 * reference.std(0) + 1e-9).all()
            assert each["verdict"] == ("accepted" if inside or each["valid_fraction"] > 0.8 else "rejected")


def test_a_fixed_or_seasonal_reference_tests_other_images(screened):
    paper = '[tiles.t.screening]\nmethod = "paper"\n'
    reasons = []
    for setting in ("", "seasonal = true", "reference = [2020-01-01, 2020-04-30]"):
        screened.configure(screened.base, paper + setting).run()
        reasons.append({each["date"]: each["reason"] for each in screened.ask("images", "t")})
    assert reasons[0] != reasons[1]
    trusted = [
        [date for date, reason in each.items() if "one of the reference" in reason] for each in reasons
    ]
    assert trusted[2] == [date for date in trusted[0] if date <= "2020-04-30"] != trusted[0]


def test_an_overruled_verdict_is_followed_downstream(screened):
    good, bad = (
        [date for date, each in verdicts(screened).items() if each == kind][1]
        for kind in ("accepted", "rejected")
    )
    base = screened.base.replace(
        "composite.enabled = false", 'period = "1d"\ngapfill.enabled = false\ntrend.enabled = false'
    )
    screened.configure(base, f'[tiles.t.screening]\naccept = {bad}\nreject = ["{good} MOD09GA"]').run()
    assert (verdicts(screened)[good], verdicts(screened)[bad]) == ("rejected", "accepted")
    composites = {path.stem for path in screened.state.glob("products/t/composite/*")}
    assert composites & {good, bad} == {bad}
    assert "accepted in the config; by itself rejected" in screened.invoke("images", "t").stdout


def test_the_variograms_are_drawn(screened, tmp_path):
    assert screened.invoke("images", "t", "--plot", str(tmp_path / "plot.svg")).exit_code == 0
    assert (
        f"rejected ({list(verdicts(screened).values()).count('rejected')})"
        in (tmp_path / "plot.svg").read_text()
    )


@pytest.mark.parametrize("share", [0.02, 0.1, 0.4])
def test_a_fire_gets_through_once_it_has_persisted(project, share):
    sensor = Sensor(cloudiness=0.05, blind_days=0)
    days = near_nadir(sensor, 100, 210)
    land = Landscape((40, 40), seed=4, events=(Fire(days[-5], (0.5, 0.5), share),))
    observe(project, land, sensor, days)
    project.configure(ONLY_SCREENING).run()
    after = [verdict for date, verdict in verdicts(project).items() if date >= str(days[-5])]
    assert after == ["accepted"] * 5


def test_a_new_image_changes_no_verdict_of_the_distant_past(project):
    observe(project, LAND, SENSOR, near_nadir(SENSOR, 0, 6 * 365, step=6))
    project.configure(ONLY_SCREENING).run()
    before = project.ask("images", "t")
    observe(project, LAND, Sensor(cloudiness=0), near_nadir(SENSOR, 6 * 365 + 2, 6 * 365 + 20))
    project.run()
    old = sum(each["date"] < str(FIRST.replace(2023)) for each in before)
    assert project.ask("images", "t")[:old] == before[:old]


def stack(project, cube):
    write_tiff(
        project.inbox / "stack.tif", cube.astype("float32"), names=[day(8 * n) for n in range(len(cube))]
    )
    project.configure(FOLDER, NDVI_TILE, "gapfill.enabled = false\ntrend.enabled = false").run()
    assert project.failures() == []
    return project.ask("images", "t")


@pytest.mark.parametrize(
    ("cube", "verdict", "words"),
    [
        (np.full((8, 1, 1), 0.5), "accepted", "too few pixels for a variogram"),
        (np.full((8, 1, 60), 0.5), "accepted", "agrees with"),
        (np.full((8, 20, 20), 0.5), "accepted", "agrees with"),
        (np.full((8, 20, 20), np.nan), "too_cloudy", "0% of the land is valid"),
    ],
)
def test_a_tiny_constant_or_empty_tile_gets_a_stated_outcome(project, cube, verdict, words):
    assert all(each["verdict"] == verdict and words in each["reason"] for each in stack(project, cube))


@pytest.mark.parametrize(
    ("sea", "cloud", "verdict"),
    [(0.9, 0, "accepted"), (0, 0.55, "accepted"), (0, 0.95, "too_cloudy"), (1, 0, "too_cloudy")],
)
def test_a_tile_of_sea_or_one_that_is_never_clear(project, sea, cloud, verdict):
    rng = np.random.default_rng(0)
    for number in range(32):
        qa = np.where(np.arange(30) < 30 * sea, 2, rng.random((30, 30)) < cloud)
        write_tiff(project.inbox / f"{day(number)}.tif", np.stack([rng.normal(0.5, 0.01, qa.shape), qa]))
    product = "bands = { ndvi = 1 }\nqa = { layer = 2, keep = 0, water = 2 }"
    project.configure(
        FOLDER, NDVI_TILE.replace("bands = { ndvi = 1 }", product), "gapfill.enabled = false"
    ).run()
    assert (set(verdicts(project).values()), project.failures()) == ({verdict}, [])
    used = [each["used_fraction"] for each in project.ask("images", "t")]
    assert np.mean(used) == pytest.approx(1 - cloud, abs=0.02), "whatever the verdict, clear looks are used"

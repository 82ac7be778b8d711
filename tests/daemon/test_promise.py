"""Results depend on the settings and on which granules exist, never on how they arrived."""

import random
import shutil
from collections import Counter

import pytest

from kit import forest
from kit.granules import FAIR, FOLDER, MODIS_TILE, drop, holding
from kit.project import SEEDS, Project, first_and_slow
from tilewatchd.demo.sensor import Sensor

BOTH = MODIS_TILE.replace('"MOD09GA"', '"MOD09GA", "MYD09GA"')
AQUA = Sensor("MYD09GA", hour=13.5, cloudiness=0.2)


def everything(project):
    """But for the alerts that were raised on the way and withdrawn, and the ids, which are drawn by lot."""
    alerts = [each | {"id": None} for each in project.ask("alerts") if each["state"] != "withdrawn"]
    shelves = map(project.contents, ("products", "observations", "work"))
    return project.ask("images", "t"), sorted(alerts, key=str), *shelves


@pytest.mark.parametrize("seed", first_and_slow(*SEEDS))
def test_any_history_ends_like_one_clean_run(tmp_path, seed):
    rng = random.Random(seed)
    arrivals = [holding(day) for day in range(0, 180, 3)] + [holding(day, AQUA) for day in range(1, 180, 11)]
    arrivals += [
        holding(day, Sensor(cloudiness=0.1, gain=1.2), 200) for day in rng.sample(range(0, 180, 3), 8)
    ]
    arrivals += rng.sample(arrivals, 10)
    rng.shuffle(arrivals)

    lived = Project(tmp_path / "lived").configure(FOLDER, BOTH)
    while arrivals:
        size = rng.choice([1, 5, 15, 30])
        drop(lived.inbox, *arrivals[:size])
        del arrivals[:size]
        present = sorted(lived.inbox.iterdir())
        if len(present) > 5:
            rng.choice(present).unlink()
        lived.run()

    clean = Project(tmp_path / "clean").configure(FOLDER, BOTH)
    shutil.copytree(lived.inbox, clean.inbox, dirs_exist_ok=True)
    clean.run()
    assert lived.failures() == []
    assert everything(lived) == everything(clean)
    made = {name.split("/")[2] for name in clean.contents() if name.count("/") > 2}
    assert made >= {"composite", "filled", "pia", "rpv", "trend"}


def test_any_history_ends_with_one_clean_runs_alerts(tmp_path):
    config, rng = (forest.SOURCE, forest.PRODUCT, forest.TILE, "gapfill.enabled = false"), random.Random(0)
    lived, clean = (Project(tmp_path / name).configure(*config) for name in ("lived", "clean"))
    arrivals = rng.sample(range(forest.IMAGES), forest.IMAGES)
    for batch in (arrivals[:25], arrivals[25:50], arrivals[50:60], arrivals[60:]):
        forest.plant(lived.inbox, batch)
        lived.run()
    forest.plant(clean.inbox)
    clean.run()
    assert everything(lived) == everything(clean)
    assert len(everything(clean)[1]) == 4


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("template") / "project").configure(FOLDER, MODIS_TILE)
    drop(project.inbox, *map(holding, range(100)))
    project.run()
    return project


@pytest.fixture
def settled(template, tmp_path):
    """A copy of a state that has caught up, which also shows that a state folder can be moved."""
    project = Project(tmp_path / "copy")
    shutil.copytree(template.state, project.state)
    project.source = FOLDER.replace("inbox", str(template.inbox))
    return project.configure(project.source, MODIS_TILE)


def test_nothing_new_means_no_job_and_no_rewrite(settled):
    before = settled.stamps()
    assert settled.run() == []
    assert settled.stamps() == before


@pytest.mark.parametrize(
    ("setting", "jobs"),
    [
        ("[tiles.t.pia]\nmin_share = 0.5", {"find_areas", "choose_pixels"}),
        ("[tiles.t.rpv]\nbands = ['red']", {"invert"}),
        ("[tiles.t.gapfill]\nsmooth = true", {"fill"}),
        (
            "[tiles.t.composite]\nmethod = 'mvc'",
            {"compose", "fill", "map_trend", "count_classes", "list_areas"},
        ),
        ("[tiles.t.rpv]\nenabled = false", set()),
    ],
)
def test_a_changed_setting_recomputes_only_what_depends_on_it(settled, setting, jobs):
    before = settled.contents()
    assert set(settled.configure(settled.source, MODIS_TILE, setting).run()) == jobs
    assert settled.contents() != before or "find_areas" in jobs
    settled.configure(settled.source, MODIS_TILE).run()
    assert settled.contents() == before


def test_another_variable_leaves_the_first_ones_products_alone(settled):
    before = settled.stamps()
    settled.configure(settled.source, MODIS_TILE, 'variables = ["ndvi", "nbr"]').run()
    after = settled.stamps()
    assert "t/trend/nbr.tif" in after
    assert all(after[name] == stamp for name, stamp in before.items() if "ndvi" in name or "rpv" in name)


def test_a_lost_product_or_observation_comes_back(settled):
    before = everything(settled)
    (settled.state / "products/t/trend/ndvi.tif").unlink()
    next(settled.state.glob("observations/t/*/*.tif")).unlink()
    assert Counter(settled.run()) == {"decode": 1, "map_trend": 1}
    assert everything(settled) == before


def test_one_new_granule_touches_only_its_own_windows(project):
    drop(project.inbox, *map(holding, range(60)))
    project.configure(FOLDER, MODIS_TILE).run()
    drop(project.inbox, holding(60, FAIR))
    jobs = Counter(project.run())
    assert (jobs["decode"], jobs["measure"]) == (1, 1)
    assert 1 <= jobs["invert"] <= 2, "its own window, and the one before, which may be widened to hold it"
    assert jobs["compose"] <= 1


def test_provisional_verdicts_are_revisited_once_there_is_a_reference(project):
    drop(project.inbox, *map(holding, range(6)))
    project.configure(FOLDER, MODIS_TILE).run()
    early = {each["date"] for each in project.ask("images", "t") if each["verdict"] == "provisional"}
    drop(project.inbox, *map(holding, range(6, 60)))
    project.run()
    later = {each["verdict"] for each in project.ask("images", "t") if each["date"] in early}
    assert early
    assert later <= {"accepted", "rejected"}

"""Several sources on one tile."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import requests

from kit import forest, radar
from kit.catalogs import StacApi, cmr_archive
from kit.dashboard import dashboard
from kit.granules import MODIS_TILE, day, holding, write_tiff
from kit.project import Project
from kit.servers import Reply
from tilewatchd.config.loading import load_config
from tilewatchd.demo.sensor import Sensor
from tilewatchd.errors import ConfigError

CLOUDY = Sensor(cloudiness=1)


def configure(project, apis, names="ab", *more):
    tables = (f'[sources.{name}]\nkind = "stac"\nurl = "{api.url}"' for name, api in apis.items())
    return project.configure(*tables, MODIS_TILE.replace('"s"', str(list(names))), *more)


@pytest.fixture
def apis(web):
    return {"a": StacApi(web), "b": StacApi(web)}


def used(project):
    return {each["source"]: each["used"] for each in project.ask("status")["tiles"][0]["sources"]}


def fetched(api):
    return len(set(api.downloads))


def test_the_later_source_gives_only_what_the_earlier_lacks(project, apis):
    apis["a"].add(*map(holding, (0, 1, 4)))
    apis["b"].add(*map(holding, range(1, 6)))
    trials = configure(project, apis).ask("check")
    assert [(e["source"], e["granules"], e["used"], e["failure"]) for e in trials] == [
        ("a", 3, 3, None),
        ("b", 5, 3, None),
    ]
    project.run()
    assert project.dates() == [str(day(each)) for each in range(6)]
    assert (fetched(apis["a"]), fetched(apis["b"]), used(project)) == (3, 3, {"a": 3, "b": 3})
    assert "MOD09GA from b: 5 listed, 3 used" in project.invoke("status").stdout
    assert (project.run(), project.failures(), project.invoke("verify").exit_code) == ([], [], 0)
    with dashboard(project) as url:
        assert "MOD09GA from b: 3 of 5 granules used" in requests.get(f"{url}/tiles/t").text


@pytest.mark.parametrize("trouble", ["late", "listing", "files"])
@pytest.mark.parametrize("delay", [1, 30], ids=["same name", "later edition"])
def test_results_do_not_depend_on_which_answered_first(tmp_path, apis, trouble, delay):
    apis["b"].add(*(holding(each, CLOUDY, delay) for each in range(3)))
    broken = {"listing": "/search", "files": "/files/"}.get(trouble)
    if broken:
        apis["a"].add(*map(holding, range(3)))
        apis["a"].tamper = lambda request, reply: Reply(status=404) if broken in request.path else reply
    late = configure(Project(tmp_path / "late"), apis)
    late.run()
    assert [each["valid_fraction"] for each in late.ask("images", "t")] == [0, 0, 0]

    apis["a"].add(*map(holding, range(3)))
    apis["a"].tamper = lambda request, reply: reply
    late.run()
    prompt = configure(Project(tmp_path / "prompt"), apis)
    prompt.run()
    assert (late.contents(), late.ask("images", "t")) == (prompt.contents(), prompt.ask("images", "t"))
    assert used(late) == used(prompt) == {"a": 3, "b": 0}
    assert late.failures() == []


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_adding_a_source_fetches_only_what_is_missing(project, apis, names):
    apis["a"].add(*map(holding, range(3)))
    apis["b"].add(*map(holding, range(5)))
    configure(project, apis, "a").run()
    before = {name for name in project.contents("observations") if name.endswith(".tif")}
    assert configure(project, apis, names).run().count("decode") == 2
    assert (len(project.dates()), used(project)) == (5, {"a": 3, "b": 2})
    assert before < set(project.contents("observations"))


def test_what_one_source_withdraws_the_other_gives(project, apis):
    for api in apis.values():
        api.add(*map(holding, range(7)))
    configure(project, apis).run()
    for each in range(6):
        del apis["a"].items[holding(each).name]
    project.run()
    assert (len(project.dates()), used(project), project.failures()) == (7, {"a": 1, "b": 6}, [])
    assert project.ask("status")["tiles"][0]["held"] == []


@pytest.mark.parametrize("kept", ["a", "b"])
def test_removing_a_source_loses_nothing(project, apis, kept):
    apis["a"].add(*map(holding, range(3)))
    apis["b"].add(*map(holding, range(2, 5)))
    configure(project, apis).run()
    before = project.contents()
    configure(project, apis, kept).run()
    assert (project.contents(), project.failures(), used(project)[kept]) == (before, [], 3)


def test_a_source_is_added_to_a_state_of_one_that_names_none(project, apis):
    apis["a"].add(*map(holding, range(3)))
    apis["b"].add(*map(holding, range(4)), updated="2022-01-01T00:00:00Z")
    configure(project, apis, "a").run()
    with closing(sqlite3.connect(project.state / "ledger.sqlite")) as ledger, ledger:
        ledger.executescript("UPDATE granules SET source = ''; UPDATE feeds SET source = ''")
    assert configure(project, apis, "ba").run().count("decode") == 1
    assert used(project) == {"a": 3, "b": 1}


def test_each_product_comes_from_whichever_source_has_it(project, web):
    """A user's radar in a folder, beside a catalog that has no such collection."""
    radar.plant(project.inbox, radar.pass_dates()[:3])
    api = StacApi(web, "mine")
    for number in range(3):
        path = write_tiff(project.folder / f"{number}.tif", forest.image(number))
        api.add_item(f"scene{number}", forest.date_of(number), {"data": (path.name, path.read_bytes())})
    tile = (
        f'[tiles.t]\nsource = ["c", "s"]\nproducts = ["mine", "s1"]\nbbox = {forest.BOX}\nstart = 2016-01-01'
    )
    catalog = f'[sources.c]\nkind = "stac"\nurl = "{api.url}"'
    project.configure(
        catalog, forest.SOURCE, forest.PRODUCT.replace("*.tif", "?.tif"), radar.PRODUCT, tile
    ).run()
    given = [(e["product"], e["source"], e["used"]) for e in project.ask("status")["tiles"][0]["sources"]]
    assert (given, project.failures()) == ([("mine", "c", 3), ("s1", "s", 3)], [])
    assert not any(each["failure"] for each in project.ask("check"))


def test_a_product_that_no_source_has_is_a_failure(project, web):
    configure(project, {name: StacApi(web, "other") for name in "ab"})
    assert any(each["failure"] for each in json.loads(project.invoke("check", "--json").stdout))
    project.run()
    project.run()
    assert "has no collection" in project.failures()[0]


def test_of_two_folders_the_first_gives_a_day_that_both_have(project):
    for folder, numbers, ndvi in (("inbox", (0, 1), 0.8), ("spare", (1, 2), 0.3)):
        for number in numbers:
            values = np.full((8, 8), ndvi, "float32")
            values[0] = np.nan if folder == "inbox" else ndvi
            write_tiff(project.folder / folder / f"{folder[::-1]}_{forest.date_of(number)}.tif", values)
    spare = '[sources.b]\nkind = "folder"\npath = "spare"\n[products.mine]\nbands = { ndvi = 1 }'
    project.configure(
        forest.SOURCE, spare, forest.TILE.replace('"s"', '["s", "b"]'), "screening.enabled = false"
    ).run()
    ndvi = [project.raster(f"composite/2016-0{month}-01.tif")["ndvi"] for month in (1, 2, 3)]
    assert [each[4, 4] for each in ndvi] == pytest.approx([0.8, 0.8, 0.3])
    assert np.isnan(ndvi[1][0]).all()


def test_one_acquisition_is_known_across_kinds_of_catalog(project, apis):
    apis["b"].add(*map(holding, range(3)))
    with cmr_archive([holding(0), holding(1)]) as cmr:
        nasa = f'[sources.n]\nkind = "earthdata"\nurl = "{cmr.url}/search"'
        configure(project, apis, "nb", nasa).run()
    assert (used(project), fetched(apis["b"])) == ({"b": 1, "n": 2}, 1)


@pytest.mark.parametrize(
    ("names", "fault"),
    [("ax", 'unknown source "x"'), ("au", '"u" .usgs. serves none of its products'), ("", "at least 1")],
)
def test_a_list_that_cannot_work_is_refused(project, apis, names, fault):
    configure(project, apis, names, '[sources.u]\nkind = "usgs"\nurl = "http://127.0.0.1/never-called"')
    with pytest.raises(ConfigError, match=fault):
        load_config(project.config)

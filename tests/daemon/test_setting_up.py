"""`init`, `check` and `products`."""

import json
import re

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner

from kit.catalogs import StacApi, source
from kit.granules import FOLDER, MODIS_TILE, NDVI_TILE, day, drop, holding, write_tiff
from kit.servers import Reply
from tilewatchd.cli import main
from tilewatchd.config.loading import load_config
from tilewatchd.intake.grids import check_sizes


def test_init_needs_only_a_place_and_then_no_account(project):
    result = project.invoke("init", "--lon", "-3.7", "--lat", "40.4", "--name", "Casa de Campo")
    config = load_config(project.config)
    assert (result.exit_code, list(config.sources)) == (0, ["planetary-computer"])
    assert config.tile("Casa de Campo").area.centroid.coords[0] == pytest.approx((-3.7, 40.4))
    text = project.config.read_text()
    assert project.invoke("init", "--bbox", "-1", "1", "-0.9", "1.1").exit_code == 2
    assert project.config.read_text() == text


def test_check_names_the_longest_gap_among_a_users_own_files(project):
    for date in ("2021-05-01", "2021-05-06", "2021-05-26"):
        write_tiff(project.inbox / f"{date}.tif", np.full((8, 8), 0.5, "float32"))
    (trial,) = project.configure(FOLDER, NDVI_TILE).ask("check")
    assert trial["longest_gap"] == {"days": 20, "between": ["2021-05-06", "2021-05-26"], "warning": None}


def test_init_names_the_login_that_a_product_needs(project):
    result = project.invoke("init", "--bbox", "0.1", "40.5", "3.4", "42.9", "--product", "mod09ga")
    assert "EARTHDATA_TOKEN" in result.stdout
    assert list(load_config(project.config).tile("my-tile").products) == ["MOD09GA", "VJ109GA"]


def test_a_config_from_init_runs(project):
    folder = project.folder / 'año "21"'
    folder.mkdir()
    drop(folder, holding(0))
    project.invoke("init", "--folder", str(folder), "--name", "t")
    project.run()
    assert project.dates() == [str(day(0))]


def test_init_adds_tiles_and_shares_their_sources(project):
    project.configure("# mine", source("earthdata", "http://127.0.0.1/never-called"), MODIS_TILE.rstrip())
    before, place = project.config.read_text(), ("init", "--add", "--lon", "2", "--lat", "41")
    assert project.invoke(*place, "--product", "MOD13Q1").exit_code == 0
    assert "has a tile" in project.invoke(*place).stderr
    assert project.invoke(*place, "--name", "fine").exit_code == 0
    for name in ("a", "b"):
        (folder := project.inbox / name).mkdir()
        project.invoke("init", "--add", "--folder", str(folder), "--band", "NDVI=1", "--name", name)
    sources = [each.settings.source[0] for each in load_config(project.config).tiles.values()]
    assert sources == ["s", "s", "planetary-computer", "folder", "folder-2"]
    assert project.config.read_text().startswith(before)

    project.config.write_bytes(wide := before.encode("utf-16"))
    assert (project.invoke(*place).exit_code, project.config.read_bytes()) == (2, wide)


def test_init_knows_bands_by_their_names_or_else_asks(project):
    (project.inbox / "a 2021-04-01.tif").write_text("damaged")
    path = write_tiff(project.inbox / "b 2021-05-01.tif", np.ones((2, 8, 8), "int16"), names=["B4", "B8"])
    assert "its layers are B4, B8" in project.invoke("init", "--folder", str(project.inbox)).stderr
    write_tiff(path, np.ones((2, 8, 8), "int16"), names=["Red", "NIR"])
    assert "with red, nir" in project.invoke("init", "--folder", str(project.inbox)).stdout


@pytest.mark.parametrize(("scale", "doubted"), [((), False), (("--scale", "1"), True)])
def test_a_missing_scale_is_guessed_and_a_wrong_one_pointed_out(project, scale, doubted):
    write_tiff(project.inbox / "ndvi_2021-05-01.tif", np.full((8, 8), 7000, "int16"))
    said = project.invoke("init", "--folder", str(project.inbox), *scale).stdout
    assert ("But 100% of its ndvi" if doubted else "so it has scale = 0.0001") in said
    project.run()
    for command in ("check", "status"):
        assert ("ndvi lies outside -1 to 1, around 7000" in project.invoke(command).stdout) == doubted


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give a place"),
        ("--lon 1", "give one place"),
        ("--bbox 3 40 1 42", "corners swapped"),
        ("--bbox 0 40 3 43", "the limit is"),
        ("--lon 1 --lat 1 --product MOD9GA", 'did you mean "MOD09GA"'),
        ("--lon 1 --lat 1 --band red=1", "go with --folder"),
        ("--lon 1 --lat 1 --add", "does not exist"),
        ("--bbox 1 1 1.1 1.1 --km 3", "--km goes with"),
        ("--folder . --band rde=1", 'did you mean "red"'),
        ("--lon 1 --lat 1 --source usgs", "does not serve"),
    ],
)
def test_init_writes_nothing_that_would_not_work(project, words, message):
    result = project.invoke("init", *words.split())
    assert (result.exit_code, message in result.stderr, project.config.exists()) == (2, True, False)


def test_a_district_is_within_the_limit(project):
    assert project.invoke("init", "--lon", "22.1", "--lat", "45.2", "--km", "50").exit_code == 0
    check_sizes(load_config(project.config))


def test_init_and_check_refuse_a_folder_of_images_past_the_limit(project):
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_600_000)}
    layout = {
        "height": 11_000,
        "width": 11_000,
        "count": 1,
        "dtype": "uint8",
        "tiled": True,
        "sparse_ok": True,
    }
    rasterio.open(project.inbox / "2021-06-01.tif", "w", "GTiff", **place, **layout).close()
    started = project.invoke("init", "--folder", str(project.inbox), "--band", "ndvi=1")
    assert not project.config.exists()
    for result in (started, project.configure(FOLDER, NDVI_TILE).invoke("check")):
        assert result.exit_code
        assert "10,980 x 10,980: split it into several tiles" in " ".join(result.output.split())


@pytest.mark.parametrize(
    ("words", "products", "variable"),
    [
        ("hls-s30-louisiana", ["HLSS30"], "ndvi"),
        ("appeears-buffalo", ["MOD11A2", "MOD13A2"], "lst_day"),
        ("mod13q1-sinop --scale 1e-4 --dates {}/mod13q1-sinop/mod13Q1-timeline-2000-2017.csv", ["t"], "ndvi"),
        ("s2-cube-romania --files *10m.nc --band red=B4 --band nir=B8 --scale 1e-4", ["t"], "ndvi"),
    ],
)
def test_init_makes_sense_of_real_folders(project, data, words, products, variable):
    project.invoke("init", "--name", "t", "--folder", *f"{data}/{words.format(data)}".split())
    tile = load_config(project.config).tile("t")
    assert (list(tile.products), [e.name for e in tile.variables]) == (products, [variable])
    assert all(each.quality for each in tile.products.values()) == ("sinop" not in words)
    assert {(each["failure"], each["note"]) for each in project.ask("check")} == {(None, None)}


def test_a_built_in_product_does_not_lose_its_cloud_mask_to_a_habit(project, data):
    result = project.invoke("init", "--folder", str(data / "hls-s30-louisiana"), "--scale", "0.0001")
    assert (result.exit_code, "holds HLSS30" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("words", "note"),
    [
        ("--band red=2 --band nir=1", "red and nir are swapped"),
        ("--band red=1 --band nir=2 --lon 41.5 --lat 3", "longitude comes first"),
    ],
)
def test_check_notices_what_is_the_wrong_way_round(project, words, note):
    for month in range(1, 6):
        write_tiff(
            project.inbox / f"2021-0{month}-01.tif", np.float32([0.05, 0.4])[:, None, None] * np.ones((8, 8))
        )
    project.invoke("init", "--folder", str(project.inbox), *words.split())
    assert note in project.invoke("check").stdout


def test_an_image_rejected_for_an_undeclared_nodata_says_so(project):
    cube = np.random.default_rng(0).normal(0.6, 0.01, (12, 30, 30))
    cube[6, :10] = -9999
    write_tiff(project.inbox / "ndvi.tif", cube, names=[day(8 * n) for n in range(12)])
    project.invoke("init", "--folder", str(project.inbox), "--name", "t")
    project.run()
    assert "around -9999: check the product's nodata" in project.ask("images", "t")[6]["reason"]


def test_a_variable_that_the_files_do_not_give_is_pointed_out(project, data):
    project.invoke("init", "--folder", str(data / "appeears-buffalo"), "--product", "MOD13A2")
    project.configure(project.config.read_text(), "end = 2000-06-01")
    for words in (["check"], ["run", "--once"]):
        assert "bands for ndvi: set the tile's variables to some of evi" in project.command(*words).stdout


def test_check_estimates_the_backfill_and_names_what_fails(project, web):
    api, hook = StacApi(web), web(lambda request: b"")
    api.add(*map(holding, range(10)))
    notifier = f'[notify.ops]\nkind = "webhook"\nurl = "{hook.url}"'
    feed, receiver = project.configure(source("stac", api.url), MODIS_TILE, notifier).ask("check")
    assert (feed["granules"], feed["first"], feed["last"]) == (10, str(day(0)), str(day(9)))
    assert feed["download_bytes"] == pytest.approx(sum(map(len, api.files.values())), rel=0.2)
    assert (len(api.downloads), project.state.exists(), receiver["failure"]) == (1, False, None)
    assert [each.method for each in hook.requests] == ["HEAD"]
    project.run()
    stored = sum(each.stat().st_size for each in project.state.glob("observations/t/*/*"))
    assert feed["stored_bytes"] == pytest.approx(stored, rel=0.3)

    api.tamper = lambda request, reply: Reply(status=401) if "/files/" in request.path else reply
    result = project.invoke("check")
    assert result.exit_code == 1
    assert "FAILED  t: MOD09GA from s: 10 granules" in result.stdout
    assert "check the source's login" in result.stdout


def test_products_are_listed_with_where_to_get_them(project):
    listed = {each["name"]: each for each in json.loads(project.invoke("products", "--json").stdout)}
    assert len(listed) == 29
    assert listed["MOD13Q1"]["sources"] == ["earthdata", "planetary-computer"]
    assert "lst_day" in project.invoke("products").stdout


def test_the_help_lists_each_command_once_under_what_it_is_for():
    text = CliRunner().invoke(main, ["--help"]).stdout
    assert sorted(re.findall(r"^  ([a-z]+)  ", text, re.MULTILINE)) == sorted(main.list_commands(None))
    assert re.search(r"^Watch a forest and report its loss:\n  alerts ", text, re.MULTILINE)
    assert "..." not in text.partition("Options:")[2]

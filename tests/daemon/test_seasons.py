"""Seasons in a running tile: the maps, the zones' table and page, and the field that stays bare."""

import json
import shutil

import numpy as np
import pytest

import tilewatch
from kit import farm, forest, real, seasons
from kit.granules import write_tiff
from kit.project import Project
from kit.seasons import days, rows_of
from kit.servers import Web
from tilewatchd.config.loading import load_config
from tilewatchd.errors import ConfigError
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.server import create_app

UNTIL_MAY = farm.DATES[np.datetime64("2022-06-01") > farm.DATES]


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    project = farm.project_in(tmp_path_factory.mktemp("farm"), farm.ZONES)
    project.run()
    assert project.failures() == []
    return project


@pytest.fixture
def copy(grown, tmp_path):
    return Project(shutil.copytree(grown.folder, tmp_path / "copy"))


def client_of(project):
    return create_app(load_config(project.config), Vitals(60), None).test_client()


def test_the_maps_hold_what_the_library_finds(grown):
    found = tilewatch.find_seasons(farm.bands(), farm.DATES)
    maps = tilewatch.open_products(grown.state / "products/t")
    assert maps["year"].values.tolist() == found.years.tolist() == [2019, 2020, 2021, 2022]
    np.testing.assert_array_equal(maps["seasons_nirv2_flag"], found.flag)
    np.testing.assert_array_equal(maps["seasons_nirv2_count"], found.flag == 0)
    place = found.year - 2019, found.row, found.column
    new_year = days((found.year - 1970).astype("datetime64[Y]"))
    for name in ("greenup", "start", "maturity", "peak", "senescence", "end", "dormancy"):
        np.testing.assert_array_equal(
            maps[f"seasons_nirv2_{name}"].values[place], days(getattr(found, name)) - new_year + 1
        )
    for name in ("length", "amplitude", "integral", "departure", "end_departure", "start_sd", "provisional"):
        np.testing.assert_array_equal(maps[f"seasons_nirv2_{name}"].values[place], getattr(found, name))
    assert maps["seasons_nirv2_start_2"].isnull().all()


def test_a_map_has_its_item_its_view_and_its_layers(grown):
    item = json.loads((grown.state / "products/t/stac/seasons-nirv2-2021.json").read_text())
    facts = [item["properties"][name] for name in ("tilewatch:product", "start_datetime", "end_datetime")]
    assert facts == ["seasons/nirv2", "2021-01-01T00:00:00Z", "2021-12-31T23:59:59Z"]
    assert (
        "<Description>start</Description>"
        in (grown.state / "products/t/views/seasons-nirv2-2021.vrt").read_text()
    )
    client = client_of(grown)
    layers = {
        each["id"]: each for each in client.get("/api/tiles/t").json["layers"] if each["group"] == "Seasons"
    }
    assert layers["seasons/nirv2/departure"]["dates"] == ["2019", "2020", "2021", "2022"]
    asked = "layer=seasons/nirv2/departure&date=2022&row=2&column=14"
    assert float(client.get(f"/pictures/tiles/t/value.json?{asked}").json.split()[0]) == pytest.approx(
        20, abs=3
    )
    assert client.get(f"/api/tiles/t/series?{asked}").json["variable"] == "ndvi"


def test_the_table_gives_each_zones_dates_departure_and_rank(grown):
    rows = rows_of(grown, "--by", "crop")
    assert list(rows[0])[:6] == ["zone", "year", "season", "start", "peak", "end"]
    assert (len(rows), rows[0]["zone"]) == (12 * 4 - 1, "'=North <b>")
    last = {row["zone"]: row for row in rows if row["year"] == "2022"}
    assert [int(last[name]["departure"]) for name in ("field 1", "field 2")] == pytest.approx([0, 20], abs=2)
    assert {(each["status"], each["crops"], each["cuts"]) for each in last.values()} == {("over", "1", "0")}
    maize = [(each["rank"], each["of"]) for each in last.values() if each["group"] == "maize"]
    assert maize == [(str(rank), "5") for rank in (5, 4, 3, 2, 1)]
    assert {each["of"] for each in rows_of(grown) if each["year"] == "2021"} == {"12"}
    bare = rows_of(grown, "--zone", "field 5", "--empty")
    assert [(each["status"], each["crops"]) for each in bare] == [("over", "1")] * 3 + [("no season", "0")]


def test_a_zones_edge_is_left_out_of_its_series(copy):
    """There the forest beside a field shines into it."""
    before = rows_of(copy, "--zone", "field 6")
    for date, *image in zip(farm.DATES, *farm.bands().values(), strict=True):
        image = np.array(image)
        image[:, [6, 11]] = np.array([0.02, 0.4])[:, None, None]
        write_tiff(copy.inbox / f"{date}.tif", image)
    copy.run()
    assert copy.raster("seasons/nirv2/2021.tif")["flag"][6, 14] == 20
    assert rows_of(copy, "--zone", "field 6") == before


def test_without_zones_the_tile_is_one_and_no_map_is_made_again(copy, tmp_path):
    jobs = copy.configure(farm.CONFIG).run()
    assert "date_zones" in jobs and not {"date_year", "map_seasons"} & set(jobs)
    rows = rows_of(copy, "--plot", str(tmp_path / "seasons.png"))
    assert [(each["zone"], each["year"], each["rank"]) for each in rows] == [
        ("t", str(e), "") for e in range(2019, 2023)
    ]
    assert (tmp_path / "seasons.png").read_bytes().startswith(b"\x89PNG")


def test_a_season_is_told_as_it_comes_and_a_finished_year_is_left_alone(grown, tmp_path):
    asked, unasked = Web(lambda request: b""), Web(lambda request: b"")
    notifiers = forest.webhook(asked.url) + 'kinds = ["season"]', forest.webhook(unasked.url, "other")
    project = farm.project_in(tmp_path, farm.ZONES, *notifiers, dates=UNTIL_MAY)
    project.run()
    rising = {row["zone"]: row for row in rows_of(project) if row["year"] == "2022"}
    assert set(rising).isdisjoint({"field 2", "field 5"})
    assert (rising["field 1"]["status"], rising["field 1"]["peak"]) == ("provisional", "")
    assert abs(int(rising["field 1"]["departure"])) <= 2
    assert project.raster("seasons/nirv2/2022.tif")["provisional"][2, 8] == 1
    for date in farm.DATES[len(UNTIL_MAY) :]:
        farm.deliver(project, date[None])
        assert project.run().count("date_year") == (2 if date < np.datetime64("2022-06-25") else 1)
    assert project.contents("products/t/seasons") == grown.contents("products/t/seasons")
    assert [each.json["type"] for each in asked.requests] == ["alert.provisional", "alert.confirmed"]
    assert unasked.requests == []


def test_the_bare_field_is_one_finding_with_a_page(grown):
    (alert,) = grown.ask("alerts")
    assert (alert["kind"], alert["state"], alert["zones"]) == ("season", "confirmed", ["field 5"])
    assert alert["summary"].startswith("field 5 (3.2 ha) had not greened by 2022-07-")
    assert alert["summary"].endswith("Of the 10 nearest zones that were due then, 10 had.")
    client = client_of(grown)
    for page in ("/", "/tiles/t", f"/alerts/{alert['id']}", f"/pictures/alerts/{alert['id']}.png"):
        assert client.get(page).status_code == 200
    assert alert["id"] in grown.invoke("alerts", "--csv", "--kind", "season").stdout


def test_a_year_in_which_no_field_greens_is_no_ones_failure(copy):
    for date in farm.DATES[np.datetime64("2022-01-01") < farm.DATES]:
        shutil.copy(copy.inbox / f"{farm.DATES[0]}.tif", copy.inbox / f"{date}.tif")
    copy.run()
    assert [each["state"] for each in copy.ask("alerts")] == ["withdrawn"]


def test_a_zones_page_and_report_show_its_seasons(grown):
    client = client_of(grown)
    start = rows_of(grown, "--zone", farm.NAMES[0])[-1]["start"]
    for address, key in (("seasons", "place"), ("report.html", "zone")):
        page = client.get(f"/tiles/t/{address}", query_string={key: farm.NAMES[0]}).text
        assert start in page and "=North &lt;b&gt;" in page and "=North <b>" not in page
    assert client.get("/pictures/tiles/t/seasons/0.png?place=field 2").mimetype == "image/png"


def test_another_index_can_be_named_and_the_former_maps_go(copy):
    copy.configure(farm.CONFIG, 'seasons.variable = "NDVI"').run()
    assert {each.parent.name for each in copy.state.glob("products/t/seasons/*/*")} == {"ndvi"}
    assert {each["variable"] for each in rows_of(copy)} == {"ndvi"}
    for name, words in (("red", "no vegetation index"), ("evi", 'do not give "evi"')):
        with pytest.raises(ConfigError, match=words):
            load_config(copy.configure(farm.CONFIG, f'seasons.variable = "{name}"').config)


@pytest.mark.parametrize(
    ("setting", "options", "words"),
    [
        ("seasons.enabled = false", (), "has no seasons: switched off"),
        ('variables = ["red"]', (), "watches no vegetation index"),
        ("", ("--by", "crop"), "has no zones"),
        (farm.ZONES, ("--by", "crops"), 'has no attribute "crops"'),
        (farm.ZONES, ("--zone", "field 12"), 'unknown zone "field 12"'),
    ],
)
def test_the_command_says_why_it_has_no_answer(copy, setting, options, words):
    copy.configure(farm.CONFIG, setting).run()
    result = copy.invoke("seasons", "t", *options)
    assert result.exit_code == 2 and words in result.stderr


def test_mato_grossos_double_crops_are_counted_and_their_harvests_are_no_loss(data, tmp_path):
    project = real.watch(tmp_path, data, "mato-grosso", real.only("breaks"))
    crops = seasons.cube_crops(data, project)
    assert seasons.are_right(crops).mean() >= 0.9
    assert (seasons.forest_seasons(crops) == 0).mean() >= 0.9
    on_fields, on_forest = seasons.lost_on(data, project)
    assert on_fields <= 5 and on_forest >= 100
    assert {each["crops"] for each in rows_of(project, "--first-month", "9")[-4:]} == {"2"}


def test_most_listed_cuts_are_found(data, tmp_path):
    hit, more = seasons.score_cuts(data, seasons.cuts_of(seasons.meadow_project(data, tmp_path)))
    assert hit >= 11 and more <= 3

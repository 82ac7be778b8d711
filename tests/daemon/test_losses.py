"""The loss account through the daemon: its map, its tables, the report, and the estimate from a sample."""

import csv
import io
import os
import re
import shutil

import numpy as np
import pytest
import rasterio
from pyproj import Transformer

from kit import real
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.project import Project
from kit.vectors import cells, write_shapes
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.server import create_app

MONTHS = np.arange("2014-01", "2021-02", dtype="datetime64[M]").astype("datetime64[D]") + 14
FOREST, BARE = np.array([0.03, 0.3, 0.06]), np.array([0.12, 0.22, 0.18])
TILE = NDVI_TILE.replace("ndvi = 1", "red = 1, nir = 2, swir2 = 3") + (
    'period = "month"\nzones = "zones.gpkg"\nscreening.enabled = false\ngapfill.method = "savgol"\n'
)
BASE = FOLDER, TILE, real.only("composite", "gapfill", "breaks")
PIXEL = 0.09007  # hectares on the ground


def bared():
    """The share of each pixel. A front is felled in two steps, and regrows; its first half is felled again.

    A stand far from it is thinned, and felled two years later.
    """
    share = np.zeros((len(MONTHS), 40, 40))
    months = np.arange(len(MONTHS))[:, None, None]
    for start, columns in ((26, slice(2, 8)), (28, slice(8, 14))):
        share[start:, 2:14, columns] = np.clip(1 - (months[start:] - start) // 12 / 2, 0, 1)
    share[77:, 2:14, 2:8] = 1
    share[30:, 32:37, 32:37] = 0.4
    share[54:, 32:37, 32:37] = 1
    return share


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("losses"))
    cube = np.random.default_rng(0).normal(FOREST + bared()[..., None] * (BARE - FOREST), 0.001)
    cube[:, 20:, :5] = np.nan  # never seen
    for date, image in zip(MONTHS, cube, strict=True):
        write_tiff(project.inbox / f"{date}.tif", image.transpose(2, 0, 1).astype("f4"))
    zones = [("west", cells(0, 0, 40, 5.5)), ("east", cells(0, 5.5, 40, 34.5)), ("all", cells(0, 0, 40, 40))]
    write_shapes(project.folder / "zones.gpkg", zones)
    project.configure(*BASE).run()
    assert project.failures() == []
    return project


@pytest.fixture
def copy(grown, tmp_path):
    return Project(shutil.copytree(grown.folder, tmp_path / "copy"))


def table(project, *words):
    result = project.invoke(*words)
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout)))


def pixels(rows, *keys, name="hectares"):
    found = {" ".join(row[key] for key in keys): round(float(row[name]) / PIXEL) for row in rows}
    return {key: count for key, count in found.items() if count}


def report(project, *words):
    assert project.invoke("report", "t", "-o", str(project.folder / "r.html"), *words).exit_code == 0
    return (project.folder / "r.html").read_text()


def headline(page):
    return float(re.search(r"<b>([\d.]+) ha</b> lost", page)[1])


def losses_of(project):
    return [
        each
        for each in project.ask("alerts")
        if (each["state"], each["direction"]) == ("confirmed", "falling")
    ]


def test_each_pixel_has_its_own_date_and_counts_once_until_it_has_recovered(grown):
    rows = table(grown, "losses", "t")
    assert list(rows[0]) == ["date", "hectares", "hectares_false", "alerts"]
    assert pixels(rows, "date") == {"2016-03-01": 72, "2016-05-01": 72, "2016-07-01": 25, "2020-06-01": 72}
    assert len(losses_of(grown)) == 4, "the felling of the thinned stand is an alert all the same"
    assert sorted(each.name for each in (grown.state / "products/t/losses").iterdir()) == [
        "2016.tif",
        "2020.tif",
    ]
    day = grown.raster("losses/2016.tif")["day"]
    assert (day[5, 5], day[5, 10], day[35, 35], np.isfinite(day).sum()) == (75, 136, 197, 169)


def test_an_alert_tells_its_size_and_how_far_it_has_recovered(grown):
    front, thinned, *_ = losses_of(grown)
    assert (front["date"], front["severity"], front["confirmed_on"]) == (
        "2016-03-15",
        "critical",
        "2016-05-15",
    )
    assert [each["years"] for each in front["recovery"]] == [1, 2, 3, 4]
    assert [each["share"] for each in front["recovery"][:3]] == pytest.approx([0.49, 1, 1], abs=0.03)
    assert thinned["recovery"][1]["share"] < -1
    assert thinned["confidence"] < 0.8 <= front["confidence"]


def test_only_the_ground_that_was_marked_false_leaves_the_account(copy):
    """The front is marked when its first half has been felled, and then grows."""
    later = [path for path in sorted(copy.inbox.iterdir()) if path.stem > "2016-05"]
    held = {path: path.read_bytes() for path in later}
    shutil.rmtree(copy.state)
    for path in later:
        path.unlink()
    copy.run()
    copy.invoke("mark", copy.ask("alerts")[0]["id"], "false")
    for path, content in held.items():
        path.write_bytes(content)
        os.utime(path, (0, 0))
    copy.run()
    assert losses_of(copy)[0]["hectares_since_mark"] == pytest.approx(72 * PIXEL, abs=0.02)
    rows = table(copy, "losses", "t", "--end", "2016-06-30")
    assert pixels(rows, "date", name="hectares_false") == {"2016-03-01": 72}
    assert pixels(rows, "date") == {"2016-05-01": 72}
    assert pixels(
        table(copy, "zones", "t", "--zone", "all", "--end", "2016-06-30"), "date", name="hectares_lost"
    ) == {"2016-05-01": 72}


def test_a_report_and_a_list_hold_the_ground_that_changed_in_their_zone_within_their_dates(grown):
    """In May the front reached the east alone. Its part in the west is of March."""
    front = losses_of(grown)[0]
    may = "--start", "2016-05-01", "--end", "2016-05-31"
    assert front["id"] not in report(grown, "--zone", "west", *may)
    page = report(grown, "--zone", "east", *may)
    assert f"{72 * PIXEL:.3g} ha of this lie here and within these dates" in page
    assert '<td class="whole">2016-05-15' in page
    for text, columns in (
        (page, (8, 14)),
        (report(grown, "--zone", "west", "--end", "2016-12-31"), (2, 5.5)),
    ):
        lat, lon = re.search(rf"{front['id']} · latitude (\S+), longitude ([\d.]+)", text).groups()
        with rasterio.open(grown.state / "products/t/losses/2016.tif") as file:
            east, _ = Transformer.from_crs(4326, file.crs, always_xy=True).transform(float(lon), float(lat))
            assert columns[0] < (east - file.bounds.left) / file.res[0] < columns[1]

    pages = create_app(load_config(grown.config), Vitals(60), None).test_client()
    assert front["id"] not in pages.get("/?zone=west&start=2016-05-01&end=2016-05-31").text
    listed = pages.get("/?zone=west&end=2016-12-31&hectares=3.7").text
    assert f"Loss · {42 * PIXEL:.3g} ha" in listed
    assert front["id"] not in pages.get("/?zone=west&end=2016-12-31&hectares=3.9").text


@pytest.mark.parametrize("marked", [False, True])
def test_the_tables_and_the_report_agree_with_or_without_marks(copy, marked):
    front, thinned, _, again = losses_of(copy)
    if marked:
        copy.invoke("mark", front["id"], "true", "--cause", " =Storm ")
        copy.invoke("mark", front["id"], "true", "--note", "The cause is kept")
        copy.invoke("mark", thinned["id"], "false")
    rows = table(copy, "losses", "t", "--by-zone")
    zones = table(copy, "zones", "t")
    assert pixels(rows, "zone", "date") == pixels(zones, "zone", "date", name="hectares_lost")
    assert pixels(rows, "zone", "date")["west 2016-03-01"] == 42
    whole = 241 - 25 * marked
    assert sum(pixels((e for e in rows if e["zone"] != "all"), "zone", "date").values()) == whole
    for words in ((), ("--zone", "west", "--zone", "all")):
        assert headline(report(copy, *words)) == round(whole * PIXEL, 1)
    dates = "--start", "2016-05-20", "--end", "2020-05-31"
    assert headline(report(copy, *dates)) == pytest.approx(
        sum(float(each["hectares"]) for each in table(copy, "losses", "t", *dates)), abs=0.01
    )
    if marked:
        rows = table(copy, "losses", "t", "--by-cause")
        assert pixels(rows, "cause", "date") == {
            "'=storm 2016-03-01": 72,
            "'=storm 2016-05-01": 72,
            " 2020-06-01": 72,
        }
        assert pixels(rows, "alerts", name="hectares_false") == {thinned["id"]: 25}
        assert rows[-1]["alerts"] == again["id"] and ">=storm</th>" in report(copy)


def test_ids_and_marks_outlast_a_change_of_the_variables_watched(copy):
    before = losses_of(copy)
    copy.invoke("mark", before[0]["id"], "true", "--cause", "felling")
    account = table(copy, "losses", "t", "--by-cause")
    for variables in ('["red", "nbr", "ndvi"]', '["nbr"]', '["ndvi", "nbr"]'):
        copy.configure(*BASE, f"variables = {variables}").run()
        now = {each["id"]: each for each in copy.ask("alerts") if each["state"] == "confirmed"}
        assert [now[each["id"]]["hectares"] for each in before] == [each["hectares"] for each in before]
        assert now[before[0]["id"]]["cause"] == "felling"
    assert len(losses_of(copy)) == len(before) and table(copy, "losses", "t", "--by-cause") == account
    assert "It also shows in nbr." in now[before[0]["id"]]["summary"]
    copy.configure(*BASE, 'variables = ["red"]').run()
    (first,) = (each for each in copy.ask("alerts") if each["id"] == before[0]["id"])
    assert (first["state"], first["direction"], first["mark"]) == ("confirmed", "rising", "true")


def judge(project, points, truth):
    with rasterio.open(project.state / "products/t/losses/2016.tif") as file:
        to_grid = Transformer.from_crs("EPSG:4326", file.crs, always_xy=True)
        for each in points:
            lost = truth[file.index(*to_grid.transform(float(each["longitude"]), float(each["latitude"])))]
            assert project.invoke("mark", each["id"], str(lost).lower()).exit_code == 0


def test_a_judged_sample_gives_the_true_area_where_the_map_has_missed_some(copy):
    assert "draw one with `tilewatch sample t`" in copy.invoke("estimate", "t").output
    dates = "--start", "2016-01-01", "--end", "2016-12-31"
    points = table(copy, "sample", "t", *dates, "--points", "120")
    assert list(points[0]) == ["id", "longitude", "latitude", "start", "end", "mark", "note"]
    assert len({(each["longitude"], each["latitude"]) for each in points}) == 120
    assert table(copy, "sample", "t") == points
    assert "only 0 of 120 points are judged" in copy.invoke("estimate", "t").output

    truth = bared()[35] > 0
    truth[2:14, 14:17] = True
    judge(copy, points[:-1], truth)
    copy.invoke("mark", points[-1]["id"], "seen")
    found = copy.ask("estimate", "t")
    assert found["mapped_hectares"] == pytest.approx(169 * PIXEL, abs=0.01)
    assert sum(each["hectares"] for each in found["strata"]) == pytest.approx(1500 * PIXEL, abs=0.01)
    assert "135 ha</b> watched" in report(copy)
    assert found["mapped_hectares"] < found["low"] < truth.sum() * PIXEL < found["high"]
    assert (found["users_accuracy"], found["judged"], found["unclear"]) == (1, 119, 1)
    assert f"{found['low']:.2f} to {found['high']:.2f} ha" in copy.invoke("estimate", "t").stdout
    assert f"95% interval of {found['low']:.3g} to {found['high']:.3g} ha" in report(copy)
    assert "No judged sample" in report(copy, "--start", "2017-01-01")
    assert copy.ask("status")["tiles"][0]["true_share"] is None, "points are no alerts"

    assert table(copy, "sample", "t", "--seed", "1")[0]["id"] != points[0]["id"]
    assert copy.invoke("backup", str(copy.folder / "backup")).exit_code == 0
    assert len(list((copy.folder / "backup").glob("records/t/samples/*.json"))) == 120 + 2
    assert copy.ask("estimate", "t", *dates) == found
    assert copy.invoke("verify").exit_code == 0


def test_a_points_page_does_not_give_the_maps_answer_away(copy):
    points = table(copy, "sample", "t", "--points", "12")
    client = create_app(load_config(copy.config), Vitals(60), None).test_client()
    assert f'points/{points[0]["id"]}"' in client.get("/tiles/t").text
    pages = [client.get(f"/points/{each['id']}").text for each in points[1:]]
    assert len({re.sub(r"[\d.]+", "#", page) for page in pages}) == 1
    assert len({tuple(re.findall(r'data-date="(.*?)"', page)) for page in pages}) == 1
    picture = re.search(r'src="\.\.(/pictures/points/.*?)"', pages[0])[1].replace("&amp;", "&")
    assert client.get(picture).data[1:4] == b"PNG"
    assert client.get(picture.replace("date=", "date=../")).status_code == 404
    assert client.get("/points/point-0-1").status_code == 404
    answer = client.post(f"/api/points/{points[0]['id']}/mark", json={"mark": "true", "note": "=stumps"})
    assert answer.json == {"id": points[0]["id"], "mark": "true", "note": "=stumps"}
    assert list(table(copy, "sample", "t")[0].values())[-2:] == ["true", "'=stumps"]


@pytest.mark.parametrize(
    ("words", "answer"),
    [
        (("losses", "t", "--start", "2019-01-01", "--end", "2018-01-01"), "swap them"),
        (("sample", "t", "--end", "2014-06-01"), "were sought from 2014-12-31"),
        (("sample", "t", "--start", "2019-01-01", "--end", "2018-01-01"), "swap them"),
        (("mark", "point-0-1", "true"), "there is no point"),
    ],
)
def test_bad_input_is_named(grown, words, answer):
    result = grown.invoke(*words)
    assert (result.exit_code, answer in result.output) == (2, True), result.output


def test_with_no_breaks_there_is_no_account_and_not_a_loss_of_nothing(copy):
    copy.configure(FOLDER, TILE, real.only("composite", "gapfill")).run()
    assert "breaks are not sought (switched off in the config)" in copy.invoke("losses", "t").output
    assert "lost abruptly" not in report(copy) and not (copy.state / "products/t/losses").exists()


def test_a_fill_starts_afresh_at_a_loss_that_only_the_monitor_can_tell_from_noise(project):
    """It shows plainly in SWIR, and faintly in NDVI."""
    felled = np.zeros((40, 50, 50))
    felled[36:, :6, :6] = 1
    ndvi = np.random.default_rng(0).normal(0.7 - 0.07 * felled, 0.03)
    cube = np.stack([0.3 * (1 - ndvi) / (1 + ndvi), np.full(ndvi.shape, 0.3), 0.06 + 0.14 * felled], axis=1)
    cube[-1] = np.nan
    for date, image in zip(MONTHS, cube.astype("f4"), strict=False):
        write_tiff(project.inbox / f"{date}.tif", image)
    errors = []
    for stages in (["breaks"], []):
        project.configure(
            FOLDER, TILE.partition("zones")[0], real.only("composite", "gapfill", *stages)
        ).run()
        errors.append(project.raster("filled/ndvi/2017-04-01.tif")["value"][:6, :6].mean() - 0.63)
    assert abs(errors[0]) < 0.01 and errors[1] > 0.03

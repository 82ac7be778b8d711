"""Zones and masks in a running tile, and what is sent on about them."""

import base64
import csv
import io
import json
import re
import shutil

import numpy as np
import pyogrio.raw
import pytest
import shapely

from kit import forest, real, simulated
from kit.granules import LAND, drop, holding, write_tiff
from kit.project import Project, bands_of
from kit.vectors import cells, write_shapes
from tilewatchd.config.loading import load_config
from tilewatchd.config.notify import Email
from tilewatchd.demo.archive import grid_of
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.server import create_app

COUPE = "=Coupe <b>é"
# The first felling lies three quarters in the coupe, and its edge runs along "beside".
STANDS = [
    (COUPE, cells(0, 0, 9, 4)),
    ("east", cells(0, 4, 9, 14)),
    ("beside", cells(5, 0, 2, 6)),
    ("far", cells(900, 900, 2, 2)),
]
FELLED = {(1, 1): (28, 0.35), (1, 12): (44, 0.3), (12, 1): (42, -0.2)}
BASE = forest.SOURCE, forest.PRODUCT, forest.TILE, real.only("composite", "gapfill", "breaks", "condition")
BASE += ('screening.enabled = false\ngapfill.method = "savgol"',)
ZONES = 'zones = "stands.gpkg"'


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("zones"))
    for number in range(50):
        image = forest.image(number, FELLED)
        image[:, :3] *= number != 20
        write_tiff(project.inbox / f"{forest.date_of(number)}.tif", image, nodata=0)
    write_shapes(project.folder / "stands.gpkg", STANDS)
    project.configure(*BASE, ZONES).run()
    assert project.failures() == []
    return project


@pytest.fixture
def copy(grown, tmp_path):
    return Project(shutil.copytree(grown.folder, tmp_path / "copy"))


def table(result):
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout)))


def open_alerts(project):
    return [each for each in project.ask("alerts") if each["state"] != "withdrawn"]


def test_the_table_agrees_with_the_maps(grown):
    result = grown.invoke("zones", "t")
    rows = {(row["zone"], row["date"]): row for row in table(result)}
    assert result.stdout.startswith("zone,date,mean,") and len(rows) == 3 * 50
    assert "3 zones; left out, as off the tile: far" in result.stderr
    for date in ("2017-09-01", "2019-05-01"):
        row, values = rows[f"'{COUPE}", date], grown.raster(f"filled/ndvi/{date}.tif")["value"][:9, :4]
        assert [float(row["mean"]), float(row["sd"])] == pytest.approx(
            [values.mean(), values.std()], abs=1e-5
        )
    index = grown.raster("condition/ndvi/2019-05-01.tif")["index"][:9, :4]
    assert float(row["condition"]) == pytest.approx(index.mean(), abs=0.06)
    assert [rows["east", "2017-09-01"][name] for name in ("observed", "condition")] == ["0.667", ""]
    lost = {key: float(row["hectares_lost"]) for key, row in rows.items() if float(row["hectares_lost"])}
    assert lost == pytest.approx(
        {(f"'{COUPE}", "2018-05-01"): 1.08, ("east", "2018-05-01"): 0.36, ("east", "2019-09-01"): 1.44},
        abs=0.002,
    )
    some = table(grown.invoke("zones", "t", "--zone", COUPE, "--start", "2019-05-20", "--end", "2019-06-01"))
    assert some == [rows[f"'{COUPE}", date] for date in ("2019-05-01", "2019-06-01")]
    outlines = json.loads((grown.state / "products/t/zones/outlines.geojson").read_text())["features"]
    assert [each["properties"]["name"] for each in outlines] == [COUPE, "east", "beside"]
    assert shapely.geometry.shape(outlines[0]["geometry"]).contains(shapely.Point(3.0005, 41.551))


def test_alerts_name_their_zones_in_every_form(grown, tmp_path):
    alerts = grown.ask("alerts")
    assert [each["zone_hectares"] for each in alerts] == [{COUPE: 1.08, "east": 0.36}, {}, {"east": 1.44}]
    assert [each["zones"] for each in alerts] == [[COUPE, "east"], [], ["east"]]
    row = table(grown.invoke("alerts", "--csv"))[0]
    assert (row["zones"], row["zone_hectares"], float(row["change"]) < 0) == (
        f"'{COUPE}; east",
        "1.08; 0.36",
        True,
    )
    assert grown.invoke("alerts", "--csv", "--kind", "drift").stdout == ",".join(row) + "\n"
    for kind, count in (("drift", 0), ("break", 3)):
        assert grown.invoke("alerts", "--kind", kind, "--gpkg", str(tmp_path / "a.gpkg")).exit_code == 0
        about, _, outlines, columns = pyogrio.raw.read(tmp_path / "a.gpkg")
        assert (about["crs"], len(outlines)) == ("EPSG:4326", count)
    assert dict(zip(about["fields"], columns, strict=True))["zones"][0] == f"{COUPE}; east"
    assert shapely.from_wkb(outlines[0]).equals(shapely.geometry.shape(alerts[0]["geometry"]))
    assert "is also an input" in grown.invoke("alerts", "--gpkg", str(grown.folder / "stands.gpkg")).output


def test_alerts_are_routed_by_zone_and_new_zones_are_no_news(copy, web):
    receiver = web(lambda request: b"")
    routes = {"all": "", "losses": "losses_only = true", "coupe": f'zones = ["{COUPE}"]'}
    hooks = [forest.webhook(f"{receiver.url}/{name}", name) + rule for name, rule in routes.items()]
    copy.configure(*BASE, ZONES, *hooks).run()
    first, gain, second = ids = [each["id"] for each in copy.ask("alerts")]
    told = {e.path[1:]: set(e.json["data"].get("ids") or [e.json["data"]["id"]]) for e in receiver.requests}
    assert told == {"all": {first, gain, second}, "losses": {first, second}, "coupe": {first}}

    receiver.requests.clear()
    write_shapes(copy.folder / "stands.gpkg", [(COUPE, cells(0, 0, 18, 18))])
    assert set(copy.run()) == {"place_zones", "tabulate", "measure_zones", "date_zones", "find_failures"}
    assert [(each["id"], each["zones"]) for each in copy.ask("alerts")] == [(each, [COUPE]) for each in ids]
    (only,) = receiver.requests
    assert (only.path, only.json["data"]["cause"], set(only.json["data"]["ids"])) == (
        "/coupe",
        "settings",
        {gain, second},
    )

    assert set(copy.configure(*BASE).run()) == {"measure_zones", "date_zones"}, "the tile's own seasons"
    assert [each["zones"] for each in copy.ask("alerts")] == [[], [], []]
    assert list(copy.state.glob("products/t/zones/**/*.*")) == []
    assert "t has no zones" in copy.invoke("zones", "t").output


def test_a_mask_stops_alerts_outside_it_and_costs_no_observation(copy, web):
    receiver = web(lambda request: b"")
    hook = forest.webhook(receiver.url)
    copy.configure(*BASE, ZONES, hook).run()
    before, observations = copy.contents(), copy.contents("observations")
    cover = np.full((18, 18), 10, "uint8")
    cover[:, 9:] = 80
    write_tiff(copy.folder / "cover.tif", cover)
    receiver.requests.clear()
    jobs = copy.configure(*BASE, ZONES, 'mask = "cover.tif"\nmask_values = ["30-100"]', hook).run()
    assert not {"decode", "recut", "measure", "find_mask"} & set(jobs)
    assert [each["zones"] for each in open_alerts(copy)] == [["east"]]
    assert [each.json["data"]["cause"] for each in receiver.requests] == ["settings"]
    for name in ("composite/2019-05-01.tif", "filled/ndvi/2017-09-01.tif", "breaks/ndvi.tif"):
        assert ((copy.raster(name)["flag"] == 12) == (cover == 10)).all()
    assert {(e["zone"], e["hectares"]) for e in table(copy.invoke("zones", "t"))} == {("east", "7.2958")}

    masked = copy.contents()
    with pytest.raises(AssertionError):  # it cannot catch up
        copy.configure(*BASE, ZONES, 'mask = "cover.tif"\nmask_values = 7').run()
    assert "the mask cover.tif keeps no pixel of the tile" in copy.failures()[0]
    assert copy.contents() == masked

    copy.configure(*BASE, ZONES, hook).run()
    assert (copy.contents(), copy.contents("observations")) == (before, observations)


def test_a_new_image_remakes_only_recent_tables(copy):
    copy.run()
    write_tiff(copy.inbox / f"{forest.date_of(50)}.tif", forest.image(50, FELLED), nodata=0)
    jobs = copy.run()
    assert "place_zones" not in jobs and 0 < jobs.count("tabulate") <= jobs.count("fill") + 2 < 25
    assert table(copy.invoke("zones", "t"))[-1]["date"] == "2020-03-01"


def test_a_report_stands_alone_and_shows_marks_as_text(copy, tmp_path):
    first, _, last = (each["id"] for each in copy.ask("alerts"))
    copy.invoke("mark", last, "false", "--note", "<script>a cloud")
    copy.invoke("mark", first, "true", "--cause", "<script>")
    assert copy.invoke("report", "t", "-o", str(tmp_path / "r.html")).exit_code == 0
    page = (tmp_path / "r.html").read_text()
    pictures = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert [base64.b64decode(each.removeprefix("data:image/png;base64,"))[1:4] for each in pictures] == [
        b"PNG"
    ] * 3
    assert re.findall(r'<tr><td class="text">(.*?)<', page) == ["=Coupe &lt;b&gt;é", "east", "beside"]
    assert "<b>1.44 ha</b> lost" in page and "&lt;script&gt;a cloud" in page
    assert "<script" not in page and "<b>é" not in page


def test_the_dashboard_gives_a_zones_report_for_some_dates(grown):
    client = create_app(load_config(grown.config), Vitals(60), None).test_client()
    answer = client.get(
        "/tiles/t/report.html", query_string={"zone": "east", "start": "2019-08-01", "end": ""}
    )
    assert answer.headers["Content-Disposition"] == "attachment; filename=t-east-report.html"
    assert "2019-08-01 to 2020-02-29" in answer.text and "<b>11.3 ha</b> watched" in answer.text
    assert [each["id"] in answer.text for each in grown.ask("alerts")] == [False, False, True]
    for query in ("zone=est", "start=soon", "start=2030-01-01", "start=2019-02-01&end=2019-01-01"):
        assert client.get(f"/tiles/t/report.html?{query}").status_code == 400


def test_a_digest_carries_the_report_of_its_zone(copy, mail_server, monkeypatch):
    inbox, notifier = mail_server("none")
    monkeypatch.setattr(Email, "last_digest", lambda self, now: now)
    copy.configure(*BASE, ZONES, notifier, f'digest = "daily"\nreport = true\nzones = "{COUPE}"').run()
    ((_, message),) = inbox
    (attached,) = message.iter_attachments()
    assert attached.get_filename() == "t-report.html"
    assert "<h1>=Coupe &lt;b&gt;é in t</h1>" in attached.get_content()
    assert f"{COUPE} (1.08 ha)" in message.get_body(("plain",)).get_content()
    assert "<b>é" not in message.get_body(("html",)).get_content()


def test_a_mask_holds_for_rpv_and_invariant_areas_too(project):
    drop(project.inbox, *map(holding, range(8)))
    grid, kept = grid_of(LAND.shape), np.indices(LAND.shape)[1] < 12
    write_tiff(project.folder / "m.tif", kept.astype("uint8"), grid.left, grid.top, grid.dx, grid.wkt)
    project.configure(simulated.tile(off=["gapfill", "screening"]), 'mask = "m.tif"').run()
    assert project.failures() == []
    rho, counts = (
        bands_of(max(project.state.glob("products/t/rpv/red/*.tif")))["rho"],
        project.raster("pia/statistics.tif")["count"],
    )
    assert np.isfinite(rho[kept]).any() and np.isnan(rho[~kept]).all()
    assert counts[kept].any() and not counts[~kept].any()

"""Each output gives hectares on the ground, on a grid whose pixels differ twofold from top to bottom."""

import csv
import json
import re

import numpy as np
import pyproj
import pytest
import shapely

from kit import forest
from kit.granules import write_tiff
from kit.project import Project

STEP, WEST, NORTH = 1.5, 10, 72  # degrees


def outline(top, left, bottom, right):
    return shapely.box(WEST + STEP * left, NORTH - STEP * bottom, WEST + STEP * right, NORTH - STEP * top)


def on_the_ground(shape):
    area, _ = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.segmentize(shape, 0.01))
    return pytest.approx(abs(area) / 1e4, rel=1e-3)


WHOLE = outline(0, 0, forest.SIDE, forest.SIDE)
ZONES = {"north": outline(0, 0, 9, forest.SIDE), "south": outline(9, 0, forest.SIDE, forest.SIDE)}


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("tall"))
    for number in range(forest.IMAGES):
        path = project.inbox / f"{forest.date_of(number)}.tif"
        write_tiff(path, forest.image(number), WEST, NORTH, STEP, "EPSG:4326")
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": each.__geo_interface__}
        for name, each in ZONES.items()
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (project.folder / "zones.geojson").write_text(json.dumps(collection))
    project.configure(forest.SOURCE, forest.PRODUCT, forest.TILE + 'zones = "zones.geojson"\n').run()
    assert project.failures() == []
    return project


def table(project, name):
    return list(csv.DictReader((project.state / "products/t" / name).read_text().splitlines()))


def test_an_alert_has_the_area_of_its_outline_and_so_have_its_zones(tall):
    alerts = tall.ask("alerts")
    assert {"break", "trend"} <= {each["kind"] for each in alerts}
    for each in alerts:
        right = on_the_ground(shapely.geometry.shape(each["geometry"]))
        assert (each["hectares"], sum(each["zone_hectares"].values())) == (right, right)


def test_a_zone_has_its_area(tall):
    rows = csv.DictReader(tall.invoke("zones", "t").stdout.splitlines())
    found = {row["zone"]: float(row["hectares"]) for row in rows}
    assert found == {name: on_the_ground(each) for name, each in ZONES.items()}


def test_the_tables_of_the_whole_tile_add_up_to_its_area(tall):
    trends = table(tall, "trend/ndvi-shares.csv")
    assert sum(float(row["hectares"]) for row in trends) == on_the_ground(WHOLE)
    *_, last = table(tall, "shifts/ndvi-areas.csv")
    assert float(last.pop("unseen")) == 0
    assert sum(float(each) for name, each in last.items() if name != "date") == on_the_ground(WHOLE)


def test_a_class_has_the_area_of_its_own_pixels(tall):
    *_, last = table(tall, "shifts/ndvi-areas.csv")
    ndvi = tall.raster(f"composite/{last['date']}.tif")["ndvi"]
    low = [outline(row, column, row + 1, column + 1) for row, column in np.argwhere(ndvi < 0.5)]
    assert len(low) > 20
    assert float(last["0.2-0.5"]) == on_the_ground(shapely.union_all(low))


def test_invariant_areas_have_the_area_of_their_outlines(tall):
    found = json.loads((tall.state / "products/t/pia/areas.geojson").read_text())
    areas = [each["properties"]["hectares"] for each in found["features"]]
    assert areas == [on_the_ground(shapely.geometry.shape(each["geometry"])) for each in found["features"]]
    assert found["summary"]["hectares"] == pytest.approx(sum(areas)) != 0


def test_the_report_gives_the_area_of_its_zone(tall):
    path = tall.folder / "north.html"
    tall.invoke("report", "t", "--zone", "north", "-o", str(path))
    watched = re.search(r"([\d,]+) ha</b> watched", path.read_text())[1]
    assert float(watched.replace(",", "")) == on_the_ground(ZONES["north"])

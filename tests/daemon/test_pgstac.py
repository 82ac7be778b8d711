"""Against a real STAC server, stac-fastapi-pgstac, which `.ci/run` starts."""

import os
import uuid

import pytest
import requests
import shapely

from kit.catalogs import StacApi, source
from kit.granules import BOX, MODIS_TILE, day, holding
from tilewatchd.demo.sensor import Sensor
from tilewatchd.sources import stac

URL = os.environ.get("TILEWATCH_PGSTAC")
pytestmark = pytest.mark.skipif(
    not URL, reason="set TILEWATCH_PGSTAC to a server on loopback: see .ci/pgstac"
)


def test_items_are_paged_added_replaced_and_deleted(project, web, monkeypatch):
    monkeypatch.setattr(stac, "_PAGE", 5)
    files, name = StacApi(web), uuid.uuid4().hex
    common = {"stac_version": "1.0.0", "links": []}
    extent = {
        "spatial": {"bbox": [[-180, -90, 180, 90]]},
        "temporal": {"interval": [["2000-01-01T00:00:00Z", None]]},
    }
    collection = {
        "type": "Collection",
        "id": name,
        "description": "test",
        "license": "other",
        "extent": extent,
    }
    requests.post(f"{URL}/collections", json=collection | common).raise_for_status()

    def publish(each, updated, box=BOX, replace=False):
        files.add(each, updated=updated)
        place = {"bbox": box, "geometry": shapely.geometry.mapping(shapely.box(*box)), "collection": name}
        url = f"{URL}/collections/{name}/items" + f"/{each.name}" * replace
        item = files.items[each.name] | common | place
        requests.request("PUT" if replace else "POST", url, json=item).raise_for_status()

    for number in range(12):
        publish(holding(10 * number), "2022-01-01T00:00:00Z")
    publish(holding(5), "2022-01-01T00:00:00Z", [50, 10, 51, 11])
    publish(holding(-200), "2022-01-01T00:00:00Z")
    settings = source("stac", URL, f'collections = {{ MOD09GA = "{name}" }}')
    project.configure(settings, MODIS_TILE).run()
    assert (len(project.dates()), len(files.downloads), project.failures()) == (12, 12, [])

    # Both are far older than the trailing window, so only their update time can show them.
    publish(holding(1), "2022-06-01T00:00:00Z")
    publish(holding(0, Sensor(cloudiness=1)), "2022-06-01T00:00:00Z", replace=True)
    project.run()
    assert (len(project.dates()), len(files.downloads), project.failures()) == (13, 14, [])

    requests.delete(f"{URL}/collections/{name}/items/{holding(10).name}").raise_for_status()
    project.configure(settings, 'audit = "0.001s"', MODIS_TILE).run()
    assert (str(day(10)) in project.dates(), len(project.dates()), len(files.downloads)) == (False, 12, 14)

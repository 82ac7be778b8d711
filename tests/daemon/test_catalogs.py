"""Polling and downloading from CMR and STAC."""

import datetime as dt
import json
import re
from dataclasses import replace

import pytest

from kit.catalogs import CORE, QUERY, StacApi, cmr_archive, source
from kit.granules import MODIS_TILE, day, holding
from kit.servers import Reply
from tilewatchd.demo.sensor import Sensor
from tilewatchd.sources import earthdata


def counted(holdings, downloads):
    def fetch(each):
        downloads.append(each.name)
        return each.content()

    return [replace(each, content=lambda each=each: fetch(each)) for each in holdings]


def test_cmr_is_paged_and_each_granule_is_fetched_once_for_all_tiles(project, monkeypatch):
    monkeypatch.setattr(earthdata, "_PAGE", 4)
    downloads = []
    holdings = counted(map(holding, range(10)), downloads)
    with cmr_archive(holdings) as cmr:
        twin = MODIS_TILE.replace("tiles.t", "tiles.u")
        project.configure(source("earthdata", f"{cmr.url}/search"), MODIS_TILE, twin).run()
        assert len(project.dates("t")) == len(project.dates("u")) == len(downloads) == 10
        before = project.stamps()
        assert project.run() == []
        assert (len(downloads), project.stamps()) == (10, before)

        late, again = holding(-30, delay_days=90), holding(3, Sensor(cloudiness=1), delay_days=90)
        holdings += counted([late, again], downloads)
        project.run()
    assert sorted(downloads[10:]) == [late.name, again.name]
    images = {each["date"]: each for each in project.ask("images", "t")}
    assert (len(images), images[str(day(3))]["valid_fraction"]) == (11, 0)


def test_a_recorded_cmr_answer_is_understood_and_then_asked_by_revision_date(project, web, shared):
    recorded = (shared / "catalogs/cmr/granules-umm-mod09ga.json").read_text()

    def answer(request):
        if request.path.endswith(".hdf"):
            return holding(0).content()
        return json.loads(re.sub(r"https://[^/]+", cmr.url, recorded)) | {"hits": 3}

    cmr = web(answer)
    project.configure(source("earthdata", cmr.url), MODIS_TILE).run()
    project.run()
    first, second = (each.query for each in cmr.asked("granules.umm_json"))
    assert (first["short_name"], first["version"], first["temporal"]) == (
        "MOD09GA",
        "061",
        "2021-01-01T00:00:00Z,",
    )
    assert ("updated_since" in first, second["updated_since"]) == (False, "2026-10-08T03:58:24Z")
    assert len(project.failures()) == 3
    assert "the catalog lists 102,398,460 bytes" in project.failures()[-1]


def test_stac_is_paged_and_nothing_is_fetched_twice(project, web):
    api = StacApi(web)
    api.add(*map(holding, range(8)))
    project.configure(source("stac", api.url), MODIS_TILE).run()
    assert project.run() == []
    assert len(project.dates()) == len(api.downloads) == 8


def test_stac_is_asked_by_update_time_where_it_has_one(project, web):
    api = StacApi(web, conforms=[*CORE, QUERY])
    api.add(holding(0), holding(100), updated="2022-01-10T00:00:00Z")
    project.configure(source("stac", api.url), MODIS_TILE).run()
    api.add(holding(-50), updated="2022-01-09T12:00:00Z")  # shown late, with a time before the cursor
    project.run()
    assert api.server.asked("/search")[-1].json["query"] == {"updated": {"gte": "2022-01-09T00:00:00Z"}}
    assert len(project.dates()) == 3


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda body: Reply(body[:-1] + bytes([body[-1] ^ 1])), "sha256 checksum is not the catalog's"),
        (lambda body: Reply(body[:-10]), "bytes, but only"),
        (lambda body: Reply(b"<!DOCTYPE html><html>Please log in"), "web page"),
        (lambda body: Reply(status=404), "404"),
        (lambda body: Reply(status=500), "500"),
    ],
)
def test_a_bad_download_stops_no_other_and_is_tried_again(project, web, spoil, words):
    api = StacApi(web)
    api.add(*map(holding, range(3)))
    api.tamper = lambda request, reply: spoil(reply.body) if holding(1).name in request.path else reply
    project.configure(source("stac", api.url), MODIS_TILE).run()
    assert len(project.dates()) == 2
    assert words in project.failures()[0]
    api.tamper = lambda request, reply: reply
    project.run()
    assert (len(project.dates()), project.failures()) == (3, [])


def test_a_granule_outside_the_dates_is_not_fetched(project, web):
    api = StacApi(web)
    api.add(*map(holding, range(5)))
    project.configure(source("stac", api.url), MODIS_TILE, f"end = {day(0) + dt.timedelta(1)}").run()
    assert len(api.downloads) == 2

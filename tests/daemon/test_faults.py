"""Catalogs that misbehave: every granule is processed once, or a message names the cause."""

import signal
import threading
import time

import numpy as np
import pytest

from kit.catalogs import CORE, QUERY, StacApi, source
from kit.granules import FOLDER, MODIS_TILE, NDVI_TILE, day, drop, holding, write_tiff
from kit.project import eventually
from kit.servers import SILENCE, Reply
from tilewatchd.config.loading import load_config
from tilewatchd.errors import SourceDown
from tilewatchd.intake.polling import Feed
from tilewatchd.sources.kinds import open_source
from tilewatchd.sources.transport import Transport
from tilewatchd.store.granules import Granules
from tilewatchd.store.state import open_state


@pytest.fixture
def api(web, project):
    api = StacApi(web)
    api.add(*map(holding, range(7)))
    project.configure(source("stac", api.url, 'timeout = "1s"'), MODIS_TILE)
    return api


def on_search(api, change):
    api.tamper = lambda request, reply: change(request, reply) if request.path == "/search" else reply


def looping(request, page):
    for link in page["links"]:
        link["body"]["token"] = 3
    return page


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (looping, "next link loops"),
        (lambda request, page: page | {"links": []}, "counts 7 items but listed 3"),
        (lambda request, page: b"<!doctype html><title>Sign in", "a web page instead of JSON"),
        (lambda request, page: {"code": "oops"}, "cannot be understood"),
        (lambda request, page: Reply(page, cut=40), "broke off"),
    ],
)
def test_a_listing_with_a_gap_is_reported_and_made_good(project, api, change, words):
    on_search(api, change)
    project.run()
    assert words in project.failures()[0]
    on_search(api, lambda request, page: page)
    project.run()
    assert (len(project.dates()), len(api.downloads), project.failures()) == (7, 7, [])


def without_links(request, page):
    return {"features": page["features"], "links": []}


def test_a_catalog_that_loses_its_links_and_gives_no_total_hides_nothing(project, api):
    on_search(api, without_links)
    for _ in range(2):
        project.run()
        assert (len(project.dates()), len(api.downloads), project.failures()) == (7, 7, [])


def test_a_granule_that_a_listing_lacks_is_asked_for_by_id(project, api):
    def forgetful(request, page):
        kept = [each for each in page["features"] if "ids" in request.json or each["id"] != holding(3).name]
        return {"features": kept, "links": page["links"]}

    project.run()
    on_search(api, forgetful)
    project.run()
    assert (len(project.dates()), f"yet it still has {holding(3).name}" in project.failures()[0]) == (7, True)
    del api.items[holding(3).name]
    project.run()
    assert (len(project.dates()), project.failures()) == (6, [])


def test_repeated_items_and_an_empty_page_hide_nothing(project, api):
    def repeating(request, page):
        if "token" not in request.json:
            return page | {"features": [], "links": [page["links"][0] | {"body": {"token": 0}}]}
        return page | {"features": [api.items[holding(0).name], *page["features"]]}

    on_search(api, repeating)
    project.run()
    assert (len(project.dates()), len(api.downloads), project.failures()) == (7, 7, [])


def test_a_renamed_collection_or_an_empty_answer_withdraws_nothing(project, api):
    project.run()
    api.collection = "MOD09GA_070"
    project.run()
    assert 'set collections = { "MOD09GA" = "NAME" }' in project.failures()[0]
    api.collection, api.items = "MOD09GA_061", {}
    project.run()
    assert (len(project.dates()), project.ask("status")["sources"][0]["state"]) == (7, "held")


def test_a_silent_feed_that_is_back_filled_and_the_audit(project, api):
    config = load_config(project.config)
    tile, catalog = config.tile("t"), open_source(config, "s", threading.Event(), None)
    with open_state(project.state) as state:
        feed = Feed(state, catalog, "s", tile, tile.products["MOD09GA"])

        def poll():
            feed.poll()
            return {each.entry.date for each in Granules(state, "t").unread("MOD09GA", None, None, "")}

        assert len(poll()) == 7
        api.add(holding(90))  # it is back, with new dates first
        assert day(90) in poll()
        api.add(holding(70), holding(10))
        del api.items[holding(0).name]
        assert poll() & {day(0), day(10), day(70)} == {day(0), day(70)}
        state.ledger.change("UPDATE feeds SET audited_at = audited_at - 8 * 86400")
        assert poll() & {day(0), day(10), day(70)} == {day(10), day(70)}


@pytest.mark.parametrize("ranges", [True, False])
def test_half_a_body_and_then_silence(project, api, ranges):
    broken = []

    def tamper(request, reply):
        if holding(0).name not in request.path:
            return reply
        broken.append(request.headers["Range"])
        whole = api.files[request.path]
        return Reply(whole, cut=5000, stall=True) if len(broken) == 1 else reply if ranges else whole

    api.tamper = tamper
    project.run()
    assert (len(project.dates()), broken, project.failures()) == (7, [None, "bytes=5000-"], [])


def test_a_poll_that_never_answers_holds_up_no_other_source(project, api):
    on_search(api, lambda request, page: SILENCE)
    drop(project.inbox, holding(0))
    other = (
        (FOLDER + MODIS_TILE).replace("sources.s", "sources.f").replace('"s"', '"f"').replace("s.t", "s.u")
    )
    project.configure(source("stac", api.url, 'timeout = "0.3s"'), MODIS_TILE, other).run()
    assert (len(project.dates("u")), "was silent for 0.3 s" in project.failures()[0]) == (1, True)


def test_retry_after_is_waited_for_even_on_a_post(web, monkeypatch):
    server = web(lambda request: Reply(status=429, headers={"Retry-After": 42}))
    stop, waits = threading.Event(), []
    monkeypatch.setattr(stop, "wait", waits.append)
    with pytest.raises(SourceDown, match="busy"):
        Transport(5, stop).json(server.url, "POST")
    assert (len(server.requests), len(set(waits)), min(waits) > 42) == (4, 3, True)


def test_a_scheduler_paused_across_its_due_time_polls_on(project, api):
    with project.configure(source("stac", api.url, 'poll = "1s"'), MODIS_TILE).start("run") as daemon:
        try:
            eventually(lambda: len(project.dates()) == 7)
            daemon.send_signal(signal.SIGSTOP)
            api.add(holding(7))
            time.sleep(3)
            daemon.send_signal(signal.SIGCONT)
            eventually(lambda: len(project.dates()) == 8)
        finally:
            daemon.terminate()
        daemon.communicate(timeout=60)
    assert len(api.downloads) == 8


@pytest.mark.parametrize("form", ["file://{}", "/vsicurl/{}", "{}", "s3://bucket/a.hdf"])
def test_an_item_cannot_make_us_read_a_local_file(project, api, form):
    (local,) = drop(project.inbox, holding(0))
    api.items[holding(0).name]["assets"]["data"]["href"] = form.format(local)
    project.run()
    assert (str(day(0)) in project.dates(), len(project.failures())) == (False, 1)


def test_an_items_names_cannot_lead_out_of_the_state_folder(project, web):
    api = StacApi(web)
    api.add_item(
        "../../../escape", day(0), {"../../key": ("..%2F..%2F..%2Fescape.hdf", holding(0).content())}
    )
    project.configure(source("stac", api.url), MODIS_TILE).run()
    assert (len(project.dates()), list(project.folder.parent.rglob("*escape*"))) == (1, [])


@pytest.mark.parametrize(
    ("layout", "ranges", "most"), [("COG", True, 0.2), ("COG", False, 1), ("rewritten", True, 1)]
)
def test_only_the_tiles_window_of_a_cog_is_fetched(project, web, tmp_path, layout, ranges, most):
    pixels = np.random.default_rng(0).random((1024, 1024), "float32")
    options = {"driver": "COG", "blocksize": 128} if layout == "COG" else {"tiled": True, "names": ["late"]}
    content = write_tiff(tmp_path / "2021-05-01.tif", pixels, **options).read_bytes()
    api = StacApi(web, "mine")
    api.add_item("scene", day(0), {"data": ("scene.tif", content)})
    api.tamper = lambda request, reply: content if "/files/" in request.path and not ranges else reply
    place = 'bbox = [3.08, 41.44, 3.12, 41.46]\nstart = 2021-01-01\ncrs = "EPSG:3035"\nresolution = 30'
    local = (FOLDER + NDVI_TILE[NDVI_TILE.index("[tiles") :]).replace("sources.s", "sources.f")
    local = local.replace('"s"', '"f"').replace("tiles.t", "tiles.u")
    (project.inbox / "2021-05-01.tif").write_bytes(content)
    project.configure(source("stac", api.url), NDVI_TILE, place, local, place).run()
    remote, whole = (project.raster("composite/2021-05-01.tif", name)["ndvi"] for name in "tu")
    assert np.isfinite(whole).sum() > 5000
    np.testing.assert_array_equal(remote, whole)
    assert api.server.sent < most * len(content) + 5000


def test_a_static_catalog_is_walked(project, web):
    api = StacApi(web)
    api.add(*map(holding, range(4)))
    links = [{"rel": "item", "href": f"items/{name}.json"} for name in api.items]
    api.items[holding(3).name]["bbox"] = [100, 0, 101, 1]
    pages = {
        "/catalog.json": {"type": "Catalog", "links": [{"rel": "child", "href": "./c/collection.json"}]},
        "/c/collection.json": {
            "type": "Collection",
            "id": "c",
            "links": [*links, {"rel": "child", "href": "../catalog.json"}],
        },
    } | {f"/c/items/{name}.json": item for name, item in api.items.items()}
    lost = pages.pop(f"/c/items/{holding(2).name}.json")
    api.tamper = lambda request, reply: pages.get(request.path, reply)
    project.configure(source("stac", f"{api.url}/catalog.json"), MODIS_TILE).run()
    assert (len(project.dates()), "404" in project.failures()[0]) == (2, True)
    pages[f"/c/items/{holding(2).name}.json"] = lost
    project.run()
    assert (len(project.dates()), len(api.downloads), project.failures()) == (3, 3, [])


def test_a_catalog_that_refuses_to_be_asked_by_update_time_is_listed_whole(project, api):
    api.conforms = [*CORE, QUERY]
    api.add(*map(holding, range(7)), updated="2022-01-01T00:00:00Z")
    on_search(api, lambda request, page: Reply(status=400) if "query" in request.json else page)
    project.run()
    api.add(holding(-100), updated="2022-02-01T00:00:00Z")
    project.run()
    assert (len(project.dates()), project.failures()) == (8, [])

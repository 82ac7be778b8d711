"""New granules, and the work that leads to an alert, go first. Otherwise tiles take turns."""

import threading

import numpy as np
import pytest

from kit import forest
from kit.catalogs import StacApi, source
from kit.granules import write_tiff
from kit.project import Recorder, eventually
from tilewatchd.concurrency import Turns
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.service import open_service


def test_urgent_work_goes_first_and_then_owners_alternate():
    turns, order = Turns(1), []

    def work(owner):
        with turns.take(owner, lambda: owner == "urgent"):
            order.append(owner)

    with turns.take("a"):
        threads = [threading.Thread(target=work, args=[each]) for each in ("a", "a", "a", "b", "b", "urgent")]
        for count, thread in enumerate(threads, 1):
            thread.start()
            eventually(lambda count=count: len(turns._waiting) == count)
    for thread in threads:
        thread.join()
    assert order == ["urgent", "b", "a", "b", "a", "a"]


@pytest.mark.parametrize("backfilled", ["another tile", "the same tile"])
def test_a_fresh_alert_does_not_wait_for_a_backfill(project, web, tmp_path, backfilled):
    api, receiver = StacApi(web, "mine", page=999), web(lambda request: b"")

    def publish(date, image):
        content = write_tiff(tmp_path / "a.tif", image).read_bytes()
        api.add_item(str(date), date, {"data": (f"{date}.tif", content)})

    def tile(name, start):
        place = f'bbox = {forest.BOX}\ncrs = "EPSG:32631"\nresolution = 30\ngapfill.enabled = false\n'
        return forest.TILE.replace("tiles.t", f"tiles.{name}") + f"{place}start = {start}\n"

    for number in range(24, 42):
        publish(forest.date_of(number), forest.image(number))
    base = source("stac", api.url, 'poll = "0.2s"'), forest.PRODUCT, forest.webhook(receiver.url)
    project.configure(*base, tile("t", "2018-01-01")).run()
    for day in np.arange("2016-01-01", "2017-12-31", 3, dtype="datetime64[D]"):
        publish(day, forest.image(day.item().month + 11, seed=day.item().toordinal()))
    tiles = (
        [tile("t", "2016-01-01")]
        if backfilled == "the same tile"
        else [tile("t", "2018-01-01"), tile("u", "2016-01-01")]
    )
    stop, before = threading.Event(), len(api.downloads)

    def slowly(request, reply):
        stop.wait(1 if request.path.startswith(("/files/2016", "/files/2017")) else 0)
        return reply

    api.tamper = slowly
    with open_service(
        load_config(project.configure(*base, *tiles).config), stop, executor=Recorder()
    ) as service:
        (watching := threading.Thread(target=service.watch)).start()
        try:
            eventually(lambda: len(api.downloads) > before + 30)
            publish(forest.date_of(42), forest.image(42))
            eventually(lambda: any(each.json["type"] == "alert.confirmed" for each in receiver.requests))
            assert not any("2016-" in each for each in api.downloads)
        finally:
            stop.set()
            watching.join()

"""A place in two UTM zones: what is fetched, and that the results are the same however the granules come."""

import datetime as dt
import threading
import time
from functools import cache

import numpy as np
import pytest
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from rasterio.warp import transform

from kit import real
from kit.catalogs import StacApi, source
from kit.project import Project
from kit.servers import Reply
from tilewatch.granules.image import ANGLES
from tilewatchd.config.loading import load_config
from tilewatchd.queries.tiles import stored_view
from tilewatchd.store.state import read_state

LON, LAT, SIDE = 0.09, 41.66, 40
NATIVE, FOREIGN = "31TBG", "30TYM"
RED = {NATIVE: 1500, FOREIGN: 1600, "31TCG": 1700}
VEGETATION, CLOUD, SNOW = 4, 9, 11
BANDS = ("B04", "B08", "B02", "B03", "B11", "B12")
DAY = dt.date(2023, 6, 2)


def tile(half=0.0015, name="t"):
    return f"""
[tiles.{name}]
source = "s"
products = ["sentinel-2-l2a"]
bbox = {[LON - half, LAT - half, LON + half, LAT + half]}
start = 2023-06-01
screening.pixels = false
{real.only("composite")}"""


@cache
def tiff(zone, value, columns, dtype="uint16"):
    """800 m around the place. Outside `columns` it has no data."""
    (x,), (y,) = transform("EPSG:4326", crs := f"EPSG:326{zone}", [LON], [LAT])
    pixels = np.zeros((SIDE, SIDE), dtype)
    pixels[:, slice(*columns)] = value
    corner = Affine(20, 0, x // 20 * 20 - 400, 0, -20, y // 20 * 20 + 400)
    with MemoryFile() as memory:
        with memory.open("GTiff", SIDE, SIDE, 1, crs, corner, dtype) as file:
            file.write(pixels, 1)
        return memory.read()


class Archive(StacApi):
    def __init__(self, web):
        super().__init__(web, "sentinel-2-l2a", page=100)

    def put(self, square, day=DAY, scl=VEGETATION, columns=(0, SIDE), satellite="S2A", baseline="0510"):
        name = f"{satellite}_MSIL2A_{day:%Y%m%d}T103000_N{baseline}_R051_T{square}_20240101T000000"
        values = dict.fromkeys(BANDS, 4000) | {"B04": RED[square], "SCL": scl}
        files = {key: (f"{name}-{key}.tif", tiff(square[:2], each, columns)) for key, each in values.items()}
        self.add_item(name, day, files, **{"s2:processing_baseline": f"{baseline[:2]}.{baseline[2:]}"})
        return name

    def fetched(self, name):
        return sorted(path[-7:-4] for path in self.downloads if name in path)


@pytest.fixture
def archive(web, project):
    api = Archive(web)
    project.configure(source("stac", api.url), tile())
    return api


def images(project, name="t"):
    with read_state(project.state) as state:
        view = stored_view(state, load_config(project.config).tile(name))
        return [
            each.read(view.frame.grid, ["red"]) for year in view.years() for each in view.observations(year)
        ]


def reds(project):
    """The stored numbers that each image has."""
    values = (each.bands["red"][np.isfinite(each.bands["red"])] for each in images(project))
    return [sorted({round(float(value) * 10000 + 1000) for value in own}) for own in values]


def assert_as_if_undisturbed(project, tmp_path):
    fresh = Project(tmp_path / f"fresh-{time.monotonic_ns()}").configure(project.config.read_text())
    fresh.run()
    assert (project.failures(), project.ask("status")["tiles"][0]["held"]) == ([], [])
    assert (project.ask("images", "t"), project.contents()) == (fresh.ask("images", "t"), fresh.contents())
    for one, other in zip(images(project), images(fresh), strict=True):
        np.testing.assert_array_equal(one.flags, other.flags)
        np.testing.assert_array_equal(one.bands["red"], other.bands["red"])


def test_the_native_zone_wins_and_the_other_copy_is_never_asked_for(project, archive):
    foreign, native = archive.put(FOREIGN), archive.put(NATIVE)
    project.run()
    assert (reds(project), archive.fetched(foreign), len(archive.fetched(native))) == ([[1500]], [], 7)
    assert (project.run(), len(archive.downloads), project.ask("status")["tiles"][0]["backlog"]) == ([], 7, 0)


def test_the_native_copy_wins_when_it_comes_late_even_where_only_its_mask_sees_cloud(
    project, archive, tmp_path
):
    later = DAY + dt.timedelta(5)
    archive.put(FOREIGN), archive.put(FOREIGN, later)
    project.run()
    assert reds(project) == [[1600], [1600]]
    archive.put(NATIVE), archive.put(NATIVE, later, CLOUD)
    project.run()
    assert reds(project) == [[1500], []]
    assert_as_if_undisturbed(project, tmp_path)


def test_skipped_copies_stand_in_when_the_preferred_are_withdrawn_with_nothing_held(
    project, archive, tmp_path
):
    days = [DAY + dt.timedelta(number) for number in range(5)]
    natives = [(archive.put(FOREIGN, day), archive.put(NATIVE, day))[1] for day in days]
    project.run()
    for name in natives:
        del archive.items[name]
    project.run()
    assert reds(project) == [[1600]] * 5
    assert_as_if_undisturbed(project, tmp_path)


def test_the_other_copy_stands_in_while_the_preferred_one_fails(project, archive):
    archive.put(FOREIGN), archive.put(NATIVE)
    archive.tamper = lambda request, reply: Reply(status=404) if NATIVE in request.path else reply
    project.run()
    assert (reds(project), len(project.failures())) == ([[1600]], 1)
    archive.tamper = lambda request, reply: reply
    project.run()
    assert (reds(project), project.failures()) == ([[1500]], [])


@pytest.mark.parametrize("baseline", ["0510", "0511"], ids=["revised", "reprocessed"])
def test_a_skipped_copy_is_fetched_when_the_preferred_one_loses_ground(project, archive, tmp_path, baseline):
    archive.put(FOREIGN)
    old = archive.put(NATIVE)
    project.run()
    del archive.items[old]
    archive.put(NATIVE, columns=(0, 20), baseline=baseline)
    project.run()
    assert reds(project) == [[1500, 1600]]
    assert_as_if_undisturbed(project, tmp_path)


def test_two_halves_together_make_a_third_granule_needless(project, archive):
    foreign, _, _ = (
        archive.put(FOREIGN),
        archive.put(NATIVE, columns=(0, 22)),
        archive.put("31TCG", columns=(18, 40)),
    )
    project.run()
    assert (reds(project), archive.fetched(foreign)) == ([[1500, 1700]], [])


def test_at_a_swaths_edge_qa_shows_that_a_granule_adds_no_ground(project, archive):
    foreign, _ = archive.put(FOREIGN, columns=(0, 18)), archive.put(NATIVE, columns=(0, 22))
    project.run()
    assert (reds(project), archive.fetched(foreign)) == ([[1500]], ["SCL"])


@pytest.mark.parametrize("second", [VEGETATION, SNOW])
def test_another_overpass_of_the_day_is_fetched_and_seen_through_the_first_ones_cloud(
    project, archive, second
):
    archive.put(NATIVE, scl=CLOUD), archive.put(FOREIGN, scl=second, satellite="S2B")
    project.run()
    assert reds(project) == [[1600]]


def test_a_landsat_scenes_zone_is_the_one_that_its_item_states(project, web):
    api = StacApi(web, "landsat-c2-l2")
    for row, zone, projection in ((30, 30, {"proj:epsg": 32630}), (31, 31, {"proj:code": "EPSG:32631"})):
        name, values = (
            f"LC08_L2SP_1990{row}_20230602_02_T1",
            {"red": 10000, "nir08": 20000, "qa_pixel": 21824},
        )
        files = {key: (f"{name}-{key}.tif", tiff(zone, each, (0, SIDE))) for key, each in values.items()}
        api.add_item(name, DAY, files, **projection)
    project.configure(source("stac", api.url), tile().replace("sentinel-2-l2a", "landsat-c2-l2")).run()
    assert (project.dates(), ["199031" in each for each in api.downloads]) == ([str(DAY)], [True] * 3)


def test_a_cloudy_day_costs_only_its_qa_and_is_still_listed_and_snow_keeps_its_bands(
    project, archive, tmp_path
):
    days = [DAY + dt.timedelta(number) for number in range(3)]
    names = [archive.put(NATIVE, *each) for each in zip(days, (CLOUD, SNOW, VEGETATION), strict=True)]
    project.run()
    assert [len(archive.fetched(each)) for each in names] == [1, 7, 7]
    assert (project.ask("images", "t")[0]["verdict"], reds(project)) == ("too_cloudy", [[], [1500], [1500]])

    # The same files in a folder are read whole.
    for path, content in archive.files.items():
        scene, layer = path.removeprefix("/files/").split("-")
        (project.inbox / scene).mkdir(exist_ok=True)
        (project.inbox / scene / layer).write_bytes(content)
    whole = Project(tmp_path / "whole").configure(f'[sources.s]\nkind = "folder"\npath = "{project.inbox}"')
    whole.configure(whole.config.read_text(), tile(), "resolution = 10").run()
    assert reds(whole)[0] == [1500]
    assert (project.ask("images", "t"), project.contents()) == (whole.ask("images", "t"), whole.contents())


def test_a_cloudy_hls_scene_lists_the_same_layers_as_a_clear_one(project, web):
    api = StacApi(web, "HLSS30_2.0")
    for number, fmask in enumerate((0b10, 0)):
        name, day = f"HLS.S30.T31TBG.202315{3 + number}T103000.v2.0", DAY + dt.timedelta(number)
        values = dict.fromkeys(("B04", "B8A", "SZA", "VZA", "SAA", "VAA"), 900) | {"Fmask": fmask}
        files = {key: (f"{name}.{key}.tif", tiff(31, each, (0, SIDE))) for key, each in values.items()}
        api.add_item(name, day, files)
    project.configure(source("stac", api.url), tile().replace("sentinel-2-l2a", "HLSS30")).run()
    cloudy, clear = images(project)
    assert (len(api.downloads), cloudy.clear.any(), clear.clear.any()) == (1 + 7, False, True)
    assert [*cloudy.bands, *cloudy.angles] == [*clear.bands, *clear.angles] == ["red", *ANGLES]


def test_a_cloudy_day_stays_cloudy_when_the_tile_shrinks(project, archive, tmp_path):
    archive.put(FOREIGN, scl=CLOUD), archive.put(NATIVE, scl=CLOUD)
    project.run()
    project.configure(source("stac", archive.url), tile(half=0.001)).run()
    assert len(archive.downloads) == 1
    assert_as_if_undisturbed(project, tmp_path)


def test_a_tile_with_screening_off_gets_every_band_and_changes_nothing_for_its_neighbour(project, archive):
    archive.put(NATIVE, scl=CLOUD)
    project.configure(project.config.read_text(), tile(name="u"), "screening.enabled = false").run()
    assert (reds(project), np.isfinite(images(project, "u")[0].bands["red"]).any()) == ([[]], True)
    assert len(archive.downloads) == 7
    project.configure(source("stac", archive.url), tile(), "screening.enabled = false").run()
    assert reds(project) == [[1500]]
    assert project.run() == []


def test_a_recovered_ledger_fetches_nothing_again(project, archive):
    archive.put(FOREIGN), archive.put(NATIVE), archive.put(NATIVE, DAY + dt.timedelta(1), CLOUD)
    project.run()
    before = len(archive.downloads), reds(project)
    for path in project.state.glob("ledger.sqlite*"):
        path.unlink()
    project.invoke("recover")
    project.run()
    assert (len(archive.downloads), reds(project)) == before


def test_bands_come_side_by_side_within_the_four_connections_of_a_copernicus_account(
    project, web, monkeypatch
):
    api, lock, busy, peaks = Archive(web), threading.Lock(), [], {}

    def tamper(request, reply):
        if request.path.endswith("/token"):
            return {"access_token": "secret", "expires_in": 600}
        if "/files/" in request.path:
            with lock:
                busy.append(request)
                peaks[len(api.items)] = max(len(busy), peaks.get(len(api.items), 0))
            time.sleep(0.1)
            with lock:
                busy.remove(request)
        return reply

    api.tamper = tamper
    monkeypatch.setenv("CDSE_USERNAME", "me")
    monkeypatch.setenv("CDSE_PASSWORD", "secret")
    own = source("copernicus", api.url)
    api.put(NATIVE)
    project.configure(own, tile()).run()
    api.put(NATIVE, DAY + dt.timedelta(1)), api.put(NATIVE, DAY + dt.timedelta(2))
    project.configure(
        own, tile(), own.replace("sources.s", "sources.z"), tile(name="u").replace('"s"', '"z"')
    )
    project.run()
    assert (peaks[1] > 1, max(peaks.values()), project.failures()) == (True, 4, [])


def test_check_and_status_name_the_longest_gap_and_check_counts_each_overpass_once(project, archive):
    archive.collection = "sentinel-2-c1-l2a"
    for number in (0, 5, 10, 380, 385):
        archive.put(FOREIGN, DAY + dt.timedelta(number), CLOUD)
        archive.put(NATIVE, DAY + dt.timedelta(number), CLOUD)
    project.configure(source("earth-search", archive.url), tile())
    (trial,) = project.ask("check")
    assert trial["download_bytes"] == pytest.approx(sum(map(len, archive.files.values())) / 2, rel=0.01)
    project.run()
    assert trial["longest_gap"] == project.ask("status")["tiles"][0]["longest_gap"]
    for command in ("check", "status"):
        said = " ".join(project.invoke(command).stdout.split())
        assert "Longest gap: 370 days, from 2023-06-12 to 2024-06-16 but that is far more" in said
        assert 'kind = "planetary-computer"' in said

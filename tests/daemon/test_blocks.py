"""How a tile is cut into blocks, and where they run, changes no result."""

import threading

import numpy as np
import pytest
import shapely

from kit import district, every_stage, real
from kit.granules import FOLDER, NDVI_TILE, write_tiff
from kit.project import Project, bands_of
from kit.vectors import write_shapes
from tilewatchd.config.loading import load_config
from tilewatchd.demo.landscape import random_field
from tilewatchd.runtime.service import open_service

ONE_BLOCK = 512


def cut(size):
    return f"[compute]\nblock_size = {size}"


def outcome(project):
    """Every file's bytes, and every alert but for its id, which is drawn by lot."""
    assert project.failures() == []
    alerts = [each | {"id": None} for each in project.ask("alerts")]
    return (
        project.contents()
        | project.contents("work")
        | {"alerts": alerts, "images": project.ask("images", "t")}
    )


def share_out_every_block(monkeypatch):
    """As on a vast tile."""
    monkeypatch.setattr("tilewatchd.planning.spreading._LONGEST_JOB", 0)


@pytest.mark.slow
def test_romania_is_the_same_in_one_block_in_awkward_ones_and_on_dask(tmp_path, data, dask, monkeypatch):
    dask.start()
    whole = outcome(real.watch(tmp_path / "whole", data, "romania"))
    assert sum(each["kind"] == "break" for each in whole["alerts"]) >= 5
    monkeypatch.setattr("tilewatchd.store.layers._HELD_BYTES", 200_000)  # so that some blocks wait on disk
    awkward = Project(tmp_path / "awkward").configure(real.config(data, "romania"), cut(71))
    assert "_take_step" in awkward.run()
    assert outcome(awkward) == whole
    share_out_every_block(monkeypatch)
    far = Project(tmp_path / "far").configure(
        real.config(data, "romania"), cut(64), f'scheduler = "{dask.address}"'
    )
    with open_service(load_config(far.config), threading.Event()) as service:
        assert service.catch_up()
    assert outcome(far) == whole


@pytest.mark.slow
def test_two_sensors_with_angles_are_the_same_in_blocks(tmp_path, monkeypatch):
    share_out_every_block(monkeypatch)
    projects = [every_stage.project_in(tmp_path / str(e), (74, 80), 2, cut(e)) for e in (ONE_BLOCK, 64)]
    for each in projects:
        each.run()
    assert {"rpv", "outliers", "zones", "pia"} <= {
        each.name for each in projects[0].state.glob("products/t/*")
    }
    assert outcome(projects[1]) == outcome(projects[0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "ima", "ssm"])
def test_a_tile_that_is_larger_than_its_samples_is_the_same_in_blocks(tmp_path, data, method, monkeypatch):
    """With a mask that leaves whole blocks empty, and elevation that ends at its edge."""
    share_out_every_block(monkeypatch)
    settings = f'mask = "land.gpkg"\nperiod = "month"\ngapfill = {{ method = "{method}", smooth = true'
    settings += " }" if method == "ima" else ', elevation = "dem.tif" }'
    heights = 300 * random_field(np.random.default_rng(0), (270, 270), 30)
    heights[:, :80] = np.nan
    land = shapely.box(district.LEFT + 800, district.TOP - 2700, district.LEFT + 2700, district.TOP)
    found = []
    for size in (ONE_BLOCK, 64 if method == "auto" else 97):
        project = Project(tmp_path / str(size)).configure(district.TILE, settings, cut(size))
        district.mirror(project.inbox, data, 270, slice(30, 44))
        write_tiff(project.folder / "dem.tif", heights, district.LEFT, district.TOP, 10, district.CRS)
        write_shapes(project.folder / "land.gpkg", [("land", land)], district.CRS)
        project.run()
        found.append(outcome(project))
    flags = {
        int(e)
        for path in project.state.glob("products/t/filled/*/*")
        for e in np.unique(bands_of(path)["flag"])
    }
    assert flags >= {0, 4, 12}
    assert found[1] == found[0]


def test_a_granule_is_stored_the_same_in_strips(tmp_path, data, monkeypatch):
    stored = []
    for pixels in (10**6, 3000):
        monkeypatch.setattr("tilewatch.blocks._STRIP_PIXELS", pixels)
        project = Project(tmp_path / str(pixels)).configure(district.TILE, "resolution = 15", real.only())
        district.mirror(project.inbox, data, 150, slice(40, 42))
        project.run()
        stored.append([bands_of(each) for each in sorted(project.state.glob("observations/t/*/*.tif"))])
    assert len(stored[0]) == 2
    np.testing.assert_equal(stored[1], stored[0])


def test_a_block_has_at_least_64_pixels_a_side(project):
    result = project.configure(FOLDER, NDVI_TILE, cut(63)).invoke("check")
    assert (result.exit_code, "block_size" in result.output, "64" in result.output) == (2, True, True)

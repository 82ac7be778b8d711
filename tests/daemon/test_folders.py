"""Files in a folder: bad ones, ones on other grids, and ones that come and go."""

import os
import shutil

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform

from kit.granules import FOLDER, MODIS_TILE, NDVI_TILE, day, drop, holding, write_tiff

UNSCREENED = "[tiles.t.screening]\nenabled = false"


def test_a_bad_file_is_set_aside_until_it_is_whole(project):
    project.configure(FOLDER, MODIS_TILE)
    cut, text, _ = drop(project.inbox, *map(holding, range(3)))
    cut.write_bytes(cut.read_bytes()[:5000])
    text.write_text("not a raster at all")
    result = project.command("run", "--once")
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    assert project.dates() == [str(day(2))]
    status = project.invoke("status").stdout
    assert f"{cut.name}: it is truncated or damaged" in status
    assert f"{text.name}: it is not a raster" in status

    drop(project.inbox, holding(0))
    text.unlink()
    assert project.command("run", "--once").returncode == 0
    assert (project.dates(), project.failures()) == ([str(day(0)), str(day(2))], [])


def test_a_running_daemon_notices_a_file_that_comes_is_rewritten_or_goes(project):
    first, second = drop(project.inbox, holding(0), holding(1))
    with project.configure(FOLDER, MODIS_TILE).running() as catch_up:
        catch_up()
        assert catch_up() == []
        times = first.stat()
        first.write_bytes(first.read_bytes())
        os.utime(first, ns=(times.st_atime_ns, times.st_mtime_ns))
        assert catch_up().count("decode") == 1
        second.unlink()
        drop(project.inbox, holding(2))
        catch_up()
    assert project.dates() == [str(day(0)), str(day(2))]


def test_a_missing_or_emptied_folder_withdraws_nothing(project):
    drop(project.inbox, *map(holding, range(12)))
    project.configure(FOLDER, MODIS_TILE).run()
    before = project.contents()
    shutil.rmtree(project.inbox)
    project.run()
    assert "cannot list" in project.failures()[0]
    project.inbox.mkdir()
    project.run()
    assert (project.contents(), project.failures()) == (before, [])


def test_keep_removed_lets_a_folder_be_cleared_out(project):
    first, _ = drop(project.inbox, holding(0), holding(1))
    project.configure(FOLDER, "keep_removed = true", MODIS_TILE).run()
    first.unlink()
    project.run()
    assert len(project.dates()) == 2


def test_an_unreadable_reprocessing_leaves_the_old_edition_in_use(project):
    drop(project.inbox, holding(0))
    project.configure(FOLDER, MODIS_TILE).run()
    before = project.contents("observations")
    drop(project.inbox, holding(0, delay_days=99))[0].write_bytes(b"")
    project.run()
    assert (project.contents("observations"), len(project.failures())) == (before, 1)


def test_a_failing_source_holds_up_no_other(project):
    drop(project.inbox, holding(0))
    broken = FOLDER.replace("sources.s", "sources.gone").replace("inbox", "nowhere")
    project.configure(
        broken, MODIS_TILE.replace('"s"', '"gone"').replace("tiles.t", "tiles.u"), FOLDER, MODIS_TILE
    )
    project.run()
    assert (len(project.dates()), len(project.failures())) == (1, 1)


def coordinates(left, top, rows=20, columns=20):
    """Each value spells out its own pixel's place, as kilometres east plus a thousandth of those south."""
    x, y = left + 30 * (np.arange(columns) + 0.5), top - 30 * (np.arange(rows)[:, None] + 0.5)
    return ((x - 500_000) // 30 / 100 + (4_600_000 - y) // 30 / 10_000).astype("float32")


def test_neighbouring_scenes_of_one_day_are_mosaicked(project):
    for name, left in (("west", 500_000), ("east", 500_450)):
        write_tiff(project.inbox / f"{name}_2021-06-02.tif", coordinates(left, 4_600_000), left=left)
    project.configure(FOLDER, NDVI_TILE, UNSCREENED).run()
    assert (
        project.raster("composite/2021-06-02.tif")["ndvi"] == coordinates(500_000, 4_600_000, 20, 35)
    ).all()


@pytest.mark.parametrize(
    "grid", ["", 'crs = "EPSG:4326"', 'crs = "EPSG:3035"\nresolution = 20', "resolution = 90"]
)
def test_every_pixel_lands_in_its_place_on_any_grid(project, grid):
    write_tiff(project.inbox / "2021-06-02.tif", coordinates(500_000, 4_600_000, 60, 60))
    project.configure(FOLDER, NDVI_TILE, "bbox = [3.003, 41.54, 3.015, 41.549]", grid, UNSCREENED).run()
    with rasterio.open(project.state / "products/t/composite/2021-06-02.tif") as file:
        values = file.read(1)
        rows, columns = np.nonzero(np.isfinite(values))
        centres = file.xy(rows, columns)
        x, y = np.array(transform(file.crs, "EPSG:32631", *centres))
        lon, lat = np.array(transform(file.crs, "EPSG:4326", *centres))
    expected = ((x - 500_000) // 30 / 100 + (4_600_000 - y) // 30 / 10_000).astype("float32")
    assert (values[rows, columns] == expected).all()
    assert (lon.min(), lat.min(), lon.max(), lat.max()) == pytest.approx(
        (3.003, 41.54, 3.015, 41.549), abs=1.2e-3
    )


def test_a_changed_grid_is_rebuilt_and_never_mixed(project):
    for number in range(3):
        write_tiff(project.inbox / f"{day(8 * number)}.tif", coordinates(500_000, 4_600_000))
    project.configure(FOLDER, NDVI_TILE, UNSCREENED).run()
    project.configure(FOLDER, NDVI_TILE, "resolution = 100", UNSCREENED).run()
    project.invoke("prune", "t")
    rasters = list(project.state.rglob("*.tif"))
    assert len(rasters) == 9
    for path in rasters:
        with rasterio.open(path) as file:
            assert file.res == (100, 100)


def test_our_own_products_are_not_taken_for_granules(project):
    write_tiff(project.folder / "2021-06-02.tif", coordinates(500_000, 4_600_000))
    project.configure(FOLDER.replace("inbox", "."), NDVI_TILE, UNSCREENED).run()
    assert project.run() == []


def test_status_says_why_a_tile_is_empty(project):
    project.configure(FOLDER, NDVI_TILE, "bbox = [10, 10, 10.01, 10.01]")
    assert "tilewatch run" in project.invoke("status").stdout
    project.run()
    assert "lists no granule" in project.invoke("status").stdout
    write_tiff(project.inbox / "2021-06-02.tif", coordinates(500_000, 4_600_000))
    project.run()
    assert "check bbox" in project.invoke("status").stdout

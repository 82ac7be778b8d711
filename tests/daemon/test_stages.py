"""The products of a simulated tile, against the truth that it was made from."""

import json

import numpy as np
import pytest
import shapely
from rasterio.warp import transform

from kit.granules import FOLDER, MODIS_TILE, NDVI_TILE, day, drop, holding, write_declining_stack
from kit.project import Project
from tilewatchd.demo.archive import grid_of
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.stages.composite import composites

LAND = Landscape((48, 48), seed=2)
HONEST = Sensor(cloudiness=0.3, blind_days=0)


@pytest.fixture(scope="module")
def tile(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("stages") / "project")
    drop(project.inbox, *(holding(number, HONEST, land=LAND) for number in range(120)))
    project.configure(FOLDER, '[tiles.t]\nsource = "s"\nproducts = ["MOD09GA"]').run()
    return project


def test_rpv_maps_show_the_simulated_surface(tile):
    maps, truth = tile.raster("rpv/nir/2021-06-10.tif"), LAND.surface(day(48))
    land = ~LAND.water & (maps["flag"] == 0)
    assert list(maps)[:5] == ["rho", "k", "theta", "cost", "count"]
    assert land.mean() > 0.9
    assert np.median(np.abs(maps["rho"] / truth.rho[1] - 1)[land]) < 0.06
    assert np.median(np.abs(maps["theta"] - truth.theta)[land]) < 0.03


def test_invariant_areas_hold_the_rock_and_their_outlines_lie_on_it(tile):
    statistics = tile.raster("pia/statistics.tif")
    steady = statistics["invariant"] == 1
    spread = statistics["nir_sd"]
    assert steady[LAND.stable].mean() > 0.9
    assert np.median(spread[LAND.stable]) < np.nanmedian(spread[~LAND.stable])
    assert not steady[LAND.water].any()
    areas = json.loads((tile.state / "products/t/pia/areas.geojson").read_text())["features"]
    outlines = shapely.union_all([shapely.geometry.shape(each["geometry"]) for each in areas])
    grid, (rows, columns) = grid_of(LAND.shape), np.indices(LAND.shape).reshape(2, -1) + 0.5
    lon, lat = transform(grid.crs, "EPSG:4326", grid.left + columns * grid.dx, grid.top - rows * grid.dy)
    assert (shapely.contains_xy(outlines, lon, lat) == steady.ravel()).all()
    assert sum(each["properties"]["pixels"] for each in areas) == steady.sum()


def test_fills_keep_observed_pixels_and_follow_the_truth_elsewhere(tile):
    errors = []
    for path in sorted((tile.state / "products/t/composite").iterdir()):
        observed, filled = (
            tile.raster(f"composite/{path.name}")["ndvi"],
            tile.raster(f"filled/ndvi/{path.name}"),
        )
        seen = np.isfinite(observed)
        assert (filled["value"][seen] == observed[seen]).all()
        assert ((filled["flag"] == 0) == seen).all()
        made = ~seen & np.isfinite(filled["value"])
        assert not (filled["value"][made] % 2**-13).any()
        assert not (filled["sd"][made] % 2**-13).any()
        assert (filled["sd"][made] > 0).all()
        red, nir = LAND.surface(day(4) + (np.datetime64(path.stem) - np.datetime64(day(0))).item()).rho[:2]
        errors += list((filled["value"] - (nir - red) / (nir + red))[~seen & ~LAND.water])
    assert len(errors) > 20
    assert np.abs(errors).mean() < 0.04


def test_the_trend_map_has_sens_slope_per_year(project):
    write_declining_stack(project.inbox / "stack.tif")
    project.configure(FOLDER, NDVI_TILE, 'period = "month"').run()
    maps = project.raster("trend/ndvi.tif")
    assert maps["slope"][:8, :8] == pytest.approx(-0.03, abs=0.006)
    assert maps["slope"][8:] == pytest.approx(0, abs=0.006)
    assert (maps["p"][:8, :8] < 0.001).all()


def test_a_failing_stage_holds_up_no_other_and_is_tried_again(project, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    drop(project.inbox, *map(holding, range(20)))
    with monkeypatch.context() as patch:
        patch.setattr(composites, "write_raster", full_disk)
        project.configure(FOLDER, MODIS_TILE).run()
    assert "No space left" in project.failures()[0]
    assert list(project.state.glob("products/t/rpv/red/*.tif"))
    assert set(project.run()) == {"compose", "fill", "count_classes", "list_areas"}
    assert project.failures() == []

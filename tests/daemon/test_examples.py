"""The configs in docs/examples, run on real granules with the real command."""

import datetime as dt
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
from rasterio.warp import transform

from kit.catalogs import cmr_archive
from kit.project import bands_of
from tilewatch.granules.dates import date_in_text
from tilewatchd.config.loading import load_config
from tilewatchd.demo.archive import Holding

ROOT = Path(__file__).parents[2]


def run_example(project, data, name, edit=lambda text: text):
    (project.folder / "data").symlink_to(data)
    project.configure(edit((ROOT / "docs/examples" / name).read_text()))
    result = project.command("run", "--once", installed=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert all("event" in json.loads(line) for line in result.stderr.splitlines())
    project.state = load_config(project.config).state_dir


@pytest.mark.slow
def test_a_sentinel_2_cube_gets_verdicts_statistics_fills_and_a_trend(project, data):
    run_example(project, data, "sentinel-2-netcdf.toml")
    images = project.ask("images", "romania")
    assert (len(images), images[0]["date"], images[-1]["date"]) == (140, "2015-08-01", "2021-01-01")
    assert set(Counter(each["verdict"] for each in images)) == {"accepted", "rejected", "too_cloudy"}

    statistics = project.raster("pia/statistics.tif", "romania")
    assert 0.02 < np.median(statistics["red_mean"]) < 0.06 < 0.2 < np.median(statistics["nir_mean"])
    filled = [bands_of(path) for path in sorted((project.state / "products/romania/filled/ndvi").iterdir())]
    assert len(filled) == 66
    assert all(
        (np.abs(each["value"]) <= 1).all() and set(np.unique(each["flag"])) <= {0, 1, 4} for each in filled
    )
    assert np.median(project.raster("filled/ndvi/2017-07-01.tif", "romania")["value"]) > 0.8
    with rasterio.open(project.state / "products/romania/trend/ndvi.tif") as file:
        assert (file.crs.to_epsg(), file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"]) == (3035, "COG")
        assert (file.bounds.left, file.bounds.top) == pytest.approx((5271982.58, 2533004.21), abs=0.01)
        assert (file.descriptions[0], file.units[0]) == ("slope", "1/year")
        assert np.isfinite(file.read(1)).all()

    # Model-labelled from true-colour pictures: a road built by 2017, and two clearings cut by summer 2019.
    years = project.raster("breaks/ndvi.tif", "romania")["year"]
    assert (years[[8, 71, 47], [36, 47, 65]] // 1).tolist() == [2017, 2019, 2019]
    assert np.isfinite(years[60:, :5]).sum() <= 1, "of 200 standing pixels, one errs in the autumn of 2017"
    assert not project.raster("breaks/ndvi.tif", "romania")["alerted"][60:, :5].any()

    catalog = pystac.Catalog.from_file(project.state / "products/catalog.json")
    listed = {Path(item.assets["data"].get_absolute_href()) for item in catalog.get_items(recursive=True)}
    assert listed == {
        path for path in project.state.glob("products/**/*") if path.suffix in (".tif", ".geojson", ".csv")
    }


def test_mod13a2_from_a_catalog_lands_on_the_coast_of_gabon(project, data):
    revised = dt.datetime(2025, 9, 1, tzinfo=dt.UTC)
    files = (data / "mod13a2-native-series").iterdir()
    with cmr_archive(
        [Holding(each.stem, date_in_text(each.name), revised, each.read_bytes) for each in files]
    ) as cmr:
        on_loopback = f'kind = "earthdata"\nurl = "{cmr.url}/search"'
        run_example(
            project,
            data,
            "mod13a2-catalog.toml",
            lambda text: text.replace('kind = "earthdata"', on_loopback),
        )
    assert Counter(each["product"] for each in project.ask("images", "gabon")) == {
        "MOD13A2": 10,
        "MYD13A2": 2,
    }
    paths = sorted((project.state / "products/gabon/filled/ndvi").iterdir())
    assert len(paths) == 10
    for path in paths:
        with rasterio.open(path) as file:
            values = file.read(1)
            forest, atlantic = file.sample(
                zip(*transform("EPSG:4326", file.crs, [9.7, 8.8], [-1.3, -1.9]), strict=True)
            )
        assert np.float32(-0.2) <= np.nanmin(values) < np.nanmax(values) <= 1
        assert forest[0] > 0.4
        assert np.isnan(atlantic[0])
    assert not list((project.state / "scratch").iterdir()), "downloads are deleted"


def test_mod09ga_as_hdf4_and_as_layers(project, data):
    run_example(project, data, "mod09ga-folders.toml")
    with rasterio.open(next(project.state.glob("observations/antarctica/2008/2008-10-22*"))) as file:
        red = file.read(file.descriptions.index("red") + 1, masked=True) * file.scales[0]
    assert (red.count(), red.mean()) == (14_643, pytest.approx(0.8343, abs=5e-5))
    wide, near, other = project.ask("images", "pamplona")
    assert (near["date"], near["verdict"]) == ("2021-08-11", "provisional")
    assert near["valid_fraction"] > 0.7
    assert all(each["valid_fraction"] == 0 and "35 degrees" in each["reason"] for each in (wide, other))


def test_the_commented_config_is_valid():
    assert load_config(ROOT / "config.toml").tiles

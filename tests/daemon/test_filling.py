"""The gap-filling stage, and the commands beside it."""

import csv

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform

from kit.granules import FOLDER, MODIS_TILE, NDVI_TILE, drop, holding, write_tiff
from kit.project import bands_of
from kit.simulated import cloudy_ndvi
from tilewatch import fill_gaps
from tilewatchd.demo.landscape import random_field

PLAIN = FOLDER, NDVI_TILE, "screening.enabled = false\ntrend.enabled = false\nseasonality.enabled = false"


def write_images(project, cube, dates):
    for image, date in zip(cube, dates, strict=True):
        write_tiff(project.inbox / f"{date}.tif", image)


def test_the_newest_fill_is_provisional_and_a_new_image_refills_only_its_neighbours(project):
    # Over five years, or the first years' neighbourhoods would reach forward to the newest images.
    cube = cloudy_ndvi(12, count=72)[0]
    dates = np.arange("2015-01", "2021-01", dtype="datetime64[M]").astype("datetime64[D]")
    write_images(project, cube[:69], dates[:69])
    project.configure(*PLAIN, 'period = "month"').run()
    newest, before = f"filled/ndvi/{dates[68]}.tif", project.stamps()
    first = project.raster(newest)
    assert set(first["flag"].flat) == {0, 4}
    write_images(project, cube[69:], dates[69:])
    project.run()
    assert set(project.raster(newest)["flag"].flat) == {0, 1}
    assert (project.raster(newest)["value"] != first["value"]).any()
    changed = sorted(
        name[-14:-4]
        for name, stamp in before.items()
        if "filled/" in name and project.stamps()[name] != stamp
    )
    assert changed == [str(each) for each in dates[66:69]]


def test_elevation_and_stations_explain_what_neighbours_cannot(project):
    rng, dates = np.random.default_rng(0), np.datetime64("2021-05-01") + 8 * np.arange(5)
    height, front = 300 * random_field(rng, (60, 60), 8), random_field(rng, (60, 60), 45, smooth=True)
    weather = np.zeros((5, 60, 60))
    weather[2] = 3 * front - 0.006 * height
    truth = (0.5 + 0.02 * weather + rng.normal(0, 0.002, weather.shape)).astype("float32")
    cube = truth.copy()
    cube[2, :, 25:] = np.nan
    write_images(project, cube, dates)
    write_tiff(project.folder / "dem.tif", height)
    rows, columns = rng.integers(0, 60, (2, 25))
    lons, lats = transform("EPSG:32631", "EPSG:4326", 500_015 + 30 * columns, 4_599_985 - 30 * rows)
    lines = [
        f"S{n};{date};{lons[n]};{lats[n]};{height[at]};{15 + image[at]}".replace(".", ",")
        for date, image in zip(dates, weather, strict=True)
        for n, at in enumerate(zip(rows, columns, strict=True))
    ]
    (project.folder / "stations.csv").write_text(
        "\n".join(["Station;Date;Lon;Lat;Altitude (m);Temperature", *lines])
    )
    errors = []
    for extra in ("", 'elevation = "dem.tif"', 'elevation = "dem.tif"\nstations = "stations.csv"'):
        project.configure(*PLAIN, '[tiles.t.gapfill]\nmethod = "tpswc"', extra).run()
        errors.append(np.abs(project.raster(f"filled/ndvi/{dates[2]}.tif")["value"] - truth[2]).mean())
    assert errors[2] < 0.7 * errors[1] < 0.7 * errors[0]
    (project.folder / "stations.csv").write_text(
        "date,lon,lat,temperature\n2021-05-01,3,41,warm\n2021-05-02,3,41,9"
    )
    project.run()
    assert "stations.csv, line 2: temperature 'warm' is not a number" in project.failures()[0]


def test_smoothing_replaces_and_flags_an_outlier(project):
    cube, dates = cloudy_ndvi(30, gap=0, count=5)
    cube[2, 9, 9] -= 0.3
    write_images(project, cube, dates)
    project.configure(*PLAIN, "gapfill.smooth = true").run()
    filled = project.raster(f"filled/ndvi/{dates[2]}.tif")
    assert (filled["flag"][9, 9], filled["value"][9, 9]) == (5, pytest.approx(cube[2, 9, 9] + 0.3, abs=0.04))
    assert np.mean(filled["flag"] == 0) > 0.97


def test_a_sac_composite_records_its_class_day_and_count(project):
    drop(project.inbox, *map(holding, range(8)))
    project.configure(FOLDER, MODIS_TILE, 'composite.method = "sac"\nscreening.enabled = false').run()
    made = project.raster("composite/2021-05-01.tif")
    seen = made["count"] > 0
    assert {1, 3} <= set(made["class"][seen])
    assert set(made["day"][seen]) <= set(range(121, 129))
    project.configure(FOLDER, MODIS_TILE, 'composite.method = "tminb"').run()
    assert 'method "tminb" needs lst_day' in project.invoke("status").stdout


def test_methods_are_ranked_on_the_users_own_tile(project, tmp_path):
    write_images(project, *cloudy_ndvi(30, gap=0.2, count=7))
    project.configure(*PLAIN, "gapfill.enabled = false").run()
    rows = project.ask(
        "evaluate", "t", "--method", "savgol", "--method", "auto", "--plot", str(tmp_path / "e.svg")
    )
    assert rows[0]["rmse"] < rows[1]["rmse"]
    assert {row["method"]: row["covered"] is None for row in rows} == {"auto": False, "savgol": True}
    assert all(
        row[key] > 0 for row in rows for key in ("whole_rmse", "newest_rmse", "line_rmse", "last_look_rmse")
    )
    project.configure(*PLAIN, "gapfill.enabled = false\ngapfill.periods = 1")
    (narrow,) = project.ask("evaluate", "t", "--method", "savgol", "--plot", str(tmp_path / "n.svg"))
    assert narrow["rmse"] not in [row["rmse"] for row in rows], "the tile's own settings count"
    assert "borrowed clouds" in (tmp_path / "e.svg").read_text()


def test_a_users_own_stack_is_filled_with_no_config(project, data, tmp_path):
    source, target = data / "mod13a1-alaska-gapfill/ndvi.tif", tmp_path / "out" / "filled.tif"
    result = project.invoke("fill", str(source), "-o", str(target))
    with rasterio.open(source) as before, rasterio.open(target) as after:
        gaps = np.isnan(before.read())
        assert f"Filled {gaps.sum():,} values." in result.stdout
        assert (after.read() == before.read())[~gaps].all()
        assert (after.transform, after.descriptions) == (before.transform, before.descriptions)
    assert ((np.array(list(bands_of(tmp_path / "out/filled-sd.tif").values())) > 0) == gaps).all()
    assert project.invoke("fill", str(target), "-o", str(target)).exit_code == 2
    undated = project.invoke(
        "fill", str(data / "mod13q1-sinop/sinop-crop-ndvi.tif"), "-o", str(tmp_path / "x.tif")
    )
    assert ("give --dates" in undated.stderr, (tmp_path / "x.tif").exists()) == (True, False)


def pixel_rows(project, row, column):
    (lon,), (lat,) = transform("EPSG:32631", "EPSG:4326", [500_015 + 30 * column], [4_599_985 - 30 * row])
    return list(
        csv.DictReader(
            project.invoke("series", "t", "--lon", str(lon), "--lat", str(lat)).stdout.splitlines()
        )
    )


def test_the_daemon_fills_as_the_library_does(project):
    cube = cloudy_ndvi(16, gap=0.1, count=16)[0]
    dates = np.arange("2020-01", "2021-05", dtype="datetime64[M]").astype("datetime64[D]")
    cube[7:10] = np.nan
    kept = np.isfinite(cube).any(axis=(1, 2))
    write_images(project, cube[kept], dates[kept] + 9)
    project.configure(*PLAIN, 'period = "month"\nscreening.pixels = false').run()
    library = fill_gaps(cube, dates)
    for index in (3, 8, 15):
        made = project.raster(f"filled/ndvi/{dates[index]}.tif")
        assert list(made) == ["value", "sd", "flag", "distance"]
        for band, own in (("value", library.values), ("sd", library.sd), ("distance", library.distance)):
            np.testing.assert_allclose(made[band], own[index], 2**-5 * (band == "sd"), 1e-4)


def test_a_long_gap_and_a_fallback_have_their_flags_in_the_maps_and_the_series(project):
    cube, dates = cloudy_ndvi(12, gap=0, count=7)
    cube[1:4, 0, 0] = cube[2, 5, 5] = np.nan
    write_images(project, cube, dates)
    project.configure(*PLAIN, 'gapfill.method = "double-logistic"\ngapfill.max_gap = 20').run()
    long, short = pixel_rows(project, 0, 0), pixel_rows(project, 5, 5)
    assert [(e["flag"], e["value"] == "") for e in long[:5]] == [
        ("0", False),
        *[("19", True)] * 3,
        ("0", False),
    ]
    assert [short[2][key] for key in ("origin", "flag", "meaning", "distance")] == [
        "filled",
        "6",
        "fallback",
        "8.0",
    ]


def test_the_state_space_model_writes_its_coefficients(project):
    cube, dates = cloudy_ndvi(16, gap=0.2, count=4)
    write_images(project, cube, dates)
    write_tiff(project.folder / "=soil.tif", np.random.default_rng(0).random((16, 16)))
    project.configure(*PLAIN, 'gapfill.method = "ssm"\ngapfill.covariates = ["=soil.tif"]').run()
    with (project.state / f"products/t/coefficients/ndvi/{dates[2]}.csv").open() as file:
        rows = {row["term"]: row for row in csv.DictReader(file)}
    assert list(rows) == ["intercept", "mean image", "'=soil"]
    assert abs(float(rows["'=soil"]["t"])) < 3 < float(rows["mean image"]["t"])

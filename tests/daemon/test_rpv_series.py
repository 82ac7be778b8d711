"""RPV parameters as variables, and the commands that analyse series."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
from rasterio.warp import transform

from kit.project import Project, bands_of
from kit.simulated import FIRST, observe, tile
from tilewatch import rpv
from tilewatchd.demo.archive import grid_of
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor

LAND, SENSOR = Landscape((24, 24), seed=6), Sensor(cloudiness=0.15, blind_days=0.1)
CONFIG = (
    tile(off=["pia"])
    + 'variables = ["ndvi", "rpv.nir.rho"]\nperiod = "month"\nbands = ["red", "nir", "blue"]\n'
)
FIELD = np.unravel_index(np.argmin(LAND._woodland + LAND.water + LAND.stable), LAND.shape)


def lonlat(row, column):
    grid = grid_of(LAND.shape)
    (lon,), (lat,) = transform(
        grid.crs, "EPSG:4326", [grid.left + (column + 0.5) * grid.dx], [grid.top - (row + 0.5) * grid.dy]
    )
    return lon, lat


def rows(result):
    assert result.exit_code == 0, result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout)))


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("rpv") / "project")
    observe(project, LAND, SENSOR, (np.datetime64(FIRST) + np.arange(0, 745, 3)).tolist())
    project.configure(CONFIG).run()
    assert project.failures() == []
    return project


def test_a_parameter_gets_trend_season_and_outlier_maps(watched):
    assert np.isfinite(watched.raster("trend/rpv.nir.rho.tif")["slope"]).mean() > 0.95
    cycles = watched.raster("seasonality/rpv.nir.rho.tif")
    assert cycles["period"][FIELD] == pytest.approx(365, abs=1)
    assert cycles["peak_day"][FIELD] == pytest.approx(150 + 25 * LAND._woodland[FIELD], abs=12)
    with (watched.state / "products/t/seasonality/ndvi-shares.csv").open() as file:
        shares = {row["cycle"]: float(row["share"]) for row in csv.DictReader(file)}
    assert (shares["yearly"] > 0.8, sum(shares.values())) == (True, pytest.approx(1, abs=1e-3))
    removed = watched.raster("outliers/rpv.nir.rho.tif")
    date, where = next((date, each > 0) for date, each in removed.items() if (each > 0).any())
    assert np.isfinite(watched.raster(f"rpv/nir/{date}.tif")["rho"][where]).all(), (
        "removed values stay stored"
    )


@pytest.mark.parametrize(
    ("variable", "folder", "band"), [("ndvi", "filled/ndvi", "value"), ("rpv.red.k", "rpv/red", "k")]
)
def test_a_pixels_series_is_that_of_the_products(watched, variable, folder, band, tmp_path):
    lon, lat = map(str, lonlat(*FIELD))
    words = "series", "t", "--lon", lon, "--lat", lat, "--variable", variable
    table = rows(watched.invoke(*words))
    stored = {
        path.stem: bands_of(path)[band][FIELD] for path in (watched.state / "products/t" / folder).iterdir()
    }
    assert len(table) > 20
    assert [float(e["value"] or "nan") for e in table] == pytest.approx(
        [stored[e["date"]] for e in table], rel=1e-5, nan_ok=True
    )
    watched.invoke(*words, "--plot", str(tmp_path / "series.svg"))
    assert "Lomb-Scargle" in (tmp_path / "series.svg").read_text()


@pytest.mark.parametrize(
    ("words", "message"), [("--lon 9", "outside the tile"), ("--variable nbr", "add it to the tile")]
)
def test_a_series_that_is_not_there_says_why(watched, words, message):
    lon, lat = map(str, lonlat(*FIELD))
    result = watched.invoke("series", "t", "--lon", lon, "--lat", lat, *words.split())
    assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.parametrize(
    "features", ["--variable ndvi", "--means --variable rpv.red.rho --variable rpv.nir.rho"]
)
def test_land_cover_is_mapped_from_labelled_points(watched, tmp_path, features):
    masks = {"=water": LAND.water, "plants": ~LAND.water & ~LAND.stable, "rock": LAND.stable}
    points = [
        {
            "type": "Feature",
            "properties": {"Class": name},
            "geometry": {"type": "Point", "coordinates": lonlat(*each)},
        }
        for name, mask in masks.items()
        for each in np.argwhere(mask)[:: max(mask.sum() // 15, 1)]
    ]
    (labels := tmp_path / "labels.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": points})
    )
    result = watched.invoke("classify", "t", str(labels), "-o", str(tmp_path), *features.split())
    assert "Held out: " in result.stdout, result.stderr
    found = bands_of(tmp_path / "classes.tif")
    assert np.mean(found["class"] == np.argmax(list(masks.values()), axis=0) + 1) > 0.95
    assert np.nanmax(found["confidence"]) == 6 / 8
    table = list(csv.reader((tmp_path / "confusion.csv").read_text().splitlines()))
    assert (table[1][1], sum(int(cell) for row in table[1:] for cell in row[2:])) == ("'=water", len(points))
    assert (tmp_path / "samples.png").stat().st_size > 5000


def test_nadir_composites_are_those_of_the_true_surface_under_a_fixed_sun(watched, project):
    shutil.copytree(watched.state, project.state)
    project.configure(
        CONFIG.replace("inbox", str(watched.inbox)), "composite.nadir = false\ngapfill.enabled = false"
    ).run()
    errors = []
    for own in (project, watched):
        error = []
        for path in sorted(own.state.glob("products/t/composite/2020-*")):
            truth = LAND.surface((np.datetime64(path.stem) + np.timedelta64(15, "D")).item())
            error.append(bands_of(path)["nir"] / rpv(truth.rho[1], truth.k, truth.theta, 45, 0, 0) - 1)
        errors.append(np.nanmedian(np.abs(error)))
    assert errors[1] < min(0.03, 0.6 * errors[0])


def test_misr_series_get_the_same_analyses(project, tmp_path):
    rng, days = np.random.default_rng(0), np.arange(0, 2900, 16)
    lines, labels = ["date,place,band,rho,k,theta,cost"], ["place,class"]
    first_day = np.datetime64("2001-01-01")
    for number in range(12):
        rho = (
            0.1 * (1 + number % 2) + 0.02 * np.cos(2 * np.pi * (days - 182) / 365.25) + 0.002 * days / 365.25
        )
        for day, value in zip(days, rho + rng.normal(0, 0.002, len(days)), strict=True):
            lines.append(f"{first_day + day},p{number},red,{value},0.8,-0.1,{50 if day == 160 else 2}")
        labels += [f"p{number},{'bright' if number % 2 else 'dark'}"] * (number < 10)
    (path := tmp_path / "misr.csv").write_text("\n".join(lines))
    (tmp_path / "labels.csv").write_text("\n".join(labels))
    first = rows(project.invoke("misr", str(path)))[0]
    assert [float(first[name]) for name in ("slope", "period", "peak_day")] == pytest.approx(
        [0.002, 365.25, 183], rel=0.15
    )
    table = rows(project.invoke("misr", str(path), "--place", "p0", "--variable", "rpv.red.rho"))
    assert [row["date"] for row in table if row["removed"] == "cost"] == ["2001-06-10"]
    table = rows(project.invoke("misr", str(path), "--labels", str(tmp_path / "labels.csv")))
    assert [row["class"] for row in table[-2:]] == ["dark", "bright"]

"""The demo, as a newcomer runs it."""

import datetime as dt
import subprocess

import numpy as np
import rasterio
from rasterio import features
from rasterio.warp import transform_geom

from kit.project import INSTALLED, Project
from tilewatchd.demo.archive import grid_of
from tilewatchd.demo.setup import story


def test_the_demo_finds_its_own_story_and_says_where_to_look(tmp_path):
    demo = Project(tmp_path / "tilewatch-demo")
    result = subprocess.run(
        [INSTALLED / "tilewatch", "demo", "--once"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "SIMULATED" in result.stdout
    assert "tilewatch-demo/state/products/simulated/filled/ndvi/" in result.stdout

    images = demo.ask("images", "simulated")
    assert len(images) > 6 * 365
    assert {each["verdict"] for each in images} == {"accepted", "rejected", "too_cloudy"}
    land = story(dt.date.fromisoformat(images[0]["date"]))
    decline, fire = map(land.patch, land.events)
    grid = grid_of(land.shape)
    outlines = [
        transform_geom("EPSG:4326", grid.crs, each["geometry"])
        for each in demo.ask("alerts")
        if each["kind"] != "shift"
    ]
    alerted = features.geometry_mask(outlines, grid.shape, grid.transform, invert=True)
    assert min(alerted[decline].mean(), alerted[fire].mean()) > 0.5
    assert alerted[~decline & ~fire].mean() < 0.02
    with rasterio.open(demo.state / "products/simulated/trend/ndvi.tif") as file:
        assert np.nanmedian(file.read(1)[fire]) < -0.02


def test_the_demo_never_overwrites_a_users_config(project):
    result = project.configure("# mine").invoke("demo")
    assert (result.exit_code, project.config.read_text()) == (2, "# mine")

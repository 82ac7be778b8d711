"""The demo, as a newcomer runs it. `benchmarks/demo.py` runs all six of its years."""

import datetime as dt
import subprocess

import pytest

from kit.project import INSTALLED, Project
from kit.simulated import story_found
from tilewatchd.config.loading import load_config
from tilewatchd.demo.setup import demo_archive


def test_the_demo_finds_its_fire_and_says_where_to_look(tmp_path):
    demo = Project(tmp_path / "tilewatch-demo")
    with demo_archive(demo.config):
        start = load_config(demo.config).tile("simulated").settings.start
    assert (dt.datetime.now(dt.UTC).date() - start).days > 6 * 365
    first, last = (start + dt.timedelta(days) for days in (920, 1350))
    demo.configure(demo.config.read_text().replace(f"start = {start}", f"start = {first}\nend = {last}"))
    result = subprocess.run(
        [INSTALLED / "tilewatch", "demo", "--once"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "SIMULATED" in result.stdout
    assert "tilewatch-demo/state/products/simulated/filled/ndvi/" in result.stdout
    assert {each["verdict"] for each in demo.ask("images", "simulated")} == {
        "accepted",
        "rejected",
        "too_cloudy",
    }
    _, fire, elsewhere = story_found(demo, start)
    assert (fire > 0.5, elsewhere < 0.02) == (True, True)


def test_the_demos_districts_cover_its_tile(tmp_path):
    with demo_archive(tmp_path / "config.toml"):
        tile = load_config(tmp_path / "config.toml").tile("simulated")
    assert len(tile.zones.names) == 9
    assert sum(each.area for each in tile.zones.shapes) == pytest.approx(tile.area.area, rel=1e-4)


def test_the_demo_never_overwrites_a_users_config(project):
    result = project.configure("# mine").invoke("demo")
    assert (result.exit_code, project.config.read_text()) == (2, "# mine")

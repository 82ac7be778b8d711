"""The papers' results on real data: the manual's worked examples as they stand, and their pages."""

import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import requests
import shapely
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from kit import cubes
from kit.browser import find, needs_browser, says, settle
from kit.dashboard import dashboard
from kit.project import INSTALLED, Project, eventually
from tilewatch import empirical_variogram, fit_variogram
from tilewatchd.analyses.studies import KINDS

DOCS = Path(__file__).parents[2] / "docs"
_PREPARATION, *_EXAMPLES = re.findall(r"^```\w+\n(.*?)^```", (DOCS / "papers.md").read_text(), re.M | re.S)
PLACE = "--lon", "-109.39", "--lat", "38.09"


def typed(folder, text):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = f'set -e; tilewatch() {{ "{INSTALLED}/tilewatch" "$@"; }}\n{text}'
    environment = os.environ | {"PATH": path}
    result = subprocess.run(
        ["bash", "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def papers(tmp_path_factory, data):
    project = Project(tmp_path_factory.mktemp("papers"))
    for name in ("papers.toml", "sinop.geojson", "flux_site.py"):
        shutil.copy(DOCS / "examples" / name, project.folder)
    (project.folder / "data").symlink_to(data)
    typed(project.folder, _PREPARATION)
    project.config = project.folder / "papers.toml"
    project.state = project.folder / "state/papers"
    return project


@pytest.mark.slow
def test_each_papers_example_prints_what_the_manual_shows_and_draws_it(papers):
    assert len(_EXAMPLES) == 2 * len(KINDS.keys() - {"seasons"})
    for command, shown in zip(_EXAMPLES[::2], _EXAMPLES[1::2], strict=True):
        printed = [line.split() for line in typed(papers.folder, command).splitlines()]
        assert [line for line in shown.splitlines() if line and line.split() not in printed] == []
        assert (papers.folder / f"{command.split()[1]}.png").read_bytes().startswith(b"\x89PNG")


def test_the_limits_are_those_that_gave_the_verdicts_and_another_band_is_measured_alike(papers, data):
    tested = [each for each in papers.ask("screening", "as-published")["images"] if each["group"] == "B"]
    assert [bool(each["outside"]) for each in tested] == [each["verdict"] == "rejected" for each in tested]

    cube = cubes.romania(data, qa=True)
    images = {
        each["date"]: each for each in papers.ask("screening", "as-published", "--band", "nir")["images"]
    }
    image = cube.bands["nir"][cube.dates == np.datetime64("2018-07-01")][0]
    fit = fit_variogram(empirical_variogram(100 * image, 10, np.hypot(1000, 1000) / 3, 15))
    assert [images["2018-07-01"][name] for name in ("sill", "range")] == pytest.approx(
        [fit.sill, fit.range], rel=0.01
    )


def test_the_rpv_tables_agree_with_the_maps_the_series_and_the_looks(papers):
    found = papers.ask("rpv", "utah", *PLACE, "--date", "2010-06-20")
    (window,) = (each for each in found["windows"] if (each["date"], each["band"]) == ("2010-06-10", "red"))
    stored = papers.raster("rpv/red/2010-06-10.tif", "utah")
    assert [window[name] for name in ("rho", "k", "theta")] == pytest.approx(
        [stored[e][0, 0] for e in ("rho", "k", "theta")], rel=1e-5
    )
    assert len(found["looks"]) == window["count"] > 7
    seen, fitted = np.array([[each["seen"], each["fitted"]] for each in found["looks"]]).T
    assert np.std(seen - fitted) < np.std(seen) / 3

    table = papers.invoke("series", "utah", *PLACE, "--variable", "rpv.nir.rho").stdout
    removed = [row["date"] for row in csv.DictReader(io.StringIO(table)) if row["removed"]]
    assert removed == [e["date"] for e in found["windows"] if e["band"] == "nir" and "rho" in e["removed"]]


def test_a_zones_rpv_parameters_are_those_of_its_pixels(papers, tmp_path):
    copy = Project(shutil.copytree(papers.folder, tmp_path / "copy", symlinks=True))
    copy.config = copy.folder / "papers.toml"
    plot = shapely.box(-109.4, 38.08, -109.38, 38.1)
    (copy.folder / "plot.geojson").write_text(
        json.dumps({"type": "Feature", "properties": {"name": "plot"}, "geometry": plot.__geo_interface__})
    )
    copy.config.write_text(
        copy.config.read_text().replace("[tiles.utah]", '[tiles.utah]\nzones = "plot.geojson"')
    )
    copy.run()
    zone, pixel = (copy.ask("rpv", "utah", *each)["windows"] for each in (("--zone", "plot"), PLACE))
    assert len(zone) > 100
    assert [each["rho"] for each in zone] == pytest.approx([each["rho"] for each in pixel], rel=1e-4)


def test_the_zones_areas_add_up_to_the_tiles_and_only_the_cleared_one_shifts(papers):
    whole, north, south = (
        papers.ask("changes", "sinop", *e) for e in ((), ("--zone", "North"), ("--zone", "South"))
    )
    areas = [np.array([list(row.values())[1:] for row in each["areas"]]) for each in (whole, north, south)]
    np.testing.assert_allclose(areas[1] + areas[2], areas[0], atol=0.05)
    assert [[each["date"] for each in own["shifts"]] for own in (north, south)] == [[], ["2004-01-01"]]


def test_the_tiles_own_method_gives_its_composite(papers):
    rows = {
        each["method"]: each
        for each in papers.ask("composites", "romania", "--date", "2018-07-15")["methods"]
    }
    stored = papers.raster("composite/2018-07-01.tif", "romania")
    assert rows["trimmed"]["nir"] == pytest.approx(np.nanmean(stored["nir"]), rel=1e-4)
    assert rows["mvc"]["ndvi"] == max(each["ndvi"] for each in rows.values())


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("rpv romania", "wide-swath"),
        ("pia sinop", "no reflectance band"),
        ("pia utah", "switched off"),
        ("changes utah", "need 5 years of ndvi"),
        ("changes sinop --zone Sooth", 'did you mean "South"'),
        ("screening romania --band swir1", 'no band "swir1"'),
        ("screening utah --plot", "needs two reference images"),
        ("composites romania --date 1999-01-01", "no period with a usable image"),
        ("rpv utah --lon 3", "both --lon and --lat"),
    ],
)
def test_what_cannot_be_given_is_explained(papers, words, remedy):
    result = papers.invoke(*words.split())
    assert result.exit_code == 2 and remedy in result.output, result.output


def test_every_tile_has_each_page_with_its_meaning_in_two_sentences(papers):
    with dashboard(papers) as url:
        for tile in ("as-published", "romania", "utah", "sinop"):
            for kind in KINDS:
                page = requests.get(f"{url}/tiles/{tile}/{kind}")
                assert page.status_code == 200, (tile, kind)
                assert re.search('class="lead">(.*?)<', page.text)[1].count(".") == 2
                assert "<table" in page.text or 'id="trouble"' in page.text
        page = requests.get(f"{url}/tiles/sinop/changes", {"place": "<b>x"})
        assert page.status_code == 400 and "&lt;b&gt;x" in page.text and "<b>x" not in page.text


@needs_browser
@pytest.mark.parametrize("browser", [360], indirect=True)
def test_from_the_rpv_map_to_its_pixels_series_and_from_a_zone_to_its_change_points(browser, papers):
    with dashboard(papers) as url:
        browser.get(f"{url}/tiles/utah")
        says(browser, "#pixel", "RPV rho (blue) at")
        Select(find(browser, "#layer")).select_by_value("rpv/red/k")
        says(browser, "#about", "brighter at a slant")
        says(browser, "#pixel", "RPV k (red) at")
        find(browser, "#pixel a").click()
        says(browser, "#parameters", "theta")
        Select(find(browser, "[name=date]")).select_by_value("2011-07-12")
        eventually(lambda: "date=2011-07-12" in browser.current_url, 30)
        says(browser, "#looks", "from 2011-07-12")
        settle(browser)

        browser.get(f"{url}/tiles/sinop/changes")
        find(browser, "[name=place]").send_keys("South", Keys.ENTER)
        eventually(lambda: "place=South" in browser.current_url, 30)
        says(browser, "#agreed", "34% of the area")
        settle(browser)

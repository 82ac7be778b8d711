"""`make data`, against a server on loopback.

It serves the real files of the sets that need no conversion. The others' originals are not at hand, so they
are put together again from the converted copies, in the layout that their authors' code describes.
"""

import csv
import hashlib
import io
import json
import re
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import rdata
from click.testing import CliRunner

from kit import cubes, radar
from realdata import conversions, fetching, shared_folder
from realdata.__main__ import main

SETS = fetching.listed_sets()
UNCHANGED = [name for name, each in SETS.items() if "convert" not in each]


def places(name):
    return {path: fetching.place_of(e, path) for e in SETS[name]["from"] for path in e["files"]}


@pytest.fixture
def fetch(web, tmp_path):
    """Runs the command for one set, whose files a server has by their names. It gives the result."""

    def run(name, files):
        served = {f"/{place}": files.get(Path(path).name) for path, place in places(name).items()}
        run.server = web(lambda request: served[request.path])
        return CliRunner().invoke(main, [str(tmp_path / "public"), name, "--mirror", run.server.url])

    run.out = tmp_path / "public/data"
    return run


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.rglob("*") if each.is_file()}


def test_every_address_is_pinned_and_every_file_is_checked():
    for each in SETS.values():
        assert each["credit"] and each["licence"]
        for source in each["from"]:
            assert re.fullmatch(r"[0-9a-f]{10,40}|\w+==[\d.]+", source.get("commit") or source["package"])
            assert all(source["files"].values()) or each["values"]


@pytest.mark.parametrize("name", UNCHANGED)
def test_real_files_pass_their_checksums_and_are_fetched_once(fetch, data, name):
    real = {Path(path).name: (data / name / path).read_bytes() for path in places(name)}
    result = fetch(name, real)
    assert (result.exit_code, contents(fetch.out / name)) == (0, real)
    assert SETS[name]["credit"] in result.output
    assert (fetch(name, real).exit_code, fetch.server.requests) == (0, [])


@pytest.mark.parametrize(
    ("answer", "words"), [(b"other", "its listed checksum"), (None, "cannot be fetched")]
)
def test_a_wrong_or_missing_file_is_named_and_not_kept(fetch, answer, words):
    result = fetch("mod13q1-sinop", {Path(each).name: answer for each in places("mod13q1-sinop")})
    assert result.exit_code == 1
    assert re.search(rf"sinop/\S+ .*{words}", result.output)
    assert not contents(fetch.out.parent)


def test_the_tutorials_series_comes_from_a_wheel_through_pip(web, data, tmp_path, monkeypatch):
    real = {each.name: each.read_bytes() for each in (data / "s2-cube-romania").glob("*romania*")}
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as wheel:
        wheel.writestr("nrt-0.1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: nrt\nVersion: 0.1.0\n")
        wheel.writestr("nrt-0.1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
        for name, content in real.items():
            wheel.writestr(f"nrt/data/{name}", content)
    (source,) = (listed := SETS["s2-cube-romania"])["from"]
    (name,) = source["files"]
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_DISABLE_PIP_VERSION_CHECK", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", f"{web(lambda request: packed.getvalue()).url}/{name}")
    own = source | {"files": {name: hashlib.sha256(packed.getvalue()).hexdigest()}}
    fetching.fetch_set("romania", listed | {"from": [own]}, tmp_path / "public")
    assert contents(tmp_path / "public/data") == real


def saved(folder, name, value):
    rdata.write_rda(folder / name, {Path(name).stem: value}, compression=None)


def test_the_landsat_points_are_converted_to_the_values_that_were_measured(fetch, data, tmp_path):
    (folder := tmp_path / "originals").mkdir()
    for country, times, chart in (("Bolivia", "time_B1000", "bo"), ("Brazil", "Braziltime", "br")):
        path = data / "landsat-deforestation-points" / f"{country.lower()}.csv.xz"
        looks = pd.read_csv(path)
        labels = pd.read_csv(path.with_name(f"{country.lower()}-labels.csv"), parse_dates=["cleared"])
        dates, steps = np.unique(looks["date"].to_numpy(str), return_inverse=True)
        values = np.full(
            (6, labels["id"].max(), len(dates)), 20_000, np.int32
        )  # Landsat's mark of saturation
        values[:, looks["id"] - 1, steps] = looks[list(cubes.SIX_BANDS)].T
        cleared = labels["cleared"].dropna().dt.strftime("%Y%j").to_numpy(float).repeat(2)
        saved(folder, f"{country}arr.rda", values[:, : len(cleared)])
        saved(folder, f"{country}arrno.rda", values[:, len(cleared) :])
        saved(folder, f"{times}.rda", dates)
        saved(folder, f"valichart{chart}.Rdata", pd.DataFrame({"ChangeDate": cleared}))
    result = fetch("landsat-deforestation-points", contents(folder))
    assert result.exit_code == 0, result.output


def test_slovenia_is_converted_and_other_values_are_told_of(fetch, data, tmp_path):
    files = {}
    for name, own, scale in (
        ("NDVI", "ndvi", 1e-4),
        ("CLM_S2C", "clm_s2c", 1),
        ("CLM_MULTI", "clm_multi", 1),
    ):
        with rasterio.open(data / "s2-cube-slovenia" / f"{own}.tif") as file:
            np.save(packed := io.BytesIO(), file.read()[..., None] * scale)
            files[f"{name}.npy"] = packed.getvalue()
            files["timestamps.json"] = json.dumps([f"{each}T10:00:00" for each in file.descriptions]).encode()
    assert fetch("s2-cube-slovenia", files).exit_code == 0
    (mask,) = tmp_path.glob("public/downloads/**/CLM_S2C.npy")
    mask.write_bytes(files["CLM_MULTI.npy"])
    assert re.search("clm_s2c.tif .* measured on other values", fetch("s2-cube-slovenia", files).output)
    mask.write_bytes(b"<html>")
    assert "not laid out as expected" in fetch("s2-cube-slovenia", files).output


def test_the_real_exports_of_towers_give_the_values_that_were_measured(data, tmp_path):
    with netCDF4.Dataset(data / "phenology-flux-towers" / "mod09ga.nc") as measured:
        sites = list(measured["site"][:])
        every = {
            each.name.partition("_")[0]: each for each in (data / "mod09ga-daily-fluxnet").glob("*1km.csv")
        }
        exports = {site: path for site, path in every.items() if site in sites}
        conversions.write_sites(exports, tmp_path / "made.nc")
        with netCDF4.Dataset(tmp_path / "made.nc") as made:
            layers = [name for name, each in made.variables.items() if each.ndim == 2]
            assert len(layers) == 10 and len(exports) >= 5
            for name in layers:
                own = measured[name][:][[sites.index(each) for each in exports]]
                np.testing.assert_array_equal(made[name][:].filled(0), own.filled(0))


def test_a_years_row_gives_each_of_its_seasons_in_the_year_of_its_peak(tmp_path):
    names = [f"{name}_{cycle}" for cycle in (1, 2) for name in ("midgup", "peak", "midgdown")]
    rows = [("A", 11375, 11406, 11454, 11660, 11700, 11722), ("B", 11456, 11510, 11579, *[np.nan] * 3)]
    table = {e: pd.DataFrame(rows, columns=["site_name", *(f"{e}_{name}" for name in names)]) for e in "fm"}
    table["f"].to_csv(tmp_path / "flux_q2algo_pheno.csv")
    rdata.write_rds(
        tmp_path / "modis_pheno.Rds",
        table["m"].rename(columns={"site_name": "site"}).astype({"site": object}),
    )
    (tmp_path / "A_MOD09GA.csv").write_text("YY,MM,DD\n")
    conversions.towers({each.name: each for each in tmp_path.iterdir()}, tmp_path)
    for name in ("tower-seasons.csv", "mcd12q2.csv"):
        assert (tmp_path / name).read_text().split()[1:] == [
            "A,2001,2001-02-22,2001-05-12",
            "A,2002,2001-12-04,2002-02-04",
        ]


def test_a_days_slices_of_radar_are_joined(tmp_path):
    """stacks.RData was saved by R with raster 3.6: three stacks of 2 x 3 pixels, two of which share a day."""
    (out := tmp_path / "s1-cube-myanmar").mkdir()
    saved(
        tmp_path, "dt_ref.RData", pd.DataFrame({"x": [75.0, 15], "y": [45.0, 15], "date": [16_813, np.nan]})
    )
    stacks = fetching.LIST.with_name("stacks.RData")
    conversions.myanmar({"ls_s1.RData": stacks, "dt_ref.RData": tmp_path / "dt_ref.RData"}, out)
    bands, dates = radar.cube(tmp_path, "myanmar")
    assert dates.astype(str).tolist() == ["2016-01-01", "2016-01-13"]
    np.testing.assert_allclose(bands["vv"][0], [[-1, -8, -9], [-4, -7, np.nan]])
    np.testing.assert_allclose(bands["vh"], bands["vv"] - 6)
    with (out / "points.csv").open() as file:
        assert [row[2:] for row in csv.reader(file)][1:] == [["0", "2", "2016-01-13"], ["1", "0", ""]]


def test_only_a_fetched_folder_may_lack_a_set(tmp_path):
    (tmp_path / "data/there").mkdir(parents=True)
    lacking = []
    assert not (shared_folder(tmp_path, lacking.append) / "data/other").exists()
    (tmp_path / "downloads").mkdir()
    for name in ("there", "other"):
        shared_folder(tmp_path, lacking.append) / "data" / name
    assert lacking == ["`make data` does not fetch data/other"]

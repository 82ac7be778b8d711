"""Real files read to the right physical values and place."""

import datetime as dt
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform

from tilewatch import GranuleError, read_granule
from tilewatch.granules.flags import Flag, has

NATIVE = "mod09ga-native/MOD09GA.A2008296.h14v17.006.2015181011753.hdf"
SAFE = "s2-l2a-safe-ireland/S2A_MSIL2A_20221005T115411_N0400_R023_T29UNU_20221005T164454.SAFE"
TILE_SIDE = 1111950.519667


def test_native_mod09ga(data):
    image = read_granule(data / NATIVE)
    red = image.bands["red"]
    assert (image.date, red.shape) == (dt.date(2008, 10, 22), (2400, 2400))
    assert np.isfinite(red).sum() == 14_643
    assert np.nanmean(red) == pytest.approx(0.8343, abs=5e-5)
    assert (image.grid.left, image.grid.top) == pytest.approx((-4447802.078667, -8895604.157333))
    assert 69 <= np.nanmin(image.angles["sun_zenith"]) < np.nanmax(image.angles["sun_zenith"]) < 89
    assert image.clear.sum() <= 4 * (3706 - 3674)


def test_mod09ga_layers_on_grids_that_do_not_nest(data):
    images = [read_granule(each) for each in sorted((data / "mod09ga-layers-pamplona").iterdir())]
    assert [str(each.date) for each in images] == ["2021-08-10", "2021-08-11", "2021-08-12"]
    assert [np.nanmedian(each.angles["view_zenith"]) for each in images] == pytest.approx(
        [54, 23, 43], abs=1.5
    )
    assert all(0.03 < np.nanmedian(each.bands["red"]) < 0.2 for each in images)


def test_a_mod13a2_subset_with_three_layers(data):
    image = read_granule(next((data / "mod13a2-native-single").glob("*.hdf")))
    assert (str(image.date), image.grid.shape) == ("2016-05-24", (185, 219))
    assert -0.2 <= np.nanmin(image.bands["ndvi"]) < 0.5 < np.nanmedian(image.bands["ndvi"]) < 1


def test_a_renamed_file_is_known_by_its_metadata(data, tmp_path):
    image = read_granule(shutil.copy(data / NATIVE, tmp_path / "download.hdf"))
    assert (image.product, str(image.date)) == ("MOD09GA", "2008-10-22")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda whole: whole[: len(whole) // 2], "truncated or damaged"),
        (lambda whole: b"", "empty"),
        (lambda whole: b"<!DOCTYPE html><title>Login</title>", "web page"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(data, tmp_path, damage, words):
    path = tmp_path / (data / NATIVE).name
    path.write_bytes(damage((data / NATIVE).read_bytes()))
    with pytest.raises(GranuleError, match=f"{path.name}.*{words}"):
        read_granule(path)


def stored(folder, pattern):
    with rasterio.open(next(folder.rglob(pattern))) as file:
        return file.read(1)


def test_a_mod09a1_subset_is_placed_by_its_own_corner(data, tmp_path):
    image = read_granule(shutil.copy(next((data / "mod09a1-native").iterdir()), tmp_path / "subset.hdf"))
    assert (image.product, str(image.date), image.grid.shape) == ("MOD09A1", "2017-07-12", (73, 66))
    assert (image.grid.left, image.grid.top) == pytest.approx((753346.477074, 5132114.960978))
    assert np.median(image.bands["red"]) < 0.06 < 0.2 < np.median(image.bands["nir"]) < 0.4
    # The sun at 10:30 in mid-July, 46 degrees north.
    assert 24 < image.angles["sun_zenith"].min() < image.angles["sun_zenith"].max() < 33


@pytest.mark.parametrize(
    ("name", "date", "tile", "thousands", "kelvin"),
    [
        ("MOD11A1.hdf", "2019-11-01", (14, 9), 334, (305, 320)),
        ("MOD11A1.A2020048.h20v03.006.2020050065448.hdf", "2020-02-17", (20, 3), 53, (255, 275)),
    ],
)
def test_mod11a1_keeps_day_and_night_apart(data, name, date, tile, thousands, kelvin):
    image = read_granule(data / "mod11-native" / name)
    day, night = image.bands["lst_day"], image.bands["lst_night"]
    assert (str(image.date), round(np.isfinite(day).sum() / 1000)) == (date, thousands)
    corner = (tile[0] - 18) * TILE_SIDE, (9 - tile[1]) * TILE_SIDE
    assert (image.grid.left, image.grid.top) == pytest.approx(corner, abs=0.01)
    assert kelvin[0] < np.median(day[image.clear]) < kelvin[1]
    assert np.isfinite(night[image.clear_for("lst_night")]).all()
    assert (image.clear & np.isnan(night)).any()
    assert (image.clear_for("lst_night") & np.isnan(day)).any()
    assert 0 <= np.nanmin(image.angles["view_zenith"]) < np.nanmax(image.angles["view_zenith"]) <= 65


def test_viirs_and_modis_see_the_same_coast(data):
    viirs = read_granule(next((data / "vnp13a2-native").iterdir()))
    modis = read_granule(next((data / "mod13a2-native-series").glob("MOD13A2.A2025001*")))
    assert (viirs.product, viirs.date) == ("VNP13A2", modis.date)
    # The file's coordinates are the cells' corners: taken for centres, they would be half a cell off.
    assert viirs.grid.bounds == pytest.approx((0, -TILE_SIDE, TILE_SIDE, 0), abs=0.01)
    ours, theirs = (np.isfinite(each.bands["ndvi"]) for each in (viirs, modis))
    assert (ours & theirs).sum() > 0.97 * 28_800
    both = viirs.clear & modis.clear
    for band, tolerance in {"ndvi": 0.1, "nir": 0.06, "swir2": 0.03}.items():
        assert abs(np.nanmedian((viirs.bands[band] - modis.bands[band])[both])) < tolerance


@pytest.mark.parametrize(
    ("scene", "red", "nir", "thermal"),
    [("LC08*008059*", 4, 5, 10), ("LC08*098084*", 4, 5, 10), ("LT05*", 3, 4, 6)],
)
def test_landsat_agrees_with_its_mtl(data, scene, red, nir, thermal):
    folder = next((data / "landsat-c2l2").glob(scene))
    # Level 1 repeats some keys further down.
    mtl = dict(reversed(re.findall(r"(\w+) = (\S+)", next(folder.glob("*MTL.txt")).read_text())))
    image = read_granule(folder)
    assert str(image.date) == mtl["DATE_ACQUIRED"]
    for band, layer, key in (
        ("red", f"SR_B{red}", f"REFLECTANCE_%s_BAND_{red}"),
        ("nir", f"SR_B{nir}", f"REFLECTANCE_%s_BAND_{nir}"),
        ("lst_day", f"ST_B{thermal}", f"TEMPERATURE_%s_BAND_ST_B{thermal}"),
    ):
        numbers = stored(folder, f"*{layer}.TIF")
        expected = numbers * float(mtl[key % "MULT"]) + float(mtl[key % "ADD"])
        seen = (numbers > 0) & (numbers < 65456)
        np.testing.assert_allclose(image.bands[band][seen], expected[seen], rtol=1e-6, atol=1e-6)
        assert np.isnan(image.bands[band][numbers == 0]).all()
    (lon,), (lat,) = transform(image.grid.crs, "EPSG:4326", [image.grid.left], [image.grid.top])
    corner = float(mtl["CORNER_UL_LON_PRODUCT"]), float(mtl["CORNER_UL_LAT_PRODUCT"])
    assert (lon, lat) == pytest.approx(corner, abs=3e-4)
    cloudy = has(image.flags, Flag.CLOUD)[~has(image.flags, Flag.FILL)]
    assert 100 * cloudy.mean() == pytest.approx(float(mtl["CLOUD_COVER"]), abs=2)


def test_hls_with_an_unstated_fill_and_an_unnamed_datum(data):
    folder = data / "hls-s30-louisiana"
    image = read_granule(folder)
    assert (image.product, str(image.date), image.grid.crs.to_epsg()) == ("HLSS30", "2021-09-07", 32615)
    assert image.grid.bounds == (600_000, 3_570_000, 630_000, 3_600_000)
    numbers = stored(folder, "*B8A.tif")
    np.testing.assert_allclose(
        image.bands["nir"], np.where(numbers == -32768, np.nan, numbers / 1e4), rtol=1e-6
    )
    assert not image.clear[numbers == -32768].any()
    assert np.median(image.bands["red"][has(image.flags, Flag.CLOUD)]) > 2 * np.median(
        image.bands["red"][image.clear]
    )


def test_sentinel_2_cogs_agree_with_their_stac_item(data):
    folder = next((data / "s2-l2a-cog-sahara").iterdir())
    item = json.loads(next(folder.glob("*.json")).read_text())
    image = read_granule(folder)
    assert str(image.date) == item["properties"]["datetime"][:10]
    assert [image.grid.left, image.grid.top] == item["assets"]["red"]["proj:transform"][2::3]
    np.testing.assert_allclose(image.bands["nir"], stored(folder, "B08.tif") / 1e4, rtol=1e-6)
    assert 100 * image.clear.mean() == pytest.approx(
        item["properties"]["s2:not_vegetated_percentage"], abs=0.2
    )


@pytest.mark.parametrize("zipped", [False, True])
def test_a_safe_agrees_with_its_metadata(data, tmp_path, zipped):
    safe = data / SAFE
    if zipped:
        shutil.copytree(safe, tmp_path / "in" / "renamed")
    image = read_granule(
        shutil.make_archive(tmp_path / "scène 1", "zip", tmp_path / "in") if zipped else safe
    )
    assert (str(image.date), image.grid.crs.to_epsg()) == ("2022-10-05", 32629)
    assert (image.grid.left, image.grid.top, image.grid.dx) == (499_980, 5_900_040, 60)
    numbers = stored(safe, "*B04_60m.jp2")
    np.testing.assert_allclose(image.bands["red"], np.where(numbers, numbers / 1e4 - 0.1, np.nan), atol=1e-6)
    fill = has(image.flags, Flag.FILL)
    assert 100 * fill.mean() == pytest.approx(40.42, abs=0.1)
    assert 100 * image.clear[~fill].mean() == pytest.approx(26.07 + 1.00 + 2.04 + 0.82, abs=0.1)


def test_a_jp2_that_is_still_being_copied_is_refused(data, tmp_path):
    (tmp_path / "N0400").mkdir()
    for source in (data / SAFE).rglob("*_60m.jp2"):
        length = 400_000 if "B04" in source.name else None
        (tmp_path / "N0400" / source.name).write_bytes(source.read_bytes()[:length])
    with pytest.raises(GranuleError, match=r"B04_60m.jp2.*truncated"):
        read_granule(tmp_path / "N0400")


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("mod11-native/MOD11B2*", "it is MOD11B2; built in are"),
        ("appeears-buffalo/MCD12Q1*", "it is MCD12Q1; built in are"),
        ("appeears-buffalo/MOD11A2*", "a series of 811 dates"),
    ],
)
def test_what_is_not_one_built_in_granule_is_refused(data, pattern, words):
    with pytest.raises(GranuleError, match=words):
        read_granule(next(data.glob(pattern)))


def test_a_truncated_hdf4_file_is_read_once_a_whole_one_takes_its_place(data, tmp_path):
    whole = min((data / "mod13a2-native-series").iterdir())
    (path := tmp_path / whole.name).write_bytes(whole.read_bytes()[:-20])
    handles = []
    for _ in range(3):
        with pytest.raises(GranuleError, match="truncated or damaged"):
            read_granule(path)
        handles.append(len(list(Path("/proc/self/fd").iterdir())))
    assert handles[0] == handles[2]
    (new := tmp_path / "new").write_bytes(whole.read_bytes())
    new.replace(path)
    assert read_granule(path).date == read_granule(whole).date

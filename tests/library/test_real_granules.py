"""Real files read to the right physical values and place."""

import datetime as dt
import shutil

import numpy as np
import pytest

from tilewatch import GranuleError, read_granule

NATIVE = "mod09ga-native/MOD09GA.A2008296.h14v17.006.2015181011753.hdf"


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

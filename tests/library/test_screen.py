"""`screen`: the verdict and the pixel test together."""

import numpy as np
import pytest

import tilewatch as tw
from kit import cubes
from tilewatch.arrays import median_of_valid, weighted_median

DATES = np.datetime64("2021-05-01") + 8 * np.arange(12)


def screened(cube):
    return tw.screen(cube.bands, cube.dates, cube.pixel_size)


def test_romania_with_no_qa_uses_no_cloud(data):
    cube = cubes.romania(data, labelled=True)
    scores = cube.scores(screened(cube).clear)
    assert (scores["cloud"] <= 0.02, scores["clean"] >= 0.98, scores["felled"] >= 0.9) == (True,) * 3


def test_romania_with_no_qa_accepts_no_image_with_cloud(data):
    cube = cubes.romania(data)
    cloudy = cube.truth["cloud"].mean(axis=(1, 2)) >= 0.01
    verdicts = screened(cube).verdict
    assert cloudy.sum() > 40
    assert set(verdicts[cloudy]) == {"rejected"}


def test_slovenia_by_ndvi_alone(data):
    cube = cubes.slovenia(data)
    scores = cube.scores(screened(cube).clear)
    assert (scores["cloud"] <= 0.15, scores["clear"] >= 0.9) == (True, True)


def test_a_short_summer_is_not_screened_to_nothing(data):
    cube = cubes.ndvi_set(data, "alaska")
    summer = np.isin(cube.dates.astype("datetime64[M]").astype(int) % 12, range(4, 9))
    assert (screened(cube).verdict[summer] == "rejected").sum() <= 8


def test_the_order_of_dates_changes_nothing_and_the_input_is_left_alone():
    ndvi = np.random.default_rng(0).normal(0.8, 0.01, (12, 20, 20))
    ndvi[6, :8], order = 0.2, np.random.default_rng(0).permutation(12)
    before, shuffled = ndvi.copy(), tw.screen({"ndvi": ndvi[order]}, DATES[order], 250)
    found = tw.screen({"ndvi": ndvi}, DATES, 250)
    assert (found.clear[order] == shuffled.clear).all()
    assert found.verdict[order].tolist() == shuffled.verdict.tolist()
    assert (ndvi == before).all()


@pytest.mark.parametrize("shape", [(1, 5, 5), (12, 1, 1), (12, 8, 8)])
@pytest.mark.parametrize("name", ["ndvi", "red", "lst_day"])
def test_tiny_constant_and_empty_cubes_get_an_answer(shape, name):
    for value in (290 if name == "lst_day" else 0.1, np.nan):
        found = tw.screen({name: np.full(shape, value)}, DATES[: shape[0]], 30)
        assert (found.clear == np.isfinite(value)).all()
        assert len(found.verdict) == shape[0]


@pytest.mark.parametrize(
    ("bands", "size", "words"),
    [
        (np.zeros((12, 2, 2)), 30, "dict of cubes"),
        ({"B04": np.zeros((12, 2, 2))}, 30, "unknown band 'B04'"),
        ({"red": np.zeros((12, 2, 2)), "nir": np.zeros((12, 2, 3))}, 30, "one shape"),
        ({"red": np.full((12, 2, 2), 900)}, 30, "give physical values"),
        ({"red": np.zeros((11, 2, 2))}, 30, "needs one date"),
        ({"red": np.zeros((12, 2, 2))}, 0, "pixel_size"),
    ],
)
def test_a_mistake_is_named(bands, size, words):
    with pytest.raises(tw.InputError, match=words):
        tw.screen(bands, DATES, size)


def test_a_weighted_median_is_the_plain_one_where_weights_are_equal():
    rng = np.random.default_rng(0)
    cube = np.where(rng.random((6, 500)) < 0.4, np.nan, rng.random((6, 500)))
    by_pixel = np.broadcast_to(rng.uniform(0.1, 1, 500), cube.shape)
    assert weighted_median(cube, by_pixel) == pytest.approx(median_of_valid(cube), nan_ok=True)

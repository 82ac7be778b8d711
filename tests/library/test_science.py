"""Each kernel against a plain twin, and each method on known truth."""

import datetime as dt
import itertools

import numpy as np
import pytest
from scipy import stats

import tilewatch as tw
from tilewatch.change.mann_kendall import in_order
from tilewatchd.demo.landscape import random_field


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def holed(rng, values, share=0.3):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def test_the_variogram_equals_a_loop_over_all_pairs(rng):
    image = holed(rng, rng.normal(1000, 1, (9, 13)))
    total, count = np.zeros(4), np.zeros(4, int)
    for a, b in itertools.combinations(np.argwhere(np.isfinite(image)), 2):
        if (index := int(np.hypot(*((a - b) * (30, 20))) // 60)) < 4:
            total[index] += (image[*a] - image[*b]) ** 2 / 2
            count[index] += 1
    variogram = tw.empirical_variogram(image, (20, 30), 240, 4)
    assert variogram.pairs.tolist() == count.tolist()
    np.testing.assert_allclose(variogram.gamma, total / count, rtol=1e-10)


def test_the_fit_finds_a_simulated_fields_variogram(rng):
    image = 3 * random_field(rng, (600, 600), 20) + rng.normal(0, 1, (600, 600))
    fit = tw.fit_variogram(tw.empirical_variogram(image, 500, 20_000, 20))
    assert (fit.nugget, fit.sill, fit.range) == pytest.approx((1, 9, 10_000), rel=0.15)


@pytest.mark.parametrize("dates", [8, 9, 30, 201, 324])
def test_sens_slope_is_the_exact_median_however_the_slopes_are_spread(rng, dates):
    times = np.cumsum(rng.uniform(0.1, 2, dates))
    noise = rng.normal(size=(dates, 40))
    cube = np.hstack([noise, noise.round(), noise > 1, noise**9, 0 * noise, times[:, None] + 1e-15 * noise])
    first, second = np.triu_indices(dates, 1)
    slopes = (cube[second] - cube[first]) / (times[second] - times[first])[:, None]
    assert (tw.mann_kendall(cube, times).slope == np.median(slopes, axis=0)).all()


@pytest.mark.parametrize("count", [8, 9, 10, 61, 400])
@pytest.mark.parametrize("kind", ["seasons", "ties", "line", "wild", "nodata"])
def test_sens_slope_and_s_are_those_of_all_the_pairs(rng, kind, count):
    times, noise = np.arange(count) / 46, rng.normal(size=(count, 60))
    cube = {
        "seasons": 0.2 * np.sin(2 * np.pi * times)[:, None] + 0.03 * noise,
        "ties": np.rint(noise + 3 * noise[0] * np.linspace(0, 1, count)[:, None]),
        "line": 300 + noise[0] * times[:, None],
        "wild": rng.standard_cauchy(noise.shape) ** 3,
        "nodata": np.where(noise > 1.5, -3.4e38, noise),
    }[kind]
    cube[8:][rng.random(cube[8:].shape) < 0.3] = np.nan
    first, second = np.triu_indices(count, 1)
    slopes, found = (
        (cube[second] - cube[first]) / (times[second] - times[first])[:, None],
        tw.mann_kendall(cube, times),
    )
    np.testing.assert_array_equal(found.slope, np.nanmedian(slopes, axis=0))
    for guess in (found.slope.astype("f4"), 0 * noise[0], noise[0] * 1e30):
        np.testing.assert_array_equal(in_order(cube, times, guess).slope, found.slope)
    np.testing.assert_array_equal(found.s, np.nansum(np.sign(slopes), axis=0))


def test_mann_kendall_equals_scipy_with_gaps_ties_and_uneven_times(rng):
    times = np.sort(rng.uniform(0, 10, 40))
    cube = holed(rng, (rng.normal(0, 1, (40, 6)) + 0.2 * times[:, None]).round())
    ours = tw.mann_kendall(cube, times)
    for pixel, series in enumerate(cube.T):
        values, when = series[np.isfinite(series)], times[np.isfinite(series)]
        n, ties = len(values), np.unique(values, return_counts=True)[1]
        s = np.triu(np.sign(values - values[:, None])).sum()
        variance = (n * (n - 1) * (2 * n + 5) - (ties * (ties - 1) * (2 * ties + 5)).sum()) / 18
        assert ours.s[pixel] == s
        assert ours.z[pixel] == pytest.approx((s - np.sign(s)) / np.sqrt(variance))
        assert ours.slope[pixel] == pytest.approx(stats.theilslopes(values, when).slope)


def test_seasons_and_serial_correlation_are_not_trends(rng):
    dates = np.datetime64("2010-01-01") + 16 * np.arange(230)
    noise = rng.normal(0, 0.03, (230, 30, 30))
    for step in range(1, 230):
        noise[step] += 0.7 * noise[step - 1]
    cube = holed(rng, 0.2 * np.sin(np.arange(230) * 16 / 365.25 * 2 * np.pi)[:, None, None] + noise)
    assert tw.detect_trends(cube, dates).significant.mean() <= 0.01
    cube[:, :10] -= 0.03 * np.arange(230)[:, None, None] * 16 / 365.25
    assert tw.detect_trends(cube, dates).significant[:10].mean() > 0.9


@pytest.mark.parametrize("side", [60, 240])
def test_ima_beats_the_neighbours_mean_and_keeps_what_was_observed(rng, side):
    ground = random_field(rng, (side, side), 8)
    truth = np.stack([ground + random_field(rng, (side, side), 60, smooth=True) for _ in range(5)])
    cube = truth.copy()
    cube[2, 20:40, 20:40] = np.nan
    gap = np.isnan(cube[2])
    filled = tw.fill_gaps(cube, np.datetime64("2020-06-01") + 8 * np.arange(5), [2], "ima")
    naive = np.nanmean(cube, axis=0)
    assert np.abs(filled.values[0] - truth[2])[gap].mean() < 0.6 * np.abs(naive - truth[2])[gap].mean()
    assert (filled.values[0][~gap] == cube[2][~gap]).all()
    assert ((filled.sd[0] > 0) == gap).all()


def test_a_season_that_is_always_cloudy_borrows_from_the_next(rng):
    months = np.arange("2019-01", "2022-01", dtype="datetime64[M]")
    cube = rng.normal(0.5, 0.01, (36, 8, 8))
    cube[np.isin(np.arange(36) % 12, (10, 11, 0, 1, 2))] = np.nan
    assert tw.fill_gaps(cube, months, [12]).values == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tw.empirical_variogram(np.ones(5), 1, 5, 5), "row, column"),
        (lambda: tw.empirical_variogram(np.ones((5, 5)), 0, 5, 5), "pixel_size"),
        (lambda: tw.fit_variogram(tw.empirical_variogram(np.ones((1, 2)), 1, 5, 5)), "3 bins"),
        (lambda: tw.invert_rpv(np.ones((4, 2)), np.ones(3), 0, 0), "looks on axis 0"),
        (lambda: tw.fill_gaps(np.ones((2, 3, 3)), [dt.date(2020, 1, 1)]), "needs one date"),
        (lambda: tw.fill_gaps(np.ones((1, 3, 3)), [dt.date(2020, 1, 1)], method="x"), "ima"),
        (lambda: tw.mann_kendall(np.ones(9), np.zeros(9)), "twice"),
    ],
)
def test_bad_arguments_name_their_fault(call, words):
    with pytest.raises(tw.InputError, match=words):
        call()

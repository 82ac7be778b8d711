"""Fills of wholly cloudy images: the model in time, lasting changes, gaps' lengths and Whittaker."""

import numpy as np
import pytest

from kit import cubes, series
from kit.withheld import Errors, clear_images
from tilewatch import InputError, fill_gaps
from tilewatch.cubes import Cube
from tilewatch.gapfill import tracking, whittaker
from tilewatch.gapfill.course import Course
from tilewatch.gapfill.cube import Filler, covariates_of
from tilewatch.gapfill.evaluation import LINE, score

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DAYS = np.arange(0, 5 * 365, 16)
DATES = np.datetime64("2016-01-01") + DAYS


def summer(days):
    return 1 / (1 + np.exp((120 - days % 365.25) / 12)) / (1 + np.exp((days % 365.25 - 285) / 14))


def forest(shape=(12, 12), days=DAYS):
    """The truth, and what is seen of it."""
    rng = np.random.default_rng(0)
    truth = rng.normal(0.45, 0.02, shape) + 0.4 * summer(days)[:, None, None]
    return truth, truth + rng.normal(0, 0.015, truth.shape)


@pytest.mark.parametrize(("shape", "felled"), [((16, 16), 2), ((16, 16), 16), ((1, 30), 3), ((1, 1), 1)])
def test_a_fill_neither_regrows_felled_forest_nor_foresees_the_felling(shape, felled):
    truth, cube = forest(shape)
    change = np.zeros(truth.shape)
    change[80:, :, :felled] = -0.15 - 0.3 * summer(DAYS[80:])[:, None, None]
    truth, cube = truth + change, cube + change
    for target, end in ((78, None), (82, None), (83, 84), (102, 103)):
        known = cube[:end].copy()
        known[target] = np.nan
        filled = fill_gaps(known, DATES[:end], [target])
        error = (filled.values[0] - truth[target])[:, :felled]
        assert abs(error.mean()) < 0.04, (target, end)
        assert np.mean(np.abs(error) < 1.96 * filled.sd[0, :, :felled]) > 0.9


@pytest.mark.parametrize("seen", [28, 1], ids=["its pattern", "a few pixels"])
@pytest.mark.parametrize(
    ("land", "water", "haze"),
    [(-0.6, 0.3, lambda ndwi: 0.3 * ndwi - 0.1), (0.7, -0.2, lambda ndvi: 0.96 - 0.3 * ndvi)],
    ids=["NDWI", "NDVI"],
)
def test_what_haze_does_to_land_is_not_carried_onto_a_lake(land, water, haze, seen):
    rng = np.random.default_rng(0)
    lake = np.hypot(*(np.indices((50, 50)) - np.array([25, 40])[:, None, None])) < 9
    cube = np.where(lake, water, rng.normal(land, 0.08, lake.shape) + 0.2 * summer(DAYS)[:, None, None] - 0.1)
    cube += rng.normal(0, 0.02, (len(DAYS), 1, 1)) + rng.normal(0, 0.02, cube.shape)
    cube[-1] = haze(cube[-1])
    cube[-1, :, seen:] = np.nan
    assert fill_gaps(cube, DATES, [-1]).values[0, lake].mean() == pytest.approx(water, abs=0.03)


def test_a_glimpse_counts_for_little_until_a_later_image_agrees():
    truth, cube = forest((20, 20))
    cube[-2:] += 0.1
    cube[-2, 3:] = np.nan
    newest = fill_gaps(cube[:-1], DATES[:-1], [-1])
    error = (newest.values[0] - truth[-2])[3:]
    assert error.mean() < 0.04 and (0.1 - error < 1.96 * newest.sd[0, 3:]).mean() > 0.5
    assert (fill_gaps(cube, DATES, [-2]).values[0] - truth[-2])[3:].mean() > 0.09


def test_one_cloudy_look_is_not_taken_for_a_change():
    truth, cube = forest()
    cube[79, :2], cube[81] = 0.2, np.nan
    assert np.abs(fill_gaps(cube, DATES, [81]).values[0] - truth[81])[:2].mean() < 0.03


def test_a_winter_gap_has_no_step_at_new_year():
    days = np.arange(0, 4 * 365, 8)
    _, cube = forest(days=days)
    cube[(days % 365.25 > 320) | (days % 365.25 < 70)] = np.nan
    winter = np.flatnonzero(np.abs(days - 3 * 365) < 40)
    values = fill_gaps(cube, DATES[0] + days, winter).values.mean(axis=(1, 2))
    assert (np.abs(np.diff(values)).max() < 0.015, values.max() < 0.52) == (True, True)


@pytest.mark.parametrize("method", ["auto", "hants", "whittaker"])
@pytest.mark.parametrize("scale", [1, 10_000])
def test_the_sd_of_a_season_never_seen_says_that_we_do_not_know(method, scale):
    truth, cube = forest((4, 4))
    cube[summer(DAYS) < 0.95] = np.nan
    winter = np.flatnonzero(summer(DAYS) < 0.01)[10:16]
    filled = fill_gaps(cube * scale, DATES, winter, method)
    assert (np.abs(filled.values - truth[winter] * scale) < 1.96 * filled.sd).all()


def test_the_fill_moves_by_degrees_as_more_of_an_image_is_seen():
    truth, cube = forest((20, 20))
    cube[60] += 0.03
    errors = []
    for count in (0, 1, 24, 26, 59, 61):
        known = cube.copy()
        known[60].flat[count:] = np.nan
        errors.append((fill_gaps(known, DATES, [60]).values[0] - truth[60])[10:].mean())
    assert abs(errors[3] - errors[2]) < 0.002 and abs(errors[5] - errors[4]) < 0.002
    assert abs(errors[0]) < 0.01 < errors[-1]


@pytest.mark.parametrize("method", ["auto", "whittaker"])
def test_a_look_of_little_weight_counts_for_little(method):
    truth, cube = forest()
    weights = np.ones(cube.shape)
    cube[79, :2] += 0.05
    cube[80], weights[79, :2] = np.nan, 0.02
    plain, weighted = (
        (fill_gaps(cube, DATES, [80], method, weights=own).values[0] - truth[80]) for own in (None, weights)
    )
    assert abs(weighted[:2].mean() - weighted[2:].mean()) < 0.5 * (plain[:2].mean() - plain[2:].mean())


def test_a_look_counts_on_its_real_day():
    rng, days = np.random.default_rng(0), np.arange(0, 4 * 365, 30)
    delays = np.clip(rng.integers(0, 30, (len(days), 1, 1)) + rng.integers(-5, 6, (len(days), 8, 8)), 0, 29)
    cube = 0.45 + 0.4 * summer(days[:, None, None] + delays)
    cube[40], truth = np.nan, 0.45 + 0.4 * summer(days[40] + delays.mean())
    plain, dated = (
        np.abs(
            Filler(Cube("", cube), DATES[0] + days, "auto", delays=own if own is None else Cube("", own))
            .filled([40])
            .values
            - truth
        ).mean()
        for own in (None, delays.astype(float))
    )
    assert dated < min(0.5 * plain, 0.015)


def test_distance_counts_days_to_the_nearest_look_and_a_longer_gap_than_allowed_stays_empty():
    _, cube = forest((2, 2))
    cube[50:55, 0], cube[52, 1, 0], cube[-3:] = np.nan, np.nan, np.nan
    assert fill_gaps(cube, DATES, range(49, 56)).distance[:, 0, 0].tolist() == [0, 16, 32, 48, 32, 16, 0]
    short = fill_gaps(cube, DATES, [50, 52, -1], max_gap=48)
    assert np.isnan(short.values).sum(axis=(1, 2)).tolist() == [2, 2, 0]
    assert (np.isnan(short.values) == np.isnan(short.sd)).all()
    assert np.isnan(fill_gaps(cube, DATES, [-1], max_gap=47).values).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gap": 0}, "positive number of days"),
        ({"weights": [1, 2]}, "do not fit"),
        ({"weights": np.zeros(len(DAYS))}, "above 0"),
        ({"weights": np.ones(len(DAYS)), "method": "ima"}, "takes no weights"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fill_gaps(forest((2, 2))[1], DATES, **options)


@pytest.mark.filterwarnings("ignore")
def test_a_fallback_is_reported(data):
    cube, dates, trials, _ = series.madrid(data)
    shares = {e: score(cube, dates, trials[:1], e).fallback for e in ("hants", "double-logistic", "auto")}
    assert shares == {"hants": 1, "double-logistic": 1, "auto": 0}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("newest", "most"), [(False, 0.8), (True, 0.65)])
def test_real_forest_is_filled_better_than_by_a_line_with_honest_errors(data, newest, most):
    real = cubes.romania(data, qa=True).only("ndvi")
    cube = real.bands["ndvi"][:, ::4, ::4]
    cube[np.isfinite(cube).mean(axis=(1, 2)) < 0.9] = np.nan
    images = clear_images(cube, real.dates, newest, 25)
    ours, line = (Errors.of(cube, real.dates, images, each, newest) for each in ("auto", LINE))
    assert ours.rmse < most * line.rmse
    assert 0.9 <= ours.covered <= 0.98


@pytest.mark.filterwarnings("ignore")
def test_a_real_image_is_filled_the_same_alone_and_in_a_batch(data):
    real = cubes.romania(data, qa=True).only("ndvi")
    cube = real.bands["ndvi"][:, :40, :40]
    together = fill_gaps(cube, real.dates, range(110, 130), smooth=True)
    for slot in (3, 9, 10, 18):
        alone = fill_gaps(cube, real.dates, [110 + slot], smooth=True)
        np.testing.assert_array_equal(alone.values[0], together.values[slot])
        np.testing.assert_array_equal(alone.sd[0], together.sd[slot])


def test_the_filter_agrees_with_a_plain_gaussian_process():
    rng = np.random.default_rng(0)
    days, variances = np.sort(rng.uniform(-900, 60, 40)), np.array([0.5, 0.7, 2, 0.4])
    values, weights = rng.uniform(-1, 1, (40, 130)).astype("f4"), rng.uniform(0.3, 1, (40, 130)).astype("f4")
    values[rng.random(values.shape) < 0.3] = np.nan
    course = Course(np.sin(days / 58) / 5, np.zeros(40), 0.1, 0)
    steps = tracking.Steps.branch(np.arange(40), days, course, 0, 0)
    history = tracking.Steps(np.arange(30), days[:30], course.levels[:30], course.slopes[:30])
    route = tracking.Route.of(history, 27, [tracking.Steps.branch(np.arange(40), days, course, 0, 27)] * 2)
    looks = tracking.Looks(values, weights, np.zeros_like(values), np.zeros(values.shape, bool))
    (found, _), (again, _) = tracking.Tracker(variances, 10.0).run(looks, route)
    assert np.array_equal(found, again), "one branch leaves nothing behind for the next"
    apart = np.abs(steps.days[:, None] - steps.days)
    moving = tracking.Route.of(history, 0, [steps]).design[30:, 3:].astype(float)
    covariance = 1000 + 0.5 * np.exp(-apart / 30) + 0.7 * np.exp(-apart / 250)
    covariance += moving * [2, *[0.4] * 4] @ moving.T
    wanted = np.flatnonzero(steps.rows < 0)[0]
    for pixel in (0, 64, 129):
        own = np.flatnonzero((steps.rows >= 0) & np.isfinite(values[steps.rows, pixel]))
        system = covariance[np.ix_(own, own)] + np.diag(1 / weights[steps.rows[own], pixel])
        pull = np.linalg.solve(system, values[steps.rows[own], pixel] - steps.levels[own])
        assert found[pixel] == pytest.approx(0.1 + covariance[wanted, own] @ pull, abs=2e-3)


def test_whittakers_banded_solution_is_the_dense_one():
    rng = np.random.default_rng(0)
    penalty, values = whittaker.roughness(np.cumsum(rng.integers(3, 20, 30))), rng.random((30, 1))
    weights = rng.random((30, 1)) * (rng.random((30, 1)) > 0.3)
    hat = np.linalg.solve(np.diag(weights[:, 0]) + 7 * penalty, np.diag(weights[:, 0]))
    curve, leverage = whittaker.smooth(values, weights, penalty, np.array(7.0))
    np.testing.assert_allclose([curve[:, 0], leverage[:, 0]], [hat @ values[:, 0], hat.diagonal()], atol=1e-9)


def test_whittakers_envelope_rises_above_cloud():
    truth, cube = forest()
    cube -= 0.2 * (np.random.default_rng(1).random(cube.shape) < 0.3)
    cube[80] = np.nan
    plain, upper = (
        (Filler(Cube("", cube), DATES, "whittaker", envelope=each).filled([80]).values[0] - truth[80]).mean()
        for each in (0.5, 0.9)
    )
    assert plain < -0.04 and abs(upper) < 0.03


def test_the_state_space_model_finds_a_known_lapse_rate_within_its_stated_error():
    rng = np.random.default_rng(3)
    height = rng.normal(800, 200, (1, 30, 30))
    cube = rng.normal(290, 3, (30, 30)) + rng.normal(0, 0.2, (7, 30, 30))
    cube[3] -= 0.0065 * (height[0] - 800)
    cube[3, :12] = np.nan
    filler = Filler(Cube("cube", cube), DATES[:7], "ssm", covariates_of(height, Cube("cube", cube)))
    _, usual, (lapse, error) = next(filler.fillings([filler.gaps(3)])).estimate.coefficients
    assert usual[0] == pytest.approx(1, abs=0.02)
    assert abs(lapse + 0.0065) < 3 * error < 0.0005

"""The established gap-filling methods: on known truth, on odd inputs, and Gapfill against R."""

import numpy as np
import pytest
import rasterio
import scipy

from tilewatch import fill_gaps

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

TEMPORAL = ["hants", "savgol", "double-logistic", "asymmetric-gaussian"]
METHODS = ["ssm", "gapfill", *TEMPORAL, "whittaker", "auto"]
DAYS = np.arange(46) * 8


def dated(days):
    return np.datetime64("2021-01-01") + np.asarray(days)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def field(rng, side, smoothness):
    image = scipy.ndimage.gaussian_filter(rng.normal(size=(side, side)), smoothness)
    return (image - image.mean()) / image.std()


def seasons(method, days):
    """A curve of the method's own family, from about 0 to 1. Each of 400 pixels peaks on a day of its own."""
    time = (days[:, None, None] - np.linspace(0, 365, 400).reshape(20, 20) + 182.6) % 365.25 - 182.6
    if method == "double-logistic":
        return scipy.special.expit((time + 60) / 10) - scipy.special.expit((time - 60) / 18)
    if method == "asymmetric-gaussian":
        return np.exp(-np.where(time < 0, np.abs(time / 55) ** 2, np.abs(time / 90) ** 3.5))
    angle = 2 * np.pi * time / 365.25
    return 0.5 + 0.45 * np.cos(angle) + 0.1 * np.sin(2 * angle)


def cloudy(truth, target, noise, share=0.25):
    rng = np.random.default_rng(1)
    cube = np.where(rng.random(truth.shape) < share, np.nan, truth + rng.normal(0, noise, truth.shape))
    cube[target] = np.nan
    return cube


@pytest.mark.parametrize("method", TEMPORAL)
@pytest.mark.parametrize(("target", "limit"), [(22, 0.017), (-1, 0.08)])
def test_a_season_is_recovered_from_uneven_dates_wherever_it_peaks(method, target, limit):
    days = DAYS + np.random.default_rng(0).integers(-3, 4, len(DAYS))
    truth = seasons(method, days)
    filled = fill_gaps(cloudy(truth, target, 0.02), dated(days), [target], method)
    assert rmse(filled.values[0] - truth[target]) < limit


@pytest.mark.parametrize("method", TEMPORAL)
@pytest.mark.parametrize("spike", [-25, 25])
def test_a_spike_of_either_sign_does_not_bias_temperature(method, spike):
    truth = 280 + 25 * seasons(method, DAYS)
    cube = cloudy(truth, 22, 0.5, share=0.1)
    cube[23] += spike
    errors = fill_gaps(cube, dated(DAYS), [22], method).values[0] - truth[22]
    assert abs(errors.mean()) < 0.15
    assert rmse(errors) < 0.6


def test_ssm_kriges_the_anomaly_and_knows_its_error():
    rng = np.random.default_rng(2)
    noise = np.array([field(rng, 60, 4) + rng.normal(0, 0.3, (60, 60)) for _ in range(13)])
    truth = 290 + rng.normal(0, 4, (60, 60)) + rng.normal(0, 3, (13, 1, 1)) + noise
    gaps = (field(rng, 60, 1.5) > 0.3, *(rng.random((12, 60, 60)) < 0.2))
    cube = np.where(gaps, np.nan, truth)
    filled, again = (fill_gaps(cube, dated(DAYS[:13]), [0], "ssm") for _ in range(2))
    errors = (filled.values[0] - truth[0])[gaps[0]]
    assert rmse(errors) < 0.6  # 1.1 without kriging
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * filled.sd[0][gaps[0]]) < 0.995
    np.testing.assert_array_equal(filled.values, again.values)


def test_ssm_uses_covariates():
    rng = np.random.default_rng(3)
    height = rng.normal(800, 200, (1, 30, 30))
    truth = rng.normal(290, 3, (30, 30)) + rng.normal(0, 0.2, (7, 30, 30))
    truth[3] -= 0.0065 * height[0]
    cube = truth.copy()
    cube[3, :12] = np.nan
    errors = fill_gaps(cube, dated(DAYS[:7]), [3], "ssm", covariates=height).values[0] - truth[3]
    assert rmse(errors[:12]) < 0.3  # 1.3 without


def test_ssm_takes_a_cloudy_dates_level_from_the_dates_beside_it():
    rng = np.random.default_rng(4)
    truth = rng.normal(290, 3, (20, 20)) + np.arange(13.0)[:, None, None]
    filled = fill_gaps(cloudy(truth, 10, 0.1), dated(DAYS[:13]), [10], "ssm")
    assert rmse(filled.values[0] - truth[10]) < 0.3  # the mean of the others is 4.3 off
    assert filled.sd.min() > 0.5


def test_gapfill_follows_a_pixels_quantile_far_into_a_gap():
    truth = np.random.default_rng(5).random((90, 90)) + 0.2 * np.array([3, 0, 5, 6, 1, 4, 2])[:, None, None]
    cube = truth.copy()
    cube[3, 10:80, 10:80] = np.nan
    errors = fill_gaps(cube, dated(range(7)), [3], "gapfill").values[0] - truth[3]
    assert np.abs(errors).max() < 0.05


def test_gapfill_matches_r_on_alaska(data):
    folder = data / "mod13a1-alaska-gapfill"
    with rasterio.open(folder / "ndvi.tif") as source, rasterio.open(folder / "demoNDVIfilled.tif") as output:
        cube, dates, expected = source.read(), np.array(source.descriptions, "datetime64[D]"), output.read()
    targets = [
        1,
        2,
        5,
        6,
        9,
        10,
        13,
        14,
    ]  # at a season's ends R's window is cut short, and ours shifts inward
    difference = np.abs(fill_gaps(cube, dates, targets, "gapfill").values - expected[targets])
    difference = difference[np.isnan(cube[targets])]
    assert difference.max() < 1e-4  # the data's own resolution


def test_gapfill_is_as_accurate_as_r_on_madrid(data):
    """The settings behind R's outputs are unknown, so the fills are compared by their error."""
    folder, day = data / "lst-gapfill-benchmark" / "Madrid", "20190903T000000"
    paths = [*sorted(folder.glob("training_sample/*.npy")), folder / "inputs" / f"{day}_17_percent.npy"]
    dates = np.array([f"{p.name[:4]}-{p.name[4:6]}-{p.name[6:8]}" for p in paths], "datetime64[D]")
    cube = np.ma.masked_less([np.load(path) for path in paths], 0)
    truth, gaps = np.load(folder / "actual_matrix" / f"{day}.npy"), cube.mask[-1]
    ours = fill_gaps(cube, dates, [-1], "gapfill").values[0]
    theirs = np.load(folder / "model_outputs" / "CRAN_gapfill" / paths[-1].name)
    assert np.abs(ours - truth)[gaps].mean() < np.abs(theirs - truth)[gaps].mean()


def odd_cubes():
    rng = np.random.default_rng(6)
    plain = rng.uniform(0.4, 0.6, (12, 6, 6))
    once = np.where(np.arange(12)[:, None, None] == np.arange(36).reshape(6, 6) % 12, plain, np.nan)
    holed = plain.copy()
    holed[1, :3] = holed[:, 0, 0] = np.nan
    return {
        "wholly cloudy": (cloudy(plain, 1, 0), DAYS[:12]),
        "constant": (holed * 0 + 0.5, DAYS[:12]),
        "one pixel": (cloudy(plain[:, :1, :1], 1, 0), DAYS[:12]),
        "two images": (holed[:2], DAYS[:2]),
        "two images, one cloudy": (cloudy(plain[:2], 1, 0), DAYS[:2]),
        "duplicate dates": (holed, DAYS[:12] // 16 * 16),
        "one date": (holed, DAYS[:12] * 0),
        "seen once": (once, DAYS[:12]),
        "single precision": (holed.astype(np.float32), DAYS[:12]),
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", odd_cubes())
def test_odd_inputs_are_filled_quietly(method, name):
    cube, days = odd_cubes()[name]
    values, seen = fill_gaps(cube, dated(days), [1], method).values[0], np.isfinite(cube).any(axis=0)
    np.testing.assert_array_equal(np.isfinite(values), seen)
    assert np.abs(values[seen] - 0.5).mean() < (1e-6 if name == "constant" else 0.12)

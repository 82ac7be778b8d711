"""Angular shapes, the looks that they adjust, and the looks' weights."""

import datetime as dt

import numpy as np
import pytest

import tilewatch as tw
from kit import flux_tile
from kit.flux_tile import around, noise_left, part, seasonal_swing, with_ndvi
from kit.fluxnet import ross_li
from tilewatch.anisotropy.shapes import Shape, learn_shape, rpv_prior, to_standard, year_sums
from tilewatch.anisotropy.windows import invert_window
from tilewatch.errors import InputError
from tilewatch.granules.flags import Flag, has
from tilewatch.granules.image import ANGLES
from tilewatch.screening.quality import look_weights

BANDS, SIZE = ("red", "nir"), (4, 5)
TYPICAL = np.array([Shape().of(band)[:2] for band in BANDS], float)
FOREST = np.array([[0.6, 0.3], [0.7, 0.15]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def tile(shared):
    return flux_tile.read_tile(shared / "data")


def any_angles(rng):
    return {name: rng.uniform(0, top, SIZE) for name, top in zip(ANGLES, (50, 55, 180), strict=True)}


def kernels(angles):
    return np.moveaxis(ross_li(*(angles[name] for name in ANGLES))[..., 1:], -1, 0)


def forest_year(rng, cloud=0.0, days=200, every=1):
    """Ground that never changes. It is half hidden, and `cloud` is the share of the rest that QA missed."""
    images = []
    for day in range(0, days, every):
        angles = any_angles(rng)
        values = np.array([0.04, 0.35])[:, None, None] * np.exp(np.tensordot(FOREST, kernels(angles), 1))
        values += (0.6 - values) * (rng.random(SIZE) < cloud) * rng.uniform(0.1, 0.8, SIZE)
        values[:, rng.random(SIZE) < 0.5] = np.nan
        images.append(
            (dt.date(2020, 1, 1) + dt.timedelta(day), dict(zip(BANDS, values, strict=True)), angles)
        )
    return images


def scatter(images, shape, band="red"):
    return np.nanstd(np.log([to_standard(bands, angles, shape, 45)[band] for _, bands, angles in images]))


def test_the_compiled_sums_are_numpys(rng):
    images = forest_year(rng, cloud=0.1, every=2)
    values = np.array([[bands[band][1, 2] for band in BANDS] for _, bands, _ in images])
    seen = np.flatnonzero(np.isfinite(values[:, 0]))
    own, (red, nir) = np.array([kernels(images[n][2])[:, 1, 2] for n in seen]), values[seen].T
    green = (nir - red) / (nir + red) - 0.5
    steps, apart = np.diff(np.log(values[seen]) - own @ TYPICAL.T, axis=0), np.diff(own, axis=0)
    terms = np.hstack([apart, apart * (green[1:] + green[:-1])[:, None] / 2])
    weighted = terms.T * (2 * np.diff(seen) <= 8) * np.maximum(1 - np.mean(steps**2, axis=1) / 0.6**2, 0) ** 2
    expected = [*(weighted @ terms)[np.tril_indices(4)], *(weighted @ steps).T.ravel()]
    assert year_sums(iter(images), BANDS, SIZE)[:, 1, 2] == pytest.approx(expected, abs=1e-4)


def test_the_compiled_adjustment_is_numpys(rng):
    angles, bands = any_angles(rng), {"red": rng.uniform(0.02, 0.2, SIZE), "nir": rng.uniform(0.2, 0.5, SIZE)}
    weights = rng.uniform(0, 0.3, (4, *SIZE))
    way = ross_li(45.0, 0.0, 0.0)[1:, None, None] - kernels(angles)
    factor = np.exp(((weights[:2] + weights[2:] * (with_ndvi(bands)[2] - 0.5)) * way).sum(axis=0))
    adjusted = to_standard(bands, angles, Shape({"red": weights}), 45)
    assert adjusted["red"] == pytest.approx(bands["red"] * np.clip(factor, 0.5, 2), rel=1e-5)


@pytest.mark.parametrize(("cloud", "share"), [(0, 0.05), (0.1, 0.2)])
def test_a_shape_is_learnt_even_through_missed_cloud(rng, cloud, share):
    shape = learn_shape(sum(year_sums(forest_year(rng, cloud), BANDS, SIZE) for _ in range(2)), BANDS)
    later = forest_year(rng)
    assert scatter(later, shape) < share * scatter(later, Shape())


def test_a_shape_is_learnt_with_no_ndvi(rng):
    images = [(day, {"nir": bands["nir"]}, angles) for day, bands, angles in forest_year(rng)]
    shape = learn_shape(year_sums(images, ["nir"], SIZE), ["nir"])
    assert scatter(images, shape, "nir") < 0.1 * scatter(images, Shape(), "nir")


def test_strips_give_the_same_bits_as_the_whole(rng):
    def adjusted(images, size):
        shape = learn_shape(year_sums(images, BANDS, size), BANDS)
        return to_standard(*images[0][1:], shape, 45)["red"]

    whole = forest_year(rng, cloud=0.1)
    strip = [(day, part(bands, slice(1, 2)), part(angles, slice(1, 2))) for day, bands, angles in whole]
    np.testing.assert_array_equal(adjusted(strip, (1, 5)), adjusted(whole, SIZE)[1:2])


def test_no_history_water_and_distant_looks_leave_the_typical_shape_and_the_fixed_prior(rng):
    water = [(day, {"red": own["nir"], "nir": own["red"]}, angles) for day, own, angles in forest_year(rng)]
    histories = [year_sums(images, BANDS, SIZE) for images in ([], water, forest_year(rng, every=9))]
    for sums in (*histories, np.full((18, *SIZE), np.nan)):
        shape = learn_shape(sums, BANDS)
        assert (Shape().of("nir") == shape.of("nir").T).all()
        assert np.allclose(rpv_prior(shape, "nir", np.full(SIZE, np.nan)).T, (0.8, -0.1, 0.2, 0.1))


def test_low_sun_snow_and_odd_values_stay_bounded_and_spoil_no_shape(rng):
    def odd():
        angles = any_angles(rng) | {"sun_zenith": rng.choice([np.nan, 0, 60, 89.9, 90, 120], SIZE)}
        return {band: rng.choice([-0.01, 0, 1e-4, 0.01, 0.3, 0.95, 1.6], SIZE) for band in BANDS}, angles

    images = [(dt.date(2020, 1, 1), *odd()) for _ in range(50)]
    shape = learn_shape(year_sums(images, BANDS, SIZE), BANDS)
    for _, bands, angles in images:
        red = to_standard(bands, angles, shape, 45)["red"]
        factor = red[bands["red"] != 0] / bands["red"][bands["red"] != 0]
        assert ((factor > 0.499) & (factor < 2.001)).all()
        assert (red == bands["red"])[np.isnan(angles["sun_zenith"])].all()
    assert np.isfinite(rpv_prior(shape, "red", rng.uniform(-2, 2, SIZE))).all()


def test_indices_temperatures_and_images_with_no_angles_pass_unchanged(rng):
    bands = {name: rng.random(SIZE).astype(np.float32) for name in ("red", "ndvi", "lst_day")}
    adjusted = to_standard(bands, any_angles(rng), Shape(), 45)
    assert [np.array_equal(adjusted[name], bands[name]) for name in bands] == [False, True, True]
    assert adjusted["red"].dtype == np.float32
    assert np.array_equal(to_standard(bands, {}, Shape(), 45)["red"], bands["red"])


def test_mistaken_input_is_named(rng):
    images = forest_year(rng, days=2)
    with pytest.raises(InputError, match="order of date"):
        year_sums(images[::-1], BANDS, SIZE)
    with pytest.raises(InputError, match="red has shape"):
        year_sums(images, BANDS, (5, 4))
    with pytest.raises(InputError, match="ndvi has no angular shape"):
        year_sums(images, ["ndvi"], SIZE)
    with pytest.raises(InputError, match="need 14 sums"):
        learn_shape(year_sums(images, BANDS, SIZE), ["red"])


def test_each_pixel_follows_its_own_prior_in_a_widened_window_too(rng):
    angles = [rng.uniform(0, top, (6, *SIZE)) for top in (65, 60, 180)]
    k, theta, narrow = rng.uniform(0.6, 1, SIZE), rng.uniform(-0.3, 0, SIZE), np.full(SIZE, 0.01)
    values, days = tw.rpv(0.1, k, theta, *angles), np.arange(6.0)
    cloudy = np.where(np.arange(5) % 2, np.nan, values)

    def within(margin):
        return values if margin else cloudy, *angles, days

    fit = invert_window(within, 8, prior=np.array([k, theta, narrow, narrow]))
    assert (fit.flag[:, 1::2] == 2).all()
    assert np.allclose([fit.k, fit.theta], [k, theta], atol=1e-3)
    fixed = np.multiply.outer([0.8, -0.1, 0.2, 0.1], np.ones(SIZE))
    assert np.array_equal(invert_window(within, 8, prior=fixed).k, invert_window(within, 8).k)


def test_every_look_has_some_weight_and_shores_have_all_of_it():
    flags = np.arange(2**14, dtype=np.uint16)
    for view in (None, *(np.full(len(flags), each) for each in (0, -65, 90, np.nan, np.inf))):
        weights = look_weights(flags, view)
        assert weights.dtype == np.float32
        assert ((weights > 0) & (weights <= 1)).all()
        assert weights[Flag.WATER] == weights[0] > weights[Flag.HAZE] > weights[Flag.SUSPECT | Flag.HAZE]


def test_real_ndvi_keeps_at_most_four_fifths_of_its_noise_and_no_site_gets_noisier(tile):
    left = noise_left(*tile.before_and_after())
    assert (np.median(left, axis=1) <= (0.55, 0.3, 0.8)).all()
    assert (left < 1).all()


def test_a_real_first_year_is_calmer_too(tile):
    assert (np.median(noise_left(*tile.before_and_after(history=0)), axis=1) <= (0.7, 0.55, 1)).all()


def test_a_rain_forest_and_a_desert_lose_the_suns_season_and_a_boreal_forest_keeps_its_own(tile):
    before, after = map(seasonal_swing, tile.before_and_after())
    change = dict(zip(tile.names, (after / before).T, strict=True))
    assert (change["BR-Sa1"] < 0.8).all()
    assert (change["US-Cop"][:2] < 0.6).all()
    assert change["FI-Hyy"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["DE-Hai", "DE-Lkb", "US-NR1"])
def test_the_learnt_prior_predicts_a_cloudy_sites_looks_better(tile, name):
    (fixed, learnt), _ = flux_tile.rpv_errors(tile, tile.names.index(name), "nir")
    assert learnt < 0.97 * fixed


def test_weights_bring_a_mean_of_real_looks_nearer_to_the_plain_ones(tile):
    ndvi, hazy = tile.before_and_after()[1][2], has(tile.flags, Flag.HAZE)
    even, weighted = (
        np.nanmean(np.where(hazy, np.nan, ndvi - around(ndvi, each)) ** 2, axis=0)
        for each in (1, look_weights(tile.flags, tile.angles["view_zenith"]))
    )
    assert np.median(weighted / even) < 1

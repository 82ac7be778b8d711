"""The public calls for composites, angles, invariant areas, cycles, change points and Moran's I."""

import json

import numpy as np
import pytest
import scipy
import xarray as xr

import tilewatch as tw
from kit import cubes
from kit.fluxnet import read_site


@pytest.mark.parametrize("method", ["median", "mean"])
def test_composites_are_xarrays_monthly_ones(data, method):
    cube = cubes.romania(data, metres=20)
    bands = xr.Dataset({n: (("time", "y", "x"), e) for n, e in cube.bands.items()}, {"time": cube.dates})
    clear = ~cube.truth["cloud"]
    found = tw.make_composites(
        bands.isel(time=slice(None, None, -1)), None, "month", method, clear=clear[::-1]
    )
    months = bands.where(clear).resample(time="MS")
    theirs = getattr(months, method)()
    np.testing.assert_array_equal(found.dates, theirs.time)
    np.testing.assert_allclose(found.bands["red"], theirs.red, 1e-5)
    ndvi = (theirs.nir - theirs.red) / (theirs.nir + theirs.red)
    np.testing.assert_allclose(found.bands["ndvi"], ndvi, atol=1e-5)


def test_adjusting_angles_calms_real_daily_modis(data):
    site = read_site(data, "AU-ASM")
    bands = {name: each[:, None, None] for name, each in site.bands.items()}
    found = tw.adjust_angles(bands, *site.angles, site.days)

    def noise(own):
        series = own["nir"], (own["nir"] - own["red"]) / (own["nir"] + own["red"])
        return np.array([np.nanmedian(np.abs(np.diff(each.ravel()))) for each in series])

    assert (noise(found.bands) < [0.3, 0.8] * noise(bands)).all()
    assert found.learnt.item() > 0.9


def test_invariant_pixels_are_those_whose_deviation_numpy_finds_within_the_limits(data):
    bands = cubes.romania(data, qa=True, metres=20).only("red", "nir").bands
    sd = {name: np.nanstd(each.astype(float), axis=0) for name, each in bands.items()}
    limits = {name: 100 * np.median(each) for name, each in sd.items()}
    found = tw.find_invariant_areas(bands, limits=limits, min_share=0.1)
    steady = (100 * sd["red"] <= limits["red"]) & (100 * sd["nir"] <= limits["nir"])
    assert steady.any()
    np.testing.assert_array_equal(found.labels, scipy.ndimage.label(steady)[0])
    np.testing.assert_allclose(found.sd["nir"], sd["nir"], 1e-5)
    assert found.limits == limits
    assert tw.find_invariant_areas(bands).limits["nir"] > 2.7, "a forest needs more than the published limit"


def test_the_periodogram_is_scipys_and_finds_the_year(data):
    cube = cubes.ndvi_set(data, "chile")
    series = cube.bands["ndvi"][:, 2, 3].astype(float)
    series[::7] = np.nan
    found, seen = tw.lomb_scargle(series, cube.dates, spectrum=True), np.isfinite(series)
    days, values = cube.dates[seen].astype(float), series[seen] - series[seen].mean()
    theirs = scipy.signal.lombscargle(days, values, 2 * np.pi / found.periods) / values.var(ddof=1)
    np.testing.assert_allclose(found.power, theirs, 1e-6)
    assert found.period[0] == pytest.approx(365.25)
    assert 200 < found.peak_day[0] < 300, "central Chile is greenest at the end of its winter"


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_the_niles_change_point_is_strucchanges_in_any_unit(data, unit):
    years, flow = np.loadtxt(data / "reference-results/nile.csv", delimiter=",", skiprows=1).T
    theirs = json.loads((data / "reference-results/nile_strucchange.json").read_text())
    found = tw.find_change_points(flow * unit, (years - 1970).astype(int).astype("datetime64[Y]"))
    assert [each.year for each in found.dates.tolist()] == [theirs["break_year"] + 1]
    np.testing.assert_allclose(np.r_[found.before, found.after] / unit, theirs["segment_means"])


@pytest.mark.parametrize(("neighbours", "reach"), [("rook", 1), ("queen", 1.5)])
def test_morans_i_is_that_of_a_weight_matrix_and_its_score_that_of_shuffling(data, neighbours, reach):
    image = cubes.romania(data, metres=20).bands["nir"][0, :14, :12].astype(float)
    image[3:6, 2:9] = np.nan
    apart = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(np.argwhere(np.isfinite(image))))
    weights, z = (apart > 0) & (apart <= reach), scipy.stats.zscore(image[np.isfinite(image)])
    shuffled = np.random.default_rng(0).permuted(np.tile(z, (5000, 1)), axis=1)
    chance = ((shuffled @ weights) * shuffled).sum(axis=1) / weights.sum()
    found = tw.morans_i(image, neighbours)
    assert found.i == pytest.approx(z @ weights @ z / weights.sum())
    assert found.z == pytest.approx((found.i - chance.mean()) / chance.std(), rel=0.03)


def test_morans_i_of_a_flat_or_empty_image_is_missing():
    assert np.isnan(tw.morans_i(np.stack([np.full((3, 3), 0.1), np.full((3, 3), np.nan)])).i).all()


DATES = np.datetime64("2020-01-01") + 16 * np.arange(8)
CUBE = np.full((8, 2, 2), 0.3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tw.make_composites({"red": CUBE}, DATES, "week"), "period must be one of"),
        (lambda: tw.make_composites({"red": CUBE}, DATES, method="mvc"), "needs ndvi"),
        (lambda: tw.make_composites({"red": CUBE}, DATES, clear=CUBE[:3] > 0), "clear has shape"),
        (lambda: tw.adjust_angles({"ndvi": CUBE}, 40, 0, 0, DATES), "only reflectance"),
        (lambda: tw.adjust_angles({"red": CUBE}, 4000, 0, 0, DATES), "give degrees"),
        (lambda: tw.find_invariant_areas({"ndvi": CUBE}), "need reflectance"),
        (lambda: tw.find_invariant_areas({"red": CUBE}, limits={"nir": 2}), "for some of red"),
        (lambda: tw.lomb_scargle(CUBE, DATES), "at least 12 dates"),
        (lambda: tw.find_change_points(CUBE[:, 0, 0], DATES), "at least 5 years"),
        (lambda: tw.find_change_points(CUBE[:, 0, 0] * np.nan, DATES), "at least 5 years"),
        (lambda: tw.find_change_points(CUBE, DATES), r"must be \(time\)"),
        (lambda: tw.morans_i(CUBE, "bishop"), '"rook" or "queen"'),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(tw.InputError, match=words):
        call()

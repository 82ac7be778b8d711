"""Our own methods on real and simulated series."""

import datetime as dt

import numpy as np
import pytest

from kit import series, withheld
from kit.simulated import cloudy_ndvi
from tilewatch import fill_gaps
from tilewatch.cubes import Cube
from tilewatch.gapfill.constants import AUTO
from tilewatch.gapfill.cube import covariates_of
from tilewatch.gapfill.evaluation import clearest, discs, score

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def test_the_eight_gaps_of_madrid(data):
    cube, dates, trials, elevation = series.madrid(data)
    ours = score(cube, dates, trials, "auto")
    assert (ours.mae <= 0.58, 0.9 <= ours.covered <= 0.98) == (True, True)
    assert score(cube, dates, trials, "ima").mae == pytest.approx(0.99, abs=0.03), (
        "as the papers' trial found"
    )
    assert (
        score(cube, dates, trials, "tpswc", covariates=covariates_of(elevation, Cube("cube", cube))).rmse
        < score(cube, dates, trials, "tpswc").rmse
    )


@pytest.mark.parametrize(
    ("read", "most"), [(series.buffalo, 0.78), (series.sinop, 0.88), (series.alaska, 0.92)]
)
def test_discs_are_filled_better_than_by_ima_with_honest_errors(data, read, most):
    cube, dates = read(data)
    trials = discs(cube, clearest(cube, 21))
    ours = score(cube, dates, trials, "auto")
    assert ours.rmse <= most * score(cube, dates, trials, "ima").rmse
    assert 0.9 <= ours.covered <= 0.98


@pytest.mark.parametrize("method", ["ima", "tpswc"])
@pytest.mark.parametrize("share", [0.05, 0.2])
def test_outliers_are_smoothed_away(data, method, share):
    cube, dates, trials, _ = series.madrid(data)
    before, after = series.outlier_errors(cube, dates, trials[0][0], share, method)
    assert after < before / 3


@pytest.mark.parametrize("method", ["auto", "ima", "tpswc"])
def test_observed_pixels_stay_the_sea_stays_empty_and_a_cloudy_date_gets_a_wider_error(method):
    cube, dates = cloudy_ndvi(60)
    cube += np.random.default_rng(0).normal(0, 0.02, (len(cube), 1, 1))
    cube[:, :5], cube[10] = np.nan, np.nan
    filled = fill_gaps(cube, dates, [9, 10], method)
    seen = np.isfinite(cube[9])
    assert ((filled.values[0] == cube[9])[seen].all(), (filled.sd[0, seen] == 0).all()) == (True, True)
    assert np.isnan(filled.values[:, :5]).all()
    assert (np.abs(filled.values[:, 5:]) <= 1).all()
    assert np.nanmedian(filled.sd[1]) > np.nanmedian(filled.sd[0][~seen]) > 0


@pytest.mark.parametrize("method", ["auto", "ima", "tpswc"])
@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 1, 70), (5, 12, 12)])
def test_a_constant_cube_of_any_shape_is_filled_with_its_value(method, shape):
    cube = np.full(shape, 291.5)
    cube[1, :4, :9] = np.nan
    filled = fill_gaps(cube, np.datetime64("2020-01-01") + 8 * np.arange(len(cube)), method=method)
    assert filled.values == pytest.approx(291.5)


def test_the_cells_of_kriging_leave_no_seam():
    cube, dates = cloudy_ndvi(144, gap=0.1)
    truth = cube[24].copy()
    cube[24, 12:132, 12:132] = np.nan
    steps = np.nanmean(np.abs(np.diff(fill_gaps(cube, dates, [24]).values[0] - truth))[24:120], axis=0)
    assert steps[AUTO.cell - 1 : 130 : AUTO.cell].mean() < 1.15 * np.median(steps[12:130])


def test_the_large_cells_of_a_wide_real_gap_leave_no_seam(data):
    """Two copies of the same ground lie differently among the cells, and differ only by that."""
    values, dates, _ = withheld.screened(data, "Romania")
    target = dates.tolist().index(dt.date(2016, 9, 24))
    near = slice(target - 15, target + 21)
    cube = np.pad(values[near], ((0, 0), (0, 300), (0, 300)), "symmetric")
    filled = fill_gaps(cube, dates[near], [15]).values[0]
    steps = np.abs(np.diff(filled[:, :200] - filled[:, 200:]))
    in_gap = np.isnan(cube[15, :, :199])
    on_edge = np.arange(1, 200) % AUTO.large_cell == 0
    assert np.median(steps[in_gap & on_edge]) < 1.25 * np.median(steps[in_gap & ~on_edge])

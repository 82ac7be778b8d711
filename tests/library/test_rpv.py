"""Retrievals, their cleaning, and their seasons."""

import numpy as np
import pytest
from scipy import optimize, signal

import tilewatch as tw
from kit import fluxnet
from kit.simulated import rpv_coverage
from tilewatch.anisotropy.outliers import removals
from tilewatch.change.seasonality import Periodogram, seasonality


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_inversion_finds_scipys_minimum(rng):
    sun, view, azimuth = (rng.uniform(0, top, (12, 8)) for top in (65, 60, 180))
    looks = tw.rpv(rng.uniform(0.02, 0.4, 8), 0.7, -0.2, sun, view, azimuth) * rng.normal(1, 0.03, (12, 8))
    looks[:3, ::2] = np.nan
    fit = tw.invert_rpv(looks, sun, view, azimuth)
    for pixel in range(8):
        own, *angles = (each[np.isfinite(looks[:, pixel]), pixel] for each in (looks, sun, view, azimuth))

        def misfits(p, scatter=1, own=own, angles=angles):
            noise = np.sqrt(scatter) * (0.005 + 0.05 * own.mean())
            return [*(tw.rpv(*p, *angles) - own) / noise, (p[1] - 0.8) / 0.2, p[2] / 0.1 + 1]

        first = optimize.least_squares(misfits, [0.1, 0.8, -0.1])
        best = optimize.least_squares(
            misfits, first.x, args=[(np.sum(first.fun[:-2] ** 2) + 0.12) / (len(own) - 1)]
        )
        assert (fit.rho[pixel], fit.k[pixel], fit.theta[pixel]) == pytest.approx(best.x, abs=5e-4)
        assert fit.cost[pixel] == pytest.approx(first.cost, abs=2e-3)
        errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
        assert (fit.rho_sd[pixel], fit.k_sd[pixel], fit.theta_sd[pixel]) == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize(
    ("looks", "view", "flag"),
    [([0.1, 0.2, np.nan], [0, 20, 40], 13), ([0.1] * 9, 20, 16), ([-0.05] * 4, [0, 20, 40, 60], 14)],
)
def test_what_is_no_retrieval_says_why(looks, view, flag):
    fit = tw.invert_rpv(looks, 30, view, 0)
    assert (fit.flag, np.isnan([fit.rho, fit.k, fit.theta, fit.cost]).all()) == (flag, True)


def test_a_shape_that_is_mostly_the_priors_is_flagged():
    assert tw.invert_rpv([0.02, 0.025, 0.015], 30, [0, 3, 6], 0).flag == 3


def test_stated_errors_hold_the_simulated_truth():
    assert all(0.9 <= share <= 0.98 for share in rpv_coverage(0.42, 30, seed=1))


@pytest.mark.parametrize("name", ["US-Cop", "AU-ASM"])
def test_real_looks_are_predicted_better_than_by_kernels(data, name):
    site = fluxnet.read_site(data, name)
    for band in ("red", "nir"):
        mean, kernels, ours, _ = fluxnet.prediction_errors(site, band)
        assert ours < min(0.95 * kernels, 0.5 * mean)


def test_a_cloudy_forest_gets_widened_windows_with_wider_errors(data):
    site = fluxnet.read_site(data, "DE-Hai")
    fit = fluxnet.retrieve(site, "nir")
    assert np.isfinite(fit.rho[~site.windows(site.snow).any(axis=0)]).mean() >= 0.6
    assert np.median((fit.rho_sd / fit.rho)[fit.flag == 2]) > 1.2 * np.median(
        (fit.rho_sd / fit.rho)[fit.flag == 0]
    )


@pytest.mark.parametrize(("rule", "limit"), [(20, 20), ("empty", 7), ("sparse", 6), ("fall", 4)])
def test_each_cost_rule_cuts_where_the_histogram_says(rule, limit):
    # 64 values with an interquartile range of 2, so bins are 1 wide. They hold 25, 20, 6, 3, 5, 2, 1, 0.
    cost = np.repeat([0, 0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 15, 25], [1, 24, 20, 6, 3, 5, 2, 1, 1, 1])
    both = np.column_stack([cost, np.full(64, np.nan)])
    assert (removals(np.ones((64, 2)), both, rule) == np.column_stack([cost > limit, [0] * 64])).all()


def test_the_periodogram_is_scipys(rng):
    days = np.sort(rng.choice(3000, 150, replace=False)).astype(float)
    series = np.where(
        rng.random((150, 3)) < 0.3, np.nan, rng.normal(0, 1, (150, 3)) + np.sin(days / 58)[:, None]
    )
    periodogram = Periodogram(days, np.isfinite(series).astype(float))
    ours = periodogram.power(np.nan_to_num(series - np.nanmean(series, axis=0)))
    for power, values in zip(ours.T, series.T, strict=True):
        when, own = days[np.isfinite(values)], values[np.isfinite(values)]
        theirs = signal.lombscargle(when, own - own.mean(), 2 * np.pi * periodogram.frequencies)
        np.testing.assert_allclose(power, theirs / own.var(ddof=1), rtol=1e-6)


def test_the_seasonal_part_holds_to_both_ends_and_noise_has_none(rng):
    days = np.arange(0.0, 2400, 16)
    truth = 0.3 * np.cos(2 * np.pi * (days - 200) / 365.25) + 0.1 * np.cos(2 * np.pi * (days - 30) / 182.625)
    noise = np.where(rng.random((150, 1000)) < 0.3, np.nan, rng.normal(0, 0.03, (150, 1000)))
    found = seasonality(truth[:, None] + noise, days)
    assert np.median(found.period[:2], axis=1) == pytest.approx([365.25, 182.625])
    assert np.median(found.peak[0] % 365.25) == pytest.approx(200, abs=1)
    assert np.abs(np.median(found.at(days), axis=1) - truth).max() < 0.003
    assert 0.01 < np.isfinite(seasonality(noise, days).period[0]).mean() < 0.08

"""Interpolation of mean anomalies (IMA), and its variant with covariates (TpsWc; Pérez-Goya 2019)."""

from collections.abc import Callable

import numpy as np
import scipy

from tilewatch.arrays import Floats, Mask, mean_of_valid, median_of_valid, ratio
from tilewatch.gapfill.methods import Case, Estimate
from tilewatch.gapfill.pyramid import spread
from tilewatch.gapfill.spline import covariate_part, smooth_surface
from tilewatch.screening.variogram import empirical_variogram

_BLOCK = 5  # pixels, as in the thesis
_KEPT_PERCENTILES = (5, 95)  # the thesis's
_OUTLIER_DEVIATIONS = 3.5  # the usual limit for a score made from the median deviation


def ima(case: Case) -> Estimate:
    return _interpolated(case, mean_of_valid, case.covariates[:0])


def tpswc(case: Case) -> Estimate:
    """Medians for means, and linear covariates beside the spline."""
    return _interpolated(case, median_of_valid, case.covariates)


def _interpolated(case: Case, average: Callable[[Floats], Floats], covariates: Floats) -> Estimate:
    image, usual, others = case.image, average(case.cube), case.others
    # Only where another image saw a pixel does its anomaly say how this date differs from the rest.
    compared = np.isfinite(image) & np.isfinite(others).any(axis=0)
    if not compared.any():
        return Estimate(usual, _spread_in_time(others))
    anomaly = np.where(compared, image - usual, np.nan)
    if len(covariates):
        # The thesis takes the median image from each covariate. A term of its own does so in any units.
        covariates = np.concatenate([covariates, spread(usual)[None]])
    surface = _surface(anomaly, covariates, case.gaps, average is median_of_valid)
    return Estimate(usual + surface, _spread_in_space(image - average(others), surface, compared))


def _surface(anomaly: Floats, covariates: Floats, wanted: Mask, by_medians: bool) -> Floats:
    low, high = np.nanpercentile(anomaly, _KEPT_PERCENTILES, method="nearest")
    trimmed = np.where((anomaly < low) | (anomaly > high), np.nan, anomaly)
    linear = covariate_part(trimmed, covariates, _BLOCK)
    rest = _by_block_medians(trimmed - linear) if by_medians else trimmed - linear
    # Left alone, a spline carries the slope at a gap's rim on without limit.
    return np.asarray(
        linear + np.clip(smooth_surface(rest, _BLOCK, wanted), np.nanmin(rest), np.nanmax(rest))
    )


def _by_block_medians(image: Floats) -> Floats:
    """Each valid pixel as its block's median, which is then also the block's mean."""
    padded = np.pad(image, [(0, -length % _BLOCK) for length in image.shape], constant_values=np.nan)
    blocks = padded.reshape(len(padded) // _BLOCK, _BLOCK, -1, _BLOCK).transpose(1, 3, 0, 2)
    medians = median_of_valid(blocks.reshape(-1, *blocks.shape[2:])).repeat(_BLOCK, 0).repeat(_BLOCK, 1)
    return np.where(np.isnan(image), np.nan, medians[: image.shape[0], : image.shape[1]])


def outliers(case: Case) -> Mask:
    """The pixels that lie far from the neighbours' median plus the image's own smooth anomaly."""
    anomaly = case.image - median_of_valid(case.others) if len(case.cube) > 1 else np.full(1, np.nan)
    if not (compared := np.isfinite(anomaly)).any():
        return np.zeros(case.image.shape, bool)
    misfit = np.abs(anomaly - _surface(anomaly, case.covariates, compared, by_medians=True))
    return np.asarray(
        misfit > _OUTLIER_DEVIATIONS * 1.4826 * np.nanmedian(misfit) + 1e-6 * np.abs(case.image)
    )


def _spread_in_time(others: Floats) -> Floats:
    """How far a new date lies from the mean of the others. A pixel seen once takes the typical spread."""
    count = np.isfinite(others).sum(axis=0)
    variance = ratio(np.nansum((others - mean_of_valid(others)) ** 2, axis=0), np.maximum(count - 1, 0))
    if np.isfinite(variance).any():
        typical = float(np.nanmean(variance))
    else:
        typical = float(np.nanvar(others)) if count.any() else np.nan
    # The typical variance counts as two more dates, since a few dates can agree by chance.
    pooled = (np.nan_to_num(variance) * np.maximum(count - 1, 0) + 2 * typical) / (count + 1)
    return np.asarray(np.sqrt(pooled * (1 + ratio(np.ones(count.shape), count))))


def _spread_in_space(departure: Floats, surface: Floats, compared: Mask) -> Floats:
    """The misfit at observed pixels, plus the anomaly's semivariance at the distance to the nearest one."""
    misfit = np.mean((departure - surface)[compared] ** 2)
    distance = scipy.ndimage.distance_transform_edt(~compared)
    variogram = empirical_variogram(departure, 1, distance.max() + 2, bins=int(distance.max()) + 2)
    found = variogram.pairs > 0
    if not found.any():
        return np.full(surface.shape, np.sqrt(misfit))
    gamma = np.maximum.accumulate(variogram.gamma[found])
    return np.asarray(np.sqrt(misfit + np.interp(distance, variogram.lag[found], gamma - gamma[0])))

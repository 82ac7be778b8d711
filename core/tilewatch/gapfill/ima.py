"""Interpolation of the mean anomalies (IMA; Pérez-Goya 2019)."""

import numpy as np
import scipy

from tilewatch.arrays import Floats, Mask, mean_of_valid, ratio
from tilewatch.gapfill.surface import smooth_surface
from tilewatch.screening.variogram import empirical_variogram

_BLOCK = 5
_KEPT_PERCENTILES = (5, 95)


def ima(cube: Floats, target: int) -> tuple[Floats, Floats]:
    """Estimates and their standard deviations for the gaps of one image, from its neighbourhood `cube`.

    Both are NaN where no image of the neighbourhood saw the pixel.
    """
    image, mean = cube[target], mean_of_valid(cube)
    gaps = np.isnan(image) & np.isfinite(mean)
    others = np.delete(cube, target, axis=0)
    # Only where another image saw a pixel does its anomaly say how this date differs from the rest.
    departure = image - mean_of_valid(others)
    compared = np.isfinite(departure)
    if not gaps.any() or not compared.any():
        return mean, _spread_in_time(others)

    anomaly = np.where(compared, image - mean, np.nan)
    low, high = np.percentile(anomaly[compared], _KEPT_PERCENTILES, method="nearest")
    anomaly[(anomaly < low) | (anomaly > high)] = np.nan
    # Left alone, a spline carries the slope at a gap's rim on without limit.
    surface = np.clip(smooth_surface(anomaly, _BLOCK, gaps), low, high)
    return mean + surface, _spread_in_space(departure, surface, compared)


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

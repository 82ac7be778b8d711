"""Interpolation of mean anomalies (IMA), and its variant with covariates (TpsWc; Pérez-Goya 2019)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from tilewatch.arrays import Floats, Mask, mean_of_valid, median_of_valid, ratio
from tilewatch.blocks import Arrays, Blocks, Layers, Read, Window, with_halo, within
from tilewatch.gapfill import spline
from tilewatch.gapfill.cases import Estimate, Gaps
from tilewatch.screening.variogram import empirical_variogram

_KEPT_PERCENTILES = (5, 95)  # the thesis's
_OUTLIER_DEVIATIONS = 3.5  # the usual limit for a score made from the median deviation


def ima(blocks: Blocks, gaps: Gaps) -> Estimate:
    return _interpolated(blocks, gaps, by_medians=False)


def tpswc(blocks: Blocks, gaps: Gaps) -> Estimate:
    """Medians for means, and linear covariates beside the spline."""
    return _interpolated(blocks, gaps, by_medians=True)


def _interpolated(blocks: Blocks, gaps: Gaps, by_medians: bool) -> Estimate:
    average = median_of_valid if by_medians else mean_of_valid
    layers = blocks.apply(partial(_anomalies, gaps, average), gaps.depth)
    if surface := blocks.learn(_Surface.learn, layers, by_medians):
        sd = blocks.learn(_spread_in_space, surface)
        return Estimate(blocks.apply(partial(_add_surface, surface, sd), cell=spline.KNOT))
    return Estimate(blocks.apply(partial(_usual, layers, blocks.learn(_typical_variance, gaps))))


def _anomalies(gaps: Gaps, average: Callable[[Floats], Floats], window: Window) -> Arrays:
    case = gaps.patched(window)
    covariates = gaps.covariates_in(window)
    usual = average(case.cube)
    others = case.others
    count = np.isfinite(others).sum(axis=0)
    return {
        "usual": usual,
        # Only where another image saw a pixel does its anomaly say how this date differs from the rest.
        "anomaly": np.where(count > 0, case.image - usual, np.nan),
        "departure": case.image - average(others),
        "wanted": case.gaps,
        # The thesis takes the median image from each covariate. A term of its own does so in any units.
        "covariates": np.concatenate([covariates, usual[None]]) if len(covariates) else covariates,
        "count": count,
        "squares": np.nansum((others - mean_of_valid(others)) ** 2, axis=0),
    }


@dataclass(frozen=True)
class _Surface:
    """A smooth anomaly. One spline is learnt from every `step`th pixel, which on a small tile is all of them.

    It carries across wide gaps, and on a larger tile local splines add the detail.
    """

    layers: Layers
    by_medians: bool
    step: int
    kept: tuple[float, float]  # anomalies beyond these are left out
    centres: Floats
    slopes: Floats
    coarse: Floats
    limits: tuple[float, float]  # left alone, a spline carries the slope at a gap's rim on without end

    @classmethod
    def learn(cls, layers: Layers, by_medians: bool) -> "_Surface | None":
        """None if it has no anomaly to learn from."""
        step = spline.thinning_for_one_spline(layers.shape)
        anomaly, covariates = (_thinned(layers, name, step) for name in ("anomaly", "covariates"))
        if np.isnan(anomaly).all():
            return None
        low, high = np.nanpercentile(anomaly, _KEPT_PERCENTILES, method="nearest")
        trimmed = np.where((anomaly < low) | (anomaly > high), np.nan, anomaly)
        centres = covariates[:, np.isfinite(trimmed)].mean(axis=1)[:, None, None]
        scales = np.maximum(np.nanstd(covariates, axis=(1, 2), keepdims=True), 1e-6)
        slopes = spline.covariate_slopes(trimmed, (covariates - centres) / scales)[:, None, None] / scales
        rest = trimmed - (slopes * (covariates - centres)).sum(axis=0)
        rest = _by_knot_medians(rest) if by_medians else rest
        limits = float(np.nanmin(rest)), float(np.nanmax(rest))
        return cls(layers, by_medians, step, (low, high), centres, slopes, spline.surface(rest), limits)

    def __call__(self, block: Window) -> Floats:
        window = with_halo(block, spline.HALO * (self.step > 1), self.layers.shape)
        linear = (self.slopes * (self.layers.read("covariates", window) - self.centres)).sum(axis=0)
        smooth = self.enlarged(self.coarse, window)
        own = within(block, window)
        if self.step > 1:
            anomaly = self.layers.read("anomaly", window)
            rest = np.where((anomaly < self.kept[0]) | (anomaly > self.kept[1]), np.nan, anomaly) - linear
            rest = _by_knot_medians(rest) if self.by_medians else rest
            wanted = self.layers.read("wanted", window)
            smooth[own] += spline.detail(rest - smooth, wanted, window, block, self.layers.shape)
        return np.asarray(linear[own] + np.clip(smooth[own], *self.limits))

    def enlarged(self, thinned: Floats, window: Window) -> Floats:
        return np.asarray(
            scipy.ndimage.map_coordinates(thinned, np.mgrid[window] / self.step, order=1, mode="nearest")
        )


def _thinned(layers: Layers, name: str, step: int) -> Floats:
    return Blocks(layers.shape).thinned(layers.reader(name), step)


def _add_surface(surface: _Surface, sd: Floats, window: Window) -> Arrays:
    return {
        "value": surface.layers.read("usual", window) + surface(window),
        "sd": surface.enlarged(sd, window),
    }


def _by_knot_medians(image: Floats) -> Floats:
    """Each valid pixel as the median of its knot's, which is then also their mean."""
    side = spline.KNOT
    padded = np.pad(image, [(0, -length % side) for length in image.shape], constant_values=np.nan)
    knots = padded.reshape(len(padded) // side, side, -1, side).transpose(1, 3, 0, 2)
    medians = median_of_valid(knots.reshape(-1, *knots.shape[2:])).repeat(side, 0).repeat(side, 1)
    return np.where(np.isnan(image), np.nan, medians[: image.shape[0], : image.shape[1]])


def find_outliers(blocks: Blocks, gaps: Gaps) -> Read | None:
    """The pixels that lie far from their season's median plus the image's own smooth anomaly."""
    if len(gaps.around.season) < 2:
        return None
    layers = blocks.apply(partial(_against_season, gaps), gaps.depth)
    if (surface := blocks.learn(_Surface.learn, layers, True)) is None:
        return None
    misfits = blocks.apply(partial(_misfits, surface), cell=spline.KNOT)
    typical = np.nanmedian(blocks.thinned(misfits.reader("misfit"), surface.step))
    return partial(_beyond, layers, misfits, _OUTLIER_DEVIATIONS * 1.4826 * typical)


def _against_season(gaps: Gaps, window: Window) -> Arrays:
    case = gaps.case(window, gaps.around.season)
    anomaly = case.image - median_of_valid(case.others)
    return {
        "image": case.image,
        "anomaly": anomaly,
        "wanted": np.isfinite(anomaly),
        "covariates": gaps.covariates_in(window),
    }


def _misfits(surface: _Surface, window: Window) -> Arrays:
    return {"misfit": np.abs(surface.layers.read("anomaly", window) - surface(window))}


def _beyond(layers: Layers, misfits: Layers, limit: float, window: Window) -> Mask:
    return np.asarray(misfits.read("misfit", window) > limit + 1e-6 * np.abs(layers.read("image", window)))


def _typical_variance(gaps: Gaps) -> float:
    """Of a pixel through time."""
    others = gaps.patched(None).others
    several = np.isfinite(others).sum(axis=0) > 1
    if several.any():
        return float(np.nanvar(others[:, several], axis=0, ddof=1).mean())
    return float(np.nanvar(others)) if np.isfinite(others).any() else np.nan


def _usual(layers: Layers, typical: float, window: Window) -> Arrays:
    """For an image with no pixel of its own: the others' mean, and how far a new date lies from that."""
    count = layers.read("count", window)
    # The typical variance counts as two more dates, since a few dates can agree by chance.
    pooled = (layers.read("squares", window) + 2 * typical) / (count + 1)
    return {"value": layers.read("usual", window), "sd": np.sqrt(pooled * (1 + ratio(np.ones(1), count)))}


def _spread_in_space(surface: _Surface) -> Floats:
    """The misfit at observed pixels, plus the anomaly's semivariance at the distance to the nearest one."""
    departure, covariates = (
        _thinned(surface.layers, each, surface.step) for each in ("departure", "covariates")
    )
    linear = (surface.slopes * (covariates - surface.centres)).sum(axis=0)
    misfit = np.nanmean((departure - linear - np.clip(surface.coarse, *surface.limits)) ** 2)
    distance = scipy.ndimage.distance_transform_edt(np.isnan(departure))
    variogram = empirical_variogram(departure, 1, distance.max() + 2, bins=int(distance.max()) + 2)
    found = variogram.pairs > 0
    if not found.any():
        return np.full(departure.shape, np.sqrt(misfit))
    gamma = np.maximum.accumulate(variogram.gamma[found])
    return np.asarray(np.sqrt(misfit + np.interp(distance, variogram.lag[found], gamma - gamma[0])))

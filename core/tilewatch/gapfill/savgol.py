"""TIMESAT's adaptive Savitzky-Golay filter (Jönsson and Eklundh 2004), and what per-pixel methods share."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tilewatch.arrays import Floats, Mask, median_of_valid
from tilewatch.blocks import Arrays, Blocks, Window, cells
from tilewatch.gapfill.cases import Estimate, Gaps

_CELL = 64  # pixels a side, whose gaps are fitted together
_WIDE, _NARROW = 4, 3  # images either side
_FEWEST_A_SIDE = 2  # with the value itself, five for a parabola's three terms
_STEEP = 2.4  # a window's range, in standard deviations of the series
_SPIKE = 4  # in deviations of the step from one value to the next


def by_series(blocks: Blocks, gaps: Gaps, fit: Callable[..., Floats], weighted: bool = False) -> Estimate:
    """`fit` takes the days from the target and (time, pixel) values, and gives each pixel's value on day 0.

    If `weighted`, it takes the values' weights too.
    Each series is scaled to run from 0 to 1, so that no setting depends on the variable's unit.
    """
    return Estimate(blocks.apply(partial(_fit_block, gaps, fit, weighted), gaps.depth, _CELL))


def _fit_block(gaps: Gaps, fit: Callable[..., Floats], weighted: bool, window: Window) -> Arrays:
    case = gaps.patched(window, weighted)
    estimate = np.full(case.image.shape, np.nan)
    wanted = case.gaps
    for cell in (each for each in cells(wanted.shape, _CELL) if wanted[each].any()):
        series = np.ascontiguousarray(case.cube[:, *cell][:, wanted[cell]], float)
        low, high = np.nanmin(series, axis=0), np.nanmax(series, axis=0)
        given = [case.days - case.days[case.target], (series - low) / np.where(high > low, high - low, 1)]
        if weighted:
            weights = case.weights[:, *cell][:, wanted[cell]] if case.weights.size else np.ones(series.shape)
            given.append(np.where(weights > 0, weights, 1).astype(float))
        estimate[cell][wanted[cell]] = low + (high - low) * fit(*given)
    return {"value": estimate}


def deviation(residuals: Floats) -> Floats:
    """A robust standard deviation along axis 0. Without a floor, an exact fit would reject everything."""
    return np.asarray(np.fmax(1.4826 * median_of_valid(np.abs(residuals)), 0.01))


def linear_fit(basis: Floats, series: Floats, used: Mask, ridge: Floats) -> Floats:
    """(pixel, term) coefficients of a (time, term) basis. `ridge` is (pixel, term)."""
    terms = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    normal = (used.T @ products).reshape(-1, terms, terms) + ridge[:, :, None] * np.eye(terms)
    return np.linalg.solve(normal, (np.where(used, series, 0).T @ basis)[:, :, None])[:, :, 0]


def savgol(blocks: Blocks, gaps: Gaps) -> Estimate:
    return by_series(blocks, gaps, _local_quadratic)


def _local_quadratic(days: Floats, series: Floats) -> Floats:
    series = without_spikes(series)
    spacing = np.diff(np.unique(days))
    steps, valid = days / (np.median(spacing) if len(spacing) else 1), np.isfinite(series)
    wide = _window(steps, valid, _WIDE)
    low, high = _extremes(series, wide)
    used = np.where(high - low > _STEEP * np.nanstd(series, axis=0), _window(steps, valid, _NARROW), wide)
    # A parabola runs wild beyond its data, so it needs values on both sides; otherwise a line is fitted.
    curved = used[days < 0].any(axis=0) & used[days > 0].any(axis=0) & (used.sum(axis=0) > 3)
    ridge = np.stack(np.broadcast_arrays(0, 1e-3, np.where(curved, 1e-3, 1e15)), axis=1)
    fitted = linear_fit(np.vander(steps, 3, increasing=True), series, used, ridge)[:, 0]
    return np.asarray(np.clip(fitted, low - (high - low) / 2, high + (high - low) / 2))


def _window(steps: Floats, valid: Mask, reach: int) -> Mask:
    """Each side is lengthened until it holds enough values."""
    before, after = valid & (steps < 0)[:, None], valid & (steps >= 0)[:, None]
    place = np.where(before, before[::-1].cumsum(axis=0)[::-1], after.cumsum(axis=0))
    return np.asarray(valid & ((np.abs(steps) < reach + 0.5)[:, None] | (place <= _FEWEST_A_SIDE)))


def _extremes(series: Floats, used: Mask) -> tuple[Floats, Floats]:
    return series.min(axis=0, where=used, initial=1), series.max(axis=0, where=used, initial=0)


def without_spikes(series: Floats) -> Floats:
    """A spike lies far above, or far below, both of the valid values beside it."""
    order = np.argsort(np.isnan(series), axis=0, kind="stable")
    rise = np.diff(np.take_along_axis(series, order, axis=0), axis=0, prepend=np.nan, append=np.nan)
    into, out = rise[:-1], rise[1:]
    found = (into * out < 0) & (np.minimum(np.abs(into), np.abs(out)) > _SPIKE * deviation(rise))
    spikes = np.empty_like(found)
    np.put_along_axis(spikes, order, found, axis=0)
    return np.where(spikes, np.nan, series)

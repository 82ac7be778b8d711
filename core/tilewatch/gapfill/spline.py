"""The thin-plate smoothing spline, and the smooth surface that it lays through an image with gaps.

Its smoothing is chosen by generalised cross-validation (GCV).
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy

from tilewatch.arrays import Floats, Mask, block_means
from tilewatch.blocks import Shape, Window, shape_of, within


def radial(squared_distance: Floats) -> Floats:
    """r^2 log(r) / (8 pi): with this scaling, smoothing means what `lambda` does in R's fields package."""
    return np.asarray(np.log(np.maximum(squared_distance, 1e-300)) * squared_distance / (16 * np.pi))


@dataclass(frozen=True)
class Spline:
    knots: Floats
    weights: Floats
    centre: Floats
    plane: Floats
    degrees_of_freedom: float
    slopes: Floats  # of the covariates, whose part the caller adds

    def __call__(self, rows: Floats, columns: Floats) -> Floats:
        """At places whose two coordinates broadcast together."""
        total = self.flat_part(rows, columns)
        for (row, column), weight in zip(self.knots, self.weights, strict=True):
            total += weight * radial((rows - row) ** 2 + (columns - column) ** 2)
        return total

    def flat_part(self, rows: Floats, columns: Floats) -> Floats:
        level, down, across = self.plane
        return np.asarray(level + down * (rows - self.centre[0]) + across * (columns - self.centre[1]))


def fit_spline(
    knots: Floats, values: Floats, smoothing: float | None = None, covariates: Floats | None = None
) -> Spline:
    """Fit to values at distinct (x, y) knots. Knots on one line give a spline that is level across it.

    `covariates` is (knot, covariate), centred and scaled.

    >>> knots = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [2, 3]])
    >>> fit_spline(knots, 1 + knots @ [2, 3])(*np.array([[5.0], [5]])).round(6).tolist()
    [26.0]
    """
    centre = knots.mean(axis=0)
    if len(knots) == 1:
        slopes = np.zeros(0 if covariates is None else covariates.shape[1])
        return Spline(knots, np.zeros(1), centre, np.array([values[0], 0, 0]), 1, slopes)
    design = np.column_stack(
        [np.ones(len(knots)), knots - centre, *([] if covariates is None else covariates.T)]
    )
    planes = scipy.linalg.orth(design, rcond=1e-9)
    bending = radial(scipy.spatial.distance.cdist(knots, knots, "sqeuclidean"))

    # The planes are projected out, and given more stiffness than any other mode, which keeps them apart.
    along = bending @ planes
    along -= planes @ (planes.T @ along) / 2
    along -= planes * (1 + abs(np.trace(bending) - 2 * np.sum(along * planes))) / 2
    system = _Tridiagonal(bending - np.hstack([planes, along]) @ np.hstack([along, planes]).T)
    stiffness = system.eigenvalues()[: -planes.shape[1]]
    rest = system.rotate(values - planes @ (planes.T @ values), "T")
    if smoothing is None:
        smoothing = _cross_validated(system, stiffness, rest)

    weights = system.rotate(system.solve(rest, smoothing), "N")
    plane = np.linalg.lstsq(design, values - bending @ weights, rcond=1e-9)[0]
    freedom = planes.shape[1] + float(np.sum(stiffness / (stiffness + smoothing)))
    return Spline(knots, weights, centre, plane[:3], freedom, plane[3:])


class _Tridiagonal:
    """A symmetric matrix as Q T Q'. Like an eigendecomposition it serves any smoothing, at less cost."""

    def __init__(self, matrix: Floats) -> None:
        packed, self._diagonal, self._beside, self._scales, _ = scipy.linalg.lapack.dsytrd(
            matrix.T, lower=1, lwork=32 * len(matrix), overwrite_a=1
        )
        self._reflectors = np.asfortranarray(packed[1:, :-1])

    def eigenvalues(self) -> Floats:
        return np.asarray(
            scipy.linalg.eigvalsh_tridiagonal(self._diagonal, self._beside, lapack_driver="sterf")
        )

    def rotate(self, vector: Floats, transpose: str) -> Floats:
        """Q' times the vector for "T", and Q times it for "N"."""
        tail = scipy.linalg.lapack.dormqr("L", transpose, self._reflectors, self._scales, vector[1:, None], 1)
        return np.append(vector[0], tail[0])

    def solve(self, vector: Floats, smoothing: float) -> Floats:
        return np.asarray(
            scipy.linalg.lapack.dgtsv(self._beside, self._diagonal + smoothing, self._beside, vector)[3]
        )


def _cross_validated(system: _Tridiagonal, stiffness: Floats, rest: Floats) -> float:
    if not len(stiffness):
        return 1.0
    candidates = np.geomspace(max(stiffness[0], 1e-12 * stiffness[-1]) / 20, stiffness[-1] * 100, 200)
    misfit = np.sum(np.square([system.solve(rest, each) for each in candidates]), axis=1)
    return float(candidates[np.argmin(misfit / np.sum(1 / (stiffness + candidates[:, None]), axis=1) ** 2)])


KNOT = 5  # pixels a side that are averaged into one knot, as in the thesis
_MOST_KNOTS = 1024  # a spline's cost grows with their cube
_PATCH, _STRIDE = 20 * KNOT, 14 * KNOT  # pixels: the side of a local spline, and the step to the next
HALO = _PATCH
_FEWEST_KNOTS = 6  # twice the three that the spline's plane takes


def thinning_for_one_spline(shape: Shape) -> int:
    steps = itertools.count(1)
    return next(e for e in steps if math.prod(math.ceil(side / e / KNOT) for side in shape) <= _MOST_KNOTS)


def detail(residual: Floats, wanted: Mask, window: Window, block: Window, shape: Shape) -> Floats:
    """What local splines make of the part of an image that a coarse one has left, in a block of a tile.

    The arrays cover `window`, which is the block with its halo. The splines are blended with weights that
    fall to zero at each one's edge, so that no seam shows.
    """
    total, weights = np.zeros((2, *residual.shape))
    for patch in itertools.product(_patches(block[0], shape[0]), _patches(block[1], shape[1])):
        own = within(patch, window)
        weight = np.outer(*(np.hanning(length + 2)[1:-1] for length in shape_of(patch)))
        weights[own] += weight
        valid = np.isfinite(residual[own])
        if wanted[own].any() and valid.any():
            # Far from its data a local spline only extrapolates, so it gives way to the coarse surface.
            trust = np.exp(-((scipy.ndimage.distance_transform_edt(~valid) / (3 * KNOT)) ** 2))
            total[own] += weight * trust * surface(residual[own])
    return np.asarray(total[within(block, window)] / weights[within(block, window)])


def _patches(span: slice, length: int) -> list[slice]:
    starts = range(0, max(length - _PATCH + _STRIDE, 1), _STRIDE)
    return [slice(e, min(e + _PATCH, length)) for e in starts if span.start - _PATCH < e < span.stop]


def covariate_slopes(image: Floats, covariates: Floats) -> Floats:
    """Of centred and scaled (covariate, row, column), fitted together with one spline."""
    means = block_means(image, KNOT)
    known = np.isfinite(means)
    if known.sum() < _FEWEST_KNOTS + len(covariates) or not len(covariates):
        return np.zeros(len(covariates))
    at_knots = np.array([block_means(np.where(np.isnan(image), np.nan, e), KNOT)[known] for e in covariates])
    return fit_spline(np.argwhere(known) * float(KNOT), means[known], covariates=at_knots.T).slopes


def surface(image: Floats) -> Floats:
    """One spline's value at every pixel. The image must have a valid one."""
    means = block_means(image, KNOT)
    known = np.isfinite(means)
    if known.sum() < _FEWEST_KNOTS:
        return np.full(image.shape, np.nanmean(image))
    centres = np.argwhere(known) * KNOT + KNOT // 2
    spline = fit_spline(centres.astype(float), means[known])

    # The knots lie on pixels, so the sum over knots at every pixel is one convolution.
    rows, columns = np.multiply(means.shape, KNOT)
    weights = np.zeros((rows, columns))
    weights[tuple(centres.T)] = spline.weights
    offsets = np.add.outer(np.arange(1.0 - rows, rows) ** 2, np.arange(1.0 - columns, columns) ** 2)
    size = [scipy.fft.next_fast_len(length, True) for length in offsets.shape]
    wrapped = scipy.fft.irfft2(scipy.fft.rfft2(radial(offsets), size) * scipy.fft.rfft2(weights, size), size)
    bent = wrapped[rows - 1 :, columns - 1 :][: image.shape[0], : image.shape[1]]
    return np.asarray(bent + spline.flat_part(*np.indices(image.shape, float)))

"""The thin-plate smoothing spline, and the smooth surface that it lays through an image with gaps.

Its smoothing is chosen by generalised cross-validation (GCV).
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy

from tilewatch.arrays import Floats, Mask, block_means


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

    def __call__(self, points: Floats) -> Floats:
        return (
            self.flat_part(points)
            + radial(scipy.spatial.distance.cdist(points, self.knots, "sqeuclidean")) @ self.weights
        )

    def flat_part(self, points: Floats) -> Floats:
        return np.asarray(self.plane[0] + (points - self.centre) @ self.plane[1:])


def fit_spline(
    knots: Floats, values: Floats, smoothing: float | None = None, covariates: Floats | None = None
) -> Spline:
    """Fit to values at distinct (x, y) knots. Knots on one line give a spline that is level across it.

    `covariates` is (knot, covariate), centred and scaled.

    >>> knots = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [2, 3]])
    >>> fit_spline(knots, 1 + knots @ [2, 3])(np.array([[5.0, 5]])).round(6).tolist()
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


# A spline's cost grows with the cube of its knots. Larger images are fitted in overlapping patches.
_MOST_BLOCKS = 1024
_PATCH, _STRIDE = 20, 14  # in blocks
_FEWEST_BLOCKS = 6  # twice the three that the spline's plane takes


def smooth_surface(image: Floats, block: int, wanted: Mask) -> Floats:
    """A value at every pixel, in full detail where `wanted`. `block` is odd, and `image` has a valid pixel.

    A large image gets a coarse surface, which carries across wide gaps, plus local splines on what that
    leaves. They are blended with weights that fall to zero at each patch's edge, so that no seam shows.
    """
    if np.prod(np.ceil(np.divide(image.shape, block))) <= _MOST_BLOCKS:
        return _one_spline(image, block)
    coarse = smooth_surface(image, 3 * block, wanted)
    residual = image - coarse
    detail, weights = np.zeros(image.shape), np.zeros(image.shape)
    for patch in itertools.product(*(_spans(length, block) for length in image.shape)):
        weight = np.outer(*(np.hanning(length + 2)[1:-1] for length in residual[patch].shape))
        weights[patch] += weight
        valid = np.isfinite(residual[patch])
        if wanted[patch].any() and valid.any():
            # Far from its data a local spline only extrapolates, so it gives way to the coarse surface.
            trust = np.exp(-((scipy.ndimage.distance_transform_edt(~valid) / (3 * block)) ** 2))
            detail[patch] += weight * trust * _one_spline(residual[patch], block)
    return coarse + detail / weights


def covariate_part(image: Floats, covariates: Floats, block: int) -> Floats:
    """What the covariates explain, fitted together with one spline on as fine blocks as that allows."""
    while np.prod(np.ceil(np.divide(image.shape, block))) > _MOST_BLOCKS:
        block += 2
    means, valid = block_means(image, block), np.isfinite(image)
    known = np.isfinite(means)
    if known.sum() < _FEWEST_BLOCKS + len(covariates) or not len(covariates):
        return np.zeros(image.shape)
    centre, scale = covariates[:, valid].mean(axis=1), np.maximum(covariates.std(axis=(1, 2)), 1e-6)
    standard = (covariates - centre[:, None, None]) / scale[:, None, None]
    at_knots = np.array([block_means(np.where(valid, each, np.nan), block)[known] for each in standard])
    slopes = fit_spline(np.argwhere(known) * float(block), means[known], covariates=at_knots.T).slopes
    return np.tensordot(slopes, standard, 1)


def _spans(length: int, block: int) -> list[slice]:
    starts = range(0, max(length - (_PATCH - _STRIDE) * block, 1), _STRIDE * block)
    return [slice(start, start + _PATCH * block) for start in starts]


def _one_spline(image: Floats, block: int) -> Floats:
    means = block_means(image, block)
    known = np.isfinite(means)
    if known.sum() < _FEWEST_BLOCKS:
        return np.full(image.shape, np.nanmean(image))
    centres = np.argwhere(known) * block + block // 2
    spline = fit_spline(centres.astype(float), means[known])

    # The knots lie on pixels, so the sum over knots at every pixel is one convolution.
    rows, columns = np.multiply(means.shape, block)
    weights = np.zeros((rows, columns))
    weights[tuple(centres.T)] = spline.weights
    offsets = np.add.outer(np.arange(1.0 - rows, rows) ** 2, np.arange(1.0 - columns, columns) ** 2)
    size = [scipy.fft.next_fast_len(length, True) for length in offsets.shape]
    wrapped = scipy.fft.irfft2(scipy.fft.rfft2(radial(offsets), size) * scipy.fft.rfft2(weights, size), size)
    bent = wrapped[rows - 1 :, columns - 1 :][: image.shape[0], : image.shape[1]]
    return np.asarray(bent + spline.flat_part(np.moveaxis(np.indices(image.shape, float), 0, -1)))

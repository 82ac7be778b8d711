"""The thin-plate smoothing spline, with its smoothing chosen by generalised cross-validation (GCV)."""

from dataclasses import dataclass

import numpy as np
import scipy

from tilewatch.arrays import Floats


def radial(squared_distance: Floats) -> Floats:
    """r^2 log(r) / (8 pi): with this scaling, smoothing means what `lambda` does in R's fields package."""
    return np.asarray(scipy.special.xlogy(squared_distance, squared_distance) / (16 * np.pi))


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
    design = np.column_stack(
        [np.ones(len(knots)), knots - centre, *([] if covariates is None else covariates.T)]
    )
    planes = scipy.linalg.orth(design, rcond=1e-9)
    bending = radial(scipy.spatial.distance.cdist(knots, knots, "sqeuclidean"))

    # With the planes projected out, one eigendecomposition gives the fit for every amount of smoothing.
    projected = bending - planes @ (planes.T @ bending)
    projected -= (projected @ planes) @ planes.T
    stiffness, modes = scipy.linalg.eigh(projected, driver="evd", overwrite_a=True, check_finite=False)
    stiffness, modes = stiffness[planes.shape[1] :], modes[:, planes.shape[1] :]
    amplitudes = modes.T @ (values - planes @ (planes.T @ values))
    if smoothing is None:
        smoothing = _cross_validated(stiffness, amplitudes)

    weights = modes @ (amplitudes / (stiffness + smoothing))
    plane = np.linalg.lstsq(design, values - bending @ weights, rcond=1e-9)[0]
    freedom = planes.shape[1] + float(np.sum(stiffness / (stiffness + smoothing)))
    return Spline(knots, weights, centre, plane[:3], freedom, plane[3:])


def _cross_validated(stiffness: Floats, amplitudes: Floats) -> float:
    if not len(stiffness):
        return 1.0
    candidates = np.geomspace(max(stiffness[0], 1e-12 * stiffness[-1]) / 20, stiffness[-1] * 100, 200)
    left = candidates[:, None] / (stiffness + candidates[:, None])
    return float(candidates[np.argmin(left**2 @ amplitudes**2 / left.sum(axis=1) ** 2)])

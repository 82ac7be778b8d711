"""RPV parameters from several looks at the same ground (Liu 2017)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.anisotropy.model import geometry
from tilewatch.arrays import Floats, Integers, as_floats
from tilewatch.errors import InputError
from tilewatch.kernels import kernel

# A weak prior, which settles k and theta where the looks are too alike to. rho is left to the data.
PRIOR_K, PRIOR_K_SD = 0.8, 0.2
PRIOR_THETA, PRIOR_THETA_SD = -0.1, 0.1
# A look's standard error is NOISE_FLOOR + NOISE_SHARE x the mean reflectance of the pixel's looks.
NOISE_FLOOR, NOISE_SHARE = 0.005, 0.05
MIN_LOOKS = 3

_MAX_STEPS = 60
_SETTLED = 1e-7  # the fall in cost that a further full step would bring


@dataclass(frozen=True)
class Retrieval:
    """Parameters and their posterior standard deviations: NaN with too few looks or no convergence."""

    rho: Floats
    k: Floats
    theta: Floats
    cost: Floats
    count: Integers
    rho_sd: Floats
    k_sd: Floats
    theta_sd: Floats


def invert_rpv(
    reflectance: ArrayLike, sun_zenith: ArrayLike, view_zenith: ArrayLike, relative_azimuth: ArrayLike
) -> Retrieval:
    """Fit the RPV model to each pixel's looks, which lie on axis 0. A look with any NaN is left out.

    Angles have the shape of `reflectance`, or one value a look, or one value in all. `cost` is half the sum
    of the squared, standardised misfits of the looks and of the prior.

    >>> from tilewatch import rpv
    >>> view, azimuth = np.tile([10, 30, 50, 60], 2), np.repeat([20, 160], 4)
    >>> fit = invert_rpv(rpv(0.2, 0.8, -0.1, 40, view, azimuth), 40, view, azimuth)
    >>> [round(float(each), 3) for each in (fit.rho, fit.k, fit.theta)]
    [0.2, 0.8, -0.1]
    """
    values = as_floats(reflectance, "reflectance")
    if values.ndim == 0:
        raise InputError("reflectance needs its looks on axis 0, but is a single number")
    angles = {"sun_zenith": sun_zenith, "view_zenith": view_zenith, "relative_azimuth": relative_azimuth}
    terms = geometry(*(_by_look(angle, name, values.shape) for name, angle in angles.items()))
    flat = (len(values), math.prod(values.shape[1:]))
    looks = np.stack(
        [np.broadcast_to(each, values.shape).reshape(flat) for each in (values, *terms)], dtype=float
    )
    rho, k, theta, cost, count, *errors = _invert_pixels(looks).reshape(8, *values.shape[1:])
    return Retrieval(rho, k, theta, cost, count.astype(np.int64), *errors)


def _by_look(degrees: ArrayLike, name: str, shape: tuple[int, ...]) -> Floats:
    angle = as_floats(degrees, name)
    aligned = angle.reshape(angle.shape + (1,) * (len(shape) - angle.ndim))
    lengths: tuple[int, ...] = aligned.shape
    if len(lengths) > len(shape) or any(n not in (1, m) for n, m in zip(lengths, shape, strict=True)):
        raise InputError(f"{name} has shape {angle.shape}, but reflectance has {shape}: put looks on axis 0")
    return aligned


@kernel
def _invert_pixels(looks: Floats) -> Floats:
    results = np.full((8, looks.shape[2]), np.nan)
    own = np.empty((looks.shape[1], 4))
    for pixel in range(looks.shape[2]):
        count = 0
        for look in range(looks.shape[1]):
            check = 0.0
            for term in range(4):
                own[count, term] = looks[term, look, pixel]
                check += own[count, term]
            if math.isfinite(check):
                count += 1
        results[4, pixel] = count
        if count >= MIN_LOOKS:
            _descend(own[:count], results[:, pixel])
    return results


@kernel
def _descend(looks: Floats, result: Floats) -> None:
    """Gauss-Newton from the prior, halving any step that raises the cost or leaves the model's domain."""
    mean = 0.0
    for look in range(len(looks)):
        mean += looks[look, 0] / len(looks)
    weight = 1 / (NOISE_FLOOR + NOISE_SHARE * abs(mean)) ** 2
    rho, k, theta = min(max(mean / 1.7, 1e-3), 0.9), PRIOR_K, PRIOR_THETA
    cost, gain, step, variance = _linearise(looks, weight, rho, k, theta)
    length = 1.0
    for _ in range(_MAX_STEPS):
        if gain < _SETTLED:
            result[0], result[1], result[2], result[3] = rho, k, theta, cost
            for index in range(3):
                result[5 + index] = math.sqrt(variance[index])
            return
        new_rho, new_k, new_theta = rho + length * step[0], k + length * step[1], theta + length * step[2]
        length /= 2
        if new_rho > 0 and abs(new_theta) < 1:
            trial = _linearise(looks, weight, new_rho, new_k, new_theta)
            if trial[0] <= cost:
                rho, k, theta, length = new_rho, new_k, new_theta, 1.0
                cost, gain, step, variance = trial


_Triple = tuple[float, float, float]


@kernel
def _linearise(
    looks: Floats, weight: float, rho: float, k: float, theta: float
) -> tuple[float, float, _Triple, _Triple]:
    """The cost; the fall that the Gauss-Newton step predicts; that step; the posterior variances."""
    squares = g0 = g1 = g2 = h00 = h01 = h02 = h11 = h12 = h22 = 0.0
    for look in range(len(looks)):
        log_base, cos_phase, nearness = looks[look, 1], looks[look, 2], looks[look, 3]
        spread = 1 + 2 * theta * cos_phase + theta * theta
        shape = math.exp((k - 1) * log_base) * (1 - theta * theta) / (spread * math.sqrt(spread))
        model = rho * shape * (1 + (1 - rho) * nearness)
        d0 = shape * (1 + (1 - 2 * rho) * nearness)
        d1 = model * log_base
        d2 = -model * (2 * theta / (1 - theta * theta) + 3 * (cos_phase + theta) / spread)
        misfit = looks[look, 0] - model
        squares += misfit * misfit
        g0, g1, g2 = g0 + d0 * misfit, g1 + d1 * misfit, g2 + d2 * misfit
        h00, h01, h02 = h00 + d0 * d0, h01 + d0 * d1, h02 + d0 * d2
        h11, h12, h22 = h11 + d1 * d1, h12 + d1 * d2, h22 + d2 * d2

    # The prior enters in units of the looks' common weight.
    pull_k, pull_theta = 1 / (weight * PRIOR_K_SD**2), 1 / (weight * PRIOR_THETA_SD**2)
    squares += pull_k * (k - PRIOR_K) ** 2 + pull_theta * (theta - PRIOR_THETA) ** 2
    g1, g2 = g1 - pull_k * (k - PRIOR_K), g2 - pull_theta * (theta - PRIOR_THETA)
    h11, h22 = h11 + pull_k, h22 + pull_theta

    c00, c01, c02 = h11 * h22 - h12 * h12, h02 * h12 - h01 * h22, h01 * h12 - h02 * h11
    c11, c12, c22 = h00 * h22 - h02 * h02, h01 * h02 - h00 * h12, h00 * h11 - h01 * h01
    det = h00 * c00 + h01 * c01 + h02 * c02
    step = (
        (c00 * g0 + c01 * g1 + c02 * g2) / det,
        (c01 * g0 + c11 * g1 + c12 * g2) / det,
        (c02 * g0 + c12 * g1 + c22 * g2) / det,
    )
    gain = weight * (step[0] * g0 + step[1] * g1 + step[2] * g2) / 2
    return (
        weight * squares / 2,
        gain,
        step,
        (c00 / (det * weight), c11 / (det * weight), c22 / (det * weight)),
    )

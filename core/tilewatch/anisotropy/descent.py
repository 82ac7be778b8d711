"""The compiled Gauss-Newton descent.

A look is a row: reflectance, the three terms of geometry, and room for Minnaert's term.
"""

import math

import numpy as np

from tilewatch.anisotropy.model import Outcome
from tilewatch.arrays import Floats
from tilewatch.kernels import kernel

# A look's nominal standard error is NOISE_FLOOR + NOISE_SHARE x the mean reflectance of the pixel's looks.
NOISE_FLOOR, NOISE_SHARE = 0.005, 0.05
MIN_LOOKS = 3  # one for each parameter
# Clear looks scatter by about this share of the nominal variance. That belief counts as so many looks.
_USUAL_SCATTER, _BELIEF = 0.12, 1
# Looks whose phase angles and zeniths both differ by less than a degree or two tell nothing of the shape.
_LEAST_SPREAD = 0.015
_MAX_STEPS = 60  # a fit that needs more is not converging
_SETTLED = 1e-6  # the fall in cost that a further full step would bring

RETRIEVED, TOO_FEW, NO_FIT, DEGENERATE = (
    int(each) for each in (Outcome.RETRIEVED, Outcome.TOO_FEW_LOOKS, Outcome.NO_FIT, Outcome.DEGENERATE)
)


@kernel
def invert_pixels(
    prior: Floats, values: Floats, log_base: Floats, cos_phase: Floats, nearness: Floats
) -> Floats:
    """For (look, pixel) arrays: rho, k, theta, cost, count, the three errors and the outcome, on axis 0.

    `prior` has each pixel's expected k and theta, and their standard deviations, on axis 0.
    """
    results = np.full((9, values.shape[1]), np.nan)
    own = np.empty((len(values), 5))
    for pixel in range(values.shape[1]):
        count = 0
        for look in range(len(values)):
            own[count, 0], own[count, 1] = values[look, pixel], log_base[look, pixel]
            own[count, 2], own[count, 3] = cos_phase[look, pixel], nearness[look, pixel]
            if math.isfinite(own[count, 0] + own[count, 1] + own[count, 2] + own[count, 3]):
                count += 1
        results[4, pixel] = count
        if count < MIN_LOOKS:
            results[8, pixel] = TOO_FEW
        elif max(_spread(own, count, 1), _spread(own, count, 2)) < _LEAST_SPREAD:
            results[8, pixel] = DEGENERATE
        else:
            results[8, pixel] = _retrieve(own[:count], prior[:, pixel], results[:, pixel])
    return results


@kernel
def _spread(looks: Floats, count: int, term: int) -> float:
    total = squares = 0.0
    for look in range(count):
        total, squares = total + looks[look, term], squares + looks[look, term] ** 2
    return math.sqrt(max(squares / count - (total / count) ** 2, 0))


@kernel
def _retrieve(looks: Floats, prior: Floats, result: Floats) -> int:
    """Fit with the nominal noise, and then again with the scatter that the first fit leaves."""
    count, mean = len(looks), 0.0
    for look in range(count):
        mean += looks[look, 0] / count
    weight = 1 / (NOISE_FLOOR + NOISE_SHARE * abs(mean)) ** 2
    start = min(max(mean / 1.7, 1e-3), 0.9), prior[0], prior[1]
    first, cost, _ = _descend(looks, prior, weight, start, 1e3 * _SETTLED)
    if math.isnan(cost):
        return NO_FIT
    distance = ((first[1] - prior[0]) / prior[2]) ** 2 + ((first[2] - prior[1]) / prior[3]) ** 2
    freedom = count - 2 + _BELIEF  # the prior does part of the three parameters' work
    scatter = (2 * cost - distance + _BELIEF * _USUAL_SCATTER) / freedom
    best, second_cost, variance = _descend(looks, prior, weight / scatter, first, _SETTLED)
    if math.isnan(second_cost):
        return NO_FIT
    for index in range(3):
        result[index], result[5 + index] = best[index], math.sqrt(variance[index])
    result[3] = cost
    return RETRIEVED


_Triple = tuple[float, float, float]


@kernel
def _descend(
    looks: Floats, prior: Floats, weight: float, start: _Triple, settled: float
) -> tuple[_Triple, float, _Triple]:
    """The minimum, its cost (NaN if not reached) and its variances. A step that does not pay is halved."""
    rho, k, theta = start
    cost, gain, step, variance = _linearise(looks, prior, weight, rho, k, theta)
    length = 1.0
    for _ in range(_MAX_STEPS):
        if gain < settled:
            return (rho, k, theta), cost, variance
        new_rho, new_k, new_theta = rho + length * step[0], k + length * step[1], theta + length * step[2]
        length /= 2
        if new_rho > 0 and abs(new_theta) < 1:
            trial = _linearise(looks, prior, weight, new_rho, new_k, new_theta)
            if trial[0] <= cost:
                rho, k, theta, length = new_rho, new_k, new_theta, 1.0
                cost, gain, step, variance = trial
    return start, math.nan, variance


@kernel
def _linearise(
    looks: Floats, prior: Floats, weight: float, rho: float, k: float, theta: float
) -> tuple[float, float, _Triple, _Triple]:
    """The cost; the fall that the Gauss-Newton step predicts; that step; the posterior variances."""
    squares = g0 = g1 = g2 = h00 = h01 = h02 = h11 = h12 = h22 = 0.0
    narrowing = 2 * theta / (1 - theta * theta)
    # In a loop of its own, or the sums below would have to leave their registers for each call.
    for look in range(len(looks)):
        looks[look, 4] = math.exp((k - 1) * looks[look, 1])
    for look in range(len(looks)):
        log_base, cos_phase, nearness = looks[look, 1], looks[look, 2], looks[look, 3]
        focus = 1 / (1 + 2 * theta * cos_phase + theta * theta)
        shape = looks[look, 4] * (1 - theta * theta) * focus * math.sqrt(focus)
        model = rho * shape * (1 + (1 - rho) * nearness)
        d0 = shape * (1 + (1 - 2 * rho) * nearness)
        d1 = model * log_base
        d2 = -model * (narrowing + 3 * (cos_phase + theta) * focus)
        misfit = looks[look, 0] - model
        squares += misfit * misfit
        g0, g1, g2 = g0 + d0 * misfit, g1 + d1 * misfit, g2 + d2 * misfit
        h00, h01, h02 = h00 + d0 * d0, h01 + d0 * d1, h02 + d0 * d2
        h11, h12, h22 = h11 + d1 * d1, h12 + d1 * d2, h22 + d2 * d2

    # The prior enters in units of the looks' common weight.
    pull_k, pull_theta = 1 / (weight * prior[2] ** 2), 1 / (weight * prior[3] ** 2)
    squares += pull_k * (k - prior[0]) ** 2 + pull_theta * (theta - prior[1]) ** 2
    g1, g2 = g1 - pull_k * (k - prior[0]), g2 - pull_theta * (theta - prior[1])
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

"""The compiled Gauss-Newton descent.

Pixels are fitted side by side, each in a lane, so that the compiler can work on several at once. A lane whose
pixel is done takes the next. No pixel's result depends on those beside it.
"""

import math
from typing import Any

import numpy as np

from tilewatch.anisotropy.model import Outcome
from tilewatch.arrays import Floats
from tilewatch.kernels import aligned, kernel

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

_LANES = 32
# A look is its reflectance, the three terms of geometry, and 1; or all zeros, where a lane has run out.
_VALUE, _LOG_BASE, _COS_PHASE, _NEARNESS, _SEEN = range(5)
# Lanes lie along the last axis. A point is rho, k and theta.
_STATE = np.dtype(
    [
        ("prior", "f8", (4, _LANES)),
        ("trial", "f8", (3, _LANES)),  # the point to try
        ("sums", "f8", (10, _LANES)),  # there: the squared misfits, the gradient, and the Hessian's triangle
        ("tried", "f8", (8, _LANES)),  # from those: the cost, its predicted fall, the step and the variances
        ("point", "f8", (3, _LANES)),  # the best so far
        ("best", "f8", (8, _LANES)),  # and what was `tried` there
        # That of the looks; the share of the step to try; and the first fit's cost, NaN until it is done.
        *((name, "f8", (_LANES,)) for name in ("weight", "length", "first")),
        *((name, "i8", (_LANES,)) for name in ("pixel", "count", "steps")),
    ]
)
_COST, _GAIN, _STEP, _VARIANCE = 0, 1, 2, 5
_IDLE = -1  # as a lane's pixel


def invert_pixels(
    prior: Floats, values: Floats, log_base: Floats, cos_phase: Floats, nearness: Floats
) -> Floats:
    """For (look, pixel) arrays: rho, k, theta, cost, count, the three errors and the outcome, on axis 0.

    `prior` has each pixel's expected k and theta, and their standard deviations, on axis 0.
    """
    results, state = np.full((9, values.shape[1]), np.nan), aligned(_STATE)
    looks = aligned(float, len(values) * 5 * _LANES).reshape(len(values), 5, _LANES)
    state[...], looks[...] = 0, 0
    state["pixel"] = _IDLE
    _invert(prior, (values, log_base, cos_phase, nearness), looks, state, results)
    return results


@kernel
def _invert(prior: Floats, given: tuple[Floats, ...], looks: Floats, state: Any, results: Floats) -> None:
    s, following = state[0], 0
    while True:
        most = 0
        for lane in range(_LANES):
            while s.pixel[lane] == _IDLE and following < results.shape[1]:
                _take(s, lane, following, prior, given, looks, results)
                following += 1
            most = max(most, s.count[lane] if s.pixel[lane] != _IDLE else 0)
        if not most:
            return
        _add_up(s, looks, most)
        _solve(s)
        for lane in range(_LANES):
            if s.pixel[lane] != _IDLE:
                _move(s, lane, results)


@kernel
def _take(
    s: Any, lane: int, pixel: int, prior: Floats, given: tuple[Floats, ...], looks: Floats, results: Floats
) -> None:
    """Put a pixel in a lane, unless its looks cannot be fitted."""
    count, total, bases, phases = 0, 0.0, (0.0, 0.0), (0.0, 0.0)
    for look in range(len(looks)):
        value, log_base = given[_VALUE][look, pixel], given[_LOG_BASE][look, pixel]
        cos_phase, nearness = given[_COS_PHASE][look, pixel], given[_NEARNESS][look, pixel]
        if math.isfinite(value + log_base + cos_phase + nearness):
            own = value, log_base, cos_phase, nearness, 1.0
            for term in range(5):
                looks[count, term, lane] = own[term]
            count, total = count + 1, total + value
            bases = bases[0] + log_base, bases[1] + log_base * log_base
            phases = phases[0] + cos_phase, phases[1] + cos_phase * cos_phase
    for look in range(count, s.count[lane]):
        for term in range(5):
            looks[look, term, lane] = 0
    results[4, pixel] = s.count[lane] = count
    if count < MIN_LOOKS:
        results[8, pixel] = TOO_FEW
    elif max(_variance(bases, count), _variance(phases, count)) < _LEAST_SPREAD**2:
        results[8, pixel] = DEGENERATE
    else:
        for index in range(4):
            s.prior[index, lane] = prior[index, pixel]
        s.trial[0, lane] = min(max(total / count / 1.7, 1e-3), 0.9)
        s.trial[1, lane], s.trial[2, lane] = prior[0, pixel], prior[1, pixel]
        s.weight[lane] = 1 / (NOISE_FLOOR + NOISE_SHARE * abs(total / count)) ** 2
        s.pixel[lane], s.steps[lane], s.first[lane] = pixel, 0, math.nan


@kernel
def _variance(sums: tuple[float, float], count: int) -> float:
    return sums[1] / count - (sums[0] / count) ** 2


@kernel
def _move(s: Any, lane: int, results: Floats) -> None:
    """Keep the trial if it pays, and choose the next. A step that does not pay is halved.

    A pixel is fitted with the nominal noise, and then again with the scatter that the first fit leaves.
    """
    if not s.steps[lane] or s.tried[_COST, lane] <= s.best[_COST, lane]:
        s.length[lane] = 1.0
        for index in range(3):
            s.point[index, lane] = s.trial[index, lane]
        for index in range(8):
            s.best[index, lane] = s.tried[index, lane]
    pixel, is_first = s.pixel[lane], math.isnan(s.first[lane])
    if s.steps[lane] < _MAX_STEPS and s.best[_GAIN, lane] < (1e3 * _SETTLED if is_first else _SETTLED):
        if is_first:
            _start_again(s, lane)
            return
        for index in range(3):
            results[index, pixel] = s.point[index, lane]
            results[5 + index, pixel] = math.sqrt(s.best[_VARIANCE + index, lane])
        results[3, pixel], results[8, pixel], s.pixel[lane] = s.first[lane], RETRIEVED, _IDLE
        return
    while s.steps[lane] < _MAX_STEPS:
        for index in range(3):
            s.trial[index, lane] = s.point[index, lane] + s.length[lane] * s.best[_STEP + index, lane]
        s.length[lane], s.steps[lane] = s.length[lane] / 2, s.steps[lane] + 1
        if s.trial[0, lane] > 0 and abs(s.trial[2, lane]) < 1:
            return
    results[8, pixel], s.pixel[lane] = NO_FIT, _IDLE


@kernel
def _start_again(s: Any, lane: int) -> None:
    distance = ((s.point[1, lane] - s.prior[0, lane]) / s.prior[2, lane]) ** 2
    distance += ((s.point[2, lane] - s.prior[1, lane]) / s.prior[3, lane]) ** 2
    freedom = s.count[lane] - 2 + _BELIEF  # the prior does part of the three parameters' work
    scatter = (2 * s.best[_COST, lane] - distance + _BELIEF * _USUAL_SCATTER) / freedom
    s.first[lane], s.weight[lane], s.steps[lane] = s.best[_COST, lane], s.weight[lane] / scatter, 0
    for index in range(3):
        s.trial[index, lane] = s.point[index, lane]


@kernel
def _exp(power: float) -> float:
    """To 1e-12 for what Minnaert's term can be. Unlike the C library's, it vectorises."""
    x = min(max(power, -40.0), 40.0) / 32
    y = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * y))))
    for _ in range(5):
        y *= y
    return y


@kernel
def _add_up(s: Any, looks: Floats, most: int) -> None:
    """The `sums` of the model's misfits and derivatives at each trial point."""
    flat, u = looks.reshape(-1), np.uint64
    for index in range(10):
        for lane in range(_LANES):
            s.sums[index, lane] = 0
    for look in range(most):
        for lane in range(_LANES):
            at = look * 5 * _LANES + lane
            log_base, cos_phase = flat[u(at + _LOG_BASE * _LANES)], flat[u(at + _COS_PHASE * _LANES)]
            nearness, seen = flat[u(at + _NEARNESS * _LANES)], flat[u(at + _SEEN * _LANES)]
            rho, k, theta = s.trial[0, lane], s.trial[1, lane], s.trial[2, lane]
            focus, open_ = 1 / (1 + 2 * theta * cos_phase + theta * theta), 1 - theta * theta
            plain = seen * _exp((k - 1) * log_base) * focus * math.sqrt(focus)
            lit = rho * plain * (1 + (1 - rho) * nearness)
            d0, d1 = plain * open_ * (1 + (1 - 2 * rho) * nearness), lit * open_ * log_base
            d2 = -lit * (2 * theta + 3 * open_ * (cos_phase + theta) * focus)
            misfit = flat[u(at + _VALUE * _LANES)] - lit * open_
            terms = misfit * misfit, d0 * misfit, d1 * misfit, d2 * misfit
            products = d0 * d0, d0 * d1, d0 * d2, d1 * d1, d1 * d2, d2 * d2
            for index in range(4):
                s.sums[index, lane] += terms[index]
            for index in range(6):
                s.sums[4 + index, lane] += products[index]


@kernel
def _solve(s: Any) -> None:
    """What is `tried`: the cost; the fall that the Gauss-Newton step predicts; that step; the variances."""
    for lane in range(_LANES):
        weight, sums = s.weight[lane], s.sums
        # The prior enters in units of the looks' common weight.
        pull_k, pull_theta = 1 / (weight * s.prior[2, lane] ** 2), 1 / (weight * s.prior[3, lane] ** 2)
        off_k, off_theta = s.trial[1, lane] - s.prior[0, lane], s.trial[2, lane] - s.prior[1, lane]
        squares = sums[0, lane] + pull_k * off_k * off_k + pull_theta * off_theta * off_theta
        g0, g1, g2 = sums[1, lane], sums[2, lane] - pull_k * off_k, sums[3, lane] - pull_theta * off_theta
        h00, h01, h02 = sums[4, lane], sums[5, lane], sums[6, lane]
        h11, h12, h22 = sums[7, lane] + pull_k, sums[8, lane], sums[9, lane] + pull_theta

        c00, c01, c02 = h11 * h22 - h12 * h12, h02 * h12 - h01 * h22, h01 * h12 - h02 * h11
        c11, c12, c22 = h00 * h22 - h02 * h02, h01 * h02 - h00 * h12, h00 * h11 - h01 * h01
        inverse = 1 / (h00 * c00 + h01 * c01 + h02 * c02)
        step = (
            (c00 * g0 + c01 * g1 + c02 * g2) * inverse,
            (c01 * g0 + c11 * g1 + c12 * g2) * inverse,
            (c02 * g0 + c12 * g1 + c22 * g2) * inverse,
        )
        s.tried[_COST, lane] = weight * squares / 2
        s.tried[_GAIN, lane] = weight * (step[0] * g0 + step[1] * g1 + step[2] * g2) / 2
        diagonal = c00, c11, c22
        for index in range(3):
            s.tried[_STEP + index, lane] = step[index]
            s.tried[_VARIANCE + index, lane] = diagonal[index] * (inverse / weight)

"""Each pixel's departure from its course, followed through its own looks by a Kalman filter.

A pixel has a level, a gain on the course, a season of its own, and two departures that fade. A look that is
far from all that, and that the next looks bear out, is a lasting change: the pixel then starts afresh.
"""

from typing import NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers
from tilewatch.gapfill.course import Course
from tilewatch.kernels import kernel

_HARMONICS = 3  # enough for two crops a year
# The state. Its last entry is the value on the day wanted, which later looks go on correcting.
_QUICK, _SLOW, _LEVEL, _GAIN, _SEASON = range(5)
_WANTED = _SEASON + 2 * _HARMONICS
_FADING = (30.0, 250.0)  # days, for the quick and the slow departure
# Variances, beside a look's noise of 1, from which learning starts: the quick and the slow departure, the
# gain, the season, and what a year adds to the last two.
_USUAL = (0.5, 0.5, 2.0, 0.5, 0.1)
_FACTORS = (4.0, 2.0)  # by which each is tried up and down
_UNKNOWN = 1000.0  # the variance of a level not yet seen. More would cost single precision its digits.
_SUSPECT = 4.0  # deviations, from which a look may be a change
_WITNESSES = 3  # later looks that must bear a change out, by keeping over half of it
_OUTLYING = 3.0  # deviations, beyond which any other look counts for less
_SETTLED = 4  # looks that a pixel needs before it can change; the usual scatter counts as so many too
_UNSETTLED = 4.0  # changed ground wanders so many times more, as it is cleared or grows back
_FOLLOWED = 10.0  # a suspect last look is followed by nine tenths at 1.4 times the limit
_LANES = 128  # pixels filtered side by side, which fit the processor's first cache


class Steps(NamedTuple):
    """The images and the day wanted, in order. `rows` index the looks, and hold -1 for the day wanted.

    `design` (step, state) makes a value of the state, to which the course adds its `levels`.
    """

    rows: Integers
    days: Floats
    design: Floats
    levels: Floats

    @classmethod
    def of(cls, days: Floats, course: Course) -> "Steps":
        rows = np.insert(np.arange(len(days)), np.searchsorted(days, 0, "right"), -1)
        when, levels = np.append(days, 0)[rows], np.append(course.levels, course.level)[rows]
        orders = np.arange(1, _HARMONICS + 1)
        angles = 2 * np.pi / DAYS_PER_YEAR * when[:, None] * orders
        centred = (levels - levels.mean()) / max(float(levels.std()), 1e-9)
        design = [np.ones((len(when), _GAIN)), centred, np.cos(angles) / orders, np.sin(angles) / orders]
        return cls(rows, when, np.column_stack(design).astype(np.float32), levels.astype(np.float32))


def track(
    values: Floats, weights: Floats, days: Floats, course: Course, sample: Integers
) -> tuple[Floats, Floats]:
    """Each pixel's value on day 0, and its variance apart from the course's own.

    `values` and `weights` are (image, pixel) in single precision. The model learns from the pixels `sample`.
    """
    steps, few = Steps.of(days, course), sample[:: -(-len(sample) // _LANES)]
    taught = values.take(few, axis=1)
    noise = _noise(taught - course.levels[:, None])
    variances = _learn(taught, weights.take(few, axis=1), steps, noise)
    value, variance, _ = run_filter(values, weights, steps, variances, noise)
    return value, variance


def _noise(departures: Floats) -> float:
    """A first guess at a look's variance, from the steps between each pixel's successive looks."""
    ordered = np.take_along_axis(departures, np.argsort(np.isnan(departures), axis=0, kind="stable"), 0)
    jumps = np.abs(np.diff(ordered, axis=0))
    jumps = jumps[np.isfinite(jumps)]
    return max(float(jumps.mean() if len(jumps) else np.nanstd(departures) / 2) ** 2 / 2, 1e-12)


def _learn(values: Floats, weights: Floats, steps: Steps, noise: float) -> Floats:
    """The variances under which the looks were best foretold."""
    best = np.array(_USUAL)
    least = run_filter(values, weights, steps, best, noise)[2].sum()
    for factor in _FACTORS:
        for part in np.eye(len(best)):
            for trial in (best * factor**part, best / factor**part):
                # A unit of likelihood is too little to move for.
                if (cost := run_filter(values, weights, steps, trial, noise)[2].sum()) < least - 1:
                    best, least = trial, cost
                    break
    return best


def run_filter(values: Floats, weights: Floats, steps: Steps, variances: Floats, noise: float) -> Floats:
    """Each pixel's value, its variance, and the negative log likelihood of its looks, on axis 0."""
    quick, slow, gain, season, drift = variances
    prior = np.array([quick, slow, _UNKNOWN, gain, *[season] * (2 * _HARMONICS)], np.float32)
    found = np.empty((3, values.shape[1]), np.float32)
    _filter(values, weights, *steps, prior, drift / DAYS_PER_YEAR, noise, found)
    return found


@kernel
def _filter(
    values: Floats,
    weights: Floats,
    rows: Integers,
    days: Floats,
    design: Floats,
    levels: Floats,
    prior: Floats,
    drift: float,
    noise: float,
    found: Floats,
) -> None:
    """`x` is the state, and `p` the upper triangle of its covariance in units of each pixel's own scatter.

    Pixels lie along the last axis, so that the compiler can work on several at once.
    """
    f, size = np.float32, _WANTED + 1
    x, p, ph = np.empty((size, _LANES), f), np.empty((size, size, _LANES), f), np.empty((size, _LANES), f)
    miss, spread, squares, pull = np.empty(_LANES, f), np.empty(_LANES, f), ph[0].copy(), ph[0].copy()
    seen, counted, usual = np.empty(_LANES, f), np.empty(_LANES, f), np.empty(_LANES, f)
    for first in range(0, values.shape[1], _LANES):
        lanes, used = min(_LANES, values.shape[1] - first), _WANTED
        # Each pixel's looks in all and since it last changed, and the day of its last look.
        count, since, last = np.zeros(_LANES, f), np.zeros(_LANES, f), np.zeros(_LANES, f)
        scatter, wander = np.full(_LANES, _SETTLED * noise, f), np.ones(_LANES, f)
        doubt, product = np.zeros(_LANES, f), np.ones(_LANES)
        x[:], p[:], pull[:] = 0, 0, 0
        for i in range(_WANTED):
            p[i, i] = prior[i]
        for step in range(len(rows)):
            h, row, day, level = design[step], rows[step], f(days[step]), levels[step]
            _advance(x, p, days[step] - days[max(step - 1, 0)], prior, drift, wander, used)
            _project(x, p, h, used, ph, miss, spread)
            if row < 0:
                used = size
                for k in range(lanes):
                    for i in range(_WANTED):
                        p[i, _WANTED, k] = ph[i, k]
                    x[_WANTED, k], p[_WANTED, _WANTED, k] = miss[k] + level, spread[k] + wander[k]
                continue
            own, weight, suspects = values[row][first:], weights[row][first:], 0
            # These loops are kept short, or the compiler would take one pixel at a time.
            for k in range(lanes):
                seen[k], miss[k] = f(own[k] == own[k]), own[k] - level - miss[k]
            for k in range(lanes):
                miss[k], spread[k] = miss[k] if seen[k] else f(0), spread[k] + f(1) / weight[k]
            for k in range(lanes):
                usual[k] = scatter[k] / (count[k] + f(_SETTLED))
            for k in range(lanes):
                squares[k] = miss[k] * miss[k] / (spread[k] * usual[k])
                suspects += squares[k] > f(_SUSPECT**2)
            for k in range(lanes if suspects else 0):
                if squares[k] <= _SUSPECT**2 or since[k] < _SETTLED:
                    continue
                borne = _witnesses(values[:, first + k], rows, design, levels, step, x[:, k], miss[k])
                if borne == 0 and used < size:  # the last look of all: it may be a change or a cloud
                    grown = f(_FOLLOWED * spread[k] * (squares[k] / _SUSPECT**2 - 1))
                    p[_LEVEL, _LEVEL, k] += grown
                    ph[_LEVEL, k] += grown
                    spread[k] += grown
                    doubt[k] += (miss[k] / 2) ** 2
                    squares[k] = _OUTLYING**2
                elif borne > 0:
                    if used == size and last[k] <= 0 < day:
                        chance = last[k] / (last[k] - day)  # that the change came before the day wanted
                        x[_WANTED, k] += chance * miss[k]
                        doubt[k] += max(chance, 1 - chance) * (miss[k] / 2) ** 2 * 1.5
                    spread[k], miss[k], ph[_WANTED, k] = f(1) / weight[k], 0, 0
                    for i in range(_WANTED):
                        for j in range(size):
                            p[i, j, k] = 0
                        x[i, k], p[i, i, k], ph[i, k] = 0, prior[i], prior[i] * h[i]
                        spread[k] += ph[i, k] * h[i]
                    x[_LEVEL, k], since[k], wander[k] = own[k] - level, 0, _UNSETTLED
            for k in range(lanes):  # a first look was not foretold at all, so it says nothing of the scatter
                counted[k] = seen[k] * min(count[k] + since[k], f(1))
            for k in range(lanes):
                scatter[k] += counted[k] * min(squares[k], f(_SUSPECT**2)) * usual[k]
            for k in range(lanes):
                product[k] *= f(1) + counted[k] * (spread[k] - f(1))
            for k in range(lanes):
                discount = max(f(1), np.sqrt(squares[k] * min(since[k], f(1))) / f(_OUTLYING))
                pull[k] = seen[k] / (spread[k] * discount)
            for k in range(lanes):
                count[k] += counted[k]
                since[k] += seen[k]
            for k in range(lanes):
                last[k] += seen[k] * (day - last[k])
            _update(x, p, ph, pull, miss, used)
        for k in range(lanes):
            usual[k] = scatter[k] / (count[k] + _SETTLED)
            found[0, first + k] = x[_WANTED, k]
            found[1, first + k] = usual[k] * max(p[_WANTED, _WANTED, k], 1) + doubt[k]
            found[2, first + k] = (np.log(min(product[k], 1e300)) + count[k] * np.log(usual[k] / noise)) / 2


@kernel
def _advance(
    x: Floats, p: Floats, elapsed: float, prior: Floats, drift: float, wander: Floats, used: int
) -> None:
    """Let days pass: departures fade and new ones arise, and the gain and the season drift."""
    for i in range(len(_FADING)):
        kept = np.float32(np.exp(-min(elapsed / _FADING[i], 10)))
        for j in range(used):
            a, b, by = min(i, j), max(i, j), kept * kept if i == j else kept
            for k in range(_LANES):
                p[a, b, k] *= by
        fresh = prior[i] * (np.float32(1) - kept * kept)
        for k in range(_LANES):
            x[i, k] *= kept
            p[i, i, k] += fresh * wander[k]
    added = np.float32(drift * elapsed)
    for i in range(_GAIN, _WANTED):
        for k in range(_LANES):
            p[i, i, k] += added


@kernel
def _project(x: Floats, p: Floats, h: Floats, used: int, ph: Floats, mean: Floats, variance: Floats) -> None:
    """The state's covariance with the value that `h` makes of it, and that value's mean and variance."""
    mean[:], variance[:] = 0, 0
    for i in range(used):
        for k in range(_LANES):
            ph[i, k] = 0
        for j in range(_WANTED):
            a, b, by = min(i, j), max(i, j), h[j]
            for k in range(_LANES):
                ph[i, k] += p[a, b, k] * by
    for i in range(_WANTED):
        by = h[i]
        for k in range(_LANES):
            mean[k] += x[i, k] * by
            variance[k] += ph[i, k] * by


@kernel
def _update(x: Floats, p: Floats, ph: Floats, pull: Floats, miss: Floats, used: int) -> None:
    """Take in the looks. `pull` is the inverse of the variance of each `miss`, or 0 with no look."""
    gain = np.empty(_LANES, np.float32)
    for i in range(used):
        for k in range(_LANES):
            gain[k] = ph[i, k] * pull[k]
            x[i, k] += gain[k] * miss[k]
        for j in range(i, used):
            for k in range(_LANES):
                p[i, j, k] -= gain[k] * ph[j, k]


@kernel
def _witnesses(
    series: Floats, rows: Integers, design: Floats, levels: Floats, step: int, state: Floats, jump: float
) -> int:
    """How many of the next looks keep over half of a jump; or -1 if one does not."""
    borne = 0
    for later in range(step + 1, len(rows)):
        if rows[later] >= 0 and not np.isnan(series[rows[later]]):
            departure = series[rows[later]] - levels[later]
            for i in range(_SLOW, _WANTED):
                departure -= state[i] * design[later, i]
            if departure / jump < 0.5:
                return -1
            borne += 1
            if borne == _WITNESSES:
                break
    return borne

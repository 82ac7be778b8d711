"""Each pixel's departure from its course, followed through its own looks by a Kalman filter.

A pixel has a level, a gain on the course, a season of its own, and two departures that fade. A look that is
far from all that, and that the next looks bear out, is a lasting change: the pixel then starts afresh.
"""

from typing import Any, NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers
from tilewatch.gapfill.course import Course
from tilewatch.kernels import aligned, kernel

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
# All that the filter keeps of those pixels, which lie along the last axis. In one record of a fixed size the
# compiler can see that no two fields overlap, and works on many pixels at once.
_STATE = np.dtype(
    [
        ("p", "f4", (_WANTED + 1, _WANTED + 1, _LANES)),  # the upper triangle of the state's covariance
        ("x", "f4", (_WANTED + 1, _LANES)),  # the state
        ("ph", "f4", (_WANTED + 1, _LANES)),  # its covariance with the step's value
        ("product", "f8", (_LANES,)),  # of the variances with which the looks were foretold
        # A look, its weight, 1 if there is one, its miss, the miss's variance, and their squared ratio.
        *((name, "f4", (_LANES,)) for name in ("own", "weight", "seen", "miss", "spread", "squares")),
        # A pixel's looks in all and since it last changed, the day of its last, and their squared misses.
        *((name, "f4", (_LANES,)) for name in ("count", "since", "last", "scatter")),
        *((name, "f4", (_LANES,)) for name in ("wander", "doubt", "pull", "gain")),
    ]
)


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
    _filter(values, weights, *steps, prior, drift / DAYS_PER_YEAR, noise, aligned(_STATE), found)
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
    space: Any,
    found: Floats,
) -> None:
    """Variances are in units of each pixel's own scatter. `space` holds one `_STATE`."""
    f, s = np.float32, space[0]
    for first in range(0, values.shape[1], _LANES):
        lanes, passed = min(_LANES, values.shape[1] - first), False
        _begin(s, prior, noise)
        for step in range(len(rows)):
            h, row, day, level = design[step], rows[step], f(days[step]), levels[step]
            _advance(s, days[step] - days[max(step - 1, 0)], prior, drift)
            _project(s, h)
            if row < 0:
                passed = True
                for k in range(_LANES):
                    for i in range(_WANTED):
                        s.p[i, _WANTED, k] = s.ph[i, k]
                    s.x[_WANTED, k], s.p[_WANTED, _WANTED, k] = s.miss[k] + level, s.spread[k] + s.wander[k]
                continue
            own, weight = values[row][first:], weights[row][first:]
            for k in range(lanes):
                s.own[k], s.weight[k] = own[k], weight[k]
            for k in range(lanes if _compare(s, level) else 0):
                if s.squares[k] > _SUSPECT**2 and s.since[k] >= _SETTLED:
                    borne = _witnesses(values, first + k, rows, design, levels, step, s, k)
                    if borne == 0 and not passed:
                        _follow_halfway(s, k)
                    elif borne > 0:
                        _start_afresh(s, k, h, prior, day, level, passed)
            _update(s, day)
        for k in range(lanes):
            usual = s.scatter[k] / (s.count[k] + f(_SETTLED))
            found[0, first + k] = s.x[_WANTED, k]
            found[1, first + k] = usual * max(s.p[_WANTED, _WANTED, k], 1) + s.doubt[k]
            found[2, first + k] = (np.log(min(s.product[k], 1e300)) + s.count[k] * np.log(usual / noise)) / 2


@kernel
def _begin(s: Any, prior: Floats, noise: float) -> None:
    for i in range(_WANTED + 1):
        for j in range(i, _WANTED + 1):
            variance = prior[i] if i == j < _WANTED else np.float32(0)
            for k in range(_LANES):
                s.p[i, j, k] = variance
        for k in range(_LANES):
            s.x[i, k] = 0
    for k in range(_LANES):
        s.count[k] = s.since[k] = s.last[k] = s.doubt[k] = 0
        s.wander[k] = s.product[k] = s.weight[k] = 1
        s.scatter[k], s.own[k] = _SETTLED * noise, np.nan


@kernel
def _advance(s: Any, elapsed: float, prior: Floats, drift: float) -> None:
    """Let days pass: departures fade and new ones arise, and the gain and the season drift."""
    for i in range(len(_FADING)):
        kept = np.float32(np.exp(-min(elapsed / _FADING[i], 10)))
        for j in range(_WANTED + 1):
            a, b, by = min(i, j), max(i, j), kept * kept if i == j else kept
            for k in range(_LANES):
                s.p[a, b, k] *= by
        fresh = prior[i] * (np.float32(1) - kept * kept)
        for k in range(_LANES):
            s.x[i, k] *= kept
            s.p[i, i, k] += fresh * s.wander[k]
    added = np.float32(drift * elapsed)
    for i in range(_GAIN, _WANTED):
        for k in range(_LANES):
            s.p[i, i, k] += added


@kernel
def _project(s: Any, h: Floats) -> None:
    """Of the value that `h` makes of the state: `ph`, its mean as `miss`, and its variance as `spread`."""
    for i in range(_WANTED + 1):
        for k in range(_LANES):
            total = np.float32(0)
            for j in range(_WANTED):
                total += s.p[min(i, j), max(i, j), k] * h[j]
            s.ph[i, k] = total
    for k in range(_LANES):
        mean = variance = np.float32(0)
        for i in range(_WANTED):
            mean += s.x[i, k] * h[i]
            variance += s.ph[i, k] * h[i]
        s.miss[k], s.spread[k] = mean, variance


@kernel
def _compare(s: Any, level: float) -> int:
    """Hold the looks against what was foretold. Gives the number that are far enough off to be changes."""
    f, suspects = np.float32, 0
    for k in range(_LANES):
        seen, miss = s.own[k] == s.own[k], s.own[k] - level - s.miss[k]
        s.seen[k], s.miss[k] = f(seen), miss if seen else f(0)
        s.spread[k] += f(1) / s.weight[k]
        s.squares[k] = s.miss[k] * s.miss[k] / (s.spread[k] * (s.scatter[k] / (s.count[k] + f(_SETTLED))))
        suspects += s.squares[k] > f(_SUSPECT**2)
    return suspects


@kernel
def _follow_halfway(s: Any, k: int) -> None:
    """For the last look of all, which may be a change or a cloud."""
    grown = np.float32(_FOLLOWED * s.spread[k] * (s.squares[k] / _SUSPECT**2 - 1))
    s.p[_LEVEL, _LEVEL, k] += grown
    s.ph[_LEVEL, k] += grown
    s.spread[k] += grown
    s.doubt[k] += (s.miss[k] / 2) ** 2
    s.squares[k] = _OUTLYING**2


@kernel
def _start_afresh(s: Any, k: int, h: Floats, prior: Floats, day: Any, level: float, passed: bool) -> None:
    """After a lasting change. `passed` says that the day wanted is behind."""
    if passed and s.last[k] <= 0 < day:
        chance = s.last[k] / (s.last[k] - day)  # that the change came before the day wanted
        s.x[_WANTED, k] += chance * s.miss[k]
        s.doubt[k] += max(chance, 1 - chance) * (s.miss[k] / 2) ** 2 * 1.5
    s.spread[k], s.miss[k], s.ph[_WANTED, k] = np.float32(1) / s.weight[k], 0, 0
    for i in range(_WANTED):
        for j in range(i, _WANTED + 1):
            s.p[i, j, k] = 0
        s.x[i, k], s.p[i, i, k], s.ph[i, k] = 0, prior[i], prior[i] * h[i]
        s.spread[k] += s.ph[i, k] * h[i]
    s.x[_LEVEL, k], s.since[k], s.wander[k] = s.own[k] - level, 0, _UNSETTLED


@kernel
def _update(s: Any, day: Any) -> None:
    """Take in the looks."""
    f = np.float32
    for k in range(_LANES):
        # A first look was not foretold at all, so it says nothing of the scatter.
        counted = s.seen[k] * min(s.count[k] + s.since[k], f(1))
        s.scatter[k] += (
            counted * min(s.squares[k], f(_SUSPECT**2)) * (s.scatter[k] / (s.count[k] + f(_SETTLED)))
        )
        s.product[k] *= f(1) + counted * (s.spread[k] - f(1))
        discount = max(f(1), np.sqrt(s.squares[k] * min(s.since[k], f(1))) / f(_OUTLYING))
        s.pull[k] = s.seen[k] / (s.spread[k] * discount)
        s.count[k] += counted
        s.since[k] += s.seen[k]
        s.last[k] += s.seen[k] * (day - s.last[k])
    for i in range(_WANTED + 1):
        for k in range(_LANES):
            s.gain[k] = s.ph[i, k] * s.pull[k]
            s.x[i, k] += s.gain[k] * s.miss[k]
        for j in range(i, _WANTED + 1):
            for k in range(_LANES):
                s.p[i, j, k] -= s.gain[k] * s.ph[j, k]


@kernel
def _witnesses(
    values: Floats, pixel: int, rows: Integers, design: Floats, levels: Floats, step: int, s: Any, k: int
) -> int:
    """How many of a pixel's next looks keep over half of its jump; or -1 if one does not."""
    borne = 0
    for later in range(step + 1, len(rows)):
        if rows[later] >= 0 and not np.isnan(values[rows[later], pixel]):
            departure = values[rows[later], pixel] - levels[later]
            for i in range(_SLOW, _WANTED):
                departure -= s.x[i, k] * design[later, i]
            if departure / s.miss[k] < 0.5:
                return -1
            borne += 1
            if borne == _WITNESSES:
                break
    return borne

"""Each pixel's departure from its course, followed through its own looks by a Kalman filter.

A pixel has a level, a gain on the course, a season of its own, and two departures that fade. A look that is
far from all that, and that the next looks bear out, is a lasting change: the pixel then starts afresh.
So it does at a loss that the break monitor has confirmed, which sees more bands and gathers weaker signs.

The filter goes through a history once, and from there takes a short branch to each day that is wanted.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers, Mask
from tilewatch.gapfill.course import Course
from tilewatch.kernels import aligned, kernel

WANTED = -1  # in place of an image, the day wanted
_HARMONICS = 2  # enough for two crops a year
# The state. Its last entry is the value on the day wanted, which later looks go on correcting.
_QUICK, _SLOW, _LEVEL, _GAIN, _SEASON = range(5)
_WANTED = _SEASON + 2 * _HARMONICS
_FADING = (30.0, 250.0)  # days, for the quick and the slow departure
# Variances, beside a look's noise of 1, from which learning starts: the quick and the slow departure, the
# gain, and the season.
_USUAL = (0.5, 0.5, 2.0, 0.5)
_FACTORS = (4.0, 2.0)  # by which each is tried up and down
_UNKNOWN = 1000.0  # the variance of a level not yet seen. More would cost single precision its digits.
_SUSPECT = 4.0  # deviations, from which a look may be a change
WITNESSES = 3  # later looks that must bear a change out, by keeping over half of it
_OUTLYING = 3.0  # deviations, beyond which any other look counts for less
_SETTLED = 4  # looks that a pixel needs before it can change; the usual scatter counts as so many too
_FOLLOWED = 10.0  # a suspect last look is followed by nine tenths at 1.4 times the limit
_FLATTEST = 1e-3  # deviation of a course, below which it gives no pixel a gain
_TAUGHT = 128  # pixels, that the variances are learnt from
_LANES = 64  # pixels filtered side by side, which fit the processor's first cache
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
        *((name, "f4", (_LANES,)) for name in ("doubt", "pull", "gain")),
    ]
)


class Looks(NamedTuple):
    """As (image, pixel), in single precision. `delays` are the days by which each came after its image's.

    `lost` is true for the first look after a confirmed loss.
    """

    values: Floats
    precisions: Floats
    delays: Floats
    lost: Mask


class Steps(NamedTuple):
    """Images in order, with the course's `levels` and `slopes`. `rows` index the looks, or are `WANTED`."""

    rows: Integers
    days: Floats
    levels: Floats
    slopes: Floats

    @classmethod
    def branch(cls, rows: Integers, days: Floats, course: Course, day: float, fork: int) -> "Steps":
        """Through the images from number `fork` on, with the `day` wanted among them."""
        place = np.searchsorted(days[fork:], day, "right")
        own = zip((rows, days, course.levels, course.slopes), (WANTED, day, course.level, 0), strict=True)
        return cls(*(np.concatenate([e[fork:][:place], [wanted], e[fork:][place:]]) for e, wanted in own))


class Route(NamedTuple):
    """A history and its branches, one after another, with the `ends` of each. They leave it at step `fork`.

    `design` (step, state) makes a value of the state, to which the course adds its level.
    `kept` (step, departure) is the share of each that is left after the days since the step before.
    """

    rows: Integers
    days: Floats
    levels: Floats
    slopes: Floats
    design: Floats
    kept: Floats
    ends: Integers
    fork: int

    @classmethod
    def of(cls, history: Steps, fork: int, branches: Sequence[Steps]) -> "Route":
        rows, days, levels, slopes = map(np.concatenate, zip(history, *branches, strict=True))
        ends = np.cumsum([len(each.rows) for each in (history, *branches)])
        elapsed = np.diff(days, prepend=days[0])
        elapsed[ends[:-1]] = days[ends[:-1]] - days[fork - 1] if fork else 0
        kept = np.exp(-np.clip(elapsed[:, None] / _FADING, 0, 10))
        orders = np.arange(1, _HARMONICS + 1)
        angles = 2 * np.pi / DAYS_PER_YEAR * days[:, None] * orders
        centred = (levels - history.levels.mean()) / max(float(history.levels.std()), _FLATTEST)
        terms = [np.ones((len(days), _GAIN)), centred, np.cos(angles) / orders, np.sin(angles) / orders]
        floats = days, levels, slopes, np.column_stack(terms), kept
        days, levels, slopes, design, kept = (each.astype(np.float32) for each in floats)
        return cls(rows, days, levels, slopes, design, kept, ends, fork)


class Tracker(NamedTuple):
    """`variances` are as in `_USUAL`, and `noise` is a look's."""

    variances: Floats
    noise: float

    @classmethod
    def learn(cls, looks: Looks, history: Steps) -> "Tracker":
        """With the variances under which some of these pixels' looks were best foretold."""
        step = -(-looks.values.shape[1] // _TAUGHT)
        looks = Looks._make(np.ascontiguousarray(each[:, ::step]) for each in looks)
        route = Route.of(history, 0, [history])
        values = looks.values[history.rows] - history.slopes[:, None] * looks.delays[history.rows]
        best = cls(np.array(_USUAL), _noise(values - history.levels[:, None]))
        least = best._cost(looks, route)
        for factor, part in product(_FACTORS, np.eye(len(_USUAL))):
            for by in (factor**part, factor**-part):
                trial = best._replace(variances=best.variances * by)
                cost = trial._cost(looks, route)
                if cost < least - 1:  # a unit of likelihood is too little to move for
                    best = trial
                    least = cost
                    break
        return best

    def run(self, looks: Looks, route: Route, costs: bool = False) -> Floats:
        """As (branch, 2, pixel): the value on the day wanted, and its variance apart from the course's own.

        Both are NaN for a pixel with no look. With `costs`, the negative log likelihood of its looks follows.
        """
        quick, slow, gain, season = self.variances
        prior = np.array([quick, slow, _UNKNOWN, gain, *[season] * (2 * _HARMONICS)], np.float32)
        found = np.empty((len(route.ends) - 1, 2 + costs, looks.values.shape[1]), np.float32)
        _filter(looks, route, prior, self.noise, aligned(_STATE, 2), found)
        return found

    def _cost(self, looks: Looks, route: Route) -> float:
        return float(self.run(looks, route, costs=True)[0, 2].sum())


def _noise(departures: Floats) -> float:
    """A first guess at a look's variance, from the steps between each pixel's successive looks."""
    ordered = np.take_along_axis(departures, np.argsort(np.isnan(departures), axis=0, kind="stable"), 0)
    jumps = np.abs(np.diff(ordered, axis=0))
    jumps = jumps[np.isfinite(jumps)]
    return max(float(jumps.mean() if len(jumps) else np.nanstd(departures) / 2) ** 2 / 2, 1e-12)


@kernel
def _filter(looks: Looks, route: Route, prior: Floats, noise: float, space: Any, found: Floats) -> None:
    """Variances are in units of each pixel's own scatter. `space` holds two of `_STATE`."""
    f = np.float32
    s = space[0]
    size = len(prior)
    start: Any = np.int64(0)  # for a literal, numba would compile the callee a second time
    for first in range(0, found.shape[2], _LANES):
        lanes = min(_LANES, found.shape[2] - first)
        _begin(s, prior, noise)
        _follow(s, looks, first, lanes, route, start, route.fork, route.ends[0], prior)
        _copy(s, space[1], size)
        for branch in range(len(found)):
            _copy(space[1], s, size)
            end = route.ends[branch + 1]
            _follow(s, looks, first, lanes, route, route.ends[branch], end, end, prior)
            for k in range(lanes):
                usual = s.scatter[k] / (s.count[k] + f(_SETTLED))
                unseen = f(0) if s.since[k] else f(np.nan)
                found[branch, 0, first + k] = s.x[_WANTED, k] + unseen
                found[branch, 1, first + k] = (
                    usual * max(s.p[_WANTED, _WANTED, k], f(1)) + s.doubt[k] + unseen
                )
                if found.shape[1] > 2:
                    misfit = np.log(min(s.product[k], 1e300)) + s.count[k] * np.log(usual / noise)
                    found[branch, 2, first + k] = misfit / 2


@kernel
def _follow(
    s: Any, looks: Looks, first: int, lanes: int, route: Route, start: int, stop: int, end: int, prior: Floats
) -> None:
    """Take some pixels through the steps from `start` to `stop`. Those up to `end` may bear a change out."""
    wanted = np.float32(np.inf)  # the day, once it is behind
    size = len(prior)  # of the state, until then
    for step in range(start, stop):
        h = route.design[step]
        row = route.rows[step]
        day = route.days[step]
        level = route.levels[step]
        slope = route.slopes[step]
        _advance(s, route.kept[step], prior, size)
        if row == WANTED:
            wanted = day
            _project(s, h, size)
            _note_wanted(s, level)
            size += 1
            continue
        values = looks.values[row][first:]
        precisions = looks.precisions[row][first:]
        delays = looks.delays[row][first:]
        lost = looks.lost[row][first:]
        seen = 0
        losses = 0
        for k in range(lanes):
            s.own[k] = values[k] - slope * delays[k]
            s.weight[k] = precisions[k]
            seen += values[k] == values[k]
            losses += lost[k]
        if not seen:
            continue
        _project(s, h, size)
        for k in range(lanes if _compare(s, level) or losses else 0):
            # Only before the day wanted, so that a loss which is confirmed later changes no earlier fill.
            if lost[k] and s.seen[k] and wanted > day:
                s.squares[k] = min(s.squares[k], np.float32(1))  # a known change says nothing of the scatter
                _start_afresh(s, k, h, prior, day, level, wanted)
            elif s.squares[k] > _SUSPECT**2 and s.since[k] >= _SETTLED:
                borne = _witnesses(looks, first + k, route, step, end, s, k)
                if borne == 0 and wanted > day:
                    _follow_halfway(s, k)
                elif borne > 0:
                    _start_afresh(s, k, h, prior, day, level, wanted)
        _update(s, day, size)


@kernel
def _copy(s: Any, to: Any, size: int) -> None:
    """What lasts from one step to the next. A fixed `size` would be unrolled, which compiles slowly."""
    for i in range(size):
        for j in range(i, size):
            for k in range(_LANES):
                to.p[i, j, k] = s.p[i, j, k]
        for k in range(_LANES):
            to.x[i, k] = s.x[i, k]
    for k in range(_LANES):
        to.product[k] = s.product[k]
        to.count[k] = s.count[k]
        to.since[k] = s.since[k]
        to.last[k] = s.last[k]
        to.scatter[k] = s.scatter[k]
        to.doubt[k] = s.doubt[k]


@kernel
def _note_wanted(s: Any, level: float) -> None:
    for i in range(_WANTED):
        for k in range(_LANES):
            s.p[i, _WANTED, k] = s.ph[i, k]
    for k in range(_LANES):
        s.x[_WANTED, k] = s.miss[k] + level
        s.p[_WANTED, _WANTED, k] = s.spread[k] + np.float32(1)


@kernel
def _begin(s: Any, prior: Floats, noise: float) -> None:
    for i in range(len(prior)):
        for j in range(i, len(prior)):
            variance = prior[i] if i == j else np.float32(0)
            for k in range(_LANES):
                s.p[i, j, k] = variance
        for k in range(_LANES):
            s.x[i, k] = 0
    for k in range(_LANES):
        s.count[k] = s.since[k] = s.last[k] = s.doubt[k] = 0
        s.product[k] = s.weight[k] = 1
        s.scatter[k] = _SETTLED * noise
        s.own[k] = np.nan


@kernel
def _advance(s: Any, shares: Floats, prior: Floats, size: int) -> None:
    """Let days pass: departures fade and new ones arise."""
    for i in range(len(_FADING)):
        kept = shares[i]
        for j in range(size):
            a = min(i, j)
            b = max(i, j)
            by = kept * kept if i == j else kept
            for k in range(_LANES):
                s.p[a, b, k] *= by
        fresh = prior[i] * (np.float32(1) - kept * kept)
        for k in range(_LANES):
            s.x[i, k] *= kept
            s.p[i, i, k] += fresh


@kernel
def _project(s: Any, h: Floats, size: int) -> None:
    """Of the value that `h` makes of the state: `ph`, its mean as `miss`, and its variance as `spread`."""
    for i in range(size):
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
        s.miss[k] = mean
        s.spread[k] = variance


@kernel
def _compare(s: Any, level: float) -> int:
    """Hold the looks against what was foretold. Gives the number that are far enough off to be changes."""
    f = np.float32
    suspects = 0
    for k in range(_LANES):
        seen = s.own[k] == s.own[k]
        miss = s.own[k] - level - s.miss[k]
        s.seen[k] = f(seen)
        s.miss[k] = miss if seen else f(0)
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
def _start_afresh(s: Any, k: int, h: Floats, prior: Floats, day: Any, level: float, wanted: Any) -> None:
    """After a lasting change."""
    if s.last[k] <= wanted < day:
        chance = (wanted - s.last[k]) / (day - s.last[k])  # that the change came before the day wanted
        s.x[_WANTED, k] += chance * s.miss[k]
        s.doubt[k] += max(chance, 1 - chance) * (s.miss[k] / 2) ** 2 * 1.5
    s.spread[k] = np.float32(1) / s.weight[k]
    s.miss[k] = s.ph[_WANTED, k] = 0
    for i in range(_WANTED):
        for j in range(i, _WANTED + 1):
            s.p[i, j, k] = 0
        s.x[i, k] = 0
        s.p[i, i, k] = prior[i]
        s.ph[i, k] = prior[i] * h[i]
        s.spread[k] += s.ph[i, k] * h[i]
    s.x[_LEVEL, k] = s.own[k] - level
    s.since[k] = 0


@kernel
def _update(s: Any, day: Any, size: int) -> None:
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
    for i in range(size):
        for k in range(_LANES):
            s.gain[k] = s.ph[i, k] * s.pull[k]
            s.x[i, k] += s.gain[k] * s.miss[k]
        for j in range(i, size):
            for k in range(_LANES):
                s.p[i, j, k] -= s.gain[k] * s.ph[j, k]


@kernel
def _witnesses(looks: Looks, pixel: int, route: Route, step: int, end: int, s: Any, k: int) -> int:
    """How many of a pixel's next looks keep over half of its jump; or -1 if one does not."""
    borne = 0
    for later in range(step + 1, end):
        row = route.rows[later]
        if row != WANTED and not np.isnan(looks.values[row, pixel]):
            departure = looks.values[row, pixel] - route.slopes[later] * looks.delays[row, pixel]
            departure -= route.levels[later]
            for i in range(_SLOW, _WANTED):
                departure -= s.x[i, k] * route.design[later, i]
            if departure / s.miss[k] < 0.5:
                return -1
            borne += 1
            if borne == WITNESSES:
                break
    return borne

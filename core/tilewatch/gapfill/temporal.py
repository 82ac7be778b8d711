"""Images foretold from the other dates alone.

Pixels are sorted into a few kinds, such as forest and field. Each kind has a course through time, and each
pixel is followed as a departure from its kind's course.

All that is learnt from the *teachers*: the past that a batch of images share, or on a young record the other
images of a single one's neighbourhood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, mean_of_valid, ratio
from tilewatch.gapfill.cases import Case
from tilewatch.gapfill.constants import AUTO
from tilewatch.gapfill.course import Habit, Levels
from tilewatch.gapfill.neighbourhood import Around
from tilewatch.gapfill.tracking import WITNESSES, Looks, Route, Steps, Tracker
from tilewatch.kernels import kernel

_PIXELS_AT_ONCE = 1024  # whose looks stay in the processor's cache


class _Scales(NamedTuple):
    """Single precision would lose a temperature's detail, so values are taken less `centre`, over `unit`.

    `teachers` index those that saw any of the sample, and `lateness` is the mean delay of each image's looks.
    """

    teachers: Integers
    lateness: Floats
    centre: float
    unit: float
    usual_weight: float

    def looks(self, case: Case, pixels: Integers) -> Looks:
        weights, delays = (_flat(each).astype(np.float32, copy=False) for each in (case.weights, case.delays))
        shape = len(case.cube), len(pixels)
        lost = _flat(case.lost).take(pixels, axis=1) if case.lost.size else np.zeros(shape, bool)
        values, precisions, late = np.empty((3, *shape), np.float32)
        looks = Looks(values, precisions, late, lost.astype(bool, copy=False))
        _take_looks(_flat(case.cube), weights, delays, self, pixels, looks)
        return looks


class _Sorter(NamedTuple):
    """The `centres` of the kinds' series, which are less each image's `levels` and times its `weights`."""

    centres: Floats
    levels: Floats
    weights: Floats

    def kinds(self, cube: Floats, scales: _Scales) -> Integers:
        levels = scales.centre + scales.unit * self.levels.astype(cube.dtype)
        products = _products(cube, scales.teachers, levels, self.centres * self.weights / scales.unit)
        return _nearest(self.centres, products)


class _Branch(NamedTuple):
    """The images that foretell one `day`."""

    rows: Integers
    day: float


class _Kind(NamedTuple):
    """`variances` has that of the course, on each day wanted."""

    tracker: Tracker
    route: Route
    variances: Floats

    @classmethod
    def learn(
        cls, looks: Looks, days: Floats, teachers: Integers, fork: int, branches: Sequence[_Branch]
    ) -> "_Kind":
        weights = mean_of_valid(np.where(np.isnan(looks.values), np.nan, looks.precisions).T)
        levels = Levels.of(looks.values.astype(float), days, weights, teachers)
        habit = Habit.learn(levels.only(teachers))
        history = Steps(
            teachers, days[teachers], *habit.course(levels.only(teachers), days[teachers[-1]])[:2]
        )
        courses = [habit.course(levels.only(rows), day) for rows, day in branches]
        steps = [
            Steps.branch(rows, days[rows], course, day, fork)
            for (rows, day), course in zip(branches, courses, strict=True)
        ]
        variances = np.array([each.variance for each in courses])
        return cls(Tracker.learn(looks, history), Route.of(history, fork, steps), variances)


@dataclass(frozen=True)
class Forecaster:
    scales: _Scales
    sorter: _Sorter
    kinds: Sequence[_Kind]

    @classmethod
    def learn(cls, sample: Case, batch: Sequence[Around]) -> "Forecaster | None":
        """`batch` indexes the sample's images. None if no teacher saw any of it."""
        cube = _flat(sample.cube)
        seen = np.isfinite(cube)
        saw: Mask = np.asarray(seen.any(axis=1))
        past = batch[0].past
        teachers = np.array([each for each in past or batch[0].others if saw[each]], np.intp)
        pixels = np.flatnonzero(seen[teachers].any(axis=0))
        if not len(pixels):
            return None
        taught = np.sort(
            np.random.default_rng(0).choice(pixels, min(AUTO.taught, len(pixels)), replace=False)
        )
        values = cube[np.ix_(teachers, taught)]
        lateness = _lateness(sample, seen, teachers)
        usual_weight = _usual_weight(sample, teachers, taught)
        scales = _Scales(
            teachers, lateness, float(np.nanmean(values)), float(np.nanstd(values)) or 1.0, usual_weight
        )
        days = sample.days - sample.days[teachers[-1]] + lateness
        count = min(max(len(pixels) // AUTO.fewest_of_a_kind, 1), AUTO.kinds)
        scaled = ((values - scales.centre) / scales.unit).astype(np.float32)
        sorter, kinds = _sort(scaled, days[teachers] - (0 if past else days[batch[0].target]), count)
        branches = [
            _Branch(np.array([row for row in foretelling(each) if saw[row]]), days[each.target])
            for each in batch
        ]
        # The last teachers are left to the branches, in which later images can bear out their changes.
        fork = max(len(teachers) - WITNESSES, 0) if past else 0
        members = (scales.looks(sample, taught[kinds == kind]) for kind in range(len(sorter.centres)))
        return cls(scales, sorter, [_Kind.learn(each, days, teachers, fork, branches) for each in members])

    @property
    def common(self) -> Floats:
        """(image, kind): the variance that a kind's pixels have in common."""
        return (self.scales.unit**2 * np.array([each.variances for each in self.kinds]).T).astype(np.float32)

    def foretell(self, case: Case) -> tuple[Integers, Floats, Floats]:
        """Each pixel's kind. And for each image of the batch, its value and its own variance.

        Those are NaN where no other date saw the pixel.
        """
        cube = _flat(case.cube)
        kinds = self.sorter.kinds(cube, self.scales)
        found = np.empty((len(self.kinds[0].variances), 2, cube.shape[1]), np.float32)
        for kind, (tracker, route, _) in enumerate(self.kinds):
            members = np.flatnonzero(kinds == kind)
            for first in range(0, len(members), _PIXELS_AT_ONCE):
                pixels = members[first : first + _PIXELS_AT_ONCE]
                found[..., pixels] = tracker.run(self.scales.looks(case, pixels), route)
        shape = case.image.shape
        values, own = found.reshape(len(found), 2, *shape).swapaxes(0, 1)
        unit = self.scales.unit
        return kinds.reshape(shape), self.scales.centre + unit * values.astype(cube.dtype), unit**2 * own


def foretelling(around: Around) -> list[int]:
    """The images that a target is foretold from."""
    last = around.past[-1] if around.past else -1
    return around.past + [each for each in around.others if each > last]


def _flat(layers: Floats) -> Floats:
    """As (image, pixel)."""
    return np.ascontiguousarray(layers).reshape(len(layers), -1 if layers.size else 0)


def _usual_weight(sample: Case, dates: Integers, pixels: Integers) -> float:
    if not sample.weights.size:
        return 1.0
    values, weights = (_flat(each)[np.ix_(dates, pixels)] for each in (sample.cube, sample.weights))
    given = weights[np.isfinite(values) & (weights > 0)]
    return float(np.median(given)) if len(given) else 1.0


def _lateness(sample: Case, seen: Mask, teachers: Integers) -> Floats:
    """The mean delay of each image's looks. One with none is dated as far into its period as the teachers."""
    if not sample.delays.size:
        return np.zeros(len(seen), np.float32)
    delays = _flat(sample.delays)
    means = ratio(np.where(seen & np.isfinite(delays), delays, 0).sum(axis=1, dtype=float), seen.sum(axis=1))
    return np.asarray(np.nan_to_num(means, nan=means[teachers].mean()), np.float32)


@kernel
def _take_looks(
    cube: Floats, weights: Floats, delays: Floats, scales: _Scales, pixels: Integers, looks: Looks
) -> None:
    """A usual look has a precision of 1, and half of its noise is of a kind that more looks do not remove."""
    f = np.float32
    per_unit = 1 / scales.unit
    usual = f(scales.usual_weight)
    for row in range(len(cube)):
        values = looks.values[row]
        precisions = looks.precisions[row]
        late = looks.delays[row]
        lateness = scales.lateness[row]
        for k in range(len(pixels)):
            pixel = np.uint64(pixels[k])
            values[k] = (cube[row, pixel] - scales.centre) * per_unit
            precisions[k] = weights[row, pixel] if weights.size else usual
            late[k] = delays[row, pixel] if delays.size else lateness
        for k in range(len(pixels)):
            weight = precisions[k]
            precisions[k] = f(2) * weight / (weight + usual) if weight > 0 else f(1)
            late[k] = (late[k] if late[k] == late[k] else f(0)) - lateness


def _sort(values: Floats, days: Floats, count: int) -> tuple[_Sorter, Integers]:
    """By k-means on the series of (date, pixel). Every kind has one of these pixels, whose kinds it gives."""
    levels = np.nan_to_num(mean_of_valid((values - mean_of_valid(values)).T)).astype(np.float32)
    weights = np.exp(-np.abs(days) / AUTO.memory).astype(np.float32)
    # A series is taken less each image's level, and with the pixel's mean in its gaps.
    rest = values - levels[:, None]
    series = np.where(np.isnan(rest), mean_of_valid(rest).astype(np.float32), rest) * weights[:, None]
    kinds = series.sum(axis=0).argsort(kind="stable").argsort() * count // series.shape[1]
    for _ in range(AUTO.sorting_rounds):
        members = (kinds == np.unique(kinds)[:, None]).astype(np.float32)
        centres = members @ series.T / members.sum(axis=1)[:, None]
        kinds = _nearest(centres, centres @ series)
    used, kinds = np.unique(kinds, return_inverse=True)
    return _Sorter(centres[used], levels, weights), kinds


def _nearest(centres: Floats, products: Floats) -> Integers:
    return np.asarray(((centres**2).sum(axis=1)[:, None] - 2 * products).argmin(axis=0))


@kernel
def _products(cube: Floats, dates: Integers, levels: Floats, series: Floats) -> Floats:
    """(series, pixel): the dot product with each pixel's values less `levels`, its gaps taking its mean."""
    f = np.float32
    size = cube.shape[1]
    products, unseen = np.zeros((2, len(series), size), f)
    rest, gap, total, gaps = np.zeros(size, f), np.zeros(size, f), np.zeros(size, f), np.zeros(size, f)
    for row, date in enumerate(dates):
        image = cube[date]
        for k in range(size):
            value = f(image[k] - levels[row])
            rest[k] = value if value == value else f(0)
            gap[k] = f(value != value)
        total += rest
        gaps += gap
        for each in range(len(series)):
            by = series[each, row]
            for k in range(size):
                products[each, k] += by * rest[k]
                unseen[each, k] += by * gap[k]
    for each in range(len(series)):
        for k in range(size):
            products[each, k] += unseen[each, k] * total[k] / (len(dates) - gaps[k])
    return np.asarray(products)

"""An image foretold from the other dates alone.

Pixels are sorted into a few kinds, such as forest and field. Each kind has a course through time, and each
pixel is followed as a departure from its kind's course.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, mean_of_valid
from tilewatch.gapfill.course import course_of
from tilewatch.gapfill.methods import Case
from tilewatch.gapfill.tracking import track
from tilewatch.kernels import kernel

_KINDS = 3  # each costs as much again, and a fourth gains about 1%
_FEWEST_OF_A_KIND = 60  # pixels, on average: fewer would make a noisy course
_SAMPLE = 600  # pixels, which give a level to a twentieth of their scatter
_ROUNDS = 6  # of sorting, after which few pixels move
_MEMORY = 1000  # days: a pixel is sorted by what it is like of late


@dataclass(frozen=True)
class Foretold:
    """Images of the `values`, the variance that pixels have in `common`, and each one's `own` variance."""

    values: Floats
    common: Floats
    own: Floats


def foretell(case: Case) -> Foretold:
    """NaN where no other date saw the pixel. Some other date must have seen some pixel."""
    cube = np.require(case.cube.reshape(len(case.cube), -1), requirements=("C", "W"))
    seen = np.isfinite(cube)
    own, seen[case.target] = seen[case.target].copy(), False
    dates, pixels = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
    sample = np.sort(np.random.default_rng(0).choice(len(pixels), min(_SAMPLE, len(pixels)), replace=False))
    # Single precision would lose a temperature's detail, so the values are centred and scaled.
    few = cube[np.ix_(dates, pixels[sample])]
    centre, unit = float(np.nanmean(few)), float(np.nanstd(few)) or 1.0
    weights, delays = (_flat(each) for each in (case.weights, case.delays))
    trust = _usual_weight(weights[np.ix_(dates, pixels[sample])], few) if weights.size else 1.0
    days, lateness = _real_days(case, cube, delays, dates, own)
    found = np.full((3, cube.shape[1]), np.nan, np.float32)
    kinds = _kinds(cube, dates, pixels, sample, few, days, centre, unit)
    for kind in np.unique(kinds[sample]):
        members, taught = pixels[kinds == kind], pixels[sample[kinds[sample] == kind]]
        gather = partial(_looks, cube, weights, delays, dates, (centre, unit, trust), lateness)
        looks, precisions = gather(np.zeros(len(dates), np.float32), taught)
        known = np.asarray(np.isfinite(looks).any(axis=1))
        usual = mean_of_valid(np.where(np.isnan(looks), np.nan, precisions).T)
        course = course_of(looks[known].astype(float), days[known], usual[known]).on(days, known)
        looks, precisions = gather(course.slopes.astype(np.float32), members)
        found[::2, members] = track(looks, precisions, days, course, np.searchsorted(members, taught))
        found[1, members] = course.variance
    value, common, variance = found.reshape(3, *case.image.shape)
    return Foretold(centre + unit * value.astype(case.cube.dtype), unit**2 * common, unit**2 * variance)


def _flat(layers: Floats | None) -> Floats:
    """As (image, pixel), in single precision. Empty if there are none."""
    if layers is None:
        return np.empty((0, 0), np.float32)
    return np.require(layers.reshape(len(layers), -1), np.float32, ("C", "W"))


def _usual_weight(weights: Floats, values: Floats) -> float:
    given = weights[np.isfinite(values) & (weights > 0)]
    return float(np.median(given)) if len(given) else 1.0


@kernel
def _looks(
    cube: Floats,
    weights: Floats,
    delays: Floats,
    dates: Integers,
    scales: tuple[float, float, float],
    lateness: Floats,
    slopes: Floats,
    pixels: Integers,
) -> tuple[Floats, Floats]:
    """Some pixels' values and precisions on those dates. `scales` are the centre, unit and usual weight.

    Each value is moved along the course's `slopes` to its image's day. A usual look has a precision of 1,
    and half of its noise is of a kind that more looks do not remove.
    """
    f, shape = np.float32, (len(dates), len(pixels))
    values, precisions = np.empty(shape, f), np.empty(shape, f)
    centre, per_unit, usual = scales[0], 1 / scales[1], f(scales[2])
    for row in range(len(dates)):
        date, slope, late = dates[row], slopes[row], lateness[row]
        for k in range(len(pixels)):
            pixel = np.uint64(pixels[k])
            delay = delays[date, pixel] if delays.size else f(0)
            weight = weights[date, pixel] if weights.size else usual
            values[row, k] = (cube[date, pixel] - centre) * per_unit
            values[row, k] -= slope * ((delay if delay == delay else f(0)) - late)
            precisions[row, k] = f(2) * weight / (weight + usual) if weight > 0 else f(1)
    return values, precisions


def _real_days(case: Case, cube: Floats, delays: Floats, dates: Integers, own: Mask) -> tuple[Floats, Floats]:
    """Each image's mean day, counted from the target's; and the mean delay of its looks.

    A target with no look is dated as far into its period as looks usually are.
    """
    days = case.days[dates] - case.days[case.target]
    if not delays.size:
        return days, np.zeros(len(dates), np.float32)
    means = _mean_delays(cube, delays)
    wanted = means[case.target] if own.any() else means[dates].mean()
    return np.maximum.accumulate(days + means[dates] - wanted), means[dates].astype(np.float32)


@kernel
def _mean_delays(cube: Floats, delays: Floats) -> Floats:
    """Of each image's looks. Delays are whole days, and a sum of integers vectorises."""
    means = np.empty(len(cube))
    for date in range(len(cube)):
        total, count = np.int64(0), 0
        for pixel in range(cube.shape[1]):
            seen, delay = cube[date, pixel] == cube[date, pixel], delays[date, pixel]
            total, count = total + np.int32(delay if seen & (delay == delay) else 0), count + seen
        means[date] = total / max(count, 1)
    return means


def _kinds(
    cube: Floats,
    dates: Integers,
    pixels: Integers,
    sample: Integers,
    sampled: Floats,
    days: Floats,
    centre: float,
    unit: float,
) -> Integers:
    """Each pixel's kind, by k-means on the sample's series. Every kind has a pixel of the sample."""
    count = min(_KINDS, len(pixels) // _FEWEST_OF_A_KIND)
    if count < 2:
        return np.zeros(len(pixels), int)
    few = ((sampled - centre) / unit).astype(np.float32)
    levels = np.nan_to_num(mean_of_valid((few - mean_of_valid(few)).T)).astype(np.float32)
    weight = np.exp(-np.abs(days) / _MEMORY).astype(np.float32)
    # A series is taken less each image's level, and with the pixel's mean in its gaps.
    rest = few - levels[:, None]
    taught = np.where(np.isnan(rest), mean_of_valid(rest).astype(np.float32), rest) * weight[:, None]

    def nearest(centres: Floats, products: Floats) -> Integers:
        return np.asarray(((centres**2).sum(axis=1)[:, None] - 2 * products).argmin(axis=0))

    kinds = taught.sum(axis=0).argsort(kind="stable").argsort() * count // len(sample)
    for _ in range(_ROUNDS):
        members = (kinds == np.unique(kinds)[:, None]).astype(np.float32)
        centres = members @ taught.T / members.sum(axis=1)[:, None]
        kinds = nearest(centres, centres @ taught)
    used, kinds = np.unique(kinds, return_inverse=True)
    products = _products(
        cube, dates, centre + unit * levels.astype(cube.dtype), centres[used] * weight / unit
    )
    every = nearest(centres[used], products[:, pixels])
    every[sample] = kinds
    return every


@kernel
def _products(cube: Floats, dates: Integers, levels: Floats, series: Floats) -> Floats:
    """(series, pixel): the dot product with each pixel's values less `levels`, its gaps taking its mean."""
    f, size = np.float32, cube.shape[1]
    products, unseen = np.zeros((len(series), size), f), np.zeros((len(series), size), f)
    rest, gap, total, gaps = np.zeros(size, f), np.zeros(size, f), np.zeros(size, f), np.zeros(size, f)
    for row in range(len(dates)):
        image, level = cube[dates[row]], levels[row]
        for k in range(size):
            value = f(image[k] - level)
            rest[k], gap[k] = value if value == value else f(0), f(value != value)
        for k in range(size):
            total[k], gaps[k] = total[k] + rest[k], gaps[k] + gap[k]
        for each in range(len(series)):
            by = series[each, row]
            for k in range(size):
                products[each, k] += by * rest[k]
                unseen[each, k] += by * gap[k]
    for each in range(len(series)):
        for k in range(size):
            products[each, k] += unseen[each, k] * total[k] / (len(dates) - gaps[k])
    return products

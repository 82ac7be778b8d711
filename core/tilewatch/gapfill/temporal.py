"""An image foretold from the other dates alone.

Pixels are sorted into a few kinds, such as forest and field. Each kind has a course through time, and each
pixel is followed as a departure from its kind's course.
"""

from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, mean_of_valid
from tilewatch.gapfill.course import course_of
from tilewatch.gapfill.methods import Case
from tilewatch.gapfill.tracking import track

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
    cube = case.cube.reshape(len(case.cube), -1)
    seen = np.isfinite(cube)
    own, seen[case.target] = seen[case.target].copy(), False
    dates, pixels = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
    sample = np.sort(np.random.default_rng(0).choice(len(pixels), min(_SAMPLE, len(pixels)), replace=False))
    # Single precision would lose a temperature's detail, so the values are centred and scaled.
    few = cube[np.ix_(dates, pixels[sample])]
    centre, unit = float(np.nanmean(few)), float(np.nanstd(few)) or 1.0
    values = ((_part(cube, dates, pixels) - centre) / unit).astype(np.float32, copy=False)
    weights = _weights(case, dates, pixels, sample)
    days, late = _real_days(case, dates, pixels, seen, own)
    found = np.full((3, cube.shape[1]), np.nan, np.float32)
    kinds = _kinds(values, days, sample)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        looks, trust = values.take(members, axis=1), weights.take(members, axis=1)
        taught = np.flatnonzero(np.isin(members, sample))
        few = looks[:, taught].astype(float)
        known = np.asarray(np.isfinite(few).any(axis=1))
        usual = mean_of_valid(np.where(np.isnan(few), np.nan, trust[:, taught]).T)
        course = course_of(few[known], days[known], usual[known]).on(days, known)
        if late is not None:  # each look is moved along the course to its image's day
            looks -= course.slopes.astype(np.float32)[:, None] * late.take(members, axis=1)
        found[::2, pixels[members]] = track(looks, trust, days, course, taught)
        found[1, pixels[members]] = course.variance
    value, common, variance = found.reshape(3, *case.image.shape)
    return Foretold(centre + unit * value.astype(case.cube.dtype), unit**2 * common, unit**2 * variance)


def _part(cube: Floats, dates: Integers, pixels: Integers) -> Floats:
    flat = cube.reshape(len(cube), -1)[dates]
    return flat if len(pixels) == flat.shape[1] else flat.take(pixels, axis=1)


def _weights(case: Case, dates: Integers, pixels: Integers, sample: Integers) -> Floats:
    """Precisions, with 1 for a usual look. Half of its noise is of a kind that more looks do not remove."""
    if case.weights is None:
        return np.ones((len(dates), len(pixels)), np.float32)
    weights = _part(case.weights, dates, pixels).astype(np.float32)
    given = weights[:, sample][weights[:, sample] > 0]
    usual = np.float32(np.median(given) if len(given) else 1)
    weights = np.where(weights > 0, weights, usual)
    return np.asarray(2 * weights / (weights + usual))


def _real_days(
    case: Case, dates: Integers, pixels: Integers, seen: Mask, own: Mask
) -> tuple[Floats, Floats | None]:
    """Each image's mean day, counted from the target's; and by how many days each look is later than that.

    A target with no look is dated as far into its period as looks usually are.
    """
    days = case.days[dates] - case.days[case.target]
    if case.delays is None:
        return days, None
    delays = np.nan_to_num(_part(case.delays, dates, pixels).astype(np.float32))
    valid = seen[dates].take(pixels, axis=1)
    means = (delays * valid).sum(axis=1, dtype=float) / valid.sum(axis=1)
    wanted = np.nan_to_num(case.delays[case.target].ravel()[own]).mean(dtype=float) if own.any() else None
    days = np.maximum.accumulate(days + means - (means.mean() if wanted is None else wanted))
    return days, delays - means.astype(np.float32)[:, None]


def _kinds(values: Floats, days: Floats, sample: Integers) -> Integers:
    """Each pixel's kind, by k-means on the sample's series. Every kind has a pixel of the sample."""
    count = min(_KINDS, values.shape[1] // _FEWEST_OF_A_KIND)
    if count < 2:
        return np.zeros(values.shape[1], int)
    few = values[:, sample]
    levels = np.nan_to_num(mean_of_valid((few - mean_of_valid(few)).T)).astype(np.float32)
    weight = np.exp(-np.abs(days) / _MEMORY).astype(np.float32)[:, None]

    def series(part: Floats) -> Floats:
        """Less each image's level, and with the pixel's mean in its gaps."""
        rest, gaps = part - levels[:, None], np.isnan(part)
        np.copyto(rest, 0, where=gaps)
        np.copyto(rest, rest.sum(axis=0) / (len(rest) - gaps.sum(axis=0, dtype=np.int16)), where=gaps)
        rest *= weight
        return rest

    def nearest(centres: Floats, own: Floats) -> Integers:
        return np.asarray(((centres**2).sum(axis=1)[:, None] - 2 * centres @ own).argmin(axis=0))

    taught = series(few)
    kinds = taught.sum(axis=0).argsort(kind="stable").argsort() * count // len(sample)
    for _ in range(_ROUNDS):
        centres = np.array([taught[:, kinds == each].mean(axis=1) for each in np.unique(kinds)])
        kinds = nearest(centres, taught)
    used, kinds = np.unique(kinds, return_inverse=True)
    every = nearest(centres[used], series(values))
    every[sample] = kinds
    return every

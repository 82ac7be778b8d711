"""Running a method: what is kept, what is replaced, and what happens where the method has no answer.

An image too large to fill at once is filled in overlapping blocks, blended so that no seam shows.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import (
    Dates,
    Days,
    Floats,
    Integers,
    Mask,
    as_days,
    as_floats,
    mean_of_valid,
    median_of_valid,
)
from tilewatch.compositing.variables import physical_range
from tilewatch.cubes import Cube, by_image
from tilewatch.errors import InputError
from tilewatch.gapfill.gaps import days_to_looks, too_long, unseen_season
from tilewatch.gapfill.ima import outliers
from tilewatch.gapfill.methods import ENVELOPE, METHODS, Case
from tilewatch.gapfill.neighbourhood import Neighbourhoods, Reach
from tilewatch.gapfill.pyramid import spread
from tilewatch.labels import check_aligned, has_names, role

_SEEN_ENOUGH = 0.03  # the share of an image that shows what its season is like

# Gives the (covariate, row, column) layers of a target among its season's images, all named by their indices.
CovariatesOf = Callable[[int, Integers], Floats]


@dataclass(frozen=True)
class Filled:
    """Observed pixels keep their value, with an `sd` of 0. Both are NaN where nothing could be estimated.

    Only "auto", "ima", "tpswc" and "ssm" give an `sd` for all that they fill. `distance` is the number of
    days to the pixel's nearest look. `fallback` is true where the method had no answer, and a mean stands in.
    """

    values: Floats
    sd: Floats
    distance: Floats
    fallback: Mask


@dataclass(frozen=True)
class FilledImage:
    """`kept` is true where the observed value stays. `coefficients` are those of the method's estimate."""

    values: Floats
    sd: Floats
    kept: Mask
    fallback: Mask
    coefficients: Sequence[tuple[float, float]] = ()


def fill_image(
    case: Case, method: str, reserve: Callable[[], Floats] | None = None, smooth: bool = False
) -> FilledImage:
    """`reserve` gives an image to lean on where the neighbourhood has nothing."""
    holes = np.isnan(case.cube).all(axis=0)
    if reserve and holes.any() and np.isfinite(patches := np.where(holes, reserve(), np.nan)).any():
        case = _with_reserve(case, patches)
    if smooth:
        case = replace(case, cube=case.cube.copy())
        season = list(case.in_season or range(len(case.cube)))
        alike = Case(case.cube[season], case.days[season], season.index(case.target), case.covariates)
        case.image[outliers(alike)] = np.nan
    image, gaps = case.image, case.gaps
    values, sd, kept = image.copy(), np.where(np.isnan(image), image, 0), np.isfinite(image)
    if not gaps.any():
        return FilledImage(values, sd, kept, gaps)
    estimate = METHODS[method](case)
    values[gaps], unknown = estimate.values[gaps], unseen_season(case, gaps)
    if (unsolved := gaps & ~np.isfinite(values)).any():
        values[unsolved] = mean_of_valid(case.cube[:, unsolved])
    error = np.where(unknown > 0, 0, np.nan) if estimate.sd is None else estimate.sd
    # Where the image itself has looks, the season has been seen.
    unknown *= 1 if estimate.sd is None else max(1 - kept.sum() / _SEEN_ENOUGH / (gaps | kept).sum(), 0)
    sd[gaps] = np.hypot(error, unknown)[gaps]
    return FilledImage(values, sd, kept, gaps & (unsolved | holes), estimate.coefficients)


def _with_reserve(case: Case, patches: Floats) -> Case:
    """The patches join the last neighbour, or stand as one of their own."""
    if len(case.cube) == 1:
        return Case(np.stack([case.image, patches]), case.days + np.array([0, 365]), 0, case.covariates)
    cube, host = case.cube.copy(), 0 if case.target == len(case.cube) - 1 else -1
    cube[host] = np.where(np.isnan(patches), cube[host], patches)
    return replace(case, cube=cube)


def fill_gaps(
    cube: ArrayLike,
    dates: Dates | None = None,
    targets: Sequence[int] | None = None,
    method: str = "auto",
    *,
    covariates: ArrayLike | None = None,
    smooth: bool = False,
    weights: ArrayLike | None = None,
    max_gap: float | None = None,
) -> Filled:
    """Fill the gaps in a series of images, each from observed values only.

    A pixel that no image saw stays empty, and no fill lies far outside the cube's own range. A fill draws on
    the whole image, so a Dask-backed cube is computed a few images at a time into a temporary file, and only
    one target's neighbours are in memory at once.

    Args:
        cube: Values in any unit as (time, row, column), and NaN in the gaps.
        dates: The day of each image, as `datetime.date` or `datetime64`, in any order. By default they are
            the time coordinate's.
        targets: The indices of the images to fill. By default all are.
        method: "auto", "ima", "tpswc", "ssm", "gapfill", "hants", "savgol", "double-logistic",
            "asymmetric-gaussian" or "whittaker".
        covariates: Layers in any unit that help "auto", "tpswc" and "ssm", such as elevation, as
            (covariate, row, column) or (time, covariate, row, column).
        smooth: Whether outliers are replaced too.
        weights: How far "auto" and "whittaker" trust each value, as positive numbers on any scale, in the
            cube's shape or as one for each image.
        max_gap: The longest gap to bridge, in days from one look to the next. Longer ones stay empty.

    Returns:
        The `values` and their standard deviation `sd`, as (target, row, column) in the cube's unit.
        Also each value's `distance` in days to its pixel's nearest look, and `fallback`, which is true where
        the method had no answer and the pixel's mean stands in.

    >>> cube = np.array([0.2, 0.3, 0.4])[:, None, None] * np.ones((3, 20, 20))
    >>> cube[1, 5:9, 5:9] = np.nan
    >>> dates = np.array(["2021-06-02", "2021-06-10", "2021-06-18"], "datetime64[D]")
    >>> round(fill_gaps(cube, dates, targets=[1]).values[0, 6, 6].item(), 3)
    0.3
    """
    if method not in METHODS:
        raise InputError(f"unknown gap-filling method {method!r}: use one of {', '.join(METHODS)}")
    if covariates is not None and not METHODS[method].takes_covariates:
        raise InputError(f'{method!r} takes no covariates: use "auto", "tpswc" or "ssm"')
    if weights is not None and not METHODS[method].takes_weights:
        raise InputError(f'{method!r} takes no weights: use "auto" or "whittaker"')
    if max_gap is not None and not (isinstance(max_gap, int | float | np.number) and max_gap > 0):
        raise InputError(f"max_gap must be a positive number of days, not {max_gap!r}")
    given = Cube.of(cube, "cube", ndim=3)
    days, images = as_days(given.times(dates), given.shape[0]), by_image(given)
    return fill_series(
        images,
        days,
        _indices(targets, len(images)),
        method,
        covariates=None if covariates is None else _layers(covariates, given),
        smooth=smooth,
        weights=None if weights is None else _weights(weights, given, images),
        max_gap=max_gap,
    )


def fill_series(
    images: Floats,
    dates: Days,
    targets: Sequence[int],
    method: str,
    *,
    covariates: ArrayLike | CovariatesOf | None = None,
    smooth: bool = False,
    weights: Floats | None = None,
    delays: Floats | None = None,
    max_gap: float | None = None,
    reach: Reach | None = None,
    envelope: float = ENVELOPE,
) -> Filled:
    """`fill_gaps` on checked arguments, and with all that a tile can set."""
    layers = covariates if callable(covariates) else partial(_on_date, _covariates(covariates, images.shape))

    def valid(index: int) -> Mask:
        return np.asarray(np.isfinite(images[index]))

    days, order = dates.astype(float), np.argsort(dates, kind="stable")
    counts = np.array([valid(index).sum() for index in range(len(images))], int)
    # Against the fullest image, so that the sea does not count as cloud.
    coverage = counts[order] / counts.max(initial=1)
    neighbourhoods = Neighbourhoods.of(dates[order], coverage.tolist(), reach or METHODS[method].reach)
    shape, limits = (len(targets), *images.shape[1:]), _guessed_limits(images)
    values, sd, distance = np.empty((3, *shape), images.dtype)
    fallback, reserve = np.empty(shape, bool), cache(partial(_mean_image, images))
    for slot, target in enumerate(np.argsort(order)[list(targets)].tolist()):
        neighbours, season = neighbourhoods.around(target), neighbourhoods.in_season(target)
        own, index = order[neighbours], order[target]
        case = Case(
            images[own],
            days[own],
            neighbours.index(target),
            layers(index, order[season]),
            None if weights is None else weights[own],
            None if delays is None else delays[own],
            np.searchsorted(neighbours, season).tolist(),
            envelope,
        )
        one, apart = fill_image(case, method, reserve, smooth), days - days[index]
        given, record = np.isfinite(one.values), (-apart.min(), apart.max())
        apart[index] = np.nan  # an outlier is not its own nearest look
        before, after = days_to_looks(apart, valid, given & ~one.kept)
        if max_gap is not None:
            given &= valid(index) | ~too_long(before, after, record, max_gap)
        values[slot] = np.where(one.kept, one.values, np.clip(one.values, *limits))
        sd[slot], fallback[slot] = one.sd, one.fallback & given
        distance[slot] = np.where(one.kept, 0, np.minimum(before, after))
        values[slot, ~given] = sd[slot, ~given] = distance[slot, ~given] = np.nan
    return Filled(values, sd, distance, fallback)


def _mean_image(images: Floats) -> Floats:
    """Row by row, so that no copy of the cube is made."""
    return np.array([mean_of_valid(images[:, row]) for row in range(images.shape[1])])


def _layers(covariates: ArrayLike, cube: Cube) -> Floats:
    given = Cube.of(covariates, "covariates", timed=False)
    if given.dims and cube.dims:
        check_aligned(cube.source, given.source, "covariates")
    one_through_time = len(given.dims) == 3 and role(given.source, given.dims[0]) == "time"
    return given.read()[:, None] if one_through_time else given.read()


def _weights(weights: ArrayLike, cube: Cube, images: Floats) -> Floats:
    if has_names(weights):
        given: Floats = np.broadcast_to(by_image(cube.beside(weights, "weights")), images.shape)
    else:
        given = by_image(Cube.of(weights, "weights"))
    if given.shape not in (images.shape, images.shape[:1]):
        raise InputError(f"weights of shape {given.shape} do not fit a cube of shape {images.shape}")
    given = np.broadcast_to(given if given.ndim == 3 else given[:, None, None], images.shape)
    if not all((own[np.isfinite(image)] > 0).all() for own, image in zip(given, images, strict=True)):
        raise InputError("each value's weight must be above 0: to leave a value out, make it NaN in the cube")
    return given


def fill_limits(variable: str, measurable: tuple[float, float] | None = None) -> tuple[float, float]:
    """What no fill may pass: the variable's physical range, and the range that its product can hold."""
    low, high = physical_range(variable)
    if measurable is None:
        return low, high
    # Single precision would round the limit itself to just outside the range.
    return max(low, measurable[0] + 1e-7), min(high, measurable[1])


def _guessed_limits(images: Floats) -> tuple[float, float]:
    """For a cube of an unknown variable. If it keeps above 0, or to an index's range, so do its fills."""
    low, high = (float(each.reduce(images, axis=None, initial=np.nan)) for each in (np.fmin, np.fmax))
    if np.isnan(low):
        return np.nan, np.nan
    least, most = fill_limits("ndvi")
    floor, ceiling = 0 if low >= 0 else least if low >= least else -np.inf, most if high <= most else np.inf
    return max(low - (high - low) / 2, floor), min(high + (high - low) / 2, ceiling)


def _covariates(covariates: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    if covariates is None:
        return np.empty((0, *shape[1:]))
    values = as_floats(covariates, "covariates")
    if values.shape[-2:] != shape[1:] or values.ndim > 4 or (values.ndim == 4 and len(values) != shape[0]):
        raise InputError(f"covariates of shape {values.shape} do not fit a cube of shape {shape}")
    return values if values.ndim == 4 else values.reshape(-1, *shape[1:])


def _on_date(covariates: Floats, target: int, neighbours: Integers) -> Floats:
    """Those that change are taken, like the image, as departures from the neighbourhood's median."""
    if covariates.ndim == 4:
        covariates = covariates[target] - median_of_valid(covariates[neighbours])
    return np.array([spread(each) for each in covariates]).reshape(covariates.shape)


def _indices(targets: Sequence[int] | None, count: int) -> list[int]:
    indices = np.arange(count) if targets is None else np.atleast_1d(targets)
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count):
        raise InputError(f"targets must be indices into the {count} images, not {targets}")
    return [int(index) for index in indices]


_OVERLAP = 64  # pixels
_VALUES_AT_ONCE = 40_000_000  # 160 MB, of which a method makes a few copies


def blocks(shape: tuple[int, int], depth: int) -> Iterator[tuple[tuple[slice, slice], Floats]]:
    """Each block's window and weights, for a neighbourhood of `depth` images. Weights add up to 1.

    >>> total = np.zeros((300, 700))
    >>> for window, weight in blocks(total.shape, 1000):
    ...     total[window] += weight
    >>> bool(np.allclose(total, 1)), len(list(blocks(total.shape, 1000)))
    (True, 6)
    """
    side = max(int(math.sqrt(_VALUES_AT_ONCE / max(depth, 28))), 4 * _OVERLAP)
    for (rows, down), (columns, across) in itertools.product(*(_spans(length, side) for length in shape)):
        yield (rows, columns), np.outer(down, across)


def _spans(length: int, side: int) -> Iterator[tuple[slice, Floats]]:
    edges = np.linspace(0, length, math.ceil(length / side) + 1).astype(int).tolist()
    for first, last in itertools.pairwise(edges):
        span = slice(max(first - _OVERLAP // 2, 0), min(last + _OVERLAP // 2, length))
        centres = np.arange(span.start, span.stop) + 0.5
        rising = np.clip((centres - first) / _OVERLAP + 0.5, 0, 1) if first else 1
        falling = np.clip((last - centres) / _OVERLAP + 0.5, 0, 1) if last < length else 1
        yield span, np.asarray(np.ones(len(centres)) * rising * falling, np.float32)

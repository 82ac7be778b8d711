"""Running a method: what is kept, what is replaced, and what happens where the method has no answer.

An image too large to fill at once is filled in overlapping blocks, blended so that no seam shows.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Floats, Integers, Mask, as_days, as_floats, mean_of_valid, median_of_valid
from tilewatch.compositing.variables import physical_range
from tilewatch.errors import InputError
from tilewatch.gapfill.ima import outliers
from tilewatch.gapfill.methods import METHODS, Case
from tilewatch.gapfill.neighbourhood import Neighbourhoods
from tilewatch.gapfill.pyramid import spread


@dataclass(frozen=True)
class Filled:
    """Observed pixels keep their value, with an `sd` of 0. Both are NaN where nothing could be estimated.

    Only "auto", "ima", "tpswc" and "ssm" give an `sd` for what they fill.
    """

    values: Floats
    sd: Floats


def fill_image(
    case: Case, method: str, reserve: Floats | None = None, smooth: bool = False
) -> tuple[Filled, Mask]:
    """And the pixels that were kept. `reserve` is an image to lean on where the neighbourhood has nothing."""
    if reserve is not None and (holes := np.isnan(case.cube).all(axis=0) & np.isfinite(reserve)).any():
        case = _with_reserve(case, np.where(holes, reserve, np.nan))
    if smooth:
        case = replace(case, cube=case.cube.copy())
        case.image[outliers(case)] = np.nan
    image, gaps = case.image, case.gaps
    values, sd, kept = image.copy(), np.where(np.isnan(image), image, 0), np.isfinite(image)
    if gaps.any():
        estimate, error = METHODS[method](case)
        if (unsolved := gaps & ~np.isfinite(estimate)).any():
            estimate = np.where(unsolved, mean_of_valid(case.cube), estimate)
        values[gaps], sd[gaps] = estimate[gaps], np.nan if error is None else error[gaps]
    return Filled(values, sd), kept


def _with_reserve(case: Case, patches: Floats) -> Case:
    """The patches join the last neighbour, or stand as one of their own."""
    if len(case.cube) == 1:
        return replace(case, cube=np.stack([case.image, patches]), days=case.days + np.array([0, 365]))
    cube, host = case.cube.copy(), 0 if case.target == len(case.cube) - 1 else -1
    cube[host] = np.where(np.isnan(patches), cube[host], patches)
    return replace(case, cube=cube)


def fill_gaps(
    cube: ArrayLike,
    dates: Dates,
    targets: Sequence[int] | None = None,
    method: str = "auto",
    *,
    covariates: ArrayLike | None = None,
    smooth: bool = False,
) -> Filled:
    """Fill the gaps in a series of images, each from observed values only.

    A pixel that no image saw stays empty, and no fill lies far outside the cube's own range.

    Args:
        cube: Values in any unit as (time, row, column), and NaN in the gaps.
        dates: The day of each image, as `datetime.date` or `datetime64`, in any order.
        targets: The indices of the images to fill. By default all are.
        method: "auto", "ima", "tpswc", "ssm", "gapfill", "hants", "savgol", "double-logistic" or
            "asymmetric-gaussian".
        covariates: Layers in any unit that help "auto", "tpswc" and "ssm", such as elevation, as
            (covariate, row, column) or (time, covariate, row, column).
        smooth: Whether outliers are replaced too.

    Returns:
        The `values` and their standard deviation `sd`, as (target, row, column) in the cube's unit.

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
    images = as_floats(cube, "cube", ndim=3)
    days, extra = as_days(dates, len(images)), _covariates(covariates, images.shape)
    indices, order = _indices(targets, len(images)), np.argsort(days, kind="stable")
    neighbourhoods = Neighbourhoods.of(days[order], _coverage(images)[order].tolist(), METHODS[method].reach)
    filled = Filled(*(np.empty((len(indices), *images.shape[1:]), images.dtype) for _ in range(2)))
    seen, limits = np.isfinite(images).any(axis=0), _guessed_limits(images)
    for slot, target in enumerate(np.argsort(order)[indices].tolist()):
        neighbours = neighbourhoods.around(target)
        own = order[neighbours]
        case = Case(
            images[own],
            days[own].astype(float),
            neighbours.index(target),
            _on_date(extra, own, order[target]),
        )
        lacking = (seen & np.isnan(case.cube).all(axis=0)).any()
        one, kept = fill_image(case, method, mean_of_valid(images) if lacking else None, smooth)
        filled.values[slot], filled.sd[slot] = (
            np.where(kept, one.values, np.clip(one.values, *limits)),
            one.sd,
        )
    return filled


def fill_limits(variable: str, measurable: tuple[float, float] | None = None) -> tuple[float, float]:
    """What no fill may pass: the variable's physical range, and the range that its product can hold."""
    low, high = physical_range(variable)
    if measurable is None:
        return low, high
    # Single precision would round the limit itself to just outside the range.
    return max(low, measurable[0] + 1e-7), min(high, measurable[1])


def _guessed_limits(images: Floats) -> tuple[float, float]:
    """For a cube of an unknown variable. If it keeps above 0, or to an index's range, so do its fills."""
    if np.isnan(images).all():
        return np.nan, np.nan
    (least, most), low, high = fill_limits("ndvi"), float(np.nanmin(images)), float(np.nanmax(images))
    floor, ceiling = 0 if low >= 0 else least if low >= least else -np.inf, most if high <= most else np.inf
    return max(low - (high - low) / 2, floor), min(high + (high - low) / 2, ceiling)


def _covariates(covariates: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    if covariates is None:
        return np.empty((0, *shape[1:]))
    values = as_floats(covariates, "covariates")
    if values.shape[-2:] != shape[1:] or values.ndim > 4 or (values.ndim == 4 and len(values) != shape[0]):
        raise InputError(f"covariates of shape {values.shape} do not fit a cube of shape {shape}")
    return values if values.ndim == 4 else values.reshape(-1, *shape[1:])


def _on_date(covariates: Floats, neighbours: Integers, target: int) -> Floats:
    """Those that change are taken, like the image, as departures from the neighbourhood's median."""
    if covariates.ndim == 4:
        covariates = covariates[target] - median_of_valid(covariates[neighbours])
    return np.array([spread(each) for each in covariates]).reshape(covariates.shape)


def _coverage(images: Floats) -> Floats:
    """Against the pixels that any image saw, so that the sea does not count as cloud."""
    valid = np.isfinite(images)
    return np.asarray(valid.sum(axis=(1, 2)) / max(valid.any(axis=0).sum(), 1))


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

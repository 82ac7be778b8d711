"""Running a method: what is kept, what is replaced, and what happens where the method has no answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Floats, Integers, Mask, as_days, as_floats, mean_of_valid, median_of_valid
from tilewatch.errors import InputError
from tilewatch.gapfill.case import Case
from tilewatch.gapfill.ima import outliers
from tilewatch.gapfill.methods import METHODS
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
    """Fill the images at the indices `targets` (by default all), each from observed values only.

    A pixel that no image saw stays empty, and no fill lies far outside the cube's own range.
    `covariates`, for "auto", "tpswc" and "ssm", is (covariate, row, column), perhaps with time before them.
    With `smooth`, outliers are replaced too.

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
    seen, limits = np.isfinite(images).any(axis=0), _limits(images)
    for slot, target in enumerate(np.argsort(order)[indices].tolist()):
        members = neighbourhoods.around(target)
        own = order[members]
        case = Case(
            images[own], days[own].astype(float), members.index(target), _on_date(extra, own, order[target])
        )
        lacking = (seen & np.isnan(case.cube).all(axis=0)).any()
        one, kept = fill_image(case, method, mean_of_valid(images) if lacking else None, smooth)
        filled.values[slot], filled.sd[slot] = (
            np.where(kept, one.values, np.clip(one.values, *limits)),
            one.sd,
        )
    return filled


def _limits(images: Floats) -> tuple[float, float]:
    """The unit is unknown here, but a cube that keeps within -1 to 1, or above 0, is taken to be bound to."""
    if np.isnan(images).all():
        return np.nan, np.nan
    low, high = float(np.nanmin(images)), float(np.nanmax(images))
    floor, ceiling = 0 if low >= 0 else -1 if low >= -1 else -np.inf, 1 if high <= 1 else np.inf
    return max(low - (high - low) / 2, floor), min(high + (high - low) / 2, ceiling)


def _covariates(covariates: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    if covariates is None:
        return np.empty((0, *shape[1:]))
    values = as_floats(covariates, "covariates")
    if values.shape[-2:] != shape[1:] or values.ndim > 4 or (values.ndim == 4 and len(values) != shape[0]):
        raise InputError(f"covariates of shape {values.shape} do not fit a cube of shape {shape}")
    return values if values.ndim == 4 else values.reshape(-1, *shape[1:])


def _on_date(covariates: Floats, members: Integers, target: int) -> Floats:
    """Those that change are taken, like the image, as departures from the neighbourhood's median."""
    if covariates.ndim == 4:
        covariates = covariates[target] - median_of_valid(covariates[members])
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

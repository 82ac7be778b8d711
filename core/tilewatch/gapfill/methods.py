"""The table of gap-filling methods, and the one call that runs them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Floats, as_days, as_floats
from tilewatch.errors import InputError
from tilewatch.gapfill.ima import ima
from tilewatch.gapfill.neighbourhood import Neighbourhoods

# A method takes a neighbourhood and the target's place in it. It gives estimates and standard deviations.
Method = Callable[[Floats, int], tuple[Floats, Floats]]

# "auto" names whichever method is the most accurate.
METHODS: dict[str, Method] = {"auto": ima, "ima": ima}


@dataclass(frozen=True)
class Filled:
    """Observed pixels keep their value, with an `sd` of 0. Both are NaN where nothing could be estimated."""

    values: Floats
    sd: Floats


def fill_image(neighbourhood: Floats, target: int, method: str, reserve: Floats | None = None) -> Filled:
    """`reserve` is an image to lean on only where the whole neighbourhood has nothing."""
    image = neighbourhood[target]
    if reserve is not None and (holes := np.isnan(neighbourhood).all(axis=0)).any():
        neighbourhood = np.concatenate([neighbourhood, np.where(holes, reserve, np.nan)[None]])
    estimate, sd = METHODS[method](neighbourhood, target)
    observed = np.isfinite(image)
    return Filled(
        np.where(observed, image, estimate), np.where(observed, 0, np.where(np.isnan(estimate), np.nan, sd))
    )


def fill_gaps(
    cube: ArrayLike, dates: Dates, targets: Sequence[int] | None = None, method: str = "auto"
) -> Filled:
    """Fill the images at the indices `targets` (by default all), each from observed values only.

    >>> cube = np.array([0.2, 0.3, 0.4])[:, None, None] * np.ones((3, 20, 20))
    >>> cube[1, 5:9, 5:9] = np.nan
    >>> dates = np.array(["2021-06-02", "2021-06-10", "2021-06-18"], "datetime64[D]")
    >>> fill_gaps(cube, dates, targets=[1]).values[0, 6, 6].round(3).item()
    0.3
    """
    if method not in METHODS:
        raise InputError(f"unknown gap-filling method {method!r}: use one of {', '.join(METHODS)}")
    images = as_floats(cube, "cube", ndim=3)
    days = as_days(dates, len(images))
    indices = _indices(targets, len(images))
    order = np.argsort(days, kind="stable")
    neighbourhoods = Neighbourhoods.of(days[order], _coverage(images)[order].tolist())
    filled = Filled(*(np.empty((len(indices), *images.shape[1:]), images.dtype) for _ in range(2)))
    for slot, target in enumerate(np.argsort(order)[indices].tolist()):
        members = neighbourhoods.around(target)
        spare = neighbourhoods.reserve(members, target)
        reserve = None if spare is None else images[order[spare]]
        one = fill_image(images[order[members]], members.index(target), method, reserve)
        filled.values[slot], filled.sd[slot] = one.values, one.sd
    return filled


def _coverage(images: Floats) -> Floats:
    """Against the pixels that any image saw, so that the sea does not count as cloud."""
    valid = np.isfinite(images)
    return np.asarray(valid.sum(axis=(1, 2)) / max(valid.any(axis=0).sum(), 1))


def _indices(targets: Sequence[int] | None, count: int) -> list[int]:
    indices = np.arange(count) if targets is None else np.atleast_1d(targets)
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count):
        raise InputError(f"targets must be indices into the {count} images, not {targets}")
    return [int(index) for index in indices]

"""Filling a user's cube, by the steps that fill a tile's maps."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Days, Floats, Integers, Mask, as_days, as_floats, median_of_valid
from tilewatch.blocks import Blocks, InMemory, Read, Window
from tilewatch.cubes import Cube, lazily
from tilewatch.errors import InputError
from tilewatch.gapfill.cases import ENVELOPE, Gaps, Layer
from tilewatch.gapfill.filling import Filling, Policy, fill_images
from tilewatch.gapfill.methods import METHODS
from tilewatch.gapfill.neighbourhood import Neighbourhoods, Reach, cover
from tilewatch.gapfill.pyramid import without_gaps
from tilewatch.labels import check_aligned, has_names, role
from tilewatch.pixels import Pixels

# Gives the covariates of a target among its season's images, all named by their indices.
CovariatesOf = Callable[[int, Integers], Sequence[Read]]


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
    lazy: bool = False,
) -> Filled:
    """Fill the gaps in a series of images, each from observed values only.

    A pixel that no image saw stays empty, and no fill lies far outside the cube's own range.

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
        lazy: Whether to give Dask arrays, in which an image is filled only when it is computed.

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
    days = as_days(given.times(dates), given.shape[0])
    chosen = _indices(targets, len(days))
    trust = None if weights is None else _weights(weights, given)
    layers = None if covariates is None else covariates_of(covariates, given)
    if not lazy:
        given = given.computed()
        trust = trust and trust.computed()
    return Filler(given, days, method, layers, smooth, trust, max_gap=max_gap).filled(chosen, lazy)


@dataclass(frozen=True)
class Filler:
    """`fill_gaps` on checked arguments, and with all that a tile can set."""

    cube: Cube
    dates: Days
    method: str
    covariates: CovariatesOf | None = None
    smooth: bool = False
    weights: Cube | None = None
    delays: Cube | None = None
    max_gap: float | None = None
    reach: Reach | None = None
    envelope: float = ENVELOPE

    def filled(self, targets: Sequence[int], lazy: bool = False) -> Filled:
        kinds = [*[self.cube.read(slice(0)).dtype] * 3, np.dtype(bool)]
        shape = self.cube.shape[1:]
        if lazy:
            _ = self._survey  # it is learnt now, or every image would learn it again
            return Filled(*lazily(self.image, targets, [(shape, kind) for kind in kinds]))
        cubes: list[Any] = [np.empty((len(targets), *shape), kind) for kind in kinds]
        batches: dict[Hashable, dict[int, Gaps]] = {}
        for slot, gaps in enumerate(map(self.gaps, targets)):
            batches.setdefault(tuple(gaps.around.past) or slot, {})[slot] = gaps
        for batch in batches.values():
            for slot, filling in zip(batch, self.fillings([*batch.values()]), strict=True):
                for cube, image in zip(cubes, self._applied(filling), strict=True):
                    cube[slot] = image
        return Filled(*cubes)

    def image(self, index: int) -> list[Any]:
        """As the fields of `Filled`."""
        return self._applied(*self.fillings([self.gaps(index)]))

    def _applied(self, filling: Filling) -> list[Any]:
        layers = self.cube.blocks.apply(filling, len(self.dates))
        return [layers.read(name) for name in ("value", "sd", "distance", "fallback")]

    def fillings(self, batch: Sequence[Gaps]) -> Iterator[Filling]:
        policy = Policy(self.method, self.smooth, self._survey[1], self.max_gap)
        return fill_images(self.cube.blocks, batch, policy)

    def gaps(self, index: int) -> Gaps:
        neighbourhoods = self._survey[0]
        days = self.dates[self._order].astype(float)
        order = self._order
        target = int(np.argsort(order)[index])
        every = [each for each, share in enumerate(neighbourhoods.coverage) if share and each != target]
        # Unlike a tile's, a cube has an end, so all of it can be asked for a pixel that was seldom seen.
        around = neighbourhoods.around(target)._replace(
            reserve=every, beside=[], record=(days[target] - days[0], days[-1] - days[target])
        )
        covariates = self.covariates(order[target], order[around.season]) if self.covariates else ()
        return Gaps(self, days, around, Pixels.every(self.cube.plane), covariates, self.envelope)

    def read(self, layer: Layer, images: Sequence[int], window: Window | None) -> Floats:
        """As a `Stack`, whose images are in order of date."""
        if (cube := self._cubes.get(layer)) is None:
            return np.empty(0)
        return (
            cube.read(self._order[images], *window) if window else self._survey[2][layer][self._order[images]]
        )

    @property
    def _cubes(self) -> dict[str, Cube]:
        every = {"value": self.cube, "weight": self.weights, "delay": self.delays}
        return {layer: cube for layer, cube in every.items() if cube}

    @cached_property
    def _order(self) -> Integers:
        return np.argsort(self.dates, kind="stable")

    @cached_property
    def _survey(self) -> tuple[Neighbourhoods, tuple[float, float], dict[str, Floats]]:
        """The images' neighbourhoods, the limits of a fill, and each layer's sample."""
        blocks = self.cube.blocks
        depth = len(self.dates)
        counts, lows, highs = zip(*blocks.map(self._survey_block, blocks.cut(depth)), strict=True)
        dates = self.dates[self._order]
        shares = cover(dates, np.sum(counts, axis=0)[self._order])
        pixels = Pixels.every(blocks.shape).sample()
        return (
            Neighbourhoods.of(dates, shares, self.reach or METHODS[self.method].reach),
            _guessed_limits(np.fmin.reduce(lows), np.fmax.reduce(highs)),
            {name: blocks.sample(each.series, pixels, depth)[:, None] for name, each in self._cubes.items()},
        )

    def _survey_block(self, window: Window) -> tuple[Integers, float, float]:
        values = self.cube.series(window)
        if self.weights and not (self.weights.series(window)[np.isfinite(values)] > 0).all():
            raise InputError(
                "each value's weight must be above 0: to leave a value out, make it NaN in the cube"
            )
        low, high = (float(each.reduce(values, axis=None, initial=np.nan)) for each in (np.fmin, np.fmax))
        return np.isfinite(values).sum(axis=(1, 2)), low, high


def _guessed_limits(low: float, high: float) -> tuple[float, float]:
    """For a cube of an unknown variable. If it keeps above 0, or to an index's range, so do its fills."""
    floor = 0 if low >= 0 else -1 if low >= -1 else -np.inf
    ceiling = 1 if high <= 1 else np.inf
    return max(low - (high - low) / 2, floor), min(high + (high - low) / 2, ceiling)


def _weights(weights: ArrayLike, cube: Cube) -> Cube:
    given = cube.beside(weights, "weights") if has_names(weights) else Cube.of(weights, "weights")
    if not has_names(weights) and given.shape not in (cube.shape, cube.shape[:1]):
        raise InputError(f"weights of shape {given.shape} do not fit a cube of shape {cube.shape}")
    data = given.data if len(given.shape) == 3 else given.data[:, None, None]
    return replace(given, data=data if data.shape == cube.shape else np.broadcast_to(data, cube.shape))


def covariates_of(covariates: ArrayLike, cube: Cube) -> CovariatesOf:
    given = Cube.of(covariates, "covariates", timed=False)
    if given.dims and cube.dims:
        check_aligned(cube.source, given.source, "covariates")
    values = as_floats(given.read(), "covariates")
    if len(given.dims) == 3 and role(given.source, given.dims[0]) == "time":
        values = values[:, None]
    if values.shape[-2:] != cube.plane or values.shape[:-3] not in ((), cube.shape[:1]):
        raise InputError(f"covariates of shape {values.shape} do not fit a cube of shape {cube.shape}")

    def on_date(target: int, season: Integers) -> list[Read]:
        """Those that change are taken, like the image, as departures from the neighbourhood's median."""
        own = values[target] - median_of_valid(values[season]) if values.ndim == 4 else values
        readers = (partial(InMemory({"": each}).read, "") for each in own.reshape(-1, *cube.plane))
        return [without_gaps(Blocks(cube.plane), each).reader("value") for each in readers]

    return on_date


def _indices(targets: Sequence[int] | None, count: int) -> list[int]:
    indices = np.arange(count) if targets is None else np.atleast_1d(targets)
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count):
        raise InputError(f"targets must be indices into the {count} images, not {targets}")
    return [int(index) for index in indices]

"""Area from a stratified random sample, after Olofsson and others (2014), and drawing such a sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, Integers, as_floats, ratio
from tilewatch.blocks import Window, with_halo, within
from tilewatch.errors import InputError
from tilewatch.granules.grid import Grid
from tilewatch.pixels import Pixels

_DEVIATIONS = 1.96  # hold 95%
_BUFFER = 3  # pixels. What the map misses lies mostly this near to what it found: mixed and shaded edges
_CANDIDATES = 50  # pixels for each point, among which the larger are likelier to be drawn
FEWEST_POINTS = 2  # of a stratum, which give a variance


@dataclass(frozen=True)
class AreaEstimate:
    """Each array has an entry for each true class. Accuracies are from 0 to 1, and margins are for 95%."""

    hectares: Floats
    margin: Floats
    low: Floats
    high: Floats
    users_accuracy: Floats
    users_margin: Floats
    producers_accuracy: Floats
    producers_margin: Floats
    overall_accuracy: float
    overall_margin: float


def estimate_area(
    counts: ArrayLike, hectares: ArrayLike, mapped: Sequence[int] | None = None
) -> AreaEstimate:
    """Estimate each class's true area, and a map's accuracy, from points drawn by lot within strata.

    Args:
        counts: The number of points, as (stratum, true class). Each stratum that has an area needs two.
        hectares: The area of each stratum.
        mapped: The class that the map gives each stratum, counted from 0. By default the strata are the
            classes, in the same order; if their numbers differ, the accuracies are then NaN.

    Returns:
        Each class's `hectares`, with the `margin` of Olofsson and others, which is 1.96 standard errors. That
        is too narrow where a large stratum has few points of the class, or none; the 95% interval from `low`
        to `high` holds then too. The map's `users_accuracy` is the share of what it gives a class that is
        truly so, its `producers_accuracy` the share of the true class that it finds, and `overall_accuracy`
        the share of all ground that it has right. Their margins are `users_margin`, `producers_margin` and
        `overall_margin`.

    >>> found = estimate_area([[45, 5], [2, 98]], [100, 900])
    >>> found.hectares.round().tolist(), found.margin[0].round().item(), found.users_accuracy[0].item()
    ([108.0, 892.0], 26.0, 0.9)
    """
    table, areas = _checked(counts, hectares)
    classes = np.eye(table.shape[1])
    if mapped is not None and (len(mapped) != len(table) or not set(mapped) <= set(range(len(classes)))):
        raise InputError(f"mapped needs a class from 0 to {len(classes) - 1} for each of {len(table)} strata")
    unknown = classes if len(table) == len(classes) else np.full(table.shape, np.nan)
    said = (unknown if mapped is None else classes[list(mapped)])[areas > 0]
    sample = _Sample(table[areas > 0], areas[areas > 0])

    everywhere = np.ones_like(said)
    shares = np.array([sample.share(everywhere * each, everywhere) for each in classes]).T
    users = np.array([sample.share(said * each, (said @ each)[:, None] * everywhere) for each in classes]).T
    producers = np.array([sample.share(said * each, everywhere * each) for each in classes]).T
    area, margin = shares * areas.sum()
    below, above = sample.reach()
    overall = sample.share(said, everywhere)
    return AreaEstimate(
        area, margin, area - below, area + above, users[0], users[1], producers[0], producers[1], *overall
    )


@dataclass(frozen=True)
class _Sample:
    counts: Floats
    areas: Floats

    @property
    def sizes(self) -> Floats:
        return np.asarray(self.counts.sum(axis=1, keepdims=True))

    def share(self, part: Floats, whole: Floats) -> tuple[float, float]:
        """One area over another, and its margin. Each has 1 where it takes in a (stratum, class)."""
        shares = self.counts / self.sizes
        total = self.areas @ (shares * whole).sum(axis=1)
        share = ratio(self.areas @ (shares * part).sum(axis=1), total)
        misfit = part - share * whole
        misfit -= (shares * misfit).sum(axis=1, keepdims=True)
        variance = self.areas**2 @ (shares * misfit**2 / (self.sizes - 1)).sum(axis=1)
        return float(share), float(ratio(_DEVIATIONS * np.sqrt(variance), total))

    def reach(self) -> tuple[Floats, Floats]:
        """How far each class's interval goes below and above its area.

        Each stratum's share has Jeffreys' interval, and their reaches add as squares (Zou and Donner 2008).
        """
        shares = self.counts / self.sizes
        low, high = (
            scipy.special.betaincinv(self.counts + 0.5, self.sizes - self.counts + 0.5, each)
            for each in (0.025, 0.975)
        )
        below, above = (np.sqrt(self.areas**2 @ np.maximum(e, 0) ** 2) for e in (shares - low, high - shares))
        return below, above


def _checked(counts: ArrayLike, hectares: ArrayLike) -> tuple[Floats, Floats]:
    table = as_floats(counts, "counts").astype(float)
    areas = as_floats(hectares, "hectares").astype(float)
    if table.ndim != 2 or areas.shape != table.shape[:1]:
        raise InputError(
            f"counts needs a row for each of the strata in hectares, but their shapes are {table.shape} and"
            f" {areas.shape}"
        )
    if not ((table >= 0) & (table == table.round())).all():
        raise InputError("counts must be whole numbers of points, and not shares or areas")
    if not ((areas >= 0).all() and areas.sum() > 0):
        raise InputError("hectares must be the strata's areas: none below 0, and some above")
    for stratum in np.flatnonzero((table.sum(axis=1) < FEWEST_POINTS) & (areas > 0)):
        raise InputError(f"stratum {stratum} has under {FEWEST_POINTS} points, which give no error: add some")
    return table, areas


def strata_of(lost: Pixels, inside: Pixels) -> list[Pixels]:
    """The mapped loss, a buffer around it, and the rest."""

    def near(window: Window) -> np.ndarray:
        wider = with_halo(window, _BUFFER, lost.shape)
        return np.asarray(scipy.ndimage.maximum_filter(lost[wider], 2 * _BUFFER + 1)[within(window, wider)])

    return [
        lost & inside,
        Pixels.where(lambda window: inside[window] & near(window) & ~lost[window], lost.shape),
        Pixels.where(lambda window: inside[window] & ~near(window), lost.shape),
    ]


def draw(stratum: Pixels, points: int, grid: Grid, lot: np.random.Generator) -> Integers:
    """The flat indices of so many pixels, or of all. Every hectare of the stratum has the same chance."""
    candidates = stratum.ranked(lot.choice(len(stratum), min(len(stratum), _CANDIDATES * points), False))
    rows, columns = np.divmod(candidates, grid.width)
    areas = grid.ground.at(rows + 0.5, columns + 0.5)
    count = max(min(points, len(stratum)), FEWEST_POINTS)
    return np.asarray(lot.choice(candidates, count, count > len(stratum), areas / areas.sum()))

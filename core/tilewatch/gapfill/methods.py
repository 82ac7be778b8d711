"""The table of gap-filling methods, what each is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Mask
from tilewatch.gapfill.neighbourhood import Reach

LONGEST_GAP = 1100  # days that a tile's `max_gap` may be: three years, which every neighbourhood spans
ENVELOPE = 0.7  # milder than the 0.9 that suits raw MODIS series, since screening has taken most cloud away


@dataclass(frozen=True)
class Case:
    """One image to fill, among its neighbours. `cube` holds observed values only, and must not be changed.

    `days` rise, and count from 1970. `covariates` is (covariate, row, column), for the target's date: it has
    no gaps, and is often empty.

    Each value may have one of `weights`, and of `delays`: the whole days from its image's date to its real
    one. In a gap, both may hold anything. `in_season` lists the images of the target's season, if there are
    others too. `envelope` is the share of the weight that Whittaker's smoother gives to values above its
    curve.
    """

    cube: Floats
    days: Floats
    target: int
    covariates: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    weights: Floats | None = None
    delays: Floats | None = None
    in_season: Sequence[int] | None = None
    envelope: float = ENVELOPE

    @property
    def image(self) -> Floats:
        return self.cube[self.target, ...]

    @property
    def others(self) -> Floats:
        return np.delete(self.cube, self.target, axis=0)

    @property
    def gaps(self) -> Mask:
        """What is to be filled. A pixel that no image saw may be sea, and is left empty."""
        return np.asarray(np.isnan(self.image) & np.isfinite(self.cube).any(axis=0))


class Estimate(NamedTuple):
    """`values` of at least the gaps, NaN where the method has none; and their standard deviation, if any.

    A regression gives its `coefficients` too, each with its standard error.
    """

    values: Floats
    sd: Floats | None = None
    coefficients: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class Method:
    """`function` is "module.name" in this package. It is imported when first used, as some are slow to."""

    function: str
    reach: Reach
    takes_covariates: bool = False
    takes_weights: bool = False

    def __call__(self, case: Case) -> Estimate:
        module, name = self.function.split(".")
        estimate: Estimate = getattr(import_module(f"tilewatch.gapfill.{module}"), name)(case)
        return estimate


_SEASON, _FIVE_YEARS = Reach(1, 3, past=1, future=1), Reach(1, 3, past=2, future=2)
_YEAR = Reach(None, None)

METHODS = {
    # Other years come from the past, so that a new image refills no more than the last few periods.
    "auto": Method("auto.auto", Reach(3, 3, past=4, history=True), takes_covariates=True, takes_weights=True),
    "ima": Method("ima.ima", _SEASON),
    "tpswc": Method("ima.tpswc", _FIVE_YEARS, takes_covariates=True),
    "ssm": Method("ssm.ssm", Reach(6, 6), takes_covariates=True),
    "gapfill": Method("ranking.gapfill", _FIVE_YEARS),
    "hants": Method("harmonics.hants", _YEAR),
    "savgol": Method("savgol.savgol", _YEAR),
    "double-logistic": Method("curves.double_logistic", _YEAR),
    "asymmetric-gaussian": Method("curves.asymmetric_gaussian", _YEAR),
    "whittaker": Method("whittaker.whittaker", _YEAR, takes_weights=True),
}

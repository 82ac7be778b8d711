"""The table of gap-filling methods, what each is given, and what it gives back."""

from dataclasses import dataclass, field
from importlib import import_module

import numpy as np

from tilewatch.arrays import Floats, Mask
from tilewatch.gapfill.neighbourhood import Reach


@dataclass(frozen=True)
class Case:
    """One image to fill, among its neighbours. `cube` holds observed values only, and must not be changed.

    `days` rise, and count from 1970. `covariates` is (covariate, row, column), for the target's date: it has
    no gaps, and is often empty.
    """

    cube: Floats
    days: Floats
    target: int
    covariates: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))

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


# An estimate of at least the gaps, NaN where the method has none; and its standard deviation, if any.
Estimate = tuple[Floats, Floats | None]


@dataclass(frozen=True)
class Method:
    """`function` is "module.name" in this package. It is imported when first used, as some are slow to."""

    function: str
    reach: Reach
    takes_covariates: bool = False

    def __call__(self, case: Case) -> Estimate:
        module, name = self.function.split(".")
        estimate: Estimate = getattr(import_module(f"tilewatch.gapfill.{module}"), name)(case)
        return estimate


_SEASON, _YEAR = Reach(1, 3, past=1, future=1), Reach(None, None)

METHODS = {
    # Other years come from the past alone, so that a new image refills no more than the last few periods.
    "auto": Method("auto.auto", Reach(3, 3, past=4), takes_covariates=True),
    "ima": Method("ima.ima", _SEASON),
    "tpswc": Method("ima.tpswc", _SEASON, takes_covariates=True),
    "ssm": Method("ssm.ssm", Reach(6, 6), takes_covariates=True),
    "gapfill": Method("ranking.gapfill", Reach(1, 3, past=2, future=2)),
    "hants": Method("harmonics.hants", _YEAR),
    "savgol": Method("savgol.savgol", _YEAR),
    "double-logistic": Method("curves.double_logistic", _YEAR),
    "asymmetric-gaussian": Method("curves.asymmetric_gaussian", _YEAR),
}

"""The table of gap-filling methods."""

from dataclasses import dataclass
from importlib import import_module

from tilewatch.gapfill.case import Case, Estimate
from tilewatch.gapfill.neighbourhood import Reach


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

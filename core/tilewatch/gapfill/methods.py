"""The table of gap-filling methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module

from tilewatch.blocks import Blocks
from tilewatch.gapfill.cases import Estimate, Gaps
from tilewatch.gapfill.neighbourhood import Reach

LONGEST_GAP = 1100  # days that a tile's `max_gap` may be: three years, which every neighbourhood spans


@dataclass(frozen=True)
class Method:
    """`function` is "module.name" in this package. It is imported when first used, as some are slow to."""

    function: str
    reach: Reach
    takes_covariates: bool = False
    takes_weights: bool = False

    def __call__(self, blocks: Blocks, batch: Sequence[Gaps]) -> Iterator[Estimate | None]:
        """A method that draws on a history takes the whole batch, and any other an image at a time."""
        module, name = self.function.split(".")
        function = getattr(import_module(f"tilewatch.gapfill.{module}"), name)
        yield from (
            function(blocks, batch) if self.reach.history else (function(blocks, each) for each in batch)
        )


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

"""How far what an image shows is carried into its gaps, in place of what other dates foretold for them."""

from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Blocks, Layers, Window, whole
from tilewatch.gapfill.cases import Gaps
from tilewatch.gapfill.constants import AUTO


@dataclass(frozen=True)
class Glimpse:
    """What the observed pixels of an image say together.

    Of their mean `departure`, the share `known` is the date's and not their own, and the share `doubt` is not
    believed yet. What was foretold for them lies from `low` to `high`, with this `variance`.
    """

    departure: float
    known: float
    doubt: float
    low: float
    high: float
    variance: float

    @classmethod
    def learn(cls, gaps: Gaps, told: Layers) -> "Glimpse | None":
        """None if no observed pixel of the sample was foretold."""
        pixels = gaps.inside.sample()
        values, common, own = (
            Blocks(told.shape).sample(told.reader(each), pixels) for each in ("told", "common", "own")
        )
        image, *later = gaps.case(None, [e for e in gaps.around.images if e >= gaps.around.target]).cube[:, 0]
        if not (seen := np.isfinite(image - values)).any():
            return None
        shared = common[seen].mean()
        known = shared / (shared + own[seen].mean() / min(int(seen.sum()), AUTO.independent))
        share = seen.sum() / np.isfinite(values).sum()
        doubt = 0 if np.isfinite(later).any() else max(1 - share / AUTO.believed_share, 0)
        departure = (image - values)[seen].mean()
        low, high = np.quantile(values[seen], (0.01, 0.99))
        return cls(*map(float, (departure, known, doubt, low, high, values[seen].var())))

    def tempered(self, estimate: Layers, told: Layers, pattern: float) -> Layers:
        """An `estimate` that draws on the image, brought back toward what was `told` without it.

        `pattern` is the share for which the image's own pattern counts in it.
        """
        shift = self.departure * (self.known + pattern * (1 - self.known))
        return Layers(told.shape, [whole(told.shape)], [_Tempered(self, shift, estimate, told)])


@dataclass(frozen=True)
class _Tempered:
    """`shift` is how much of the image's departure the `estimate` has taken over."""

    glimpse: Glimpse
    shift: float
    estimate: Layers
    told: Layers
    names = ("value", "sd")

    def read(self, name: str, window: Window | None = None) -> Floats:
        """The variances are those of a mixture of the two answers."""
        seen = self.glimpse
        told = self.told.read("value", window)
        told_variance = self.told.read("sd", window) ** 2
        unlike = (told - told.clip(seen.low, seen.high)) ** 2 / (
            AUTO.unlike**2 * (seen.variance + told_variance)
        )
        carried = 1 / (1 + unlike * unlike * unlike)
        step = self.estimate.read("value", window) - told - seen.doubt * self.shift
        if name == "value":
            return np.asarray(told + carried * step)
        own = self.estimate.read("sd", window) ** 2
        if seen.doubt:
            own += seen.doubt * (self.told.read("common", window) + (1 - seen.doubt) * self.shift**2)
        return np.asarray(np.sqrt(carried * own + (1 - carried) * (told_variance + carried * step**2)))

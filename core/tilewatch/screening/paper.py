"""The screening rule of Pesquer, Domingo-Marimon and Pons (2019)."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.screening.models import VariogramFit

PARAMETERS = ("nugget", "sill", "range")


class Verdict(StrEnum):
    ACCEPTED = "accepted"
    REJECTED = "rejected"
    TOO_CLOUDY = "too_cloudy"
    PROVISIONAL = "provisional"


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class Candidate:
    """What the rule knows of an image. `fit` is None where too few pixels were valid for one."""

    valid_fraction: float
    fit: VariogramFit | None


@dataclass(frozen=True)
class Rule:
    group_a: float = 0.80
    group_b: float = 0.25
    deviations: float = 2.75
    min_reference: int = 5


def interval(values: ArrayLike, deviations: float = Rule.deviations) -> tuple[float, float]:
    """The mean, less and plus so many population standard deviations.

    >>> interval([1, 3], deviations=2)
    (0.0, 4.0)
    """
    array = np.asarray(values, float)
    return float(array.mean() - deviations * array.std()), float(array.mean() + deviations * array.std())


def judge(candidates: Sequence[Candidate], rule: Rule) -> list[Judgement]:
    """Trust the clearest images (group A), and hold the partly clear ones (group B) to their variograms."""
    reference = [each.fit for each in candidates if each.fit and each.valid_fraction > rule.group_a]
    limits = {}
    if len(reference) >= rule.min_reference:
        limits = {
            name: interval([getattr(fit, name) for fit in reference], rule.deviations) for name in PARAMETERS
        }
    return [_judge_one(each, rule, limits, len(reference)) for each in candidates]


def _judge_one(image: Candidate, rule: Rule, limits: dict[str, tuple[float, float]], count: int) -> Judgement:
    valid = f"{image.valid_fraction:.0%} of the land is valid"
    if image.valid_fraction < rule.group_b:
        return Judgement(Verdict.TOO_CLOUDY, f"{valid}; screening needs {rule.group_b:.0%}")
    if image.fit is None:
        return Judgement(
            Verdict.PROVISIONAL, f"{valid}, but that is too few pixels for a variogram: used unscreened"
        )
    if not limits:
        return Judgement(
            Verdict.PROVISIONAL,
            f"{valid}; no reference yet: it needs {rule.min_reference} images over {rule.group_a:.0%} valid"
            f" and has {count}",
        )
    if image.valid_fraction > rule.group_a:
        return Judgement(Verdict.ACCEPTED, f"{valid}: one of the {count} reference images")
    faults = [
        f"{name} {_figure(value)} is {'below' if value < low else 'above'} the reference's"
        f" {_figure(max(low, 0))} to {_figure(high)}"
        for name, (low, high) in limits.items()
        # The margin keeps rounding from deciding where every reference image has the same value.
        if not low - 1e-9 * high <= (value := getattr(image.fit, name)) <= high * (1 + 1e-9)
    ]
    if faults:
        return Judgement(Verdict.REJECTED, f"{valid}, but {' and '.join(faults)}")
    return Judgement(Verdict.ACCEPTED, f"{valid}; nugget, sill and range are within the reference's limits")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

"""What screening can say of an image, and the steps that every method takes before its own test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from statistics import median_low

FEWEST_PIXELS = 30  # for a variogram
_FEWEST_TO_ADAPT = 30  # images, before a place can be called cloudy
_REFERENCE_SHARE = 0.03  # of the images, that group A should hold
_LOWEST_GROUP_A = 0.2  # below this, an image shows too little of the tile to stand for it
# A year is judged among at least these, if there are so many: then one bad year does not set the limit.
_YEARS, _IMAGES = 3, 60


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
class Groups:
    """Images more than `a` valid form the reference (group A). Those under `b` are too cloudy."""

    a: float = 0.80
    b: float = 0.25
    min_reference: int = 5

    def adapted(self, valid_fractions: Sequence[float], dense: bool = False) -> "Groups":
        """Lowered, in steps so that one more image rarely moves them, until group A is large enough.

        A `dense` one, which gives every image near neighbours, tries to hold half of the screened ones.

        >>> Groups().adapted([0.1] * 90 + [0.45] * 8 + [0.9] * 2)
        Groups(a=0.4, b=0.2, min_reference=5)
        """
        if len(valid_fractions) < _FEWEST_TO_ADAPT:
            return self
        wanted, a = max(self.min_reference, _REFERENCE_SHARE * len(valid_fractions)), self.a
        half = dense * sum(each >= self.b for each in valid_fractions) / 2
        while a > _LOWEST_GROUP_A and sum(e > a for e in valid_fractions) < max(wanted, half * (a > 0.5)):
            a = max(round(a - 0.1, 6), _LOWEST_GROUP_A)
        return self if a == self.a else Groups(a, min(self.b, a / 2), self.min_reference)

    def untested(self, valid_fraction: float, measured: bool, references: int) -> Judgement | None:
        """The verdict on an image that no test can be put to. None if one can."""
        valid = valid_words(valid_fraction)
        if valid_fraction < self.b or not valid_fraction:
            return Judgement(Verdict.TOO_CLOUDY, f"{valid}; screening needs {self.b:.0%}")
        if not measured:
            reason = f"{valid}, but that is too few pixels for a variogram: only the QA mask applies"
            return Judgement(Verdict.ACCEPTED, reason)
        if references < self.min_reference:
            lack = f"it needs {self.min_reference} images over {self.a:.0%} valid and has {references}"
            return Judgement(Verdict.PROVISIONAL, f"{valid}; used, but there is no reference yet: {lack}")
        return None


def refusal(verdict: Verdict, mostly_spoilt: bool, rest_passes: bool | None, untrusted: bool) -> str | None:
    """Why none of an image is used, or None.

    Args:
        verdict: The variogram's.
        mostly_spoilt: Whether the pixel test took most of it.
        rest_passes: Whether a rejected image passes without its spoilt pixels. None if that cannot be told.
        untrusted: Whether nothing vouches for the few clear pixels of an image that is too cloudy.
    """
    if mostly_spoilt:
        return "that is most of it, so the rest is not trusted"
    if verdict == Verdict.REJECTED and not rest_passes:
        return "too little is left to judge" if rest_passes is None else "the rest still fails the variogram"
    return "it is too cloudy" if verdict == Verdict.TOO_CLOUDY and untrusted else None


def valid_words(fraction: float) -> str:
    return f"{fraction:.0%} of the land is valid"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@dataclass(frozen=True)
class Coverage:
    """Pixel counts of one image, inside the tile's area."""

    seen: int
    water: int
    valid: int


def land_pixels(images: Sequence[Coverage]) -> int:
    """The most that any image saw, less the water in the clearest ones.

    One image will not do: a swath's edge hides land, cloud hides water from some QA layers, and a flood
    adds to it.

    >>> land_pixels([Coverage(seen=100, water=40, valid=55), Coverage(seen=30, water=0, valid=2)])
    60
    """
    most_visible = max(image.water + image.valid for image in images)
    water = median_low(image.water for image in images if image.water + image.valid >= 0.8 * most_visible)
    return max(max(image.seen for image in images) - water, max(image.valid for image in images))


def window_of(year: int, years: range, images_in: Callable[[int], int]) -> list[int]:
    """The years among which one is judged. They end with it, unless the record is too young for that.

    >>> [window_of(year, range(2000, 2020), lambda year: 23) for year in (2010, 2000)]
    [[2008, 2009, 2010], [2000, 2001, 2002]]
    """
    counts = {}
    for each in (*range(year, years.start - 1, -1), *range(year + 1, years.stop)):
        if count := images_in(each):
            counts[each] = count
        if len(counts) >= _YEARS and sum(counts.values()) >= _IMAGES:
            break
    return sorted(counts)


def is_yearly(images: int, years: int) -> bool:
    """Whether a window has one image a year."""
    return _YEARS <= images == years

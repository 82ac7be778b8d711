"""Running a method: what is kept, what is replaced, and what happens where the method has no answer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from tilewatch.arrays import Floats, Mask, mean_of_valid
from tilewatch.blocks import Arrays, Blocks, Window
from tilewatch.gapfill.cases import Estimate, Gaps
from tilewatch.gapfill.gaps import days_to_look, too_long, unseen_season
from tilewatch.gapfill.ima import find_outliers
from tilewatch.gapfill.methods import METHODS

_SEEN_ENOUGH = 0.03  # the share of an image that shows what its season is like


@dataclass(frozen=True)
class Policy:
    """With `smooth`, outliers are replaced too. No fill passes `limits`, or bridges over `max_gap` days."""

    method: str
    smooth: bool
    limits: tuple[float, float]
    max_gap: float | None


def fill_images(blocks: Blocks, batch: Sequence[Gaps], policy: Policy) -> Iterator["Filling"]:
    """A batch is a single image, or several of one stack that have the same `past`."""
    if policy.smooth:
        batch = [replace(each, outliers=find_outliers(blocks, each)) for each in batch]
    counts = np.sum(blocks.map(partial(_counts, batch), blocks.cut(batch[0].depth // 5)), axis=0).tolist()
    batch = [replace(e, count=count, observed=seen) for e, (count, seen) in zip(batch, counts, strict=True)]
    estimates = METHODS[policy.method](blocks, list(filter(_has_help, batch)))
    for gaps in batch:
        yield Filling(gaps, policy, next(estimates) if _has_help(gaps) else None)


def _has_help(gaps: Gaps) -> bool:
    return bool(gaps.count and len(gaps.around.images) > 1)


def _counts(batch: Sequence[Gaps], window: Window) -> list[tuple[int, int]]:
    """Of each image, the pixels that can be filled, and those that were observed."""
    looks = _looks(batch[0], window)
    inside = batch[0].inside[window]
    counts = []
    for gaps in batch:
        kept = np.isfinite(gaps.image(window))
        known = _seen_in([*gaps.around.others, *gaps.around.reserve], gaps, looks, inside & ~kept)
        counts.append((int(np.count_nonzero(known)), int(np.count_nonzero(kept))))
    return counts


def _looks(gaps: Gaps, window: Window) -> Callable[[int], Mask]:
    """Where each image has a value. Few are ever asked for, since a near one has seen most pixels."""
    return cache(lambda image: np.isfinite(gaps.stack.read("value", [image], window)[0]))


def _seen_in(images: list[int], gaps: Gaps, looks: Callable[[int], Mask], wanted: Mask) -> Mask:
    apart = np.abs(gaps.days - gaps.days[gaps.around.target])
    return np.asarray(np.isfinite(days_to_look(images, apart, looks, wanted)))


@dataclass(frozen=True)
class Filling:
    """The last step of a fill, which is applied to each block."""

    gaps: Gaps
    policy: Policy
    estimate: Estimate | None

    def __call__(self, window: Window) -> Arrays:
        """The "value", its "sd" and its "distance" in days to a look. And the pixels whose observed value was
        "kept" or "replaced", that took the "fallback", or were left "unbridged".
        """
        gaps = self.gaps
        around = self.gaps.around
        looks = _looks(gaps, window)
        image = gaps.image(window)
        kept = np.isfinite(image)
        wanted = gaps.inside[window] & ~kept
        values, sd, fallback = self._estimated(window, looks, wanted)
        given = wanted & np.isfinite(values)

        apart = gaps.days - gaps.days[around.target]
        others = sorted({*around.others, *around.reserve, *around.beside})
        before, after = (
            days_to_look([each for each in others if side * apart[each] >= 0], np.abs(apart), looks, given)
            for side in (-1, 1)
        )
        replaced = given & looks(around.target)
        unbridged = given & ~replaced & too_long(before, after, around.record, self.policy.max_gap or np.inf)
        given &= ~unbridged

        def chosen(where_kept: Floats | float, where_given: Floats) -> Floats:
            values = np.full(kept.shape, np.nan, image.dtype)
            np.copyto(values, where_kept, where=kept)
            np.copyto(values, where_given, where=given)
            return values

        return {
            "value": chosen(image, np.clip(values, *self.policy.limits)),
            "sd": chosen(0, sd),
            "distance": chosen(0, np.minimum(before, after)),
            "kept": kept,
            "replaced": replaced,
            "fallback": fallback & given,
            "unbridged": unbridged,
        }

    def _estimated(
        self, window: Window, looks: Callable[[int], Mask], wanted: Mask
    ) -> tuple[Floats, Floats, Mask]:
        """The method's values, or else the pixel's mean; their standard deviation; and the fallback."""
        gaps = self.gaps
        nothing = np.full(wanted.shape, np.nan, np.float32)
        layers = self.estimate.layers if self.estimate else None
        values = layers.read("value", window) if layers else nothing
        holes = wanted & ~_seen_in(gaps.around.others, gaps, looks, wanted)
        unsolved = wanted & ~np.isfinite(values)
        if (unsolved & ~holes).any():
            values = np.where(unsolved, mean_of_valid(gaps.case(window).cube), values)
        if (unsolved & holes).any() and gaps.around.reserve:
            values = np.where(unsolved & holes, gaps.reserve(window), values)
        unknown = unseen_season(gaps, window, looks, values, wanted & np.isfinite(values))
        if layers and "sd" in layers.names:
            # Where the image itself has looks, the season has been seen.
            unknown *= max(1 - gaps.observed / (gaps.observed + gaps.count) / _SEEN_ENOUGH, 0)
            return values, np.sqrt(layers.read("sd", window) ** 2 + unknown**2), unsolved | holes
        return values, np.where(unknown > 0, unknown, np.nan), unsolved | holes

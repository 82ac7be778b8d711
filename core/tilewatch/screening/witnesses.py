"""Which of a pixel's other looks the pixel test compares it with."""

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.screening.neighbours import AFTER, BEFORE, SEASON

_SPREADS = 2.0  # a witness may be hazier than the median look by this many times what the clear ones span
_CLEAR_END = 0.15  # the quantile that marks that span: not the very clearest, which may be a shadow
FEWEST_ALIKE = 4  # looks. Clouds differ from one another, and sand or salt does not


def call_witnesses(
    level: Floats, light: Floats, sides: Integers, noise: float, swing: float, white: float
) -> tuple[Integers, Integers]:
    """Which look speaks for each (side, pixel), on cloud and on shadow. Look 0, on trial, stands for none.

    A look is credible unless it is white, or far hazier than the pixel's others. On cloud, the nearest
    credible look speaks, or the season's median one. On shadow, which also comes in runs, the brighter of the
    nearest two. A side with nothing credible may show a change, so its clearest look speaks; but if that is
    white, only when it is like the look on trial and like another of its side, as clouds seldom are.
    """
    ceiling, limit = _ceilings(level[1:], noise, swing, white)
    witness, lit = np.zeros((2, 3, level.shape[1]), np.uint8)
    judged, seen = ~np.isnan(level[0]), ~np.isnan(level)
    for side in (each for each in range(3) if each in sides):
        looks = np.flatnonzero(sides == side).astype(np.uint8)
        own = level[looks]
        credible = own < ceiling
        if side == SEASON:
            witness[side] = lit[side] = _median_look(looks, own, credible)
        else:
            witness[side], second = _first_two(looks, credible)
            brighter = (second > 0) & (of_look(light, second) > of_look(light, witness[side]))
            lit[side] = np.where(brighter, second, witness[side])
        left = np.flatnonzero(judged & (witness[side] == 0) & seen[looks].any(axis=0))
        own, tried = own[:, left], level[0, left]
        order = np.argsort(own, axis=0, kind="stable")
        clearest, other = of_look(own, order[0]), of_look(own, order[1]) if len(own) > 1 else np.nan
        dark = clearest < limit[left]
        # An index that has long been grey: a thaw or a green-up, however late.
        grey = (white < 0 and side == BEFORE) & (_count(~np.isnan(own)) >= FEWEST_ALIKE)
        alike = np.maximum(tried, other) - np.minimum(tried, clearest) < noise + swing * np.abs(tried)
        witness[side, left], lit[side, left] = looks[order[0]] * (dark | grey | alike), looks[order[0]] * dark
    # With no later look yet, a change is confirmed by the last look, credible or not, if that is like it.
    if (awaited := ~seen[sides == AFTER].any(axis=0)).any():
        earlier = np.flatnonzero(sides == BEFORE).astype(np.uint8)
        value = of_look(level, last := _first_two(earlier, seen[earlier])[0])
        like = (last > 0) & (value < limit) & (np.abs(value - level[0]) < noise + swing * np.abs(value))
        witness[BEFORE] = np.where(awaited & like, last, witness[BEFORE])
    return witness * judged, lit * judged


def of_look(values: Floats, looks: Integers) -> Floats:
    """From (look, pixel), each pixel's value in the look that is named for it."""
    return np.asarray(values.take(looks * np.intp(values.shape[1]) + np.arange(values.shape[1]), mode="clip"))


def _count(mask: Mask) -> Integers:
    """Along axis 0. In bytes it is several times as fast, and no pixel has 128 looks to judge it."""
    return np.asarray(mask.view(np.int8).sum(axis=0, dtype=np.int8))


def _first_two(looks: Integers, chosen: Mask) -> tuple[Integers, Integers]:
    """For each pixel, the first and the second of the `looks` that are `chosen`, or 0."""
    first, second = np.zeros((2, chosen.shape[1]), np.uint8)
    for look, own in zip(looks, chosen, strict=True):
        second += look * (own & (first > 0) & (second == 0))
        first += look * (own & (first == 0))
    return first, second


def _median_look(looks: Integers, level: Floats, credible: Mask) -> Integers:
    """The lower median of the credible ones, or 0. Of equal looks, the earlier ranks first."""
    middle, found = (_count(credible) - 1) >> 1, np.zeros(level.shape[1], np.uint8)
    for place, (look, own) in enumerate(zip(looks, level, strict=True)):
        rank = _count(level[:place] <= own) + _count(level[place + 1 :] < own)
        found += look * (credible[place] & (rank == middle))
    return found


def _ceilings(level: Floats, noise: float, swing: float, white: float) -> tuple[Floats, Floats]:
    """For each pixel: the level under which its looks are credible, and under which they are not white."""
    limit = np.full(level.shape[1], white, np.float32)
    if not len(level):
        return limit, limit
    rising, seen = np.sort(level, axis=0), _count(~np.isnan(level))
    # If most looks are alike, what is white is the ground. Not so in an index, where all clouds are alike.
    if white > 0:
        middle = of_look(rising, np.maximum(seen - 1, 0) >> 1)
        with np.errstate(invalid="ignore"):
            alike = _count(np.abs(level - middle) < noise + swing * np.abs(middle))
        limit[(alike > seen >> 1) & (alike >= FEWEST_ALIKE)] = np.inf
    dark = _count(level < limit)
    last = np.maximum(dark - 1, 0)
    middle, clear = of_look(rising, last >> 1), of_look(rising, (_CLEAR_END * last).astype(np.intp))
    with np.errstate(invalid="ignore"):
        hazy = middle + noise + swing * np.abs(middle) + _SPREADS * (middle - clear)
    return np.where(dark > 0, np.minimum(limit, hazy), limit), limit

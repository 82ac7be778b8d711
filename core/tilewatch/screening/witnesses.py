"""The pixel test's compiled loop: which of a pixel's other looks it is compared with."""

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.kernels import kernel
from tilewatch.screening.neighbours import AFTER, BEFORE, SEASON

_SPREADS = 2.0  # a witness may be hazier than the median look by this many times what the clear ones span
_CLEAR_END = 0.15  # the quantile that marks that span: not the very clearest, which may be a shadow
FEWEST_ALIKE = 4  # looks. Clouds differ from one another, and sand or salt does not


@kernel
def call_witnesses(
    level: Floats, light: Floats, sides: Integers, noise: float, swing: float, white: float
) -> tuple[Integers, Integers]:
    """Which look speaks for each (side, pixel), on cloud and on shadow. Look 0, on trial, stands for none.

    A look is credible unless it is white, or far hazier than the pixel's others. On cloud, the nearest
    credible look speaks, or the season's median one. On shadow, which also comes in runs, the brighter of the
    nearest two. A side with nothing credible may show a change, so its clearest look speaks; but if that is
    white, only when it is like the look on trial and like another of its side, as clouds seldom are.
    """
    count, pixels = level.shape
    witness, lit = np.zeros((3, pixels), np.int32), np.zeros((3, pixels), np.int32)
    ranked, values, own = np.empty(count, np.int64), np.empty(count, np.float64), np.empty(count, np.int64)
    for pixel in range(pixels):
        if np.isnan(level[0, pixel]):
            continue
        seen = 0
        for look in range(1, count):
            value, place = level[look, pixel], seen
            if not np.isnan(value):
                while place and values[place - 1] > value:
                    values[place], ranked[place] = values[place - 1], ranked[place - 1]
                    place -= 1
                values[place], ranked[place], seen = value, look, seen + 1
        ceiling, limit = _ceilings(values[:seen], noise, swing, white)
        for side in range(3):
            # The side's looks from the clearest on, of which the first so many are credible.
            held = credible = 0
            for place in range(seen):
                if sides[ranked[place]] == side:
                    own[held], held, credible = ranked[place], held + 1, credible + (values[place] < ceiling)
            speaker = brighter = 0
            if credible and side == SEASON:
                speaker = brighter = own[(credible - 1) // 2]
            elif credible:
                speaker = second = count
                for look in own[:credible]:
                    speaker, second = min(speaker, look), min(second, max(speaker, look))
                brighter = (
                    second if credible > 1 and light[second, pixel] > light[speaker, pixel] else speaker
                )
            elif held and level[own[0], pixel] < limit:
                speaker = brighter = own[0]
            elif white < 0 and side == BEFORE and held >= FEWEST_ALIKE:
                speaker = own[0]  # an index that has long been grey: a thaw or a green-up, however late
            elif held > 1:
                tried, first, other = level[0, pixel], level[own[0], pixel], level[own[1], pixel]
                if max(tried, other) - min(tried, first) < noise + swing * abs(tried):
                    speaker = own[0]
            witness[side, pixel], lit[side, pixel] = speaker, brighter
        # With no later look yet, a change is confirmed by the last look, credible or not, if that is like it.
        last, awaited = count, True
        for look in ranked[:seen]:
            awaited &= sides[look] != AFTER
            last = min(last, look) if sides[look] == BEFORE else last
        if awaited and last < count:
            value = level[last, pixel]
            if value < limit and abs(value - level[0, pixel]) < noise + swing * abs(value):
                witness[BEFORE, pixel] = last
    return witness, lit


@kernel
def _ceilings(rising: Floats, noise: float, swing: float, white: float) -> tuple[float, float]:
    """For one pixel's looks: the level under which they are credible, and under which they are not white."""
    if not len(rising):
        return white, white
    middle, alike, dark = rising[(len(rising) - 1) // 2], 0, 0
    for value in rising:
        alike += abs(value - middle) < noise + swing * abs(middle)
        dark += value < white
    # If most looks are alike, what is white is the ground. Not so in an index, where all clouds are alike.
    if white > 0 and alike > len(rising) / 2 and alike >= FEWEST_ALIKE:
        white, dark = np.inf, len(rising)
    if not dark:
        return white, white
    middle = rising[(dark - 1) // 2]
    span = middle - rising[int(_CLEAR_END * (dark - 1))]
    return min(white, middle + noise + swing * abs(middle) + _SPREADS * span), white

"""What the break monitor reads of a look: the watched variable, and the bands that bear it out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import VARIABLES, Variable, available

_QUIETEST = 0.15  # of the least change: the noise that even the steadiest ground is taken to have


@dataclass(frozen=True)
class Signal:
    """One band or index.

    `say` is its weight in a look's score, and is negative if it rises when the watched variable falls.
    `noise` is the least scatter that it is taken to have. A departure of `enough` in it makes a look large
    enough to count, and with infinity none does.
    """

    variable: Variable
    say: float
    noise: float
    enough: float = np.inf

    @property
    def name(self) -> str:
        return self.variable.name


def signals_of(
    variable: Variable, bands: Collection[str], min_change: float | None = None
) -> tuple[Signal, ...]:
    """The variable first and, if it measures plants, what else these bands say of them.

    A `min_change` that is given must be met by the variable itself.

    >>> [each.name for each in signals_of(VARIABLES["ndvi"], ["blue", "red", "nir", "swir1", "lst_day"])]
    ['ndvi', 'ndmi', 'swir1', 'red', 'blue']
    """
    least = variable.least_change
    offered = available(bands)
    own = Signal(variable, 1, _QUIETEST * min(min_change or least, least), min_change or least)
    if not variable.of_plants:
        return (own,)
    # SWIR has most say: felling brightens it in any season, while a dry spell moves greenness more. Its 0.04
    # is about what goes with 0.1 of an index. The noises are those of Landsat over closed forest.
    index, swir = (np.inf, np.inf) if min_change else (least, 0.04)
    others = [
        Signal(VARIABLES["nbr"], 1, _QUIETEST * least, index),
        Signal(VARIABLES["ndmi"], 1, _QUIETEST * least, index),
        Signal(VARIABLES["swir1"], -3, 0.0075, swir),
        Signal(VARIABLES["swir2"], -3, 0.006, swir),
        Signal(VARIABLES["red"], -1, 0.0045),
    ]
    if "red" in offered:  # haze is told from bared soil by its colour, for which blue is best
        others.append(Signal(VARIABLES["blue" if "blue" in offered else "green"], 0, 0.0045))
    return own, *(each for each in others if each.name in offered and each.variable != variable)


def values_of(signals: Collection[Signal], bands: Mapping[str, Floats]) -> Floats:
    """The signals on a new last axis. Those that the bands do not give are NaN."""
    shape = next(iter(bands.values())).shape
    values = np.full((*shape, len(signals)), np.nan, np.float32)
    for index, each in enumerate(signals):
        if each.variable.is_given_by(bands):
            values[..., index] = each.variable.of(bands)
    return values

"""A smooth curve through each pixel's looks, for a year and the half years on either side of it.

It is a Whittaker smoother (Eilers 2003), as stiff as the pixel's noise calls for. Noise and levels are
measured from July to June. Two years' curves then agree at the New Year between them, so that a season
which peaks there falls to just one of the two.
"""

import math
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Integers, Record, Records
from tilewatch.compositing.variables import Variable
from tilewatch.kernels import kernel
from tilewatch.phenology.bins import STEP, Bins
from tilewatch.phenology.tuning import Tuning

# Of one pixel from July to June: its `dormant` level, its `swing` above that, and a plain look's `noise`.
_GROUND = np.dtype([("dormant", "f4"), ("swing", "f4"), ("noise", "f4")])
# The mean of a step's looks. Its `node` has a fraction.
_LOOK = np.dtype([("node", "f4"), ("value", "f4"), ("weight", "f4")])
# The smoother's equations are (node, term, pixel): the diagonal, the next two, and the right-hand side.
_OWN, _NEXT, _BEYOND, _VALUE = range(4)
_AT_ONCE = (
    32  # pixels whose equations are solved side by side, which the processor does several times as fast
)


class Curves(NamedTuple):
    """By pixel: `values` at each node, NaN beyond its looks; its `looks`, with their number in `counts`;
    and its `grounds` before and after the span's middle.
    """

    values: Floats
    looks: Records
    counts: Integers
    grounds: Records


def curves_of(bins: Bins, pixels: slice, variable: Variable, tuning: Tuning) -> Curves:
    sums = bins.sums(pixels)
    count = sums.shape[2]
    curves = Curves(
        np.full((count, len(bins.span.days)), np.nan, np.float32),
        np.zeros((count, len(sums)), _LOOK),
        np.zeros(count, np.int64),
        np.zeros((count, 2), _GROUND),
    )
    _fit(curves, sums, bins.nodes, bins.span.middle, tuning.quietest * variable.least_change, tuning)
    return curves


@kernel
def _fit(curves: Curves, sums: Floats, nodes: Integers, middle: int, quietest: float, tuning: Tuning) -> None:
    values, every, counts, grounds = curves
    equations = np.empty((values.shape[1] + 2, 4, _AT_ONCE))
    penalties = np.ones((2, _AT_ONCE))
    for first in range(0, len(values), _AT_ONCE):
        pixels = range(first, min(first + _AT_ONCE, len(values)))
        equations.fill(0)
        for pixel in pixels:
            counts[pixel] = _mean_looks(every[pixel], sums, nodes, pixel)
            looks = every[pixel, : counts[pixel]]
            if len(looks) >= tuning.fewest_looks:
                _measure(grounds[pixel], looks, middle, quietest, tuning)
                _pull(equations, pixel - first, looks, grounds[pixel], middle, tuning)
                for half in range(2):
                    penalties[half, pixel - first] = _penalty(grounds[pixel, half], tuning)
        _stiffen(equations, penalties, middle)
        _solve(equations)
        for pixel in pixels:
            if counts[pixel] >= tuning.fewest_looks:
                for node in range(int(every[pixel, 0].node), int(every[pixel, counts[pixel] - 1].node) + 2):
                    values[pixel, node] = equations[node, _VALUE, pixel - first]


@kernel
def _mean_looks(looks: Records, sums: Floats, nodes: Integers, pixel: int) -> int:
    """Gives their number."""
    count = 0
    for step in range(len(nodes)):
        weight = sums[step, 0, pixel]
        if weight > 0:
            looks[count].weight = weight
            looks[count].value = sums[step, 1, pixel] / weight
            looks[count].node = nodes[step] + min(sums[step, 2, pixel] / weight, 0.999)
            count += 1
    return count


@kernel
def _measure(grounds: Records, looks: Records, middle: int, quietest: float, tuning: Tuning) -> None:
    """A half of the span that has too few looks of its own takes those of the whole."""
    split = 0
    while split < len(looks) and looks[split].node < middle:
        split += 1
    for half, own in enumerate((looks[:split], looks[split:])):
        enough = len(own) >= tuning.fewest_looks and (own[-1].node - own[0].node) * STEP >= tuning.enough_days
        telling = own if enough else looks
        grounds[half].noise = max(_noise(telling), quietest)
        _measure_levels(grounds[half], telling, tuning)


@kernel
def _noise(looks: Records) -> float:
    """A standard deviation, from how far each look lies from the line between its neighbours."""
    departures = 0.0
    for i in range(1, len(looks) - 1):
        before = looks[i - 1]
        after = looks[i + 1]
        share = (looks[i].node - before.node) / (after.node - before.node)
        departure = looks[i].value - (1 - share) * before.value - share * after.value
        variance = 1 / looks[i].weight + (1 - share) ** 2 / before.weight + share**2 / after.weight
        departures += abs(departure) / math.sqrt(variance)
    return math.sqrt(math.pi / 2) * departures / (len(looks) - 2)


@kernel
def _measure_levels(ground: Record, looks: Records, tuning: Tuning) -> None:
    """Each level takes two looks in a row, since one may be cloud."""
    low = np.inf
    high = -np.inf
    for i in range(1, len(looks)):
        mean = (looks[i - 1].value + looks[i].value) / 2
        doubt = max(1 / math.sqrt(min(looks[i - 1].weight, looks[i].weight)) - 1, 0)
        low = min(low, mean + tuning.hazy_dip * doubt * ground.noise)
        high = max(high, mean)
    ground.dormant = min(low, high)
    ground.swing = max(high - low, ground.noise)


@kernel
def _penalty(ground: Record, tuning: Tuning) -> float:
    """On the square of the curve's bend at a node."""
    return float(tuning.stiffness * (ground.noise / ground.swing) ** 2 / STEP**3)


@kernel
def _pull(
    equations: Floats, pixel: int, looks: Records, grounds: Records, middle: int, tuning: Tuning
) -> None:
    """Add the looks. None counts as lower than dormant, or what is left of snow would deepen the winter."""
    margin = tuning.dormant_gap / 2 / STEP
    for i in range(len(looks)):
        look = looks[i]
        node = int(look.node)
        share = look.node - node
        ground = grounds[int(node >= middle)]
        value = max(look.value, ground.dormant)
        equations[node, _OWN, pixel] += look.weight * (1 - share) ** 2
        equations[node, _NEXT, pixel] += look.weight * (1 - share) * share
        equations[node, _VALUE, pixel] += look.weight * (1 - share) * value
        equations[node + 1, _OWN, pixel] += look.weight * share**2
        equations[node + 1, _VALUE, pixel] += look.weight * share * value
        # A gap between high values is a cloudy growing season, and is only bridged.
        if i and max(value, looks[i - 1].value) < ground.dormant + ground.swing / 2:
            for within in range(math.ceil(looks[i - 1].node + margin), math.floor(look.node - margin) + 1):
                equations[within, _OWN, pixel] += tuning.dormant_weight * STEP
                equations[within, _VALUE, pixel] += tuning.dormant_weight * STEP * ground.dormant


@kernel
def _stiffen(equations: Floats, penalties: Floats, middle: int) -> None:
    for node in range(len(equations) - 4):
        half = int(node >= middle)
        for pixel in range(_AT_ONCE):
            penalty = penalties[half, pixel]
            equations[node, _OWN, pixel] += penalty
            equations[node, _NEXT, pixel] -= 2 * penalty
            equations[node, _BEYOND, pixel] += penalty
            equations[node + 1, _OWN, pixel] += 4 * penalty
            equations[node + 1, _NEXT, pixel] -= 2 * penalty
            equations[node + 2, _OWN, pixel] += penalty


@kernel
def _solve(equations: Floats) -> None:
    """By elimination, which leaves the curves for the right-hand sides. The last two rows are only room."""
    for node in range(len(equations) - 2):
        for pixel in range(_AT_ONCE):
            inverse = 1 / equations[node, _OWN, pixel]
            near = equations[node, _NEXT, pixel]
            far = equations[node, _BEYOND, pixel]
            value = equations[node, _VALUE, pixel]
            equations[node + 1, _OWN, pixel] -= near * near * inverse
            equations[node + 1, _NEXT, pixel] -= near * far * inverse
            equations[node + 1, _VALUE, pixel] -= near * value * inverse
            equations[node + 2, _OWN, pixel] -= far * far * inverse
            equations[node + 2, _VALUE, pixel] -= far * value * inverse
            equations[node, _OWN, pixel] = inverse
    for node in range(len(equations) - 3, -1, -1):
        for pixel in range(_AT_ONCE):
            value = equations[node, _VALUE, pixel]
            value -= equations[node, _NEXT, pixel] * equations[node + 1, _VALUE, pixel]
            value -= equations[node, _BEYOND, pixel] * equations[node + 2, _VALUE, pixel]
            equations[node, _VALUE, pixel] = value * equations[node, _OWN, pixel]

"""A smooth curve through each pixel's looks, for a year and the half years on either side of it.

It is a Whittaker smoother (Eilers 2003), as stiff as the pixel's noise calls for. Noise and levels are
measured from July to June. Two years' curves then agree at the New Year between them, so that a season
which peaks there falls to just one of the two.
"""

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Mask, Record, Records, as_number
from tilewatch.kernels import kernel
from tilewatch.phenology.tuning import Tuning

STEP = 5  # days between a curve's nodes. Looks keep their own days, so dates are finer than this
# The looks from one node to the next: their weight, and the weighted sums of value and place in the step.
BIN = np.dtype([("weight", "f4"), ("value", "f4"), ("place", "f4")])
# Of one pixel from July to June: its `dormant` level, its `swing` above that, and a plain look's `noise`.
GROUND = np.dtype([("dormant", "f4"), ("swing", "f4"), ("noise", "f4")])
# The number of a pixel's looks in the year itself, and its first and last day in the span. Snow counts.
_SEEN = np.dtype([("looks", "i4"), ("first", "f4"), ("last", "f4")])
# A bin's mean look. Its `node` has a fraction.
_LOOK = np.dtype([("node", "f8"), ("value", "f8"), ("weight", "f8")])
# A row of the smoother's equations: the diagonal, the next two entries, and the right-hand side.
_ROW = np.dtype([("own", "f8"), ("next", "f8"), ("beyond", "f8"), ("value", "f8")])


@dataclass(frozen=True)
class Span:
    """The days that a year's seasons rest on. All are counted from 1970."""

    year: int

    @property
    def first(self) -> int:
        return self._july(self.year - 1)

    @property
    def end(self) -> int:
        return self._july(self.year + 1)

    @property
    def middle(self) -> int:
        """The node at which its second July to June begins."""
        return (self._july(self.year) - self.first) // STEP

    @property
    def own(self) -> tuple[int, int]:
        """The year's first day, and the next year's."""
        return as_number(dt.date(self.year, 1, 1)), as_number(dt.date(self.year + 1, 1, 1))

    @property
    def days(self) -> Floats:
        """Of its nodes."""
        return np.arange(self.first, self.end + 1, STEP, dtype=float)

    @staticmethod
    def _july(year: int) -> int:
        return as_number(dt.date(year, 7, 1)) // STEP * STEP


class Bins:
    """Some pixels' looks in a span, which are added an image at a time."""

    def __init__(self, span: Span, pixels: int) -> None:
        self.span = span
        self.sums = np.zeros((pixels, len(span.days)), BIN)
        self._seen = np.full(pixels, np.array((0, np.inf, -np.inf), _SEEN))

    def add(self, days: Floats | float, values: Floats, weights: Floats) -> None:
        """NaN is no look. `days` is one for the image, or one for each pixel."""
        days, values, weights = (
            np.broadcast_to(each, values.shape).astype("f4").ravel() for each in (days, values, weights)
        )
        _add(self.sums, self._seen, days, values, weights, self.span.first, self.span.own)

    def seen(self, tuning: Tuning) -> Mask:
        """The pixels that were seen enough in the year itself for a season to have shown."""
        first, end = self.span.own
        days = np.minimum(self._seen["last"], end) - np.maximum(self._seen["first"], first)
        return np.asarray((self._seen["looks"] >= tuning.fewest_looks) & (days >= tuning.least_seen))


@kernel
def _add(
    sums: Records,
    seen: Records,
    days: Floats,
    values: Floats,
    weights: Floats,
    first: int,
    own: tuple[int, int],
) -> None:
    for pixel in range(len(values)):
        node = (days[pixel] - first) / STEP
        if math.isfinite(values[pixel]) and 0 <= node < sums.shape[1] - 1:
            total = sums[pixel, int(node)]
            total.weight += weights[pixel]
            total.value += weights[pixel] * values[pixel]
            total.place += weights[pixel] * (node - int(node))
            seen[pixel].looks += own[0] <= days[pixel] < own[1]
            seen[pixel].first = min(seen[pixel].first, days[pixel])
            seen[pixel].last = max(seen[pixel].last, days[pixel])


@kernel
def fit_curves(sums: Records, middle: int, least: float, tuning: Tuning) -> tuple[Floats, Records]:
    """The curves as (pixel, node), NaN beyond a pixel's looks, and the `GROUND` before and after `middle`.

    `least` is the variable's least change.
    """
    curves = np.full(sums.shape, np.nan, np.float32)
    grounds = np.zeros((len(sums), 2), GROUND)
    room = np.empty(sums.shape[1], _LOOK)
    rows = np.empty(sums.shape[1] + 2, _ROW)
    for pixel in range(len(sums)):
        looks = room[: _mean_looks(sums[pixel], room)]
        if len(looks) < tuning.fewest_looks:
            continue
        split = 0
        while split < len(looks) and looks[split].node < middle:
            split += 1
        for half, own in enumerate((looks[:split], looks[split:])):
            enough = len(own) >= tuning.fewest_looks and _days_across(own) >= tuning.enough_days
            telling = own if enough else looks
            grounds[pixel, half].noise = max(_noise(telling), tuning.quietest * least)
            _measure_levels(grounds[pixel, half], telling, tuning)
        first = int(looks[0].node)
        last = int(looks[-1].node) + 1
        _stiffen(rows, first, last, grounds[pixel], middle, tuning)
        _pull(rows, looks, grounds[pixel], middle, tuning)
        _solve(rows, first, last)
        for node in range(first, last + 1):
            curves[pixel, node] = rows[node].value
    return curves, grounds


@kernel
def _mean_looks(sums: Records, looks: Records) -> int:
    """Gives their number."""
    count = 0
    for node in range(len(sums)):
        total = sums[node]
        if total.weight > 0:
            looks[count].node = node + min(total.place / total.weight, 0.999)
            looks[count].value = total.value / total.weight
            looks[count].weight = total.weight
            count += 1
    return count


@kernel
def _days_across(looks: Records) -> float:
    return float(looks[-1].node - looks[0].node) * STEP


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
def _stiffen(rows: Records, first: int, last: int, grounds: Records, middle: int, tuning: Tuning) -> None:
    """Begin the equations with the penalty on bends."""
    for node in range(first, last + 3):
        rows[node].own = 0
        rows[node].next = 0
        rows[node].beyond = 0
        rows[node].value = 0
    for node in range(first, last - 1):
        ground = grounds[int(node >= middle)]
        penalty = max(tuning.stiffness * (ground.noise / ground.swing) ** 2, tuning.least_stiffness) / STEP**3
        rows[node].own += penalty
        rows[node].next -= 2 * penalty
        rows[node].beyond += penalty
        rows[node + 1].own += 4 * penalty
        rows[node + 1].next -= 2 * penalty
        rows[node + 2].own += penalty


@kernel
def _pull(rows: Records, looks: Records, grounds: Records, middle: int, tuning: Tuning) -> None:
    """Add the looks. None counts as lower than dormant, or what is left of snow would deepen the winter."""
    margin = tuning.dormant_gap / 2 / STEP
    for i in range(len(looks)):
        look = looks[i]
        node = int(look.node)
        share = look.node - node
        ground = grounds[int(node >= middle)]
        value = max(look.value, ground.dormant)
        rows[node].own += look.weight * (1 - share) ** 2
        rows[node].next += look.weight * (1 - share) * share
        rows[node].value += look.weight * (1 - share) * value
        rows[node + 1].own += look.weight * share**2
        rows[node + 1].value += look.weight * share * value
        # A gap between high values is a cloudy growing season, and is only bridged.
        if i and max(value, looks[i - 1].value) < ground.dormant + ground.swing / 2:
            for within in range(math.ceil(looks[i - 1].node + margin), math.floor(look.node - margin) + 1):
                rows[within].own += tuning.dormant_weight * STEP
                rows[within].value += tuning.dormant_weight * STEP * ground.dormant


@kernel
def _solve(rows: Records, first: int, last: int) -> None:
    """By elimination, which leaves the curve in `value`. The two rows after the last are zeros."""
    for node in range(first, last + 1):
        row = rows[node]
        inverse = 1 / row.own
        rows[node + 1].own -= row.next * row.next * inverse
        rows[node + 1].next -= row.next * row.beyond * inverse
        rows[node + 2].own -= row.beyond * row.beyond * inverse
        rows[node + 1].value -= row.next * row.value * inverse
        rows[node + 2].value -= row.beyond * row.value * inverse
        row.next *= inverse
        row.beyond *= inverse
        row.value *= inverse
    for node in range(last, first - 1, -1):
        row = rows[node]
        row.value -= row.next * rows[node + 1].value + row.beyond * rows[node + 2].value

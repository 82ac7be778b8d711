"""A year's seasons, from its curves: which peaks count, and the dates and sizes of each.

The definitions are those of NASA's MCD12Q2. The rise and the fall are each measured from their own trough.
"""

import math
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Integers, Record, Records
from tilewatch.compositing.variables import Variable
from tilewatch.kernels import kernel
from tilewatch.phenology.bins import STEP, Bins
from tilewatch.phenology.curves import Curves, curves_of
from tilewatch.phenology.tuning import TUNING, Tuning

MOST_SEASONS = 3  # in a year
# In their order through a season: 15%, 50% and 90% of the rise, the top, and 90%, 50% and 15% of the fall.
DATES = ("greenup", "start", "maturity", "peak", "senescence", "end", "dormancy")
DEVIATIONS = ("start_sd", "peak_sd", "end_sd")
# Dates are days since 1970. `base` is the trough before it. `phase` is one of the three below, or NaN for no
# season. The departures and `years` are left to `usual.py`.
_OTHERS = ("amplitude", "base", "integral", "phase", "departure", "end_departure", "years")
SEASON = np.dtype([(name, "f4") for name in (*DATES, *DEVIATIONS, *_OTHERS)])
OVER, FALLING, RISING = range(3)
LOW, HALF, HIGH = 0.15, 0.5, 0.9
_AT_ONCE = 2000  # pixels, whose curves stay in the processor's cache


class _Rule(NamedTuple):
    """The variable and the span, in numbers. `own` has the nodes at which the year begins and ends."""

    least: float
    evergreen: float
    step: float
    first: int
    middle: int
    own: tuple[float, float]


class _Side(NamedTuple):
    """The nodes at which a rise or a fall crosses each share."""

    low: float
    half: float
    high: float


_UNKNOWN = _Side(math.nan, math.nan, math.nan)


def date_seasons(bins: Bins, variable: Variable, tuning: Tuning = TUNING) -> Records:
    """As (3, pixel), in order of date. No pixel's answer depends on another."""
    span = bins.span
    first, end = ((day - 0.5 - span.first) / STEP for day in span.own)
    rule = _Rule(
        float(variable.least_change),
        float(variable.evergreen),
        8 * variable.step,
        span.first,
        span.middle,
        (first, end),
    )
    seasons = no_seasons(bins.pixels)
    for start in range(0, bins.pixels, _AT_ONCE):
        _find(seasons, start, curves_of(bins, slice(start, start + _AT_ONCE), variable, tuning), rule, tuning)
    return seasons


def no_seasons(pixels: int) -> Records:
    return np.full((MOST_SEASONS, pixels * SEASON.itemsize // 4), np.nan, np.float32).view(SEASON)


@kernel
def _find(seasons: Records, start: int, curves: Curves, rule: _Rule, tuning: Tuning) -> None:
    """The curves are those of the pixels from `start` on."""
    values, every, counts, grounds = curves
    turns = np.empty(values.shape[1] + 1, np.int64)
    for pixel in range(len(values)):
        if counts[pixel] < tuning.fewest_looks:
            continue
        curve = values[pixel]
        looks = every[pixel, : counts[pixel]]
        own = seasons[:, start + pixel]
        first = int(looks[0].node)
        last = int(looks[-1].node) + 1
        count = _turns(turns, curve, first, last, grounds[pixel], rule, tuning)
        for i in range(1, count, 2):
            top = _top(curve, turns[i], last)
            spent = (len(curve) - last) * STEP < tuning.dormant_gap  # no later look can show its fall
            lasts = i + 1 == count and (spent or (last - top) * STEP > tuning.longest_top)
            if lasts or not rule.own[0] <= top < rule.own[1]:
                continue
            place = _room(own, curve[turns[i]] - curve[turns[i - 1]])
            if place >= 0:
                around = turns[i - 1], turns[i], turns[i + 1] if i + 1 < count else -1
                _describe(own[place], curve, around, first, last, tuning)
                _doubt(own[place], looks, grounds[pixel, int(top >= rule.middle)].noise, tuning)
                _round(own[place], rule)


@kernel
def _turns(
    turns: Integers, curve: Floats, first: int, last: int, grounds: Records, rule: _Rule, tuning: Tuning
) -> int:
    """Troughs and peaks in turn, from a trough on. Gives their number. The last is the best so far."""
    count = 0
    way = -1
    best = first
    for node in range(first, last + 1):
        beyond = way * (curve[node] - curve[best])
        ground = grounds[int((best if way > 0 else node) >= rule.middle)]
        if beyond > 0:
            best = node
        elif -beyond >= _needed(ground, min(curve[node], curve[best]), rule, tuning):
            turns[count] = best
            count += 1
            way = -way
            best = node
    turns[count] = best
    return count + 1


@kernel
def _needed(ground: Record, trough: float, rule: _Rule, tuning: Tuning) -> float:
    """The rise and the fall that make a season. On ground that stays green, sun and haze could do more."""
    between_crops = min(tuning.swing_share * ground.swing, tuning.surely_apart * rule.least)
    return max(rule.least, between_crops, max(trough, 0) * ground.dormant / rule.evergreen)


@kernel
def _top(curve: Floats, peak: int, last: int) -> float:
    """That of a parabola through the highest node and its neighbours."""
    if peak == last:
        return peak
    before = curve[peak] - curve[peak - 1]
    after = curve[peak] - curve[peak + 1]
    return float(peak + (before - after) / (before + after) / 2)


@kernel
def _room(seasons: Records, rise: float) -> int:
    """The place for one more season. Where all are taken the weakest goes, and -1 says that this is it."""
    weakest = 0
    for place in range(len(seasons)):
        if math.isnan(seasons[place].phase):
            return place
        if seasons[place].amplitude < seasons[weakest].amplitude:
            weakest = place
    if rise <= seasons[weakest].amplitude:
        return -1
    for place in range(weakest, len(seasons) - 1):
        seasons[place] = seasons[place + 1]
    return len(seasons) - 1


@kernel
def _describe(
    season: Record, curve: Floats, around: tuple[int, int, int], first: int, last: int, tuning: Tuning
) -> None:
    """`around` has its first trough, its peak, and its second trough or -1. Dates are left in nodes."""
    before, peak, after = around
    rise = curve[peak] - curve[before]
    fall = curve[peak] - curve[after] if after >= 0 else 0.0
    begun = _is_whole(before, peak, first, rise, fall, tuning)
    ended = after >= 0 and _is_whole(after, peak, last, fall, rise, tuning)
    season.greenup, season.start, season.maturity = _crossings(curve, before, peak) if begun else _UNKNOWN
    season.dormancy, season.end, season.senescence = _crossings(curve, after, peak) if ended else _UNKNOWN
    season.peak = _top(curve, peak, last)
    topped = after >= 0 or (last - peak) * STEP >= tuning.settled_days
    season.phase = OVER if ended else FALLING if topped else RISING
    season.base = curve[before] if begun else curve[after]
    season.amplitude = curve[peak] - season.base
    season.integral = math.nan
    if begun and ended:
        total = 0.0
        for node in range(math.ceil(season.greenup), math.floor(season.dormancy) + 1):
            total += max(curve[node] - season.base, 0)
        season.integral = total * STEP


@kernel
def _is_whole(trough: int, peak: int, edge: int, depth: float, other: float, tuning: Tuning) -> bool:
    """Whether the looks reach a side's trough. They stop at `edge`, and the `other` side is so deep."""
    settled = (
        abs(edge - trough) * STEP >= tuning.settled_days or abs(edge - peak) * STEP >= tuning.enough_days
    )
    return bool(settled or depth >= (1 - LOW) * other)


@kernel
def _crossings(curve: Floats, trough: int, peak: int) -> _Side:
    """The season is the stretch about its peak that stays above a share. Its top may have dips."""
    depth = curve[peak] - curve[trough]
    out = 1 if trough > peak else -1
    half, inside = _crossing(curve, peak, out, curve[trough] + HALF * depth)
    low, _ = _crossing(curve, inside, out, curve[trough] + LOW * depth)
    high, _ = _crossing(curve, inside + out, -out, curve[trough] + HIGH * depth)
    return _Side(low, half, high)


@kernel
def _crossing(curve: Floats, node: int, way: int, level: float) -> tuple[float, int]:
    """Where the curve first passes a level, going one way from a node, and the last node before that."""
    above = curve[node] > level
    while (curve[node + way] > level) == above:
        node += way
    return float(node + way * (level - curve[node]) / (curve[node + way] - curve[node])), node


@kernel
def _doubt(season: Record, looks: Records, noise: float, tuning: Tuning) -> None:
    """Gives the three dates their deviations, and takes away those that lie in a long gap."""
    # The nodes that the curve takes to move by a look's noise.
    slowness = noise / season.amplitude / (HIGH - LOW)
    season.start_sd = _deviation(looks, season.start, slowness * (season.maturity - season.greenup), tuning)
    season.end_sd = _deviation(looks, season.end, slowness * (season.dormancy - season.senescence), tuning)
    top = STEP * (np.fmax(season.senescence, season.peak) - np.fmin(season.maturity, season.peak))
    season.peak_sd = math.hypot(_deviation(looks, season.peak, 0.0, tuning), tuning.top_error * top)
    if math.isnan(season.start_sd):
        season.greenup, season.start, season.maturity = _UNKNOWN
        season.integral = math.nan
    if math.isnan(season.end_sd):
        season.dormancy, season.end, season.senescence = _UNKNOWN
        season.integral = math.nan


@kernel
def _deviation(looks: Records, date: float, blur: float, tuning: Tuning) -> float:
    """In days, and NaN in a long gap. One plain look would place the date to within `blur` nodes."""
    if math.isnan(date):
        return math.nan
    after = 1
    while after < len(looks) - 1 and looks[after].node < date:
        after += 1
    gap = (looks[after].node - looks[after - 1].node) * STEP
    if gap > tuning.longest_gap:
        return math.nan
    weight = 0.0
    for i in range(len(looks)):
        if after - 1 <= i <= after or abs(looks[i].node - date) * STEP <= tuning.near_days:
            weight += looks[i].weight
    return math.hypot(tuning.gap_error * gap, blur * STEP / math.sqrt(weight))


@kernel
def _round(season: Record, rule: _Rule) -> None:
    """From nodes to whole days, and sizes to a step that packs well."""

    def day(node: float) -> float:
        return float(rule.first + np.floor(node * STEP + 0.5))

    season.greenup = day(season.greenup)
    season.start = day(season.start)
    season.maturity = day(season.maturity)
    season.peak = day(season.peak)
    season.senescence = day(season.senescence)
    season.end = day(season.end)
    season.dormancy = day(season.dormancy)
    season.amplitude = rule.step * np.rint(season.amplitude / rule.step)
    season.base = rule.step * np.rint(season.base / rule.step)
    season.integral = np.rint(season.integral * 8) / 8
    season.start_sd = np.ceil(season.start_sd)
    season.peak_sd = np.ceil(season.peak_sd)
    season.end_sd = np.ceil(season.end_sd)

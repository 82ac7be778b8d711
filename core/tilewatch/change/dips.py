"""The radar monitor's compiled steps, which take one pixel through one pass.

Each track sees the ground from its own angle, and so has its own baseline. A pass's dips below that baseline
are joined into one score, and a cumulative sum (CUSUM) gathers the scores as evidence of a loss. A rise is no
evidence of anything: rain, fresh slash and regrowth all give one.
"""

import math
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask, Record, Records
from tilewatch.kernels import kernel


class Tuning(NamedTuple):
    """Those marked "tuned" were chosen on the points of `benchmarks/radar.py`."""

    learning_days: int = 350  # every season is seen once
    drift: float = 1e-3  # of a baseline, in variances of the noise a day. Tuned
    vv_say: float = 0.25  # beside VH's 1. A canopy turns the polarisation, so VH shows its loss better
    first_noise: float = 1.0  # dB, until a pixel's own is measured
    first_looks: int = 2  # for which that guess counts
    memory: int = 100  # passes, over which the noise is measured
    quietest: float = 0.3  # dB: the stability of Sentinel-1's calibration
    wild: float = 3.0  # deviations, at which a pass is clipped when it measures the noise
    least_dip: float = 1.0  # dB. A dry spell darkens standing forest by less. Tuned
    darkest_vh: float = -18.0  # dB. What is darker than this has no canopy to lose
    darkest_vv: float = -12.0  # forest is some 6 dB brighter in VV
    season_rate: float = 0.15  # the share by which a pass moves its season's usual dip. Tuned
    allowance: float = 1.5  # the score past which a pass is unusual. Tuned
    evidence: float = 3.0  # the sum of what lies past the allowance, that confirms a loss. Tuned
    setback: float = 2.0  # the most evidence that one pass takes away
    again_days: int = 365  # slash is cleared and burnt for months, and darkens each time


TUNING = Tuning()
_SEASONS = 8  # parts of the year
# Sentinel-1's orbit repeats in 12 days, so dates alone tell no more tracks apart than that.
_TRACKS = 12

STATE = np.dtype(
    [
        ("variance", "f4"),  # of the joined departures
        ("seasons", "f4", _SEASONS),  # the usual departure in each, as frost or leaf fall gives it
        ("count", "f4"),  # of the ordinary passes
        ("first", "f4"),  # the day of the first pass
        ("last", "f4"),  # of the last
        ("calm", "f4"),  # of the last ordinary one
        ("lost", "f4"),  # on which either sensor last confirmed a loss; or 0
        ("ahead", "f4"),  # 1 if the optical looks have yet to confirm that loss by themselves
        ("evidence", "f4"),  # this and the rest are of the present run of unusual passes
        ("run", "f4"),  # their number
        ("before", "f4"),  # the last calm day before them
        ("onset", "f4"),  # the day of the first
        ("total", "f4", 2),  # the sums of their departures, in VH and VV
    ]
)
# `key` is that of `keys_of`, or 0 while it is unused. `doubt` is the variance of `level` over the noise's.
BASELINE = np.dtype([("key", "f4"), ("doubt", "f4"), ("level", "f4", 2)])
PIXEL = np.dtype([("state", STATE), ("baselines", BASELINE, _TRACKS)])


class Pass(NamedTuple):
    """`values` are VH and VV in dB, as (pixel, 2). `shared` is what weather has added to each."""

    values: Floats
    keys: Floats
    shared: Floats
    day: float


def keys_of(values: Floats, tracks: Floats) -> Floats:
    """A baseline is of one track in one set of polarisations. 0 where there is no look."""
    polarisations = np.isfinite(values) @ np.array([1, 2], np.float32)
    return np.where((polarisations > 0) & np.isfinite(tracks), 4 * tracks + polarisations, 0).astype("f4")


@kernel
def take_pass(
    states: Records, baselines: Records, seen: Pass, sensitivity: float, looks: int, tuning: Tuning
) -> Mask:
    """Take each pixel through its look. Gives those whose run is now confirmed, and is left as it is."""
    confirmed = np.zeros(len(states), np.bool_)
    for pixel in range(len(states)):
        if not seen.keys[pixel]:
            continue
        state = states[pixel]
        _advance(state, baselines[pixel], seen.day, tuning)
        baseline = baselines[pixel, _place_of(baselines[pixel], seen.keys[pixel])]
        vh = seen.values[pixel, 0] - seen.shared[0]
        vv = seen.values[pixel, 1] - seen.shared[1]
        if baseline.key != seen.keys[pixel]:
            _begin(baseline, seen.keys[pixel], vh, vv)
            continue
        vh -= baseline.level[0]
        vv -= baseline.level[1]
        departure = _joined(vh, vv, tuning)
        season = int(seen.day / DAYS_PER_YEAR % 1 * _SEASONS)
        score = _score(state, baseline, departure - min(state.seasons[season], 0), tuning)
        excess = score * sensitivity * _has_canopy(baseline, tuning) - tuning.allowance
        if excess > 0 and seen.day - state.first >= tuning.learning_days:
            _extend_run(state, excess, vh, vv, seen.day, tuning)
            confirmed[pixel] = state.evidence >= tuning.evidence and state.run >= looks
        else:
            _set_back(state, excess, seen.day, tuning)
            _learn(state, baseline, departure, vh, vv, tuning)
            state.seasons[season] += tuning.season_rate * (departure - state.seasons[season])
    return confirmed


@kernel
def _advance(state: Record, baselines: Records, day: float, tuning: Tuning) -> None:
    """Bring a pixel to this day. Its baselines grow less sure with the days that have passed."""
    if not state.variance:
        state.variance = tuning.first_noise**2
        state.first = day
        state.calm = day
    for baseline in baselines:
        if baseline.key:
            baseline.doubt += tuning.drift * (day - state.last)
    state.last = day


@kernel
def _place_of(baselines: Records, key: float) -> int:
    """That of the key's baseline; or else of an unused one; or else of the one that is least sure."""
    place = 0
    for index in range(len(baselines)):
        if baselines[index].key == key or not baselines[index].key:
            return index
        if baselines[index].doubt > baselines[place].doubt:
            place = index
    return place


@kernel
def _begin(baseline: Record, key: float, vh: float, vv: float) -> None:
    baseline.key = key
    baseline.doubt = 1
    baseline.level[0] = vh
    baseline.level[1] = vv


@kernel
def _has_canopy(baseline: Record, tuning: Tuning) -> bool:
    if math.isnan(baseline.level[0]):
        return bool(baseline.level[1] > tuning.darkest_vv)
    return bool(baseline.level[0] > tuning.darkest_vh)


@kernel
def _joined(vh: float, vv: float, tuning: Tuning) -> float:
    if math.isnan(vv):
        return vh
    return vv if math.isnan(vh) else (vh + tuning.vv_say * vv) / (1 + tuning.vv_say)


@kernel
def _score(state: Record, baseline: Record, departure: float, tuning: Tuning) -> float:
    """A dip in deviations. It stays under the allowance unless the dip is deep enough."""
    score = -departure / math.sqrt(max(state.variance, tuning.quietest**2) * (1 + baseline.doubt))
    depth = -departure / tuning.least_dip
    return float(min(score, tuning.allowance * depth) if depth < 1 else score)


@kernel
def _extend_run(state: Record, excess: float, vh: float, vv: float, day: float, tuning: Tuning) -> None:
    """An unusual pass is kept here, and out of the baseline."""
    if not state.run:
        state.evidence = 0
        state.before = state.calm
        state.onset = day
        state.total[:] = 0
    state.evidence = min(state.evidence + excess, tuning.evidence)
    state.run += 1
    state.total[0] += vv if math.isnan(vh) else vh
    state.total[1] += vh if math.isnan(vv) else vv


@kernel
def _set_back(state: Record, excess: float, day: float, tuning: Tuning) -> None:
    state.evidence += max(excess, -tuning.setback)
    if state.evidence <= 0 or not state.run:
        state.evidence = 0
        state.run = 0
        state.calm = day


@kernel
def _learn(state: Record, baseline: Record, departure: float, vh: float, vv: float, tuning: Tuning) -> None:
    """The noise, and a Kalman filter's update of the baseline."""
    state.count += 1
    square = min(departure**2 / (1 + baseline.doubt), tuning.wild**2 * state.variance)
    state.variance += (square - state.variance) / min(state.count + tuning.first_looks, tuning.memory)
    baseline.doubt /= 1 + baseline.doubt
    baseline.level[0] += baseline.doubt * vh
    baseline.level[1] += baseline.doubt * vv

"""Abrupt change, watched for look by look against each pixel's own seasonal history.

Each signal of a pixel has a mean and two annual harmonics, which a Kalman filter follows. A look's departures
from them are joined into one score, and a cumulative sum (CUSUM) gathers the scores as evidence. The state
has a fixed size, so a look costs the same however long the history is.

The numbers marked "tuned" were chosen on the labelled points that `benchmarks/alerts.py` scores.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers, Mask
from tilewatch.change.signals import Signal, least_change
from tilewatch.change.weather import NO_WEATHER, shared_departures
from tilewatch.kernels import kernel

# What a look's score is multiplied by.
SENSITIVITIES = {"low": 0.8, "medium": 1.0, "high": 1.25}

_TERMS = 5  # a mean, and a sine and a cosine for the year and for the half year
_SEASONS = 8  # parts of the year, each with its own scatter
# A pixel's state. First comes the lower triangle of the terms' covariance, in units of the noise's variance.
_SCATTER = _TERMS * (_TERMS + 1) // 2  # the mean square of the scores, for each season
_COUNT, _FIRST, _LAST, _CALM, _LOST = range(_SCATTER + _SEASONS, _SCATTER + _SEASONS + 5)  # a count, and days
_SHARED, _SHARED_STEP, _HAZE, _HAZY = range(_LOST + 1, _LOST + 5)
# The present run of unusual looks. `_RUN` counts them, and is negative for a fall.
_EVIDENCE, _RUN, _BEFORE, _ONSET, _WEIGHT, _SQUARES = range(_HAZY + 1, _HAZY + 7)
_SIGNALS = _SQUARES + 1
# Then for each signal come its terms, its noise's variance, and the weighted sum of the run's departures.
_VARIANCE, _TOTAL, _EACH = range(_TERMS, _TERMS + 3)
# Saved states carry this. Change its number with any change to what a field means.
LAYOUT = f"kalman-cusum 1, {_SIGNALS} fields and {_EACH} a signal"

_LEARNING_DAYS, _LEARNING_LOOKS = 350, 5  # every season seen once, and a look for each term
_PRIOR = (400.0, 25.0, 25.0, 8.0, 8.0)  # variances: a season swings by some five times the noise
_DRIFT = (2e-4, 3e-5, 3e-5, 3e-5, 3e-5)  # variance a day. Tuned: it follows growth, and not one dry season
_AFTER_BREAK = (0.3, 0.075, 0.075, 0.015, 0.015)  # variances, as shares of the break's square
_MEMORY = 100  # looks, over which the noise is measured
_SEASON_RATE, _SEASON_STEP = 0.05, 16  # a season's scatter moves by this share in so many days. Tuned
_SEASON_SLIP = 4  # days: a standard deviation of when a season comes. Tuned
_WILD = 3.0  # deviations, at which a look is clipped when it measures the noise
_OUTLIER = 4.0  # deviations, beyond which a look teaches less and less

# The CUSUM's allowance, its limit, and the most that one score counts for, all tuned. A variable with no band
# to bear it out needs more, as cloud and drought then look just like loss.
_TOGETHER, _ALONE = (2.1, 4.0, 6.0), (2.6, 6.5, 8.0)
_OWN_SAY = 0.5  # of the variable's own score, that stands whatever the bands say: water and char darken SWIR
_SETBACK = 2.0  # the most evidence that one look takes away, which is half the limit or less
_COUNTS = 0.3  # the least weight of a look that counts as one
_DOUBTED = 0.3  # the weight with which an ordinary look teaches, in the midst of unusual ones
_REGROWTH_DAYS = 730  # a gain so soon after a loss is what grows back, and no news

_SOIL_BLUE, _HAZY_BLUE = 0.5, 0.01  # soil adds to blue half its rise in red; this much more halves the weight
_ALIKE, _LASTING, _SNOW = 0.25, 2, 0.3  # haze varies. What is twice the same again is ground, if not so white

_SHARED_STEPS = 3.0  # times its usual step, which is the furthest that weather goes from one look to the next
_SHARED_REACH = 3.0  # times that again, which is the furthest that it goes at all
_UNEVEN = 0.4  # of a shared departure: how much pixels differ in their answer to the same weather

# `before` is the day of the last ordinary look, `onset` of the first unusual one, and `found` of the one that
# confirmed it. `change` is the mean departure of the unusual looks, and `dnbr` the same for the fall in NBR.
# `way` is -1 for a loss and 1 for a gain: the sign of `change`, unless only other bands showed the break.
_MEASURES = ("before", "onset", "found", "change", "dnbr")
BREAK = np.dtype([("pixel", "i4"), *((name, "f4") for name in _MEASURES), ("way", "i1")])


@dataclass(frozen=True)
class Rule:
    """What a monitor reads, and when it confirms: after `looks` unusual looks at the least.

    With `neighbours`, a departure that like pixels share is put down to weather.
    """

    signals: tuple[Signal, ...]
    looks: int = 3
    sensitivity: str = "medium"
    neighbours: bool = True

    @property
    def limits(self) -> tuple[float, float, float]:
        return _TOGETHER if len(self.signals) > 1 else _ALONE

    def index(self, *names: str) -> int:
        """The place of the signal that has one of these names, or -1."""
        return next((i for i, each in enumerate(self.signals) if each.name in names), -1)

    @cached_property
    def for_kernel(self) -> tuple[Floats, tuple[float, ...], tuple[int, ...]]:
        table = np.array([(each.say, each.noise, each.enough) for each in self.signals], float)
        numbers = (*self.limits, SENSITIVITIES[self.sensitivity], float(least_change(self.signals[0].name)))
        return table, numbers, (self.looks, self.index("blue", "green"), self.index("red"), self.index("nbr"))


@dataclass
class Monitor:
    """The state of some pixels, as (pixel, field).

    >>> from tilewatch.change.signals import signals_of
    >>> monitor, days = Monitor.start(1, Rule(signals_of("ndvi", []))), np.arange(0, 900, 10)
    >>> ndvi = 0.6 + 0.2 * np.sin(days / 58.13) - 0.3 * (days >= 800)
    >>> (found,) = np.concatenate([monitor.update(*each) for each in zip(ndvi, days)])
    >>> found["onset"].item(), found["found"].item(), round(found["change"].item(), 1)
    (800.0, 820.0, -0.3)
    """

    pixels: Floats
    rule: Rule

    @classmethod
    def start(cls, pixels: int, rule: Rule) -> "Monitor":
        return cls(np.zeros((pixels, _SIGNALS + _EACH * len(rule.signals)), np.float32), rule)

    def update(self, image: Floats, day: float, weights: Floats | None = None) -> np.ndarray:
        """Take in one image, and give the breaks that it confirms.

        `image` has the rule's signals on its last axis, and NaN where there is no look. `weights` are the
        inverses of the looks' variances, with a plain look as 1.
        """
        values = np.ascontiguousarray(np.reshape(image, (len(self.pixels), -1)), np.float32)
        trust = np.ones(len(values), np.float32) if weights is None else np.sqrt(weights, dtype="f4").ravel()
        phase = 2 * math.pi * day / DAYS_PER_YEAR
        cos, sin, cos2, sin2 = math.cos(phase), math.sin(phase), math.cos(2 * phase), math.sin(2 * phase)
        basis = np.array([1, cos, sin, cos2, sin2])
        slip = np.array([0, -sin, cos, -2 * sin2, 2 * cos2]) * (2 * math.pi * _SEASON_SLIP / DAYS_PER_YEAR)
        edges, shared = self._weather(values, basis) if self.rule.neighbours else NO_WEATHER
        found = np.empty((len(values), len(BREAK.descr)), np.float64)
        count = _update(
            self.pixels, values, trust, float(day), basis, slip, edges, shared, *self.rule.for_kernel, found
        )
        return _as_breaks(found[:count].T)

    @property
    def run(self) -> Integers:
        """Each pixel's present number of unusual looks, which is negative for a fall."""
        return self.pixels[:, _RUN].astype(np.int16)

    @property
    def watching(self) -> Mask:
        """The pixels that have history enough."""
        span = self.pixels[:, _LAST] - self.pixels[:, _FIRST]
        return np.asarray((span >= _LEARNING_DAYS) & (self.pixels[:, _COUNT] >= _LEARNING_LOOKS))

    def unconfirmed(self) -> np.ndarray:
        """The runs that one more look could confirm, as breaks whose `found` is NaN."""
        near = (np.abs(self.run) >= self.rule.looks - 1) & (
            self.pixels[:, _EVIDENCE] > self.rule.limits[1] / 2
        )
        near &= (self.run < 0) | (self.pixels[:, _LAST] - self.pixels[:, _LOST] > _REGROWTH_DAYS)
        own, nbr = self.pixels[near], self.rule.index("nbr")
        means = own[:, _SIGNALS + _TOTAL :: _EACH] / own[:, [_WEIGHT]]
        unknown = np.full(len(own), np.nan)
        dnbr = -means[:, nbr] if nbr >= 0 else unknown
        columns = np.flatnonzero(near), own[:, _BEFORE], own[:, _ONSET], unknown, means[:, 0], dnbr
        return _as_breaks(np.array([*columns, np.sign(own[:, _RUN])]))

    def _weather(self, values: Floats, basis: Floats) -> tuple[Floats, Floats]:
        known = np.isfinite(values[:, 0]) & (self.pixels[:, _COUNT] >= 3)
        calm = known & (self.pixels[:, _RUN] == 0)
        # A patch that is changing must not be its own excuse.
        chosen = np.flatnonzero(calm if 2 * calm.sum() > known.sum() else known)
        chosen = chosen[:: len(chosen) // 2000 + 1]  # whose median is far surer than any one of them
        terms = self.pixels[chosen, _SIGNALS:].reshape(len(chosen), values.shape[1], _EACH)[..., :_TERMS]
        return shared_departures(values[chosen], (terms * basis).sum(axis=2))


def _as_breaks(columns: Floats) -> np.ndarray:
    breaks = np.empty(columns.shape[1], BREAK)
    for name, column in zip(BREAK.names or (), columns, strict=True):
        breaks[name] = column
    return breaks


@kernel
def _update(
    pixels: Floats,
    values: Floats,
    trust: Floats,
    day: float,
    basis: Floats,
    slip: Floats,
    edges: Floats,
    shared: Floats,
    table: Floats,
    numbers: tuple[float, ...],
    places: tuple[int, ...],
    found: Floats,
) -> int:
    """Writes a row of `found` for each break that is confirmed, and gives their number."""
    (allowance, limit, most, sensitivity, least), (looks, blue, red, nbr) = numbers, places
    signals, count = values.shape[1], 0
    departure, own, slope, gain = np.zeros(signals), np.zeros(signals), np.zeros(signals), np.zeros(_TERMS)
    season = day / DAYS_PER_YEAR % 1 * _SEASONS
    early, late, share = _SCATTER + int(season), _SCATTER + (int(season) + 1) % _SEASONS, season % 1
    for pixel in range(len(values)):
        state, look = pixels[pixel], values[pixel]
        if not math.isfinite(look[0]):
            continue
        gap = _predict(state, look, day, basis, slip, table, departure, slope)
        doubt = _spread(state, basis, gain)

        like = 0
        while like < len(edges) and look[0] - departure[0] > edges[like]:
            like += 1
        weather = len(shared) > 0 and _is_weather(state, shared[like, 0], least, slope[0])
        score = says = alone = rise = fall = 0.0
        for i in range(signals):
            if math.isfinite(look[i]):
                common = shared[like, i] if weather else 0.0
                own[i] = departure[i] - common
                noise = max(state[_SIGNALS + _EACH * i + _VARIANCE], table[i, 1] ** 2)
                deviations = own[i] / math.sqrt(noise * (1 + doubt) + slope[i] ** 2 + (_UNEVEN * common) ** 2)
                score, says = score + table[i, 0] * deviations, says + abs(table[i, 0])
                alone = alone if i else _OWN_SAY * deviations
                size = math.copysign(1, table[i, 0]) * departure[i] / table[i, 2]
                rise, fall = max(rise, size), max(fall, -size)
        score /= says
        score = alone if abs(alone) > abs(score) or alone * score < 0 < abs(alone) - allowance else score
        weight = trust[pixel] * (
            _clearness(state, look[blue], departure[blue], departure[red]) if blue > 0 else 1
        )
        scatter = (1 - share) * state[early] + share * state[late]
        square = min(score**2, _WILD**2 * scatter)
        score /= math.sqrt(max(scatter, 1))

        if day - state[_FIRST] >= _LEARNING_DAYS and state[_COUNT] >= _LEARNING_LOOKS:
            way, size = (1, rise) if score > 0 else (-1, fall)
            strength = min(sensitivity * abs(score), most)
            strength = min(strength, allowance * size) if size < 1 else strength
            if state[_RUN]:
                step = (strength if way * state[_RUN] > 0 else 0) - allowance
                state[_EVIDENCE] = min(state[_EVIDENCE] + weight * max(step, -_SETBACK), limit)
                if state[_EVIDENCE] <= 0:  # it came to nothing, so such looks belong to this season
                    rate = min(_SEASON_RATE * state[_WEIGHT], 0.5)
                    _learn_scatter(state, early, late, share, rate, state[_SQUARES] / state[_WEIGHT])
                    _end_run(state)
            if strength > allowance and not state[_RUN] and weight > _COUNTS:
                state[_EVIDENCE] = min(weight * (strength - allowance), limit)
                state[_BEFORE], state[_ONSET] = state[_CALM], day
            if strength > allowance and state[_EVIDENCE] and way * state[_RUN] >= 0:
                state[_RUN] += way * (weight > _COUNTS)
                state[_WEIGHT] += weight
                state[_SQUARES] += weight * square
                for i in range(signals):
                    state[_SIGNALS + _EACH * i + _TOTAL] += weight * departure[i]
                if state[_EVIDENCE] >= limit and abs(state[_RUN]) >= looks and weight > _COUNTS:
                    for i in range(signals):
                        departure[i] = state[_SIGNALS + _EACH * i + _TOTAL] / state[_WEIGHT]
                    if way < 0 or day - state[_LOST] > _REGROWTH_DAYS:
                        row, count = found[count], count + 1
                        row[0], row[1], row[2], row[3] = pixel, state[_BEFORE], state[_ONSET], day
                        row[4], row[6] = departure[0], way
                        row[5] = -departure[nbr] if nbr >= 0 and departure[nbr] else np.nan
                    state[_LOST], state[_CALM] = day if way < 0 else state[_LOST], day
                    _start_afresh(state, basis, gain, departure, table[0, 1])
                continue  # an unusual look is kept out of the history

        state[_COUNT] += weight
        rate = weight / min(state[_COUNT] + 2, _MEMORY)
        for i in range(signals):
            if math.isfinite(look[i]):
                place = _SIGNALS + _EACH * i + _VARIANCE
                wild = _WILD**2 * max(state[place], table[i, 1] ** 2)
                state[place] += rate * (min(own[i] ** 2 / (1 + doubt), wild) - state[place])
        _learn_scatter(state, early, late, share, _SEASON_RATE * weight * min(gap / _SEASON_STEP, 1), square)
        if weight > _COUNTS and abs(score) < allowance:
            state[_CALM] = day
        if state[_COUNT] > _LEARNING_LOOKS and abs(score) > _OUTLIER:
            weight *= (_OUTLIER / score) ** 2
        _correct(state, gain, doubt, departure, weight * (_DOUBTED if state[_RUN] else 1))
    return count


@kernel
def _predict(
    state: Floats,
    look: Floats,
    day: float,
    basis: Floats,
    slip: Floats,
    table: Floats,
    departure: Floats,
    slope: Floats,
) -> float:
    """Bring a pixel to this day, and fill in each signal's `departure` and `slope`. Gives the days passed."""
    new = not state[_SIGNALS + _VARIANCE]
    if new:
        state[_FIRST], state[_LAST], state[_CALM], state[_LOST] = day, day, day, -np.inf
        for season in range(_SEASONS):
            state[_SCATTER + season] = 1
    gap, state[_LAST] = day - state[_LAST], day
    for term in range(_TERMS):
        state[term * (term + 3) // 2] += _PRIOR[term] if new else _DRIFT[term] * gap
    for i in range(len(look)):
        place, departure[i], slope[i] = _SIGNALS + _EACH * i, 0, 0
        if math.isfinite(look[i]):
            if not state[place + _VARIANCE]:
                # A band that joins late has missed the quick learning of the start, so it is trusted less.
                state[place], state[place + _VARIANCE] = look[i], ((2 if new else 8) * table[i, 1]) ** 2
            departure[i] = look[i]
            for term in range(_TERMS):
                departure[i] -= state[place + term] * basis[term]
                slope[i] += state[place + term] * slip[term]
    return float(gap)


@kernel
def _spread(state: Floats, basis: Floats, gain: Floats) -> float:
    """The variance of what the model expects. `gain` becomes the covariance times the basis."""
    doubt = 0.0
    for i in range(_TERMS):
        gain[i] = 0
        for j in range(_TERMS):
            gain[i] += state[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] * basis[j]
        doubt += gain[i] * basis[i]
    return max(doubt, 0.0)


@kernel
def _correct(state: Floats, gain: Floats, doubt: float, departure: Floats, weight: float) -> None:
    """The Kalman filter's update. The signals have the same looks, and so share one covariance."""
    scale = weight / (1 + weight * doubt)
    for i in range(_TERMS):
        for signal in range(len(departure)):
            state[_SIGNALS + _EACH * signal + i] += scale * gain[i] * departure[signal]
        for j in range(i + 1):
            state[i * (i + 1) // 2 + j] -= scale * gain[i] * gain[j]


@kernel
def _start_afresh(state: Floats, basis: Floats, gain: Floats, change: Floats, noise: float) -> None:
    """Move the model to the new level. It is sure of this season, so it can watch on, but of no other."""
    square = min(change[0] ** 2 / max(state[_SIGNALS + _VARIANCE], noise**2), 1e3)  # float32 holds no more
    for term in range(_TERMS):
        state[term * (term + 3) // 2] += _AFTER_BREAK[term] * (square + _WILD**2)
    _correct(state, gain, _spread(state, basis, gain), change, 2.0)
    state[_SHARED] = 0
    _end_run(state)


@kernel
def _end_run(state: Floats) -> None:
    for field in range(_EVIDENCE, _SIGNALS):
        state[field] = 0
    for field in range(_SIGNALS + _TOTAL, len(state), _EACH):
        state[field] = 0


@kernel
def _learn_scatter(state: Floats, early: int, late: int, share: float, rate: float, square: float) -> None:
    state[early] += rate * (1 - share) * (square - state[early])
    state[late] += rate * share * (square - state[late])


@kernel
def _clearness(state: Floats, blue: float, blue_rise: float, red_rise: float) -> float:
    """From 0 to 1: low if a look is bluer than bared soil explains, unless it has stayed just so."""
    haze = max(blue_rise - _SOIL_BLUE * max(red_rise, 0), 0) / _HAZY_BLUE
    alike = haze > 1 and abs(blue_rise - state[_HAZE]) < _ALIKE * blue_rise and blue < _SNOW
    state[_HAZE], state[_HAZY] = blue_rise if haze > 1 else 0, state[_HAZY] + 1 if alike else 0
    return 1.0 if state[_HAZY] >= _LASTING else 1 / (1 + haze**4)


@kernel
def _is_weather(state: Floats, shared: float, least: float, slope: float) -> bool:
    """Drought and a late spring creep in, and go only so far. Fire comes between one look and the next."""
    furthest = max(least, _SHARED_STEPS * state[_SHARED_STEP])
    step, early = min(abs(shared - state[_SHARED]), furthest), _WILD * abs(slope)
    creeps = abs(shared) < min(abs(state[_SHARED]) + furthest, _SHARED_REACH * furthest) + early
    state[_SHARED_STEP] += (step - state[_SHARED_STEP]) / min(state[_COUNT] + 1, _MEMORY)
    state[_SHARED] = shared if creeps else state[_SHARED]
    return bool(creeps)

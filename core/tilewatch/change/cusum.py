"""The break monitor's compiled steps, which take one pixel through one look.

Each signal of a pixel has a mean and two annual harmonics, which a Kalman filter follows. A look's departures
from them are joined into one score, and a cumulative sum (CUSUM) gathers the scores as evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask, Record, Records
from tilewatch.kernels import kernel

_Terms = tuple[float, ...]  # a number for each term of the model


class Limits(NamedTuple):
    """The CUSUM's limits, in deviations."""

    allowance: float  # the score past which a look is unusual
    evidence: float  # the sum of what lies past the allowance, that confirms a break


class Tuning(NamedTuple):
    """The monitor's constants. Those marked "tuned" were chosen on the points of `benchmarks/alerts.py`."""

    # The model. Its variances are one for each term, in units of the noise's variance.
    learning_days: int = 350  # every season is seen once
    prior: _Terms = (400.0, 25.0, 25.0, 8.0, 8.0)  # a season swings by some five times the noise
    drift: _Terms = (2e-4, 3e-5, 3e-5, 3e-5, 3e-5)  # a day. Tuned: growth, and not one dry season
    after_break: _Terms = (0.3, 0.075, 0.075, 0.015, 0.015)  # shares of the break's square
    largest_square: float = 1e3  # of a break, in variances: single precision holds no more
    break_weight: float = 2.0  # looks, for which the mean of a confirmed run counts in the new model
    doubted: float = 0.3  # the weight with which an ordinary look teaches, in the midst of unusual ones
    # The noise.
    first_noise: float = 2.0  # times a signal's least noise, until its own is measured
    first_looks: int = 2  # for which that guess counts
    memory: int = 100  # looks, over which the noise is measured
    wild: float = 3.0  # deviations, at which a look is clipped when it measures the noise
    season_rate: float = 0.05  # the share by which a look moves its season's scatter. Tuned
    season_slip: int = 4  # days: a standard deviation of when a season comes. Tuned
    # The evidence.
    together: Limits = Limits(2.1, 4.0)  # tuned
    alone: Limits = Limits(2.6, 6.5)  # tuned: with no band to bear it out, cloud and drought mimic loss
    own_say: float = 0.5  # of the variable's own score, that always stands: water and char darken SWIR
    setback: float = 2.0  # the most evidence that one look takes away, which is half the limit or less
    counts: float = 0.3  # the least weight of a look that counts as one
    regrowth_days: int = 730  # a gain so soon after a loss is what grows back, and no news
    # Haze.
    soil_blue: float = 0.5  # of its rise in red, that bared soil adds to blue
    hazy_blue: float = 0.01  # reflectance: this much more blue halves a look's weight
    alike: float = 0.25  # of a rise in blue. Haze varies by more than this from look to look
    lasting: int = 2  # looks. What is so often the same again is ground
    # Fields, whose harvests are no loss. Tuned on Mato Grosso's, so as to spare broadleaf forest.
    erratic: float = 0.5  # least changes of noise: crops keep to no yearly curve, as leaves do
    sown: float = 2.5  # least changes above bare soil, which is a crop
    field_days: int = 400  # since it last greened from bare soil: a year, and a late sowing
    # Weather.
    known_looks: int = 3  # before which a pixel's departure says nothing of the weather
    fewest_pixels: int = 16  # among fewer, one small patch would be the majority
    classes: int = 4  # of pixels: enough to part forest from fields
    class_pixels: int = 100  # at the least, so that a class is wider than a clearing
    weather_steps: float = 3.0  # times its usual step: the furthest that weather goes between two looks
    uneven: float = 0.4  # of a shared departure: how much pixels differ in their answer to the same weather


# It lies beside the kernels because numba compiles it in, and looks for changes only in their own file.
TUNING = Tuning()
_TERMS = 5  # a mean, and a sine and a cosine for the year and for the half year
_SEASONS = 8  # parts of the year, each with its own scatter

STATE = np.dtype(
    [
        ("covariance", "f4", _TERMS * (_TERMS + 1) // 2),  # of the terms: its lower triangle, row by row
        ("scatter", "f4", _SEASONS),  # the mean square of the scores
        ("count", "f4"),  # the weight of the ordinary looks
        ("first", "f4"),  # the day of the first look
        ("last", "f4"),  # of the last
        ("calm", "f4"),  # of the last ordinary one
        ("lost", "f4"),  # of the last loss
        ("shared", "f4"),  # the last departure that was put down to weather
        ("shared_step", "f4"),  # how far that usually moves between looks
        ("haze", "f4"),  # the last look's rise in blue, if it was hazy
        ("hazy", "f4"),  # how many looks in a row have had that rise again
        ("bare", "f4"),  # how many looks in a row have shown bare soil
        ("greened", "f4"),  # the last day on which it was seen green again after that
        ("evidence", "f4"),  # this and the rest are of the present run of unusual looks
        ("run", "f4"),  # their number, which is negative for a fall
        ("before", "f4"),  # the last calm day before them
        ("onset", "f4"),  # the day of the first
        ("weight", "f4"),  # the sum of their weights
        ("squares", "f4"),  # the weighted sum of their scores' squares
    ]
)
# A pixel has one for each signal. `total` is the weighted sum of the run's departures.
MODEL = np.dtype([("terms", "f4", _TERMS), ("variance", "f4"), ("total", "f4")])
# A `Signal`, with its `value` in the look at hand, that value's `departure` from the model, the part of this
# that is the pixel's `own` and not weather, and the `slope` by which a late season would move the value.
READING = np.dtype([(e, "f8") for e in ("say", "noise", "enough", "value", "departure", "own", "slope")])
# `before` is the day of the last ordinary look, `onset` of the first unusual one, and `found` of the one that
# confirmed it. `change` is the mean departure of the unusual looks, and `dnbr` the same for the fall in NBR.
# `way` is -1 for a loss and 1 for a gain: the sign of `change`, unless only other bands showed the break.
# `level` is the variable's mean over the year, as it stood before the break. `decibels` is the change in
# backscatter. It is NaN unless radar saw the break, and `change` is NaN if only radar did.
_MEASURES = ("before", "onset", "found", "change", "dnbr", "decibels")
BREAK = np.dtype([("pixel", "i4"), *((name, "f4") for name in _MEASURES), ("way", "i1"), ("level", "f4")])


class Watch(NamedTuple):
    """A `Rule` in numbers. `blue`, `red` and `nbr` are places among the signals, or -1."""

    limits: Limits
    sensitivity: float
    least_change: float
    soil: tuple[float, float]
    looks: int
    blue: int
    red: int
    nbr: int


class Today(NamedTuple):
    """A day, what each term is multiplied by on it, and how a late season would move that.

    It lies between the seasons `early` and `late`, and has come `share` of the way.
    """

    day: float
    basis: _Terms
    slip: _Terms
    early: int
    late: int
    share: float

    @classmethod
    def of(cls, day: float) -> "Today":
        phase = 2 * math.pi * day / DAYS_PER_YEAR
        basis = (1.0, math.cos(phase), math.sin(phase), math.cos(2 * phase), math.sin(2 * phase))
        shift = 2 * math.pi * TUNING.season_slip / DAYS_PER_YEAR
        slip = (0.0, -basis[2] * shift, basis[1] * shift, -2 * basis[4] * shift, 2 * basis[3] * shift)
        season = float(day) / DAYS_PER_YEAR % 1 * _SEASONS
        return cls(float(day), basis, slip, int(season), (int(season) + 1) % _SEASONS, season % 1)


class Image(NamedTuple):
    """`values` as (pixel, signal), the roots of the looks' weights, and the fields of the day's `Weather`."""

    values: Floats
    trust: Floats
    edges: Floats
    shared: Floats


class _Look(NamedTuple):
    score: float  # in deviations of its season
    square: float  # of the score before that scaling, clipped
    weight: float


@kernel
def take_image(
    states: Records, models: Records, readings: Records, image: Image, today: Today, watch: Watch
) -> Records:
    """Take each pixel through its look, and give the breaks that this confirms.

    The steps are all called from here, since numba counts references to an array that a step hands on to
    another, and that doubles the time.
    """
    found = np.empty(len(states), BREAK)
    count = 0
    for pixel in range(len(states)):
        if not math.isfinite(image.values[pixel, 0]):
            continue
        state = states[pixel]
        its_models = models[pixel]
        for i in range(len(readings)):
            readings[i].value = image.values[pixel, i]
        _advance(state, its_models, today)
        _depart(its_models, readings, today)
        _discount_weather(state, readings, image, watch)
        gain = _gain(state, today)
        doubt = _doubt(gain, today)
        clearness = _clearness(state, readings[watch.blue], readings[watch.red]) if watch.blue > 0 else 1.0
        score = _score(its_models, readings, doubt, watch)
        look = _in_season(state, today, score, image.trust[pixel] * clearness)
        excess = _strength(readings, look.score, watch) - watch.limits.allowance
        _note_soil(state, readings[0].value, look, today, watch)
        if not state.run and _is_field(state, its_models[0], today.day, watch):
            excess = 0.0
        if state.run and not _weigh_evidence(state, look, excess, watch):
            _dismiss_run(state, its_models, today)
        if not _joins_run(state, look, excess, today, watch):
            _learn_noise(state, its_models, readings, look.weight, doubt)
            _learn_scatter(state, today, look.weight, look.square)
            teaches = look.weight * (TUNING.doubted if state.run else 1.0)
            _correct(state, its_models, readings, gain, doubt, teaches)
            if look.weight > TUNING.counts and abs(look.score) < watch.limits.allowance:
                state.calm = today.day
            continue
        _extend_run(state, its_models, readings, look)
        if _is_confirmed(state, look, watch):
            if state.run < 0 or today.day - state.lost > TUNING.regrowth_days:
                _report(found[count], state, its_models, today, watch)
                found[count].pixel = pixel
                count += 1
            _start_afresh(state, its_models, readings, today)
    return found[:count].copy()


@kernel
def _advance(state: Record, models: Records, today: Today) -> None:
    """Bring a pixel to this day. Its model grows less sure with the days that have passed."""
    new = not models[0].variance
    if new:
        state.first = today.day
        state.last = today.day
        state.calm = today.day
        state.lost = -np.inf
        state.greened = -np.inf
        for season in range(_SEASONS):
            state.scatter[season] = 1
    gap = today.day - state.last
    state.last = today.day
    for term in range(_TERMS):
        state.covariance[_cell(term, term)] += TUNING.prior[term] if new else TUNING.drift[term] * gap


@kernel
def _depart(models: Records, readings: Records, today: Today) -> None:
    """Each signal's departure from its model, and the model's slope."""
    for i in range(len(readings)):
        model = models[i]
        reading = readings[i]
        departure = 0.0
        slope = 0.0
        if math.isfinite(reading.value):
            if not model.variance:
                model.terms[0] = reading.value
                model.variance = (TUNING.first_noise * reading.noise) ** 2
            departure = reading.value
            for term in range(_TERMS):
                departure -= model.terms[term] * today.basis[term]
                slope += model.terms[term] * today.slip[term]
        reading.departure = departure
        reading.own = departure
        reading.slope = slope


@kernel
def _discount_weather(state: Record, readings: Records, image: Image, watch: Watch) -> None:
    """Take off what the pixel's class shares, if that can be weather."""
    like = 0
    while like < len(image.edges) and readings[0].value - readings[0].departure > image.edges[like]:
        like += 1
    if len(image.shared) and _creeps(state, image.shared[like, 0], readings[0].slope, watch):
        for i in range(len(readings)):
            readings[i].own -= image.shared[like, i]


@kernel
def _creeps(state: Record, shared: float, slope: float, watch: Watch) -> bool:
    """Drought and a late spring creep in. Fire comes between one look and the next."""
    stride = max(watch.least_change, TUNING.weather_steps * state.shared_step)
    creeps: bool = abs(shared) < abs(state.shared) + stride + TUNING.wild * abs(slope)
    step = min(abs(shared - state.shared), stride)
    state.shared_step += (step - state.shared_step) / min(state.count + 1, TUNING.memory)
    if creeps:
        state.shared = shared
    return creeps


@kernel
def _clearness(state: Record, blue: Record, red: Record) -> float:
    """From 0 to 1: low if a look is bluer than bared soil explains, unless it has stayed just so."""
    haze: float = max(blue.departure - TUNING.soil_blue * max(red.departure, 0), 0) / TUNING.hazy_blue
    alike = haze > 1 and abs(blue.departure - state.haze) < TUNING.alike * blue.departure
    state.hazy = state.hazy + 1 if alike else 0
    state.haze = blue.departure if haze > 1 else 0
    return 1.0 if state.hazy >= TUNING.lasting else 1 / (1 + haze**4)


@kernel
def _score(models: Records, readings: Records, doubt: float, watch: Watch) -> float:
    """The weighted mean of the signals' deviations, unless the variable alone is unusual and says more."""
    score = 0.0
    says = 0.0
    for i in range(len(readings)):
        if math.isfinite(readings[i].value):
            score += readings[i].say * _deviations(models[i], readings[i], doubt)
            says += abs(readings[i].say)
    score /= says
    alone = TUNING.own_say * _deviations(models[0], readings[0], doubt)
    return alone if abs(alone) > watch.limits.allowance and score / alone < 1 else score


@kernel
def _deviations(model: Record, reading: Record, doubt: float) -> float:
    """A signal's own departure, over the error that is expected of it."""
    uneven = TUNING.uneven * (reading.departure - reading.own)
    return float(reading.own / math.sqrt(_noise(model, reading) * (1 + doubt) + reading.slope**2 + uneven**2))


@kernel
def _noise(model: Record, reading: Record) -> float:
    """As a variance."""
    return float(max(model.variance, reading.noise**2))


@kernel
def _in_season(state: Record, today: Today, score: float, weight: float) -> _Look:
    """A score counts for less in a season in which the pixel has often been erratic."""
    scatter = (1 - today.share) * state.scatter[today.early] + today.share * state.scatter[today.late]
    return _Look(score / math.sqrt(max(scatter, 1)), min(score**2, TUNING.wild**2 * scatter), weight)


@kernel
def _strength(readings: Records, score: float, watch: Watch) -> float:
    """What a score counts for. It stays under the allowance unless some signal has moved far enough."""
    size = 0.0
    for i in range(len(readings)):
        way = math.copysign(1, readings[i].say * score)
        size = max(size, way * readings[i].departure / readings[i].enough)
    strength = watch.sensitivity * abs(score)
    return min(strength, watch.limits.allowance * size) if size < 1 else strength


@kernel
def _note_soil(state: Record, value: float, look: _Look, today: Today, watch: Watch) -> None:
    """Keep track of when the pixel last greened from bare soil."""
    if look.weight <= TUNING.counts:
        return
    if watch.soil[0] < value < watch.soil[1]:
        state.bare += 1
    elif state.bare < TUNING.lasting:
        state.bare = 0
    elif value > watch.soil[1] + TUNING.sown * watch.least_change:
        state.greened = today.day
        state.bare = 0


@kernel
def are_fields(states: Records, models: Records, days: Floats, watch: Watch) -> Mask:
    """Whether each pixel is a field on its day."""
    found = np.empty(len(states), np.bool_)
    for pixel in range(len(states)):
        found[pixel] = _is_field(states[pixel], models[pixel, 0], days[pixel], watch)
    return found


@kernel
def _is_field(state: Record, model: Record, day: float, watch: Watch) -> bool:
    erratic = model.variance > (TUNING.erratic * watch.least_change) ** 2
    return bool(erratic and day - state.greened < TUNING.field_days)


@kernel
def _weigh_evidence(state: Record, look: _Look, excess: float, watch: Watch) -> bool:
    """The CUSUM's step, in the midst of a run. Gives whether any evidence is left."""
    step = excess if look.score * state.run > 0 else -watch.limits.allowance
    state.evidence = min(state.evidence + look.weight * max(step, -TUNING.setback), watch.limits.evidence)
    return bool(state.evidence > 0)


@kernel
def _dismiss_run(state: Record, models: Records, today: Today) -> None:
    """It came to nothing, so such looks belong to this season."""
    _learn_scatter(state, today, state.weight, state.squares / state.weight)
    _end_run(state, models)


@kernel
def _joins_run(state: Record, look: _Look, excess: float, today: Today, watch: Watch) -> bool:
    """Whether a look is unusual, and goes the way of the present run or opens one."""
    if excess <= 0 or today.day - state.first < TUNING.learning_days:
        return False
    if state.run:
        return bool(look.score * state.run > 0)
    if look.weight <= TUNING.counts:
        return False
    state.evidence = min(look.weight * excess, watch.limits.evidence)
    state.before = state.calm
    state.onset = today.day
    return True


@kernel
def _extend_run(state: Record, models: Records, readings: Records, look: _Look) -> None:
    """An unusual look is kept here, and out of the history."""
    if look.weight > TUNING.counts:
        state.run += np.sign(look.score)
    state.weight += look.weight
    state.squares += look.weight * look.square
    for i in range(len(readings)):
        models[i].total += look.weight * readings[i].departure


@kernel
def _is_confirmed(state: Record, look: _Look, watch: Watch) -> bool:
    enough = state.evidence >= watch.limits.evidence and abs(state.run) >= watch.looks
    return bool(enough and look.weight > TUNING.counts)


@kernel
def _report(found: Record, state: Record, models: Records, today: Today, watch: Watch) -> None:
    found.before = state.before
    found.onset = state.onset
    found.found = today.day
    found.change = models[0].total / state.weight
    has_nbr = watch.nbr >= 0 and models[watch.nbr].total != 0
    found.dnbr = -models[watch.nbr].total / state.weight if has_nbr else np.nan
    found.decibels = np.nan
    found.way = np.sign(state.run)
    found.level = models[0].terms[0]


@kernel
def _start_afresh(state: Record, models: Records, readings: Records, today: Today) -> None:
    """Move the model to the new level. It is sure of this season, so it can watch on, but of no other."""
    for i in range(len(readings)):
        readings[i].departure = models[i].total / state.weight
    square = min(readings[0].departure ** 2 / _noise(models[0], readings[0]), TUNING.largest_square)
    for term in range(_TERMS):
        state.covariance[_cell(term, term)] += TUNING.after_break[term] * (square + TUNING.wild**2)
    gain = _gain(state, today)
    _correct(state, models, readings, gain, _doubt(gain, today), TUNING.break_weight)
    if state.run < 0:
        state.lost = today.day
    state.calm = today.day
    _end_run(state, models)


@kernel
def _end_run(state: Record, models: Records) -> None:
    state.evidence = 0
    state.run = 0
    state.before = 0
    state.onset = 0
    state.weight = 0
    state.squares = 0
    for i in range(len(models)):
        models[i].total = 0


@kernel
def _learn_noise(state: Record, models: Records, readings: Records, weight: float, doubt: float) -> None:
    state.count += weight
    rate = weight / min(state.count + TUNING.first_looks, TUNING.memory)
    for i in range(len(readings)):
        if math.isfinite(readings[i].value):
            wild = TUNING.wild**2 * _noise(models[i], readings[i])
            square = min(readings[i].own ** 2 / (1 + doubt), wild)
            models[i].variance += rate * (square - models[i].variance)


@kernel
def _learn_scatter(state: Record, today: Today, weight: float, square: float) -> None:
    rate = min(TUNING.season_rate * weight, 1)  # or a long run could make a scatter negative
    state.scatter[today.early] += rate * (1 - today.share) * (square - state.scatter[today.early])
    state.scatter[today.late] += rate * today.share * (square - state.scatter[today.late])


@kernel
def _correct(
    state: Record, models: Records, readings: Records, gain: _Terms, doubt: float, weight: float
) -> None:
    """The Kalman filter's update. The signals have the same looks, and so share one covariance."""
    scale = weight / (1 + weight * doubt)
    for i in range(len(readings)):
        for term in range(_TERMS):
            models[i].terms[term] += scale * gain[term] * readings[i].departure
    for term in range(_TERMS):
        for other in range(term + 1):
            state.covariance[_cell(term, other)] -= scale * gain[term] * gain[other]


@kernel
def _gain(state: Record, today: Today) -> _Terms:
    """Each term's covariance with what the model expects today."""

    def of(term: int) -> float:
        total = 0.0
        for other in range(_TERMS):
            total += state.covariance[_cell(term, other)] * today.basis[other]
        return total

    return of(0), of(1), of(2), of(3), of(4)


@kernel
def _doubt(gain: _Terms, today: Today) -> float:
    """The variance of what the model expects today."""
    doubt = 0.0
    for term in range(_TERMS):
        doubt += gain[term] * today.basis[term]
    return max(doubt, 0.0)


@kernel
def _cell(term: int, other: int) -> int:
    """Where two terms' covariance lies in the lower triangle."""
    row = max(term, other)
    return row * (row + 1) // 2 + min(term, other)

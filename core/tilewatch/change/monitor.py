"""Abrupt change, watched for look by look against each pixel's own seasonal history.

A pixel's state has a fixed size, so a look costs the same however long the history is. `cusum.py` has the
steps that change it, and their constants.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, Records
from tilewatch.change import cusum
from tilewatch.change.cusum import BREAK as BREAK
from tilewatch.change.cusum import MODEL, STATE, TUNING
from tilewatch.change.signals import Signal
from tilewatch.change.weather import NO_WEATHER, Weather, shared_departures, telling
from tilewatch.compositing.variables import NO_SOIL

# What a look's score is multiplied by.
SENSITIVITIES = {"low": 0.8, "medium": 1.0, "high": 1.25}

_STATE_FIELDS = STATE.itemsize // np.float32().itemsize
_MODEL_FIELDS = MODEL.itemsize // np.float32().itemsize


@dataclass(frozen=True)
class Rule:
    """What a monitor reads, and when it confirms: after `looks` unusual looks at the least.

    `neighbours` tells the caller to learn each day's weather, and to give it to `Monitor.update`.
    With `harvests`, fields are watched as any other ground is. `radar` names the backscatter by which a dip
    is measured, if a `JointMonitor` is to watch that too; `signals` may then be empty. With `one_scene`, what
    all the pixels share of a pass is taken off, even without `neighbours`.
    """

    signals: tuple[Signal, ...]
    looks: int = 3
    sensitivity: str = "medium"
    neighbours: bool = True
    harvests: bool = False
    radar: str = ""
    one_scene: bool = False

    @property
    def has_weather(self) -> bool:
        return self.neighbours or self.one_scene

    def index(self, *names: str) -> int:
        """The place of the signal that has one of these names, or -1."""
        return next((i for i, each in enumerate(self.signals) if each.name in names), -1)

    @cached_property
    def watch(self) -> cusum.Watch:
        return cusum.Watch(
            limits=TUNING.together if len(self.signals) > 1 else TUNING.alone,
            sensitivity=SENSITIVITIES[self.sensitivity],
            least_change=float(self.signals[0].variable.least_change),
            soil=NO_SOIL if self.harvests else self.signals[0].variable.soil,
            looks=self.looks,
            blue=self.index("blue", "green"),
            red=self.index("red"),
            nbr=self.index("nbr"),
        )


@dataclass
class Monitor:
    """The state of some pixels, as (pixel, field). A row holds a `STATE`, and a `MODEL` for each signal.

    >>> from tilewatch.change.signals import signals_of
    >>> from tilewatch.compositing.variables import VARIABLES
    >>> monitor = Monitor.start(1, Rule(signals_of(VARIABLES["ndvi"], [])))
    >>> days = np.arange(0, 900, 10)
    >>> ndvi = 0.6 + 0.2 * np.sin(days / 58.13) - 0.3 * (days >= 800)
    >>> (found,) = np.concatenate([monitor.update(*each) for each in zip(ndvi, days)])
    >>> found["onset"].item(), found["found"].item(), round(found["change"].item(), 1)
    (800.0, 820.0, -0.3)
    """

    pixels: Floats
    rule: Rule

    @classmethod
    def start(cls, count: int, rule: Rule) -> "Monitor":
        return cls(np.zeros((count, cls.fields(rule)), np.float32), rule)

    @staticmethod
    def fields(rule: Rule) -> int:
        return _STATE_FIELDS + _MODEL_FIELDS * len(rule.signals)

    def weather(self, image: Floats, day: float) -> Weather:
        """What like pixels share of an image's departures. Ask before `update` takes that image in."""
        values = self._values(image)
        known = np.isfinite(values[:, 0]) & (self._states["count"] >= TUNING.known_looks)
        chosen = telling(known, self._states["run"] != 0)
        expected = (self._models["terms"][chosen] * cusum.Today.of(day).basis).sum(axis=2)
        return shared_departures(values[chosen], expected)

    def update(
        self,
        image: Floats,
        day: float,
        weights: Floats | None = None,
        weather: Weather = NO_WEATHER,
        lags: Floats | None = None,
    ) -> Records:
        """Take in one image, and give the breaks that it confirms. No pixel's answer depends on another.

        `image` has the rule's signals on its last axis, and NaN where there is no look. `weights` are the
        inverses of the looks' variances, with a plain look as 1. `weather` may come from another monitor
        with the same rule, such as one of a sample of the tile. `lags` are the days after `day` on which a
        composite's pixels were seen, by which breaks are dated.
        """
        values = self._values(image)
        trust = np.ones(len(values), np.float32) if weights is None else np.sqrt(weights, dtype="f4").ravel()
        readings = np.zeros(len(self.rule.signals), cusum.READING)
        readings[["say", "noise", "enough"]] = [(e.say, e.noise, e.enough) for e in self.rule.signals]
        looks = cusum.Image(values, trust, *weather)
        today = cusum.Today.of(day)
        states = self._states
        if lags is None:
            return cusum.take_image(states, self._models, readings, looks, today, self.rule.watch)
        earlier = {name: states[name].copy() for name in ("calm", "onset")}
        found = cusum.take_image(states, self._models, readings, looks, today, self.rule.watch)
        for name, days in earlier.items():
            states[name] += np.nan_to_num(lags).ravel() * ((states[name] == day) & (days != day))
        return _in_sequence(found)

    @property
    def run(self) -> Integers:
        """Each pixel's present number of unusual looks, which is negative for a fall."""
        return self._states["run"].astype(np.int16)

    @property
    def watching(self) -> Mask:
        """The pixels that have history enough."""
        return np.asarray(self._states["last"] - self._states["first"] >= TUNING.learning_days)

    @property
    def calm(self) -> Floats:
        """The day of each pixel's last ordinary look."""
        return self._states["calm"]

    @property
    def share(self) -> Floats:
        """Of the evidence that would confirm a break."""
        return np.asarray(self._states["evidence"] / self.rule.watch.limits.evidence)

    def levels(self, pixels: Integers) -> Floats:
        """The variable's mean over the year. NaN for a pixel that has had no look."""
        models = self._models[pixels, 0]
        return np.where(models["variance"] > 0, models["terms"][:, 0], np.nan)

    def are_fields(self, pixels: Integers, days: float | Floats) -> Mask:
        each_day = np.full(len(pixels), days, float)
        return cusum.are_fields(self._states[pixels], self._models[pixels], each_day, self.rule.watch)

    def unconfirmed(self) -> Records:
        """The runs that one more look could confirm."""
        states = self._states
        near = (np.abs(self.run) >= self.rule.looks - 1) & (self.share > 1 / 2)
        return self.runs(near & ((self.run < 0) | (states["last"] - states["lost"] > TUNING.regrowth_days)))

    def runs(self, chosen: Mask) -> Records:
        """The present runs of some pixels, as breaks whose `found` is NaN."""
        states = self._states
        watch = self.rule.watch
        means = self._models["total"][chosen] / states["weight"][chosen, None]
        breaks = np.empty(len(means), BREAK)
        breaks["pixel"] = np.flatnonzero(chosen)
        breaks["before"] = states["before"][chosen]
        breaks["onset"] = states["onset"][chosen]
        breaks["found"] = np.nan
        breaks["change"] = means[:, 0]
        breaks["dnbr"] = -means[:, watch.nbr] if watch.nbr >= 0 else np.nan
        breaks["decibels"] = np.nan
        breaks["way"] = np.sign(states["run"][chosen])
        breaks["level"] = self._models["terms"][chosen, 0, 0]
        return _in_sequence(breaks)

    @property
    def _states(self) -> Records:
        return self.pixels[:, :_STATE_FIELDS].view(STATE)[:, 0]

    @property
    def _models(self) -> Records:
        return self.pixels[:, _STATE_FIELDS:].view(MODEL)

    def _values(self, image: Floats) -> Floats:
        return np.ascontiguousarray(np.reshape(image, (len(self.pixels), len(self.rule.signals))), np.float32)


def _in_sequence(breaks: Records) -> Records:
    """Terra's composites overlap Aqua's, so a look's own day may be later than the next image's first."""
    breaks["onset"] = np.fmin(breaks["onset"], breaks["found"])
    breaks["before"] = np.fmin(breaks["before"], breaks["onset"])
    return breaks

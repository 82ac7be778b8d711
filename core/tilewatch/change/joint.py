"""One monitor for optical looks and radar, which adds up the evidence of both.

Each sensor keeps its own history and its own run of unusual looks. Either confirms a loss by itself. Together
they do so once their shares of the evidence add up to one. A loss is reported once, by whichever is first.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, Records
from tilewatch.change import radar
from tilewatch.change.dips import TUNING
from tilewatch.change.monitor import BREAK, Monitor, Rule
from tilewatch.change.radar import RadarMonitor
from tilewatch.change.weather import NO_WEATHER, Weather


class Weathers(NamedTuple):
    optical: Weather = NO_WEATHER
    radar: Weather = NO_WEATHER


def signal_count(rule: Rule) -> int:
    """The length of an image's last axis: the rule's optical signals, and then any of radar."""
    return len(rule.signals) + len(radar.SIGNALS) * bool(rule.radar)


def joined_values(rule: Rule, optical: Floats | None = None, passed: Floats | None = None) -> Floats:
    """An image from either sensor's signals, or from both."""
    if optical is not None and not rule.radar:
        return optical
    given = next(each for each in (optical, passed) if each is not None)
    values = np.full((*given.shape[:-1], signal_count(rule)), np.nan, np.float32)
    if optical is not None:
        values[..., : len(rule.signals)] = optical
    if passed is not None:
        values[..., len(rule.signals) :] = passed
    return values


@dataclass
class JointMonitor:
    """The state of some pixels, as (pixel, field): the optical monitor's, and then the radar's.

    The rule may have either sensor alone. The methods are those of `Monitor`.
    """

    pixels: Floats
    rule: Rule

    @classmethod
    def start(cls, count: int, rule: Rule) -> "JointMonitor":
        fields = Monitor.fields(rule) * bool(rule.signals) + radar.FIELDS * bool(rule.radar)
        return cls(np.zeros((count, fields), np.float32), rule)

    @cached_property
    def _optical(self) -> Monitor:
        return Monitor(self.pixels[:, : Monitor.fields(self.rule)], self.rule)

    @cached_property
    def _radar(self) -> RadarMonitor:
        return RadarMonitor(self.pixels[:, -radar.FIELDS :], self.rule)

    def weather(self, image: Floats, day: float) -> Weathers:
        if not self.rule.radar:
            return Weathers(self._optical.weather(image, day))
        optical, passed = self._split(image)
        of_radar = NO_WEATHER if passed is None else self._radar.weather(passed)
        if optical is None or not self.rule.neighbours:
            return Weathers(radar=of_radar)
        return Weathers(self._optical.weather(optical, day), of_radar)

    def update(
        self, image: Floats, day: float, weights: Floats | None, weather: Weathers, lags: Floats | None = None
    ) -> Records:
        if not self.rule.radar:
            return self._optical.update(image, day, weights, weather.optical, lags)
        optical, passed = self._split(image)
        found = [np.empty(0, BREAK)]
        if optical is not None:
            calm = self._optical.calm.copy()
            breaks = self._optical.update(optical, day, weights, weather.optical, lags)
            found.append(self._from_optical(breaks))
            self._radar.end_runs(self._stands(calm), day)
        if passed is not None:
            dips = self._radar.update(passed, day, weather.radar)
            found.append(self._reported(self._from_radar(dips, day)))
            self._radar.states["lost"][dips["pixel"]] = day  # ground that goes on darkening is one loss
        if self.rule.signals:
            found.append(self._reported(self._from_radar(self._radar.as_breaks(self._agreed, day), day)))
        return np.concatenate(found)

    @property
    def run(self) -> Integers:
        """The optical run, or where there is none, the radar's."""
        optical = self._optical.run if self.rule.signals else 0
        passes = self._radar.states["run"] if self.rule.radar else 0
        return np.where(optical != 0, optical, -passes).astype(np.int16)

    @property
    def watching(self) -> Mask:
        optical = self._optical.watching if self.rule.signals else False
        return np.asarray(optical | (self._radar.watching if self.rule.radar else False))

    def unconfirmed(self) -> Records:
        optical = self._optical.unconfirmed() if self.rule.signals else np.empty(0, BREAK)
        if not self.rule.radar:
            return optical
        dips = self._radar.as_breaks(self._radar.nearly_confirmed, np.nan)
        dips = dips[~np.isin(dips["pixel"], optical["pixel"])]
        optical = self._with_radar(optical[~self._is_told(optical, optical["onset"])])
        return np.concatenate([optical, self._from_radar(dips, self._radar.states["last"][dips["pixel"]])])

    def _split(self, image: Floats) -> tuple[Floats | None, Floats | None]:
        """Each sensor's signals, or None if it has no look."""
        optical, passed = np.split(image.reshape(len(self.pixels), -1), [len(self.rule.signals)], axis=1)
        return (
            optical if np.isfinite(optical[:, :1]).any() else None,
            passed if np.isfinite(passed[:, :-1]).any() else None,
        )

    def _stands(self, calm_before: Floats) -> Mask:
        """Where a clear look has just shown the ground as it always was, since the radar began to dip."""
        calm = self._optical.calm
        return np.asarray(
            self._optical.watching & (calm != calm_before) & (calm >= self._radar.states["onset"])
        )

    @property
    def _agreed(self) -> Mask:
        """Where both are falling, and have looks and evidence enough between them."""
        passes = self._radar.states["run"]
        looks = -self._optical.run
        enough = (looks + passes >= self.rule.looks) & (self._optical.share + self._radar.share >= 1)
        return np.asarray((looks > 0) & (passes > 0) & enough)

    def _from_optical(self, breaks: Records) -> Records:
        """Less the losses that radar has already told of."""
        states = self._radar.states
        told = self._is_told(breaks, breaks["found"])
        falls = breaks["way"] < 0
        states["ahead"][breaks["pixel"][falls]] = 0
        states["lost"][breaks["pixel"][falls & ~told]] = breaks["found"][falls & ~told]
        return self._with_radar(breaks[~told])

    def _is_told(self, breaks: Records, days: Floats) -> Mask:
        states = self._radar.states[breaks["pixel"]]
        return np.asarray(
            (breaks["way"] < 0) & (states["ahead"] > 0) & (days - states["lost"] <= TUNING.again_days)
        )

    def _with_radar(self, breaks: Records) -> Records:
        """Optical breaks, with what radar is seeing of the same falls."""
        dips = self._radar.as_breaks(self._among(breaks[breaks["way"] < 0]) & (self._radar.share > 0), np.nan)
        return _enriched(breaks, dips, ("decibels",))

    def _from_radar(self, dips: Records, days: float | Floats) -> Records:
        """Those that are news, with what the optical looks are seeing of them. A field's are its harvests."""
        lost = self._radar.states["lost"][dips["pixel"]]
        news = (lost == 0) | (days - lost > TUNING.again_days)
        if not self.rule.signals:
            dips["change"] = dips["decibels"]
            return np.asarray(dips[news])
        dips = dips[news & ~self._optical.are_fields(dips["pixel"], days)]
        dips["level"] = self._optical.levels(dips["pixel"])
        falls = self._optical.runs(self._among(dips) & (self._optical.run < 0))
        return _enriched(dips, falls, ("change", "dnbr"))

    def _reported(self, losses: Records) -> Records:
        self._radar.states["lost"][losses["pixel"]] = losses["found"]
        self._radar.states["ahead"][losses["pixel"]] = 1
        return losses

    def _among(self, breaks: Records) -> Mask:
        return np.asarray(np.bincount(breaks["pixel"], minlength=len(self.pixels)) > 0)


def _enriched(breaks: Records, runs: Records, measures: tuple[str, ...]) -> Records:
    """With the other sensor's `measures` of some of the same pixels, and the earlier of the two onsets.

    Both are in order of pixel.
    """
    both = np.searchsorted(breaks["pixel"], runs["pixel"])
    for name in measures:
        breaks[name][both] = runs[name]
    onset = np.minimum(breaks["onset"][both], runs["onset"])
    befores = np.array([breaks["before"][both], runs["before"]])
    breaks["before"][both] = np.where(befores <= onset, befores, -np.inf).max(axis=0)
    breaks["onset"][both] = onset
    return breaks

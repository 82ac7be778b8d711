"""Loss of forest as radar sees it: a lasting dip in backscatter. `dips.py` has the steps and constants."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Mask, Records
from tilewatch.blocks import Shape, Window, with_halo, within
from tilewatch.change import dips
from tilewatch.change.cusum import BREAK
from tilewatch.change.dips import PIXEL, TUNING
from tilewatch.change.monitor import SENSITIVITIES, Rule
from tilewatch.change.weather import NO_WEATHER, Weather, shared_departures, telling
from tilewatch.compositing.variables import BACKSCATTER
from tilewatch.granules.backscatter import despeckled
from tilewatch.granules.image import TRACK

FIELDS = PIXEL.itemsize // np.float32().itemsize
SIGNALS = (*BACKSCATTER, TRACK)


def radar_values(
    read: Callable[[Window], Mapping[str, Floats]], window: Window, shape: Shape, step: int = 1
) -> Floats:
    """A window of a pass, with the `SIGNALS` on its last axis. `read` gives those of them that it has.

    `step` is the `speckle_step`. A tile of one row is taken for scattered points, which have no neighbours.
    """
    wider = with_halo(window, step, shape)
    layers = read(wider)
    tracks = layers[TRACK]
    values = np.full((*tracks.shape, len(SIGNALS)), np.nan, np.float32)
    values[..., -1] = tracks
    for index, name in enumerate(BACKSCATTER):
        if name in layers:
            values[..., index] = despeckled(layers[name], tracks, step) if shape[0] > 1 else layers[name]
    return values[within(window, wider)]


@dataclass
class RadarMonitor:
    """The state of some pixels, as (pixel, field). Images are as (pixel, signal), with the `SIGNALS`."""

    pixels: Floats
    rule: Rule

    @property
    def looks(self) -> int:
        """One fewer than the rule's: radar has no cloud that could mimic a loss twice."""
        return max(self.rule.looks - 1, 2)

    def weather(self, image: Floats) -> Weather:
        """What rain, a flood or a harvest does to the whole scene. Ask before `update` takes the pass in."""
        values, keys = self._split(image)
        expected = self._expected(keys)
        known = np.asarray(np.isfinite(expected).any(axis=1))
        chosen = telling(known, self.states["run"] != 0)
        return shared_departures(values[chosen], expected[chosen], most_classes=1)

    def update(self, image: Floats, day: float, weather: Weather = NO_WEATHER) -> Records:
        """Take in one pass, and give the dips that it confirms."""
        values, keys = self._split(image)
        shared = weather.shared[0] if len(weather.shared) else np.zeros(2)
        seen = dips.Pass(values, keys, shared.astype(np.float32), float(day))
        sensitivity = SENSITIVITIES[self.rule.sensitivity]
        confirmed = dips.take_pass(self.states, self._baselines, seen, sensitivity, self.looks, TUNING)
        found = self.as_breaks(confirmed, day)
        states = self.states[confirmed]
        self._baselines["level"][confirmed] += (states["total"] / states["run"][:, None])[:, None]
        self._baselines["doubt"][confirmed] += 1  # the new level is no surer than one look
        self.end_runs(confirmed, day)
        return found

    def as_breaks(self, chosen: Mask, found: float) -> Records:
        """The present runs of some pixels."""
        states = self.states[chosen]
        breaks = np.empty(len(states), BREAK)
        breaks["pixel"] = np.flatnonzero(chosen)
        breaks["before"] = states["before"]
        breaks["onset"] = states["onset"]
        breaks["found"] = found
        breaks["way"] = -1
        breaks["decibels"] = states["total"][:, list(BACKSCATTER).index(self.rule.radar)] / states["run"]
        for name in ("change", "dnbr", "level"):
            breaks[name] = np.nan
        return breaks

    def end_runs(self, chosen: Mask, day: float) -> None:
        self.states["run"][chosen] = 0
        self.states["calm"][chosen] = day

    @property
    def share(self) -> Floats:
        """Of the evidence that would confirm a loss."""
        return np.asarray((self.states["run"] > 0) * self.states["evidence"] / TUNING.evidence)

    @property
    def nearly_confirmed(self) -> Mask:
        """One pass must be very dark to count so, since speckle gives many that are somewhat dark."""
        run = self.states["run"]
        return np.asarray((run >= self.looks - 1) & (self.share * run >= 1))

    @property
    def watching(self) -> Mask:
        return np.asarray(self.states["last"] - self.states["first"] >= TUNING.learning_days)

    @property
    def states(self) -> Records:
        return self.pixels.view(PIXEL)[:, 0]["state"]

    @property
    def _baselines(self) -> Records:
        return self.pixels.view(PIXEL)[:, 0]["baselines"]

    def _expected(self, keys: Floats) -> Floats:
        """NaN where there is no look, or no baseline for it."""
        own = (self._baselines["key"] == keys[:, None]) & (keys[:, None] > 0)
        levels = self._baselines["level"][np.arange(len(keys)), own.argmax(axis=1)]
        return np.where(own.any(axis=1)[:, None], levels, np.nan)

    def _split(self, image: Floats) -> tuple[Floats, Floats]:
        values = np.ascontiguousarray(image[:, :-1], np.float32)
        return values, dips.keys_of(values, image[:, -1])

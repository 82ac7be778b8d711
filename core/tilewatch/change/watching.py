"""Taking the break monitor through a tile's images, a block at a time.

A day's weather is learnt from a sample of the whole tile, and every block is then told the same.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Arrays, Blocks, Layers, Part, Window, shape_of
from tilewatch.change import radar
from tilewatch.change.joint import JointMonitor, Weathers, signal_count
from tilewatch.change.monitor import BREAK, Rule
from tilewatch.pixels import Pixels

_SAMPLE = 4096  # pixels, among which each kind of ground has a median far surer than any one of them
IMAGES_AT_ONCE = 365  # in one `Watch`, whose sample of them is held whole
_DEPTH = 200  # values for each pixel: its optical state, with every band, and a copy


class Seen(NamedTuple):
    """A window of an image: its signals, on the last axis, and its looks' weights and lags if it has any."""

    values: Floats
    weights: Floats | None = None
    lags: Floats | None = None


Images = Callable[[Window], Iterable[Seen]]  # gives each in turn


@dataclass(frozen=True)
class Watch:
    """Some images, on `days` since 1970. `before` is what `run` gave for any before them."""

    rule: Rule
    inside: Pixels
    days: Sequence[int]
    images: Images
    before: Part | None = None
    weather: Sequence[Weathers] | None = None

    def run(self, blocks: Blocks) -> Layers:
        """The monitor's "state"; each pixel's "count" of breaks, with the "onset" and "change" of its last;
        and the list of the "breaks" that these images confirmed.
        """
        depth = _DEPTH + 2 * radar.FIELDS * bool(self.rule.radar)
        if len(blocks.cut(depth)) == 1 or not self.rule.has_weather:
            return blocks.apply(self._follow, depth)
        sample = self.inside.sample(_SAMPLE)
        state = blocks.sample(self._state, sample, depth) if self.before else None
        weather = blocks.learn(self._learn, state, blocks.pick(self._looks_at, sample))
        return blocks.apply(replace(self, weather=weather)._follow, depth)

    def _state(self, window: Window) -> Floats:
        assert self.before
        return self.before.read("state", window)

    def _looks_at(self, window: Window, pixels: Integers) -> Floats:
        """As (image, signal, pixel), with the weight for a last signal."""
        looks = np.ones((len(self.days), signal_count(self.rule) + 1, len(pixels)), np.float32)
        for own, (values, weights, _) in zip(looks, self.images(window), strict=True):
            own[:-1] = values.reshape(-1, len(own) - 1)[pixels].T
            own[-1] = 1 if weights is None else weights.ravel()[pixels]
        return looks

    def _learn(self, state: Floats | None, looks: Floats) -> list[Weathers]:
        fresh = JointMonitor.start(looks.shape[-1], self.rule)
        monitor = fresh if state is None else monitor_of(state, self.rule)
        learnt = []
        for day, own in zip(self.days, looks, strict=True):
            learnt.append(monitor.weather(own[:-1].T, day))
            monitor.update(own[:-1].T, day, own[-1], learnt[-1])
        return learnt

    def _follow(self, window: Window) -> Arrays:
        shape = shape_of(window)
        size = shape[0] * shape[1]
        monitor = (
            monitor_of(self._state(window), self.rule) if self.before else JointMonitor.start(size, self.rule)
        )
        weather_of = partial(self._weather, monitor, self.inside.sample(_SAMPLE))
        found = [np.empty(0, BREAK)]
        for index, (values, weights, lags) in enumerate(self.images(window)):
            found.append(monitor.update(values, self.days[index], weights, weather_of(index, values), lags))
        breaks = np.concatenate(found)
        state = monitor.pixels.T.reshape(-1, *shape)
        return self._tallied(window, breaks) | {
            "state": state,
            "breaks": in_tile(breaks, window, self.inside),
        }

    def _weather(self, monitor: JointMonitor, sample: Integers, index: int, values: Floats) -> Weathers:
        """A tile of one block holds its own sample, and need not be read twice."""
        if not self.rule.has_weather:
            return Weathers()
        if self.weather is not None:
            return self.weather[index]
        looks = values.reshape(len(monitor.pixels), -1)[sample]
        return JointMonitor(monitor.pixels[sample], self.rule).weather(looks, self.days[index])

    def _tallied(self, window: Window, breaks: np.ndarray) -> dict[str, Floats]:
        last = len(breaks) - 1 - np.unique(breaks["pixel"][::-1], return_index=True)[1]
        layers = {
            name: self.before.read(name, window).copy()
            if self.before
            else np.full(shape_of(window), none, "f4")
            for name, none in (("count", 0), ("onset", np.nan), ("change", np.nan))
        }
        np.add.at(layers["count"].ravel(), breaks["pixel"], 1)
        for name in ("onset", "change"):
            layers[name].flat[breaks["pixel"][last]] = breaks[name][last]
        return layers


def monitor_of(state: Floats, rule: Rule) -> JointMonitor:
    """From a block's "state"."""
    return JointMonitor(state.reshape(len(state), -1).T.copy(), rule)


def in_tile(breaks: np.ndarray, window: Window, tile: Pixels) -> np.ndarray:
    """A block's breaks, with their pixels counted in the tile."""
    rows, columns = np.divmod(breaks["pixel"], shape_of(window)[1])
    placed = breaks.copy()
    placed["pixel"] = (rows + window[0].start) * tile.shape[1] + columns + window[1].start
    return placed


def in_order(lists: Iterable[np.ndarray]) -> np.ndarray:
    """As they were confirmed, however the tile was cut. Unconfirmed ones come last."""
    breaks = np.concatenate(list(lists))
    order = np.lexsort((breaks["pixel"], breaks["found"]))
    for name in BREAK.names or ():  # a field at a time, since a whole copy may take hundreds of megabytes
        breaks[name] = breaks[name][order]
    return breaks

"""Pixels' breaks gathered into events: those that touch, go the same way, and began about together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from tilewatch.change.monitor import LEVEL, RUN, Monitor

_TOGETHER = 120  # days between neighbours' onsets; or, in a sparse series, the days that confirming takes


@dataclass(frozen=True)
class Event:
    """`onset` and `found` are days: when a tenth of its pixels had begun, and when it was confirmed."""

    pixels: np.ndarray
    state: str
    onset: float
    found: float | None
    change: float
    confidence: float


def events(monitor: Monitor, breaks: np.ndarray, width: int, min_pixels: int) -> list[Event]:
    """`breaks` are all that the monitor has confirmed. Pixels that are part of the way there join them."""
    running = monitor.runs(np.flatnonzero(np.abs(monitor.pixels[:, RUN]) >= monitor.looks - 1), np.nan)
    every, watching, found = np.concatenate([breaks, running]), monitor.watching, []
    for own in _groups(every, width, min_pixels):
        sure = own[np.isfinite(own["found"])]
        if len(np.unique(sure["pixel"])) >= min_pixels:
            # A pixel is back when its new history, a year long, has the level of the old.
            back = np.abs(monitor.pixels[sure["pixel"], LEVEL] - sure["level"]) < np.abs(sure["change"]) / 4
            state = "resolved" if np.mean(back & watching[sure["pixel"]]) > 0.5 else "confirmed"
            found.append(
                _event(sure, state, float(np.sort(sure["found"])[min_pixels - 1]), monitor, min_pixels)
            )
        elif len(own) - len(sure) >= min_pixels / 2 and len(np.unique(own["pixel"])) >= min_pixels:
            found.append(_event(own, "provisional", None, monitor, min_pixels))
    return sorted(found, key=lambda each: (each.onset, each.pixels[0]))


def _event(breaks: np.ndarray, state: str, found: float | None, monitor: Monitor, min_pixels: int) -> Event:
    """Confidence is a ranking and no probability: it grows with the margins by which size and area pass."""
    pixels, change = np.unique(breaks["pixel"]), float(breaks["change"].mean(dtype=float))
    discount = 0.5 * min(monitor.min_change / abs(change), 1) * (min_pixels / len(pixels)) ** 0.25
    onset = float(np.quantile(breaks["onset"], 0.1, method="lower"))
    return Event(pixels, state, onset, found, change, (1 - discount) * (0.5 if found is None else 1))


def _groups(breaks: np.ndarray, width: int, least: int) -> Iterator[np.ndarray]:
    if len(breaks) < least:
        return
    waits = (breaks["found"] - breaks["onset"])[np.isfinite(breaks["found"])]
    together = max(_TOGETHER, float(np.quantile(waits, 0.1)) if len(waits) else 0)
    places = [
        breaks["pixel"] // width,
        breaks["pixel"] % width,
        breaks["onset"] / together,
        9 * np.sign(breaks["change"]),
    ]
    pairs = scipy.spatial.KDTree(np.column_stack(places)).query_pairs(1.001, p=np.inf, output_type="ndarray")
    links = scipy.sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (len(breaks),) * 2)
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    large = np.bincount(labels)[labels] >= least
    order = np.flatnonzero(large)[np.argsort(labels[large], kind="stable")]
    if len(order):
        yield from np.split(breaks[order], np.flatnonzero(np.diff(labels[order])) + 1)

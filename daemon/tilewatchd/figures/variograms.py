"""Images' variograms against the band that their reference spans."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from tilewatchd.figures.style import BLUE, INK, VERDICTS, new_figure
from tilewatchd.store.keys import Key

_TINY = 1e-7  # what a constant image shows as, on a logarithmic axis


@dataclass(frozen=True)
class Curve:
    key: Key
    lag: Sequence[float]
    gamma: Sequence[float]
    verdict: Mapping[str, Any]


def as_curves(
    judged: Iterable[tuple[Key, Sequence[float], Sequence[float], Mapping[str, Any]]],
) -> list[Curve]:
    return [
        Curve(key, lag, np.maximum(gamma, _TINY).tolist(), verdict) for key, lag, gamma, verdict in judged
    ]


def draw_all(curves: Sequence[Curve], title: str) -> Figure:
    figure = new_figure(11, 4.2)
    by_lag, by_date = figure.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    for verdict, colour in VERDICTS.items():
        if own := [each for each in curves if each.verdict["verdict"] == verdict]:
            lines = [np.column_stack([np.divide(each.lag, 1000), each.gamma]) for each in own]
            by_lag.add_collection(
                LineCollection(lines, colors=colour, lw=0.6, alpha=min(0.7, 0.1 + 12 / len(own)))
            )
            levels = [np.mean(each.gamma) for each in own]
            by_date.scatter(_dates(own), levels, 9, colour, label=f"{verdict} ({len(own)})")
    _draw_reference(by_lag, curves)
    if limited := [each for each in curves if "limit" in each.verdict]:
        limits = [each.verdict["limit"] for each in limited]
        by_date.step(_dates(limited), limits, where="post", color=INK, lw=1, ls="--", label="limit")
    by_lag.set_title(f"{title}: {'anomalies' if limited else 'images'} by distance")
    by_date.set_title("Mean over all lags, by date")
    by_date.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def draw_one(curves: Sequence[Curve], key: Key) -> Figure:
    """One image against the reference of its own product."""
    figure = new_figure(3.4, 3.4)
    figure.set_dpi(200)
    axes = figure.subplots()
    for own in (each for each in curves if each.key == key):
        colour = VERDICTS[own.verdict["verdict"]]
        axes.plot(np.divide(own.lag, 1000), own.gamma, ".-", color=colour, zorder=5, label="this image")
        if "limit" in own.verdict:
            axes.axhline(own.verdict["limit"], color=INK, lw=1, ls="--", label="limit on the mean")
    _draw_reference(axes, [each for each in curves if each.key.subject == key.subject])
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    return figure


def draw_none(words: str) -> Figure:
    """In place of `draw_one`, for an image that has no variogram."""
    figure = new_figure(3.4, 3.4)
    figure.set_dpi(200)
    figure.text(0.5, 0.5, textwrap.fill(words, 36), ha="center", va="center", color=INK, linespacing=1.5)
    return figure


def _dates(curves: Sequence[Curve]) -> Any:
    return [each.key.date for each in curves]


def _draw_reference(axes: Axes, curves: Sequence[Curve]) -> None:
    reference = [e for e in curves if e.verdict["in_reference"] and e.verdict["verdict"] == "accepted"]
    if reference:
        lags = max((each.lag for each in reference), key=len)
        low, middle, high = np.percentile(
            [np.interp(lags, e.lag, e.gamma) for e in reference], [5, 50, 95], axis=0
        )
        kilometres = np.divide(lags, 1000)
        axes.fill_between(
            kilometres, low, high, color=BLUE, alpha=0.25, lw=0, zorder=3, label="reference, 5 to 95%"
        )
        axes.plot(kilometres, middle, color=BLUE, lw=1.8, zorder=4)
        axes.legend(loc="lower right")
    axes.set(yscale="log", xlabel="Distance (km)", ylabel="Semivariance")
    axes.autoscale()
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())

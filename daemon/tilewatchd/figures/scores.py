"""Gap-filling methods by their error and their time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tilewatchd.figures.style import BLUE, FAINT, GREEN, new_figure


def draw_scores(rows: Sequence[Mapping[str, Any]], title: str) -> Figure:
    figure, places = new_figure(9, 1.4 + 0.42 * len(rows)), np.arange(len(rows))
    errors, times = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    for shift, key, words, colour in (
        (-0.19, "discs", "discs", BLUE),
        (0.19, "clouds", "borrowed clouds", GREEN),
    ):
        values = np.array([row[f"{key}_rmse"] for row in rows], float)
        if np.isfinite(values).any():
            errors.bar_label(
                errors.barh(places + shift, values, 0.36, color=colour, label=words), fmt="%.3g", padding=3
            )
    errors.set(
        title=title, xlabel="RMSE of withheld pixels", yticks=places, yticklabels=[e["method"] for e in rows]
    )
    errors.invert_yaxis()
    errors.margins(x=0.12)
    seconds = np.array([row["seconds"] for row in rows], float)
    times.bar_label(times.barh(places, seconds, 0.5, color=FAINT), fmt="%.2g", padding=3)
    times.set(xlabel="Seconds an image")
    times.margins(x=0.2)
    figure.legend(loc="outside upper right", ncols=2)
    return figure

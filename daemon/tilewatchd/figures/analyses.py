"""The figures of the one-off analyses: fill scores and labelled samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tilewatch.classifying import Classifier
from tilewatchd.figures.style import AMBER, BLUE, FAINT, GREEN, RED, new_figure


def draw_scores(rows: Sequence[Mapping[str, Any]], title: str) -> Figure:
    figure, places = new_figure(9, 1.4 + 0.75 * len(rows)), np.arange(len(rows))
    errors, times = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    for shift, key, words, colour in (
        (-0.33, "discs", "discs", BLUE),
        (-0.11, "clouds", "borrowed clouds", GREEN),
        (0.11, "whole", "whole images", AMBER),
        (0.33, "newest", "newest images", RED),
    ):
        values = np.array([row[f"{key}_rmse"] for row in rows], float)
        if np.isfinite(values).any():
            errors.bar_label(
                errors.barh(places + shift, values, 0.2, color=colour, label=words), fmt="%.3g", padding=3
            )
    for key, words, colour in (("line", "straight line", AMBER), ("last_look", "last look", RED)):
        if (rival := rows[0][f"{key}_rmse"]) is not None:
            errors.axvline(rival, color=colour, linestyle="--", linewidth=1, label=words)
    errors.set(
        title=title, xlabel="RMSE of withheld pixels", yticks=places, yticklabels=[e["method"] for e in rows]
    )
    errors.invert_yaxis()
    errors.margins(x=0.12)
    seconds = np.array([row["seconds"] for row in rows], float)
    times.bar_label(times.barh(places, seconds, 0.5, color=FAINT), fmt="%.2g", padding=3)
    times.set(xlabel="Seconds an image")
    times.margins(x=0.2)
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def draw_samples(known: Classifier, names: Sequence[str], features: Sequence[str]) -> Figure:
    """More than two features are shown by their first two principal components."""
    points, labels = known.samples, [*features, "sample"]
    if points.shape[1] > 2:
        centred = points - points.mean(axis=0)
        points = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
        labels = ["first principal component", "second principal component"]
    elif points.shape[1] == 1:
        points = np.column_stack([points, np.arange(len(points))])
    figure = new_figure(7, 5)
    axes = figure.subplots()
    groups = [points[known.classes == index] for index in range(len(names))]
    dots = [axes.scatter(group[:, 0], group[:, 1], s=12, alpha=0.7) for group in groups]
    axes.set(xlabel=labels[0], ylabel=labels[1], title="Labelled samples")
    axes.legend(dots, names, loc="upper left", bbox_to_anchor=(1, 1))
    return figure

"""Labelled samples in the plane of two features."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from tilewatch.classifying import Classifier
from tilewatchd.figures.style import new_figure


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

"""Land cover by nearest neighbours (Liu 2017)."""

from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Integers

NEIGHBOURS = 5  # the thesis's
_FOLDS = 5  # so that each test keeps four fifths of the labels
_DISTANCES_AT_ONCE = 10_000_000  # 80 MB


@dataclass(frozen=True)
class Classifier:
    """`samples` is (sample, feature), and `classes` counts from 0 up to `count`."""

    samples: Floats
    classes: Integers
    count: int

    def predict(self, features: Floats) -> tuple[Integers, Floats]:
        """The class with the most votes, the nearer winning a tie; and (votes + 1) / (voters + classes).

        >>> known = Classifier(np.array([[0.0], [1], [2], [9], [10]]), np.array([0, 0, 0, 1, 1]), 2)
        >>> [each.round(2).tolist() for each in known.predict(np.array([[1.0]]))]
        [[0], [0.57]]
        """
        voters, centre = min(NEIGHBOURS, len(self.samples)), self.samples.mean(axis=0, dtype=float)
        known, votes = self.samples - centre, np.zeros((len(features), self.count))
        size = max(_DISTANCES_AT_ONCE // len(known), 1)
        for start in range(0, len(features), size):
            distance = (known**2).sum(axis=1) - 2 * (features[start : start + size] - centre) @ known.T
            nearest = np.argpartition(distance, voters - 1, axis=1)[:, :voters]
            order = np.take_along_axis(distance, nearest, 1).argsort(axis=1, kind="stable")
            for rank, voter in enumerate(np.take_along_axis(nearest, order, 1).T):
                votes[start + np.arange(len(voter)), self.classes[voter]] += 1 + 0.01 / 2**rank
        return votes.argmax(axis=1), (np.floor(votes.max(axis=1)) + 1) / (voters + self.count)

    def confusion(self, groups: Integers) -> Integers:
        """(true, predicted) counts, each sample predicted without its group: a polygon's pixels are alike.

        A class with one group can only be tested on parts of that group.
        """
        fold = np.zeros(len(groups), int)
        for each in range(self.count):
            own = self.classes == each
            names, place = np.unique(groups[own], return_inverse=True)
            fold[own] = place % _FOLDS if len(names) > 1 else np.arange(own.sum()) * _FOLDS // own.sum()
        matrix = np.zeros((self.count, self.count), int)
        for each in np.unique(fold):
            if (rest := fold != each).any():
                predicted, _ = Classifier(self.samples[rest], self.classes[rest], self.count).predict(
                    self.samples[~rest]
                )
                np.add.at(matrix, (self.classes[~rest], predicted), 1)
        return matrix


def completed(series: Floats, days: Floats) -> Floats:
    """Gaps in (time, pixel) series bridged by straight lines, and the ends held level.

    >>> completed(np.array([[np.nan], [1], [np.nan], [3]]), np.arange(4.0)).ravel().tolist()
    [1.0, 1.0, 2.0, 3.0]
    """
    valid, steps, last = np.isfinite(series), np.arange(len(series))[:, None], len(series) - 1
    before = np.maximum.accumulate(np.where(valid, steps, -1))
    after = np.minimum.accumulate(np.where(valid, steps, last + 1)[::-1])[::-1]
    before, after = (
        np.where(before < 0, after, before).clip(0, last),
        np.where(after > last, before, after).clip(0, last),
    )
    low, high = (np.take_along_axis(series, each, 0) for each in (before, after))
    return np.asarray(
        low + (high - low) * (days[:, None] - days[before]) / np.maximum(days[after] - days[before], 1e-9)
    )

"""Scoring methods on pixels that are withheld from real images."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilewatch.arrays import Days, Floats, Mask
from tilewatch.gapfill.filling import fill_gaps

# The thesis's discs, on its image of 156 x 145 pixels.
_RADII, _THESIS_SIDE = (15, 20, 25, 30, 50, 60, 70), 145

Trial = tuple[int, Mask]  # an image's index, and the pixels to withhold


def clearest(cube: Floats, count: int) -> list[int]:
    """The best-seen image of each of so many stretches, so that seasons and years all take part."""
    valid = np.isfinite(cube).sum(axis=(1, 2))
    picks = [
        int(each[valid[each].argmax()]) for each in np.array_split(np.arange(len(cube)), count) if len(each)
    ]
    return [index for index in picks if valid[index] > valid.max() / 2]


def discs(cube: Floats, images: Sequence[int]) -> list[Trial]:
    """One disc on each image, scaled to its size, taking the radii in turn."""
    rng, (rows, columns), trials = np.random.default_rng(0), np.indices(cube.shape[1:]), []
    for turn, index in enumerate(images):
        radius = _RADII[turn % len(_RADII)] * min(cube.shape[1:]) / _THESIS_SIDE
        row, column = rng.choice(np.argwhere(np.isfinite(cube[index])))
        trials.append((index, np.hypot(rows - row, columns - column) <= radius))
    return trials


def borrowed_clouds(cube: Floats, images: Sequence[int]) -> list[Trial]:
    """Each image under the real gaps of another, which hide a tenth to four fifths of the land."""
    gaps = np.isnan(cube) & np.isfinite(cube).any(axis=0)
    share = gaps.sum(axis=(1, 2)) / max(np.isfinite(cube).any(axis=0).sum(), 1)
    lenders, rng = np.flatnonzero((share > 0.1) & (share < 0.8)), np.random.default_rng(0)
    return [(index, gaps[rng.choice(own)]) for index in images if len(own := lenders[lenders != index])]


@dataclass(frozen=True)
class Score:
    """Means over the trials. `covered` is the share within 1.96 standard deviations: NaN if there are none."""

    rmse: float
    mae: float
    covered: float
    seconds: float


def score(
    cube: Floats, dates: Days, trials: Iterable[Trial], method: str, newest: bool = False, **options: Any
) -> Score:
    """With `newest`, each image is filled as if nothing had come after it."""
    rows = []
    for index, withheld in trials:
        known = cube[dates <= dates[index]] if newest else cube.copy()
        known[index, withheld] = np.nan
        began = time.perf_counter()
        filled = fill_gaps(known, dates[: len(known)], [index], method, **options)
        seconds, error = time.perf_counter() - began, np.abs(filled.values[0] - cube[index])
        if (scored := withheld & np.isfinite(error)).any():
            error, sd = error[scored].astype(float), filled.sd[0, scored]
            covered = np.mean(error <= 1.96 * sd) if np.isfinite(sd).any() else np.nan
            rows.append([np.sqrt(np.mean(error**2)), error.mean(), covered, seconds])
    return Score(*np.mean(rows or [[np.nan] * 4], axis=0).tolist())

"""Scoring methods on pixels that are withheld from real images."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilewatch.arrays import Days, Floats, Mask
from tilewatch.errors import InputError
from tilewatch.gapfill.filling import fill_gaps

# The thesis's discs, on its image of 156 x 145 pixels.
_RADII, _THESIS_SIDE = (15, 20, 25, 30, 50, 60, 70), 145

Trial = tuple[int, Mask]  # an image's index, and the pixels to withhold
Clock = Callable[[], float]  # in seconds. The library reads none of its own.


def _no_clock() -> float:
    return np.nan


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
    """Means over the trials. `covered` is the share within 1.96 standard deviations, if there are any."""

    rmse: float
    mae: float
    covered: float
    seconds: float


def score(
    cube: Floats,
    dates: Days,
    trials: Iterable[Trial],
    method: str,
    newest: bool = False,
    clock: Clock = _no_clock,
    **options: Any,
) -> Score:
    """With `newest`, each image is filled as if nothing had come after it."""
    rows = []
    for index, withheld in trials:
        known = cube[dates <= dates[index]] if newest else cube.copy()
        known[index, withheld] = np.nan
        began = clock()
        filled = fill_gaps(known, dates[: len(known)], [index], method, **options)
        seconds, error = clock() - began, np.abs(filled.values[0] - cube[index])
        if (scored := withheld & np.isfinite(error)).any():
            error, sd = error[scored].astype(float), filled.sd[0, scored]
            covered = np.mean(error <= 1.96 * sd) if np.isfinite(sd).any() else np.nan
            rows.append([np.sqrt(np.mean(error**2)), error.mean(), covered, seconds])
    return Score(*np.mean(rows or [[np.nan] * 4], axis=0).tolist())


def rank_methods(
    cube: Floats,
    dates: Days,
    methods: Sequence[str],
    count: int,
    progress: Callable[[int, int], None],
    clock: Clock = _no_clock,
) -> list[dict[str, Any]]:
    """The lowest error first. Each test puts the same gaps to every method."""
    images = clearest(cube, count)
    tests = {"discs": discs(cube, images), "clouds": borrowed_clouds(cube, images)}
    if len(cube) < 3 or not images:
        raise InputError("it takes three images with values to test a method: give a longer series")
    rows = []
    for number, method in enumerate(methods):
        progress(number, len(methods))
        score(cube, dates, tests["discs"][:1], method)  # so that no compiling is timed
        scores = {
            name: score(cube, dates, trials, method, clock=clock) for name, trials in tests.items() if trials
        }
        row: dict[str, Any] = {
            f"{name}_rmse": scores[name].rmse if name in scores else np.nan for name in tests
        }
        row |= {
            name: np.mean([getattr(e, name) for e in scores.values()])
            for name in ("rmse", "covered", "seconds")
        }
        rows.append(
            {"method": method} | {k: None if np.isnan(v) else float(f"{v:.4g}") for k, v in row.items()}
        )
    return sorted(rows, key=lambda row: np.inf if row["rmse"] is None else row["rmse"])

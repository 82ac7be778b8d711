"""Scoring methods on pixels that are withheld from real images."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from tilewatch.arrays import Days, Floats, Mask
from tilewatch.cubes import Cube
from tilewatch.errors import InputError
from tilewatch.gapfill.cube import Filled, Filler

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


def whole_images(cube: Floats, images: Sequence[int]) -> list[Trial]:
    """Each image wholly hidden, as most real gaps are."""
    return [(index, np.ones(cube.shape[1:], bool)) for index in images]


def straight_line(cube: Floats, dates: Days, index: int) -> Floats:
    """Between each pixel's nearest looks on other dates. With none on one side, the other's is carried on."""
    days, ends = (dates - dates[index]).astype(float), []
    for side in (-1, 1):
        value, apart = np.full((2, *cube.shape[1:]), np.nan)
        for each in (e for e in np.argsort(np.abs(days)) if side * days[e] > 0):
            new = np.isnan(value) & np.isfinite(cube[each])
            value[new], apart[new] = cube[each, new], abs(days[each])
            if not np.isnan(value).any():
                break
        ends.append((value, apart))
    (first, before), (last, after) = ends
    line = first + (last - first) * before / (before + after)
    return np.asarray(np.where(np.isnan(line), np.fmax(first, last), line))


LINE = "line"  # the rival. With no later image, it is the last look carried on.


@dataclass(frozen=True)
class Score:
    """Means over the trials. `covered` is the share within 1.96 standard deviations, if there are any.

    `fallback` is the share of the values for which the method had no answer of its own.
    """

    rmse: float
    mae: float
    covered: float
    seconds: float
    fallback: float


def refilled(
    cube: Floats, dates: Days, trial: Trial, method: str, newest: bool = False, **options: Any
) -> Filled:
    """One image, without its withheld pixels. With `newest`, as if nothing had come after it."""
    index, withheld = trial
    known = cube[: index + 1 if newest else None].copy()
    known[index, withheld] = np.nan
    if method != LINE:
        options |= {k: Cube(k, v.data[: len(known)]) for k, v in options.items() if isinstance(v, Cube)}
        return Filler(Cube("cube", known), dates[: len(known)], method, **options).filled([index])
    line = straight_line(known, dates[: len(known)], index)[None]
    return Filled(line, line * np.nan, line * np.nan, np.zeros(line.shape, bool))


def score(
    cube: Floats,
    dates: Days,
    trials: Iterable[Trial],
    method: str,
    newest: bool = False,
    clock: Clock = _no_clock,
    **options: Any,
) -> Score:
    """`dates` rise. `options` are those of `Filler`."""
    rows = []
    for index, withheld in trials:
        began = clock()
        filled = refilled(cube, dates, (index, withheld), method, newest, **options)
        seconds, error = clock() - began, np.abs(filled.values[0] - cube[index])
        if (scored := withheld & np.isfinite(error)).any():
            error, sd = error[scored].astype(float), filled.sd[0, scored]
            covered = np.mean(error <= 1.96 * sd) if np.isfinite(sd).all() else np.nan
            fallback = filled.fallback[0, scored].mean()
            rows.append([np.sqrt(np.mean(error**2)), error.mean(), covered, seconds, fallback])
    return Score(*np.mean(rows or [[np.nan] * 5], axis=0).tolist())


def rank_methods(
    cube: Floats,
    dates: Days,
    methods: Mapping[str, Mapping[str, Any]],
    count: int,
    progress: Callable[[int, int], None],
    clock: Clock = _no_clock,
) -> list[dict[str, Any]]:
    """The lowest mean error first. `methods` has each one's options, and each test puts the same gaps to all.

    Every row ends with the rivals' errors on the whole and the newest images.
    """
    images = clearest(cube, count)
    if np.isfinite(cube).any(axis=(1, 2)).sum() < 3 or not images:
        raise InputError("it takes three images with values to test a method: give a longer series")
    whole = whole_images(cube, images)
    tests = {"discs": discs(cube, images), "clouds": borrowed_clouds(cube, images)}
    tests |= {"whole": whole, "newest": whole}
    line, last = (score(cube, dates, whole, LINE, newest).rmse for newest in (False, True))
    rows = []
    for number, (method, options) in enumerate(methods.items()):
        progress(number, len(methods))
        score(cube, dates, tests["discs"][:1], method, **options)  # so that no compiling is timed
        scores = {
            name: score(cube, dates, trials, method, name == "newest", clock, **options)
            for name, trials in tests.items()
        }
        done = [astuple(each) for each in scores.values() if np.isfinite(each.rmse)]
        mean = Score(*np.mean(done or [(np.nan,) * 5], axis=0))
        row = {
            "discs_rmse": scores["discs"].rmse,
            "clouds_rmse": scores["clouds"].rmse,
            "rmse": mean.rmse,
            "covered": mean.covered,
            "seconds": mean.seconds,
            "whole_rmse": scores["whole"].rmse,
            "newest_rmse": scores["newest"].rmse,
            "fallback": mean.fallback,
            "line_rmse": line,
            "last_look_rmse": last,
        }
        rounded: dict[str, Any] = {k: None if np.isnan(v) else float(f"{v:.4g}") for k, v in row.items()}
        rows.append({"method": method} | rounded)
    return sorted(rows, key=lambda row: np.inf if row["rmse"] is None else row["rmse"])

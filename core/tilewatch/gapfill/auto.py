"""Our own method: other dates tell what each pixel is like, and the image what such pixels do today."""

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.gapfill.kriging import Process
from tilewatch.gapfill.methods import Case, Estimate
from tilewatch.gapfill.pyramid import spread
from tilewatch.gapfill.temporal import Foretold, foretell

# The image's own pattern counts not at all below the first number of its pixels, which are too few to learn
# from. It counts fully from the second, if they are also this share of the land, and more than one corner.
_FEWEST_PIXELS, _ENOUGH_PIXELS, _ENOUGH_SHARE = 25, 60, 0.03
_INDEPENDENT = 8  # pixels near each other err together, so a few are worth at most so many
_MOST_FEATURES = 28  # the cost grows with their square, and the weakest add little
_DOUBT = 1.12  # the process takes its own weights and the regression as known, which they are not
_SAMPLES = 20_000  # pixels: hundreds for each coefficient
_LEVELS = 0.01  # the weight of the values themselves in the regression, beside the steps
_ROUGH = 40  # that weight where the rest is white noise. It is about 1 for NDVI, and stays small for heat.


def auto(case: Case) -> Estimate:
    """The fewer of its pixels an image has, the more its fill is the one foretold from other dates."""
    told = foretell(case)
    departure = (case.image - told.values).astype(np.float32)
    count = int(np.isfinite(departure).sum())
    values, variance = _shifted(told, departure) if count else (told.values, told.common + told.own)
    share = min(
        (count - _FEWEST_PIXELS) / (_ENOUGH_PIXELS - _FEWEST_PIXELS),
        count / np.isfinite(told.values).sum() / _ENOUGH_SHARE,
        1,
    )
    if share > 0:
        pattern, left = _pattern(case, told, departure)
        values = values + share * (told.values + pattern - values)
        variance = variance + share * (left - variance)
    return Estimate(values, np.sqrt(variance))


def _shifted(told: Foretold, departure: Floats) -> tuple[Floats, Floats]:
    """The values and their variance, once a few pixels have shown how the date differs for them all."""
    seen = np.isfinite(departure)
    common = told.common[seen].mean()
    trust = common / (common + told.own[seen].mean() / min(int(seen.sum()), _INDEPENDENT))
    return told.values + trust * departure[seen].mean(), told.own + (1 - trust) * told.common


def _pattern(case: Case, told: Foretold, departure: Floats) -> tuple[Floats, Floats]:
    """The departure in the gaps and its variance, from pixels that are near and that behave alike."""
    season = range(len(case.cube)) if case.in_season is None else case.in_season
    dates = [each for each in season if each != case.target and np.isfinite(case.cube[each]).any()]
    level = float(np.nanmean(told.values))  # single precision would otherwise lose a temperature's detail
    others = (case.cube[dates] - level).astype(np.float32, copy=False)
    expected = spread((told.values - level).astype(np.float32))
    for image in others:  # its gaps take the expected pattern, and its own smooth anomaly
        image[:] = expected + spread(image - expected)
    features, linear = _regressed(departure, others, expected, case.covariates)
    # Pixels that have been hard to foretell depart further today too, though by less than in proportion.
    size = spread((told.own / told.own[np.isfinite(departure)].mean()) ** 0.25).clip(0.5, 3)
    rest = (departure - linear) / size
    mean, variance = Process.learn(rest, features).predict(rest, case.gaps)
    return linear + size * mean, (_DOUBT * size) ** 2 * variance


def _shifts(image: Floats) -> list[Floats]:
    """What a shift or a blur of the image would add: each overpass sees the ground a little differently."""
    padded = np.pad(image, 1, "edge")
    north, south, west, east = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return [south - north, east - west, south + north - 2 * image, east + west - 2 * image]


def _regressed(
    departure: Floats, others: Floats, expected: Floats, covariates: Floats
) -> tuple[Floats, Floats]:
    """The features, as (row, column, feature), and what a regression on them explains.

    It is fitted mostly to the steps between adjacent pixels, which a smooth anomaly cannot mislead.
    """
    layers = [
        *others,
        expected,
        *_shifts(expected),
        *(each * (expected.std() / max(each.std(), 1e-9)) for each in covariates),
    ]
    valid = np.isfinite(departure).ravel()
    here = np.flatnonzero(valid)
    here = here[:: len(here) // _SAMPLES + 1]
    beside = np.minimum(here + np.where(np.arange(len(here)) % 2, 1, departure.shape[1]), valid.size - 1)
    beside = np.where(valid[beside], beside, here)
    x, y = np.array([each.ravel()[here] for each in layers], float), departure.ravel()[here].astype(float)
    centre, middle = x.mean(axis=1), y.mean()
    dx, dy = x - [each.ravel()[beside] for each in layers], y - departure.ravel()[beside]
    x, y = x - centre[:, None], y - middle
    steps, levels = (dx @ dx.T, dx @ dy), (x @ x.T, x @ y)

    def fitted(weight: float) -> Floats:
        gram, moment = (step + weight * level for step, level in zip(steps, levels, strict=True))
        ridge = (100 / len(here) + 0.002) * np.trace(gram) / len(gram) + 1e-20
        return np.linalg.solve(gram + ridge * np.eye(len(gram)), moment)

    # The rougher what is left, the less a smooth anomaly can mislead. White noise has a roughness of 1.
    slopes = fitted(_LEVELS)
    roughness = np.sum((dy - slopes @ dx) ** 2) / (2 * np.sum((y - slopes @ x) ** 2) + 1e-20)
    slopes = fitted(_LEVELS / 2 + _ROUGH * min(roughness, 1) ** 5)
    scale = 1 / np.maximum(x.std(axis=1), 1e-9)
    power, axes = np.linalg.eigh((x * scale[:, None]) @ (x.T * scale) / len(here))
    # Halfway to whitening: the lesser patterns count, but noise is not blown up.
    axes = (axes * scale[:, None] * (np.maximum(power, 0) + 0.02 * power[-1] + 1e-12) ** -0.25)[
        :, -_MOST_FEATURES:
    ]
    axes /= np.sqrt(((x.T @ axes) ** 2).sum(axis=1).mean() + 1e-12)
    mixing = np.column_stack([axes, slopes]).astype(np.float32)
    mixed, centre = np.empty((*departure.shape, mixing.shape[1]), np.float32), centre.astype(np.float32)
    for rows in (slice(top, top + 16) for top in range(0, len(departure), 16)):
        strip = np.array([each[rows].ravel() for each in layers], np.float32) - centre[:, None]
        mixed[rows] = (strip.T @ mixing).reshape(mixed[rows].shape)
    return mixed[..., :-1], mixed[..., -1] + np.float32(middle)

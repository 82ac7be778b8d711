"""Our own method: other dates tell what each pixel is like, and the image what such pixels do today."""

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask, mean_of_valid
from tilewatch.gapfill.kriging import Process
from tilewatch.gapfill.methods import Case, Estimate
from tilewatch.gapfill.pyramid import spread

_FEWEST_PIXELS = 25  # of the image itself, to learn from
_MOST_FEATURES = 28  # the cost grows with their square, and the weakest add little
_DOUBT = 1.08  # the process takes its own weights and the regression as known, which they are not
_SAMPLES = 20_000  # pixels: hundreds for each coefficient
_LEVELS = 0.01  # the weight of the values themselves in the regression, beside the steps


def auto(case: Case) -> Estimate:
    seen = np.isfinite(case.cube).any(axis=(1, 2)) & (np.arange(len(case.cube)) != case.target)
    others = case.cube[seen].astype(np.float32, copy=False)
    level = float(np.nanmean(others[0]))
    others -= level  # single precision would otherwise lose a temperature's detail
    missing = _complete(others)
    expected, uncertainty = _from_other_dates(others, missing, case.days[seen] - case.days[case.target])
    departure = (case.image - level - expected).astype(np.float32)
    if np.isfinite(departure).sum() < _FEWEST_PIXELS:
        shift = np.nansum(departure) / (np.isfinite(departure).sum() + 2)
        return level + expected + shift, uncertainty
    features, linear = _regressed(departure, others, expected, case.covariates)
    rest = departure - linear
    process = Process.learn(rest, features)
    mean, variance = process.predict(rest, case.gaps)
    return level + expected + linear + mean, _DOUBT * np.sqrt(variance)


def _complete(cube: Floats) -> Mask:
    """Fill each image from the pixels' usual values and its own smooth anomaly. Gives where that was done."""
    missing = np.isnan(cube)
    rough = mean_of_valid(cube)
    offsets = np.array([np.nanmean(image - rough) for image in cube], np.float32)
    usual = spread(mean_of_valid(cube - offsets[:, None, None]).astype(np.float32))
    for image in cube:
        image[:] = usual + spread(image - usual)
    return missing


def _from_other_dates(others: Floats, missing: Mask, days: Floats) -> tuple[Floats, Floats]:
    """The image and its standard deviation by kriging in time: seasons recur, and weather lingers."""
    when = np.append(days, 0)
    apart = np.abs(when[:, None] - when)
    step = max(float(np.median(np.diff(np.sort(when)))), 1)
    season = np.exp(-((np.sin(np.pi * apart / DAYS_PER_YEAR) * DAYS_PER_YEAR / np.pi / 45) ** 2))
    covariance = 0.6 * season + 0.25 * np.exp(-apart / (3 * step))
    noise = 0.15 + 0.5 * missing.mean(axis=(1, 2))
    system = covariance[:-1, :-1] + np.diag(noise) + 100  # the constant stands for an unknown mean
    weights = np.linalg.solve(system, covariance[:-1, -1] + 100)
    weights /= weights.sum()
    expected = np.tensordot(weights.astype(np.float32), others, 1)
    # How well each date is foretold by the rest gives the scale of the error.
    inverse = np.linalg.inv(system)
    misfit = np.zeros(expected.shape, np.float32)
    for row, unseen in zip(
        (inverse / np.sqrt(inverse.diagonal())[:, None]).astype(np.float32), missing, strict=True
    ):
        misfit += ~unseen * np.tensordot(row, others, 1) ** 2
    count = (~missing).sum(axis=0)
    typical = float(misfit.sum() / count.sum() if len(others) > 1 else expected.var())
    share = 1 + weights @ (system - 100) @ weights - 2 * weights @ covariance[:-1, -1]
    return expected, np.sqrt(share * (misfit + 4 * typical) / (count + 4))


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
    gram, moment = dx @ dx.T + _LEVELS * x @ x.T, dx @ dy + _LEVELS * x @ y
    ridge = (200 / len(here) + 0.002) * np.trace(gram) / len(gram) + 1e-20
    slopes = np.linalg.solve(gram + ridge * np.eye(len(gram)), moment)
    scale = 1 / np.maximum(x.std(axis=1), 1e-9)
    power, axes = np.linalg.eigh((x * scale[:, None]) @ (x.T * scale) / len(here))
    # Halfway to whitening: the lesser patterns count, but noise is not blown up.
    axes = (axes * scale[:, None] * (np.maximum(power, 0) + 0.02 * power[-1] + 1e-12) ** -0.25)[
        :, -_MOST_FEATURES:
    ]
    axes /= np.sqrt(((x.T @ axes) ** 2).sum(axis=1).mean() + 1e-12)
    mixing = np.column_stack([axes, slopes]).astype(np.float32)
    mixed = np.empty((*departure.shape, mixing.shape[1]), np.float32)
    for rows in (slice(top, top + 64) for top in range(0, len(departure), 64)):
        mixed[rows] = (np.stack([each[rows] for each in layers], axis=-1, dtype=np.float32) - centre) @ mixing
    return mixed[..., :-1], mixed[..., -1] + np.float32(middle)

"""Our kernels beside the usual tools, each on one core, after checking that the answers agree."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gstools
import numpy as np
import pymannkendall
import scipy

import tilewatch as tw
from kit import series
from kit.measuring import quiet, real_data
from tilewatch.anisotropy import descent, model
from tilewatch.anisotropy.model import geometry
from tilewatch.arrays import block_means, mean_of_valid

TPS = """
suppressMessages(library(fields))
knots <- as.matrix(read.table("knots.txt"))
places <- as.matrix(read.table("places.txt"))
seconds <- system.time(surface <- predict(Tps(knots[, 1:2], knots[, 3], give.warnings = FALSE), places))
writeLines(format(c(seconds[["user.self"]] + seconds[["sys.self"]], surface)), "surface.txt")
"""


def timed(work, repeats=1):
    """The result, and the least processor time. With repeats, that leaves out compiling."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def report(work, peer, ours, theirs, target):
    print(f"{work}: {ours:.3g} s, {peer} {theirs:.3g} s: {theirs / ours:,.0f} times (target {target:,})")


def gappy(rng, shape, share):
    return np.where(rng.random(shape) < share, np.nan, rng.normal(size=shape))


def variogram(rng):
    image, reach = gappy(rng, (128, 128), 0.2), 60.3
    ours, our_time = timed(lambda: tw.empirical_variogram(image, 1, reach, 15), 20)
    valid, edges = np.isfinite(image), np.linspace(0, reach, 16)
    (_, gamma), their_time = timed(lambda: gstools.vario_estimate(np.nonzero(valid), image[valid], edges))
    np.testing.assert_allclose(ours.gamma, gamma, 1e-9)
    report("variogram, 128 x 128", "gstools", our_time, their_time, 2000)
    for side in (545, 2400):
        large = gappy(rng, (side, side), 0.2)
        _, seconds = timed(
            lambda large=large, side=side: tw.empirical_variogram(large, 1, 0.47 * side, 15), 2
        )
        print(f"variogram, {side} x {side}: {seconds:.3g} s")


def least_squares(seen, *angles, twice=False):
    """One fit, with the nominal noise. Ours makes a second with the scatter that is left, as `twice` does."""
    prior, width = (
        np.array([model.PRIOR_K, model.PRIOR_THETA]),
        (model.PRIOR_K_SD, model.PRIOR_THETA_SD),
    )
    terms = geometry(*angles)

    def misfits(x, error):
        rho, k, theta = x
        phase = (1 - theta**2) / (1 + 2 * theta * terms[1] + theta**2) ** 1.5
        fitted = rho * np.exp((k - 1) * terms[0]) * phase * (1 + (1 - rho) * terms[2])
        return np.r_[(fitted - seen) / error, (x[1:] - prior) / width]

    error = descent.NOISE_FLOOR + descent.NOISE_SHARE * seen.mean()
    first = scipy.optimize.least_squares(misfits, [seen.mean() / 1.7, *prior], args=(error,))
    if not twice:
        return first.x
    scatter = (np.sum(first.fun[:-2] ** 2) + 0.12) / (len(seen) - 1)
    return scipy.optimize.least_squares(misfits, first.x, args=(error * scatter**0.5,)).x


def rpv(rng, pixels=50_000, sample=200):
    angles = [rng.uniform(*span, (16, pixels)).astype("f4") for span in ((25, 55), (0, 60), (0, 180))]
    truth = (rng.uniform(*span, pixels) for span in ((0.03, 0.4), (0.6, 1), (-0.25, 0)))
    seen = tw.rpv(*truth, *angles) * rng.normal(1, 0.02, (16, pixels))
    ours, our_time = timed(lambda: tw.invert_rpv(seen, *angles), 3)
    each = [[own[:, pixel].astype(float) for own in (seen, *angles)] for pixel in range(sample)]
    _, their_time = timed(lambda: [least_squares(*own) for own in each], 3)
    theirs = [least_squares(*own, twice=True) for own in each]
    np.testing.assert_allclose(np.transpose([ours.rho, ours.k, ours.theta])[:sample], theirs, atol=1e-3)
    report(
        "RPV, a pixel of 16 looks", "one fit by least_squares", our_time / pixels, their_time / sample, 1000
    )


def mann_kendall(rng, pixels=3000, sample=100):
    cube, times = gappy(rng, (324, pixels), 0.4), np.arange(324.0)
    ours, our_time = timed(lambda: tw.mann_kendall(cube, times), 3)
    theirs, their_time = timed(lambda: [pymannkendall.original_test(each) for each in cube.T[:sample]])
    for name in ("s", "z", "slope"):
        np.testing.assert_allclose(getattr(ours, name)[:sample], [getattr(each, name) for each in theirs])
    report("Mann-Kendall, a pixel", "pymannkendall", our_time / pixels, their_time / sample, 100)


def ima():
    """R is given the trimmed block means ready-made, so only its fit and prediction are timed."""
    cube, dates = series.buffalo(real_data())
    target = int(np.argmax(np.isfinite(cube).mean(axis=(1, 2))))
    near = np.sort(np.argsort(np.abs(dates - dates[target]), kind="stable")[:3])
    cube, dates, target = large_enough(cube[near]), dates[near], int(np.flatnonzero(near == target)[0])
    truth, gap = cube[target].copy(), np.hypot(*(np.indices(cube.shape[1:]).T - (78, 72)).T) < 30
    cube[target, gap] = np.nan
    ours, our_time = timed(lambda: tw.fill_gaps(cube, dates, [target], "ima").values[0], 5)

    usual = mean_of_valid(cube)
    anomaly = np.where(np.isfinite(np.delete(cube, target, 0)).any(axis=0), cube[target] - usual, np.nan)
    low, high = np.nanpercentile(anomaly, (5, 95))
    means = block_means(np.where((anomaly < low) | (anomaly > high), np.nan, anomaly), 5)
    with tempfile.TemporaryDirectory() as name:
        known = np.isfinite(means)
        np.savetxt(Path(name, "knots.txt"), np.c_[np.argwhere(known) * 5 + 2, means[known]])
        np.savetxt(Path(name, "places.txt"), np.argwhere(np.ones(gap.shape)))
        subprocess.run(
            ["Rscript", "-e", TPS], cwd=name, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        )
        their_time, *surface = np.loadtxt(Path(name, "surface.txt"))
    theirs = usual + np.reshape(surface, gap.shape)
    scored = gap & np.isfinite(truth + theirs + ours)
    errors = [np.sqrt(np.mean((each - truth)[scored] ** 2)) for each in (ours, theirs)]
    report("IMA, 156 x 145", "fields::Tps", our_time, their_time, 20)
    print(f"IMA: RMSE {errors[0] / errors[1]:.3f} of that with fields::Tps (target within 2%)")


def large_enough(cube):
    """Mirrored at its edges as far as it takes to make 156 x 145."""
    return np.pad(cube, [(0, 0), (0, 156), (0, 145)], "symmetric")[:, :156, :145]


if __name__ == "__main__":
    if not shutil.which("Rscript"):
        sys.exit("this needs R with the fields package: on Debian, install r-cran-fields")
    quiet()
    gstools.config.NUM_THREADS = 1
    for measure in (variogram, rpv, mann_kendall):
        measure(np.random.default_rng(0))
    ima()

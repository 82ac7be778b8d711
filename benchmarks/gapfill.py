"""Every gap-filling method on every real set; whole images; covariates; outliers; and a large image."""

import time
import warnings

import numpy as np

from kit import series, withheld
from kit.measuring import quiet, real_data
from kit.simulated import cloudy_ndvi
from tilewatch import fill_gaps
from tilewatch.cubes import Cube
from tilewatch.gapfill.cube import covariates_of
from tilewatch.gapfill.evaluation import LINE, clearest, discs, score
from tilewatch.gapfill.methods import METHODS


def row(name, scores):
    madrid, *others = scores
    print(
        f"| {name} | {madrid.mae:.3f} |",
        *(f"{each.rmse:.3g} |" for each in others),
        f"{madrid.seconds:.2f} |",
        ", ".join(f"{each.fallback:.0%}" for each in scores),
        "|",
    )


def whole_images(name, cube, dates, felled, most=120):
    for newest in (False, True):
        images = withheld.clear_images(cube, dates, newest, most)
        ours, line, smoother = (
            withheld.Errors.of(cube, dates, images, each, newest) for each in ("auto", LINE, "whittaker")
        )
        # Whittaker's smoother is given its best: with its envelope, or without.
        plain = withheld.Errors.of(cube, dates, images, "whittaker", newest, envelope=0.5)
        print(
            f"| {name} | {'newest' if newest else 'past'} | {ours.rmse:.4f} | {line.rmse:.4f} |",
            f"{min(smoother.rmse, plain.rmse):.4f} | {ours.rmse / line.rmse:.3f} | {ours.covered:.1%} |",
            f"{ours.fallen:.1%}, {plain.fallen:.1%} |",
        )
        if felled.any():
            own = ours.within(felled[images])
            print(f"{name}, felled pixels: bias {own.bias:+.3f}, within 1.96 sd {own.covered:.1%}")


def main():
    quiet()
    warnings.simplefilter("ignore")
    print("| Set | Images | auto | Rival | Whittaker | auto over rival | Within 1.96 sd | Fallback |")
    for name in withheld.SETS:
        whole_images(name, *withheld.screened(real_data(), name))
    *madrid, elevation = series.madrid(real_data())
    sets = [madrid]
    for cube, dates in (read(real_data()) for read in (series.buffalo, series.sinop, series.alaska)):
        sets.append((cube, dates, discs(cube, clearest(cube, 28))))
    print("| Method | Madrid MAE | Buffalo RMSE | Sinop RMSE | Alaska RMSE | Madrid, seconds | Fallback |")
    scores = {}
    for method in METHODS:
        score(*madrid[:2], madrid[2][:1], method)
        scores[method] = [score(*each, method, clock=time.perf_counter) for each in sets]
        row(f"`{method}`", scores[method])
    print(
        "auto over IMA, RMSE:",
        [round(a.rmse / b.rmse, 2) for a, b in zip(scores["auto"], scores["ima"], strict=True)],
    )
    for method in ("auto", "ima", "tpswc"):
        print(f"{method}, within 1.96 sd:", [round(each.covered, 3) for each in scores[method]])
    helped = score(*madrid, "tpswc", covariates=covariates_of(elevation, Cube("cube", madrid[0])))
    print(f"tpswc with elevation, Madrid MAE: {helped.mae:.3f}")
    for method in ("ima", "tpswc"):
        errors = [
            series.outlier_errors(*madrid[:2], madrid[2][0][0], each, method)
            for each in (0.05, 0.1, 0.15, 0.2)
        ]
        print(
            f"{method}, Madrid RMSE before and after smoothing 5, 10, 15 and 20% outliers:",
            np.round(errors, 2).tolist(),
        )
    cube, dates = cloudy_ndvi(545)
    for method in ("auto", "ima"):
        began = time.process_time()
        fill_gaps(cube, dates, [24], method)
        print(f"{method}, 545 x 545, 40% gap: {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    main()

"""The radar monitor on the real sets, and what radar would add to fills and to cuts.

python benchmarks/radar.py [points] [clearing] [tuning] [together] [fills] [cuts]
"""

import sys
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
from scipy.signal import find_peaks

from kit import labelled, radar, seasons
from kit.labelled import Score
from kit.measuring import if_fetched, real_data
from tilewatch import detect_breaks
from tilewatch.change import radar as monitor
from tilewatch.change.dips import Tuning
from tilewatch.compositing.variables import compute
from tilewatch.granules.backscatter import despeckled
from tilewatch.phenology.cuts import find_cuts

DATA = real_data()
MEASURES = {"rvi": -1, "coherence_vh": 1}  # and which way a cut moves each
GRID = {
    "least_dip": (0.8, 1.0, 1.5),
    "allowance": (1.25, 1.5, 2.0),
    "drift": (1e-4, 1e-3),
    "season_rate": (0.0, 0.15),
}


def points():
    bands, dates = radar.cube(DATA, "myanmar")
    for names in (("vh", "vv"), ("vh",), ("vv",)):
        found = detect_breaks({name: bands[name] for name in names}, dates)
        print("Myanmar,", *names, radar.score_points(found, *radar.myanmar_points(DATA)))
    for suffix in ("", "_3x3"):
        *series, unchanged = radar.opera_points(DATA, suffix)
        lost = np.isin(np.arange(len(unchanged)), detect_breaks(*series).column)
        print(
            f"OPERA{suffix}: {lost[unchanged].sum()} of {unchanged.sum()} unchanged,",
            lost[~unchanged].sum(),
            "changed",
        )


def clearing():
    for depth, looks in ((1, None), (1, 4.4), (0.5, None), (0.5, 4.4)):
        built = radar.plain_clearing(DATA, depth, looks)
        shares = ("{}: {:.1%}, stable {:.1%}".format(e, *radar.outlined(*built, e)) for e in (2, 3, 6))
        print(f"Depth {depth}, looks {looks}; by passes:", "; ".join(shares))


def tuning():
    """The settings are chosen on three quarters of Myanmar, and scored on the fourth, for each in turn."""
    series = radar.cube(DATA, "myanmar")
    rows, columns, labels = radar.myanmar_points(DATA)
    quarters = 2 * (rows >= 60) + (columns >= 60)
    tried = []
    for values in product(*GRID.values()):
        with patch.object(monitor, "TUNING", Tuning(**dict(zip(GRID, values, strict=True)))):
            tried.append(detect_breaks(*series))

    def score(found, chosen):
        return radar.score_points(found, rows[chosen], columns[chosen], labels[chosen])

    held_out = [
        score(max(tried, key=lambda e: score(e, quarters != own).f1), quarters == own) for own in range(4)
    ]
    delays = np.concatenate([each.delays for each in held_out])
    print("Cross-validated:", Score(delays, np.concatenate([each.by_point for each in held_out])))


def together():
    """Whether two sensors' noise adds up to losses: stable Landsat points, each with a stable radar point."""
    bands, passed = radar.cube(DATA, "myanmar")
    rows, columns, labels = radar.myanmar_points(DATA)
    smooth = np.array([despeckled(each, np.ones(each.shape)) for each in bands["vh"]])
    smooth -= np.nanmedian(smooth, axis=(1, 2), keepdims=True) - np.nanmedian(smooth)
    stable = smooth[:, rows, columns][:, np.isnat(labels)]
    passed = passed - 9 * 365  # into the years of the Landsat series
    for country in ("bolivia", "brazil"):
        cube, cleared = labelled.clearings(DATA, country)
        ndvi = compute("ndvi", cube.bands)[:, :, np.isnat(cleared)]
        vh = stable[:, None, np.arange(ndvi.shape[2]) % stable.shape[1]]
        dates = np.concatenate([cube.dates, passed])
        both = {
            "ndvi": np.concatenate([ndvi, vh * np.nan]),
            "vh": np.concatenate([ndvi * np.nan, vh]),
        }
        for names in (("ndvi",), ("vh",), ("ndvi", "vh")):
            found = detect_breaks({name: both[name] for name in names}, dates)
            then = (found.kind == "loss") & (found.onset >= passed[0]) & (found.onset <= passed[-1])
            print(f"{country}, {' and '.join(names)}: {len(set(found.column[then]))} of {vh.shape[2]} lost")


def meadows(measure):
    """Each mown parcel's name, its clear days and NDVI, and a radar measure for any day."""
    ndvi, dates, names = seasons.clear_meadows(DATA)
    series = seasons.table(DATA / "mowing-jrc/sentinel1.csv")
    for name, values in zip(names, ndvi[:, 0].T, strict=True):
        measured = seasons.numbers(series[measure])
        own = (series["parcel"] == name) & np.isfinite(measured)
        passed = series["date"][own].astype("datetime64[D]").astype(float)
        # Over a whole cycle of the tracks.
        mean = partial(_mean_near, passed, measured[own])
        yield name, dates.astype(float)[np.isfinite(values)], values[np.isfinite(values)], mean


def _mean_near(passed, values, days):
    weights = np.exp(-0.5 * (np.subtract.outer(days, passed) / 3) ** 2) + 1e-12
    return weights @ values / weights.sum(axis=-1)


def fills():
    """Each clear look is withheld with its neighbours, and filled by a line, with and without radar."""
    for measure in MEASURES:
        missed = []
        for _, days, ndvi, mean in meadows(measure):
            both = np.array([ndvi, mean(days)])
            kept = np.abs(np.subtract.outer(days, days)) > 15
            lines = [
                [np.interp(day, days[e], own[e]) for day, e in zip(days, kept, strict=True)] for own in both
            ]
            missed.append(both - lines)
        errors = []
        for index, (own, covariate) in enumerate(missed):
            others, by = np.concatenate(missed[:index] + missed[index + 1 :], axis=1)
            errors.append([own, own - covariate * (others @ by) / (by @ by)])
        plain, helped = np.sqrt(np.mean(np.concatenate(errors, axis=1) ** 2, axis=1))
        print(f"Fills with {measure}: {helped / plain:.2f} of the line's error of {plain:.3f}")


def cuts():
    """To the cuts in NDVI are added the summer's sharpest steps in radar."""
    summer = np.arange("2020-05-15", "2020-10-15", dtype="datetime64[D]").astype(float)
    for measure, way in MEASURES.items():
        for deviations in (np.inf, 2, 1.5):
            found = {}
            for name, days, ndvi, mean in meadows(measure):
                step = way * (mean(summer + 6) - mean(summer - 6))
                peaks = summer[find_peaks(step, height=deviations * step.std(), distance=20)[0]]
                optical = find_cuts(days, ndvi)
                found[name] = np.array(optical + [e for e in peaks if all(abs(e - o) > 20 for o in optical)])
            hit, more = seasons.score_cuts(DATA, found)
            print(
                f"Cuts with steps in {measure} of {deviations} deviations: {hit} of 17, and {more} not listed"
            )


if __name__ == "__main__":
    every = {each.__name__: each for each in (points, clearing, tuning, together, fills, cuts)}
    for name in sys.argv[1:] or every:
        with if_fetched():
            every[name]()

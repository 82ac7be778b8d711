"""The radar monitor on the real sets.

python benchmarks/radar.py [points] [clearing] [tuning]
"""

import sys
from itertools import product
from unittest.mock import patch

import numpy as np
from peers import DATA

from kit import radar
from tilewatch import detect_breaks
from tilewatch.change import radar as monitor
from tilewatch.change.dips import Tuning

GRID = {
    "least_dip": (0.8, 1.0, 1.5),
    "allowance": (1.25, 1.5, 2.0),
    "drift": (1e-4, 1e-3),
    "season_rate": (0.0, 0.15),
}


def described(score):
    return (
        f"{len(score.delays)} hit, {score.wrong} wrong, F1 {score.f1:.3f}, {np.median(score.delays):.0f} days"
    )


def points():
    bands, dates = radar.cube(DATA, "myanmar")
    for names in (("vh", "vv"), ("vh",), ("vv",)):
        found = detect_breaks({name: bands[name] for name in names}, dates)
        print("Myanmar,", *names, described(radar.score_points(found, *radar.myanmar_points(DATA))))
    for suffix in ("", "_3x3"):
        *series, unchanged = radar.opera_points(DATA, suffix)
        lost = np.isin(np.arange(len(unchanged)), detect_breaks(*series).column)
        print(
            f"OPERA{suffix}: {lost[unchanged].sum()} of {unchanged.sum()} unchanged, {lost[~unchanged].sum()} changed"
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
    cleared, wrong, delays = zip(*((each.cleared, each.wrong, each.delays) for each in held_out), strict=True)
    print("Cross-validated:", described(type(held_out[0])(sum(cleared), sum(wrong), np.concatenate(delays))))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("points", "clearing", "tuning"):
        {"points": points, "clearing": clearing, "tuning": tuning}[name]()

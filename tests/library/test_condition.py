"""A period against earlier years, the spells that a tile shares, and slow changes that stick."""

import datetime as dt

import numpy as np
import pytest
from scipy import stats

from kit import cubes, replay
from tilewatch.change.condition import condition, same_season
from tilewatch.change.shifts import changes, class_changes, shifts
from tilewatch.change.spells import Departures, departures, spells
from tilewatch.change.trend_patches import TrendPatch, follow_trends
from tilewatch.compositing.periods import periods_between
from tilewatch.pia.drift import drift_spells
from tilewatch.pia.sensors import Levels
from tilewatch.pixels import Pixels

STARTS = periods_between(dt.date(2019, 1, 1), dt.date(2020, 12, 31), "16d")


def test_the_score_is_scipys_and_a_hot_period_has_a_low_index():
    rng = np.random.default_rng(0)
    earlier, now = rng.normal(300, 3, (6, 50)), rng.normal(300, 3, 50)
    earlier[0, :10] = earlier[:4, -1] = np.nan
    found = condition(now, earlier, hot_is_bad=True)
    expected = stats.zmap(now[None], earlier, ddof=1, nan_policy="omit")[0]
    assert found.score[:-1] == pytest.approx(expected[:-1])
    assert (np.isnan(found.anomaly[-1]), found.count[-1], found.count[0]) == (True, 2, 5)
    assert (found.index + condition(now, earlier).index)[:-1] == pytest.approx(100)
    assert set(found.index[:-1][(now > np.nanmax(earlier, axis=0))[:-1]]) == {0}


@pytest.mark.parametrize("period", ["1d", "8d", "10d", "16d", "month", "year"])
def test_every_period_of_a_leap_year_has_one_counterpart_in_another_year(period):
    for start in periods_between(dt.date(2020, 1, 1), dt.date(2020, 12, 31), period):
        (same,) = (day for day, far in same_season(start, period, 2019).items() if far == 0)
        assert (same.year, 364 <= (start - same).days <= 366) == (2019, True)


def test_few_years_need_a_higher_score_and_steady_ground_a_real_anomaly():
    anomaly, score, count = np.array([[-0.1, -0.1, -0.01], [-2.5, -2.5, -9], [10, 3, 10]])
    assert departures(anomaly, score, count, np.ones(count.shape), -1, 0.03) == (3, 3, 3, 1, 2, -0.1)


def found(story):
    """A letter a period: far, somewhat off, usual, cloudy, or a fire with a scorched fringe."""
    pixels = {"F": (100, 100, 80, 90), "o": (100, 100, 5, 40), ".": (100, 100, 0, 5), "c": (9, 9, 0, 0)}
    pixels["B"] = 100, 25, 20, 22
    periods = [(day, Departures(100, *pixels[e], -1)) for day, e in zip(STARTS, story, strict=False)]
    return [(STARTS.index(each.onset), each.last is not None) for each in spells(periods, "16d")]


@pytest.mark.parametrize(
    ("story", "expected"),
    [
        (".FF.FF.oooo", []),
        (".FcFF", [(1, False)]),
        (".FccccFF", []),
        (".FFF...o...F.o", [(1, False)]),
        (".FFFcccccccc.", [(1, False)]),
        (".FFF....FFF", [(1, True), (8, False)]),
        (".BBBBBB", []),
    ],
)
def test_a_spell_needs_three_periods_and_outlasts_showers_and_cloud(story, expected):
    assert found(story) == expected
    onsets = [onset for onset, _ in expected]
    assert all([e for e, _ in found(story[:n])] == onsets[: len(found(story[:n]))] for n in range(len(story)))


def test_a_shift_is_not_retracted_when_wilder_years_drown_it():
    months, number = np.arange("2000-01", "2012-01", dtype="datetime64[M]"), np.arange(144)
    moved = 0.06 * (number >= 48) + 0.3 * (number >= 84) * (-1) ** (number // 3)
    shares = 0.25 + np.outer(moved, [1, -1, 0, 0])
    (first,) = shifts(shares[:84], months[:84])
    later = changes(shares, months)
    assert (first.date, first.date in later.agreed, later.shifts) == (dt.date(2004, 1, 1), False, [first])


def test_each_class_has_its_own_change_dates():
    months = np.arange("2000-01", "2010-01", dtype="datetime64[M]")
    moved = np.outer(np.arange(120) >= 36, [0, 0, 0.1, -0.1]) + np.outer(
        np.arange(120) >= 84, [0.2, -0.2, 0, 0]
    )
    dated = [(e.name, e.date.year, round(e.after - e.before, 2)) for e in class_changes(0.25 + moved, months)]
    assert dated == [
        ("below 0.2", 2007, 0.2),
        ("0.2-0.5", 2007, -0.2),
        ("0.5-0.7", 2003, 0.1),
        ("above 0.7", 2003, -0.1),
    ]


def test_the_greening_of_alaska_is_a_trend(data):
    cube = cubes.ndvi_set(data, "alaska")
    patches = replay.trends_of(cube.bands["ndvi"], cube.dates, 30)
    assert {each.slope > 0 for each in patches} == {True}


def test_patches_that_meet_are_one_trend_unless_they_go_opposite_ways():
    def patch(first, end, slope):
        return TrendPatch(Pixels.at(np.arange(first, end), (3, 10)), slope, 0)

    trends = follow_trends(
        [[patch(0, 9, -0.01), patch(20, 29, -0.01)], [patch(8, 21, -0.01)], [patch(0, 5, 0.01)]]
    )
    assert [(len(each.patch.pixels), each.last, each.over) for each in trends] == [
        (29, 1, False),
        (5, 2, False),
    ]


def readings(years, until=np.inf, **rates):
    days = dt.date(2000, 1, 1).toordinal() + np.arange(0, 365 * years, 20.0)
    noise = np.random.default_rng(0).normal(0, 0.003, len(days))
    gains = {e: np.exp(rate * np.minimum((days - days[0]) / 365, until) + noise) for e, rate in rates.items()}
    return {
        e: Levels(days, 0.1 * own, 0.3 * own, np.full((len(days), 3), np.nan)) for e, own in gains.items()
    }


@pytest.mark.parametrize(
    ("red", "nir", "vegetation", "drifts"),
    [
        (-0.01, 0.01, False, False),
        (-0.01, 0, False, True),
        (-0.02, 0.01, True, False),
        (-0.02, 0, True, False),
        (0, -0.02, True, False),
        (-0.03, -0.01, True, False),
        (-0.01, -0.01, True, True),
    ],
)
def test_plants_that_grow_or_die_are_no_drift(red, nir, vegetation, drifts):
    assert len(drift_spells(readings(5, red=red, nir=nir), 0.004, vegetation)) == drifts


def test_a_drift_that_stops_is_resolved_and_never_taken_back():
    seen = [drift_spells(readings(years, until=4, red=0.01), 0.004, False) for years in (4, 6, 16)]
    assert [[(e.confirmed, e.over) for e in own] for own in seen] == [
        [(dt.date(2003, 7, 1), over)] for over in (False, False, True)
    ]

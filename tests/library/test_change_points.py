import datetime as dt
import json

import numpy as np
import pytest
import rasterio
from scipy.signal import lfilter
from scipy.special import ndtr

from kit.series import class_shares
from tilewatch.change import change_points, structural
from tilewatch.change.change_points import METHODS
from tilewatch.change.shifts import EDGES, changes, shifts
from tilewatch.change.structural import bfast
from tilewatch.errors import InputError


def months(years):
    return (np.datetime64("2000-01") + np.arange(12 * years)).astype("datetime64[D]")


def simulated(seed, years=12, step=0.0, memory=0.85):
    """A tile with seasons, and with weather that keeps `memory` of itself from one month to the next."""
    random, count = np.random.default_rng(seed), 12 * years
    weather = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=count + 99))[99:]
    ndvi = random.uniform(0.35, 0.65) + 0.12 * np.sin(np.arange(count) * np.pi / 6) + 0.03 * weather
    below = ndtr((np.array(EDGES) - (ndvi + step + random.normal(0, 0.01, count))[:, None]) / 0.12)
    shares = np.diff(below, prepend=0, append=1)
    shares[random.random(count) < 0.15] = np.nan
    return shares, months(years)


def test_the_nile_breaks_as_in_strucchange(data):
    expected = json.loads((data / "reference-results/nile_strucchange.json").read_text())
    flow = np.loadtxt(data / "reference-results/nile.csv", delimiter=",", skiprows=1)[:, 1]
    found = structural.breakpoints(flow, level := np.ones((100, 1)), 15)
    assert found.best == [expected["break_index_1based"]]
    assert found.rss == pytest.approx(expected["RSS"])
    assert found.bic == pytest.approx(expected["BIC"])
    assert structural.ols_cusum(flow, level) == pytest.approx(tuple(expected["OLS_CUSUM"].values()))
    assert structural.ols_mosum(flow, level) == pytest.approx(tuple(expected["OLS_MOSUM_h015"].values()))
    assert structural.sup_f(flow, level, 15) == pytest.approx(tuple(expected["supF"].values()), abs=1e-6)


def test_harvest_breaks_as_in_bfast(data):
    expected = json.loads((data / "reference-results/harvest_bfast.json").read_text())["harmonic"]
    years, ndvi = np.loadtxt(data / "bfast-series/harvest.csv", delimiter=",", skiprows=1).T
    found = bfast(ndvi, years, int(0.15 * len(ndvi)))
    assert (found.trend_breaks, found.season_breaks) == (expected["trend_break_index_1based"], [])
    assert found.trend == pytest.approx(expected["trend"], abs=0.002)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_finds_a_step_and_nothing_without_it(name):
    noise, years = np.random.default_rng(1).normal(0, 0.01, (48, 2)), np.arange(48) / 4
    assert METHODS[name](noise + np.outer(years >= 7, [0.1, -0.1]), years) == [28]
    assert METHODS[name](noise, years) == []
    assert METHODS[name](np.full((48, 2), 0.5), years) == []


def test_cloud_over_one_class_does_not_move_the_shares():
    cube = np.tile(np.repeat([0.1, 0.3, 0.6, 0.8], [1, 2, 3, 4]), (24, 5, 1))
    cube[3, :, 6:] = cube[15, :, :3] = cube[7, :, 1:] = np.nan
    shares, dates = class_shares(cube, months(2))
    assert np.isnan(shares[7]).all()
    assert np.delete(shares, 7, axis=0) == pytest.approx(np.tile([0.1, 0.2, 0.3, 0.4], (23, 1)))
    assert (dates == months(2)).all()


def test_a_lasting_step_is_a_shift_and_one_dreadful_year_is_not():
    month = np.arange(144)
    (shift,) = shifts(*simulated(0, step=-0.2 * (month >= 84)))
    assert (shift.date, shift.rising) == (dt.date(2007, 1, 1), False)
    passing = changes(*simulated(0, step=-0.2 * (month // 12 == 7)))
    assert dt.date(2007, 1, 1) in passing.agreed
    assert passing.shifts == []


def test_a_clear_but_small_step_is_no_shift():
    moved = np.outer(np.arange(96) >= 48, [1, -1, 0, 0])
    assert [len(shifts(0.25 + size * moved, months(8))) for size in (0.03, 0.08)] == [0, 1]


def test_weather_alone_raises_at_most_one_alert_in_100_tile_years():
    tiles = [simulated(seed, 10) for seed in range(10)]
    looks = [[changes(shares[:end], dates[:end]) for end in range(60, 121, 12)] for shares, dates in tiles]
    assert sum(any(each.agreed for each in own) for own in looks) >= 5
    assert sum(any(each.shifts for each in own) for own in looks) <= 1


def test_the_drought_in_chile_is_found(data):
    with rasterio.open(data / "mod13q1-chile/MegaDrought_stack.tif") as file:
        (shift,) = shifts(*class_shares(file.read() / 10_000, np.array(file.descriptions, "datetime64[D]")))
    assert dt.date(2018, 10, 1) <= shift.date <= dt.date(2019, 7, 1)
    assert not shift.rising


def test_too_little_gives_nothing_and_a_wrong_shape_is_refused():
    assert shifts(*simulated(0, 2, step=-0.3 * (np.arange(24) > 12))) == []
    assert shifts(*class_shares(np.full((72, 2, 2), np.nan), months(6))) == []
    with pytest.raises(InputError, match="4 classes"):
        shifts(np.zeros((72, 3)), months(6))


@pytest.mark.parametrize("seed", range(6))
def test_the_penalised_searches_agree_with_ruptures(seed):
    ruptures = pytest.importorskip("ruptures")
    random = np.random.default_rng(seed)
    series = random.normal(0, 0.7, 60) + np.repeat(random.normal(0, 2, 4), [9, 21, 5, 25])
    costs = change_points.segment_costs(series, spread=False)
    options = {"model": "l2", "min_size": change_points.LEAST, "jump": 1}
    for ours, theirs in (
        (change_points.optimal_partition, ruptures.Pelt),
        (change_points.segment_neighbourhood, ruptures.Pelt),
        (change_points.binary_segmentation, ruptures.Binseg),
    ):
        assert ours(costs, 8) == theirs(**options).fit(series).predict(pen=8)[:-1] != []

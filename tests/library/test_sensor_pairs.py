"""Near-simultaneous looks, and the chains that they give to the reference."""

import datetime as dt

import numpy as np
import pytest

from kit.landsat import is_clear, mean_slope, noatak
from tilewatch.granules.landsat import PRODUCT
from tilewatch.pia.corrections import Method, chains
from tilewatch.pia.pairs import Link, Pairs, contrast, link, neighbours
from tilewatch.pia.sensors import UNCHANGED, Line


def compare(first, second, proportional=True):
    """Of two dicts of images by day."""
    ours, theirs = sorted(first), sorted(second)
    days = [(ours[i], theirs[j]) for i, j in neighbours(ours, theirs)]
    rows = np.array([[a, b - a, *found] for a, b in days if (found := contrast(first[a], second[b]))])
    return link(Pairs(rows[:, 0], rows[:, 1], rows[:, 2:]), proportional)


def looks(days, line=UNCHANGED, pixels=200, noise=0.003, cloud=0.0, seed=0):
    """Of land that swings by 0.2 in a year."""
    rng, land = np.random.default_rng([seed, days[0]]), np.linspace(0.25, 0.45, pixels)
    return {
        day: line(land + 0.1 * np.sin(day / 58.13))
        + rng.normal(0, noise, pixels)
        + rng.normal(0, 0.003)
        + 0.3 * (rng.random(pixels) < cloud)
        + 0.3 * (rng.random() < cloud)
        for day in days
    }


FIRST, SECOND = range(0, 1100, 16), range(8, 1100, 16)


@pytest.mark.parametrize("hardship", [{}, {"noise": 0.04}, {"cloud": 0.08}, {"pixels": 1}])
def test_a_gain_is_found_through_noise_and_missed_cloud_and_on_one_pixel(hardship):
    found = compare(looks(FIRST, **hardship), looks(SECOND, Line(1.06, 0), **hardship))
    assert found.line(np.array([0.25, 0.45])) == pytest.approx([0.265, 0.477], abs=0.005)


def test_a_gain_is_told_from_an_offset_and_either_sensor_may_come_first():
    first, second = looks(FIRST), looks(SECOND, Line(0.9, 0.035))
    forth, back = compare(first, second).line, compare(second, first).reversed().line
    assert (forth.gain, forth.offset) == pytest.approx((0.9, 0.035), abs=0.005)
    assert (back.gain, back.offset) == pytest.approx((forth.gain, forth.offset), abs=0.002)


def test_growth_between_the_two_dates_is_not_taken_for_a_difference():
    spring = [day for day in range(0, 2200, 16) if np.cos(day / 58.13) > -0.3]
    later = [day + 5 for day in spring]
    lines = [compare(looks(spring, seed=seed), looks(later, seed=seed)).line for seed in range(10)]
    assert lines.count(UNCHANGED) >= 9, "the test is taken at 5%"


def test_a_large_share_on_dark_ground_is_not_scaled_up_on_bright_ground():
    first = {day: np.array([0.02]) for day in FIRST}
    line = compare(first, {day: np.array([0.028]) for day in SECOND}).line
    assert (line(0.02), line(0.3) < 0.34) == (pytest.approx(0.028), True)


def test_a_few_pairs_or_another_unit_give_a_reason_and_no_line():
    assert "too few pairs" in compare(looks(FIRST[:5]), looks(SECOND[:5]))
    assert "scales" in compare(looks(FIRST), looks(SECOND, Line(100, 0)))


def test_each_sensor_takes_the_sounder_way():
    pair, area = Link(Line(1.1, 0), 0.005), {"B": Line(1.2, 0)}
    assert chains("AB", {("B", "A"): pair}, area)["B"].method == Method.PAIRS
    assert chains("AB", {("B", "A"): pair}, area, wide_swath="AB")["B"].method == Method.AREAS
    assert chains("AB", {("B", "A"): Link(UNCHANGED, 0.1)}, area)["B"].method == Method.AREAS
    assert chains("AB", {}, area)["B"].method == Method.AREAS


def test_sensors_that_nothing_joins_to_the_reference_are_still_joined_to_each_other():
    found = chains("ABC", {("B", "C"): Link(Line(2, 0), 0.01)}, {})
    assert (found["B"].path, found["C"].path, found["C"].line.gain) == ((), ("B",), 0.5)


@pytest.mark.parametrize(
    ("granule", "sensor"),
    [
        ("LT04_L2SP_033032_19890101_20200916_02_T1_*.TIF", "Landsat 4"),
        ("LT05_L2SP_090084_19980308_20200909_02_T1_SR", "Landsat 5"),
        ("LE07_L2SR_033032_20031008_02_T2/*.tif", "Landsat 7"),
        ("L08.002_*_doy2020001_aid0001.tif", "Landsat 8"),
        ("lc08/LC09_L2SP_033032_20231008_02_T1", "Landsat 9"),
        ("recovered 2020-01-01 0c08", "landsat-c2-l2"),
    ],
)
def test_a_granules_id_tells_its_landsat(granule, sensor):
    assert PRODUCT.sensor_of(granule) == sensor


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_landsats_changes_of_sensor_do_not_green_the_noatak_tundra(data):
    images = {5: {}, 7: {}, 8: {}}
    for (satellite, day), (*bands, quality) in noatak(data).items():
        if (clear := is_clear(quality) & (np.min(bands, axis=0) > 7273)).mean() > 0.25:
            images[satellite][day.toordinal()] = np.where(clear, np.array(bands) * 2.75e-5 - 0.2, np.nan)
    red, nir = (
        chains([5, 7, 8], {(a, b): compare(own[a], own[b]) for a, b in ((5, 7), (7, 8))}, {})
        for own in ({k: {d: e[band] for d, e in v.items()} for k, v in images.items()} for band in (0, 1))
    )

    def slope(satellites, corrected):
        every = [
            (day, red[k].line(r), nir[k].line(n)) if corrected else (day, r, n)
            for k in satellites
            for day, (r, n) in images[k].items()
        ]
        return mean_slope((dt.date.fromordinal(day), (n - r) / (n + r)) for day, r, n in every)

    alone = slope([7], False)
    assert slope([5, 7, 8], False) - alone > 0.002
    assert slope([5, 7, 8], True) == pytest.approx(alone, abs=0.0005)

"""Area from a sample, against the example of Olofsson and others (2014) and against known truths."""

import numpy as np
import pytest

from tilewatch import InputError, estimate_area
from tilewatch.change.estimation import draw, strata_of
from tilewatch.granules.grid import LONLAT, Grid
from tilewatch.pixels import Pixels

COUNTS = np.array([(66, 0, 5, 4), (0, 55, 8, 12), (1, 0, 153, 11), (2, 1, 9, 313)])
HECTARES = [18_000, 13_500, 288_000, 580_500]


def test_the_papers_example():
    found = estimate_area(COUNTS, HECTARES)
    assert found.hectares.round().tolist() == [21_158, 11_686, 285_770, 581_386]
    assert found.margin.round().tolist() == [6_158, 3_756, 15_510, 16_282]
    assert found.users_accuracy.round(2).tolist() == [0.88, 0.73, 0.93, 0.96]
    assert found.users_margin.round(2).tolist() == [0.07, 0.10, 0.04, 0.02]
    assert found.producers_accuracy.round(2).tolist() == [0.75, 0.85, 0.93, 0.96]
    assert round(found.producers_margin[0], 2) == 0.21
    assert (round(found.overall_accuracy, 2), round(found.overall_margin, 2)) == (0.95, 0.02)


@pytest.mark.parametrize(
    ("lost", "hectares"),
    [
        ([0.9, 0.15, 0.002], [100, 150, 9750]),
        ([0.9, 0.15, 0], [100, 150, 9750]),
        ([0.8, 0.1, 0.01], [20, 25, 55]),
    ],
)
def test_the_interval_holds_the_truth_95_times_in_100_however_rare_the_missed_loss(lost, hectares):
    points = np.array([50, 50, 100])
    samples = np.random.default_rng(0).binomial(points, lost, (1000, 3))
    found = [estimate_area(np.column_stack([each, points - each]), hectares) for each in samples]
    truth = np.dot(lost, hectares)
    assert 0.935 <= np.mean([each.low[0] <= truth <= each.high[0] for each in found]) < 0.99, (
        "give or take chance"
    )
    assert np.mean([each.hectares[0] for each in found]) == pytest.approx(truth, rel=0.03)


def test_a_buffer_is_mapped_as_no_loss_and_an_empty_stratum_needs_no_point():
    counts = [[9, 1], [2, 8], [0, 10], [0, 0]]
    found = estimate_area(counts, [10, 20, 70, 0], [0, 1, 1, 1])
    assert (found.hectares[0], found.producers_accuracy[0]) == pytest.approx((13, 9 / 13))
    assert found.overall_accuracy == pytest.approx(0.95)
    assert np.isnan(estimate_area(counts, [10, 20, 70, 0]).users_accuracy).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[5, 5]], [1, 2]), "a row for each"),
        (([[0.5, 0.5], [0.1, 0.9]], [1, 2]), "whole numbers"),
        (([[5, -1], [1, 9]], [1, 2]), "whole numbers"),
        (([[5, 5], [1, 9]], [1, np.nan]), "strata's areas"),
        (([[5, 5], [1, 0]], [1, 2]), "stratum 1 has under 2"),
        (([[5, 5], [1, 9]], [1, 2], [0, 2]), "mapped needs"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        estimate_area(*arguments)


def test_the_strata_part_the_tile_and_every_hectare_has_the_same_chance():
    grid = Grid(LONLAT, 0, 80, 0.1, 0.1, 800, 100)
    lost, inside = Pixels.at(np.array([5050]), grid.shape), Pixels.every(grid.shape)
    assert list(map(len, strata_of(lost, inside))) == [1, 48, 80_000 - 49]
    rows = draw(inside, 1000, grid, np.random.default_rng(0)) // grid.width
    assert (rows >= 400).mean() == pytest.approx(np.sin(np.radians(40)) / np.sin(np.radians(80)), abs=0.04)
    assert draw(lost, 50, grid, np.random.default_rng(0)).tolist() == [5050, 5050]

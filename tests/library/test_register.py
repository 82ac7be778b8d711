"""Several variables' events as one, and the account of what they lost."""

import numpy as np
import pytest

from tilewatch.change.events import events
from tilewatch.change.losses import account, is_loss
from tilewatch.change.monitor import BREAK
from tilewatch.change.register import Register, merged
from tilewatch.compositing.variables import VARIABLES

NDVI, NBR, RED = (VARIABLES[name] for name in ("ndvi", "nbr", "red"))


def square(left, day, way=-1, level=0.8, confirmed=True, width=4):
    found = day + 20 if confirmed else np.nan
    return [
        (100 * row + left + column, day - 10, day, found, 0.3 * way, np.nan, np.nan, way, level)
        for row, column in np.ndindex(4, width)
    ]


def register(*squares):
    breaks = np.array([row for each in squares for row in each], BREAK)
    return Register.of(breaks, events(breaks, 100, 30, 12))


def sizes(both):
    """The pixels of each event."""
    return sorted(np.unique(both.patches["event"][both.members["patch"]], return_counts=True)[1].tolist())


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([square(0, 0)], [square(2, 10, way=1)], [24]),
        ([square(0, 0)], [square(0, 0), square(10, 50)], [32]),
        ([square(0, 0)], [square(0, 300)], [16, 16]),
        ([square(0, 0)], [square(50, 0)], [16, 16]),
        ([square(0, 0), square(30, 0)], [square(0, 0, width=32)], [16, 120]),
        ([square(0, 0, confirmed=False, width=6)], [square(0, 0)], [16]),
        ([square(0, 0, confirmed=False)], [square(2, 0, confirmed=False)], [24]),
        ([], [square(0, 0)], [16]),
    ],
    ids=["either way", "a sibling", "later", "elsewhere", "a bridge", "waits", "both unsure", "one alone"],
)
def test_each_change_of_the_ground_is_left_in_one_event(first, second, expected):
    assert sizes(merged([register(*first), register(*second)])) == expected


def lost(registers, variables):
    both = merged(registers)
    years = account(both.only(is_loss(both, variables)), variables, (100, 100))
    return {int(day): len(each.between(day, day + 1).pixels) for _, each in years for day in set(each.days)}


@pytest.mark.parametrize(
    ("squares", "expected"),
    [
        ([square(0, 0), square(4, 60)], {0: 16, 60: 16}),
        ([square(0, 0), square(0, 200, level=0.8)], {0: 16}),
        ([square(0, 0), square(2, 900, level=0.6)], {0: 16, 900: 8}),
        ([square(0, 0), square(0, 900, level=0.78)], {0: 16, 900: 16}),
        ([square(0, 0), square(0, 500, level=0.5), square(0, 1500, level=0.6)], {0: 16}),
        ([square(0, 0, way=1), square(50, 0, confirmed=False)], {}),
    ],
    ids=["own dates", "too soon", "not regrown", "regrown", "not back to the first level", "no loss"],
)
def test_a_pixel_counts_once_until_it_has_recovered(squares, expected):
    assert lost([register(*squares)], [NDVI]) == expected


def test_what_only_a_band_shows_is_no_loss_where_an_index_is_watched():
    assert lost([register(square(0, 0)), register(square(50, 0))], [NDVI, RED]) == {0: 16}
    assert lost([register(square(0, 0)), register(square(50, 0))], [NDVI, NBR]) == {0: 32}


def test_a_patch_that_creeps_on_is_not_confirmed_before_its_date():
    front = register(square(0, 0), square(4, 100, width=60))
    assert front.patches[["onset", "found"]].tolist() == [(0, 20)]

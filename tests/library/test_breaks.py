"""`detect_breaks` on real series, which its harmonics did not make; and the grouping of breaks."""

import numpy as np
import pytest
import scipy

from kit import cubes, labelled
from tilewatch import InputError, detect_breaks, screen
from tilewatch.change import cusum, monitor
from tilewatch.change.events import events, link, sealed
from tilewatch.change.monitor import BREAK
from tilewatch.compositing.variables import VARIABLES

DATES = np.datetime64("2015-01-01") + 16 * np.arange(115)
FOREST = {"blue": 0.02, "red": 0.025, "nir": 0.3, "swir1": 0.14, "swir2": 0.055}


def seasons(shape=(1, 1), noise=0.015):
    """NDVI that leaps in spring and sinks slowly, as no harmonic does."""
    year = np.interp(DATES.astype(int) % 365.25, [0, 110, 140, 260, 365], [0.55, 0.55, 0.85, 0.8, 0.55])
    return year[:, None, None] + np.random.default_rng(0).normal(0, noise, (len(DATES), *shape))


def forest(since=80, **changes):
    rng = np.random.default_rng(0)
    bands = {name: rng.normal(each, 0.002, (len(DATES), 1, 1)) for name, each in FOREST.items()}
    for name, each in changes.items():
        bands[name][since:] += each
    return bands


def numbers(days):
    return np.searchsorted(DATES, days).tolist()


def test_labelled_clearings_are_found_better_and_sooner_than_by_cold(data):
    """COLD's F1 here is 0.60, and its median delay 160 days."""
    cube, labels = labelled.clearings(data, "brazil")
    score = labelled.score(labelled.losses(detect_breaks(cube.bands, cube.dates)), labels, "2005-01-01")
    assert score.f1 > 0.6 and np.median(score.delays) <= 80


def test_most_fires_are_found_and_few_unchanged_points_get_a_loss(data):
    (burnt, dates), (cover, changed) = labelled.fires(data), labelled.land_cover(data)
    assert labelled.score(labelled.losses(detect_breaks(burnt.bands, burnt.dates)), dates).hits >= 0.85 * 132
    lost = labelled.losses(detect_breaks(cover.bands, cover.dates))
    assert labelled.unchanged_with_a_loss(lost, changed) <= 0.036 * 309


def test_a_winter_felling_of_broadleaf_forest_is_found_by_june(data):
    cube, felled = labelled.broadleaf_felling(cubes.romania(data, qa=True), 2020)
    clear = screen(cube.bands, cube.dates, cube.pixel_size).clear
    looks = {name: np.where(clear, each, np.nan) for name, each in cube.bands.items()}
    found = detect_breaks(looks, cube.dates, neighbours=True)
    new, lost = (
        (found.kind == "loss") & (found.onset > np.datetime64("2019-09")),
        np.zeros(felled.shape, bool),
    )
    lost[found.row[new], found.column[new]] = True
    assert lost[felled].mean() > 0.85


def test_a_clear_change_is_confirmed_at_once_and_a_subtle_one_later():
    ndvi = np.random.default_rng(1).normal(0.7, 0.04, (len(DATES), 1, 200))
    ndvi[80:] -= np.repeat([0.4, 0.16], 100)
    found = detect_breaks({"ndvi": ndvi}, DATES)
    clear, subtle = (numbers(found.confirmed[found.column // 100 == each]) for each in (0, 1))
    assert set(clear) == {82} and len(subtle) > 60 and np.median(subtle) > 83
    counts = [len(detect_breaks({"ndvi": ndvi}, DATES, sensitivity=e).row) for e in ("low", "medium", "high")]
    assert counts[0] < counts[1] < counts[2]


@pytest.mark.parametrize("look", [FOREST, dict.fromkeys(FOREST, 0.4)], ids=["ordinary", "cloudy"])
def test_one_look_does_not_reset_the_evidence(look):
    bands = forest(red=0.06, swir1=0.1, swir2=0.1)
    for name, each in look.items():
        bands[name][82] = each
    found = detect_breaks(bands, DATES)
    assert (numbers(found.onset), numbers(found.confirmed)) == ([80], [83])


def test_thinning_and_then_felling_are_two_breaks():
    ndvi = np.random.default_rng(0).normal(0.85, 0.015, (len(DATES), 1, 1))
    ndvi[80:] -= 0.18
    ndvi[88:] -= 0.35
    found = detect_breaks({"ndvi": ndvi}, DATES)
    assert numbers(found.onset) == [80, 88]
    assert found.change == pytest.approx([-0.18, -0.35], abs=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {"swir1": 0.07, "swir2": 0.06},
        {"nir": -0.18, "red": 0.02, "swir1": -0.03, "swir2": 0.06},
        {"nir": -0.27, "red": 0.02, "swir1": -0.13, "swir2": -0.05},
        {"blue": 0.13, "red": 0.15, "swir1": 0.1, "swir2": 0.15},
    ],
    ids=["in SWIR alone", "fire", "flood", "concrete"],
)
def test_each_kind_of_loss_is_found(changes):
    assert detect_breaks(forest(**changes), DATES).kind.tolist() == ["loss"]


def test_a_run_of_haze_is_no_loss():
    bands = forest()
    for name in ("blue", "red"):
        bands[name][80:85, 0, 0] += [0.06, 0.12, 0.05, 0.09, 0.15]
    assert not len(detect_breaks(bands, DATES).row)
    assert len(detect_breaks({name: bands[name] for name in ("red", "nir")}, DATES).row)


def test_min_change_and_looks_are_obeyed():
    bands = forest(red=0.04, swir1=0.1, swir2=0.1)
    assert [len(detect_breaks(bands, DATES, min_change=each).row) for each in (0.15, 0.3)] == [1, 0]
    assert [numbers(detect_breaks(bands, DATES, looks=each).confirmed) for each in (2, 6)] == [[81], [85]]


def test_temperature_is_watched_and_the_order_of_the_images_does_not_matter():
    kelvin = 260 + 50 * seasons()
    kelvin[80:] += 15
    found = detect_breaks({"lst_day": kelvin[::-1]}, DATES[::-1])
    assert (numbers(found.onset), found.kind.tolist()) == ([80], ["gain"])


def test_a_drought_that_neighbours_share_is_no_break_but_a_clearing_in_it_is():
    ndvi = seasons((12, 12)) - np.interp(np.arange(115), [76, 80, 86, 92], [0, 0.26, 0.26, 0])[:, None, None]
    assert len(detect_breaks({"ndvi": ndvi}, DATES).row) > 100
    ndvi[81:, :3, :3] -= 0.25
    found = detect_breaks({"ndvi": ndvi}, DATES, neighbours=True)
    assert (len(found.row), found.row.max(), found.column.max()) == (9, 2, 2)


@pytest.mark.parametrize("rows", [9, 12])
def test_a_fire_over_most_of_a_small_tile_is_a_break(rows):
    ndvi = seasons((12, 12))
    ndvi[81:, :rows] -= 0.25
    found = detect_breaks({"ndvi": ndvi}, DATES, neighbours=True)
    assert (len(found.row), set(found.kind), found.row.max()) == (12 * rows, {"loss"}, rows - 1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bands": seasons()}, "dict of cubes"),
        ({"bands": {"ndvi": 1e4 * seasons()}}, "physical values"),
        ({"dates": DATES[1:]}, "one date"),
        ({"variable": "nbr"}, "they give ndvi"),
        ({"sensitivity": 2}, "low, medium, high"),
        ({"min_change": 0}, "positive"),
        ({"looks": 1}, "from 2 to 20"),
    ],
)
def test_bad_input_is_named(settings, words):
    with pytest.raises(InputError, match=words):
        detect_breaks(**{"bands": {"ndvi": seasons()}, "dates": DATES} | settings)


def test_the_compiled_filter_is_the_kalman_filter():
    ndvi, own = (
        seasons()[:20].ravel(),
        monitor.Monitor.start(1, monitor.Rule((monitor.Signal(VARIABLES["ndvi"], 1, 1),))),
    )
    terms, covariance = np.r_[ndvi[0], np.zeros(4)], np.diag(cusum.TUNING.prior)
    for number, (value, day) in enumerate(zip(ndvi, DATES.astype(int), strict=False)):
        own.update(value, day)
        phase = 2 * np.pi * day / cusum.DAYS_PER_YEAR
        basis = np.array([1, np.cos(phase), np.sin(phase), np.cos(2 * phase), np.sin(2 * phase)])
        covariance += np.diag(cusum.TUNING.drift) * 16 * bool(number)
        gain = covariance @ basis / (1 + basis @ covariance @ basis)
        terms, covariance = (
            terms + gain * (value - terms @ basis),
            covariance - np.outer(gain, basis @ covariance),
        )
    assert own._models["terms"][0, 0] == pytest.approx(terms, abs=1e-4)


def test_the_compiled_linking_finds_the_connected_components():
    rng = np.random.default_rng(0)
    pixels, onsets = np.sort(rng.integers(0, 400, 500)).astype("i4"), rng.integers(0, 600, 500).astype("f4")
    ways = rng.choice([-1, 1], 500).astype("i1")
    places = np.column_stack([*np.divmod(pixels, 20), onsets / 120, ways])
    linked = np.abs(places[:, None] - places).max(axis=2) <= 1.001
    labels = scipy.sparse.csgraph.connected_components(linked)[1]
    assert (link(pixels, onsets, ways, 20, 120.0) == labels).all()


@pytest.mark.parametrize(
    ("squares", "parts"),
    [
        ([(0, 0, -1), (15, 100, -1), (30, 200, -1)], [3]),
        ([(0, 0, -1), (40, 0, -1)], [1, 1]),
        ([(0, 0, -1), (10, 200, -1)], [1, 1]),
        ([(0, 0, -1), (10, 0, 1)], [1, 1]),
        ([(0, 0, -1), (0, 150, -1)], [1, 1]),
        ([(10 * each, 150 * each, -1) for each in range(5)], [3, 2]),
    ],
    ids=["a campaign", "far", "late", "a gain", "the same ground again", "over a year"],
)
def test_patches_are_one_event_if_near_in_place_and_time(squares, parts):
    breaks = [
        (100 * row + left + column, day - 10, day, day + 20, 0.3 * way, np.nan, np.nan, way, 0.8)
        for left, day, way in squares
        for row, column in np.ndindex(4, 4)
    ]
    assert [len(each.parts) for each in events(np.array(breaks, BREAK), 100, 30, 12)] == parts


def test_near_is_in_metres_where_pixels_are_not_square():
    squares = [
        (100 * (top + row) + left + column, -10, 0, 20, -0.3, np.nan, np.nan, -1, 0.8)
        for top, left in ((0, 0), (0, 30), (30, 0))
        for row, column in np.ndindex(4, 4)
    ]
    found = events(np.array(squares, BREAK), 100, (30, 15), 12)
    assert [[each.pixels[0] for each in event.parts] for event in found] == [[0, 30], [3000]]


def test_an_event_is_sealed_a_year_after_its_last_patch_and_is_never_grouped_again():
    squares = [(0, 0), (15, 100), (60, 400)]
    rows = [
        (100 * row + left + column, day - 10, day, day + 20, -0.3, np.nan, np.nan, -1, 0.8)
        for left, day in squares
        for row, column in np.ndindex(4, 4)
    ]
    lone = (9090, 0, 10, 30, -0.3, np.nan, np.nan, -1, 0.8)
    breaks = np.array([*rows, lone], BREAK)
    found = events(breaks, 100, 30, 12)
    over, left = sealed(breaks, found, 450)
    assert (over, left.sum()) == ([], 48)
    over, left = sealed(breaks, found, 500)
    assert ([len(each.pixels) for each in over], set(breaks["onset"][left])) == ([32], {400})

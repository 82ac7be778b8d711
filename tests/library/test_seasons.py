"""Seasons: their definitions on drawn curves, and their accuracy on the labelled sets."""

import numpy as np
import pytest
import scipy
import xarray as xr

from kit import seasons
from kit.farm import crop
from kit.seasons import Sites, days
from tilewatch import InputError, blocks, detect_breaks, find_seasons
from tilewatch.patches import Patches
from tilewatch.phenology.bins import STEP, Bins, Span
from tilewatch.phenology.curves import curves_of
from tilewatch.phenology.cuts import find_cuts, is_grassland
from tilewatch.phenology.greenness import NDVI
from tilewatch.phenology.tuning import TUNING
from tilewatch.phenology.zonal import ZoneSample, inner
from tilewatch.pixels import Pixels

FIRST = np.datetime64("2018-01-01")


def record(years, step=5):
    """Dates, and their days since the first."""
    since = np.arange(0, 365 * years, step)
    return FIRST + since.astype("timedelta64[D]"), since


def found_in(ndvi, dates, **options):
    return find_seasons({"ndvi": np.reshape(ndvi, (len(dates), 1, -1))}, dates, **options)


def since_first(dates):
    return days(dates) - days(FIRST)


def noisy(values, pixels, sd=0.02):
    return values[:, None] + np.random.default_rng(0).normal(0, sd, (len(values), pixels))


@pytest.mark.parametrize("step", [1, 5, 16])
def test_the_dates_and_sizes_are_those_of_the_definitions(step):
    dates, day = record(1, step)
    found = found_in(0.2 + crop(day, 120, 260), dates)
    reach = 14 * np.arctanh([-0.7, 0, 0.8])  # to 15%, 50% and 90%
    for names, truth in (
        (("greenup", "start", "maturity"), 120 + reach),
        (("dormancy", "end", "senescence"), 260 - reach),
    ):
        assert [since_first(getattr(found, name))[0] for name in names] == pytest.approx(truth, abs=4)
    assert since_first([*found.start, *found.end]) == pytest.approx([120, 260], abs=1)
    assert (found.length, found.amplitude) == (pytest.approx([140], abs=2), pytest.approx([0.6], abs=0.02))
    assert found.integral == pytest.approx([0.6 * 140], rel=0.04)
    assert (found.provisional.tolist(), found.flag.tolist(), found.variable) == ([False], [[[0]]], "ndvi")


def test_each_side_is_measured_from_its_own_trough():
    dates, day = record(1)
    found = found_in(0.2 + crop(day, 100, 900) - crop(day, 220, 900, 0.35), dates)
    assert since_first([*found.start, *found.end]) == pytest.approx([100, 220], abs=2)


def test_three_crops_are_found_and_of_four_the_weakest_is_left_out():
    dates, day = record(1, 2)
    for heights, kept in (((0.6, 0.5, 0.6, 0), [0, 1, 2]), ((0.6, 0.35, 0.6, 0.5), [0, 2, 3])):
        ndvi = 0.15 + sum(crop(day, 35 + 84 * n, 70 + 84 * n, each) for n, each in enumerate(heights))
        assert since_first(found_in(ndvi, dates).peak) == pytest.approx(52 + 84 * np.array(kept), abs=4)


def test_a_season_that_peaks_at_new_year_belongs_to_just_one_year():
    dates, day = (each[:110] for each in record(3, 8))
    found = found_in(noisy(0.2 + crop(day, 305, 425) + crop(day, 670, 790), 2000, 0.03), dates)
    assert set(np.bincount(found.column)) == {2}
    assert set(found.year) == {2018, 2019, 2020}
    assert (found.year == found.peak.astype("datetime64[Y]").astype(int) + 1970).all()
    assert np.median(since_first(found.start[::2])) == pytest.approx(305, abs=2)


@pytest.mark.parametrize(
    ("level", "swing"), [(0.85, 0.06), (0.12, 0.02), (-0.2, 0.1)], ids=["forest", "desert", "water"]
)
def test_ground_without_a_season_says_so(level, swing):
    dates, day = record(3)
    found = found_in(noisy(level + swing * np.sin(day / 58), 50), dates)
    assert (len(found.row), set(found.flag.ravel())) == (0, {20})


def test_ground_that_was_hardly_seen_is_not_said_to_have_none():
    dates, day = record(2)
    ndvi = np.where(day > 600, 0.8, np.nan)
    found = found_in(np.column_stack([ndvi, ndvi * np.nan]), dates)
    assert (found.years.tolist(), set(found.flag.ravel())) == ([2018, 2019], {13})


def test_ground_that_greens_for_good_has_had_no_season():
    dates, day = record(3)
    assert len(found_in(0.2 + crop(day, 200, 9000) - 1e-4 * day, dates).row) == 0


def test_snow_melt_is_not_green_up():
    dates, day = record(3)
    snow = np.clip((np.abs(day % 365 - 200) - 110) / 10, 0, 1)
    conifer = {"green": 0.04, "red": 0.03, "nir": 0.2, "swir1": 0.09}
    white = {"green": 0.3, "red": 0.28, "nir": 0.38, "swir1": 0.07}
    bands = {
        name: noisy(each + snow * (white[name] - each), 5, 0.002)[:, None] for name, each in conifer.items()
    }
    assert len(find_seasons(bands, dates).row) == 0
    meadow = found_in(np.where(snow > 0, 0, 0.35 + crop(day % 365, 150, 260, 0.45)), dates)
    assert since_first(meadow.start) % 365 == pytest.approx([150] * 3, abs=2)


def test_a_dates_deviation_grows_with_its_gap_and_a_long_gap_gives_no_date():
    dates, day = record(1)
    hidden = np.abs(day[:, None] - 120) < np.array([0, 15, 35, 55])
    found = found_in(np.where(hidden, np.nan, noisy(0.2 + crop(day, 120, 260), 1, 0.01)), dates)
    assert (np.diff(found.start_sd[:3]) >= 3).all()
    assert np.isnat(found.start).tolist() == [False, False, False, True]
    assert np.isnan([found.length[3], found.integral[3], found.start_sd[3]]).all()
    assert since_first(found.end) == pytest.approx([260] * 4, abs=3)


def test_a_season_under_way_has_its_start_once_it_is_half_its_usual_height():
    dates, day = record(4)
    ndvi = 0.2 + crop(day % 365 - 12 * (day > 1095), 120, 260)

    def newest(today):
        found = found_in(ndvi[day <= 1095 + today], dates[day <= 1095 + today])
        return {name: each[-1] for name, each in vars(found).items()}

    assert newest(128)["year"] == 2020
    rising = newest(141)
    assert (since_first(rising["start"]), rising["departure"]) == pytest.approx((1095 + 132, 12), abs=2)
    assert rising["provisional"] and np.isnat([rising["peak"], rising["end"]]).all()
    falling = newest(270)
    assert falling["provisional"] and np.isnat([falling["peak"], falling["end"]]).tolist() == [False, True]
    over = newest(340)
    assert not over["provisional"]
    assert (over["departure"], over["end_departure"]) == pytest.approx((12, 12), abs=2)


def test_a_composite_is_dated_by_its_own_days_and_a_doubtful_look_counts_for_less():
    dates, day = record(2, 16)
    own = dates + np.random.default_rng(0).integers(0, 16, len(dates)).astype("timedelta64[D]")
    ndvi = 0.2 + crop(since_first(own), 360, 500)
    day_of_year = (own - own.astype("datetime64[Y]")).astype(int) + 1
    assert since_first(found_in(ndvi, dates, day_of_year=day_of_year).start) == pytest.approx([360], abs=2)
    assert since_first(found_in(ndvi, dates).start) < 356
    hazy = np.abs(day - 430) < 20
    assert len(found_in(ndvi - 0.5 * hazy, own).row) == 2
    assert len(found_in(ndvi - 0.5 * hazy, own, weights=np.where(hazy, 0.002, 1)).row) == 1


def test_neither_blocks_nor_the_order_of_dates_and_axes_change_anything(monkeypatch):
    dates, day = record(2, 10)
    cube = noisy(0.2 + crop(day % 365, 120, 260), 70 * 90, 0.08).reshape(-1, 70, 90)
    cube[np.random.default_rng(1).random(cube.shape) < 0.4] = np.nan
    whole = find_seasons({"ndvi": cube}, dates)
    monkeypatch.setattr(blocks, "BLOCK_SIZE", 64)
    named = xr.Dataset({"ndvi": (("time", "y", "x"), cube[::-1])}, {"time": dates[::-1]}).transpose(
        "x", "time", "y"
    )
    np.testing.assert_equal(vars(find_seasons(named)), vars(whole))


@pytest.mark.parametrize(
    ("bands", "options", "words"),
    [
        ({"lst_day": 300}, {}, "seasons need a vegetation index"),
        ({"red": 0.1, "nir": 0.3}, {"variable": "red"}, "they give ndvi, msavi2, nirv2"),
        ({"ndvi": 8000}, {}, "give physical values"),
        ({"ndvi": 0.5}, {"weights": [1, -1]}, "must not be negative"),
        ({"ndvi": 0.5}, {"day_of_year": [0, 17]}, "from 1 to 366"),
    ],
)
def test_bad_input_is_told(bands, options, words):
    with pytest.raises(InputError, match=words):
        find_seasons(
            {name: np.full((2, 1, 1), each) for name, each in bands.items()}, record(1)[0][:2], **options
        )


def test_the_compiled_smoother_agrees_with_a_plain_least_squares_fit():
    rng = np.random.default_rng(0)
    span = Span(2019)
    nodes = np.arange(len(span.days) - 1)
    seen = span.first + STEP * nodes + rng.integers(0, STEP, len(nodes))
    values = 0.5 + 0.3 * np.sin(seen / 40) + rng.normal(0, 0.03, len(seen))
    weights = rng.uniform(0.3, 1, len(seen))
    bins = Bins(span, 1)
    for day, value, weight in zip(seen, values, weights, strict=True):
        bins.add(day, np.array([value]), np.array([weight]))
    curves = curves_of(bins, slice(None), NDVI, TUNING)
    grounds = curves.grounds[0][(nodes >= span.middle).astype(int)]
    design = np.column_stack([np.interp(seen, span.days, each) for each in np.eye(len(span.days))])
    bends = np.diff(np.eye(len(span.days)), 2, axis=0)
    penalties = (TUNING.stiffness * (grounds["noise"] / grounds["swing"]) ** 2 / STEP**3)[:-1]
    normal = design.T * weights @ design + bends.T * penalties @ bends
    plain = np.linalg.solve(normal, design.T @ (weights * np.maximum(values, grounds["dormant"])))
    assert curves.values[0] == pytest.approx(plain, abs=1e-4)


def test_a_zones_inner_pixels_are_those_that_scipy_leaves():
    rng = np.random.default_rng(0)
    masks = [scipy.ndimage.uniform_filter(rng.random((40, 50)), 5) > 0.5 for _ in range(3)]
    masks.append(np.arange(2000).reshape(40, 50) < 100)  # two rows, which have no inner pixel
    zones = Patches.of([Pixels.where(each.__getitem__, each.shape) for each in masks])
    expected = [
        np.flatnonzero(each).tolist() for each in (*map(scipy.ndimage.binary_erosion, masks[:3]), masks[3])
    ]
    assert [each.sample().tolist() for each in inner(zones)] == expected
    sample = ZoneSample.of(zones)
    assert [sample.pixels[sample.owners == zone].tolist() for zone in range(4)] == expected


def test_neither_a_cloud_nor_a_harvest_nor_autumn_is_a_cut():
    day = np.arange(0.0, 200, 5)
    meadow = 0.85 - 0.35 * np.exp(-(day - 60) / 15) * (day >= 60)
    assert find_cuts(day, meadow) == [58]
    assert find_cuts(day, np.where(day == 60, 0.5, 0.85)) == []
    assert find_cuts(day, np.interp(day, [100, 115], [0.85, 0.45])) == []
    assert is_grassland(meadow) and not is_grassland(0.2 + crop(day, 20, 80) + crop(day, 140, 190))


def test_a_changed_crop_calendar_is_no_loss_but_a_felling_is():
    dates, day = record(5, 8)
    sown = np.array([100, 130, 95, 125, 200])[day // 365]
    field = 0.2 + crop(day % 365, sown, sown + 90)
    broadleaf = np.where(day > 1650, 0.3, 0.45 + crop(day % 365, 110, 290, 0.4))
    bands = {"ndvi": np.column_stack([noisy(field, 1), noisy(broadleaf, 1)])[:, None]}
    assert set(detect_breaks(bands, dates).column) == {1}
    assert set(detect_breaks(bands, dates, harvests=True).column) == {0, 1}


@pytest.mark.parametrize(("name", "share"), [("towers", 0.9), ("cameras", 1)])
def test_the_dates_are_nearer_the_truth_than_nasas(data, name, share):
    sites = Sites.read(data, name)
    found = find_seasons(sites.bands, sites.dates)
    ours, nasas = (np.median(each, axis=1).sum() for each in (sites.misses(found), sites.nasa_misses()))
    assert ours <= share * nasas
    assert sites.count_over_nasa(found) <= 1.25


def test_dates_from_fewer_looks_lie_within_their_deviations(data):
    sites = Sites.read(data, "towers")
    whole = find_seasons(sites.bands, sites.dates)
    part = find_seasons(seasons.thinned(sites, 5, 1), sites.dates)
    for name in ("start", "peak", "end"):
        errors = seasons.errors_in_deviations(whole, part, name)
        assert 0.6 < (errors <= 1).mean() < 0.85 < (errors <= 2).mean()


def test_double_crops_are_told_from_single_ones_and_from_forest(data):
    crops = seasons.point_crops(data)
    assert seasons.are_right(crops).mean() >= 0.9
    assert (seasons.forest_seasons(crops) >= 2).mean() <= 0.05


@pytest.mark.parametrize("sensor", ["sentinel-2", "hls", "modis"])
def test_the_start_follows_the_sowing(data, sensor):
    assert seasons.scatter(seasons.sowing_lags(data, sensor)) <= 10

"""The pixel test: what it masks, what it lets pass, and what an answer may depend on."""

import numpy as np
import pytest

from kit import cubes
from tilewatch.cubes import band_cubes, leading
from tilewatch.errors import InputError
from tilewatch.screening import pixels, witnesses
from tilewatch.screening.cube import _Series
from tilewatch.screening.neighbours import (
    AFTER,
    BEFORE,
    SEASON,
    SEASON_REACH,
    choose_neighbours,
    is_provisional,
    sides_of,
)
from tilewatch.screening.pixels import HALO, Spoilt, find_spoilt, is_mostly_spoilt

# Blue, green, red, NIR, SWIR1 and SWIR2.
FOREST = np.array([0.025, 0.045, 0.028, 0.35, 0.15, 0.06])
CROP = np.array([0.035, 0.07, 0.04, 0.45, 0.2, 0.1])
SOIL = np.array([0.07, 0.1, 0.14, 0.24, 0.32, 0.25])
CHAR = np.array([0.035, 0.04, 0.05, 0.09, 0.16, 0.17])
FLOOD = np.array([0.07, 0.1, 0.11, 0.06, 0.02, 0.01])
LAKE = np.array([0.02, 0.025, 0.01, 0.004, 0.002, 0.001])
SAND = np.array([0.19, 0.3, 0.45, 0.53, 0.65, 0.6])
SALT = np.array([0.45, 0.52, 0.58, 0.6, 0.4, 0.25])
CLOUD = np.array([0.8, 0.8, 0.8, 0.82, 0.6, 0.45])
SHADE = np.array([0.7, 0.6, 0.5, 0.35, 0.3, 0.3])  # the share of each band that is left
CHANGES = {
    "felling": (FOREST, SOIL),
    "fire": (FOREST, CHAR),
    "harvest": (CROP, SOIL),
    "flood": (CROP, FLOOD),
    "green-up": (SOIL, CROP),
}
WITH_BANDS = [cubes.SIX_BANDS, cubes.SIX_BANDS[:4], cubes.SIX_BANDS[1:5], ("red", "nir")]
EVERY_KIND = [*WITH_BANDS, ("ndvi",)]


def clouded(ground, cover):
    return ground + cover * (CLOUD - ground)


def find_spoilt_in_cube(bands, dates, pixel_size):
    """The pixel test of `screen` by itself, as a cube of `Spoilt`."""
    given = band_cubes(bands)
    series = _Series(given, leading(given).days(dates), pixel_size)
    return np.array([series.spoilt(place) for place in np.argsort(series.order)])


def answers(spectra, names=cubes.SIX_BANDS, step=10):
    """For one pixel that shows these spectra in turn, each a little brighter or darker."""
    values = np.array(spectra) * np.random.default_rng(0).normal(1, 0.02, (len(spectra), 1))
    bands = dict(zip(cubes.SIX_BANDS, values.T[..., None, None], strict=True))
    cube = cubes.Cube(bands, np.datetime64("2018-01-01") + step * np.arange(len(spectra)), 30).only(*names)
    return find_spoilt_in_cube(cube.bands, cube.dates, 30).ravel().tolist()


def used(cube):
    spoilt, valid = find_spoilt_in_cube(cube.bands, cube.dates, cube.pixel_size) > 0, cube.valid
    if valid.shape[1] > 1:
        spoilt[[is_mostly_spoilt(a.sum(), b.sum()) for a, b in zip(spoilt, valid, strict=True)]] = True
    return valid & ~spoilt


def stormy(images=14, side=40):
    """Forest with squares of cloud and shadow, and gaps."""
    random = np.random.default_rng(1)
    values = FOREST * random.normal(1, 0.05, (images, side, side, 6))
    for image in values:
        for factor in (SHADE, 3, np.nan) * 4:
            row, column, size = *random.integers(side, size=2), random.integers(1, 8)
            image[row : row + size, column : column + size] *= factor
    bands = dict(zip(cubes.SIX_BANDS, np.moveaxis(values, -1, 0).astype(np.float32), strict=True))
    return bands, np.datetime64("2020-01-01") + 5 * np.arange(images)


@pytest.mark.parametrize("names", EVERY_KIND)
def test_a_run_of_cloudy_dates_is_masked_and_nothing_else(names):
    run = [clouded(FOREST, cover) for cover in (0.9, 0.15, 0.5, 1, 0.3)]
    assert answers([FOREST] * 80 + run + [FOREST] * 5, names) == [0] * 80 + [Spoilt.CLOUD] * 5 + [0] * 5


@pytest.mark.parametrize("names", WITH_BANDS)
def test_shadow_is_masked_even_twice_running(names):
    found = answers([FOREST] * 12 + [FOREST * SHADE] * 2 + [FOREST] * 5, names)
    assert found == [0] * 12 + [Spoilt.SHADOW] * 2 + [0] * 5


@pytest.mark.parametrize("names", EVERY_KIND)
def test_cloud_is_masked_in_the_newest_image(names):
    assert answers([FOREST] * 12 + [clouded(FOREST, 0.2)], names)[-1] == Spoilt.CLOUD


@pytest.mark.parametrize("names", EVERY_KIND)
@pytest.mark.parametrize("change", CHANGES)
def test_a_real_change_passes_at_once_or_with_an_index_alone_after_one_more_look(change, names):
    old, new = CHANGES[change]
    for looks in (1 + (names == ("ndvi",)), 6):
        assert not any(answers([old] * 12 + [new] * looks, names))


@pytest.mark.parametrize("names", WITH_BANDS)
def test_a_flood_that_is_seen_only_once_passes(names):
    assert not any(answers([CROP] * 12 + [FLOOD] + [CROP] * 5, names))


def test_a_new_white_roof_passes_once_two_later_looks_agree():
    assert answers([CROP] * 12 + [SALT])[12] == Spoilt.CLOUD
    assert answers([CROP] * 12 + [SALT] * 3)[12] == Spoilt.NO


@pytest.mark.parametrize("ground", [SAND, SALT, LAKE], ids=["sand", "salt", "lake"])
def test_bright_ground_and_water_are_kept_and_cloud_over_them_is_not(ground):
    spectra = np.array([ground] * 120)
    spectra[5::7] *= SHADE
    spectra[3::4] = clouded(ground, np.linspace(0.5, 1, 30)[:, None])
    found, clear = np.array(answers(spectra)), (spectra == ground).all(axis=1)
    assert not found[clear].any()
    assert (found[3::4] == Spoilt.CLOUD).all()


def test_near_black_and_saturated_values_are_impossible_even_with_no_neighbour():
    image = {"red": np.array([[0.0001, 0, 1.6, 0.03, np.nan]]), "nir": np.array([[0.2, 0, 1.6, 0.3, 0.3]])}
    assert find_spoilt(image, [], [], 30).tolist() == [[Spoilt.IMPOSSIBLE] * 3 + [0, 0]]


def test_dense_conifer_may_be_near_black_and_broadleaf_may_not():
    black = FOREST * [1, 1, 0.01, 1, 1, 1]
    conifer = FOREST * [1, 1, 0.25, 1, 1, 1]
    assert not any(answers([conifer, conifer, black] * 6))
    assert answers([FOREST] * 9 + [black] + [FOREST] * 5) == [0] * 9 + [Spoilt.IMPOSSIBLE] + [0] * 5


def test_yearly_images_and_temperature_are_left_alone():
    assert not any(answers([CROP] * 5 + [SOIL] + [CROP] * 5, ("ndvi",), step=365))
    kelvin = np.array([300.0, 300, 270, 300]).reshape(-1, 1, 1)
    assert not find_spoilt_in_cube(
        {"lst_day": kelvin}, np.datetime64("2020-01-01") + np.arange(4), 1000
    ).any()


@pytest.mark.parametrize(("rows", "pixel_size", "edge"), [(20, 10, 11 * 11 - 9), (20, 500, 0), (1, 10, 0)])
def test_cloud_gets_a_margin_in_metres_unless_the_pixels_are_scattered_points(rows, pixel_size, edge):
    clear = np.full((rows, 20), 0.8)
    cloudy = clear.copy()
    cloudy[rows // 2 : rows // 2 + 3, 8:11] = 0.1
    found = find_spoilt({"ndvi": cloudy}, [{"ndvi": clear}] * 2, [-5, 5], pixel_size)
    assert np.array_equal(found == Spoilt.CLOUD, cloudy < 0.5)
    assert (found == Spoilt.EDGE).sum() == edge


@pytest.mark.parametrize("pixel_size", [3, 30, 500])
def test_blocks_with_a_halo_and_neighbours_in_any_order_give_what_the_cube_gives(pixel_size):
    bands, dates = stormy()
    whole, days = find_spoilt_in_cube(bands, dates, pixel_size)[9], dates.astype(int)
    chosen = choose_neighbours(days[9], days, np.isfinite(bands["red"]).mean(axis=(1, 2)))[::-1]
    assert {Spoilt.CLOUD, Spoilt.SHADOW} <= set(whole.ravel())
    for row, column in np.ndindex(8, 8):
        top, left = max(5 * row - HALO, 0), max(5 * column - HALO, 0)
        window = np.s_[top : 5 * row + 5 + HALO, left : 5 * column + 5 + HALO]
        image, *others = ({name: cube[at][window] for name, cube in bands.items()} for at in (9, *chosen))
        block = find_spoilt(image, others, days[chosen] - days[9], pixel_size)
        inner = block[5 * row - top :, 5 * column - left :][:5, :5]
        assert np.array_equal(inner, whole[5 * row :, 5 * column :][:5, :5])


def test_the_order_of_a_cubes_dates_changes_nothing():
    bands, dates = stormy()
    order = np.random.default_rng(2).permutation(len(dates))
    shuffled = find_spoilt_in_cube({name: cube[order] for name, cube in bands.items()}, dates[order], 10)
    assert np.array_equal(shuffled, find_spoilt_in_cube(bands, dates, 10)[order])


def test_a_new_image_sends_only_four_back_to_be_judged_and_those_were_provisional():
    days, shares = 5 * np.arange(400), np.random.default_rng(3).uniform(0.2, 1, 400)
    for day in days[:-1]:
        old, new = choose_neighbours(day, days[:-1], shares[:-1]), choose_neighbours(day, days, shares)
        assert len(new) <= 20
        assert (old != new) == is_provisional(days[old] - day, days[-2] - day) == (day >= days[-5])


def test_only_a_young_record_borrows_later_seasons():
    days = 5 * np.arange(600)
    for day in days:
        offsets = days[choose_neighbours(day, days, np.ones(600))] - day
        later = sides_of(offsets)[0][offsets > 0]
        assert np.abs(offsets).max() <= SEASON_REACH
        assert (later == AFTER).all() if day > 731 else day > 365 or SEASON in later


def test_mismatched_input_is_refused():
    image = {"ndvi": np.ones((2, 2))}
    for neighbours, offsets in ([image], []), ([{"ndvi": np.ones((2, 3))}], [5]), ([{}], [5]):
        with pytest.raises(InputError):
            find_spoilt(image, neighbours, offsets, 30)
    with pytest.raises(InputError):
        find_spoilt_in_cube(image, [], 30)


def plain_witnesses(level, light, sides, gauge):
    """The plain twin of `call_witnesses`, for one pixel: who speaks for each side on cloud, and on shadow."""

    def quantile(values, share):
        return np.quantile(values, share, method="lower")

    def margin(value):
        return gauge.noise + gauge.swing * abs(value)

    white = gauge.white
    seen = np.isfinite(level) & (sides >= 0)
    if np.isnan(level[0]) or not seen.any():
        return [(0, 0)] * 3
    middle = quantile(level[seen], 0.5)
    alike = np.abs(level[seen] - middle) < margin(middle)
    if white > 0 and alike.mean() > 0.5:
        white = np.inf
    ceiling, dark = white, level[seen & (level < white)]
    if dark.size:
        middle = quantile(dark, 0.5)
        ceiling = min(white, middle + margin(middle) + 2 * (middle - quantile(dark, 0.15)))
    found = []
    for side in range(3):
        own = np.flatnonzero(seen & (sides == side))
        credible, ranked = own[level[own] < ceiling], own[np.argsort(level[own], kind="stable")]
        if credible.size and side == SEASON:
            found.append((ranked[(credible.size - 1) // 2],) * 2)
        elif credible.size:
            clearer = credible[np.argmin(level[credible[:2]]) if gauge.white > 0 else 0]
            found.append((clearer, credible[np.argmax(light[credible[:2]])]))
        elif own.size and level[ranked[0]] < white:
            found.append((ranked[0],) * 2)
        elif white < 0 and side == BEFORE and own.size >= 4:
            found.append((ranked[0], 0))
        else:
            agree = own.size > (2 if white < 0 and side == SEASON else 1) and np.ptp(
                level[[0, *ranked[:2]]]
            ) < margin(level[0])
            found.append((ranked[0] if agree else 0, 0))
    earlier = np.flatnonzero(seen & (sides == BEFORE))
    if earlier.size and not (seen & (sides == AFTER)).any():
        last = level[earlier[0]]
        if last < white and abs(last - level[0]) < margin(last):
            found[BEFORE] = (earlier[0], found[BEFORE][1])
    return found


@pytest.mark.parametrize("gauge", [witnesses.TUNING.blue, witnesses.TUNING.greenness])
def test_the_witnesses_of_many_pixels_are_those_of_each_alone(gauge):
    random, shape = np.random.default_rng(4), (21, 400)
    cloud = random.exponential(0.2, shape) * (random.random(shape) < random.random(400))
    level = gauge.white + random.uniform(-0.3, 0.1, 400) + random.normal(0, 0.01, shape) + cloud
    level[random.random(shape) < random.random(400)] = np.nan
    level, light = level.astype(np.float32), random.random(shape, np.float32)
    sides = np.r_[-1, random.integers(3, size=20)]
    twin = [plain_witnesses(level[:, each], light[:, each], sides, gauge) for each in range(400)]
    trial = witnesses.Trial(gauge, level, light, sides)
    assert np.array_equal(witnesses.call_witnesses(trial), np.transpose(twin))


@pytest.mark.parametrize("load", [cubes.romania, cubes.slovenia])
def test_a_plainly_clear_pixel_would_have_passed_the_whole_test(data, monkeypatch, load):
    cube = load(data)
    quickly = find_spoilt_in_cube(cube.bands, cube.dates, cube.pixel_size)
    monkeypatch.setattr(pixels, "_is_plainly_clear", lambda trial, shadows: np.zeros_like(trial.seen[0]))
    assert np.array_equal(find_spoilt_in_cube(cube.bands, cube.dates, cube.pixel_size), quickly)


def test_romania_with_no_qa_loses_its_cloud_and_keeps_clean_and_felled_ground(data):
    cube = cubes.romania(data, labelled=True)
    scores = cube.scores(used(cube))
    assert scores["cloud"] <= 0.02
    assert scores["clean"] >= 0.95
    assert scores["felled"] >= 0.9


def test_slovenia_is_screened_by_ndvi_alone(data):
    cube = cubes.slovenia(data)
    scores = cube.scores(used(cube))
    assert scores["cloud"] <= 0.06
    assert scores["clear"] >= 0.9


@pytest.mark.parametrize("later", range(6))
def test_solid_cloud_is_not_vouched_for_by_the_clouds_of_earlier_years(data, later):
    cube = cubes.slovenia(data)
    (day,) = np.flatnonzero(cube.dates == np.datetime64("2017-11-12"))
    end = day + 1 + later
    assert not used(cubes.Cube({"ndvi": cube.bands["ndvi"][:end]}, cube.dates[:end], 10))[day].any()


def test_thin_haze_is_not_vouched_for_by_the_hazy_looks_beside_it(data):
    cube = cubes.romania(data, qa=True)
    assert cube.scores(used(cube))["haze"] < 0.3


def test_sinop_loses_its_solid_cloud_and_keeps_its_harvests(data):
    cube = cubes.sinop(data)
    kept = used(cube)
    assert not kept[np.isin(cube.dates, np.array(["2001-11-17", "2004-01-17", "2012-10-31"], "M8[D]"))].any()
    assert kept.mean() > 0.9


@pytest.mark.parametrize("name", ["alaska", "wadi"])
def test_maximum_composites_are_hardly_touched(data, name):
    cube = cubes.ndvi_set(data, name)
    assert cube.scores(used(cube))["valid"] > 0.95


def test_the_view_angle_of_daily_modis_is_not_taken_for_cloud(data):
    cube = cubes.flux_site(data, "FI-Hyy")
    assert cube.scores(used(cube))["valid"] > 0.9


def test_the_looks_just_after_a_fire_or_a_clearing_are_kept(data):
    fires, clearings = cubes.fires(data), cubes.clearings(data, "brazil")
    assert fires.scores(used(fires))["changed"] > 0.95
    assert clearings.scores(used(clearings))["changed"] > 0.85  # these looks hold cloud and smoke too

"""Radar in `detect_breaks`, alone and beside optical looks; and what backscatter is taken for."""

import numpy as np
import pytest

from kit import radar
from tilewatch import InputError, detect_breaks
from tilewatch.errors import GranuleError
from tilewatch.granules.backscatter import Unit, despeckled, in_decibels, unit_of

DATES = np.datetime64("2018-01-01") + 4 * np.arange(220)
FELLED = 183  # the index of a pass
PASSES = np.arange(220) % 3 == 0  # every 12 days
NO_LOOKS = slice(FELLED - 2, None)


def point(dip, fall, clouded=slice(0)):
    """With an optical look between each two passes."""
    noise = np.random.default_rng(0).normal(size=220)
    after = np.arange(220) >= FELLED
    vh = np.where(PASSES, -13 + 0.5 * noise * ~after - dip * after, np.nan)
    ndvi = np.where(np.arange(220) % 3 == 1, 0.85 + 0.02 * noise * ~after - fall * after, np.nan)
    ndvi[clouded] = np.nan
    return {"vh": vh[:, None, None], "ndvi": ndvi[:, None, None]}


def told(bands, **options):
    """Each break's sensor, and the days that it took."""
    found = detect_breaks(bands, DATES, **options)
    return list(zip(found.seen_by, (found.confirmed - DATES[FELLED]).astype(int).tolist(), strict=True))


def test_either_sensor_confirms_a_loss_and_it_is_reported_once():
    assert told(point(4, 0.4, NO_LOOKS)) == [("radar", 12)]
    assert told(point(0, 0.4)) == [("optical", 28)]
    assert told(point(4, 0.4, slice(FELLED, FELLED + 20))) == [("radar", 12)]
    assert np.isnan(detect_breaks(point(4, 0.4, NO_LOOKS), DATES).change).all()
    assert detect_breaks(point(4, 0.4), DATES, variable="vh").change == pytest.approx([-4], abs=0.3)


def test_both_together_confirm_sooner_than_either():
    bands = point(1.3, 0.11)
    ((_, by_radar),) = told({"vh": bands["vh"]})
    ((_, by_optical),) = told({"ndvi": bands["ndvi"]})
    ((sensors, together),) = told(bands)
    assert sensors == "both"
    assert together < min(by_radar, by_optical)


def test_a_clear_look_at_standing_forest_counts_against_a_dip():
    bands = point(3, 0)
    assert told({"vh": bands["vh"]}) == [("radar", 12)]
    assert told(bands) == []


def test_the_optical_answer_is_the_same_beside_radar_that_sees_nothing():
    bands = point(0, 0.4)
    alone, beside = detect_breaks({"ndvi": bands["ndvi"]}, DATES), detect_breaks(bands, DATES)
    assert (alone.onset, alone.confirmed, alone.change) == (beside.onset, beside.confirmed, beside.change)


def test_neither_tracks_nor_rain_over_the_whole_scene_are_a_clearing():
    days = radar.pass_dates()
    cube = np.array([radar.backscatter(day, side=30) for day in days])
    cube[90:100] -= 4
    found = detect_breaks({"vv": cube[:, 0], "vh": cube[:, 1]}, days)
    lost = np.zeros((30, 30), bool)
    lost[found.row, found.column] = True
    assert lost[radar.STAND].all()
    assert lost.sum() == lost[:9, :9].sum()
    assert found.onset.min() >= np.datetime64(radar.FELLED)


def test_a_polarisation_that_comes_and_goes_is_no_dip():
    bands = {"vv": point(0, 0)["vh"] + 6, "vh": point(0, 0)["vh"]}
    bands["vh"][:150] = np.nan
    assert told(bands) == []


def test_power_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"give it in dB, 10 \* np.log10\(vh\)"):
        detect_breaks({"vh": 10 ** (point(0, 0)["vh"] / 10)}, DATES)


def test_myanmars_labelled_points(data):
    score = radar.score_points(detect_breaks(*radar.cube(data, "myanmar")), *radar.myanmar_points(data))
    assert score.f1 >= 0.72
    assert np.median(score.delays) <= 45


@pytest.mark.parametrize("suffix", ["", "_3x3"])
def test_operas_unchanged_points(data, suffix):
    *series, unchanged = radar.opera_points(data, suffix)
    lost = np.unique(detect_breaks(*series).column)
    assert unchanged[lost].sum() <= 2 < len(lost)


def test_a_plain_clearing_is_outlined_within_three_passes(data):
    cleared, stable = radar.outlined(*radar.plain_clearing(data), passes=3)
    assert (cleared >= 0.93, stable < 0.03) == (True, True)


def test_speckle_is_averaged_as_power():
    decibels = np.full((3, 3), -20.0)
    decibels[0, :2] = 0, np.nan
    assert despeckled(decibels, np.ones((3, 3)))[1, 1] == pytest.approx(10 * np.log10(1.07 / 8))


def test_fill_and_negative_power_are_no_looks():
    converted = in_decibels(np.array([0.1, 0, -0.001]), Unit(False, ""))
    assert converted == pytest.approx([-10, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("stated", "middle", "remedy"),
    [("", -1300, "scale"), ("", 180, "scale"), ("linear power", -12, "unit"), ("amplitude", 0.2, "square")],
)
def test_what_is_neither_decibels_nor_power_is_refused(stated, middle, remedy):
    with pytest.raises(GranuleError, match=remedy):
        unit_of(stated, np.full(3, middle), "VH")

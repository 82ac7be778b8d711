"""The break monitor and the trend test on known truth."""

import pickle

import numpy as np
import pytest

from kit import replay
from tilewatch import detect_trends
from tilewatch.change.events import events
from tilewatch.change.monitor import Monitor, Rule
from tilewatch.change.signals import signals_of
from tilewatch.compositing.variables import VARIABLES
from tilewatchd.demo.landscape import Landscape


def test_years_without_change_raise_nothing_and_small_drops_are_confirmed_quickly():
    land = Landscape((32, 32), 9)
    cube, days = replay.ndvi_looks(land, 4, step=2)
    assert replay.break_events(cube, days) == []
    changed, squares = replay.with_drops(land, cube, days, 0.2, np.random.default_rng(0))
    assert np.mean(replay.looks_until_confirmed(changed, days, squares) <= 4) >= 0.9


@pytest.mark.parametrize(("looks", "states"), [(2, ["provisional", ""]), (40, ["provisional", "confirmed"])])
def test_an_event_is_provisional_and_then_gone_or_confirmed_for_good_though_it_regrows(looks, states):
    monitor, rng, found, seen = (
        Monitor.start(100, Rule(signals_of(VARIABLES["ndvi"], []))),
        np.random.default_rng(0),
        [],
        [""],
    )
    for number in range(350):
        image = 0.6 + 0.15 * np.sin(number * 8 / 58.13) + rng.normal(0, 0.01, (10, 10))
        image[:4, :4] -= 0.3 * (100 <= number < 100 + looks) * (1 - (number - 100) / 60)
        found.append(monitor.update(image, 8 * number))
        every = events(np.concatenate([*found, monitor.unconfirmed()]), 10, 30, 12)
        own = ["confirmed" if each.parts[0].found else "provisional" for each in every]
        seen += [state] if (state := "".join(own)) != seen[-1] else []
    assert seen[1:] == states


def test_with_the_weather_of_a_sample_any_cut_of_the_pixels_gives_the_same_states():
    rule = Rule(signals_of(VARIABLES["ndvi"], []))
    sample, whole, top, bottom = (Monitor.start(count, rule) for count in (100, 400, 3, 397))
    rng = np.random.default_rng(0)
    found = []
    for number in range(100):
        image = rng.normal(0.8, 0.01, 400) - np.interp(number, [70, 80], [0, 0.3])
        image[:3] -= 0.3 * (number >= 85)
        day = 8 * number
        weather = pickle.loads(pickle.dumps(sample.weather(image[::4], day)))
        sample.update(image[::4], day, weather=weather)
        top.update(image[:3], day, weather=weather)
        bottom.update(image[3:], day, weather=weather)
        found += whole.update(image, day, weather=weather)["pixel"].tolist()
    assert sorted(found) == [0, 1, 2]
    assert np.array_equal(whole.pixels, np.concatenate([top.pixels, bottom.pixels]))
    assert np.array_equal(whole.pixels[::4], sample.pixels)


@pytest.mark.parametrize("correlation", [0.5, 0.7])
@pytest.mark.parametrize(("steps", "spacing"), [(230, 16), (30, 365)])
def test_serial_correlation_is_not_a_trend(correlation, steps, spacing):
    noise = replay.autocorrelated(np.random.default_rng(0), steps, 2000, correlation)
    assert (
        detect_trends(noise, np.datetime64("2000-01-01") + spacing * np.arange(steps)).significant.mean()
        <= 0.01
    )


@pytest.mark.parametrize("declining", [10, 70])
def test_a_local_decline_shows_through_good_and_bad_years_and_the_rest_does_not_rise(declining):
    rng = np.random.default_rng(0)
    dates = np.arange("2010-01", "2020-01", dtype="datetime64[M]")
    weather = np.repeat([1, -1, 0, -1, 1, 1, -1, 0, -1, 1], 12)[:, None] * (0.04 if declining < 50 else 0.01)
    falls = np.arange(100) < declining
    cube = weather + rng.normal(0, 0.02, (120, 100)) - 0.01 * falls * np.arange(120)[:, None] / 12
    marked = detect_trends(cube, dates).significant
    assert marked[falls].mean() > 0.9
    assert marked[~falls].mean() < 0.05

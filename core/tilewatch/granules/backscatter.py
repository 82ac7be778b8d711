"""Radar backscatter: its unit, its speckle, and the track that it was seen from."""

import datetime as dt
import re
from itertools import product
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, as_number
from tilewatch.errors import GranuleError

STEP = 0.01  # dB, to which it is stored
_LIMITS = (-60.0, 40.0)  # dB: far below the instrument's noise, and above a corner reflector
_BRIGHTEST_SCENE = 3.0  # as power. No landscape's median is 5 dB
_RESOLUTION = 20  # metres: that of Sentinel-1, however finely it is sampled
_CYCLE = 12  # days, after which a Sentinel-1 satellite flies the same track. Its twin does so halfway
_ORBITS = 175  # in a cycle: the relative orbits, which number the tracks


class Unit(NamedTuple):
    """Whether some backscatter is in dB or is power, and how that is known."""

    decibels: bool
    why: str

    def __str__(self) -> str:
        return f"{'dB' if self.decibels else 'power'}, {self.why}"


def unit_of(stated: str, values: Floats, layer: object) -> Unit:
    """`stated` is the file's unit, if any, and `values` are a sample of the layer's valid ones.

    >>> str(unit_of("", np.array([-14.2, -7.5]), "VV")), str(unit_of("linear", np.array([0.04]), "VV"))
    ('dB, by its values', 'power, as the file states')
    """
    # Tools fill with 0 what lies outside the swath, often without saying so.
    middle = float(np.median(values[values != 0])) if values.any() else None
    if re.search(r"\bdb\b|decibel", stated, re.IGNORECASE):
        unit = Unit(True, "as the file states")
    elif re.search(r"power|linear|intensity|m\W?2\s*/\s*m\W?2|m2 m-2", stated, re.IGNORECASE):
        unit = Unit(False, "as the file states")
    else:
        unit = Unit(middle is not None and middle < 0, "by its values")
    low, high = _LIMITS if unit.decibels else (0, _BRIGHTEST_SCENE)
    if "amplitude" in stated.lower():
        raise GranuleError(f"{layer} holds amplitudes: export it as power, which is their square, or in dB")
    if middle is not None and not low < middle < high:
        raise GranuleError(
            f"{layer} would be {unit}, but those lie around {middle:.4g}: give its product the scale that"
            " makes them dB or power, or correct the file's unit"
        )
    return unit


def in_decibels(values: Floats, unit: Unit) -> Floats:
    """NaN for fill, and for what is not physical."""
    converted = values if unit.decibels else to_decibels(values)
    return np.where((values != 0) & (converted > _LIMITS[0]) & (converted < _LIMITS[1]), converted, np.nan)


def to_decibels(power: Floats) -> Floats:
    return np.asarray(10 * np.log10(np.where(power > 0, power, np.nan)))


def to_power(decibels: Floats) -> Floats:
    return np.asarray(10 ** (decibels.astype(float) / 10))


def speckle_step(radar_metres: float, pixel_metres: float) -> int:
    """How many of a tile's pixels lie between two that radar has measured apart.

    >>> [speckle_step(*each) for each in ((30, 10), (10, 10), (10, 30))]
    [3, 2, 1]
    """
    return max(round(max(radar_metres, _RESOLUTION) / pixel_metres), 1)


def despeckled(decibels: Floats, tracks: Floats, step: int = 1) -> Floats:
    """The mean power of each pixel and those of its eight neighbours, `step` away, that are of its track.

    >>> despeckled(np.array([[-10.0, -20.0, -30.0]]), np.array([[1.0, 1.0, 2.0]])).round(1).tolist()
    [[-12.6, -12.6, -30.0]]
    """
    seen = np.isfinite(decibels)
    power = np.pad(np.where(seen, to_power(decibels), 0), step)
    padded = np.pad(np.where(seen, tracks, np.nan), step, constant_values=np.nan)
    total = np.zeros(decibels.shape)
    count = np.zeros(decibels.shape, np.uint8)
    for row, column in product((0, step, 2 * step), repeat=2):
        near = slice(row, row + len(tracks)), slice(column, column + tracks.shape[1])
        alike = padded[near] == tracks
        total += power[near] * alike
        count += alike
    return to_decibels(seen * total / np.maximum(count, 1))


def named_track(name: str) -> int | None:
    """The relative orbit in a burst's name.

    >>> named_track("OPERA_L2_RTC-S1_T131-279916-IW1_20231202T162856Z"), named_track("S1A_IW_20231202")
    (131, None)
    """
    return int(match[1]) if (match := re.search(r"T(\d{3})[-_]\d{6}[-_]IW", name, re.IGNORECASE)) else None


def track_by_time(day: dt.date, hour: float | None = None) -> int:
    """A number, above those of the relative orbits, that the passes of one track share.

    `hour` is by the sun. Sentinel-1 descends at dawn and ascends at dusk. Where that is not known, days that
    are half a cycle apart may be of two tracks.

    >>> first, twin = dt.date(2020, 1, 1), dt.date(2020, 1, 7)
    >>> [track_by_time(first, 6) == track_by_time(twin, hour) for hour in (6, 18, None)]
    [True, False, False]
    """
    if hour is None:
        return _ORBITS + 1 + _CYCLE + as_number(day) % _CYCLE
    return _ORBITS + 1 + as_number(day) % (_CYCLE // 2) + _CYCLE // 2 * (hour >= 12)

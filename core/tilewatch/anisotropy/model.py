"""The three-parameter RPV model, and the prior and outcomes of its inversion."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, as_floats
from tilewatch.cubes import broadcast_by_name

# A weak prior, which settles k and theta where the looks are too alike to. rho is left to the data.
PRIOR_K, PRIOR_K_SD = 0.8, 0.2
PRIOR_THETA, PRIOR_THETA_SD = -0.1, 0.1
_RADIANS = np.pi / 180  # multiplying is several times as fast as `np.radians`


class Outcome(IntEnum):
    """From 10 on there is no retrieval. The values are those of the products' `flag` band."""

    RETRIEVED = 0
    WIDENED = 2
    PRIOR_LED = 3
    TOO_FEW_LOOKS = 13
    NO_FIT = 14
    DEGENERATE = 16


def geometry(
    sun_zenith: ArrayLike, view_zenith: ArrayLike, relative_azimuth: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """The three terms that depend on angles alone: log of Minnaert's base, cos(phase angle), 1 / (1 + G).

    They are NaN where the sun or the sensor is not above the horizon.
    """
    sun, view = _zenith(sun_zenith, "sun_zenith"), _zenith(view_zenith, "view_zenith")
    cos_azimuth = np.cos(as_floats(relative_azimuth, "relative_azimuth") * _RADIANS)
    tan_sun, tan_view = np.tan(sun), np.tan(view)
    cos_sun, cos_view = 1 / np.sqrt(1 + tan_sun**2), 1 / np.sqrt(1 + tan_view**2)
    cosines, tangents = cos_sun * cos_view, tan_sun * tan_view
    # In this form G^2 cannot round to below zero at the hot spot.
    distance = np.sqrt(np.abs((tan_sun - tan_view) ** 2 + 2 * tangents * (1 - cos_azimuth)))
    return (
        np.log(cosines * (cos_sun + cos_view)),
        cosines * (1 + tangents * cos_azimuth),
        1 / (1 + distance),
    )


def _zenith(degrees: ArrayLike, name: str) -> Floats:
    angle = as_floats(degrees, name)
    angle[np.abs(angle) >= 90] = np.nan
    return angle * _RADIANS


def rpv(
    rho: ArrayLike,
    k: ArrayLike,
    theta: ArrayLike,
    sun_zenith: ArrayLike,
    view_zenith: ArrayLike,
    relative_azimuth: ArrayLike,
) -> Floats:
    """The reflectance that the RPV model gives. All six arguments broadcast, by name if they have names.

    Args:
        rho: The surface's overall reflectance, from 0 to 1.
        k: Its shape: a bowl below 1, brighter at a slant, and a bell above 1.
        theta: Its asymmetry, from -1 to 1. A negative one scatters back toward the sun.
        sun_zenith: Degrees from straight up.
        view_zenith: Degrees from straight up.
        relative_azimuth: Degrees. 0 is the hot spot, with the sun behind the sensor.

    Returns:
        Reflectance, which is NaN where the sun or the sensor is not above the horizon.

    >>> rpv(0.1, 0.8, -0.15, 30, 30, [0, 180]).round(4).tolist()
    [0.287, 0.1614]
    """
    given = {"sun_zenith": sun_zenith, "view_zenith": view_zenith, "relative_azimuth": relative_azimuth}
    level, bowl, lean, *angles = broadcast_by_name({"rho": rho, "k": k, "theta": theta} | given)
    log_base, cos_phase, nearness = geometry(*angles)
    phase = (1 - lean**2) / (1 + 2 * lean * cos_phase + lean**2) ** 1.5
    reflectance: Floats = level * np.exp((bowl - 1) * log_base) * phase * (1 + (1 - level) * nearness)
    return reflectance

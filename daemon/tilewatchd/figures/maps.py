"""Rasters as bare pictures, pixel for pixel. The page that shows one adds its legend and scale."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats
from tilewatch.granules.flags import Flag, against, has
from tilewatch.granules.image import Image
from tilewatchd.figures import DRAWING

Pixels = NDArray[np.uint8]  # rows, columns, RGBA

GREENS = ("#8c6239", "#d9c27e", "#f1f0b5", "#8fc878", "#2f8f4e", "#0b4a2f")
SEQUENCE = ("#2a1a5e", "#33608d", "#22958b", "#6cc860", "#f7e43a")
DIVERGING = ("#9c2c1d", "#e59866", "#f7f5ef", "#6fb7b0", "#0f5c63")
YES_OR_NO = ("#e6e2d6", "#2b6cb0")

# The first that applies to a pixel is shown.
MASK_COLOURS = {
    "not observed": "#22303c",
    "cloud": "#f4f6f8",
    "shadow": "#6b7683",
    "snow": "#8fdcf0",
    "water": "#2b6cb0",
    "haze": "#e9c46a",
    "unreliable": "#d1495b",
    "too oblique": "#a58bc9",
    "valid": "#4da585",
}
_WHITE_REFLECTANCE, _GAMMA = 0.35, 1.7  # above most land, and a curve that shows dark forest


def _rgb(colours: Sequence[str]) -> Pixels:
    return np.array([list(bytes.fromhex(each[1:])) for each in colours], np.uint8)


def _with_alpha(rgb: NDArray[np.generic], shown: NDArray[np.bool_]) -> Pixels:
    return np.dstack([rgb, shown * 255]).astype(np.uint8)


def coloured(values: Floats, ramp: Sequence[str], low: float, high: float) -> Pixels:
    """Transparent where there is no value."""
    stops, known = np.linspace(low, high, len(ramp)), np.nan_to_num(values)
    rgb = np.dstack([np.interp(known, stops, channel) for channel in _rgb(ramp).T])
    return _with_alpha(rgb.round(), np.isfinite(values))


def spread(values: Floats) -> tuple[float, float]:
    """Limits for a ramp that a few wild values do not stretch."""
    valid = values[np.isfinite(values)]
    low, high = map(float, np.percentile(valid, (1, 99))) if valid.size else (0, 1)
    return low, high if high > low else low + 1


def quicklook_bands(layers: Sequence[str]) -> Sequence[str]:
    """True colour, or else false colour, or else one band."""
    choices = (("red", "green", "blue"), ("swir1", "nir", "red"), ("red", "nir", "red"), ("ndvi",))
    return next((each for each in choices if set(each) <= set(layers)), layers[:1])


def quicklook(bands: Mapping[str, Floats], names: Sequence[str]) -> Pixels:
    """Colour has one stretch for all images, so that haze looks like haze."""
    if len(names) == 1:
        values = bands[names[0]]
        return (
            coloured(values, GREENS, 0, 1) if "ndvi" in names else coloured(values, SEQUENCE, *spread(values))
        )
    cube = np.dstack([bands[name] for name in names])
    light = np.clip(np.nan_to_num(cube) / _WHITE_REFLECTANCE, 0, 1) ** (1 / _GAMMA)
    return _with_alpha(light * 255, np.asarray(np.isfinite(cube).all(axis=2)))


def mask(image: Image, band: str, max_view_zenith: float) -> Pixels:
    """What hides each pixel from screening in that band."""
    flagged = (
        Flag.FILL,
        Flag.CLOUD | Flag.CIRRUS,
        Flag.SHADOW,
        Flag.SNOW,
        Flag.WATER,
        Flag.HAZE | Flag.HEAVY_AEROSOL,
        Flag.POOR | Flag.FIRE | against(band),
    )
    causes = [has(image.flags, each) for each in flagged]
    causes.append(image.angles.get("view_zenith", np.zeros(image.flags.shape)) >= max_view_zenith)
    classes = np.select(causes, list(range(len(causes))), len(causes))
    return _with_alpha(_rgb(list(MASK_COLOURS.values()))[classes], np.ones(classes.shape, bool))


def as_png(pixels: Pixels) -> bytes:
    buffer = io.BytesIO()
    with DRAWING:
        from matplotlib.image import imsave

        imsave(buffer, np.ascontiguousarray(pixels), format="png")
    return buffer.getvalue()

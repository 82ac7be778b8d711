"""Rasters as bare pictures, pixel for pixel. The page that shows one adds its legend and scale."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Window, with_halo
from tilewatch.compositing.variables import BACKSCATTER
from tilewatch.granules.flags import Flag, Flags, has, is_look
from tilewatch.ramps import GREENS, SEQUENCE
from tilewatchd.figures import DRAWING

Pixels = NDArray[np.uint8]  # rows, columns, RGBA

# The first that applies to a pixel is shown.
MASK_COLOURS = {
    "not observed": "#22303c",
    "sea": "#2b6cb0",
    "QA: shadow": "#6b7683",
    "QA: snow": "#8fdcf0",
    "QA: cloud": "#f4f6f8",
    "QA: unreliable": "#b9a88f",
    "found: cloud or haze": "#f2b632",
    "found: shadow": "#7a4fb0",
    "found: impossible": "#d1495b",
    "found: cloud edge": "#f8dfa0",
    "image not used": "#c7d3cc",
    "used": "#4da585",
}
_FRAME = 255, 40, 200, 255  # magenta, which no land is
WHITE, _GAMMA = 0.35, 1.7  # above most land, and a curve that shows dark forest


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
    choices: tuple[tuple[str, ...], ...] = (
        ("red", "green", "blue"),
        ("swir1", "nir", "red"),
        ("red", "nir", "red"),
        ("ndvi",),
    )
    choices += (("vv", "vh", "vv"), ("vh",) * 3, ("vv",) * 3)
    return next((each for each in choices if set(each) <= set(layers)), layers[:1])


def quicklook(bands: Mapping[str, Floats], names: Sequence[str], white: float = WHITE) -> Pixels:
    """`white` is a reflectance. Images that are compared must share it, so that haze looks like haze."""
    if len(names) == 1:
        values = bands[names[0]]
        return (
            coloured(values, GREENS, 0, 1) if "ndvi" in names else coloured(values, SEQUENCE, *spread(values))
        )
    cube = np.dstack([bands[name] for name in names])
    if names[0] in BACKSCATTER:
        low, high = np.transpose([BACKSCATTER[name].colours[:2] for name in names])
        light = np.clip(np.nan_to_num((cube - low) / (high - low)), 0, 1)
    else:
        light = np.clip(np.nan_to_num(cube) / white, 0, 1) ** (1 / _GAMMA)
    return _with_alpha(light * 255, np.asarray(np.isfinite(cube).all(axis=2)))


def mask_key(built_in: bool) -> dict[str, str]:
    """The QA of a user's own files may say what to drop, and not why."""
    vague = {} if built_in else {"QA: cloud": "QA: cloud or other"}
    return {vague.get(name, name): colour for name, colour in MASK_COLOURS.items()}


def mask(flags: Flags, band: str, spoilt: Integers, usable: bool) -> Pixels:
    """Why each pixel is not used in that band. `spoilt` holds the pixel test's reasons."""
    flagged = (Flag.FILL, Flag.SEA, Flag.SHADOW, Flag.SNOW, Flag.CLOUD | Flag.CIRRUS | Flag.SUSPECT)
    causes = [*(has(flags, each) for each in flagged), ~is_look(flags, band)]
    causes += [*(spoilt == reason for reason in range(1, 5)), np.full(flags.shape, not usable)]
    classes = np.select(causes, list(range(len(causes))), len(causes))
    return _with_alpha(_rgb(list(MASK_COLOURS.values()))[classes], np.ones(classes.shape, bool))


def framed(pixels: Pixels, own: Window, zoom: int) -> Pixels:
    """Enlarged, with a frame just outside some of its pixels."""
    large = pixels.repeat(zoom, axis=0).repeat(zoom, axis=1)
    inner = slice(own[0].start * zoom, own[0].stop * zoom), slice(own[1].start * zoom, own[1].stop * zoom)
    kept = large[inner].copy()
    large[with_halo(inner, 2, large.shape[:2])] = _FRAME
    large[inner] = kept
    return large


def as_png(pixels: Pixels) -> bytes:
    buffer = io.BytesIO()
    with DRAWING:
        from matplotlib.image import imsave

        imsave(buffer, np.ascontiguousarray(pixels), format="png")
    return buffer.getvalue()

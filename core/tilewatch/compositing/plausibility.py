"""Signs that an image's values have been misread: by a wrong scale, offset, nodata value or band."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Literal

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import VARIABLES, available, compute, misfit

Sign = Literal["range", "pile", "negative", "swapped", "small", "bright", "lifted"]
# Water, snow or cloud can give one image these, so they count only where most images have them.
OFTEN_INNOCENT: tuple[Sign, ...] = ("swapped", "small", "bright", "lifted")

_FEWEST = 4  # pixels, of a pile or of an image that is judged
_PILE = (
    0.02  # of the pixels. A band's commonest real value has far fewer, unless its neighbours have as many.
)
_BELOW_ANY_LAND = -0.2  # NDVI; snow and rock stay near 0
_OFFSET = 0.1  # that Sentinel-2 adds to reflectance since baseline 04.00
_LANDSAT_OFFSET = 0.2  # of Collection 2
_LEAFY = 0.2  # NIR less red, from which a pixel is vegetation whatever offset both have


@dataclass(frozen=True)
class Reading:
    """`signs` are in words. `dark` has the red and NIR of the darkest ground, each by itself.

    `leafy` says that the ground which is darkest in red is vegetation.
    """

    signs: Mapping[Sign, str]
    dark: Sequence[float] = ()
    leafy: bool = False


def examine(bands: Mapping[str, Floats]) -> Reading:
    """`bands` are physical values, and NaN where QA reports no clear view of land."""
    seen = {
        name: own for name, values in bands.items() if (own := values[np.isfinite(values)]).size >= _FEWEST
    }
    signs: dict[Sign, str | None] = {
        "range": misfit(bands),
        "pile": next(filter(None, (_pile(*each) for each in seen.items())), None),
        "swapped": "most NDVI is far below 0" if _seems_swapped(bands) else None,
    }
    for name, values in seen.items():
        # Only deep water is that dark in NIR, and only snow or rock has an index that near to 0.
        if 0 < (largest := np.abs(values).max()) < {"nir": 0.005, "ndvi": 0.03, "evi": 0.03}.get(name, 0):
            signs["small"] = f"its {name} is nowhere above {largest:.2g}"
    dark, leafy = [], False
    if seen.keys() >= {"red", "nir"}:
        red, nir = bands["red"], bands["nir"]
        dark = [round(float(np.percentile(seen[name], 1)), 4) for name in ("red", "nir")]
        leafy = bool((nir - red > _LEAFY)[red <= dark[0] + 0.01].mean() > 0.5)
        # Atmospheric correction takes dark ground a hundredth or two below 0, and no further.
        green = red[nir - red > _LEAFY / 2]
        if (below := green[green < -0.02]).size >= max(green.size / 4, _FEWEST):
            signs["negative"] = f"red is around {np.median(below):.2f} over vegetation"
        if dark[0] > 0.7:  # brighter than any sand
            signs["bright"] = f"its red is nowhere below {dark[0]:.2f}"
        elif leafy and dark[0] > _LANDSAT_OFFSET:
            signs["lifted"] = f"its red is nowhere below {dark[0]:.2f}, even over vegetation"
    return Reading({sign: text for sign, text in signs.items() if text}, dark, leafy)


def _seems_swapped(bands: Mapping[str, Floats]) -> bool:
    """Whether most NDVI is lower than any land gives, as it is if red and NIR have changed places."""
    ndvi = compute("ndvi", bands) if "ndvi" in available(bands) else np.empty(0)
    return bool((ndvi < _BELOW_ANY_LAND).sum() > np.isfinite(ndvi).sum() / 2)


def _pile(name: str, values: Floats) -> str | None:
    """Many pixels at 0, or at an extreme that no ground has, with next to none at the values around it."""
    low, high = VARIABLES[name].limits
    odd = [each for each in (values.min(), values.max()) if not low - 0.05 <= each <= high + 0.05]
    for value in (0, *odd):
        count, near = int((values == value).sum()), int((np.abs(values - value) <= 0.02).sum())
        if count >= max(_PILE * values.size, _FEWEST) and count > 0.8 * near:
            return f"{count / values.size:.0%} of its {name} is exactly {value:.6g}"
    return None


def keeps_offset(readings: Sequence[Reading]) -> bool:
    """Whether no image has red below the offset, though some have vegetation, whose red is far lower."""
    known = [each for each in readings if each.dark]
    return all(each.dark[0] > _OFFSET for each in known) and any(
        each.leafy and each.dark[0] < _OFFSET + 0.06 for each in known
    )


def offset_jump(readings: Sequence[Reading]) -> int | None:
    """The first image from which the darkest ground is lighter or darker by the offset, and stays so.

    With the offset, nothing lies below it. Clearing and drought raise red too, but they lower NIR.
    """
    known = [(index, each.dark) for index, each in enumerate(readings) if each.dark]
    raised = [min(dark) >= _OFFSET - 0.005 for _, dark in known]
    for sign, flags, ordered in ((1, raised, known), (-1, raised[::-1], known[::-1])):
        split = len(flags) - [*flags[::-1], False].index(False)
        plain, lifted = ([dark for _, dark in part] for part in (ordered[:split], ordered[split:]))
        if min(len(plain), len(lifted)) >= 2:  # one image may be hazy
            red, nir = (median(e[band] for e in lifted) - median(e[band] for e in plain) for band in (0, 1))
            if abs(red - _OFFSET) < 0.03 and nir > _OFFSET / 3:
                return ordered[split if sign > 0 else split - 1][0]
    return None

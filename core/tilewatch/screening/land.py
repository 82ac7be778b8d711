"""How much land a tile holds, which valid fractions count against."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low


@dataclass(frozen=True)
class Coverage:
    """Pixel counts of one image, inside the tile's area."""

    seen: int
    water: int
    valid: int


def land_pixels(images: Sequence[Coverage]) -> int:
    """The most that any image saw, less the water in the clearest ones.

    One image will not do: a swath's edge hides land, cloud hides water from some QA layers, and a flood
    adds to it.

    >>> land_pixels([Coverage(seen=100, water=40, valid=55), Coverage(seen=30, water=0, valid=2)])
    60
    """
    most_visible = max(image.water + image.valid for image in images)
    water = median_low(image.water for image in images if image.water + image.valid >= 0.8 * most_visible)
    return max(max(image.seen for image in images) - water, max(image.valid for image in images))

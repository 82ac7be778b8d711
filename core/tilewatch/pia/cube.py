"""The invariant areas of a user's cube, by the daemon's sums and criteria."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import whole
from tilewatch.cubes import Bands, at_hand, band_cubes, leading, read_bands
from tilewatch.errors import InputError
from tilewatch.pia.areas import DEPTH, LIMITS, Criteria, Summed, add_up
from tilewatch.pixels import Pixels


@dataclass(frozen=True)
class InvariantAreas:
    """`labels`, and each band's `mean` and `sd`, are (row, column). `limits` are in percent reflectance."""

    labels: Integers
    mean: dict[str, Floats]
    sd: dict[str, Floats]
    limits: dict[str, float]


def find_invariant_areas(
    bands: Bands, *, limits: Mapping[str, float] | None = None, min_share: float = 1 / 3, min_pixels: int = 1
) -> InvariantAreas:
    """Find the ground whose reflectance hardly changes, on which sensors and dates can be compared.

    Args:
        bands: A Dataset, or a dict with a cube of (time, row, column) for each band, from 0 to 1, and with
            NaN for cloud and water. Those used are "blue", "green", "red", "nir", "swir1" and "swir2".
        limits: The largest standard deviation for some bands, in PERCENT reflectance. The other bands have
            the published limits, and all are kept to. By default the published limits are raised, up to
            threefold, until about 1% of the pixels pass, as the daemon does.
        min_share: The share of the images in which a pixel must be seen, above 0 and up to 1.
        min_pixels: The fewest pixels that make an area.

    Returns:
        `labels`, which numbers the areas from 1 and is 0 elsewhere. Each band's `mean` and `sd` over time,
        as reflectance from 0 to 1. And the `limits` that were used, in percent.

    >>> red = np.array([[[0.3, 0.1]], [[0.31, 0.4]], [[0.3, 0.2]]])
    >>> find_invariant_areas({"red": red}, limits={"red": 2}).labels.tolist()
    [[1, 0]]
    """
    if not (cubes := {name: cube for name, cube in band_cubes(bands).items() if name in LIMITS}):
        raise InputError(f"invariant areas need reflectance: give some of {', '.join(LIMITS)}")
    if limits is not None and not (
        isinstance(limits, Mapping) and all(name in cubes and each > 0 for name, each in limits.items())
    ):
        raise InputError(f"limits must be a dict of positive percentages for some of {', '.join(cubes)}")
    if not 0 < min_share <= 1:
        raise InputError(f"min_share must be above 0 and at most 1, not {min_share!r}")
    if not isinstance(min_pixels, int | np.integer) or min_pixels < 1:
        raise InputError(f"min_pixels must be a whole number of at least 1, not {min_pixels!r}")
    cubes = at_hand(cubes)
    blocks = leading(cubes).blocks
    images = [partial(read_bands, cubes, each) for each in range(leading(cubes).shape[0])]
    summed = Summed(blocks.apply(partial(add_up, images, list(cubes), None), DEPTH), list(cubes), len(images))
    criteria = Criteria(LIMITS | dict(limits or {}), min_share, min_pixels, 0 if limits else None)
    patches, used = criteria.rank(blocks, summed, Pixels.every(blocks.shape)).areas()
    sums = summed.sums(whole(blocks.shape))
    return InvariantAreas(
        patches.labels(whole(blocks.shape)),
        {name: each.mean for name, each in sums.items()},
        {name: each.deviation for name, each in sums.items()},
        {name: float(each) for name, each in used.items()},
    )

"""Files in a folder that are of another place, and would stretch a tile that has no area of its own."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tilewatch.granules.grid import LONLAT, METRES_PER_DEGREE, Grid

# Fields of one farm may lie some kilometres apart, and still be meant as one tile.
_NEAR_METRES = 10_000
# A distant place with more than this share of the main one's images is taken to be meant.
_MINORITY = 0.25


def find_strays(images: Mapping[Grid, int], fits: Callable[[Sequence[Grid]], bool]) -> dict[Grid, str]:
    """Why each stray footprint is one, from the number of images on each. Their order does not matter.

    `fits` says whether one tile can hold some footprints.
    """
    footprints = sorted(
        images, key=lambda each: (-images[each], each.height * each.width, each.bounds, each.wkt)
    )
    if len(footprints) < 2:
        return {}
    boxes = _in_metres(footprints)
    outline = dict(zip(footprints, boxes, strict=True))
    main, *others = sorted(_places(footprints, boxes), key=lambda place: -sum(images[each] for each in place))
    most, strays, kept = sum(images[each] for each in main), {}, list(main)
    if not fits(main):
        kept = main[:1]
        if not fits(kept):
            return {}  # the tile itself is too large, which is said of the tile
        for each in main[1:]:
            if fits([*kept, each]):
                kept.append(each)
            else:
                strays[each] = "it would make the tile too large: move it away, or give the tile a bbox"
    for place in others:
        if sum(images[each] for each in place) > _MINORITY * most and fits([*kept, *place]):
            kept += place
            continue
        for each in place:
            distance = outline[each].distance(outline[main[0]]) / 1000
            strays[each] = (
                f"it lies {distance:,.0f} km from the tile's other files: move it away,"
                " or give the tile a bbox"
            )
    return strays


def _in_metres(footprints: Sequence[Grid]) -> np.ndarray:
    """Boxes on a plane that is true to scale around the first. One that is off the globe goes to the pole."""
    bounds = np.array([each.bounds_in(LONLAT) for each in footprints])
    west, south, east, north = np.where(np.isfinite(bounds).all(axis=1)[:, None], bounds, [0, 90, 0, 90]).T
    left, width = (west - west[0] + 180) % 360 - 180, np.where(east < west, east - west + 360, east - west)
    across = math.cos(math.radians(south[0] + north[0]) / 2)
    return np.asarray(
        shapely.box(*METRES_PER_DEGREE * np.array([left * across, south, (left + width) * across, north]))
    )


def _places(footprints: Sequence[Grid], boxes: np.ndarray) -> list[list[Grid]]:
    """Footprints that are near one another, or linked by others that are."""
    pairs = shapely.STRtree(boxes).query(boxes, "dwithin", _NEAR_METRES)
    count, labels = connected_components(
        coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(boxes),) * 2)
    )
    return [[footprints[index] for index in np.flatnonzero(labels == each).tolist()] for each in range(count)]

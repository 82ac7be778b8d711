"""The pixel test: where an image holds cloud, haze, shadow or impossible values that QA left in.

Cloud and shadow come and go, and a change in the land stays. So each pixel calls three witnesses among its
own looks: one before, one after, and one typical of the season. It is spoilt only if none of them is like it.
Colour speaks too, and needs no later look: cloud is white where bared soil is red, and shadow dims every
band where fire and felling do not.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from tilewatch.arrays import Dates, Floats, Integers, Mask, as_days
from tilewatch.errors import InputError
from tilewatch.screening.neighbours import AFTER, BEFORE, choose_neighbours, sides_of
from tilewatch.screening.witnesses import FEWEST_ALIKE, call_witnesses, of_look


class Spoilt(IntEnum):
    """Why a pixel is not to be used. One that QA hides is `NO`: the test has nothing to add."""

    NO = 0
    CLOUD = 1  # or haze, smoke, or snow that QA missed
    SHADOW = 2
    IMPOSSIBLE = 3  # near-black or saturated
    EDGE = 4  # the margin round cloud and shadow


@dataclass(frozen=True)
class _Gauge:
    """How cloud shows in one band or index, once that is multiplied by `sign` so that cloud raises it."""

    sign: int
    noise: float  # what clear looks differ by, through the atmosphere's correction or between sensors
    swing: float  # and besides, as a share of the value, through the angles of sun and view
    drift: float  # and through growth, for each root of the days between them
    white: float  # past this lie thick cloud and snow, and hardly any land


# In order of preference. Haze is strongest in blue, where land varies least.
_VISIBLE = {
    "blue": _Gauge(1, 0.012, 0.1, 0.001, 0.2),
    "green": _Gauge(1, 0.012, 0.1, 0.001, 0.25),
    "red": _Gauge(1, 0.015, 0.3, 0.002, 0.35),  # with no bluer band, colour cannot tell angle from haze
}
# Cloud is grey, so it pulls an index towards 0.
_GREENNESS = _Gauge(-1, 0.08, 0.0, 0.007, -0.12)
_INDICES = dict.fromkeys(("ndvi", "evi", "msavi2", "nbr", "ndmi", "nbr2"), _GREENNESS) | {
    "ndwi": _Gauge(1, 0.08, 0.0, 0.007, -0.12)
}
_PAST_GREY = 0.15  # no cloud pulls an index this far beyond 0: that is water, or char

_PLAIN = 3  # margins, past which cloud needs neither a second witness nor a patch round it
_WHITENESS = 0.55  # of its rise in red, that cloud adds to blue or green. Bared soil adds about half
_BARE_SOIL = 0.2  # red reflectance that felled or harvested ground seldom passes
_SHADE = 0.65  # of NIR, that shadow leaves at most. The view angle alone seldom takes a third
_SHADE_SWIR = 0.8  # skylight holds no SWIR, so shadow dims that too; char and bared soil do not
_SHADE_RED = 0.01  # reflectance that red may gain in shadow, from the haze round the cloud
_LEAST_DIMMING = 0.04  # in NIR. Over water any ratio is noise
_BLACK, _LAND_NIR = 0.003, 0.02  # the darkest forest reflects 0.01 in red; only water is so dark in NIR
_SATURATED = 1.2  # fresh snow on a sunlit slope stays under this

_FINE = 60  # metres. In pixels this small, a cloud or its shadow fills at least 3 x 3
_EDGE_METRES, _EDGE_PIXELS = 40, 4  # the fringe of a cloud that is too thin to see; and its most, in pixels
HALO = 2 + _EDGE_PIXELS  # an answer depends on no pixel further off than this, along rows or columns
_MOSTLY = 0.5  # between clouds that hide more than this lie haze and half-shadow
_PIXELS_AT_ONCE = 16_000  # whose looks stay in the processor's cache


def tested_bands(available: Collection[str]) -> list[str]:
    """The bands that the test reads, of the names `available`. Empty if it has no test for them.

    Temperature has none: a cold spell looks just like cloud.

    >>> tested_bands(["blue", "green", "red", "nir", "swir1", "swir2", "ndvi"])
    ['blue', 'red', 'nir', 'swir2']
    >>> tested_bands(["evi", "ndvi"]), tested_bands(["lst_day"])
    (['ndvi'], [])
    """

    def first(*names: str) -> list[str]:
        return [name for name in names if name in available][:1]

    if "red" in available and (nir := first("nir", "nir2")):
        return [*first("blue", "green"), "red", *nir, *first("swir2", "swir1")]
    return first(*_INDICES) or first(*_VISIBLE)


def find_spoilt(
    image: Mapping[str, Floats],
    neighbours: Sequence[Mapping[str, Floats]],
    offsets: ArrayLike,
    pixel_size: float,
) -> NDArray[np.uint8]:
    """A map of `Spoilt` for one image, or for a block of it, which is exact but for `HALO` pixels at a cut.

    `image` holds bands of (row, column): reflectance from 0 to 1 or an index, NaN where QA hides the pixel.
    `neighbours` holds the images that `choose_neighbours` named, with the same `tested_bands`, and `offsets`
    how many days later each is (negative if earlier). `pixel_size` is in metres. An image of one row is taken
    for scattered points, each judged by itself.

    With an index alone, a sudden fall in the newest image is called cloud, as it nearly always is. It passes
    as soon as a later look agrees, and so does that look.

    >>> forest, low = {"ndvi": np.array([[0.8]])}, {"ndvi": np.array([[0.3]])}
    >>> [Spoilt(find_spoilt(low, [forest, later], [-5, 5], 30).item()).name for later in (forest, low)]
    ['CLOUD', 'NO']
    """
    if not image:
        raise InputError("the image has no bands")
    names, shape, later = tested_bands(image), np.shape(next(iter(image.values()))), np.asarray(offsets, int)
    if later.shape != (len(neighbours),):
        raise InputError(
            f"each of the {len(neighbours)} neighbours needs one offset, but {later.size} were given"
        )
    for name in names:
        if len(shape) != 2 or any(np.shape(each.get(name, ())) != shape for each in (image, *neighbours)):
            raise InputError(f"the image and each neighbour need {name} as (row, column), all of one shape")
    spoilt = np.zeros(shape, np.uint8)
    if not names or not spoilt.size:
        return spoilt
    sides, apart = sides_of(later)
    order = np.lexsort((later, apart))
    # The image comes first, and then its neighbours from the nearest outwards.
    ordered = [image, *(neighbours[index] for index in order)]
    flat = {name: [np.ravel(each[name]) for each in ordered] for name in names}
    haze: Floats
    haze, (shadow, judged, impossible) = np.zeros(spoilt.size), np.zeros((3, spoilt.size), bool)
    for part in (slice(first, first + _PIXELS_AT_ONCE) for first in range(0, spoilt.size, _PIXELS_AT_ONCE)):
        if np.isnan(flat[names[0]][0][part]).all():
            continue
        looks = {name: np.array([each[part] for each in own], np.float32) for name, own in flat.items()}
        seen, wrong = reduce(np.logical_and, map(np.isfinite, looks.values())), _impossible(looks)
        usable = seen & ~wrong
        haze[part], shadow[part] = _compare(looks, usable, np.r_[-1, sides[order]], np.r_[0, apart[order]])
        judged[part], impossible[part] = usable[0], seen[0] & wrong[0]

    haze, judged = haze.reshape(shape), judged.reshape(shape)
    found = (haze > 1) | shadow.reshape(shape)
    if shape[0] > 1:
        patches = _patches(found, judged) if pixel_size <= _FINE else found
        reach = min(round(_EDGE_METRES / pixel_size), _EDGE_PIXELS)
        spoilt[judged & scipy.ndimage.maximum_filter(patches, 2 * reach + 1)] = Spoilt.EDGE
        found &= (spoilt > 0) | (haze > _PLAIN)
    spoilt[found] = np.where(haze[found] > 1, Spoilt.CLOUD, Spoilt.SHADOW)
    spoilt[impossible.reshape(shape)] = Spoilt.IMPOSSIBLE
    return spoilt


def find_spoilt_in_cube(bands: Mapping[str, Floats], dates: Dates, pixel_size: float) -> NDArray[np.uint8]:
    """`find_spoilt` for every image, as a cube of (time, row, column).

    `bands` holds cubes of that shape, NaN where QA hides a pixel. `dates` has one for each image, in any
    order, and `pixel_size` is in metres. An image's valid share counts against the whole rectangle.

    >>> ndvi = np.array([0.8, 0.8, 0.1, 0.8, 0.4, 0.4]).reshape(-1, 1, 1)
    >>> dates = np.datetime64("2020-06-01") + 5 * np.arange(6)
    >>> find_spoilt_in_cube({"ndvi": ndvi}, dates, 30).ravel().tolist()
    [0, 0, 1, 0, 0, 0]
    """
    shapes = {np.shape(cube) for cube in bands.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 3:
        raise InputError("the bands must be (time, row, column), all of one shape")
    days, names = as_days(dates, shape[0]).astype(int), tested_bands(bands)
    spoilt = np.zeros(shape, np.uint8)
    if not names or not spoilt.size:
        return spoilt
    order = np.argsort(days, kind="stable")
    days, images = days[order], [{name: bands[name][index] for name in names} for index in order]
    shares = np.array([np.isfinite(list(image.values())).all(axis=0).mean() for image in images])
    for at in np.flatnonzero(shares):
        chosen = choose_neighbours(days[at], days, shares)
        neighbours = [images[each] for each in chosen]
        spoilt[order[at]] = find_spoilt(images[at], neighbours, days[chosen] - days[at], pixel_size)
    return spoilt


def is_mostly_spoilt(spoilt: int, valid: int) -> bool:
    """Whether to drop the rest of an image too. Not for scattered points, which share no sky.

    `valid` counts the image's pixels that QA kept, and `spoilt` those of them that the test did not.

    >>> is_mostly_spoilt(30, 100), is_mostly_spoilt(70, 100), is_mostly_spoilt(0, 0)
    (False, True, False)
    """
    return bool(spoilt > _MOSTLY * valid)


def _impossible(looks: Mapping[str, Floats]) -> Mask:
    first, *others = looks
    if first in _INDICES:
        return np.abs(looks[first]) > 1
    impossible = looks[first] > _SATURATED
    if others:
        red, nir = looks["red"], _nir(looks)
        impossible |= (red > _SATURATED) | (red < _BLACK) & ((nir > _LAND_NIR) | (red == 0) & (nir == 0))
    return impossible


def _nir(looks: Mapping[str, Floats]) -> Floats:
    return looks["nir" if "nir" in looks else "nir2"]


def _compare(
    looks: Mapping[str, Floats], usable: Mask, sides: Integers, apart: Floats
) -> tuple[Floats, Mask]:
    """For look 0 of (look, pixel): by how many margins it is hazier than all witnesses; and if shaded."""
    first, *others = looks
    gauge = (_VISIBLE | _INDICES)[first]
    level = np.where(usable, gauge.sign * looks[first], np.nan)
    drift = (gauge.drift * np.sqrt(apart)).astype(np.float32)
    light = _nir(looks) if others else level
    witness, lit = call_witnesses(level, light, sides, gauge.noise, gauge.swing, gauge.white)

    def at(values: Floats, chosen: Integers) -> Floats:
        return np.where(chosen > 0, of_look(values, chosen), np.nan)

    theirs, heard = at(level, witness), witness > 0
    rise = level[0] - theirs
    margins = (rise - drift[witness]) / (gauge.noise + gauge.swing * np.abs(theirs))
    shadow = np.zeros(level.shape[1], bool)
    if first in _INDICES:
        margins[:, level[0] > _PAST_GREY] = 0
    elif others:
        red, nir, sunlit = looks["red"], light[0], at(light, lit)
        if first != "red":
            margins[rise < _WHITENESS * (red[0] - at(red, witness))] = 0
        else:  # bared ground loses NIR as it gains red, where cloud adds to both
            margins[:, ~heard[AFTER] & (nir < at(light, witness)[BEFORE]) & (red[0] < _BARE_SOIL)] = 0
        dim = (nir < _SHADE * sunlit) & (nir < sunlit - _LEAST_DIMMING)
        flooded = dim[BEFORE] & (nir < red[0]) & (red[0] < _BARE_SOIL)
        margins[:, flooded] = 0
        if (last := others[-1]).startswith("swir"):
            dim &= looks[last][0] < _SHADE_SWIR * at(looks[last], lit)
        else:
            dim &= red[0] < at(red, lit) + _SHADE_RED
        shadow = (dim | (lit == 0)).all(axis=0) & (dim.sum(axis=0) > 1) & ~flooded
    haze = np.nan_to_num(np.fmin.reduce(margins, axis=0))
    haze[(heard.sum(axis=0) < 2) & (haze <= _PLAIN)] = 0
    if first in _VISIBLE:  # white, and like none of many looks that are all white in their own ways
        many = usable[1:].sum(axis=0, dtype=np.uint8) >= FEWEST_ALIKE
        haze[(level[0] > gauge.white) & ~heard.any(axis=0) & many] = np.inf
    # Other years alone cannot tell cloud from change.
    haze[~usable[(sides == BEFORE) | (sides == AFTER)].any(axis=0)] = 0
    return haze, shadow


def _patches(found: Mask, judged: Mask) -> Mask:
    """Without specks and lines, which come from a shifted grid or a tree's own shadow. QA's gaps may help."""
    cores = found & scipy.ndimage.minimum_filter(found | ~judged, 3)
    return np.asarray(found & scipy.ndimage.maximum_filter(cores, 3))

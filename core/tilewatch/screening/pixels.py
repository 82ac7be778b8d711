"""The pixel test: where an image holds cloud, haze, shadow or impossible values that QA left in.

Cloud and shadow come and go, and a change in the land stays. So each pixel calls three witnesses among its
own looks: one before, one after, and one typical of the season. It is spoilt only if none of them is like it.
Colour speaks too, and needs no later look: cloud is white where bared soil is red, and shadow dims every
band where fire and felling do not.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilewatch.arrays import Floats, Integers, Mask, quantiles_of_valid
from tilewatch.errors import InputError
from tilewatch.screening.neighbours import AFTER, BEFORE, sides_of
from tilewatch.screening.witnesses import TUNING, Trial, call_witnesses, count, of_look


class Spoilt(IntEnum):
    """Why a pixel is not to be used. One that QA hides is `NO`: the test has nothing to add."""

    NO = 0
    CLOUD = 1  # or haze, smoke, or snow that QA missed
    SHADOW = 2
    IMPOSSIBLE = 3  # near-black or saturated
    EDGE = 4  # the margin round cloud and shadow


# The gauges, in order of preference.
_VISIBLE = {"blue": TUNING.blue, "green": TUNING.blue, "red": TUNING.red}
_INDICES = dict.fromkeys(("ndvi", "evi", "msavi2", "nbr", "ndmi", "nbr2"), TUNING.greenness)
_INDICES["ndwi"] = TUNING.greenness._replace(sign=1)

HALO = 2 + TUNING.edge_pixels  # an answer depends on no pixel further off than this, along rows or columns
_PIXELS_AT_ONCE = 16_000  # whose looks stay in the processor's cache

_Bands = Mapping[str, Floats]  # the tested bands in their order, each as (look, pixel)


class _Findings(NamedTuple):
    """Of each pixel by itself. `haze` is by how many margins it is hazier than all its witnesses."""

    haze: Floats
    shadow: Mask
    judged: Mask
    impossible: Mask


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
    later = np.asarray(offsets, int)
    shape = _checked_shape(image, neighbours, later)
    names = tested_bands(image)
    if not names or 0 in shape:
        return np.zeros(shape, np.uint8)
    sides, apart = sides_of(later)
    order = np.lexsort((later, apart))
    # The image comes first, and then its neighbours from the nearest outwards.
    images = [image, *(neighbours[index] for index in order)]
    flat = {name: [np.ravel(each[name]) for each in images] for name in names}
    found = _Findings(np.zeros(shape), *np.zeros((3, *shape), bool))
    for part in _parts(np.isfinite(flat[names[0]][0])):
        bands = {name: np.array([each[part] for each in own], np.float32) for name, own in flat.items()}
        judged = _judge(bands, np.r_[-1, sides[order]], np.r_[0, apart[order]])
        for whole, own in zip(found, judged, strict=True):
            whole.ravel()[part] = own
    return _mapped(found, pixel_size)


def _parts(seen: Mask) -> Iterator[slice | Integers]:
    """The pixels to judge, a few at a time. A slice is quicker to take, if not much of it is hidden."""
    pixels = np.flatnonzero(seen)
    for start in range(0, len(pixels), _PIXELS_AT_ONCE):
        own = pixels[start : start + _PIXELS_AT_ONCE]
        yield slice(own[0], own[-1] + 1) if len(own) > 0.8 * (own[-1] - own[0]) else own


def is_mostly_spoilt(spoilt: int, valid: int) -> bool:
    """Whether to drop the rest of an image too. Not for scattered points, which share no sky.

    `valid` counts the image's pixels that QA kept, and `spoilt` those of them that the test did not.

    >>> is_mostly_spoilt(30, 100), is_mostly_spoilt(70, 100), is_mostly_spoilt(0, 0)
    (False, True, False)
    """
    return bool(spoilt > TUNING.mostly * valid)


def _checked_shape(image: _Bands, neighbours: Sequence[_Bands], offsets: Integers) -> tuple[int, ...]:
    if not image:
        raise InputError("the image has no bands")
    if offsets.shape != (len(neighbours),):
        raise InputError(
            f"each of the {len(neighbours)} neighbours needs one offset, but {offsets.size} were given"
        )
    shape = np.shape(next(iter(image.values())))
    for name in tested_bands(image):
        if len(shape) != 2 or any(np.shape(each.get(name, ())) != shape for each in (image, *neighbours)):
            raise InputError(f"the image and each neighbour need {name} as (row, column), all of one shape")
    return shape


def _judge(bands: _Bands, sides: Integers, apart: Floats) -> _Findings:
    """Compare look 0 with its witnesses. `apart` is how many days of the year each look lies from it."""
    first = next(iter(bands))
    gauge = (_VISIBLE | _INDICES)[first]
    seen = reduce(np.logical_and, map(np.isfinite, bands.values()))
    impossible = seen & _impossible(bands)
    level = np.where(seen & ~impossible, gauge.sign * bands[first], np.nan)
    trial = Trial(gauge, level, _nir(bands) if len(bands) > 1 else level, sides)
    haze = np.zeros(level.shape[1])
    shadow = np.zeros(level.shape[1], bool)
    doubtful = np.flatnonzero(trial.seen[0] & ~_is_plainly_clear(trial, shadows=len(bands) > 1))
    own = {name: each.take(doubtful, axis=1) for name, each in bands.items()}
    haze[doubtful], shadow[doubtful] = _hear(trial.only(doubtful), own, apart)
    return _Findings(haze, shadow, trial.seen[0], impossible[0])


def _is_plainly_clear(trial: Trial, shadows: bool) -> Mask:
    """Whether it would pass whichever looks were called, as most do. This only saves the time of calling.

    A side has a witness if its clearest look is not white, and no witness is clearer or brighter than all.
    """
    unhazy, unshaded = np.zeros((2, trial.level.shape[1]), bool)
    for side in np.unique(trial.sides[1:]):
        looks = trial.looks_of(side)
        clearest = np.fmin.reduce(trial.level[looks])
        heard = clearest < trial.gauge.white
        unhazy |= heard & (trial.level[0] - clearest < trial.gauge.margin(clearest))
        if shadows:
            unshaded |= heard & ~_is_dim(trial.light[0], np.fmax.reduce(trial.light[looks]))
    return unhazy & (unshaded | (not shadows))


def _hear(trial: Trial, bands: _Bands, apart: Floats) -> tuple[Floats, Mask]:
    """The look's haze, and whether it lies in shadow."""
    first = next(iter(bands))
    witnesses = call_witnesses(trial)
    margins = _margins(trial, witnesses.on_cloud, apart)
    shadow = np.zeros(trial.level.shape[1], bool)
    if first in _INDICES:
        margins[:, trial.level[0] > TUNING.past_grey] = 0
    elif len(bands) > 1:
        dim = _is_dim(trial.light[0], _testimony(trial.light, witnesses.on_shadow))
        flooded = dim[BEFORE] & (trial.light[0] < bands["red"][0]) & (bands["red"][0] < TUNING.bare_soil)
        np.copyto(margins, 0, where=_is_bared(bands, witnesses.on_cloud) | flooded)
        shadow = _is_shaded(bands, witnesses.on_shadow, dim) & ~flooded
    return _haze(trial, witnesses.on_cloud, margins), shadow


def _impossible(bands: _Bands) -> Mask:
    first = next(iter(bands))
    if first in _INDICES:
        return np.abs(bands[first]) > 1
    impossible = bands[first] > TUNING.saturated
    if len(bands) > 1:
        red = bands["red"]
        impossible |= _is_too_black(red, _nir(bands))
        impossible |= (red == 0) & (_nir(bands) == 0)  # fill that the file does not declare
    return impossible


def _is_too_black(red: Floats, nir: Floats) -> Mask:
    """Whether each look is near-black over land, though the pixel's others show that it is not dark."""
    black = (red < TUNING.black) & (nir > TUNING.land_nir)
    if len(red) > 1:
        pixels = np.flatnonzero(black.any(axis=0))
        (quartile,) = quantiles_of_valid(red[1:, pixels], [0.25])
        black[:, pixels[quartile < TUNING.dark]] = False
    return black


def _nir(bands: _Bands) -> Floats:
    return bands["nir" if "nir" in bands else "nir2"]


def _testimony(values: Floats, witnesses: Integers) -> Floats:
    """The witnesses' values as (side, pixel), and NaN where there is none."""
    return np.where(witnesses > 0, of_look(values, witnesses), np.nan)


def _margins(trial: Trial, witnesses: Integers, apart: Floats) -> Floats:
    """By how many margins the look is hazier than each witness, beyond what growth explains."""
    theirs = _testimony(trial.level, witnesses)
    growth = (trial.gauge.drift * np.sqrt(apart)).astype(np.float32)
    return np.asarray((trial.level[0] - theirs - growth[witnesses]) / trial.gauge.margin(theirs))


def _is_bared(bands: _Bands, witnesses: Integers) -> Mask:
    """Whether the rise has the colour of soil, and not of cloud."""
    first = next(iter(bands))
    red = bands["red"]
    if first != "red":
        rise = bands[first][0] - _testimony(bands[first], witnesses)
        return np.asarray(rise < TUNING.whiteness * (red[0] - _testimony(red, witnesses)))
    # Bared ground loses NIR as it gains red, where cloud adds to both. A later look would know better.
    darker = _nir(bands)[0] < _testimony(_nir(bands), witnesses[BEFORE])
    return np.asarray(darker & (witnesses[AFTER] == 0) & (red[0] < TUNING.bare_soil))


def _is_dim(nir: Floats, sunlit: Floats) -> Mask:
    return np.asarray((nir < TUNING.shade * sunlit) & (nir < sunlit - TUNING.least_dimming))


def _is_shaded(bands: _Bands, witnesses: Integers, dim: Mask) -> Mask:
    """Whether all witnesses, and at least two, find it dim in NIR and in another band too."""
    last = list(bands)[-1]
    if last.startswith("swir"):
        shaded = dim & (bands[last][0] < TUNING.shade_swir * _testimony(bands[last], witnesses))
    else:
        shaded = dim & (bands["red"][0] < _testimony(bands["red"], witnesses) + TUNING.shade_red)
    return np.asarray((shaded | (witnesses == 0)).all(axis=0) & (count(shaded) > 1))


def _haze(trial: Trial, witnesses: Integers, margins: Floats) -> Floats:
    """The least of the margins, where the witnesses are enough to go by."""
    haze: Floats = np.nan_to_num(np.fmin.reduce(margins, axis=0))
    heard = count(witnesses > 0)
    haze[(heard < 2) & (haze <= TUNING.plain)] = 0
    if trial.gauge.white > 0:  # white, and like none of the others, which are all white in their own ways
        haze[(trial.level[0] > trial.gauge.white) & (heard == 0)] = np.inf
    # Other years alone cannot tell cloud from change.
    haze[~trial.seen[(trial.sides == BEFORE) | (trial.sides == AFTER)].any(axis=0)] = 0
    return haze


def _mapped(found: _Findings, pixel_size: float) -> NDArray[np.uint8]:
    """Each pixel's `Spoilt`, now that those round it have a say."""
    spoilt = np.zeros(found.haze.shape, np.uint8)
    hidden = (found.haze > 1) | found.shadow
    if len(spoilt) > 1:
        patches = _patches(hidden, found.judged) if pixel_size <= TUNING.fine else hidden
        reach = min(round(TUNING.edge_metres / pixel_size), TUNING.edge_pixels)
        spoilt[found.judged & _grown(patches, reach)] = Spoilt.EDGE
        hidden &= (spoilt > 0) | (found.haze > TUNING.plain)
    spoilt[hidden] = np.where(found.haze[hidden] > 1, Spoilt.CLOUD, Spoilt.SHADOW)
    spoilt[found.impossible] = Spoilt.IMPOSSIBLE
    return spoilt


def _patches(hidden: Mask, judged: Mask) -> Mask:
    """Without specks and lines, which come from a shifted grid or a tree's own shadow. QA's gaps may help."""
    cores = hidden & ~_grown(judged & ~hidden, 1)
    return np.asarray(hidden & _grown(cores, 1))


def _grown(mask: Mask, reach: int) -> Mask:
    """By so many pixels along rows and columns. SciPy's filters take ten times as long."""
    grown = mask.copy()
    for along in (grown, grown.T):
        for _ in range(reach):
            along[1:] |= along[:-1]
            along[:-1] |= along[1:]
    return grown

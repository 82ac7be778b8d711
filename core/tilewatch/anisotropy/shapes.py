"""Each pixel's angular shape, learnt from finished years, and looks brought to a standard sun and view.

After Vermote, Justice and Breon (2009): the ground changes little between two clear looks a few days apart,
so their ratio shows the shape, whose Ross-Li weights vary linearly with NDVI. Here the kernels add to the
logarithm of reflectance. That fits as well, is never negative, and lets all bands share one normal matrix.
"""

import datetime as dt
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from tilewatch.anisotropy import ross_li
from tilewatch.anisotropy.model import PRIOR_K, PRIOR_K_SD, PRIOR_THETA, PRIOR_THETA_SD, geometry, rpv
from tilewatch.arrays import Floats, ratio
from tilewatch.errors import InputError
from tilewatch.granules.image import ANGLES

# An image's day, its bands, and its angles.
Dated = tuple[dt.date, Mapping[str, Floats], Mapping[str, Floats]]

# The isotropic, volume and geometric weights of Roy and others (2016): MODIS's mean over all land for a year.
_PUBLISHED = {
    "blue": (0.0774, 0.0372, 0.0079),
    "green": (0.1306, 0.0580, 0.0178),
    "red": (0.1690, 0.0574, 0.0227),
    "nir": (0.3093, 0.1535, 0.0330),
    "nir2": (0.3093, 0.1535, 0.0330),  # not published: leaves scatter it as they do NIR
    "swir1": (0.3430, 0.1154, 0.0453),
    "swir2": (0.2658, 0.0639, 0.0387),
}
_TYPICAL = {
    band: (leaves / level, crowns / level, 0, 0) for band, (level, leaves, crowns) in _PUBLISHED.items()
}
# About how far the flux sites' two weights, and their slopes, lie from the typical ones.
_SPREAD = np.array([0.3, 0.1, 0.6, 0.2])
_PAIR_NOISE = 0.05  # in log reflectance: what the right shape leaves between two looks at dry ground
_TRIANGLE = np.tril_indices(4)
_PRODUCTS = len(_TRIANGLE[0])
_HALF_LEARNT = 0.15  # the first of the sums after about ten pairs
# A learnt prior is this much narrower than the fixed one. Narrower still predicts looks 2% better, but leaves
# a window's own looks little say when the ground has changed.
_NARROWING = 0.5
# Of k and theta: 2.5 of the fixed prior's deviations, or more, each way.
_RPV_LIMITS = (0.3, 1.5), (-0.5, 0.3)
# Two years leave no more noise at the median flux site than five do, but a cloudy site needs more. A record's
# first three years share the shape of those of them that have finished.
_YEARS, _FIRST_YEARS = 5, 3


@dataclass(frozen=True)
class Shape:
    """How each pixel's reflectance depends on sun and view. `Shape()` is the typical shape, on any grid.

    `weights` has (4, row, column) for each band: the volume and geometric kernels' weights at an NDVI of 0.5,
    and the change in each for a unit of NDVI. A band that it lacks takes the typical shape. `learnt` is
    (row, column), and rises from 0 with no history toward 1.
    """

    weights: Mapping[str, Floats] = field(default_factory=dict)
    learnt: Floats | float = 0.0

    def of(self, band: str) -> Floats:
        """The band's four weights, on axis 0."""
        return self.weights[band] if band in self.weights else np.array(_typical([band])[0], np.float32)


def teaching_years(year: int, first: int) -> range:
    """The years whose sums, once they are over, give a year its shape, in a record that starts in `first`."""
    return range(max(first, year - _YEARS), max(year, first + _FIRST_YEARS))


def year_sums(images: Iterable[Dated], bands: Sequence[str], size: tuple[int, int]) -> Floats:
    """What one year's images tell of each pixel's shape. Years add up, and no pixel affects another.

    Args:
        images: each image's day, bands (reflectance, 0 to 1, NaN where not clear) and `ANGLES` (degrees), in
            order of date. They are read one at a time. NDVI comes from "red" and "nir", if both are there.
        bands: the reflectance bands to learn. Where an image lacks one, it speaks for the typical shape.
        size: the images' rows and columns.

    Returns:
        float32 of (10 + 4 x bands, row, column).
    """
    typical, pixels, before = _typical(bands), size[0] * size[1], dt.date.min
    last = np.full((pixels, 4 + len(bands)), np.nan, np.float32)
    sums = np.zeros((pixels, _PRODUCTS + 4 * len(bands)), np.float32)
    for day, values, angles in images:
        if day < before:
            raise InputError(f"images must come in order of date, but {day} follows {before}")
        before = day
        own, ndvi = _rows(values, bands, size), _ndvi(values, size)
        ross_li.add_pairs(own, _rows(angles, ANGLES, size), ndvi, day.toordinal(), typical, last, sums)
    return np.ascontiguousarray(sums.T).reshape(sums.shape[1], *size)


def learn_shape(sums: Floats, bands: Sequence[str]) -> Shape:
    """The shape that the sums show, shrunk toward the typical one as far as they leave it in doubt.

    Args:
        sums: the total of `year_sums` over some years. Zero or NaN is no history.
        bands: the same that `year_sums` was given, in the same order.
    """
    if len(sums) != _PRODUCTS + 4 * len(bands):
        raise InputError(
            f"{len(bands)} bands need {_PRODUCTS + 4 * len(bands)} sums, but there are {len(sums)}"
        )
    size = sums.shape[1:]
    rows = np.where(np.isfinite(sums).all(axis=0), sums, 0).reshape(len(sums), -1).T
    normal = np.empty((len(rows), 4, 4))
    normal[:, _TRIANGLE[0], _TRIANGLE[1]] = normal[:, _TRIANGLE[1], _TRIANGLE[0]] = rows[:, :_PRODUCTS]
    normal += np.diag((_PAIR_NOISE / _SPREAD) ** 2)
    departures = np.linalg.solve(normal, rows[:, _PRODUCTS:].reshape(len(rows), len(bands), 4).swapaxes(1, 2))
    weights = np.ascontiguousarray(departures.T + _typical(bands)[..., None], np.float32)
    return Shape(
        {band: own.reshape(4, *size) for band, own in zip(bands, weights, strict=True)},
        (rows[:, 0] / (rows[:, 0] + _HALF_LEARNT)).reshape(size),
    )


def to_standard(
    bands: Mapping[str, Floats], angles: Mapping[str, Floats], shape: Shape, sun_zenith: float
) -> dict[str, Floats]:
    """One image as it would be from straight above under a fixed sun. No value more than doubles or halves.

    Args:
        bands: reflectance, 0 to 1, as (row, column). Indices and temperatures pass unchanged. Give "red" and
            "nir" whenever the image has them: their NDVI picks the shape of every band.
        angles: the image's `ANGLES`, in degrees. A pixel that lacks one is left as it is.
        shape: of the same pixels.
        sun_zenith: the standard, in degrees. Any zenith over 70 counts as 70.

    >>> angles = {"sun_zenith": [[45, 45]], "view_zenith": [[0, 45]], "relative_azimuth": [[0, 0]]}
    >>> to_standard({"nir": np.full((1, 2), 0.3)}, angles, Shape(), 45)["nir"].round(2).tolist()
    [[0.3, 0.21]]
    """
    adjusted = dict(bands)
    if not (names := [name for name in bands if name in _TYPICAL]):
        return adjusted
    size, limit = bands[names[0]].shape, float(np.log(ross_li.LARGEST_FACTOR))
    terms = ross_li.terms_to_standard(_rows(angles, ANGLES, size), _ndvi(bands, size), float(sun_zenith))
    for name in names:
        change = np.zeros(size, np.float32)
        for weight, term in zip(shape.of(name), terms, strict=True):
            change += weight * term.reshape(size)
        adjusted[name] = bands[name] * np.exp(np.clip(change, -limit, limit))
    return adjusted


def rpv_prior(shape: Shape, band: str, ndvi: Floats) -> Floats:
    """The RPV shape nearest to each pixel's own, as the `prior` of `invert_window`.

    Args:
        shape: of the same pixels as `ndvi`.
        band: a reflectance band.
        ndvi: each pixel's mean over the window's clear looks, as seen. NaN counts as 0.5.

    Returns:
        k, theta and their standard deviations, on axis 0. With no history they are the fixed prior's.
    """
    green = np.nan_to_num(np.clip(ndvi, 0, 1) - ross_li.MIDDLE_NDVI)
    leaves, crowns, leaves_slope, crowns_slope = shape.of(band)
    leaves, crowns = leaves + green * leaves_slope, crowns + green * crowns_slope
    k, theta = (
        fixed + shape.learnt * (np.clip(line[0] + line[1] * leaves + line[2] * crowns, *limits) - fixed)
        for fixed, line, limits in zip((PRIOR_K, PRIOR_THETA), _rpv_lines(), _RPV_LIMITS, strict=True)
    )
    width = np.broadcast_to(1 - _NARROWING * shape.learnt, k.shape)
    return np.stack([k, theta, PRIOR_K_SD * width, PRIOR_THETA_SD * width])


@cache
def _rpv_lines() -> Floats:
    """For k and theta: the value with no weight on either kernel, and the change with each weight.

    Near the fixed prior, log RPV is linear in both. It is fitted to the kernels across a wide swath, which
    cuts the sun's plane at a slant. Using each window's own sun instead predicts looks no better.
    """
    angles = np.array([(45.0, view, azimuth) for view in range(5, 60, 10) for azimuth in (45, 135)])
    below, at, above = (np.log(rpv(0.1, PRIOR_K, PRIOR_THETA + e, *angles.T)) for e in (-0.01, 0, 0.01))
    slopes = np.column_stack([geometry(*angles.T)[0], (above - below) / 0.02, np.ones(len(angles))])
    lines: Floats = np.linalg.pinv(slopes)[:2] @ np.column_stack(
        [-at, [ross_li.kernels(*each) for each in angles]]
    )
    lines[:, 0] += PRIOR_K, PRIOR_THETA
    return lines


def _typical(bands: Sequence[str]) -> Floats:
    if unknown := [band for band in bands if band not in _TYPICAL]:
        raise InputError(f"{unknown[0]} has no angular shape: use {', '.join(_TYPICAL)}")
    return np.array([_TYPICAL[band] for band in bands]).reshape(-1, 4)


def _rows(layers: Mapping[str, Floats], names: Sequence[str], size: tuple[int, ...]) -> Floats:
    """As (name, pixel), with NaN for a layer that is missing."""
    rows = np.empty((len(names), *size), np.float32)
    for index, name in enumerate(names):
        if name in layers and np.shape(layers[name]) != size:
            raise InputError(f"{name} has shape {np.shape(layers[name])}, but the image has {size}")
        rows[index] = layers.get(name, np.nan)
    return rows.reshape(len(names), math.prod(size))


def _ndvi(bands: Mapping[str, Floats], size: tuple[int, ...]) -> Floats:
    red, nir = _rows(bands, ("red", "nir"), size)
    return ratio(nir - red, np.maximum(nir + red, 0))

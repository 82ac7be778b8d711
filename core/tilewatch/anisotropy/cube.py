"""Bringing a user's cube to a standard sun and view, with shapes learnt as the daemon learns them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilewatch.anisotropy.shapes import Shape, learn_shape, teaching_years, to_standard, year_sums
from tilewatch.arrays import Dates, Days, Floats
from tilewatch.compositing.variables import REFLECTANCES
from tilewatch.cubes import Bands, band_cubes, by_block, leading, physical
from tilewatch.errors import InputError
from tilewatch.granules.image import ANGLES


@dataclass(frozen=True)
class Adjusted:
    """`bands` are (time, row, column). `learnt` is (row, column), and is that of the last year's shape."""

    bands: dict[str, Floats]
    learnt: Floats


def adjust_angles(
    bands: Bands,
    sun_zenith: ArrayLike,
    view_zenith: ArrayLike,
    relative_azimuth: ArrayLike,
    dates: Dates | None = None,
    *,
    standard_sun: float = 45,
    lazy: bool = False,
) -> Adjusted:
    """Bring a daily wide-swath sensor's looks to a view from straight above, under a fixed sun.

    Each pixel's shape is learnt from its looks up to 8 days apart, in the five years before. The last
    calendar year teaches nothing, so a cube of one year gets a typical shape, which does not calm NDVI.
    Each angle has the shape of the bands, or one value for each image. A look without one stays as it is.

    Args:
        bands: A Dataset, or a dict with a cube of (time, row, column) for each band, from 0 to 1, and with
            NaN for cloud. Give "red" and "nir" if you have them, since the shape varies with NDVI.
        sun_zenith: Degrees from straight up.
        view_zenith: Degrees from straight up.
        relative_azimuth: Degrees. 0 is the hot spot, with the sun behind the sensor.
        dates: The day of each image, in any order. By default they are the time coordinate's.
        standard_sun: The sun's zenith angle to bring the looks to, from 0 to 70 degrees.
        lazy: Whether to give Dask arrays, in which a block is worked out only when it is computed.

    Returns:
        The adjusted reflectance `bands`, without indices or temperatures. And how far each pixel's shape is
        `learnt`, from 0 for the typical shape toward 1.

    >>> dates = np.array(["2021-06-01", "2021-06-02"], "datetime64[D]")
    >>> found = adjust_angles({"nir": np.full((2, 1, 1), 0.3)}, 45, [0, 45], 0, dates)
    >>> [round(float(each), 2) for each in found.bands["nir"].ravel()]
    [0.3, 0.21]
    """
    if not (cubes := {name: cube for name, cube in band_cubes(bands).items() if name in REFLECTANCES}):
        raise InputError(f"only reflectance can be adjusted: give some of {', '.join(REFLECTANCES)}")
    if not 0 <= standard_sun <= 70:
        raise InputError(f"standard_sun must be from 0 to 70 degrees, not {standard_sun!r}")
    model = leading(cubes)
    days = model.days(dates)
    given = {"sun_zenith": sun_zenith, "view_zenith": view_zenith, "relative_azimuth": relative_azimuth}

    def adjust(*blocks: Floats) -> Sequence[NDArray[Any]]:
        values = physical(dict(zip(cubes, blocks, strict=False)))
        angles = (np.broadcast_to(each, blocks[0].shape) for each in blocks[len(cubes) :])
        return _adjust(values, dict(zip(ANGLES, angles, strict=True)), days, standard_sun)

    beside = (model.beside(given[name], name) for name in ANGLES)
    adjusted, learnt = by_block(adjust, *cubes.values(), *beside, copies=len(cubes) + len(ANGLES), lazy=lazy)
    return Adjusted(dict(zip(cubes, adjusted, strict=True)), learnt)


def _adjust(
    bands: dict[str, Floats], angles: dict[str, Floats], days: Days, sun: float
) -> tuple[Floats, Floats]:
    if any((angles[name] < 0).any() or (angles[name] > 180).any() for name in ("sun_zenith", "view_zenith")):
        raise InputError("a zenith angle lies outside 0 to 180: give degrees, with NaN for fill")
    names, (_, height, width) = list(bands), angles["sun_zenith"].shape
    order, dates = np.argsort(days, kind="stable").tolist(), days.tolist()
    years = {year: [i for i in order if dates[i].year == year] for year in sorted({e.year for e in dates})}

    def image(layers: dict[str, Floats], index: int) -> dict[str, Floats]:
        return {name: each[index] for name, each in layers.items()}

    sums = {
        year: year_sums(((dates[i], image(bands, i), image(angles, i)) for i in own), names, (height, width))
        for year, own in list(years.items())[:-1]
    }
    adjusted, shape = np.empty((len(names), len(days), height, width), np.float32), Shape()
    for year, own in years.items():
        taught = [sums[each] for each in teaching_years(year, min(years)) if each in sums]
        shape = learn_shape(np.sum(taught, axis=0), names) if taught else Shape()
        for index in own:
            standard = to_standard(image(bands, index), image(angles, index), shape, sun)
            adjusted[:, index] = [standard[name] for name in names]
    return adjusted, np.full((height, width), shape.learnt, np.float32)

"""Watching a cube in memory for breaks, with the daemon's monitor and its defaults."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Dates, Days, Floats, Integers, as_date
from tilewatch.blocks import Window, shape_of, strips, thinning
from tilewatch.change.joint import joined_values
from tilewatch.change.monitor import SENSITIVITIES, Rule
from tilewatch.change.radar import radar_values
from tilewatch.change.signals import signals_of, values_of
from tilewatch.change.watching import IMAGES_AT_ONCE, Seen, Watch, in_order
from tilewatch.compositing.variables import BACKSCATTER, VARIABLES, available
from tilewatch.cubes import Bands, Cube, at_hand, band_cubes, leading, read_bands
from tilewatch.errors import InputError
from tilewatch.granules.backscatter import track_by_time
from tilewatch.granules.image import TRACK
from tilewatch.pixels import Pixels

_PREFERRED = ("ndvi", "evi", "msavi2", "nbr", "ndmi", "nbr2")
_CHECKED = 1000  # pixels of each pass, which tell dB from power


@dataclass(frozen=True)
class Breaks:
    """Each array has an entry for each break, in the order in which they were confirmed."""

    row: Integers
    column: Integers
    onset: Days
    confirmed: Days
    change: Floats
    kind: NDArray[np.str_]
    seen_by: NDArray[np.str_] = field(default_factory=lambda: np.empty(0, str))


def detect_breaks(
    bands: Bands,
    dates: Dates | None = None,
    *,
    variable: str | None = None,
    sensitivity: str = "medium",
    min_change: float | None = None,
    looks: int = 3,
    neighbours: bool = False,
    harvests: bool = False,
) -> Breaks:
    """Find each pixel's abrupt changes, such as felling and fire, from its second year of looks on.

    The images are taken in order of date, and no break rests on a look later than its `confirmed` date. So
    the pixel test, which needs later looks, is not run. Haze is weighed down where there is blue or green.

    Args:
        bands: A cube of (time, row, column) for each band or index, such as "red", "swir1" or "ndvi", with
            NaN where QA or fill hides a pixel. Reflectance is from 0 to 1, and temperature is in kelvin. Give
            all the bands that you have. Scattered points come as (time, 1, point). A Dataset will do too.
            Radar comes as "vv" or "vh" or both, in dB, alone or beside optical bands; each sensor is NaN on
            the other's dates. Passes a multiple of 12 days apart share a baseline. In a cube of several rows,
            radar is averaged over 3 x 3 pixels, and what the whole scene shares is no loss.
        dates: The day of each image, as `datetime.date` or `datetime64`, in any order. By default they are
            the time coordinate's.
        variable: The band or index to watch. By default it is NDVI, or else another vegetation index, or else
            the first band given. With "vh" or "vv", radar alone is watched.
        sensitivity: "low", "medium" or "high". Higher finds more, and errs more.
        min_change: The least departure of the variable that counts, in its own unit. By default it is 0.1
            for an index, 0.07 for reflectance and 8 K; and a like departure in SWIR will do for plants.
        looks: The fewest unusual looks that confirm a break, from 2 to 20.
        neighbours: Whether to put down to weather what like pixels share, as the daemon does. Use it if the
            pixels are of one place.
        harvests: Whether to find breaks on fields too. A field has greened from bare soil within the last
            year, and keeps to no yearly curve.

    Returns:
        For each break: its `row` and `column`; the dates of its first unusual look, `onset`, and of the look
        that `confirmed` it; the `change` in the variable; and its `kind`, "loss" for a fall or "gain" for a
        rise. A loss of plants that shows only in SWIR may have a `change` near 0, of either sign.
        `seen_by` is "optical", "radar" or "both". Where radar alone saw a loss beside optical bands, the
        `change` is NaN.

    >>> dates = np.datetime64("2018-01-01") + 16 * np.arange(80)
    >>> ndvi = np.random.default_rng(0).normal(0.8, 0.02, (80, 1, 3))
    >>> ndvi[60:, 0, 2] -= 0.4
    >>> found = detect_breaks({"ndvi": ndvi}, dates)
    >>> found.column.tolist(), found.kind.tolist(), str(found.onset[0]), str(found.confirmed[0])
    ([2], ['loss'], '2020-08-18', '2020-09-19')
    """
    _check(sensitivity, min_change, looks)
    cubes = band_cubes(bands, (*VARIABLES, *BACKSCATTER))
    _, height, width = leading(cubes).shape
    optical = [name for name in cubes if name not in BACKSCATTER]
    radar = [name for name in BACKSCATTER if name in cubes]
    offered = available(cubes) + radar
    days = leading(cubes).days(dates).astype(int)
    if variable is None:
        variable = next(name for name in (*_PREFERRED, *optical, *radar) if name in offered)
    elif variable not in offered:
        raise InputError(f"the bands do not give {variable!r}: they give {', '.join(offered)}")
    signals = () if variable in radar else signals_of(VARIABLES[variable], cubes, min_change)
    measure = variable if variable in radar else ""
    if radar and signals and VARIABLES[variable].of_plants:  # radar says nothing of any other
        measure = radar[0]
    rule = Rule(signals, int(looks), sensitivity, neighbours, harvests, measure, bool(measure) and height > 1)
    cubes = at_hand(cubes)
    images_of = {name: cubes[name] for name in optical}
    passes = {name: cubes[name] for name in radar}
    _check_decibels(passes)

    def images(indices: Integers, window: Window) -> Iterator[Seen]:
        """Small images are read many at a time, and large ones singly."""
        rows, columns = shape_of(window)
        for some, _ in strips((len(indices), rows * columns), len(cubes)):
            looks = values_of(signals, read_bands(images_of, indices[some], window)) if signals else None
            for place, index in enumerate(indices[some]):
                read = partial(_read_pass, passes, index, days[index])
                passed = radar_values(read, window, (height, width)) if measure else None
                yield Seen(joined_values(rule, None if looks is None else looks[place], passed))

    order = np.argsort(days, kind="stable")
    layers = None
    found = []
    for own in np.split(order, range(IMAGES_AT_ONCE, len(order), IMAGES_AT_ONCE)):
        watch = Watch(rule, Pixels.every((height, width)), days[own].tolist(), partial(images, own), layers)
        layers = watch.run(leading(cubes).blocks)
        found.append(layers.listed("breaks"))
    every = in_order(found)
    row, column = np.divmod(every["pixel"].astype(int), width)
    onset, confirmed = (every[name].astype(int).astype("datetime64[D]") for name in ("onset", "found"))
    kind = np.where(every["way"] < 0, "loss", "gain")
    alone = np.isnan(every["change"]) | (not signals)
    seen_by = np.select([np.isnan(every["decibels"]), alone], ["optical", "radar"], "both")
    return Breaks(row, column, onset, confirmed, every["change"].astype(float), kind, seen_by)


def _read_pass(cubes: Mapping[str, Cube], index: int, day: int, window: Window) -> dict[str, Floats]:
    tracks = np.full(shape_of(window), track_by_time(as_date(day)), np.float32)
    return read_bands(cubes, index, window) | {TRACK: tracks}


def _check_decibels(cubes: Mapping[str, Cube]) -> None:
    for name, cube in cubes.items():
        every = slice(None, None, thinning(cube.shape[1:], _CHECKED))
        values = cube.read(slice(None), every, every)
        if (values > 0).sum() > (values < 0).sum():
            raise InputError(f"{name} is mostly above 0, as power is: give it in dB, 10 * np.log10({name})")


def _check(sensitivity: str, min_change: float | None, looks: int) -> None:
    if not isinstance(sensitivity, str) or sensitivity not in SENSITIVITIES:
        raise InputError(f"sensitivity must be one of {', '.join(SENSITIVITIES)}, not {sensitivity!r}")
    if min_change is not None and not (isinstance(min_change, int | float | np.number) and min_change > 0):
        raise InputError(f"min_change must be a positive number or None, not {min_change!r}")
    if not isinstance(looks, int | np.integer) or not 2 <= looks <= 20:
        raise InputError(f"looks must be a whole number from 2 to 20, not {looks!r}")

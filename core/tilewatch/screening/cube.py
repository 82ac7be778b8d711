"""Screening a cube in memory, by the steps and with the defaults that the daemon uses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Dates, Days, Floats, Mask, block_means
from tilewatch.cubes import Bands, band_cubes, bands_by_image, leading
from tilewatch.errors import InputError
from tilewatch.labels import metres_of
from tilewatch.screening import anomaly
from tilewatch.screening.bands import inputs, noise, screened_values, usual_band
from tilewatch.screening.pixels import find_spoilt_in_cube, is_mostly_spoilt, tested_bands
from tilewatch.screening.variogram import BINS, default_lag
from tilewatch.screening.verdicts import FEWEST_PIXELS, Groups, Verdict, is_yearly, window_of


@dataclass(frozen=True)
class Screened:
    """`verdict` has one word for each image, and `clear` is true for each look that may be used."""

    verdict: NDArray[np.str_]
    clear: Mask


def screen(bands: Bands, dates: Dates | None = None, pixel_size: float | None = None) -> Screened:
    """Judge each image by its variogram, and find the cloud, haze and shadow that QA left in it.

    An image loses its spoilt pixels. If it was rejected, the rest is used only if that then passes. The last
    four images are provisional: with an index alone, a sudden fall waits for a later image to confirm it.
    Each image is judged whole, against other years', so a Dask-backed cube passes through temporary files.

    Args:
        bands: A cube of (time, row, column) for each band or index, such as "red", "nir" or "ndvi", with NaN
            where QA or fill hides a pixel. Reflectance is from 0 to 1. Give all the bands that you have.
            Scattered points come as (time, 1, point), and are judged one by one. A Dataset will do too.
        dates: The day of each image, as `datetime.date` or `datetime64`, in any order. By default they are
            the time coordinate's.
        pixel_size: A pixel's side, in metres. By default it is the x coordinate's step, if that is in metres.

    Returns:
        Each image's `verdict` as QA left it: "accepted", "rejected", "too_cloudy" or "provisional". And
        `clear`, a boolean cube of the looks to use.

    >>> ndvi = np.random.default_rng(0).normal(0.8, 0.01, (12, 20, 20))
    >>> ndvi[6, :8, :8] = 0.2
    >>> found = screen({"ndvi": ndvi}, np.datetime64("2021-06-01") + 5 * np.arange(12), pixel_size=250)
    >>> found.verdict[5:8].tolist(), found.clear[5:8].mean(axis=(1, 2)).tolist()
    (['accepted', 'rejected', 'accepted'], [1.0, 0.84, 1.0])
    """
    given = band_cubes(bands)
    model = leading(given)
    if pixel_size is None and (pixel_size := metres_of(model.source, model.dims)) is None:
        raise InputError(
            "the bands have no x coordinate in metres: give pixel_size, a pixel's side in metres"
        )
    if not isinstance(pixel_size, int | float | np.number) or not 0 < pixel_size < np.inf:
        raise InputError(f"pixel_size must be a positive length in metres, not {pixel_size}")
    days = model.days(dates)
    order = np.argsort(days, kind="stable")
    found, back = _in_order(bands_by_image(given, order), days[order], pixel_size), np.argsort(order)
    return Screened(found.verdict[back], found.clear[back])


def _in_order(cubes: dict[str, Floats], days: Days, pixel_size: float) -> Screened:
    band, tested = usual_band(cubes, by_anomaly=True), tested_bands(cubes)
    valid = reduce(np.logical_and, (np.isfinite(cubes[name]) for name in (*tested, *inputs(band, cubes))))
    clear = valid & (find_spoilt_in_cube(cubes, days, pixel_size) == 0)
    if valid.shape[1] == 1:  # points share no sky, and have no distances
        return Screened(np.where(valid.any(axis=(1, 2)), Verdict.ACCEPTED, Verdict.TOO_CLOUDY), clear)

    def image(index: int) -> Floats:
        return screened_values(band, {name: cube[index] for name, cube in cubes.items()})

    verdicts, passes = _by_variogram(image, clear, days, pixel_size, noise(band))
    for index, (seen, left) in enumerate(zip(valid.sum(axis=(1, 2)), clear.sum(axis=(1, 2)), strict=True)):
        unjudged = not tested and verdicts[index] == Verdict.TOO_CLOUDY
        if unjudged or not passes[index] or is_mostly_spoilt(seen - left, seen):
            clear[index] = False
    return Screened(np.array(verdicts, str), clear)


def _by_variogram(
    image: Callable[[int], Floats], clear: Mask, dates: Days, pixel_size: float, least: float
) -> tuple[list[Verdict], list[bool]]:
    """Each image's verdict, and whether it passes, whole or without its spoilt pixels."""
    shape, block = clear.shape[1:], anomaly.thumbnail_block(clear.shape[1:])
    days, years = dates.astype(int).tolist(), dates.astype("datetime64[Y]").astype(int)
    seen = np.array([np.isfinite(image(index)) for index in range(len(days))])
    counts, span = seen.sum(axis=(1, 2)), range(years[0], years[-1] + 1)
    shares = (counts / max(seen.any(axis=0).sum(), 1)).round(4)
    windows = {e: np.isin(years, window_of(e, span, lambda own: np.sum(years == own))) for e in set(years)}
    groups = {year: Groups().adapted(shares[own].tolist(), dense=True) for year, own in windows.items()}
    measured, limits = counts >= FEWEST_PIXELS, np.array([(groups[e].a, groups[e].b) for e in years])
    reference = np.flatnonzero(measured & (shares > limits[:, 0]))
    thumbnails = np.array([block_means(image(index), block) for index in range(len(days))], np.float32)

    def compare(index: int, thumbnail: Floats) -> tuple[float, str] | None:
        near = anomaly.neighbours(days[index], [days[each] for each in reference])
        sets = {name: thumbnails[reference[own]] for name, own in near.items()}
        lag = default_lag(shape, (pixel_size, pixel_size))
        found = anomaly.least_anomaly(thumbnail, sets, (block * pixel_size,) * 2, lag, BINS)
        return (found.level, found.against) if found else None

    found = {
        i: compare(i, thumbnails[i]) for i in np.flatnonzero(measured & (shares >= limits[:, 1])).tolist()
    }
    usual = {i: own[0] for i in reference.tolist() if (own := found[i])}
    dormant = {i for i in usual if anomaly.is_dormant(image(i))}
    verdicts, passes = [], []
    for index, year in enumerate(years):
        near = [each for each in usual if windows[year][each]]
        active = [each for each in near if each not in dormant]
        levels = [usual[each] for each in (active if len(active) >= Groups.min_reference else near)]
        limit, yearly = (
            anomaly.Limit.of(levels or [0], least),
            is_yearly(windows[year].sum(), len(set(years[windows[year]]))),
        )
        judgement = groups[year].untested(shares[index], measured[index], len(levels))
        verdicts.append((judgement or limit.judge(shares[index], found[index], yearly)).verdict)
        if verdicts[-1] == Verdict.REJECTED:
            rest = compare(index, block_means(np.where(clear[index], image(index), np.nan), block))
            passes.append(rest is not None and limit.passes(rest[0]))
        else:
            passes.append(True)
    return verdicts, passes

"""Screening a cube in memory, by the steps and with the defaults that the daemon uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Dates, Days, Floats, Integers, Mask
from tilewatch.blocks import Window, whole
from tilewatch.cubes import Bands, Cube, at_hand, band_cubes, leading, read_bands
from tilewatch.errors import InputError
from tilewatch.labels import metres_of
from tilewatch.screening import anomaly
from tilewatch.screening.bands import inputs, noise, screened_values, usual_band
from tilewatch.screening.images import Screenable, Suspect, run_pixel_test
from tilewatch.screening.neighbours import choose_neighbours
from tilewatch.screening.pixels import is_mostly_spoilt, tested_bands
from tilewatch.screening.variogram import BINS, default_lag
from tilewatch.screening.verdicts import FEWEST_PIXELS, Groups, Verdict, is_yearly, refusal, window_of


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
    series = _Series(at_hand(given), days, pixel_size)
    verdicts = np.empty(len(days), object)
    clear = np.zeros(model.shape, bool)
    for place, index in enumerate(series.order):
        verdicts[index], clear[index] = series.screened(place)
    return Screened(verdicts.astype(str), clear)


@dataclass(frozen=True)
class _Year:
    groups: Groups
    limit: anomaly.Limit
    references: int
    yearly: bool


class _Series:
    """A cube's images, which are named by their places in order of date."""

    def __init__(self, cubes: Mapping[str, Cube], dates: Days, pixel_size: float) -> None:
        self.order = np.argsort(dates, kind="stable")
        self._cubes = cubes
        self._pixel_size = pixel_size
        self._blocks = leading(cubes).blocks
        self._days: Integers = dates[self.order].astype(int)
        self._calendar: Integers = dates[self.order].astype("datetime64[Y]").astype(int)
        self._band = usual_band(cubes, by_anomaly=True)
        self._tested = tested_bands(cubes)
        self._places = range(len(dates))

    def screened(self, place: int) -> tuple[Verdict, Mask]:
        valid = self._valid(place, (*self._tested, *inputs(self._band, self._cubes)))
        clear = valid & self._unspoilt[place]
        if len(clear) == 1:  # points share no sky, and have no distances
            return Verdict.ACCEPTED if valid.any() else Verdict.TOO_CLOUDY, clear
        year = self._years[self._calendar[place]]
        share = self._shares[place]
        untested = year.groups.untested(share, self._counts[place] >= FEWEST_PIXELS, year.references)
        verdict = (untested or year.limit.judge(share, self._anomalies[place], year.yearly)).verdict
        rest = None
        if verdict == Verdict.REJECTED:
            rest = self._compare(place, self._screenable(place, clear).thumbnail(self._blocks))
        rest_passes = rest and year.limit.passes(rest[0])
        refused = refusal(verdict, self._dropped[place], rest_passes, not self._tested)
        return verdict, clear & (refused is None)

    def spoilt(self, place: int) -> NDArray[np.uint8]:
        if not self._tested or not self._clear_counts[place]:
            return np.zeros(self._blocks.shape, np.uint8)
        chosen = choose_neighbours(self._days[place], self._days, self._clear_counts)
        image, *others = (partial(self._read, each, self._tested, None) for each in (place, *chosen))
        offsets = (self._days[chosen] - self._days[place]).tolist()
        (tested,) = run_pixel_test(self._blocks, [Suspect(image, others, offsets)], self._pixel_size)
        return tested.read(whole(self._blocks.shape))

    def _read(self, place: int, names: Sequence[str], kept: Mask | None, window: Window) -> dict[str, Floats]:
        bands = read_bands({name: self._cubes[name] for name in names}, self.order[place], window)
        return (
            bands if kept is None else {name: np.where(kept[window], e, np.nan) for name, e in bands.items()}
        )

    def _valid(self, place: int, names: Sequence[str]) -> Mask:
        def block(window: Window) -> dict[str, Any]:
            return {"valid": np.isfinite(list(self._read(place, names, None, window).values())).all(axis=0)}

        return self._blocks.apply(block).read("valid")

    def _screenable(self, place: int, kept: Mask | None = None) -> Screenable:
        names = inputs(self._band, self._cubes)
        return Screenable(self._band, names, partial(self._read, place, names, kept))

    @cached_property
    def _unspoilt(self) -> list[Mask]:
        return [self.spoilt(each) == 0 for each in self._places]

    @cached_property
    def _dropped(self) -> Mask:
        """Whether the pixel test took most of each image."""
        if not self._tested:
            return np.zeros(len(self._places), bool)
        counts = zip(self._unspoilt, self._clear_counts, strict=True)
        return np.array([is_mostly_spoilt(int((~kept).sum()), clear) for kept, clear in counts])

    @cached_property
    def _clear_counts(self) -> Integers:
        return np.array([self._valid(each, self._tested).sum() for each in self._places])

    @cached_property
    def _counts(self) -> Integers:
        """Each image's valid pixels, and last, those of any image. With no QA layer, that is the land."""
        seen = np.zeros(self._blocks.shape, bool)
        counts = []
        for place in self._places:
            valid = self._valid(place, inputs(self._band, self._cubes))
            seen |= valid
            counts.append(valid.sum())
        return np.array([*counts, seen.sum()])

    @cached_property
    def _shares(self) -> Floats:
        return np.asarray((self._counts[:-1] / max(self._counts[-1], 1)).round(4))

    @cached_property
    def _windows(self) -> dict[int, Mask]:
        """The images among which each year is judged."""
        years = self._calendar
        span = range(years[0], years[-1] + 1)
        return {e: np.isin(years, window_of(e, span, lambda own: np.sum(years == own))) for e in set(years)}

    @cached_property
    def _groups(self) -> dict[int, Groups]:
        return {
            e: Groups().adapted(self._shares[own].tolist(), dense=True) for e, own in self._windows.items()
        }

    @cached_property
    def _reference(self) -> Integers:
        """Group A."""
        least = [self._groups[year].a for year in self._calendar]
        return np.flatnonzero((self._counts[:-1] >= FEWEST_PIXELS) & (self._shares > least) & ~self._dropped)

    @cached_property
    def _thumbnails(self) -> Floats:
        return np.array([self._screenable(each).thumbnail(self._blocks) for each in self._places])

    def _compare(self, place: int, thumbnail: Floats) -> tuple[float, str] | None:
        near = anomaly.neighbours(self._days[place], self._days[self._reference].tolist())
        sets = {name: self._thumbnails[self._reference[own]] for name, own in near.items()}
        side = anomaly.thumbnail_block(self._blocks.shape) * self._pixel_size
        lag = default_lag(self._blocks.shape, (self._pixel_size, self._pixel_size))
        found = anomaly.least_anomaly(thumbnail, sets, (side, side), lag, BINS)
        return (found.level, found.against) if found else None

    @cached_property
    def _anomalies(self) -> dict[int, tuple[float, str] | None]:
        judged = (e for e in self._places if self._shares[e] >= self._groups[self._calendar[e]].b)
        return {each: self._compare(each, self._thumbnails[each]) for each in judged}

    @cached_property
    def _years(self) -> dict[int, _Year]:
        levels = {each: found[0] for each in self._reference.tolist() if (found := self._anomalies[each])}
        thinned = ((each, self._screenable(each).thinned(self._blocks)[0]) for each in levels)
        dormant = {each for each, bands in thinned if anomaly.is_dormant(screened_values(self._band, bands))}
        years = {}
        for year, window in self._windows.items():
            near = {each: level for each, level in levels.items() if window[each]}
            usual = list(anomaly.setting_the_limit(near, dormant, Groups.min_reference).values())
            limit = anomaly.Limit.of(usual or [0], noise(self._band))
            yearly = is_yearly(window.sum(), len(set(self._calendar[window])))
            years[year] = _Year(self._groups[year], limit, len(usual), yearly)
        return years

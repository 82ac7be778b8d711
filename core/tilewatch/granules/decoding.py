"""From a granule's stored layers, or a tool's export of them as floats, to physical values and flags."""

import calendar
import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Mask
from tilewatch.blocks import thinning
from tilewatch.compositing.variables import BACKSCATTER, VARIABLES
from tilewatch.errors import GranuleError
from tilewatch.granules import backscatter
from tilewatch.granules.flags import Flag, Flags, against
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import Encoding, Image
from tilewatch.granules.layer import ONE_FOR_EACH, Layer, find_layer, listing, words
from tilewatch.granules.product import Band, Names, Product, Quality
from tilewatch.granules.sampling import plan_sampling

_TELLING = 250_000  # pixels, which are enough to tell how floats were exported
_MONTH, _HALF_YEAR = 31, 183  # days


@dataclass(frozen=True)
class Granule:
    """A product's layers, found in files that are still open."""

    product: Product
    times: tuple[dt.datetime, ...]  # in UTC, at midnight where only the day is known
    bands: dict[str, Layer]
    angles: dict[str, Layer]
    quality: list[tuple[Quality, Layer]]
    day: Layer | None
    _telling: dict[tuple[Names, int, Grid], NDArray[Any]] = field(default_factory=dict, repr=False)

    @classmethod
    def match(cls, product: Product, layers: Sequence[Layer], time: dt.datetime | None) -> "Granule":
        """A built-in product may lack bands, as subsets do. A user's product must have all that it names."""
        find = partial(_find, layers, product)
        bands = {
            name: layer
            for name, band in product.bands.items()
            if (layer := find(band.names, not product.built_in))
        }
        if not bands:
            find(next(iter(product.bands.values())).names, True)
        angles = {name: layer for name, band in product.angles.items() if (layer := find(band.names, False))}
        wanted = [each for each in product.quality if each.band in (None, *bands)]
        waived = any(each.suffices and find(each.names, False) for each in wanted)
        quality = [
            (each, layer) for each in wanted if (layer := find(each.names, each.required and not waived))
        ]
        day = find(product.day.names, not product.built_in) if product.day else None
        used = [*bands.values(), *angles.values(), *(layer for _, layer in quality), *filter(None, [day])]
        for name, layer in bands.items():
            _check_number(product, name, layer, layers)
        # A band that the product reads as data is no mask, whatever its file calls it.
        data = {each.names for each in used}
        bands = {
            name: replace(layer, masks=tuple(each for each in layer.masks if each.names not in data))
            for name, layer in bands.items()
        }
        return cls(product, _common_times(used, time), bands, angles, quality, day)

    @property
    def dates(self) -> tuple[dt.date, ...]:
        return tuple(each.date() for each in self.times)

    @property
    def grid(self) -> Grid:
        """The grid of the finest band."""
        return min((layer.grid for layer in self.bands.values()), key=lambda grid: grid.dx)

    def decode(self, step: int, grid: Grid, whole: Grid | None = None) -> Image:
        """What only the values can tell is told by the `whole` that `grid` is part of, so parts agree."""
        bands, encodings = {}, {}
        for name, layer in self.bands.items():
            read = self._backscatter if self.product.radar else self._physical
            bands[name], encodings[name] = read(self.product.bands[name], layer, step, grid, whole)
        angles = {
            name: self._physical(self.product.angles[name], layer, step, grid, whole)[0]
            for name, layer in self.angles.items()
        }
        flags = np.logical_and.reduce([np.isnan(values) for values in bands.values()]) * np.uint16(Flag.FILL)
        for quality, layer in self.quality:
            stored, covered = _sample(layer, step, grid)
            if self.product.built_in:
                check_codes(stored[covered], layer)
            flags |= _flags(quality, stored, covered)
            if quality.band:
                flags |= np.isnan(bands[quality.band]) * np.uint16(against(quality.band))
        date = self.times[step].date()
        lag = None
        if self.day and self.product.day:
            days = self._physical(self.product.day, self.day, step, grid, whole)[0]
            lag = _lag(days, date, self.product.days)
        return Image(date, self.product.name, grid, bands, _folded(angles), flags, encodings, lag)

    def quality_flags(self, step: int, grid: Grid) -> Flags:
        """What the QA layers say by themselves, with no band read."""
        flags = np.zeros(grid.shape, np.uint16)
        for quality, layer in self.quality:
            stored, covered = _sample(layer, step, grid)
            check_codes(stored[covered], layer)
            flags |= _flags(quality, stored, covered)
        return flags

    def _physical(
        self, band: Band, layer: Layer, step: int, grid: Grid, whole: Grid | None
    ) -> tuple[Floats, Encoding]:
        stored, valid = _stored(band, layer, step, grid)
        telling = stored[:0]
        if stored.dtype.kind == "f" and (self.product.built_in or layer.valid):
            telling = self._values_of(band, layer, step, whole) if whole and whole != grid else stored[valid]
        if self.product.built_in and stored.dtype.kind == "f":
            band = as_exported(band, telling, layer)
            valid &= stored != band.fill
        scale = layer.scale if band.scale is None else band.scale
        offset = layer.offset if band.offset is None else band.offset
        if limits := band.valid or _stored_limits(layer.valid, telling, scale, offset):
            valid &= _inside(stored, limits)
        values = np.where(valid, stored * np.float64(scale) + offset, np.nan).astype(np.float32)
        return values, Encoding(stored.dtype.name, scale, offset)

    def _backscatter(
        self, band: Band, layer: Layer, step: int, grid: Grid, whole: Grid | None
    ) -> tuple[Floats, Encoding]:
        """In dB, whatever the file holds."""
        values, stored = self._physical(band, layer, step, grid, whole)
        telling = self._values_of(band, layer, step, whole or grid) * stored.scale + stored.offset
        unit = backscatter.unit_of(layer.unit, telling, layer.names[0])
        return backscatter.in_decibels(values, unit), Encoding("int16", backscatter.STEP, 0, str(unit))

    def _values_of(self, band: Band, layer: Layer, step: int, grid: Grid) -> NDArray[Any]:
        """A sample of a layer's valid ones."""
        if (key := (layer.names, step, grid)) not in self._telling:
            stored, valid = _stored(band, layer, step, grid.coarsened(thinning(grid.shape, _TELLING)))
            self._telling[key] = stored[valid]
        return self._telling[key]


def _stored(band: Band, layer: Layer, step: int, grid: Grid) -> tuple[NDArray[Any], Mask]:
    """A layer's values, and where they are not fill."""
    stored, covered = _sample(layer, step, grid)
    valid = covered & np.isfinite(stored) & ~layer.is_nodata(stored)
    for fill in {band.fill, *layer.flags} - {None}:
        valid &= stored != fill
    for mask in layer.masks:
        valid &= _sample(replace(mask, grid=layer.grid), 0, grid)[0] != 0
    return stored, valid


def _stored_limits(
    stated: tuple[float, float] | None, stored: NDArray[Any], scale: float, offset: float
) -> tuple[float, float] | None:
    """A file's valid range, as stored values. It ought to be given in those, and often is not."""
    if stated is None:
        return None
    ends = [each for each in stated if math.isfinite(each)]
    whole, largest = all(isinstance(each, int) for each in ends), max(map(abs, ends))
    if stored.dtype.kind == "f":
        # xarray unpacks the values, and keeps the range of the integers that they were.
        unpacked = whole and scale == 1 and largest >= 100 and (stored != np.rint(stored)).any()
        return None if unpacked else stated
    # Physical values, if that is the reading under which the range better fills the type. No index passes 2.
    if 0 < scale < 1 and (not whole or largest <= 2) and largest / math.sqrt(scale) < 256**stored.itemsize:
        return (stated[0] - offset) / scale - 0.5, (stated[1] - offset) / scale + 0.5
    return stated


def _find(layers: Sequence[Layer], product: Product, names: Names, required: bool) -> Layer | None:
    layer = find_layer(layers, names)
    if layer is None and required:
        raise GranuleError(
            f"it has no layer {names[0]!r}, only {listing([each.names for each in layers])}: add the layer;"
            " or in a product of your own, correct its bands or its files"
        )
    if layer is not None and not layer.grid.wkt:
        raise GranuleError(
            f'it has no coordinate system: export it with one, or set crs = "EPSG:..." in {product.table}'
        )
    return layer


# A file of one index may have a few more bands, such as a count. One with a band for each month is a stack.
_STACK_FROM = 12


def _check_number(product: Product, band: str, layer: Layer, layers: Sequence[Layer]) -> None:
    """A layer's number must not pick one variable where another may be meant."""
    if not isinstance(number := product.bands[band].names[0], int):
        return
    fits = _is_called(layer, band)
    mistaken = any(_is_called(layer, each) for each in (*VARIABLES, *BACKSCATTER)) and any(
        _is_called(e, band) for e in layers
    )
    # Alone, the number 1 is how a stack is given whose bands are all of one variable.
    alone = number == 1 and sum(isinstance(each[0], int) for each in product.layers) == 1
    names = {each.names[:-1] for each in layers}
    if alone and len(names) == 1 and not layer.times and len(layers) >= (2 if any(names) else _STACK_FROM):
        raise GranuleError(
            f"it has {len(layers)} bands with no dates, and nothing else tells them apart: if it is a stack,"
            ' give its product dates = "FILE", with one date a line'
        )
    if not fits and (mistaken or (layer.in_stack and alone)):
        meant = next((each for each in layers if _is_called(each, band)), layer).names[0]
        raise GranuleError(
            f"it holds {listing([each.names for each in layers])}, and {band} = {number} would take"
            f' {layer.names[0]}: name the layer in the product\'s bands, like {band} = "{meant}"'
            + (ONE_FOR_EACH if len({each.dates for each in layers}) > 1 else "")
        )


def _is_called(layer: Layer, variable: str) -> bool:
    return words(str(layer.names[0])).endswith(words(variable))


def _common_times(layers: Sequence[Layer], named: dt.datetime | None) -> tuple[dt.datetime, ...]:
    axes = {layer.dates: layer.times for layer in layers if layer.times}
    if len(axes) > 1:
        raise GranuleError("its layers have different dates: export them over the same period")
    if axes:
        times = axes.popitem()[1]
        return (named,) if named and times == (dt.datetime.combine(named, dt.time()),) else times
    if named is None:
        raise GranuleError(
            "it has no date: put one in the file's or folder's name, year first"
            " (2021-08-10, 20210810, 2021222, or for a month 2021-08), in the band descriptions, or on a time"
            ' axis; for a stack, give its product dates = "FILE", with one date a line'
        )
    return (named,)


def _sample(layer: Layer, step: int, grid: Grid) -> tuple[NDArray[Any], Mask]:
    sampling = plan_sampling(layer.grid, grid)
    if sampling is None:
        return np.zeros(grid.shape, np.int16), np.zeros(grid.shape, bool)
    return sampling.take(partial(layer.read, step if layer.times else 0)), sampling.covered


def _flags(quality: Quality, stored: NDArray[Any], covered: Mask) -> Flags:
    known = covered & np.isfinite(stored)
    codes = np.where(known, stored, 0).astype(np.int64)
    if quality.fill is not None:
        known &= codes != quality.fill
    flags = np.zeros(stored.shape, np.uint16)
    for rule in quality.rules:
        flags |= rule.matches(codes) * np.uint16(rule.flag)
    # Fill is tested first because its bits would decode as real conditions.
    return np.where(known, flags, np.uint16(Flag.FILL))


def _lag(days_of_year: Floats, first: dt.date, length: int) -> Floats:
    """A composite of late December has days of January. A day that lies far outside it is not believed."""
    lag = np.rint(days_of_year) - first.timetuple().tm_yday
    lag[lag < -_HALF_YEAR] += 365 + calendar.isleap(first.year)
    known = (days_of_year >= 1) & (days_of_year <= 366) & (lag >= -length) & (lag < max(2 * length, _MONTH))
    return np.where(known, lag, np.float32("nan"))


def _folded(angles: dict[str, Floats]) -> dict[str, Floats]:
    folded = {name: np.abs(values) for name, values in angles.items() if name.endswith("zenith")}
    azimuth = angles.get("relative_azimuth")
    if "sun_azimuth" in angles and "view_azimuth" in angles:
        azimuth = angles["view_azimuth"] - angles["sun_azimuth"]
    if azimuth is not None:
        folded["relative_azimuth"] = np.abs((azimuth + 180) % 360 - 180)
    return folded


_LARGEST_STORED = 65535


def as_exported(band: Band, values: NDArray[Any], layer: Layer) -> Band:
    """The band as it describes these floats, which hold no NaN or stated fill.

    Only the values can tell: tools keep or drop the scale attribute whether or not they applied it.
    """
    if band.scale is None or band.offset is None or band.valid is None or band.fill is None:
        return band
    low, high, fill, largest = (
        each * band.scale + band.offset for each in (*band.valid, band.fill, _LARGEST_STORED)
    )
    # Half a step of slack keeps the range's own ends, however they were rounded.
    physical = low - band.scale / 2, high + band.scale / 2
    fractions = values[values != np.rint(values)]
    if fractions.size == 0:
        scaled = _inside(values, physical).sum() > _inside(values, band.valid).sum()
    else:
        scaled = np.abs(fractions).max() <= largest
        if scaled and np.ptp(fractions) > 0 and not _inside(values, physical).any():
            raise GranuleError(
                f"{layer.names[0]} holds neither the product's own numbers nor physical values"
                f" from {low:g} to {high:g}: export it unscaled, or describe it as a product of your own"
            )
    return replace(band, scale=1, offset=0, fill=fill, valid=physical) if scaled else band


def _inside(values: NDArray[Any], limits: tuple[float, float]) -> NDArray[Any]:
    return (values >= limits[0]) & (values <= limits[1])


def check_codes(values: NDArray[Any], layer: Layer) -> None:
    if values.dtype.kind == "f" and (np.abs(values - np.rint(values)) > 0).any():
        raise GranuleError(
            f"the QA layer {layer.names[0]} holds fractions: export it unscaled, and by nearest neighbour"
        )

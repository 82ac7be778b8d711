"""From a granule's stored layers, or a tool's export of them as floats, to physical values and flags."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Mask
from tilewatch.errors import GranuleError
from tilewatch.granules.flags import Flag, Flags, against
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import Encoding, Image
from tilewatch.granules.layer import Layer, find_layer, listing
from tilewatch.granules.product import Band, Names, Product, Quality
from tilewatch.granules.sampling import plan_sampling


@dataclass(frozen=True)
class Granule:
    """A product's layers, found in files that are still open."""

    product: Product
    dates: tuple[dt.date, ...]
    bands: dict[str, Layer]
    angles: dict[str, Layer]
    quality: list[tuple[Quality, Layer]]

    @classmethod
    def match(cls, product: Product, layers: Sequence[Layer], date: dt.date | None) -> "Granule":
        """A built-in product may lack bands, as subsets do. A user's product must have all that it names."""
        find = partial(_find, layers)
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
        used = [*bands.values(), *angles.values(), *(layer for _, layer in quality)]
        return cls(product, _common_dates(used, date), bands, angles, quality)

    @property
    def grid(self) -> Grid:
        """The grid of the finest band."""
        return min((layer.grid for layer in self.bands.values()), key=lambda grid: grid.dx)

    def decode(self, step: int, grid: Grid) -> Image:
        bands, encodings = {}, {}
        for name, layer in self.bands.items():
            bands[name], encodings[name] = self._physical(self.product.bands[name], layer, step, grid)
        angles = {
            name: self._physical(self.product.angles[name], layer, step, grid)[0]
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
        return Image(self.dates[step], self.product.name, grid, bands, _folded(angles), flags, encodings)

    def quality_flags(self, step: int, grid: Grid) -> Flags:
        """What the QA layers say by themselves, with no band read."""
        flags = np.zeros(grid.shape, np.uint16)
        for quality, layer in self.quality:
            stored, covered = _sample(layer, step, grid)
            check_codes(stored[covered], layer)
            flags |= _flags(quality, stored, covered)
        return flags

    def _physical(self, band: Band, layer: Layer, step: int, grid: Grid) -> tuple[Floats, Encoding]:
        stored, covered = _sample(layer, step, grid)
        valid = covered & np.isfinite(stored)
        for fill in {band.fill, layer.nodata} - {None}:
            valid &= stored != fill
        if self.product.built_in and stored.dtype.kind == "f":
            band = as_exported(band, stored[valid], layer)
            valid &= stored != band.fill
        if band.valid is not None:
            valid &= (stored >= band.valid[0]) & (stored <= band.valid[1])
        scale = layer.scale if band.scale is None else band.scale
        offset = layer.offset if band.offset is None else band.offset
        values = np.where(valid, stored * np.float64(scale) + offset, np.nan).astype(np.float32)
        return values, Encoding(stored.dtype.name, scale, offset)


def _find(layers: Sequence[Layer], names: Names, required: bool) -> Layer | None:
    layer = find_layer(layers, names)
    if layer is None and required:
        raise GranuleError(
            f"it has no layer {names[0]!r}, only {listing([each.names for each in layers])}: add the layer;"
            " or in a product of your own, correct its bands, or narrow its files"
        )
    if layer is not None and not layer.grid.wkt:
        raise GranuleError(
            'it has no coordinate system: export it with one, or give its product crs = "EPSG:..."'
        )
    return layer


def _common_dates(layers: Sequence[Layer], named: dt.date | None) -> tuple[dt.date, ...]:
    axes = {layer.dates for layer in layers if layer.dates}
    if len(axes) > 1:
        raise GranuleError("its layers have different dates: export them over the same period")
    if axes:
        return axes.pop()
    if named is None:
        raise GranuleError(
            "it has no date: put one in the file's or folder's name, year first"
            " (2021-08-10, 20210810 or 2021222), in the band descriptions, or on a time axis;"
            ' for a stack, give its product dates = "FILE", with one date a line'
        )
    return (named,)


def _sample(layer: Layer, step: int, grid: Grid) -> tuple[NDArray[Any], Mask]:
    sampling = plan_sampling(layer.grid, grid)
    if sampling is None:
        return np.zeros(grid.shape, np.int16), np.zeros(grid.shape, bool)
    return sampling.take(partial(layer.read, step if layer.dates else 0)), sampling.covered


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

"""Observations: one product's day on a tile, kept as one piece for each granule that touches it.

A piece is a compressed GeoTIFF of the granule's own integers, its flags and its angles. It is named by its
content and never changed. Pieces are mosaicked as they are read, so their order of arrival cannot matter.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.granules.flags import Flag
from tilewatch.granules.grid import Grid, Window, overlap, within
from tilewatch.granules.image import ANGLES, Encoding, Image, filled_from, mosaic
from tilewatch.pia.corrections import Correction
from tilewatchd.errors import StateError
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import creating, crs_for_files, open_pixels, physical
from tilewatchd.store.recent import RECENT

_ANGLE = Encoding("int16", 0.01, 0)
_AS_IS = Encoding("float32", 1, 0)
_UNCORRECTED = Correction()
_NODATA = {"int16": -32768, "uint16": 65535, "float32": np.nan}
# Opening a file costs as much as decoding this many pixels, so a smaller one is read whole, and kept a while.
_SMALL = 100_000
_MASK_ROWS = 128
_FLAGS_ONLY = "flags_only"  # a tag


@dataclass(frozen=True)
class Observation:
    """`pieces` are in the order that breaks ties in the mosaic. `layers` are their bands and angles.

    Two Landsats can see a tile on one day, so there is one of `sensors`, and of any `corrections`, a piece.
    """

    product: str
    date: dt.date
    pieces: tuple[Path, ...]
    layers: frozenset[str]
    digest: str
    sensors: tuple[str, ...] = ()
    corrections: tuple[Correction, ...] = ()
    spoilt: Path | None = None  # the pixel test's mask, which is named by its content
    overpasses: tuple[int, ...] = ()  # a number for each current piece, which those of one overpass share
    superseded: int = 0  # so many of the last pieces are older editions, which only fill what the rest lack

    @property
    def key(self) -> Key:
        return Key.of(self.date, self.product)

    def masked(self, spoilt: Path) -> "Observation":
        return replace(self, spoilt=spoilt, digest=f"{self.digest} {spoilt.name}")

    def corrected(self, by_sensor: Mapping[str, Correction]) -> "Observation":
        own = tuple(by_sensor.get(name, _UNCORRECTED) for name in self.sensors)
        if all(each == _UNCORRECTED for each in own):
            return self
        return replace(self, corrections=own, digest=digest([self.digest, own]))

    def read(
        self, grid: Grid, bands: Collection[str], window: Window | None = None, angles: bool = True
    ) -> Image:
        """These bands, where it has them, with the flags and `angles`, over a window of the tile's grid."""
        window = window or grid.whole
        wanted = ANGLES if angles else ("view_zenith",) * (len(self.pieces) > 1)  # by which a mosaic chooses
        corrections = self.corrections or (_UNCORRECTED,) * len(self.pieces)
        target, overpasses = grid.crop(window), defaultdict[int, list[Image]](list)
        sources = zip(self.pieces, corrections, strict=True)
        images = (
            self._read_piece(path, correction, grid, (*bands, *wanted), window)
            for path, correction in sources
        )
        current = len(self.pieces) - self.superseded
        for number, part in zip(self.overpasses or range(current), islice(images, current), strict=True):
            overpasses[number] += [part] if part else []
        parts = [mosaic(own, target, True) if own[1:] else own[0] for own in overpasses.values() if own]
        if not parts:
            flags = np.full(target.shape, Flag.FILL, np.uint16)
            parts = [Image(self.date, self.product, target, {}, {}, flags)]
        image = reduce(filled_from, filter(None, images), mosaic(parts, target))  # the older editions remain
        nothing = np.broadcast_to(np.float32("nan"), target.shape)
        values = {name: image.bands.get(name, nothing) for name in bands if name in self.layers}
        flags = image.flags
        if self.spoilt:
            flags = flags | (read_mask(self.spoilt, window) > 0) * np.uint16(Flag.SPOILT)
        return replace(
            image,
            bands=values,
            flags=flags,
            angles={name: image.angles.get(name, nothing) for name in wanted if name in self.layers},
        )

    def _read_piece(
        self, path: Path, correction: Correction, grid: Grid, names: Collection[str], window: Window
    ) -> Image | None:
        shared, layers = _read_layers(path, (*correction.needs(names), "flags"), window)
        if shared is None:
            return None
        flags = layers.pop("flags").astype(np.uint16)
        angles = {name: layers.pop(name) for name in ANGLES if name in layers}
        return Image(self.date, self.product, grid.crop(shared), correction.apply(layers), angles, flags)


def _read_layers(
    path: Path, names: Collection[str], window: Window
) -> tuple[Window | None, dict[str, Floats]]:
    """Those of the layers that the file has, over its part of a window of the tile's grid; and that part."""
    if (part := RECENT.get(path)) is None:
        with _opened(path) as file:
            if file.height * file.width <= _SMALL:
                part = RECENT.put(path, _Part.of(file, file.descriptions, _place(file)))
            elif shared := overlap(_place(file), window):
                part = _Part.of(file, names, shared)
    if part is None or (shared := overlap(part.place, window)) is None:
        return None, {}
    own = within(shared, part.place)
    return shared, {
        name: physical(each[own], *part.encodings[name])
        for name, each in part.stored.items()
        if name in names
    }


@dataclass(frozen=True)
class _Part:
    """Some of a piece's layers as they are stored, each with its scale, offset and nodata value."""

    place: Window
    stored: Mapping[str, Any]
    encodings: Mapping[str, tuple[float, float, float | None]]

    @classmethod
    def of(cls, file: Any, names: Collection[str], place: Window) -> "_Part":
        wanted = {name: index for index, name in enumerate(file.descriptions) if name in names}
        spans = tuple((axis.start, axis.stop) for axis in within(place, _place(file)))
        stored = file.read([index + 1 for index in wanted.values()], window=spans)
        encodings = list(zip(file.scales, file.offsets, file.nodatavals, strict=True))
        return cls(
            place, dict(zip(wanted, stored, strict=True)), {n: encodings[i] for n, i in wanted.items()}
        )


def write_mask(path: Path, spoilt: Integers) -> None:
    """In parts of some rows each, so that a strip of a large tile can be read alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    parts = (spoilt[top : top + _MASK_ROWS] for top in range(0, len(spoilt), _MASK_ROWS))
    np.savez_compressed(path, *parts)


def read_mask(path: Path, window: Window) -> Integers:
    (rows, columns), first = window, window[0].start // _MASK_ROWS
    parts = [
        RECENT.recall(_mask_part, path, number) for number in range(first, (rows.stop - 1) // _MASK_ROWS + 1)
    ]
    return np.concatenate(parts)[rows.start - first * _MASK_ROWS : rows.stop - first * _MASK_ROWS, columns]


def _mask_part(path: Path, number: int) -> Integers:
    with np.load(path) as file:
        return np.asarray(file[f"arr_{number}"])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with open_pixels(path) as file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise StateError(
            f"{path} is missing or damaged: stop the daemon, and run `tilewatch verify --repair`"
        ) from error


def _place(file: Any) -> Window:
    tags = file.tags()
    top, left = int(tags["row"]), int(tags["column"])
    return slice(top, top + file.height), slice(left, left + file.width)


def place_of(path: Path) -> Window:
    """Where a piece lies on the grid that it was made for."""
    with _opened(path) as file:
        return _place(file)


def write_piece(path: Path, image: Image, place: Window, flags_only: bool = False) -> None:
    """`place` is where the image lies on the tile's grid. With `flags_only`, its bands were never fetched."""
    encodings = {name: _exact(image.encodings[name]) for name in image.bands}
    encodings |= dict.fromkeys(image.angles, _ANGLE) | {"flags": Encoding("int16", 1, 0)}
    layers = {**image.bands, **image.angles, "flags": image.flags}
    stored = np.stack([_encoded(layers[name], encoding) for name, encoding in encodings.items()])
    tags = {"product": image.product, "date": image.date} | ({_FLAGS_ONLY: "yes"} if flags_only else {})
    _write(path, stored, encodings, image.grid, place, tags, _AS_IS in encodings.values())


def recut_piece(
    source: Path, made_for: Grid, target: Path, frame: Frame, bands: Collection[str]
) -> list[str]:
    """Copy what a piece has of these bands and of another frame on the same lattice, with no value changed.

    Gives the layers of the copy. If the piece has nothing there, no file is written and there are none.
    """
    with _opened(source) as file:
        place = frame.grid.place_of(made_for.crop(_place(file)))
        kept = {name: i for i, name in enumerate(file.descriptions) if name in (*bands, *ANGLES, "flags")}
        shared = place and overlap(place, frame.grid.whole)
        if not (place and shared and kept.keys() & bands and frame.inside[shared].any()):
            return []
        shared = bounding_window(frame.inside[shared], shared)
        spans = tuple((axis.start, axis.stop) for axis in within(shared, place))
        stored = file.read([i + 1 for i in kept.values()], window=spans, out_dtype="float32")
        stored[(stored == file.nodata) | ~frame.inside[shared]] = np.nan
        encodings = {name: Encoding("", file.scales[i], file.offsets[i]) for name, i in kept.items()}
        tags = {name: file.tags()[name] for name in ("product", "date", _FLAGS_ONLY) if name in file.tags()}
        floats = file.dtypes[0] == "float32"
    told_by = ["flags"] if _FLAGS_ONLY in tags else bands
    empty = np.isnan(stored[[name in told_by for name in kept]]).all(axis=0)
    stored[-1] = np.nan_to_num(stored[-1]).astype(np.uint16) | empty * np.uint16(Flag.FILL)
    _write(target, stored, encodings, frame.grid.crop(shared), shared, tags, floats)
    return list(kept)[:-1]


def bounding_window(mask: Mask, window: Window) -> Window:
    """The smallest part of a window that holds all of a mask over it, which must not be empty."""
    rows, columns = (
        slice(span.start + int(used[0]), span.start + int(used[-1]) + 1)
        for span, used in zip(window, (np.flatnonzero(mask.any(axis)) for axis in (1, 0)), strict=True)
    )
    return rows, columns


def _write(
    path: Path,
    stored: Floats,
    encodings: Mapping[str, Encoding],
    grid: Grid,
    place: Window,
    tags: Mapping[str, object],
    floats: bool,
) -> None:
    dtype = "float32" if floats else _narrowest(stored)
    with creating(
        path,
        driver="GTiff",
        height=grid.height,
        width=grid.width,
        count=len(stored),
        dtype=dtype,
        crs=crs_for_files(grid.wkt),
        transform=grid.transform,
        nodata=_NODATA[dtype],
        compress="zstd",
        zstd_level=1,
        predictor=3 if dtype == "float32" else 2,
        interleave="band",
        blockysize=max(2**16 // grid.width, 1),
    ) as file:
        file.descriptions = tuple(encodings)
        file.scales = [each.scale for each in encodings.values()]
        file.offsets = [each.offset for each in encodings.values()]
        file.update_tags(**tags, row=place[0].start, column=place[1].start)
        file.write(np.nan_to_num(stored, nan=_NODATA[dtype]).astype(dtype))


def _exact(encoding: Encoding) -> Encoding:
    """Only integers of up to 16 bits can be told again from single-precision physical values."""
    kind = np.dtype(encoding.dtype)
    return encoding if kind.kind in "iu" and kind.itemsize <= 2 and encoding.scale else _AS_IS


def _encoded(values: Any, encoding: Encoding) -> Floats:
    if encoding is _AS_IS:
        return np.asarray(values, np.float32)
    return np.asarray(np.rint((values - np.float64(encoding.offset)) / encoding.scale), np.float32)


def _narrowest(stored: Floats) -> str:
    low, high = np.nanmin(stored), np.nanmax(stored)
    if low > -32768 and high <= 32767:
        return "int16"
    return "uint16" if low >= 0 and high < 65535 else "float32"

"""Observations: one product's day on a tile, kept as one piece for each granule that touches it.

A piece is a compressed GeoTIFF of the granule's own integers, its flags and its angles. It is named by its
content and never changed. Pieces are mosaicked as they are read, so their order of arrival cannot matter.
"""

import datetime as dt
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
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
from tilewatchd.store.rasters import creating, crs_for_files, open_pixels, read_bands

_ANGLE = Encoding("int16", 0.01, 0)
_AS_IS = Encoding("float32", 1, 0)
_UNCORRECTED = Correction()
_NODATA = {"int16": -32768, "uint16": 65535, "float32": np.nan}
# Opening a file costs as much as decoding this many pixels, and the pixel test reads each image twenty times.
# So a process keeps the small files that it read last. They are named by their content, and cannot go stale.
_SMALL, _HELD_BYTES = 100_000, 150e6
_MASK_ROWS = 128
_FLAGS_ONLY = "flags_only"  # a tag

_Layers = tuple[Window, dict[str, Floats]]


class _Recent:
    def __init__(self) -> None:
        self._files: OrderedDict[Path, _Layers] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def get(self, path: Path) -> _Layers | None:
        with self._lock:
            if path in self._files:
                self._files.move_to_end(path)
            return self._files.get(path)

    def put(self, path: Path, layers: _Layers) -> _Layers:
        with self._lock:
            if path not in self._files:
                self._files[path], self._bytes = layers, self._bytes + _size(layers)
            while self._bytes > _HELD_BYTES:
                self._bytes -= _size(self._files.popitem(last=False)[1])
        return layers


def _size(layers: _Layers) -> int:
    """With Python's own overhead, which outweighs the pixels of a tiny tile."""
    return sum(each.nbytes + 1000 for each in layers[1].values())


_RECENT = _Recent()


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

    def read(self, grid: Grid, bands: Collection[str], window: Window | None = None) -> Image:
        """These bands, where it has them, with the flags and angles, over a window of the tile's grid."""
        window = window or grid.whole
        corrections = self.corrections or (_UNCORRECTED,) * len(self.pieces)
        target, overpasses = grid.crop(window), defaultdict[int, list[Image]](list)
        sources = zip(self.pieces, corrections, strict=True)
        images = (self._read_piece(path, correction, grid, bands, window) for path, correction in sources)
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
            angles={name: image.angles.get(name, nothing) for name in ANGLES if name in self.layers},
        )

    def _read_piece(
        self, path: Path, correction: Correction, grid: Grid, bands: Collection[str], window: Window
    ) -> Image | None:
        shared, layers = _read_layers(path, (*correction.needs(bands), *ANGLES, "flags"), window)
        if shared is None:
            return None
        flags = layers.pop("flags").astype(np.uint16)
        angles = {name: layers.pop(name) for name in ANGLES if name in layers}
        return Image(self.date, self.product, grid.crop(shared), correction.apply(layers), angles, flags)


def _read_layers(
    path: Path, names: Collection[str], window: Window
) -> tuple[Window | None, dict[str, Floats]]:
    """Those of the layers that the file has, over its part of a window of the tile's grid; and that part."""
    if (held := _RECENT.get(path)) is None:
        with _opened(path) as file:
            place, own = _place(file), file.descriptions
            if file.height * file.width > _SMALL:
                if (shared := overlap(place, window)) is None:
                    return None, {}
                wanted = {name: i for i, name in enumerate(own) if name in names}
                return shared, dict(
                    zip(wanted, read_bands(file, list(wanted.values()), within(shared, place)), strict=True)
                )
            held = _RECENT.put(path, (place, dict(zip(own, read_bands(file, range(len(own))), strict=True))))
    place, layers = held
    if (shared := overlap(place, window)) is None:
        return None, {}
    return shared, {
        name: each[within(shared, place)].copy() for name, each in layers.items() if name in names
    }


def write_mask(path: Path, spoilt: Integers) -> None:
    """In parts of some rows each, so that a strip of a large tile can be read alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    parts = (spoilt[top : top + _MASK_ROWS] for top in range(0, len(spoilt), _MASK_ROWS))
    np.savez_compressed(path, *parts)


def read_mask(path: Path, window: Window) -> Integers:
    (rows, columns), first = window, window[0].start // _MASK_ROWS
    parts = [_mask_part(path, number) for number in range(first, (rows.stop - 1) // _MASK_ROWS + 1)]
    return np.concatenate(parts)[rows.start - first * _MASK_ROWS : rows.stop - first * _MASK_ROWS, columns]


@lru_cache(maxsize=64)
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
    physical = {**image.bands, **image.angles, "flags": image.flags}
    stored = np.stack([_encoded(physical[name], encoding) for name, encoding in encodings.items()])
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

"""Observations: one product's day on a tile, kept as one piece for each granule that touches it.

A piece is a compressed GeoTIFF of the granule's own integers, its flags and its angles. It is named by its
content and never changed. Pieces are mosaicked as they are read, so their order of arrival cannot matter.
"""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Window, overlap, within
from tilewatch.compositing.variables import BACKSCATTER
from tilewatch.granules.flags import Flag
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import ANGLES, MARKS, Image, filled_from, mosaic
from tilewatch.pia.corrections import Correction
from tilewatchd.store.digests import checked, digest
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile
from tilewatchd.store.rasters import open_pixels, physical, spans_of
from tilewatchd.store.recent import RECENT

UNIT = "unit"  # the tag that says what a granule's backscatter was taken for
_UNCORRECTED = Correction()
# Opening a file costs as much as decoding this many pixels, so a smaller one is read whole, and kept a while.
_SMALL = 100_000
_MASK_ROWS = 128  # in each part of a mask that 0.2.0 wrote
_NAMED = re.compile(r"_([0-9a-f]{32})\.tif$")  # a piece that has entered the state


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

    @property
    def radar(self) -> bool:
        return not self.layers.isdisjoint(BACKSCATTER)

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
        """Those of these bands that it has, and the flags, over a window. `angles` brings any marks too."""
        window = window or grid.whole
        wanted = ANGLES if angles else ("view_zenith",) * (len(self.pieces) > 1)  # by which a mosaic chooses
        corrections = self.corrections or (_UNCORRECTED,) * len(self.pieces)
        target, overpasses = grid.crop(window), defaultdict[int, list[Image]](list)
        sources = zip(self.pieces, corrections, strict=True)
        images = (
            self._read_piece(path, correction, grid, (*bands, *wanted, *MARKS * angles), window)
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
        marks = [layers.pop(name, None) for name in MARKS]
        bands = correction.apply(layers)
        return Image(self.date, self.product, grid.crop(shared), bands, angles, flags, {}, *marks)


def _read_layers(
    path: Path, names: Collection[str], window: Window
) -> tuple[Window | None, dict[str, Floats]]:
    """Those of the layers that the file has, over its part of a window of the tile's grid; and that part."""
    if (part := RECENT.get(path)) is None:
        with open_piece(path) as file:
            if file.height * file.width <= _SMALL:
                part = RECENT.put(path, _Part.of(file, file.descriptions, place_in(file)))
            elif shared := overlap(place_in(file), window):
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
        spans = spans_of(within(place, place_in(file)))
        stored = file.read([index + 1 for index in wanted.values()], window=spans)
        encodings = list(zip(file.scales, file.offsets, file.nodatavals, strict=True))
        return cls(
            place, dict(zip(wanted, stored, strict=True)), {n: encodings[i] for n, i in wanted.items()}
        )


def read_mask(path: Path, window: Window) -> Integers:
    if path.suffix != ".npz":
        return RECENT.recall(LayerFile.read, LayerFile(path), "spoilt", window)
    # The dashboard may be asked about a state that no run has upgraded yet.
    rows, columns = window
    with np.load(path) as file:
        parts = [file[f"arr_{n}"] for n in range(rows.start // _MASK_ROWS, (rows.stop - 1) // _MASK_ROWS + 1)]
    return np.concatenate(parts)[rows.start % _MASK_ROWS :][: rows.stop - rows.start, columns]


@contextmanager
def open_piece(path: Path) -> Iterator[Any]:
    named = _NAMED.search(path.name)
    with open_pixels(checked(path, named[1]) if named else path) as file:
        yield file


def unit_taken(observation: Observation) -> str:
    """Of a radar pass, in words. Empty if only its mask was fetched."""
    with open_piece(observation.pieces[0]) as file:
        return str(file.tags().get(UNIT, ""))


def place_in(file: Any) -> Window:
    tags = file.tags()
    top, left = int(tags["row"]), int(tags["column"])
    return slice(top, top + file.height), slice(left, left + file.width)


def place_of(path: Path) -> Window:
    """Where a piece lies on the grid that it was made for."""
    with open_piece(path) as file:
        return place_in(file)

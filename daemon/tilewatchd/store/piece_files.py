"""Writing the pieces that observations are made of, a strip at a time."""

import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import (
    BLOCK_SIZE,
    Arrays,
    Layers,
    Read,
    Shape,
    Window,
    moved,
    overlap,
    shape_of,
    strips,
    within,
)
from tilewatch.granules.flags import Flag
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import ANGLES, MARKS, Encoding, Image
from tilewatch.pixels import Pixels
from tilewatchd.store.frame import Frame
from tilewatchd.store.layers import Spilling
from tilewatchd.store.observations import UNIT, open_piece, place_in
from tilewatchd.store.rasters import creating, crs_for_files, spans_of

DEPTH = 3  # of the strips, which leaves room for a dozen layers and their copies
_ANGLE = Encoding("int16", 0.01, 0)
_WHOLE = Encoding("int16", 1, 0)
_AS_IS = Encoding("float32", 1, 0)
_NODATA = {"int16": -32768, "uint16": 65535, "float32": np.nan}
_FLAGS_ONLY = "flags_only"  # a tag
_TILES = {"tiled": True, "blockxsize": 128, "blockysize": 128}  # of which a block's halo takes in little


def bands_and_angles(layers: Iterable[str]) -> list[str]:
    """Those of a piece's layers that the ledger lists."""
    return [name for name in layers if name not in (*MARKS, "flags")]


def write_piece(
    path: Path, grid: Grid, place: Window, image_of: Callable[[Window], Image], flags_only: bool = False
) -> list[str]:
    """`image_of` gives a window of `place` on the tile's `grid`. Gives the piece's bands and angles.

    With `flags_only`, its bands were never fetched.
    """
    encodings: dict[str, Encoding] = {}
    tags: dict[str, object] = {}

    def stored(window: Window) -> Floats:
        image = image_of(moved(window, place))
        own = {name: _exact(image.encodings[name]) for name in image.bands}
        layers = {**image.layers, "flags": image.flags}
        own |= {name: _ANGLE if name in image.angles else _WHOLE for name in layers if name not in own}
        # A strip that a layer does not reach cannot tell how that is stored.
        encodings.update({e: own[e] for e in own if e not in encodings or np.isfinite(layers[e]).any()})
        tags.update(
            {"product": image.product, "date": image.date} | ({_FLAGS_ONLY: "yes"} if flags_only else {})
        )
        tags.update((UNIT, each.unit) for each in own.values() if each.unit)
        return np.stack([_encoded(layers[name], encoding) for name, encoding in own.items()])

    with _held(stored, shape_of(place), path.parent) as layers:
        _write(path, layers, encodings, grid, place, tags, _AS_IS in encodings.values())
    return bands_and_angles(encodings)


def recut_piece(
    source: Path, made_for: Grid, target: Path, frame: Frame, bands: Collection[str]
) -> list[str]:
    """Copy what a piece has of these bands and of another frame on the same lattice, with no value changed.

    Gives the layers of the copy. If the piece has nothing there, no file is written and there are none.
    """
    with open_piece(source) as file:
        place = frame.grid.place_of(made_for.crop(place_in(file)))
        kept = {
            name: i for i, name in enumerate(file.descriptions) if name in (*bands, *ANGLES, *MARKS, "flags")
        }
        shared = place and overlap(place, frame.grid.whole)
        if not (place and shared and kept.keys() & bands):
            return []
        if not (inside := Pixels.where(lambda window: frame.inside[moved(window, shared)], shape_of(shared))):
            return []
        cut = moved(inside.bounds, shared)
        encodings = {name: Encoding("", file.scales[i], file.offsets[i]) for name, i in kept.items()}
        tags = {
            name: file.tags()[name] for name in ("product", "date", _FLAGS_ONLY, UNIT) if name in file.tags()
        }
        told_by = ["flags"] if _FLAGS_ONLY in tags else bands

        def stored(window: Window) -> Floats:
            own = moved(window, cut)
            values: Floats = file.read(
                [i + 1 for i in kept.values()], window=spans_of(within(own, place)), out_dtype="float32"
            )
            values[(values == file.nodata) | ~frame.inside[own]] = np.nan
            empty = np.isnan(values[[name in told_by for name in kept]]).all(axis=0)
            values[-1] = np.nan_to_num(values[-1]).astype(np.uint16) | empty * np.uint16(Flag.FILL)
            return values

        with _held(stored, shape_of(cut), target.parent) as layers:
            _write(target, layers, encodings, frame.grid, cut, tags, file.dtypes[0] == "float32")
    return bands_and_angles(kept)


@contextmanager
def _held(stored: Read, shape: Shape, folder: Path) -> Iterator[Layers]:
    """The file's type depends on all of its values, so they wait until their "range" is known."""

    def strip(window: Window) -> Arrays:
        values = stored(window)
        return {"stored": values, "range": np.array([np.nanmin(values), np.nanmax(values)])}

    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        yield Spilling(shape, scratch=Path(scratch)).keep(strip, strips(shape, DEPTH))


def _write(
    path: Path,
    layers: Layers,
    encodings: Mapping[str, Encoding],
    tile: Grid,
    place: Window,
    tags: Mapping[str, object],
    floats: bool,
) -> None:
    grid = tile.crop(place)
    dtype = "float32" if floats else _narrowest(layers.listed("range"))
    with creating(
        path,
        driver="GTiff",
        height=grid.height,
        width=grid.width,
        count=len(encodings),
        dtype=dtype,
        crs=crs_for_files(grid.wkt),
        transform=grid.transform,
        nodata=_NODATA[dtype],
        compress="zstd",
        zstd_level=1,
        predictor=3 if dtype == "float32" else 2,
        interleave="band",
        **_TILES if grid.width > BLOCK_SIZE else {"blockysize": 2**16 // grid.width},
    ) as file:
        file.descriptions = tuple(encodings)
        file.scales = [each.scale for each in encodings.values()]
        file.offsets = [each.offset for each in encodings.values()]
        file.update_tags(**tags, row=place[0].start, column=place[1].start)
        for window in layers.windows:
            stored = np.nan_to_num(layers.read("stored", window), nan=_NODATA[dtype])
            file.write(stored.astype(dtype), window=spans_of(window))


def _exact(encoding: Encoding) -> Encoding:
    """Only integers of up to 16 bits can be told again from single-precision physical values."""
    kind = np.dtype(encoding.dtype)
    return encoding if kind.kind in "iu" and kind.itemsize <= 2 and encoding.scale else _AS_IS


def _encoded(values: Any, encoding: Encoding) -> Floats:
    if encoding is _AS_IS:
        return np.asarray(values, np.float32)
    return np.asarray(np.rint((values - np.float64(encoding.offset)) / encoding.scale), np.float32)


def _narrowest(stored: Floats) -> str:
    low = np.nanmin(stored)
    high = np.nanmax(stored)
    if low > -32768 and high <= 32767:
        return "int16"
    return "uint16" if low >= 0 and high < 65535 else "float32"

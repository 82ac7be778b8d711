"""A stack: many images of one size in one file, from which any window is read with nothing to inflate.

Each image is kept exactly, in the fewest bytes that will do: none if it holds one value, one or two a pixel
if it holds few enough multiples of its step, and otherwise four. The file ends with an index.
"""

import mmap
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.granules.grid import Window

# Where an image begins and its bytes a pixel. Its values are base + step x code; the top code is a gap.
_ENTRY = np.dtype([("start", "<i8"), ("size", "<i8"), ("base", "<f8"), ("step", "<f8")])
_END = np.dtype([("count", "<i8"), ("rows", "<i8"), ("columns", "<i8")])
_TYPES = {1: "u1", 2: "<u2", 4: "<f4"}
_ALIGNED = 8  # bytes


def write_stack(path: Path, shape: tuple[int, int], images: Iterable[tuple[Floats, float]]) -> None:
    """Each of `images` is in single precision, and comes with the step that it may have been rounded to."""
    path.parent.mkdir(parents=True, exist_ok=True)
    index = []
    with path.open("wb") as file:
        for image, step in images:
            base, stored = _packed(image, step)
            index.append((file.tell(), stored.itemsize if stored.size else 0, base, step))
            file.write(stored.tobytes() + bytes(-stored.nbytes % _ALIGNED))
        file.write(np.array(index, _ENTRY).tobytes() + np.array((len(index), *shape), _END).tobytes())


def _packed(image: Floats, step: float) -> tuple[float, np.ndarray]:
    gaps, least = np.isnan(image), float(np.fmin.reduce(image, axis=None))
    if gaps.all() or (image == least).all():
        return least, np.empty(0)
    with np.errstate(invalid="ignore", over="ignore"):
        codes = np.rint((image - least) / step)
        for size in (1, 2):
            if np.nanmax(codes) < (top := 256**size - 1):
                stored, again = np.where(gaps, top, codes).astype(_TYPES[size]), np.empty_like(image)
                _unpack(stored, least, step, again)
                if np.array_equal(again, image, equal_nan=True):
                    return least, stored
    return 0, np.where(gaps, np.nan, image).astype(_TYPES[4])  # NaN has many bit patterns


def _unpack(codes: np.ndarray, base: float, step: float, out: Floats) -> None:
    out[...] = codes
    out *= step
    out += base
    np.copyto(out, np.nan, where=codes == 256**codes.itemsize - 1)


class Stack:
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self._bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        end = len(self._bytes) - _END.itemsize
        count, rows, columns = np.frombuffer(self._bytes, _END, 1, end).item()
        self._shape = rows, columns
        self._index = np.frombuffer(self._bytes, _ENTRY, count, end - count * _ENTRY.itemsize)

    def read(self, number: int, window: Window, out: Floats) -> None:
        """Into `out`, which is in single precision."""
        start, size, base, step = self._index.item(number)
        if not size:
            out[...] = base
            return
        stored = np.ndarray(self._shape, _TYPES[size], self._bytes, start)[window]
        if size == 4:
            out[...] = stored
        else:
            _unpack(stored, base, step, out)

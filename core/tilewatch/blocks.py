"""Cutting up the work on a tile: the one place that does, for the library's calls and the daemon's stages.

A method *learns* a small model from a sample of the whole tile, *applies* it to each block, and *gathers* the
blocks' results. A block is a unit of work and never of statistics, so its size changes no result:

- What is applied gives each pixel the same bits in any block. A method that looks around it reads a halo. One
  whose arithmetic depends on its array's shape, as a product of matrices does, works in fixed `cells`.
- What is gathered is read from `Layers`, in `strips` that the tile's shape alone decides.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Integers

Shape = tuple[int, int]
Window = tuple[slice, slice]
Arrays = Mapping[str, NDArray[Any]]
Read = Callable[[Window], NDArray[Any]]  # gives an array whose last two axes are the window's
ReadBands = Callable[[Window], Arrays]
_T = TypeVar("_T")

BLOCK_SIZE = 512  # pixels a side: a second's work or less, of which a halo adds little
_DEPTH = 256  # values that a method may hold for each pixel of such a block, which come to 270 MB
_SLIVER = 1 / 4  # of a block: less is not worth its halo, and joins the block before it
_STRIP_PIXELS = 3_000_000  # 256 rows of the widest tile


def whole(shape: Sequence[int]) -> Window:
    return slice(0, shape[-2]), slice(0, shape[-1])


def shape_of(window: Window) -> Shape:
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def overlap(first: Window, second: Window) -> Window | None:
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )
    return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None


def within(window: Window, outer: Window) -> Window:
    """`window`, counted from the corner of `outer`."""
    rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, outer, strict=True))
    return rows, columns


def moved(window: Window, outer: Window) -> Window:
    """The reverse of `within`."""
    rows, columns = (slice(a.start + b.start, a.stop + b.start) for a, b in zip(window, outer, strict=True))
    return rows, columns


def with_halo(window: Window, halo: int, shape: Shape) -> Window:
    """So many pixels wider on each side, as far as the tile goes."""
    rows, columns = (
        slice(max(span.start - halo, 0), min(span.stop + halo, length))
        for span, length in zip(window, shape, strict=True)
    )
    return rows, columns


def centred_on(window: Window, side: int, shape: Shape) -> Window:
    """A square about its middle, moved as far as it must be to lie on the tile, and cut if it is too wide.

    >>> centred_on((slice(0, 2), slice(40, 60)), 10, (6, 100))
    (slice(0, 6, None), slice(45, 55, None))
    """

    def centred(span: slice, length: int) -> slice:
        start = max(min((span.start + span.stop - side) // 2, length - side), 0)
        return slice(start, min(start + side, length))

    return centred(window[0], shape[0]), centred(window[1], shape[1])


def _spans(length: int, side: int, sliver: float = 0) -> list[slice]:
    starts = range(0, max(length - int(sliver * side), 1), side)
    return [slice(start, stop) for start, stop in pairwise([*starts, length])]


def cells(shape: Sequence[int], side: int) -> list[Window]:
    """Squares from the top left corner. A block that is cut for such cells has the same ones as the tile."""
    return list(product(_spans(shape[-2], side), _spans(shape[-1], side)))


def strips(shape: Shape, depth: int = 1) -> list[Window]:
    """Whole rows, for one job that goes through a tile from top to bottom, with `depth` values a pixel."""
    rows = 2 ** int(math.log2(max(_STRIP_PIXELS / shape[1] / depth, 1)))  # as a file's own tiles are
    return [(span, slice(0, shape[1])) for span in _spans(shape[0], rows)]


def thinning(shape: Sequence[int], most: int) -> int:
    """The least step along both axes that leaves at most about so many pixels."""
    return max(math.ceil(math.sqrt(shape[0] * shape[1] / most)), math.ceil(max(shape) / most))


class Part(Protocol):
    """One block's arrays, wherever they are kept."""

    @property
    def names(self) -> Collection[str]: ...

    def read(self, name: str, window: Window | None = None) -> NDArray[Any]: ...


@dataclass(frozen=True)
class InMemory:
    arrays: Arrays

    @property
    def names(self) -> Collection[str]:
        return self.arrays.keys()

    def read(self, name: str, window: Window | None = None) -> NDArray[Any]:
        return self.arrays[name][..., *window] if window else self.arrays[name]


@dataclass(frozen=True)
class Layers:
    """What a method made of a tile's blocks. Nobody may write to what is read from it.

    Each block gives the same names. An array of one axis is a list, and any other ends in the block's axes.
    """

    shape: Shape
    windows: Sequence[Window]
    parts: Sequence[Part]

    @property
    def names(self) -> list[str]:
        return list(self.parts[0].names)

    def read(self, name: str, window: Window | None = None) -> NDArray[Any]:
        """By default the whole tile."""
        rows, columns = window = window or whole(self.shape)
        top, bottom, left, right = self._edges
        near = (top < rows.stop) & (bottom > rows.start) & (left < columns.stop) & (right > columns.start)
        joined = np.empty(0)
        for index in np.flatnonzero(near).tolist():
            shared = overlap(self.windows[index], window) or window
            values = self.parts[index].read(name, within(shared, self.windows[index]))
            if near.sum() == 1:
                return values
            if not joined.size:
                joined = np.empty((*values.shape[:-2], *shape_of(window)), values.dtype)
            joined[..., *within(shared, window)] = values
        return joined

    def reader(self, name: str) -> Read:
        return partial(self.read, name)

    def listed(self, name: str) -> NDArray[Any]:
        """The blocks' lists, in an order that depends on the cut: sort them, or add them up exactly."""
        return np.concatenate([each.read(name) for each in self.parts])

    @cached_property
    def _edges(self) -> Integers:
        return np.array([(a.start, a.stop, b.start, b.stop) for a, b in self.windows]).T


@dataclass(frozen=True)
class Blocks:
    """Runs a method's steps on a tile of this shape, here and one after another.

    The daemon has a kind that sends each step to a worker, so a step must be a function that can be pickled.

    >>> image = np.arange(12_000).reshape(100, 120)
    >>> layers = Blocks(image.shape, 64).apply(lambda window: {"twice": 2 * image[window]})
    >>> len(layers.windows), np.array_equal(layers.read("twice"), 2 * image)
    (4, True)
    """

    shape: Shape
    size: int = BLOCK_SIZE

    def cut(self, depth: int = 1, cell: int = 1) -> list[Window]:
        """Blocks of whole cells, which are smaller for a method that holds `depth` values for each pixel."""
        side = self.size
        while side > 1 and side**2 * depth > max(self.size, BLOCK_SIZE) ** 2 * _DEPTH:
            side //= 2
        side = max(side // cell, 1) * cell
        height, width = self.shape
        # On a narrow tile a block is longer instead.
        rows = _spans(height, side * max(side // width, 1), _SLIVER)
        columns = _spans(width, side * max(side // height, 1), _SLIVER)
        return list(product(rows, columns))

    def learn(self, step: Callable[..., _T], *arguments: Any) -> _T:
        """A step that runs once, and gives a small model."""
        return step(*arguments)

    def map(self, step: Callable[[Any], _T], items: Iterable[Any]) -> list[_T]:
        """A step that gives a small value for each item, such as a block."""
        return [step(each) for each in items]

    def keep(self, step: Callable[[Window], Arrays], windows: Sequence[Window]) -> Layers:
        return Layers(self.shape, windows, [InMemory(step(each)) for each in windows])

    def apply(self, step: Callable[[Window], Arrays], depth: int = 1, cell: int = 1) -> Layers:
        return self.keep(step, self.cut(depth, cell))

    def pick(
        self, step: Callable[[Window, Integers], NDArray[Any]], pixels: Integers, depth: int = 1
    ) -> NDArray[Any]:
        """The values of some pixels, on the last axis. `step` gives those of a block's, by their flat indices
        within it. `pixels` are flat indices in the tile, and there must be one.
        """
        rows, columns = np.divmod(pixels, self.shape[1])
        places = []
        asked = []
        for window in self.cut(depth):
            down = rows - window[0].start
            across = columns - window[1].start
            height, width = shape_of(window)
            own = np.flatnonzero((down >= 0) & (down < height) & (across >= 0) & (across < width))
            if len(own):
                places.append(own)
                asked.append((window, down[own] * width + across[own]))
        values = np.concatenate(self.map(partial(_unpacked, step), asked), axis=-1)
        return values.take(np.argsort(np.concatenate(places)), axis=-1)

    def sample(self, read: Read, pixels: Integers, depth: int = 1) -> NDArray[Any]:
        """As `pick`, from whole blocks."""
        return self.pick(partial(_picked, read), pixels, depth)

    def thinned(self, read: Read, step: int, depth: int = 1) -> NDArray[Any]:
        """Every so many rows and columns, from the first."""
        windows = self.cut(depth)
        return mosaic(windows, self.map(partial(_thinned, read, step), windows))


def mosaic(windows: Sequence[Window], parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """One array from a part for each of a tile's blocks, at any scale."""
    across = sum(window[0] == windows[0][0] for window in windows)
    return np.block([list(parts[first : first + across]) for first in range(0, len(parts), across)])


def _thinned(read: Read, step: int, window: Window) -> NDArray[Any]:
    rows, columns = window
    return read(window)[..., -rows.start % step :: step, -columns.start % step :: step].copy()


def _unpacked(step: Callable[..., _T], arguments: Sequence[Any]) -> _T:
    return step(*arguments)


def _picked(read: Read, window: Window, pixels: Integers) -> NDArray[Any]:
    values = read(window)
    return values.reshape(*values.shape[:-2], -1).take(pixels, axis=-1)

"""A set of a tile's pixels, as runs along its rows, so that its size follows its edge and not its area."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import Read, Shape, Window, shape_of, strips

SAMPLE = 16_384  # pixels that a model is learnt from: over a hundred are left if 1% of the tile is clear land


@dataclass(frozen=True, eq=False)
class Pixels:
    """`starts` and `stops` are flat indices, in rising order of the first. A run lies within one row.

    >>> pixels = Pixels.where(lambda window: np.eye(3, dtype=bool)[window], (3, 3))
    >>> len(pixels), pixels[slice(1, 3), slice(0, 2)].tolist(), pixels.sample().tolist()
    (3, [[False, True], [False, False]], [0, 4, 8])
    """

    starts: Integers
    stops: Integers
    shape: Shape

    @classmethod
    def every(cls, shape: Shape) -> "Pixels":
        starts = np.arange(shape[0], dtype=np.int32) * shape[1]
        return cls(starts, starts + shape[1], shape)

    @classmethod
    def where(cls, read: Read, shape: Shape, depth: int = 1) -> "Pixels":
        """Those for which a mask is true."""
        edges = []
        for window in strips(shape, depth):
            rows, columns = np.nonzero(np.diff(read(window), prepend=False, append=False))
            edges.append(((rows + window[0].start) * shape[1] + columns).astype(np.int32))
        starts, stops = (np.concatenate([each[end::2] for each in edges]) for end in (0, 1))
        return cls(starts, stops, shape)

    @classmethod
    def at(cls, indices: Integers, shape: Shape) -> "Pixels":
        return cls.joined([cls(indices, indices + 1, shape)])

    @classmethod
    def joined(cls, sets: Sequence["Pixels"]) -> "Pixels":
        """Their union."""
        starts = np.sort(np.concatenate([each.starts for each in sets]))
        stops = np.sort(np.concatenate([each.stops for each in sets]))
        new_row = starts[1:] % sets[0].shape[1] == 0
        apart = starts[1:] + new_row > stops[:-1]
        first = np.append(True, apart)[: len(starts)]
        return cls(starts[first], stops[np.roll(first, -1)], sets[0].shape)

    def __and__(self, other: "Pixels") -> "Pixels":
        return self.meeting(other)[0]

    def meeting(self, other: "Pixels") -> tuple["Pixels", Integers]:
        """Those that both have, and for each of their runs the one of these that it was cut from."""
        first = np.searchsorted(other.stops, self.starts, side="right")
        met = np.searchsorted(other.starts, self.stops) - first  # of the other's runs, by each of these
        ours = np.repeat(np.arange(len(met)), met)
        theirs = np.arange(len(ours)) + (first + met - met.cumsum())[ours]
        starts = np.maximum(self.starts[ours], other.starts[theirs])
        return Pixels(starts, np.minimum(self.stops[ours], other.stops[theirs]), self.shape), ours

    def __len__(self) -> int:
        return int(self.lengths.sum())

    @property
    def lengths(self) -> Integers:
        return self.stops - self.starts

    @cached_property
    def bounds(self) -> Window:
        """The smallest window that holds them all. There must be one."""
        rows, columns = np.divmod(self.starts, self.shape[1])
        right = (columns + self.lengths).max()
        return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns.min()), int(right))

    def only(self, runs: Mask | Integers) -> "Pixels":
        return Pixels(self.starts[runs], self.stops[runs], self.shape)

    def __getitem__(self, window: Window) -> Mask:
        if len(self) == self.shape[0] * self.shape[1]:
            return np.ones(shape_of(window), bool)
        return self.painted(window, np.broadcast_to(np.int8(1), self.starts.shape)).view(bool)

    def painted(self, window: Window, values: Integers) -> Integers:
        """An image with a value for each run, and 0 elsewhere. The runs must not overlap."""
        own = self._in_rows(window)
        height, width = shape_of(window)
        rows, columns = np.divmod(self.starts[own], self.shape[1])
        columns = columns - window[1].start
        steps = np.zeros((height, width + 1), values.dtype)
        for edge, sign in ((columns, 1), (columns + self.stops[own] - self.starts[own], -1)):
            np.add.at(steps, (rows - window[0].start, edge.clip(0, width)), sign * values[own])
        return np.asarray(steps[:, :-1].cumsum(axis=1, dtype=values.dtype))

    def sums(self, strip: Window, image: Floats | Mask) -> tuple[slice, Floats]:
        """Which runs lie in a strip of whole rows, and an image's sum over each."""
        own = self._in_rows(strip)
        edges = np.column_stack([self.starts[own], self.stops[own]]).ravel() - strip[0].start * self.shape[1]
        return own, np.add.reduceat(np.append(image, False), edges, dtype=np.float64)[::2]

    def _in_rows(self, window: Window) -> slice:
        ends = np.array([window[0].start, window[0].stop], self.starts.dtype) * self.shape[1]
        return slice(*np.searchsorted(self.starts, ends))

    def sample(self, most: int = SAMPLE) -> Integers:
        """The flat indices of all, or of one from each of so many equal stretches."""
        ranks = np.arange(min(len(self), most))
        if len(self) > most:
            # Drawn by lot, since an even step could fall in with a sensor's stripes.
            edges = np.arange(most + 1) * len(self) // most
            ranks = edges[:-1] + (np.random.default_rng(0).random(most) * np.diff(edges)).astype(int)
        return self.ranked(ranks)

    def ranked(self, ranks: Integers) -> Integers:
        """The flat indices of those that have these places in reading order."""
        ends = np.cumsum(self.lengths)
        runs = np.searchsorted(ends, ranks, side="right")
        return np.asarray(self.stops[runs] - ends[runs] + ranks)

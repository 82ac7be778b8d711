"""Numbered sets of pixels, such as connected patches and zones: their sizes, means and outlines."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from tilewatch.arrays import Floats, Integers, ratio
from tilewatch.blocks import Read, Window, overlap, strips
from tilewatch.granules.grid import LONLAT, Grid, reproject
from tilewatch.kernels import kernel
from tilewatch.pixels import Pixels

MOST_RUNS = 200_000  # that are outlined at once, which is about 15 MB of GeoJSON


@dataclass(frozen=True, eq=False)
class Patches:
    """`owners` has the number of each run's patch, from 0. Results for each patch follow that order.

    >>> image = np.array([[1.0, 3, 0, 5], [0, 2, 0, 0]])
    >>> patches = Patches.find(Pixels.where(lambda window: image[window] > 0, image.shape))
    >>> patches.sizes.tolist(), patches.mean(lambda window: image[window]).tolist()
    ([3, 1], [2.0, 5.0])
    """

    pixels: Pixels
    owners: Integers
    count: int

    @classmethod
    def find(cls, pixels: Pixels, min_pixels: int = 1) -> "Patches":
        """Pixels that share an edge belong together. The patches come in reading order."""
        owners = _connected(pixels.starts, pixels.stops, pixels.shape[1])
        every = cls(pixels, owners, int(owners.max(initial=-1)) + 1)
        return every if min_pixels == 1 else every.only(np.flatnonzero(every.sizes >= min_pixels))

    @classmethod
    def of(cls, sets: Sequence[Pixels]) -> "Patches":
        """These may overlap."""
        starts = np.concatenate([each.starts for each in sets])
        stops = np.concatenate([each.stops for each in sets])
        owners = np.repeat(np.arange(len(sets), dtype=np.int32), [len(each.starts) for each in sets])
        order = np.argsort(starts, kind="stable")
        return cls(Pixels(starts, stops, sets[0].shape).only(order), owners[order], len(sets))

    def only(self, chosen: Integers | Sequence[int]) -> "Patches":
        numbers = np.full(self.count, -1, np.int32)
        numbers[chosen] = np.arange(len(chosen))
        owners = numbers[self.owners]
        return Patches(self.pixels.only(owners >= 0), owners[owners >= 0], len(chosen))

    def __iter__(self) -> Iterator[Pixels]:
        ends = np.bincount(self.owners, minlength=self.count).cumsum()
        return map(self.pixels.only, np.split(np.argsort(self.owners, kind="stable"), ends)[:-1])

    @cached_property
    def sizes(self) -> Integers:
        sizes = np.zeros(self.count, np.int32)
        np.add.at(sizes, self.owners, self.pixels.lengths)
        return sizes

    def hectares(self, grid: Grid) -> Floats:
        return np.bincount(self.owners, grid.ground.of_runs(self.pixels), self.count).astype(float)

    def labels(self, window: Window) -> Integers:
        """An image in which the patches count from 1."""
        return self.pixels.painted(window, self.owners + 1)

    def mean(self, read: Read) -> Floats:
        """Of each patch's pixels that have a value. NaN where none has."""
        return self.means(lambda window: [read(window)], 1)[0, ...]

    def means(self, read: Callable[[Window], Iterable[Floats]], images: int) -> Floats:
        """As `mean`, of so many images, which are on axis 0."""
        sums, counts = np.zeros((2, images, self.count))
        for strip in strips(self.pixels.shape) if self.count else ():
            for index, image in enumerate(read(strip)):
                for totals, values in ((sums, np.nan_to_num(image)), (counts, np.isfinite(image))):
                    runs, own = self.pixels.sums(strip, values)
                    totals[index] += np.bincount(self.owners[runs], own, self.count)
        return ratio(sums, counts)

    def outlines(self, grid: Grid) -> list[dict[str, Any]]:
        """GeoJSON shapes in longitude and latitude, wound as RFC 7946 asks. The patches must not overlap."""
        pieces = defaultdict(list)
        for strip in strips(grid.shape) if self.count else ():
            if window := overlap(strip, self.pixels.bounds):
                labels = self.labels(window)
                corner = Affine.translation(window[1].start, window[0].start)
                for piece, label in features.shapes(labels, labels > 0, transform=corner):
                    pieces[int(label)].append(shapely.geometry.shape(piece))
        shapes = [shapely.union_all(own) if own[1:] else own[0] for _, own in sorted(pieces.items())]
        placed = shapely.transform(shapes, lambda xy: xy * [grid.dx, -grid.dy] + [grid.left, grid.top])
        lonlat = shapely.transform(reproject(placed, grid.wkt, LONLAT), lambda xy: xy.round(7))
        wound = shapely.orient_polygons([cut_at_antimeridian(each) for each in lonlat])
        return [shapely.geometry.mapping(each) for each in wound]


@kernel
def _connected(starts: Integers, stops: Integers, width: int) -> Integers:
    """The number of each run's patch."""
    labels = np.arange(len(starts), dtype=np.int32)
    first = 0  # of the runs that can touch this one from above
    for run in range(len(starts)):
        while stops[first] + width <= starts[run]:
            first += 1
        above = first
        while starts[above] + width < stops[run]:
            join(labels, above, run)
            above += 1
    return number(labels)


@kernel
def join(labels: Integers, one: int, other: int) -> None:
    """Put two things in one set. Each of `labels` points to an earlier member of its set, or to itself."""
    first = _root(labels, one)
    second = _root(labels, other)
    labels[max(first, second)] = min(first, second)


@kernel
def _root(labels: Integers, index: int) -> int:
    while labels[index] != index:
        labels[index] = labels[labels[index]]
        index = labels[index]
    return index


@kernel
def number(labels: Integers) -> Integers:
    """The sets that `join` has made, counted from 0 in the order of their first members."""
    count = 0
    for index in range(len(labels)):
        if labels[index] == index:
            labels[index] = count
            count += 1
        else:
            labels[index] = labels[labels[index]]
    return labels


def cut_at_antimeridian(polygon: Any) -> Any:
    """In two, if it crosses the antimeridian."""
    west, _, east, _ = polygon.bounds
    if east - west > 180:
        polygon = shapely.transform(polygon, lambda xy: xy + (xy[:, :1] < 0) * [360, 0])
    elif east <= 180:
        return polygon
    near, far = (polygon.buffer(0) & shapely.box(edge, -90, edge + 360, 90) for edge in (-180, 180))
    halves = (near, shapely.transform(far, lambda xy: xy - [360, 0]))
    return shapely.union_all([part for part in shapely.get_parts(halves) if part.area])


def outline_of(pixels: Pixels, grid: Grid) -> dict[str, Any]:
    """One GeoJSON shape. If it would be too intricate to open, it is drawn around coarser pixels."""
    while len(pixels.starts) > MOST_RUNS:
        grid = grid.coarsened(2)
        rows, columns = np.divmod(pixels.starts, pixels.shape[1])
        # Each coarse pixel goes by the first of its four.
        starts, stops = (
            rows // 2 * grid.width + (each + 1) // 2 for each in (columns, columns + pixels.lengths)
        )
        kept = (rows % 2 == rows[0] % 2) & (starts < stops)
        pixels = Pixels.joined([Pixels(starts, stops, grid.shape).only(kept)])
    return Patches.of([pixels]).outlines(grid)[0]

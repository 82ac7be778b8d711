"""Connected patches of pixels: their outlines, sizes and means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import shapely
from rasterio import features

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.granules.grid import LONLAT, Grid, reproject


@dataclass(frozen=True)
class Patches:
    """Patches are numbered from 1 in `labels`, in reading order. Per-patch results follow that order."""

    labels: Integers
    count: int
    grid: Grid

    @classmethod
    def find(cls, mask: Mask, grid: Grid, min_pixels: int = 1) -> "Patches":
        """Pixels that share an edge belong together."""
        labels, _ = scipy.ndimage.label(mask)
        large = np.bincount(labels.ravel()) >= min_pixels
        labels, count = scipy.ndimage.label(mask & large[labels])
        return cls(labels, count, grid)

    @property
    def pixels(self) -> Integers:
        return np.bincount(self.labels.ravel(), minlength=self.count + 1)[1:]

    @property
    def hectares(self) -> Floats:
        return self.pixels * self.grid.pixel_hectares

    def mean(self, values: Floats) -> Floats:
        totals = np.bincount(self.labels.ravel(), values.ravel(), self.count + 1)[1:]
        return np.asarray(totals / self.pixels)

    def outlines(self) -> list[dict[str, Any]]:
        """GeoJSON polygons in longitude and latitude, wound as RFC 7946 asks."""
        shapes = features.shapes(self.labels.astype(np.int32), self.labels > 0, transform=self.grid.transform)
        polygons = [shapely.geometry.shape(shape) for shape, _ in sorted(shapes, key=lambda each: each[1])]
        lonlat = (
            shapely.transform(reproject(each, self.grid.wkt, LONLAT), lambda xy: xy.round(7))
            for each in polygons
        )
        return [
            shapely.geometry.mapping(shapely.orient_polygons(cut_at_antimeridian(each))) for each in lonlat
        ]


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


def outline_of(pixels: Integers, grid: Grid) -> dict[str, Any]:
    """One GeoJSON shape around pixels that are given by their flat indices."""
    rows, columns = np.divmod(pixels, grid.width)
    window = slice(int(rows.min()), int(rows.max()) + 1), slice(int(columns.min()), int(columns.max()) + 1)
    mask = np.zeros(grid.crop(window).shape, bool)
    mask[rows - rows.min(), columns - columns.min()] = True
    parts = shapely.get_parts(
        [shapely.geometry.shape(e) for e in Patches.find(mask, grid.crop(window)).outlines()]
    )
    return dict(shapely.geometry.mapping(parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))))

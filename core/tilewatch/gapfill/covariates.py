"""Weather stations' readings, spread over a tile to help its fills."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Read, Window
from tilewatch.gapfill.spline import Spline, fit_spline
from tilewatch.granules.grid import LONLAT, Grid, transformer

FEWEST_STATIONS = 5  # a plane and a slope in elevation take four

Place = tuple[float, float, float | None]  # longitude and latitude in degrees, and elevation in metres


@dataclass(frozen=True)
class BetweenStations:
    """A spline, which is linear in `heights` if the tile's and every station's elevation is known."""

    spline: Spline
    heights: Read | None
    mean_height: float
    limits: tuple[float, float]

    @classmethod
    def fit(
        cls, readings: Sequence[tuple[Place, float]], grid: Grid, heights: Read | None
    ) -> "BetweenStations":
        lon, lat, height = np.array([place for place, _ in readings], float).T
        values = np.array([value for _, value in readings])
        x, y = transformer(LONLAT, grid.wkt).transform(lon, lat)
        knots = np.column_stack([(grid.top - y) / grid.dy - 0.5, (x - grid.left) / grid.dx - 0.5])
        # Two stations on one spot would make the spline singular.
        knots += np.linspace(0, 1e-3, len(knots))[:, None]
        heights = heights if np.isfinite(height).all() else None
        spline = fit_spline(
            knots, values, covariates=(height[:, None] - height.mean()) / 100 if heights else None
        )
        return cls(
            spline, heights, height.mean(), (values.min() - np.ptp(values), values.max() + np.ptp(values))
        )

    def __call__(self, window: Window) -> Floats:
        surface = self.spline(*np.ogrid[window])
        if self.heights:
            surface += self.spline.slopes[0] * (self.heights(window) - self.mean_height) / 100
        return np.asarray(np.clip(surface, *self.limits))

"""Naming the zones that a finding touches, with its hectares in each."""

import json
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import shapely

from tilewatch.granules.grid import Grid
from tilewatch.zones import Overlay, on_grid
from tilewatchd.config.zones import Zones
from tilewatchd.store.digests import digest
from tilewatchd.store.ledger import Row

_KEYS = ("zones", "zone_hectares")


class Locator:
    """For one tile. It remembers each outline's zones, since every refresh reports all findings again."""

    def __init__(self, zones: Zones | None, grid: Grid) -> None:
        self._zones, self._grid = zones or Zones((), (), 0), grid
        self._known: dict[str, dict[str, float]] = {}

    def __call__(self, row: Row) -> Row:
        """The finding with the zones of today's config in its details, the largest part first."""
        details = {name: each for name, each in json.loads(row["details"]).items() if name not in _KEYS}
        if self._zones.names and (hectares := self._hectares(row["geometry"])):
            details |= {"zones": list(hectares), "zone_hectares": hectares}
        return row | {"details": json.dumps(details)}

    @cached_property
    def _overlay(self) -> Overlay:
        return Overlay(on_grid(np.array(self._zones.shapes), self._grid), self._grid)

    def _hectares(self, geometry: str) -> dict[str, float]:
        if (key := digest(geometry)) not in self._known:
            shared = {} if geometry == "null" else self._overlay.hectares(shapely.from_geojson(geometry))
            rounded = [(self._zones.names[zone], _rounded(area)) for zone, area in shared.items()]
            self._known[key] = dict(sorted(rounded, key=lambda each: -each[1]))
        return self._known[key]


def _rounded(hectares: float) -> float:
    """As an alert's own hectares, but never to nothing."""
    return round(hectares, 2) if hectares >= 0.01 else max(round(hectares, 4), 0.0001)


def summed_up(hectares: Mapping[str, float], most: int = 5) -> str:
    """An alert's zones in a line.

    >>> summed_up({"North": 2.5, "East": 0.25, "West": 0.1}, most=2)
    'North (2.5 ha), East (0.25 ha) and 1 more'
    """
    named = ", ".join(f"{name} ({area:,g} ha)" for name, area in list(hectares.items())[:most])
    return named + f" and {len(hectares) - most:,} more" * (len(hectares) > most)

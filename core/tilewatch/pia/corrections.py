"""Bringing each sensor to the reference: which way, through which others, and what that does to an image."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import REFLECTANCES, VARIABLES, compute
from tilewatch.pia.pairs import Link
from tilewatch.pia.sensors import UNCHANGED, WORST_ERROR, Line

# Temperatures are left alone: sensors that pass at different hours are both right.
CORRECTABLE = (*REFLECTANCES, "ndvi", "evi")


class Method(StrEnum):
    PAIRS = "near-simultaneous looks"
    AREAS = "invariant areas"
    BANDS = "its corrected bands"


@dataclass(frozen=True)
class Chain:
    """`line` takes a sensor to the last of `path`, by way of the rest. `method` is that of the first step.

    `interval` is the sum of those of its steps that change nothing, as in a `Link`.
    """

    line: Line = UNCHANGED
    path: tuple[str, ...] = ()
    method: Method | None = None
    error: float = 0
    interval: tuple[float, float] = (0, 0)


def chains(
    sensors: Sequence[str],
    links: Mapping[tuple[str, str], Link],
    areas: Mapping[str, Line],
    wide_swath: Collection[str] = (),
) -> dict[str, Chain]:
    """For one band, each sensor's chain to the first. `areas` has the lines that invariant areas give.

    Pairs of looks come first: they see the tile's own land, and a difference between two sensors' filters
    is not the same on leaves as on rock. But `wide_swath` sensors see a pair from different angles, which
    only the regression over the areas allows for.

    A sensor that nothing joins to the first has an empty path, and later ones may be brought to it.

    >>> links = {("L7", "L5"): Link(Line(2, 0), 0.01), ("L7", "L8"): Link(Line(4, 0), 0.01)}
    >>> found = chains(["L5", "L7", "L8"], links, {})["L8"]
    >>> found.line.gain, found.path
    (0.5, ('L7', 'L5'))
    """
    both_ways = {(b, a): each.reversed() for (a, b), each in links.items()} | dict(links)
    by_areas = {name: Chain(line, (sensors[0],), Method.AREAS, WORST_ERROR) for name, line in areas.items()}
    placed = {sensors[0]: Chain()}
    placed |= {name: each for name, each in by_areas.items() if {name, sensors[0]} & set(wide_swath)}
    # Earlier sensors are placed first, so that a newcomer leaves their chains as they were.
    while waiting := [name for name in sensors if name not in placed]:
        offers = [(name, each) for name in waiting if (each := _by_pairs(name, placed, both_ways))]
        offers += [(name, by_areas[name]) for name in waiting if name in by_areas]
        name, chain = offers[0] if offers else (waiting[0], Chain())
        # Pairs that are too scattered to show anything give way to areas that do.
        vague = chain.method == Method.PAIRS and both_ways[name, chain.path[0]].vague
        placed[name] = by_areas.get(name, chain) if vague else chain
    return placed


def _by_pairs(name: str, placed: Mapping[str, Chain], links: Mapping[tuple[str, str], Link]) -> Chain | None:
    """The surest."""
    offers = (
        Chain(
            step.line.then(rest.line),
            (other, *rest.path),
            Method.PAIRS,
            float(np.hypot(step.error, rest.error)),
            _summed(step.interval or (0, 0), rest.interval),
        )
        for other, rest in placed.items()
        if (step := links.get((name, other)))
    )
    return min(offers, key=lambda each: each.error, default=None)


def _summed(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    middle = (sum(first) + sum(second)) / 2
    reach = math.hypot(first[1] - first[0], second[1] - second[0]) / 2
    return middle - reach, middle + reach


@dataclass(frozen=True)
class Correction:
    """Of one sensor. `following` are its index layers that have no line, and move as its bands' index does.

    >>> brighter = Correction((("nir", Line(2, 0)),), following=("ndvi",))
    >>> layers = {"red": np.array([0.1]), "nir": np.array([0.1]), "ndvi": np.array([0.1])}
    >>> brighter.apply(layers)["ndvi"].round(3).item()
    0.433
    """

    lines: tuple[tuple[str, Line], ...] = ()
    following: tuple[str, ...] = ()

    def needs(self, bands: Collection[str]) -> set[str]:
        """The layers to read, for these to be corrected."""
        return {*bands, *(band for name in self.following if name in bands for band in VARIABLES[name].bands)}

    def apply(self, layers: Mapping[str, Floats]) -> dict[str, Floats]:
        changed = {name: line(layers[name]) for name, line in self.lines if name in layers}
        for name in self.following:
            if layers.keys() >= {name, *VARIABLES[name].bands}:
                before = {band: layers[band] for band in VARIABLES[name].bands}
                after = {band: changed.get(band, values) for band, values in before.items()}
                shift = compute(name, after) - compute(name, before)
                changed[name] = (layers[name] + shift).astype(layers[name].dtype)
        indices = (name for name in changed if VARIABLES[name].formula)
        return {**layers} | changed | {name: changed[name].clip(*VARIABLES[name].limits) for name in indices}

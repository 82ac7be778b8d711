"""The pixel test of each image: a mask of the cloud, haze, shadow and impossible values that QA left."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.granules.flags import is_look
from tilewatch.granules.grid import Grid, Window, within
from tilewatch.screening.neighbours import REACH, SEASON_YEARS, choose_neighbours, is_provisional
from tilewatch.screening.pixels import HALO, Spoilt, find_spoilt, is_mostly_spoilt, tested_bands
from tilewatchd.planning.history import EVERY, span
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.screening import PIXELS, VARIOGRAMS
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation, write_mask
from tilewatchd.store.recent import RECENT
from tilewatchd.store.state import LOOKS

_PIXELS_AT_ONCE = 320_000  # with twenty neighbours, about 110 MB


def _clear_values(
    observation: Observation, grid: Grid, bands: Sequence[str], window: Window
) -> dict[str, Floats]:
    image = observation.read(grid, bands, window, angles=False)
    hiding = np.where(is_look(image.flags), np.float32(0), np.float32("nan"))
    return {name: values + hiding for name, values in image.bands.items()}


def find_mask(
    out: Path, observation: Observation, neighbours: Sequence[Observation], bands: Sequence[str], frame: Frame
) -> dict[str, Any]:
    """Gives the number of pixels that QA kept, and of those spoilt for each reason."""
    grid, offsets = frame.grid, [(each.date - observation.date).days for each in neighbours]
    spoilt, clear = np.zeros(grid.shape, np.uint8), 0
    # An image has most of its neighbours in common with the next.
    read = partial(RECENT.recall, _clear_values)
    for rows, columns in grid.strips(_PIXELS_AT_ONCE):
        wider = slice(max(rows.start - HALO, 0), min(rows.stop + HALO, grid.height)), columns
        image, own = read(observation, grid, bands, wider), within((rows, columns), wider)
        if count := int(np.isfinite([each[own] for each in image.values()]).all(axis=0).sum()):
            others = [read(each, grid, bands, wider) for each in neighbours]
            spoilt[rows], clear = (
                find_spoilt(image, others, offsets, max(grid.pixel_metres))[own],
                clear + count,
            )
    counts = np.bincount(spoilt.ravel(), minlength=len(Spoilt))
    if spoilt.any():
        name = f"{observation.date}_{hashlib.sha256(spoilt.tobytes()).hexdigest()[:24]}"
        write_mask(out / f"{LOOKS}{observation.date.year}/{name}_{observation.product}.npz", spoilt)
    dropped = grid.height > 1 and is_mostly_spoilt(int(counts[1:].sum()), clear)
    reasons = {each.name.lower(): int(counts[each]) for each in Spoilt if each and counts[each]}
    return {"clear": clear, "spoilt": reasons, "dropped": dropped}


@cache
def _tested(layers: frozenset[str]) -> tuple[str, ...]:
    return tuple(tested_bands(layers))


@derived
def _testable(view: View, year: int) -> dict[str, list[tuple[Observation, int]]]:
    """The images that have clear pixels, with their number, by family of products and tested bands."""
    settings, measured, kinds = view.tile.settings.screening, view.needs(VARIOGRAMS, year), defaultdict(list)
    for each in view.observations(year):
        clear = measured[each.key].value["clear"] if each.key in measured else 0
        if clear and _tested(each.layers) and settings.overruled(each.date, each.product) is not False:
            family = view.tile.products[each.product].family or each.product
            kinds[" ".join((family, *_tested(each.layers)))].append((each, clear))
    return dict(kinds)


def _to_test(view: View, year: int) -> list[Key]:
    """One that the user has accepted is not."""
    images = (each for own in _testable(view, year).values() for each, _ in own)
    return [
        each.key for each in images if not view.tile.settings.screening.overruled(each.date, each.product)
    ]


@remembered
def _first_image(view: View, kind: str) -> tuple[Observation, int]:
    return next(own[0] for year in view.years() if (own := _testable(view, year).get(kind)))


@derived
def _neighbours(view: View, year: int) -> dict[Key, list[Observation]]:
    """For each image that is to be tested."""
    tested, found = set(_to_test(view, year)), {}
    for kind, images in _testable(view, year).items():
        first = _first_image(view, kind)
        # Only a young record borrows from the years that follow.
        years = range(year - SEASON_YEARS - 1, max(year + 1, first[0].date.year + SEASON_YEARS + 1) + 1)
        near = [e for own in years if own in view.years() for e in _testable(view, own).get(kind, ())]
        near = near if near[0] == first else [first, *near]
        days, clear = np.array([(each.date.toordinal(), count) for each, count in near]).T
        for each, _ in images:
            if each.key in tested:
                found[each.key] = [near[i][0] for i in choose_neighbours(each.date.toordinal(), days, clear)]
    return found


@remembered
def provisional(view: View, year: int) -> list[Key]:
    """The year's images whose test still waits for later ones."""
    if view.why_off(PIXELS) or year < view.years()[-1] - 1:
        return []
    newest = span(view, EVERY)[1]
    return [
        key
        for key, others in _neighbours(view, year).items()
        if (age := (newest - key.date).days) <= REACH
        and is_provisional([(each.date - key.date).days for each in others], age)
    ]


@derived
def masked(view: View, year: int) -> list[Observation]:
    """The observations with their masks, less those that are mostly spoilt or whose test has failed."""
    if view.why_off(PIXELS):
        return view.observations(year)
    results, tested, kept = view.results(PIXELS, year), set(_to_test(view, year)), []
    for each in view.observations(year):
        if each.key not in tested:
            kept.append(each)
        elif (result := results.get(each.key)) and not result.value["dropped"]:
            name = next(iter(result.files), None)
            kept.append(each.masked(view.state.result_path(view.tile.name, name)) if name else each)
    return kept


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.screening
    require(settings.enabled and settings.pixels, SWITCHED_OFF)
    require(settings.method == "anomaly", 'the screening method is "paper"')
    testable = any(tested_bands(each.bands) for each in view.tile.products.values())
    require(testable, "temperature has no pixel test, since a cold spell looks like cloud")
    neighbours = _neighbours(view, year)
    for each in (each for each in view.observations(year) if each.key in neighbours):
        inputs = {"observation": each, "neighbours": neighbours[each.key], "bands": _tested(each.layers)}
        yield Task(each.key, find_mask, inputs | {"frame": view.frame.unmasked})


STAGE = Stage(PIXELS, 1, _plan, yearly=True)

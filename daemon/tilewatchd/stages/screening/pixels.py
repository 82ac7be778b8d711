"""The pixel test of each image: a mask of the cloud, haze, shadow and impossible values that QA left."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Blocks, Window
from tilewatch.granules.flags import is_look
from tilewatch.granules.grid import Grid
from tilewatch.screening.images import Suspect, Tested, run_pixel_test
from tilewatch.screening.neighbours import REACH, SEASON_YEARS, choose_neighbours, is_provisional
from tilewatch.screening.pixels import is_mostly_spoilt, tested_bands
from tilewatchd.planning.history import EVERY, span
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.screening import PIXELS, VARIOGRAMS
from tilewatchd.store.digests import file_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import write_layers
from tilewatchd.store.observations import Observation
from tilewatchd.store.recent import RECENT
from tilewatchd.store.results import Result

_BATCH = 24  # images, which then read little more than two neighbours each


def _clear_values(
    observation: Observation, grid: Grid, bands: Sequence[str], window: Window
) -> dict[str, Floats]:
    image = observation.read(grid, bands, window, angles=False)
    hiding = np.where(is_look(image.flags), np.float32(0), np.float32("nan"))
    return {name: values + hiding for name, values in image.bands.items()}


def _recent_values(
    observation: Observation, grid: Grid, bands: Sequence[str], window: Window
) -> dict[str, Floats]:
    """An image has most of its neighbours in common with the next."""
    return RECENT.recall(_clear_values, observation, grid, bands, window)


@dataclass(frozen=True)
class Trial:
    """`one_sky` says that its pixels were seen together, unlike a composite's or scattered points."""

    observation: Observation
    neighbours: Sequence[Observation]
    bands: Sequence[str]
    frame: Frame
    one_sky: bool

    @property
    def suspect(self) -> Suspect:
        every = self.observation, *self.neighbours
        image, *others = (partial(_recent_values, each, self.frame.grid, self.bands) for each in every)
        return Suspect(image, others, [(each.date - self.observation.date).days for each in self.neighbours])


def find_mask(blocks: Blocks, batch: Sequence[Trial]) -> Iterator[Gather]:
    tests = run_pixel_test(blocks, [each.suspect for each in batch], max(batch[0].frame.grid.pixel_metres))
    for trial, tested in zip(batch, tests, strict=True):
        yield partial(_gather, trial, tested)


def _gather(trial: Trial, tested: Tested, out: Path) -> dict[str, Any]:
    """Gives the number of pixels that QA kept, and of those spoilt for each reason."""
    if tested.spoilt:
        key = trial.observation.key
        path = out / f"work/masks/{key.year}/{key}"
        write_layers(path, trial.frame.grid.shape, {"spoilt": tested.read})
        path.rename(f"{path}_{file_digest(path)}.layers")
    return {
        "clear": tested.clear,
        "spoilt": {why.name.lower(): count for why, count in tested.spoilt.items()},
        "dropped": trial.one_sky and is_mostly_spoilt(sum(tested.spoilt.values()), tested.clear),
    }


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


def mask_file(view: View, tested: Result | None) -> Path | None:
    """None unless the test found something."""
    return view.state.result_path(view.tile.name, *tested.files) if tested and tested.files else None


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
            mask = mask_file(view, result)
            kept.append(each.masked(mask) if mask else each)
    return kept


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.screening
    require(settings.enabled and settings.pixels, SWITCHED_OFF)
    require(settings.method == "anomaly", 'the screening method is "paper"')
    testable = any(tested_bands(each.bands) for each in view.tile.optical.values())
    require(testable, "temperature has no pixel test, since a cold spell looks like cloud")
    neighbours = _neighbours(view, year)
    for number, each in enumerate(each for each in view.observations(year) if each.key in neighbours):
        one_sky = view.frame.grid.height > 1 and view.tile.products[each.product].days == 1
        trial = Trial(each, neighbours[each.key], _tested(each.layers), view.frame.unmasked, one_sky)
        yield Task(each.key, find_mask, {"trial": trial}, batch=(year, number // _BATCH))


STAGE = Stage(PIXELS, 4, _plan, [VARIOGRAMS], yearly=True)

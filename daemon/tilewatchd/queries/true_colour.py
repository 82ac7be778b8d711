"""A tile's images as the eye would see them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from shapely.geometry import box

from tilewatch.arrays import Floats
from tilewatch.blocks import Blocks, Read, Window, centred_on, moved, shape_of
from tilewatch.granules.flags import is_look
from tilewatch.granules.grid import Grid
from tilewatchd.figures import maps
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.stages.screening import PIXELS, USE
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import write_raster
from tilewatchd.store.results import merged

WORTH_SHOWING = 0.3  # of the tile clear: below that, a step of the slider shows mostly cloud
_SAMPLED_IMAGES, _SAMPLED_SIDE = 7, 256  # enough for a median that a snowy or hazy image does not move
# Reflectance that is drawn white: dark forest needs the first, and bright desert the second.
_WHITES = 0.1, 0.6


def colour_bands(observation: Observation) -> Sequence[str]:
    """The bands to draw as red, green and blue. None of them if it has too few for a colour picture."""
    bands = maps.quicklook_bands(sorted(observation.layers))
    return bands if len(bands) == 3 else ()


def colour_title(observation: Observation) -> str:
    if observation.radar:
        return "Radar"
    return "True colour" if "blue" in colour_bands(observation) else "False colour"


def read_thinned(
    observation: Observation, grid: Grid, bands: Sequence[str], window: Window, longest_side: int
) -> dict[str, Floats]:
    def read(part: Window) -> Floats:
        image = observation.read(grid, bands, part, angles=False)
        return np.array([image.bands[name] for name in bands])

    return dict(zip(bands, thinned(read, window, longest_side), strict=True))


def thinned(read: Read, window: Window, longest_side: int) -> np.ndarray:
    step = math.ceil(max(shape_of(window)) / longest_side)
    return Blocks(shape_of(window)).thinned(lambda part: read(moved(part, window)), step)


def in_colour(view: View, years: Sequence[int], least_share: float = 0) -> list[Observation]:
    """The images that the products use, each with its mask."""
    found = []
    for year in (year for year in years if year in view.years()):
        uses, tested = merged(view.results(USE, year)), view.results(PIXELS, year)
        for each in view.observations(year):
            if uses.get(each.key, {}).get("used_fraction", 0) > least_share and colour_bands(each):
                mask = next(iter(tested[each.key].files), None) if each.key in tested else None
                found.append(each.masked(view.state.result_path(view.tile.name, mask)) if mask else each)
    return found


def white_of(grid: Grid, images: Sequence[Observation], window: Window) -> float:
    """A little above the brightest clear ground."""
    brightest = []
    for each in images:
        bands = colour_bands(each)
        image = each.read(grid, bands, window)
        values = np.concatenate([image.bands[name][is_look(image.flags, name)] for name in bands])
        if np.isfinite(values).any():
            brightest.append(1.3 * np.nanpercentile(values, 99.5))
    least = (
        _WHITES[0] if "blue" in colour_bands(images[0]) else 0.45
    )  # leaves are that bright in the infrared
    return round(float(np.clip(np.median(brightest or [maps.WHITE]), least, _WHITES[1])), 3)


def describe_colour(view: View) -> Report | None:
    """The images for the map's slider, and one brightness for them all. None if the tile has no colours."""
    if not (images := in_colour(view, view.years(), WORTH_SHOWING)):
        return None
    grid, sample = view.frame.grid, images[:: math.ceil(len(images) / _SAMPLED_IMAGES)]
    return {
        "title": colour_title(images[-1]),
        "white": white_of(grid, sample, square_around(grid, box(*grid.bounds).centroid, _SAMPLED_SIDE)),
        "products": {str(each.date): each.product for each in images},
    }


def square_around(grid: Grid, outline: Any, least_side: int) -> Window:
    """Twice as wide as the outline, and moved as far as it must be to lie on the grid."""
    spans = grid.window(outline.bounds)
    side = max(least_side, *(2 * (each.stop - each.start) for each in spans))
    return centred_on(spans, side, grid.shape)


def write_colour(path: Path, observation: Observation, grid: Grid) -> None:
    """The three bands of its picture, as reflectance, in the order red, green and blue."""
    bands = colour_bands(observation)
    # With only red and NIR, red stands in for blue too.
    names = {name + "_again" * (name in bands[:place]): name for place, name in enumerate(bands)}

    def read(name: str, window: Window) -> Floats:
        return observation.read(grid, [names[name]], window, angles=False).bands[names[name]]

    write_raster(path, grid, read, dict.fromkeys(names, "1"), measured=True)

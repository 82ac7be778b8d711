"""A tile's images as the eye would see them, and the two that show an alert's place before and after."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from rasterio import features
from shapely.affinity import affine_transform
from shapely.geometry import box, shape

from tilewatch.arrays import Floats, Mask
from tilewatch.blocks import Blocks, Read, Window, moved, shape_of
from tilewatch.granules.flags import is_look
from tilewatch.granules.grid import Grid
from tilewatch.zones import on_grid
from tilewatchd.config.tiles import Tile
from tilewatchd.figures import DRAWING, maps
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.tiles import stored_view
from tilewatchd.stages.screening import PIXELS, USE
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import merged
from tilewatchd.store.state import State

_WORTH_SHOWING = 0.3  # of the tile clear: below that, a step of the slider shows mostly cloud
_SAMPLED_IMAGES, _SAMPLED_SIDE = 7, 256  # enough for a median that a snowy or hazy image does not move
# Reflectance that is drawn white: dark forest needs the first, and bright desert the second.
_WHITES = 0.1, 0.6
_CLEAR_ENOUGH, _TOO_CLOUDY = 0.9, 0.3  # of an alert's place
_MOST_TRIED = 40  # images for each side: more than a month of daily ones
_LEAST_SIDE, _LONGEST_SIDE = 40, 600  # pixels: enough to find one's bearings, and what the picture can show
_YEAR = 365


def colour_bands(observation: Observation) -> Sequence[str]:
    """The bands to draw as red, green and blue. None of them if it has too few for a colour picture."""
    bands = maps.quicklook_bands(sorted(observation.layers))
    return bands if len(bands) == 3 else ()


def colour_title(observation: Observation) -> str:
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


def _in_colour(view: View, years: Sequence[int], least_share: float = 0) -> list[Observation]:
    """The images that the products use, each with its mask."""
    found = []
    for year in (year for year in years if year in view.years()):
        uses, tested = merged(view.results(USE, year)), view.results(PIXELS, year)
        for each in view.observations(year):
            if uses.get(each.key, {}).get("used_fraction", 0) > least_share and colour_bands(each):
                mask = next(iter(tested[each.key].files), None) if each.key in tested else None
                found.append(each.masked(view.state.result_path(view.tile.name, mask)) if mask else each)
    return found


def _white(grid: Grid, images: Sequence[Observation], window: Window) -> float:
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
    if not (images := _in_colour(view, view.years(), _WORTH_SHOWING)):
        return None
    grid, sample = view.frame.grid, images[:: math.ceil(len(images) / _SAMPLED_IMAGES)]
    return {
        "title": colour_title(images[-1]),
        "white": _white(grid, sample, _square_around(grid, box(*grid.bounds).centroid, _SAMPLED_SIDE)),
        "products": {str(each.date): each.product for each in images},
    }


@dataclass(frozen=True)
class Pair:
    """`images` has the one "before" and the one "after". `outline` is in the grid's coordinates."""

    grid: Grid
    window: Window
    outline: Any
    images: Mapping[str, Observation]
    white: float

    @property
    def title(self) -> str:
        return colour_title(self.images["after"])

    def caption(self, side: str) -> str:
        return f"{side.capitalize()}: {self.images[side].date}"

    def picture(self, side: str) -> bytes:
        bands = colour_bands(self.images[side])
        values = read_thinned(self.images[side], self.grid, bands, self.window, _LONGEST_SIDE)
        pixels = maps.quicklook(values, bands, self.white)
        with DRAWING:
            from tilewatchd.figures.places import draw_place
            from tilewatchd.figures.style import as_bytes

            return as_bytes(draw_place(pixels, self.grid.crop(self.window), self.outline, self.caption(side)))


def before_and_after(state: State, tile: Tile, alert: Mapping[str, Any]) -> Pair | None:
    """None if the alert has no place, or the tile has no clear colour image of it on either side.

    The two are as near in season as cloud allows, since leaves and the sun would otherwise look like change.
    """
    if not alert["geometry"] or not alert.get("variable"):
        return None
    view = stored_view(state, tile)
    grid, onset = view.frame.grid, dt.date.fromisoformat(alert["date"])
    (in_pixels,) = on_grid(np.array([shape(alert["geometry"])]), grid)
    if in_pixels.is_empty:
        return None
    outline = affine_transform(in_pixels, grid.transform.to_shapely())
    window = _square_around(grid, outline, _LEAST_SIDE)
    # Cloud over a vast alert is judged on a sample of it, or its page would wait for dozens of whole images.
    vast = max(grid.crop(window).shape) > _LONGEST_SIDE
    sample = _square_around(grid, outline.point_on_surface(), _LONGEST_SIDE) if vast else window
    part = grid.crop(sample)
    patch = features.geometry_mask([outline], part.shape, part.transform, all_touched=True, invert=True)
    if not patch.any():
        return None
    if alert["kind"] == "trend":  # it is dated by its end, and began with the record
        later = [e for e in _in_colour(view, range(onset.year - 1, onset.year + 2))[::-1] if e.date <= onset]
        earlier = _in_colour(view, view.years()[:2])
    else:
        near = _in_colour(view, range(onset.year - 2, onset.year + 3))
        whole = _mostly_changed(alert)
        later = [e for e in near if e.date >= whole] + [e for e in near[::-1] if onset <= e.date < whole]
        earlier = [each for each in near if each.date < onset]
    if not (after := _first_clear(later, grid, sample, patch)):
        return None

    def unlikeness(image: Observation) -> float:
        """In days of the season, and two months more for each year away from the year before.

        The last weeks before an onset are no better, since a felling among bare trees is first seen in leaf.
        """
        days = (after.date - image.date).days
        return min(days % _YEAR, -days % _YEAR) + abs(days - _YEAR) / 6

    alike = (e for e in earlier if colour_bands(e) == colour_bands(after) and e.date < after.date)
    if not (before := _first_clear(sorted(alike, key=unlikeness), grid, sample, patch)):
        return None
    white = max(_white(grid, [each], sample) for each in (before, after))
    return Pair(grid, window, outline, {"before": before, "after": after}, white)


def _mostly_changed(alert: Mapping[str, Any]) -> dt.date:
    """When three quarters of its area had changed. By its last patch, the first may be green again."""
    parts = sorted(alert.get("parts") or [alert], key=lambda each: each["date"])
    areas = np.cumsum([each.get("hectares", 0) for each in parts])
    return dt.date.fromisoformat(parts[int(np.searchsorted(areas, 0.75 * areas[-1]))]["date"])


def _square_around(grid: Grid, outline: Any, least_side: int) -> Window:
    """Twice as wide as the outline, and moved as far as it must be to lie on the grid."""
    spans = grid.window(outline.bounds)
    side = max(least_side, *(2 * (each.stop - each.start) for each in spans))
    rows, columns = (
        slice(start := max(min((e.start + e.stop - side) // 2, size - side), 0), min(start + side, size))
        for e, size in zip(spans, grid.shape, strict=True)
    )
    return rows, columns


def _first_clear(
    images: Sequence[Observation], grid: Grid, window: Window, patch: Mask
) -> Observation | None:
    """Or else the clearest. The patch counts for more than its surroundings, which may be sea."""
    best, most = None, _TOO_CLOUDY
    for each in islice(images, _MOST_TRIED):
        clear = is_look(each.read(grid, (), window).flags, colour_bands(each)[0])
        share = 0.75 * clear[patch].mean() + 0.25 * clear.mean()
        if share >= _CLEAR_ENOUGH:
            return each
        if share > most + 0.05:  # a slightly clearer one is not worth a worse date
            best, most = each, share
    return best

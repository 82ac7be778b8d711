"""The two images that show an alert's place before and after, chosen by what they show in its outline."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from rasterio import features
from shapely.affinity import affine_transform
from shapely.geometry import shape

from tilewatch.arrays import Mask, mean_of_valid
from tilewatch.blocks import Window
from tilewatch.compositing.variables import Variable
from tilewatch.granules.flags import is_look
from tilewatch.granules.grid import Grid
from tilewatch.zones import on_grid
from tilewatchd.config.tiles import Tile
from tilewatchd.figures import DRAWING, maps
from tilewatchd.queries.tiles import stored_view
from tilewatchd.queries.true_colour import (
    WORTH_SHOWING,
    colour_bands,
    colour_title,
    in_colour,
    read_thinned,
    square_around,
    white_of,
)
from tilewatchd.store.observations import Observation
from tilewatchd.store.state import State

Alert = Mapping[str, Any]

_CLEAR_ENOUGH, _TOO_CLOUDY = 0.9, 0.3  # of an alert's place
_MOST_TRIED = 40  # images for each side: one in nine of a year's daily ones
_LEAST_SIDE, _LONGEST_SIDE = 40, 600  # pixels: enough to find one's bearings, and what the picture can show
_SAMPLED_SIDE = 256  # pixels of a vast alert that are judged, or its page would wait for dozens of images
_YEAR = 365
_PLAIN = 0.8  # of the greatest contrast: an image that has this much shows the change, and may be sooner


@dataclass(frozen=True)
class Scene:
    """An alert's `outline`, in the grid's coordinates, and its surroundings."""

    grid: Grid
    outline: Any

    @classmethod
    def of(cls, grid: Grid, alert: Alert) -> "Scene | None":
        if not alert["geometry"] or not alert.get("variable"):
            return None
        (placed,) = on_grid(np.array([shape(alert["geometry"])]), grid)
        return None if placed.is_empty else cls(grid, affine_transform(placed, grid.transform.to_shapely()))

    @cached_property
    def window(self) -> Window:
        return square_around(self.grid, self.outline, _LEAST_SIDE)

    @cached_property
    def sample(self) -> Window:
        if max(self.grid.crop(self.window).shape) <= _SAMPLED_SIDE:
            return self.window
        return square_around(self.grid, self.outline.point_on_surface(), _SAMPLED_SIDE)

    @cached_property
    def patch(self) -> Mask:
        """In the sample."""
        part = self.grid.crop(self.sample)
        return np.asarray(~features.geometry_mask([self.outline], part.shape, part.transform, True))

    def picture(self, image: Observation, white: float, caption: str) -> bytes:
        bands = colour_bands(image)
        pixels = maps.quicklook(
            read_thinned(image, self.grid, bands, self.window, _LONGEST_SIDE), bands, white
        )
        with DRAWING:
            from tilewatchd.figures.places import draw_place
            from tilewatchd.figures.style import as_bytes

            return as_bytes(draw_place(pixels, self.grid.crop(self.window), self.outline, caption))


@dataclass(frozen=True)
class Pair:
    """`images` has the one "before" and the one "after". A reader may step through `every` one near them."""

    scene: Scene
    images: Mapping[str, Observation]
    white: float
    every: Sequence[Observation]

    @property
    def title(self) -> str:
        return colour_title(self.images["after"])

    def caption(self, side: str) -> str:
        return f"{side.capitalize()}: {self.images[side].date}"

    def picture(self, side: str) -> bytes:
        return self.scene.picture(self.images[side], self.white, self.caption(side))


class _Sight(NamedTuple):
    """How much of the place is `clear`, and the variable's mean `inside` the outline and `around` it."""

    image: Observation
    clear: float
    inside: float
    around: float


def before_and_after(state: State, tile: Tile, alert: Alert) -> Pair | None:
    """In colour, or failing that by radar. None if the alert has no place, or neither shows it."""
    view = stored_view(state, tile)
    if not (scene := Scene.of(view.frame.grid, alert)) or not scene.patch.any():
        return None
    onset = dt.date.fromisoformat(alert["date"])
    years = range(onset.year - 2, onset.year + 3)
    if alert["kind"] == "trend":  # it is dated by its end, and began with the record
        years = range(view.years()[0], onset.year + 1)
    near = in_colour(view, sorted({*years[:3], *years[-3:]}))
    variable = tile.variable(alert["variable"])
    shown = in_colour(view, years, WORTH_SHOWING)
    pair = _pair(scene, tile.main_variable if variable.radar else variable, alert, near, shown)
    if pair or not tile.radar or alert["kind"] != "break":
        return pair
    passes = [each for year in years for each in view.passes(year)]
    return _pair(scene, tile.radar[0], alert, passes, passes)


def _pair(
    scene: Scene, variable: Variable, alert: Alert, near: Sequence[Observation], others: Sequence[Observation]
) -> Pair | None:
    """Chosen among those that are `near`. A reader may step through the `others` too."""
    if not (after := _after(scene, variable, alert, near)):
        return None
    alike = [each for each in near if colour_bands(each) == colour_bands(after)]
    if not (before := _before(scene, variable, alert, alike, after)):
        return None
    white = max(white_of(scene.grid, [each], scene.sample) for each in (before, after))
    shown = {each.key: each for each in (*others, before, after)}
    return Pair(scene, {"before": before, "after": after}, white, [shown[key] for key in sorted(shown)])


def _after(scene: Scene, variable: Variable, alert: Alert, near: Sequence[Observation]) -> Observation | None:
    """Of a break, the first in which the outline stands out plainly. Of a trend, the last in leaf."""
    onset = dt.date.fromisoformat(alert["date"])
    if alert["kind"] == "trend":
        last = _spread([each for each in near if 0 <= (onset - each.date).days <= _YEAR])
        return _first(_in_leaf(_clear(scene, variable, last[::-1]), variable))
    whole = _mostly_changed(alert)
    later = [each for each in near if each.date >= whole]
    sooner = [each for each in near[::-1] if onset <= each.date < whole]
    if alert["kind"] != "break":
        return _first(_clear(scene, variable, later + sooner, 1))
    year = [each for each in later if (each.date - later[0].date).days <= _YEAR]
    sights = _in_leaf(_clear(scene, variable, _spread(year) or sooner), variable)
    way = -1 if alert["direction"] == "falling" else 1
    contrasts = np.nan_to_num([way * (each.inside - each.around) for each in sights])
    least = min(_PLAIN * contrasts.max(), contrasts.max()) if sights else 0
    return _first(each for each, contrast in zip(sights, contrasts, strict=True) if contrast >= least)


def _before(
    scene: Scene, variable: Variable, alert: Alert, near: Sequence[Observation], after: Observation
) -> Observation | None:
    """As near in season to the one after as it can be, since leaves and the sun would look like change.

    Of a loss it is one in which the outline is at its greenest, so that it shows what stood there.
    """
    end = min(dt.date.fromisoformat(alert["date"]), after.date)
    earlier = [each for each in near if each.date < end]
    if alert["kind"] == "trend":
        earlier = [each for each in earlier if (each.date - earlier[0].date).days <= 2 * _YEAR]

    def unlikeness(image: Observation) -> float:
        """In days of the season, and two months more for each year away from the year before.

        The last weeks before an onset are no better, since a felling among bare trees is first seen in leaf.
        """
        days = (after.date - image.date).days
        return min(days % _YEAR, -days % _YEAR) + abs(days - _YEAR) / 6

    if not (alert["kind"] == "break" and variable.of_plants and alert["direction"] == "falling"):
        return _first(_clear(scene, variable, sorted(earlier, key=unlikeness), 1))
    recent = _spread([each for each in earlier if (earlier[-1].date - each.date).days <= 2 * _YEAR])
    sights = _clear(scene, variable, sorted(recent, key=unlikeness))
    levels = np.nan_to_num([each.inside for each in sights])
    least = levels.max() - variable.least_change / 2 if sights else 0
    return _first(each for each, level in zip(sights, levels, strict=True) if level >= least)


def _first(sights: Iterable[_Sight]) -> Observation | None:
    return next((each.image for each in sights), None)


def _spread(images: Sequence[Observation]) -> Sequence[Observation]:
    return images[:: math.ceil(len(images) / _MOST_TRIED) or 1]


def _mostly_changed(alert: Alert) -> dt.date:
    """When three quarters of its area had changed. By its last patch, the first may be green again."""
    parts = sorted(alert.get("parts") or [alert], key=lambda each: each["date"])
    areas = np.cumsum([each.get("hectares", 0) for each in parts])
    return dt.date.fromisoformat(parts[int(np.searchsorted(areas, 0.75 * areas[-1]))]["date"])


def _clear(
    scene: Scene, variable: Variable, images: Sequence[Observation], enough: int = _MOST_TRIED
) -> list[_Sight]:
    """The first that are clear, or else the clearest."""
    tried: list[_Sight] = []
    clear: list[_Sight] = []
    for sight in islice(_sights(scene, variable, images), _MOST_TRIED):
        (clear if sight.clear >= _CLEAR_ENOUGH else tried).append(sight)
        if len(clear) == enough:
            break
    # A slightly clearer one is not worth a worse date.
    least = max([_TOO_CLOUDY, *(each.clear - 0.05 for each in tried)])
    return clear or [each for each in tried if each.clear > least]


def _sights(scene: Scene, variable: Variable, images: Sequence[Observation]) -> Iterator[_Sight]:
    """The patch counts for more than its surroundings, which may be sea."""
    patch = scene.patch
    for each in images:
        given = variable.is_given_by(each.layers)
        image = each.read(scene.grid, variable.inputs(each.layers) if given else (), scene.sample, False)
        clear = is_look(image.flags, colour_bands(each)[0])
        values = np.where(clear, variable.of(image.bands) if given else np.nan, np.nan)
        inside, around = (float(mean_of_valid(values[where])) for where in (patch, ~patch))
        yield _Sight(each, 0.75 * clear[patch].mean() + 0.25 * clear.mean(), inside, around)


def _in_leaf(sights: Sequence[_Sight], variable: Variable) -> Sequence[_Sight]:
    """Among bare trees a clearing does not show. Leaf fall takes over half of what a felling does."""
    levels = np.nan_to_num([each.around for each in sights])
    if not (variable.of_plants and sights):
        return sights
    least = levels.max() - variable.large_change / 2
    return [each for each, level in zip(sights, levels, strict=True) if level >= least]

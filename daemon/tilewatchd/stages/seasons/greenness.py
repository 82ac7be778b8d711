"""The index by which a tile's seasons are dated, and the images that give it."""

from dataclasses import dataclass, replace

import numpy as np

from tilewatch.arrays import Floats, as_number
from tilewatch.blocks import Window
from tilewatch.compositing.periods import longest
from tilewatch.compositing.variables import Variable
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import Image
from tilewatch.phenology.greenness import bands_for
from tilewatchd.planning.history import all_tallies
from tilewatchd.planning.stage import SWITCHED_OFF, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.looks import UsableImage, usable_images
from tilewatchd.stages.screening.use import usable


@dataclass(frozen=True)
class GreenImage:
    """It covers so many `days`, which is more than one for a composite."""

    source: UsableImage
    days: int

    @property
    def first(self) -> int:
        """Since 1970."""
        return as_number(self.source.observation.date)

    @property
    def untested(self) -> "GreenImage":
        """With the pixels that the pixel test took. From an index alone, it cannot tell a cut from cloud."""
        observation = replace(self.source.observation, spoilt=None)
        return replace(self, source=replace(self.source, observation=observation))

    def read(self, grid: Grid, variable: Variable, window: Window) -> Image:
        return self.source.looks(grid, bands_for(variable, self.source.observation.layers), window)

    def own_days(self, image: Image) -> Floats:
        """On which its pixels were seen. A composite that does not say is dated by its middle."""
        middle = (self.days - 1) // 2
        return np.asarray(self.first + np.nan_to_num(np.nan if image.lag is None else image.lag, nan=middle))


@remembered
def _best_given(view: View) -> Variable | None:
    """The best that half as many images give as the commonest, so that a few odd ones have no say."""
    images = {
        index: sum(
            tally.images for kind, tally in all_tallies(view, usable) if index.is_given_by(kind.layers)
        )
        for index in view.tile.season_indices
    }
    return next((each for each, count in images.items() if count and 2 * count >= max(images.values())), None)


def index_of(view: View) -> Variable:
    tile = view.tile
    require(tile.settings.seasons.enabled, SWITCHED_OFF)
    require(tile.season_indices, "the tile watches no vegetation index")
    shortest = min(each.days for each in tile.optical.values())
    require(shortest <= longest("month"), "images of more than a month show no seasons")
    index = _best_given(view)
    require(index, f"no usable image gives {' or '.join(map(str, tile.season_indices))}")
    assert index
    return index


@derived
def green_images(view: View, year: int, index: Variable) -> list[GreenImage]:
    every = (GreenImage(e, view.tile.products[e.observation.product].days) for e in usable_images(view, year))
    return [e for e in every if index.is_given_by(e.source.observation.layers) and e.days <= longest("month")]


def years_around(view: View, year: int) -> list[int]:
    return [each for each in (year - 1, year, year + 1) if each in view.years()]

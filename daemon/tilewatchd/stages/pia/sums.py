"""Running sums of the looks, and their checkpoints."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilewatch.blocks import Arrays, Blocks, Layers, Window
from tilewatch.granules.flags import Flag, has
from tilewatch.pia.areas import DEPTH, add_up
from tilewatchd.planning.history import record_ends
from tilewatchd.planning.stage import Gather, Stage, Task, View
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.checkpoints import Replay, Timeline
from tilewatchd.stages.looks import LOOKS, UsableImage, usable_images
from tilewatchd.stages.pia.calibration import pia_bands
from tilewatchd.stages.screening.use import well_seen
from tilewatchd.store.frame import Frame
from tilewatchd.store.layers import keep_layers


@dataclass(frozen=True)
class Summing:
    bands: Sequence[str]
    frame: Frame

    def follow(self, blocks: Blocks, replay: Replay) -> Layers:
        images = [partial(self._on_land, each) for each in replay.images]
        return blocks.apply(partial(add_up, images, self.bands, replay.kept), DEPTH)

    def _on_land(self, source: UsableImage, window: Window) -> Arrays:
        """Water is steady only because it is dark, and sun glint undoes that."""
        image = source.looks(self.frame.grid, self.bands, window)
        land = ~has(image.flags, Flag.WATER | Flag.FIRE)
        return {name: np.where(land, values, np.nan) for name, values in image.bands.items()}


def keep_checkpoint(blocks: Blocks, method: Summing, name: str, replay: Replay) -> Gather:
    return partial(keep_layers, name, method.follow(blocks, replay))


@remembered
def _summed_before(view: View, year: int) -> dt.date:
    return min(record_ends(view, well_seen), dt.date(year + 1, 1, 1))


@derived
def summed_images(view: View, year: int) -> list[UsableImage]:
    """A pixel must be seen in a share of the images, so those that show little of the tile are left out."""
    end = _summed_before(view, year)
    return [each for each in usable_images(view, year, well_seen) if each.observation.date < end]


def timeline_of(view: View) -> Timeline:
    return Timeline(view, STAGE.name, "sums", Summing(pia_bands(view), view.frame), summed_images)


def _plan(view: View) -> Iterator[Task]:
    return timeline_of(view).checkpoints(keep_checkpoint)


STAGE = Stage("pia.sums", 4, _plan, LOOKS, optional=True, stepwise=True)

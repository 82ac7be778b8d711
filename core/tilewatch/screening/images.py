"""The steps by which one image is screened, a block at a time, in a user's cube and on a tile alike."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, block_means
from tilewatch.blocks import (
    Arrays,
    Blocks,
    Layers,
    Read,
    ReadBands,
    Shape,
    Window,
    mosaic,
    thinning,
    with_halo,
    within,
)
from tilewatch.screening.anomaly import thumbnail_block
from tilewatch.screening.bands import COMPONENTS, component_axis, screened_values
from tilewatch.screening.pixels import HALO, Spoilt, find_spoilt

# Of a larger image, every so many rows and columns make the variogram. Its shortest bin of lags
# still spans ten of them.
_VARIOGRAM_PIXELS = 300_000  # the paper's tiles of 545 x 545 are taken whole


@dataclass(frozen=True)
class Screenable:
    """An image whose `band` is screened. `read` gives the bands `names`, with NaN for what is hidden."""

    band: str
    names: Sequence[str]
    read: ReadBands

    def thinned(self, blocks: Blocks) -> tuple[dict[str, Floats], int]:
        """Its bands, and the step between the pixels that are taken."""
        step = thinning(blocks.shape, _VARIOGRAM_PIXELS)
        return dict(zip(self.names, blocks.thinned(self._stacked, step), strict=True)), step

    def thumbnail(self, blocks: Blocks) -> Floats:
        """What it is compared by: its screened values, averaged in squares."""
        axis = None
        if self.band in COMPONENTS:
            axis = blocks.learn(component_axis, self.band, self.thinned(blocks)[0])
        side = thumbnail_block(blocks.shape)
        windows = blocks.cut(cell=side)
        return mosaic(windows, blocks.map(partial(self._averaged, axis, side), windows))

    def _stacked(self, window: Window) -> Floats:
        bands = self.read(window)
        return np.stack([bands[name] for name in self.names])

    def _averaged(self, axis: Floats | None, side: int, window: Window) -> Floats:
        return block_means(screened_values(self.band, self.read(window), axis), side).astype(np.float32)


class Suspect(NamedTuple):
    """An image for the pixel test, with its neighbours and how many days later each is."""

    image: ReadBands
    neighbours: Sequence[ReadBands]
    offsets: Sequence[int]


@dataclass(frozen=True)
class Tested:
    """`read` gives the map of what is spoilt. `clear` counts the pixels that QA kept, and `spoilt` those of
    them that the test did not, by its reason.
    """

    read: Read
    clear: int
    spoilt: Mapping[Spoilt, int]


def run_pixel_test(blocks: Blocks, suspects: Sequence[Suspect], pixel_size: float) -> Iterator[Tested]:
    """`find_spoilt` on a whole tile. Each block is taken through all the images, which share neighbours."""
    layers = blocks.apply(partial(_test_block, blocks.shape, suspects, pixel_size))
    for number, (clear, *counts) in enumerate(blocks.learn(_counted, layers, len(suspects))):
        spoilt = {Spoilt(why): count for why, count in enumerate(counts, 1) if count}
        yield Tested(layers.reader(str(number)), clear, spoilt)


def _counted(layers: Layers, images: int) -> list[list[int]]:
    return list(layers.listed("counts").reshape(-1, images, len(Spoilt)).sum(axis=0).tolist())


def _test_block(shape: Shape, suspects: Sequence[Suspect], pixel_size: float, window: Window) -> Arrays:
    wider = with_halo(window, HALO, shape)
    own = within(window, wider)
    maps = {}
    counts = []
    for number, (image, neighbours, offsets) in enumerate(suspects):
        bands = image(wider)
        clear = np.isfinite([each[own] for each in bands.values()]).all(axis=0)
        spoilt = np.zeros(clear.shape, np.uint8)
        if clear.any():
            spoilt = find_spoilt(bands, [each(wider) for each in neighbours], offsets, pixel_size)[own]
        maps[str(number)] = spoilt
        counts += [np.count_nonzero(clear), *(np.count_nonzero(spoilt == why) for why in Spoilt if why)]
    return maps | {"counts": np.array(counts)}

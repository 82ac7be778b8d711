"""What a backfill is likely to cost, with default settings. `benchmarks/district.py` checks it."""

import datetime as dt
import time
import zlib
from collections.abc import Collection
from functools import cache
from typing import NamedTuple

import numpy as np

from tilewatch.compositing.periods import longest
from tilewatch.granules.product import Product
from tilewatchd.config.tiles import Tile

# Seconds of a worker, idle ones too, on a machine that takes `_TRIAL_SECONDS` over the trial in `_slowness`.
_TRIAL_SECONDS = 0.0014
_START = 10.0  # loading the program, in the daemon and its workers
_FILE = 0.04  # for each image and each filled map, however small
_LAYER = 0.33e-6  # for a pixel of an image, in each band and in its flags
_FILL = 0.9e-6  # for a pixel of a filled map
# Bytes, besides the observations.
_FILE_BYTES = 11_000  # for each image and each filled map: files' headers, the ledger and the catalog
_COMPOSITE_BYTES = 2.4  # for a pixel of a composite's band, with its share of the condition maps
_FILL_BYTES = 2.3
_RPV_BYTES = 4.0  # for a pixel of a wide swath's image
_PIXEL_BYTES = 260  # the maps of the whole record, and the checkpoints
_USABLE = 0.6  # of the images, in a temperate climate

# The percent of a backfill's time that the costly stages take.
_SHARES = {
    "screening.variograms": 3,
    "screening.anomalies": 3,
    "screening.pixels": 12,
    "rpv": 5,
    "composite": 8,
    "composite.signs": 2,
    "gapfill": 48,
    "pia.sums": 2,
    "seasonality": 3,
    "breaks.checkpoints": 4,
    "breaks": 2,
    "trend": 3,
    "condition": 3,
    "seasons.dates": 6,
    "seasons": 2,
}
_LEAST_SHARE = 0.1


def share_of(stage: str) -> float:
    return _SHARES.get(stage, _LEAST_SHARE)


class Cost(NamedTuple):
    """A worker's `seconds` on this machine, and the `bytes` of all but the observations."""

    seconds: float
    bytes: float


def backfill_cost(tile: Tile, product: Product, pixels: int, days: Collection[dt.date]) -> Cost:
    """Of one product's images on these days, with its share of what the tile's products have in common."""
    if not days:
        return Cost(0, 0)
    images = len(days)
    share = 1 / len(tile.products)
    periods = (max(days) - min(days)).days // longest(tile.period) + 1
    fills = share * periods * len(tile.composited) * tile.settings.gapfill.enabled
    layers = len(product.bands) + 1
    seconds = share * _START + (images + fills) * _FILE + pixels * (images * layers * _LAYER + fills * _FILL)
    composites = min(share * periods, _USABLE * images)
    per_pixel = composites * layers * _COMPOSITE_BYTES + fills * _FILL_BYTES + share * _PIXEL_BYTES
    per_pixel += images * _RPV_BYTES * product.wide_swath
    return Cost(seconds * _slowness(), (images + fills) * _FILE_BYTES + pixels * per_pixel)


@cache
def _slowness() -> float:
    """From a little of the same kind of work: arithmetic on an image, and packing it."""
    image = np.random.default_rng(0).random(10_000, np.float32)
    times = []
    for _ in range(100):  # of which the quickest was least disturbed
        began = time.thread_time()
        zlib.compress(np.sort(np.exp(image)).round(3).tobytes() + image.tobytes(), 1)
        times.append(time.thread_time() - began)
    return min(times) / _TRIAL_SECONDS

"""The calibration pixels, on which sensors are compared, and each accepted image's gain and offset there.

The invariant areas move with every image, and a correction that followed them would remake the whole archive
each day. So the calibration pixels are the areas as they stood after the reference product's first images.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tilewatch.compositing.variables import compute
from tilewatch.granules.image import ANGLES
from tilewatch.pia.areas import Criteria, Sums, calibration_pixels
from tilewatch.pia.sensors import FEWEST_IMAGES, image_line, unfit
from tilewatch.screening.bands import screenable
from tilewatchd.planning.history import all_tallies, tallies
from tilewatchd.planning.stage import Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.pia.areas import criteria_of
from tilewatchd.stages.pia.sums import AcceptedImage, accepted_images, pia_bands
from tilewatchd.stages.screening.verdicts import accepted
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.results import Stored

_FILE = "work/yardstick.npy"
MOST_IMAGES = 256  # a few years of a daily sensor's clear days, so every season is among them
_T = TypeVar("_T")


def first_of(images: Iterable[_T]) -> list[_T]:
    """The first 8, 16, 32 and so on up to 256: a choice that changes ever more rarely, and then never.

    >>> len(first_of(range(100)))
    64
    """
    first = list(islice(images, MOST_IMAGES))
    return first[: 1 << max(len(first).bit_length() - 1, 0)]


@remembered
def reference_product(view: View) -> str:
    """The first of the tile's products that has enough accepted images."""
    counts: Counter[str] = Counter()
    for kind, each in all_tallies(view, accepted):
        counts[kind.product] += each.images
    enough = [name for name in view.tile.products if counts[name] >= FEWEST_IMAGES]
    require(enough, f"it needs {FEWEST_IMAGES} accepted images of one product")
    return enough[0]


@remembered
def years_of(view: View, product: str) -> list[int]:
    """Those in which the product has an accepted image."""
    return [year for year in view.years() if any(e.product == product for e in tallies(view, year, accepted))]


def choose_pixels(
    out: Path, images: Sequence[AcceptedImage], bands: Sequence[str], frame: Frame, criteria: Criteria
) -> dict[str, Any]:
    totals = np.zeros((len(bands) + 1, 3, *frame.grid.shape), np.int64)
    greenness = Sums(totals[-1])
    for one in images:
        values = one.values(frame.grid, bands)
        for name, own in zip(bands, totals, strict=False):
            if name in values:
                Sums(own).add(values[name])
        if values.keys() >= {"red", "nir"}:
            greenness.add(compute("ndvi", values))
    statistics = dict(zip(bands, map(Sums, totals), strict=False))
    pixels = calibration_pixels(statistics, greenness, len(images), criteria, frame.grid)
    means = {name: each.mean.ravel()[pixels] for name, each in statistics.items()}
    faults = {name: fault for name, values in means.items() if (fault := unfit(values))}
    usable = [name for name in bands if name not in faults]
    (out / _FILE).parent.mkdir()
    np.save(out / _FILE, np.stack([pixels, *(means[name] for name in usable)]))
    note = f"{len(pixels)} pixels, from {len(images)} images"
    if faults:
        note += f"; not for {', '.join(faults)}: {next(iter(faults.values()))}"
    return {"bands": usable, "faults": faults, "note": note}


def _plan_pixels(view: View) -> Iterator[Task]:
    bands, product = pia_bands(view), reference_product(view)
    every = (each for year in years_of(view, product) for each in accepted_images(view, year))
    own = first_of(each for each in every if each.observation.product == product)
    inputs = {
        "images": own,
        "bands": [name for name in bands if any(name in each.observation.layers for each in own)],
        "frame": view.frame,
        "criteria": criteria_of(view.tile.settings.pia),
    }
    yield Task(WHOLE, choose_pixels, inputs)


def fit_lines(
    out: Path, images: Sequence[AcceptedImage], calibration: Stored, bands: Sequence[str], frame: Frame
) -> dict[Key, Any]:
    """For each image and band: gain, offset, and the reflectance at the dark and the bright end."""
    places, *means = np.load(calibration.path)
    pixels, fitted = places.astype(int), {}
    for one in images:
        image = one.observation.read(frame.grid, bands)
        values, lines = screenable(image, one.max_view_zenith), {}
        for name, mean in zip(bands, means, strict=True):
            seen = values[name].ravel()[pixels] if name in values else np.full(len(pixels), np.nan)
            if found := image_line(mean, seen):
                line, ends = found
                lines[name] = [round(each, 5) for each in (line.gain, line.offset, *ends.tolist())]
        if lines:
            angles = [image.angles[name].ravel()[pixels] for name in ANGLES if name in image.angles]
            known = len(angles) == len(ANGLES) and np.isfinite(angles).any(axis=1).all()
            typical = np.nanmedian(angles, axis=1).astype(float).round(2).tolist() if known else None
            fitted[one.observation.key] = {"lines": lines, "angles": typical}
    return fitted


def calibration_file(view: View) -> Stored:
    """Its first row holds the pixels' flat indices, and the rest each usable band's means."""
    return view.file(view.results(PIXELS.name)[WHOLE], _FILE)


def _plan_lines(view: View, year: int) -> Iterator[Task]:
    calibration = view.needs(PIXELS.name)[WHOLE].value
    require(calibration["bands"], next(iter(calibration["faults"].values()), ""))
    months = defaultdict(list)
    for one in accepted_images(view, year):
        months[Key.of(f"{one.observation.date:%Y-%m}", one.observation.product)].append(one)
    shared = {
        "calibration": calibration_file(view),
        "bands": calibration["bands"],
        "frame": view.frame,
    }
    for month, images in months.items():
        yield Task(month, fit_lines, {"images": images} | shared)


# The stage's name and its file's are in released states, and in `status --json`.
PIXELS = Stage("pia.yardstick", 1, _plan_pixels)
LINES = Stage("pia.gains", 1, _plan_lines, yearly=True)

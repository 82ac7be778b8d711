"""The pixels that sensors are measured on, and each accepted image's gain and offset over them.

The bank moves with every image, and a correction that followed it would remake the whole archive each day.
So the yardstick is the bank as it stood after the first product's first images.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tilewatch.compositing.variables import compute
from tilewatch.granules.image import ANGLES
from tilewatch.pia.lines import ENDS, FEWEST_PIXELS, robust_line, unfit
from tilewatch.pia.sensors import FEWEST_IMAGES
from tilewatch.pia.statistics import Sums, invariant
from tilewatchd.stages import pia_sums
from tilewatchd.stages.history import all_tallies, tallies
from tilewatchd.stages.pia import Rule
from tilewatchd.stages.pia_sums import Member, bank_bands
from tilewatchd.stages.screening import accepted
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import remembered
from tilewatchd.stages.variograms import screenable
from tilewatchd.stages.view import View, require
from tilewatchd.store.frame import Frame
from tilewatchd.store.results import Stored

_FILE = "work/yardstick.npy"
MOST_IMAGES, _MOST_PIXELS = 256, 5000
_ANGLE_ALLOWANCE = 1.5
_CALM = 0.015  # the standard deviation of NDVI that noise alone gives
_T = TypeVar("_T")


def first_of(images: Iterable[_T]) -> list[_T]:
    """The first 8, 16, 32 and so on up to 256: a choice that changes ever more rarely, and then never.

    >>> len(first_of(range(100)))
    64
    """
    first = list(islice(images, MOST_IMAGES))
    return first[: 1 << max(len(first).bit_length() - 1, 0)]


@remembered
def anchor(view: View) -> str:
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
    out: Path, members: Sequence[Member], bands: Sequence[str], frame: Frame, rule: Rule
) -> dict[str, Any]:
    totals = np.zeros((len(bands) + 1, 3, *frame.grid.shape), np.int64)
    greenness = Sums(totals[-1])
    for member in members:
        values = member.values(frame.grid, bands)
        for name, own in zip(bands, totals, strict=False):
            if name in values:
                Sums(own).add(values[name])
        if values.keys() >= {"red", "nir"}:
            greenness.add(compute("ndvi", values))
    statistics = dict(zip(bands, map(Sums, totals), strict=False))
    steady = rule.areas(statistics, len(members), frame.grid)[0].labels > 0
    # Bright ground can fail the limits by its angles alone, which the regressions allow for.
    looser = {name: _ANGLE_ALLOWANCE * limit for name, limit in rule.limits.items()}
    calm = invariant(statistics, len(members), looser, rule.min_share) & (greenness.deviation <= 2 * _CALM)
    pixels = np.flatnonzero(steady | calm)
    # Dark vegetation can pass the limits, and still follow the weather. Its greenness gives it away.
    sway = np.nan_to_num(greenness.deviation.ravel()[pixels])
    if len(pixels) > 2 * FEWEST_PIXELS:
        pixels = pixels[sway <= max(1.5 * np.sort(sway)[2 * FEWEST_PIXELS], _CALM)]
    pixels = pixels[:: len(pixels) // _MOST_PIXELS + 1]
    means = {name: each.mean.ravel()[pixels] for name, each in statistics.items()}
    faults = {name: fault for name, values in means.items() if (fault := unfit(values))}
    usable = [name for name in bands if name not in faults]
    (out / _FILE).parent.mkdir()
    np.save(out / _FILE, np.stack([pixels, *(means[name] for name in usable)]))
    note = f"{len(pixels)} pixels, from {len(members)} images"
    if faults:
        note += f"; not for {', '.join(faults)}: {next(iter(faults.values()))}"
    return {"bands": usable, "faults": faults, "note": note}


def _plan_pixels(view: View) -> Iterator[Task]:
    bands, product = bank_bands(view), anchor(view)
    every = (each for year in years_of(view, product) for each in pia_sums.members(view, year))
    own = first_of(each for each in every if each.observation.product == product)
    inputs = {
        "members": own,
        "bands": [name for name in bands if any(name in each.observation.layers for each in own)],
        "frame": view.frame,
        "rule": Rule.of(view.tile.settings.pia),
    }
    yield Task("", choose_pixels, inputs)


def fit_lines(
    out: Path, members: Sequence[Member], yardstick: Stored, bands: Sequence[str], frame: Frame
) -> dict[str, Any]:
    """For each image and band: gain, offset, and the reflectance at the dark and the bright end."""
    places, *means = np.load(yardstick.path)
    pixels, fitted = places.astype(int), {}
    for member in members:
        image = member.observation.read(frame.grid, bands)
        values, lines = screenable(image, member.max_view_zenith), {}
        for name, mean in zip(bands, means, strict=True):
            seen = values[name].ravel()[pixels] if name in values else np.full(len(pixels), np.nan)
            if not unfit(np.where(np.isfinite(seen), mean, np.nan)):
                line = robust_line(mean, seen)
                ends = line(np.percentile(mean, ENDS))
                if ends.min() > 0:
                    lines[name] = [round(each, 5) for each in (line.gain, line.offset, *ends.tolist())]
        if lines:
            angles = [image.angles[name].ravel()[pixels] for name in ANGLES if name in image.angles]
            known = len(angles) == len(ANGLES) and np.isfinite(angles).any(axis=1).all()
            typical = np.nanmedian(angles, axis=1).astype(float).round(2).tolist() if known else None
            fitted[member.observation.key] = {"lines": lines, "angles": typical}
    return fitted


def stored(view: View) -> Stored:
    """Its first row holds the pixels' flat indices, and the rest each usable band's means."""
    return view.file(view.results(PIXELS.name)[""], _FILE)


def _plan_lines(view: View, year: int) -> Iterator[Task]:
    yardstick = view.needs(PIXELS.name)[""].value
    require(yardstick["bands"], next(iter(yardstick["faults"].values()), ""))
    months = defaultdict(list)
    for member in pia_sums.members(view, year):
        months[f"{member.observation.key[:7]} {member.observation.product}"].append(member)
    shared = {
        "yardstick": stored(view),
        "bands": yardstick["bands"],
        "frame": view.frame,
    }
    for month, members in months.items():
        yield Task(month, fit_lines, {"members": members} | shared)


PIXELS = Stage("pia.yardstick", 1, _plan_pixels)
LINES = Stage("pia.gains", 1, _plan_lines, yearly=True)

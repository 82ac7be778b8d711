"""Our own method: other dates tell what each pixel is like, and the image what such pixels do today."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Arrays, Blocks, Layers, Part, Window
from tilewatch.gapfill.carrying import Glimpse
from tilewatch.gapfill.cases import Case, Estimate, Gaps
from tilewatch.gapfill.constants import AUTO
from tilewatch.gapfill.pattern import Pattern
from tilewatch.gapfill.temporal import Forecaster, foretelling


def auto(blocks: Blocks, batch: Sequence[Gaps]) -> Iterator[Estimate | None]:
    """The fewer of its pixels an image has, the more its fill is the one foretold from other dates."""
    if (forecaster := blocks.learn(_learn, batch)) is None:
        yield from [None] * len(batch)
        return
    every = blocks.apply(partial(_foretell, batch, forecaster), 3 * len(_images(batch)) + 5 * len(batch))
    for number, (gaps, common) in enumerate(zip(batch, forecaster.common, strict=True)):
        foretold = _told(every, number, common)
        if not gaps.observed or not (glimpse := blocks.learn(Glimpse.learn, gaps, foretold)):
            yield Estimate(foretold)
            continue
        told = _told(every, number, (1 - glimpse.known) * common, glimpse.known * glimpse.departure)
        share = min(
            (gaps.observed - AUTO.fewest_pixels) / (AUTO.enough_pixels - AUTO.fewest_pixels),
            gaps.observed / (gaps.observed + gaps.count) / AUTO.enough_share,
            1,
        )
        pattern = blocks.learn(Pattern.learn, gaps, told, share) if share > 0 else None
        if pattern:
            told = blocks.apply(pattern, pattern.depth, pattern.CELL)
        yield Estimate(glimpse.tempered(told, foretold, share if pattern else 0))


def _images(batch: Sequence[Gaps]) -> list[int]:
    return sorted({image for each in batch for image in (each.around.target, *foretelling(each.around))})


def _case(batch: Sequence[Gaps], window: Window | None) -> Case:
    """One image's outliers are still looks to the others."""
    return replace(batch[0], outliers=None).case(window, _images(batch), weighted=True)


def _learn(batch: Sequence[Gaps]) -> Forecaster | None:
    places = {image: place for place, image in enumerate(_images(batch))}
    return Forecaster.learn(_case(batch, None), [each.around.renumbered(places) for each in batch])


def _foretell(batch: Sequence[Gaps], forecaster: Forecaster, window: Window) -> Arrays:
    kinds, values, own = forecaster.foretell(_case(batch, window))
    layers: dict[str, np.ndarray] = {"kind": kinds.astype(np.uint8)}
    for number, gaps in enumerate(batch):
        if gaps.around.reserve and (holes := np.isnan(values[number])).any():
            values[number, holes] = gaps.reserve(window)[holes]
            own[number, holes] = forecaster.scales.unit**2
        layers |= {f"told {number}": values[number], f"own {number}": own[number]}
    return layers


@dataclass(frozen=True)
class _Told:
    """One image of a batch's block, as an estimate.

    For the pattern it also has what was "told" before the `shift`, and a pixel's "own" variance.
    """

    batch: Part
    number: int
    common: Floats
    shift: float
    names = ("value", "sd", "told", "own", "common")

    def read(self, name: str, window: Window | None = None) -> Floats:
        match name:
            case "value":
                return self.read("told", window) + self.shift
            case "sd":
                return np.sqrt(self.read("own", window) + self.read("common", window))
            case "common":
                return self.common.take(self.batch.read("kind", window))
        return self.batch.read(f"{name} {self.number}", window)


def _told(batch: Layers, number: int, common: Floats, shift: float = 0) -> Layers:
    return Layers(batch.shape, batch.windows, [_Told(each, number, common, shift) for each in batch.parts])

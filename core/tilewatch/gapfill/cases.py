"""What a gap-filling method is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from tilewatch.arrays import Floats, Mask, mean_of_valid
from tilewatch.blocks import Blocks, Layers, Read, Window, shape_of
from tilewatch.gapfill.neighbourhood import Around
from tilewatch.pixels import Pixels

ENVELOPE = 0.7  # milder than the 0.9 that suits raw MODIS series, since screening has taken most cloud away

Layer = Literal["value", "weight", "delay", "lost"]


class Stack(Protocol):
    """A variable's images. A value's delay is the whole days from its image's date to its real one.

    A value is "lost" if the break monitor has confirmed a loss that began with it.
    """

    def read(self, layer: Layer, images: Sequence[int], window: Window | None) -> Floats:
        """A new array of (image, row, column). With no window it has the tile's sample, as one row.

        It is empty if the values have no such layer. In a gap, a weight or a delay may be anything.
        """


@dataclass(frozen=True)
class Case:
    """Some pixels of the image to fill, among its neighbours. `cube` holds observed values only.

    `days` rise, and count from 1970. `weights`, `delays` and `lost` may be empty.
    """

    cube: Floats
    days: Floats
    target: int
    weights: Floats
    delays: Floats
    lost: Floats

    @property
    def image(self) -> Floats:
        return self.cube[self.target, ...]

    @property
    def others(self) -> Floats:
        return np.delete(self.cube, self.target, axis=0)

    @property
    def gaps(self) -> Mask:
        """What is to be filled. A pixel that no image saw may be sea, and is left empty."""
        return np.asarray(np.isnan(self.image) & np.isfinite(self.cube).any(axis=0))


@dataclass(frozen=True)
class Gaps:
    """One image's gaps on a whole tile, and all that may help to fill them.

    `days` are those of the stack's images. Each of `covariates` is for the target's date, and has no gap.
    `envelope` is the share of the weight that Whittaker's smoother gives to values above its curve.
    `outliers` reads the observed pixels that count as gaps. `count` and `observed` are numbers of pixels.
    """

    stack: Stack
    days: Floats
    around: Around
    inside: Pixels
    covariates: Sequence[Read] = ()
    envelope: float = ENVELOPE
    outliers: Read | None = None
    count: int = 0
    observed: int = 0

    @property
    def depth(self) -> int:
        """The values for each pixel of a case, with a method's copies."""
        return 5 * len(self.around.images)

    def image(self, window: Window) -> Floats:
        return self.case(window, [self.around.target]).image

    def case(self, window: Window | None, images: Sequence[int] = (), weighted: bool = False) -> Case:
        """Of a window, or of the tile's sample; and of some `images`, or of the whole neighbourhood."""
        images = images or self.around.images
        cube = self.stack.read("value", images, window)
        target = images.index(self.around.target)
        if self.outliers:
            cube[target, self._read(self.outliers, window)] = np.nan
        if not weighted:
            return Case(cube, self.days[images], target, *np.empty((3, 0)))
        weights, delays, lost = (
            self.stack.read(each, images, window) for each in ("weight", "delay", "lost")
        )
        return Case(cube, self.days[images], target, weights, delays, lost)

    def patched(self, window: Window | None, weighted: bool = False) -> Case:
        """Where the neighbourhood has nothing, the reserve stands in for its last image."""
        case = self.case(window, weighted=weighted)
        holes = np.isnan(case.cube).all(axis=0)
        if len(case.cube) > 1 and self.around.reserve and holes.any():
            host = 0 if case.target == len(case.cube) - 1 else -1
            case.cube[host, holes] = self.reserve(window)[holes]
        return case

    def reserve(self, window: Window | None) -> Floats:
        return mean_of_valid(self.stack.read("value", self.around.reserve, window))

    def covariates_in(self, window: Window | None) -> Floats:
        """As (covariate, row, column)."""
        shape = shape_of(window) if window else (1, len(self.inside.sample()))
        return np.array([self._read(each, window) for each in self.covariates], np.float32).reshape(
            -1, *shape
        )

    def _read(self, read: Read, window: Window | None) -> np.ndarray:
        return read(window) if window else Blocks(self.inside.shape).sample(read, self.inside.sample())[None]


class Estimate(NamedTuple):
    """`layers` has the "value" of at least the gaps, NaN where the method has none; and maybe their "sd".

    A regression gives its `coefficients` too, each with its standard error.
    """

    layers: Layers
    coefficients: Sequence[tuple[float, float]] = ()

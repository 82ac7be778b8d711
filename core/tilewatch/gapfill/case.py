"""What every gap-filling method is given, and what it gives back."""

from dataclasses import dataclass, field

import numpy as np

from tilewatch.arrays import Floats, Mask


@dataclass(frozen=True)
class Case:
    """One image to fill, among its neighbours. `cube` holds observed values only, and must not be changed.

    `days` rise, and count from 1970. `covariates` is (covariate, row, column), for the target's date: it has
    no gaps, and is often empty.
    """

    cube: Floats
    days: Floats
    target: int
    covariates: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))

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


# An estimate of at least the gaps, NaN where the method has none; and its standard deviation, if any.
Estimate = tuple[Floats, Floats | None]

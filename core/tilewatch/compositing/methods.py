"""Ways to reduce a period's looks to one image."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, weighted_mean, weighted_median
from tilewatch.compositing import spectra
from tilewatch.compositing.variables import VARIABLES, compute
from tilewatch.granules.image import Image

_WARM = 5  # kelvin below the warmest day, within which TMinB looks


@dataclass(frozen=True)
class Looks:
    """Each band has its looks on axis 0, and is NaN where they are not clear.

    `weights` says how far to trust each look, and `snow` where QA calls one snow.
    """

    bands: Mapping[str, Floats]
    view_zenith: Floats | float = np.nan
    max_view_zenith: float = 90
    priority: Sequence[str] = spectra.PRIORITY
    weights: Floats = field(default_factory=lambda: np.ones(1, np.float32))
    snow: Mask | bool = False

    @property
    def clear(self) -> Mask:
        return np.asarray(np.logical_or.reduce([np.isfinite(cube) for cube in self.bands.values()]))


@dataclass(frozen=True)
class Composite:
    """`chosen` is the look that a pixel came from, or the nearest to a blend; -1 where none was clear."""

    values: dict[str, Floats]
    chosen: Integers
    cover: Integers | None = None


def join_temperatures(cubes: dict[str, Floats], images: Sequence[Image]) -> dict[str, Floats]:
    """A temperature that comes from another product is moved to the same day's look at the reflectance."""
    for name in (name for name in cubes if VARIABLES[name].averaged):
        for index, image in enumerate(images):
            hosts = [
                n for n, other in enumerate(images) if other.date == image.date and "blue" in other.bands
            ]
            if hosts and "blue" not in image.bands and name in image.bands:
                free = np.isnan(cubes[name][hosts[0]])
                cubes[name][hosts[0], free], cubes[name][index, free] = cubes[name][index, free], np.nan
    return cubes


def _best(merit: Floats) -> Integers:
    """The earliest wins a tie."""
    return np.where(np.isfinite(merit).any(axis=0), np.argmax(np.nan_to_num(merit, nan=-np.inf), axis=0), -1)


def _pick(looks: Looks, merit: Floats, cover: Integers | None = None) -> Composite:
    """Every band from the one best look. Temperature is the mean of the clear looks under every method."""
    best = _best(merit)
    values = {
        name: weighted_mean(cube, looks.weights)
        if VARIABLES[name].averaged
        else np.where(best < 0, np.nan, np.take_along_axis(cube, best[None], axis=0)[0])
        for name, cube in looks.bands.items()
    }
    return Composite(values, best, cover)


def _blend(reduce: Callable[[Floats, Floats], Floats]) -> Callable[[Looks], Composite]:
    def method(looks: Looks) -> Composite:
        values = {
            name: (weighted_mean if VARIABLES[name].averaged else reduce)(e, looks.weights)
            for name, e in looks.bands.items()
        }
        name = next((each for each in ("nir", "ndvi") if each in values), next(iter(values)))
        return Composite(values, _best(-np.abs(looks.bands[name] - values[name])))

    return method


def _trimmed_median(looks: Looks) -> Composite:
    """Without the looks that are far bluer than the rest, as cloud is, or far darker in NIR, as shadow is."""
    blue, nir = (looks.bands.get(name, np.full(1, np.nan)) for name in ("blue", "nir"))
    # The margins are wider than what the view angle does.
    cloud = blue > 0.015 + 1.3 * np.maximum(np.fmin.reduce(blue), 0)
    spoilt = cloud | (nir < 0.7 * np.fmax.reduce(np.where(cloud, np.nan, nir)) - 0.01)
    kept = {
        name: e if VARIABLES[name].averaged else np.where(spoilt, np.nan, e)
        for name, e in looks.bands.items()
    }
    return _blend(weighted_median)(replace(looks, bands=kept))


def _maximum_ndvi(looks: Looks) -> Composite:
    """A look past the limit on the view angle serves only where there is no other."""
    return _pick(
        looks, compute("ndvi", looks.bands) - 10 * (np.asarray(looks.view_zenith) > looks.max_view_zenith)
    )


def _warm_and_least_blue(looks: Looks) -> Composite:
    """Cloud is cold and blue; shadow, which the lowest blue alone would choose, is cold too."""
    blue, warmth = looks.bands["blue"], looks.bands["lst_day"]
    cold = ~(warmth >= np.fmax.reduce(np.where(np.isnan(blue), np.nan, warmth)) - _WARM)
    return _pick(looks, -blue - 10 * cold)


def _spectrum_analysis(looks: Looks) -> Composite:
    daily = spectra.classes(looks.bands)
    daily = np.where(looks.snow & (daily > 0), spectra.Cover.SNOW, daily)
    cover = spectra.period_class(daily, looks.priority)
    return _pick(looks, spectra.merits(looks.bands, daily, cover), cover)


@dataclass(frozen=True)
class Method:
    """`needs` are the variables that it cannot do without. One that `takes_snow` is given those looks too."""

    compose: Callable[[Looks], Composite]
    needs: tuple[str, ...] = ()
    takes_snow: bool = False


METHODS = {
    "trimmed": Method(_trimmed_median),
    "median": Method(_blend(weighted_median)),
    "mean": Method(_blend(weighted_mean)),
    "mvc": Method(_maximum_ndvi, ("ndvi",)),
    "tminb": Method(_warm_and_least_blue, ("blue", "lst_day")),
    "sac": Method(_spectrum_analysis, spectra.NEEDED, takes_snow=True),
}

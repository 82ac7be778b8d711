"""What a variogram is taken of: a band, an index, or a principal component, under the paper's mask."""

from collections.abc import Collection, Mapping

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import REFLECTANCES, VARIABLES, available, compute
from tilewatch.granules.flags import NOT_SCREENABLE, against, has
from tilewatch.granules.image import Image

COMPONENTS = {"pc1": ("red", "nir", "blue", "green", "swir1", "swir2"), "pc1-red-blue": ("red", "blue")}


def screenable_bands(bands: Collection[str]) -> list[str]:
    """Everything that these bands let a variogram be taken of."""
    return available(bands) + [name for name, own in COMPONENTS.items() if set(own) <= set(bands)]


def compared_bands(bands: Collection[str]) -> list[str]:
    """As the paper compares them: the bands themselves, and their components."""
    return [name for name in screenable_bands(bands) if name in bands or name in COMPONENTS]


def inputs(name: str, bands: Collection[str]) -> tuple[str, ...]:
    return (name,) if name in bands else COMPONENTS.get(name) or VARIABLES[name].bands


def screened_values(name: str, bands: Mapping[str, Floats], axis: Floats | None = None) -> Floats:
    """Reflectance is in percent, as in the paper. A component lies along `axis`, or else these bands' own."""
    if name not in COMPONENTS:
        return np.asarray(compute(name, bands).astype(float) * _scale(name))
    weights = zip(COMPONENTS[name], component_axis(name, bands) if axis is None else axis, strict=True)
    return np.asarray(_scale(name) * sum(weight * bands[band].astype(float) for band, weight in weights))


def _scale(name: str) -> int:
    return 100 if name in REFLECTANCES or name in COMPONENTS else 1


def noise(name: str) -> float:
    """A difference too small to matter, in the unit of `screened_values`."""
    return _scale(name) * VARIABLES["red" if name in COMPONENTS else name].noise


def component_axis(name: str, bands: Mapping[str, Floats]) -> Floats:
    """The first principal component's, unstandardised, and signed so that brighter is higher.

    >>> bands = {"red": np.array([0.0, 3]), "blue": np.array([0.0, 4])}
    >>> component_axis("pc1-red-blue", bands).round(6).tolist()
    [0.6, 0.8]
    """
    values = np.stack([bands[each] for each in COMPONENTS[name]], dtype=float)
    valid = np.isfinite(values).all(axis=0)
    axis = np.linalg.eigh(np.cov(values[:, valid]))[1][:, -1] if valid.sum() > 1 else np.ones(len(values))
    return np.asarray(axis if axis.sum() >= 0 else -axis)


def screenable(image: Image, max_view_zenith: float) -> dict[str, Floats]:
    """The image's bands, NaN where the paper's mask hides them."""
    hidden = has(image.flags, NOT_SCREENABLE)
    if "view_zenith" in image.angles:
        hidden |= image.angles["view_zenith"] >= max_view_zenith
    return {
        name: np.where(hidden | has(image.flags, against(name)), np.nan, values)
        for name, values in image.bands.items()
    }


def usual_band(layers: Collection[str], by_anomaly: bool) -> str:
    """The paper found red best. Once the landscape is taken out, blue is: there haze shows most."""
    offered = screenable_bands(layers)
    return next(name for name in (*["blue"] * by_anomaly, "red", "ndvi", *offered) if name in offered)

"""What a variogram is taken of: a band, an index, or a principal component, under the paper's mask."""

from collections.abc import Collection, Mapping

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import INDICES, REFLECTANCES, TEMPERATURES, available, compute
from tilewatch.granules.flags import NOT_SCREENABLE, against, has
from tilewatch.granules.image import Image

COMPONENTS = {"pc1": ("red", "nir", "blue", "green", "swir1", "swir2"), "pc1-red-blue": ("red", "blue")}


def screenable_bands(bands: Collection[str]) -> list[str]:
    """Everything that these bands let a variogram be taken of."""
    return available(bands) + [name for name, own in COMPONENTS.items() if set(own) <= set(bands)]


def inputs(name: str, bands: Collection[str]) -> tuple[str, ...]:
    return (name,) if name in bands else COMPONENTS.get(name) or INDICES[name].bands


def screened_values(name: str, bands: Mapping[str, Floats]) -> Floats:
    """Reflectance is in percent, as in the paper."""
    if name in COMPONENTS:
        return 100 * first_component(np.stack([bands[each] for each in COMPONENTS[name]], dtype=float))
    return np.asarray(compute(name, bands).astype(float) * (100 if name in REFLECTANCES else 1))


def noise(name: str) -> float:
    """A difference too small to matter, in the unit of `screened_values`."""
    return 0.3 if name in TEMPERATURES else 0.05 if name in (*REFLECTANCES, *COMPONENTS) else 0.01


def first_component(bands: Floats) -> Floats:
    """Unstandardised, from the image's own covariance, and signed so that brighter is higher.

    >>> first_component(np.array([[[0.0, 3]], [[0, 4]]])).round(6).tolist()
    [[0.0, 5.0]]
    """
    valid = np.isfinite(bands).all(axis=0)
    axis = np.linalg.eigh(np.cov(bands[:, valid]))[1][:, -1] if valid.sum() > 1 else np.ones(len(bands))
    return np.asarray(np.tensordot(axis if axis.sum() >= 0 else -axis, bands, 1))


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

"""How far to trust a look: the inverse of its variance, with a plain look from straight above as 1.

The variances were measured on daily MOD09GA at ten flux sites, after the angular adjustment, as each look's
squared distance from the plain looks around it. `benchmarks/angles.py` prints them.
"""

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.granules.flags import Flag, Flags, has

# The worst that applies counts. Three flags cost nothing. WATER: one shore is no noisier for it, at the other
# it mostly comes with HAZE, and a flood must not be outvoted. FIRE and SNOW: they tell of the ground.
_VARIANCES = (
    (Flag.HAZE, 2.5),  # measured: a little over 2 in red, NIR and NDVI
    (Flag.HEAVY_AEROSOL, 5.0),  # 3 to 6
    # Next to cloud: 15 in NIR, 40 in NDVI and 90 in red. Shadow is like it. The rest are taken to be.
    (Flag.SUSPECT | Flag.CIRRUS | Flag.SHADOW | Flag.CLOUD | Flag.POOR | Flag.FILL, 40.0),
)
# Once adjusted, looks are alike out to 55 degrees. Then the footprint swells and the path through the air
# lengthens, and beyond 58 degrees the variance is 1.2 to 1.6. This curve gives 1.07 at 45 and 1.5 at 62.
_DOUBLED_AT, _STEEPNESS = 70, 6


def look_weights(flags: Flags, view_zenith: Floats | None = None) -> Floats:
    """A weight for each pixel of an image whose angles have been adjusted for: float32, over 0 and up to 1.

    It does not mask: leave out the looks that are not clear first.

    Args:
        flags: the image's QA, as `Flag` bits.
        view_zenith: degrees, for each pixel. None or NaN counts as straight above.

    >>> weights = look_weights(np.array([0, Flag.HAZE, 0], np.uint16), np.array([0, 0, 70]))
    >>> [round(float(each), 2) for each in weights]
    [1.0, 0.4, 0.5]
    """
    weights = np.ones(flags.shape, np.float32)
    for any_of, variance in _VARIANCES:
        weights[has(flags, any_of)] = 1 / variance
    if view_zenith is not None:
        slant = np.minimum(np.abs(np.nan_to_num(view_zenith)), 90).astype(np.float32) / _DOUBLED_AT
        weights /= 1 + slant**_STEEPNESS
    return weights

"""The bands and indices that a tile can watch, with their units and physical ranges."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, ratio

REFLECTANCES = ("blue", "green", "red", "nir", "nir2", "swir1", "swir2")
TEMPERATURES = ("lst_day", "lst_night")
BANDS = (*REFLECTANCES, *TEMPERATURES, "ndvi", "evi")
_BELOW_ANY_LAND = -0.2  # NDVI; snow and rock stay near 0


@dataclass(frozen=True)
class Index:
    bands: tuple[str, ...]
    formula: Callable[..., Floats]


def _normalised_difference(first: Floats, second: Floats) -> Floats:
    return ratio(first - second, np.maximum(first + second, 0))


def _evi(nir: Floats, red: Floats, blue: Floats) -> Floats:
    return ratio(2.5 * (nir - red), np.maximum(nir + 6 * red - 7.5 * blue + 1, 0))


def _msavi2(nir: Floats, red: Floats) -> Floats:
    root: Floats = np.sqrt(np.maximum((2 * nir + 1) ** 2 - 8 * (nir - red), 0))
    return (2 * nir + 1 - root) / 2


INDICES = {
    "ndvi": Index(("nir", "red"), _normalised_difference),
    "evi": Index(("nir", "red", "blue"), _evi),
    "ndwi": Index(("green", "nir"), _normalised_difference),
    "ndmi": Index(("nir", "swir1"), _normalised_difference),
    "nbr": Index(("nir", "swir2"), _normalised_difference),
    "nbr2": Index(("swir1", "swir2"), _normalised_difference),
    "msavi2": Index(("nir", "red"), _msavi2),
}

VARIABLES = tuple(dict.fromkeys((*BANDS, *INDICES)))

RPV_VARIABLES = tuple(f"rpv.{band}.{name}" for band in REFLECTANCES for name in ("rho", "k", "theta"))


def rpv_parts(variable: str) -> tuple[str, str]:
    """The band and the parameter of a name such as "rpv.red.k"."""
    _, band, parameter = variable.split(".")
    return band, parameter


def available(bands: Collection[str]) -> list[str]:
    """Every variable that these bands give.

    >>> available(["red", "nir"])
    ['red', 'nir', 'ndvi', 'msavi2']
    """
    return [
        name
        for name in VARIABLES
        if name in bands or (name in INDICES and set(INDICES[name].bands) <= set(bands))
    ]


def compute(variable: str, bands: Mapping[str, Floats]) -> Floats:
    """The product's own layer if it has one, or else the index, which is NaN outside -1 to 1.

    >>> compute("ndvi", {"red": np.array([0.25, -0.01]), "nir": np.array([0.75, 0.02])}).tolist()
    [0.5, nan]
    """
    if variable in bands:
        return bands[variable]
    index = INDICES[variable]
    values = index.formula(*(bands[name] for name in index.bands))
    return np.where(np.abs(values) <= 1, values, np.nan)


def physical_range(variable: str) -> tuple[float, float]:
    if variable in TEMPERATURES:
        return 150, 400
    return (0, 1.6) if variable in REFLECTANCES else (-1, 1)


def misfit(bands: Mapping[str, Floats]) -> str | None:
    """In words, the first band of which a fifth or more is far from anything physical.

    >>> misfit({"red": np.array([0.1, 1.7]), "ndvi": np.array([8100.0, 7300.0, np.nan])})
    '100% of its ndvi lies outside -1 to 1, around 7700'
    """
    for name, values in bands.items():
        (low, high), seen = physical_range(name), values[np.isfinite(values)]
        slack = (high - low) / 4  # for bright cloud, and for an overdone atmospheric correction
        wild = seen[(seen < low - slack) | (seen > high + slack)]
        if wild.size >= max(seen.size / 5, 1):
            share, middle = wild.size / seen.size, np.median(wild)
            return f"{share:.0%} of its {name} lies outside {low:g} to {high:g}, around {middle:.4g}"
    return None


def seems_swapped(bands: Mapping[str, Floats]) -> bool:
    """Whether most NDVI is lower than any land gives, as it is if red and NIR have changed places."""
    ndvi = compute("ndvi", bands) if "ndvi" in available(bands) else np.empty(0)
    return bool((ndvi < _BELOW_ANY_LAND).sum() > np.isfinite(ndvi).sum() / 2)


def rounding_step(variable: str) -> float:
    """A power of two far below the variable's noise. Its multiples end in zero bits, which pack well.

    >>> rounding_step("ndvi") == 2**-13, rounding_step("lst_day")
    (True, 0.0078125)
    """
    return 2.0 ** (-7 if variable in TEMPERATURES else -14 if variable in REFLECTANCES else -13)


def rounded(values: Floats, step: float) -> Floats:
    """To the nearest multiple, in single precision, and with no negative zero.

    >>> rounded(np.array([0.3, -0.1]), 0.25).tolist()
    [0.25, 0.0]
    """
    return np.asarray(np.rint(values / step) * step + 0.0, np.float32)


def significant(values: Floats, bits: int) -> Floats:
    """Rounded to so many binary digits, for a quantity whose precision goes with its size.

    >>> significant(np.array([0.3, 300]), 3).tolist()
    [0.3125, 320.0]
    """
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(rounded(fraction, 2.0**-bits), exponent))


def unit(variable: str) -> str:
    return "K" if variable in TEMPERATURES else "1"


def title(variable: str) -> str:
    """For sentences and figures.

    >>> title("ndvi"), title("rpv.red.k"), title("lst_day")
    ('NDVI', 'RPV k (red)', 'Daytime surface temperature')
    """
    if variable in RPV_VARIABLES:
        band, name = rpv_parts(variable)
        return f"RPV {name} ({band})"
    if variable in TEMPERATURES:
        return f"{'Daytime' if variable == 'lst_day' else 'Night-time'} surface temperature"
    return variable.upper() if variable in INDICES else f"Reflectance ({variable})"

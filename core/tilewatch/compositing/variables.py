"""The bands, indices, backscatter and RPV parameters that a tile can watch, and all that is known of each."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilewatch.arrays import Floats, ratio
from tilewatch.ramps import DIVERGING, GREENS, SEQUENCE, Colours

_GREENNESS = Colours(0, 0.9, GREENS)
_ANY_INDEX = Colours(-1, 1, SEQUENCE)
NO_SOIL = (0.0, 0.0)


@dataclass(frozen=True)
class Variable:
    """The defaults are those of an index. Amounts are in the variable's `unit`."""

    name: str
    title: str
    unit: str = "1"
    limits: tuple[float, float] = (-1, 1)  # of what is physical
    step: float = 2.0**-13  # to round to: far below the noise, and a power of two, whose multiples pack well
    loss: int = -1  # the sign of a change for the worse
    bands: tuple[str, ...] = ()  # that its `formula` takes, or the one that an RPV parameter is fitted to
    formula: Callable[..., Floats] | None = None
    parameter: str | None = None  # of the RPV model
    of_plants: bool = False  # it falls when they are lost
    radar: bool = False  # it is backscatter, which the optical methods leave alone
    proportional: bool = False  # a sensor's gain moves it in proportion to itself
    averaged: bool = False  # every composite method takes the mean of its looks
    noise: float = 0.01  # a difference between two images that is too small to matter
    least_change: float = 0.1  # the smallest break that counts by default
    least_anomaly: float = 0.03  # angles and haze alone move a composite by this much
    least_trend: float = 0.05  # in a decade. Less is seldom worth a message
    large_change: float = 0.4  # what a clearing or a drought does
    soil: tuple[float, float] = NO_SOIL  # what bare soil and stubble read, and neither snow nor bare trees
    evergreen: float = 1.7  # sun and haze swing a canopy that is never bare by its value's square over this
    colours: Colours = _ANY_INDEX  # they hold nearly all land that is free of snow
    # How an alert says that it is far from usual: what is, and the words for below and for above.
    departure: tuple[str, str, str] = ("{}", "far below what is", "far above what is")

    def __str__(self) -> str:
        return self.name

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def digest(self) -> str:
        """A user's own index may change its formula, and keep its name."""
        return self.name if self.name in WATCHABLE else f"{self.name} = {self.formula}"

    def inputs(self, bands: Collection[str]) -> set[str]:
        """What must be read for it, from a product with these bands."""
        if self.name in bands or self.formula is None:
            return {self.name}
        return {band for each in self.bands for band in VARIABLES[each].inputs(bands)}

    def is_given_by(self, bands: Collection[str]) -> bool:
        return self.inputs(bands) <= set(bands)

    def of(self, bands: Mapping[str, Floats]) -> Floats:
        """The product's own layer if it has one, or else the index, which is NaN outside its limits."""
        if self.name in bands or self.formula is None:
            return bands[self.name]
        values = self.formula(*(VARIABLES[each].of(bands) for each in self.bands))
        return np.where((values >= self.limits[0]) & (values <= self.limits[1]), values, np.nan)

    @property
    def layer(self) -> str:
        """Its band in the maps that hold it."""
        return self.parameter or self.name

    @property
    def shown_unit(self) -> str:
        """Empty for a plain number."""
        return "" if self.unit == "1" else self.unit

    @property
    def label(self) -> str:
        """For a figure."""
        return f"{self.title} ({self.unit})" if self.shown_unit else self.title


def _normalised_difference(first: Floats, second: Floats) -> Floats:
    return ratio(first - second, np.maximum(first + second, 0))


def _evi(nir: Floats, red: Floats, blue: Floats) -> Floats:
    return ratio(2.5 * (nir - red), np.maximum(nir + 6 * red - 7.5 * blue + 1, 0))


def _msavi2(nir: Floats, red: Floats) -> Floats:
    root: Floats = np.sqrt(np.maximum((2 * nir + 1) ** 2 - 8 * (nir - red), 0))
    return (2 * nir + 1 - root) / 2


def _nirv2(nir: Floats, red: Floats) -> Floats:
    """The NIR that leaves reflect. NIRv takes NDVI for their cover, which goes more nearly as its square."""
    ndvi = _normalised_difference(nir, red)
    return np.asarray(ndvi * np.abs(ndvi) * nir)


def _index(name: str, *bands: str) -> Variable:
    return Variable(
        name, name.upper(), bands=bands, formula=_normalised_difference, of_plants=True, colours=_GREENNESS
    )


def _greenness(name: str, formula: Callable[..., Floats], *bands: str) -> Variable:
    words = "Vegetation", "much less green than", "much greener than"
    return replace(_index(name, *bands), formula=formula, departure=words)


def _reflectance(name: str, brightest: float) -> Variable:
    return Variable(
        name,
        f"Reflectance ({name})",
        limits=(0, 1.6),
        step=2.0**-14,
        proportional=True,
        noise=0.0005,
        least_change=0.07,
        least_anomaly=0.015,
        large_change=0.1,
        colours=Colours(0, brightest, SEQUENCE),
    )


_temperature = partial(
    Variable,
    unit="K",
    limits=(150, 400),
    step=2.0**-7,
    loss=1,
    averaged=True,
    noise=0.3,
    least_change=8,
    least_anomaly=2,
    least_trend=2,
    large_change=8,
    colours=Colours(260, 330, SEQUENCE),
    departure=("The ground", "much colder than", "much warmer than"),
)


def _backscatter(name: str, darkest: float, brightest: float) -> Variable:
    return Variable(
        name,
        f"{name.upper()} backscatter",
        unit="dB",
        limits=(-50, 10),
        step=2.0**-7,
        of_plants=True,
        radar=True,
        least_change=1.5,
        large_change=4,
        colours=Colours(darkest, brightest, SEQUENCE),
    )


def _rpv(band: Variable, parameter: str, least_change: float) -> Variable:
    return Variable(
        f"rpv.{band}.{parameter}",
        f"RPV {parameter} ({band})",
        bands=(band.name,),
        parameter=parameter,
        proportional=parameter == "rho",
        least_change=least_change,
        least_anomaly=least_change / 5,
        large_change=0.1,
        colours=band.colours,
    )


def _by_name(*variables: Variable) -> dict[str, Variable]:
    return {each.name: each for each in variables}


REFLECTANCES = _by_name(
    *(_reflectance(name, 0.25) for name in ("blue", "green", "red")),
    *(_reflectance(name, 0.5) for name in ("nir", "nir2", "swir1", "swir2")),
)
_TEMPERATURES = _by_name(
    _temperature("lst_day", "Daytime surface temperature"),
    _temperature("lst_night", "Night-time surface temperature"),
)
_INDICES = _by_name(
    replace(_greenness("ndvi", _normalised_difference, "nir", "red"), soil=(0.1, 0.32)),
    replace(_greenness("evi", _evi, "nir", "red", "blue"), soil=(0.05, 0.2), evergreen=0.7),
    replace(_index("ndwi", "green", "nir"), of_plants=False, colours=Colours(-0.8, 0.8, DIVERGING)),
    replace(_index("ndmi", "nir", "swir1"), colours=Colours(-0.4, 0.9, GREENS)),
    replace(_index("nbr", "nir", "swir2"), soil=(-0.2, 0.12), colours=Colours(-0.4, 0.9, GREENS)),
    _index("nbr2", "swir1", "swir2"),
    replace(_greenness("msavi2", _msavi2, "nir", "red"), soil=(0.05, 0.2), evergreen=0.7),
    replace(
        _greenness("nirv2", _nirv2, "nir", "red"),
        title="NIRv2",
        noise=0.003,
        least_change=0.035,
        least_anomaly=0.015,
        least_trend=0.02,
        large_change=0.2,
        soil=(0.003, 0.02),
        evergreen=0.09,
        colours=Colours(0, 0.45, GREENS),
    ),
)
BACKSCATTER = _by_name(_backscatter("vh", -24, -10), _backscatter("vv", -18, -4))  # the better for loss first
BANDS = (*REFLECTANCES, *_TEMPERATURES, "ndvi", "evi")  # that an optical granule may hold
ANY_BANDS = (*BANDS, *BACKSCATTER)
VARIABLES = REFLECTANCES | _TEMPERATURES | _INDICES  # that one optical image can give
WATCHABLE = VARIABLES | _by_name(
    *BACKSCATTER.values(),
    *(
        _rpv(band, parameter, least_change)
        for band in REFLECTANCES.values()
        for parameter, least_change in (("rho", 0.04), ("k", 0.25), ("theta", 0.12))
    ),
)


def available(bands: Collection[str]) -> list[str]:
    """Every built-in variable that these bands give.

    >>> available(["red", "nir"])
    ['red', 'nir', 'ndvi', 'msavi2', 'nirv2']
    """
    return [name for name, each in VARIABLES.items() if each.is_given_by(bands)]


def compute(name: str, bands: Mapping[str, Floats]) -> Floats:
    """A band or a built-in index.

    >>> compute("ndvi", {"red": np.array([0.25, -0.01]), "nir": np.array([0.75, 0.02])}).tolist()
    [0.5, nan]
    """
    return VARIABLES[name].of(bands)


def misfit(bands: Mapping[str, Floats]) -> str | None:
    """In words, the first band of which a fifth or more is far from anything physical.

    >>> misfit({"red": np.array([0.1, 1.7]), "ndvi": np.array([8100.0, 7300.0, np.nan])})
    '100% of its ndvi lies outside -1 to 1, around 7700'
    """
    for name, values in bands.items():
        low, high = WATCHABLE[name].limits
        slack = (high - low) / 4  # for bright cloud, and for an overdone atmospheric correction
        wild = values[(values < low - slack) | (values > high + slack)]
        seen = np.count_nonzero(~np.isnan(values))
        if wild.size >= max(seen / 5, 1):
            outside = f"{wild.size / seen:.0%} of its {name} lies outside {low:g} to {high:g}"
            return f"{outside}, around {np.median(wild):.4g}"
    return None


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

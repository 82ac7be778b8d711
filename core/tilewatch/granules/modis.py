"""The MODIS products. A layer's first name is the archive's, and the rest are exporters'."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace

from tilewatch.granules.flags import Flag, against
from tilewatch.granules.grid import SINUSOIDAL, Grid
from tilewatch.granules.product import Band, Product, Quality, Rule, Stamp, bit

_TILE_SIDE = 1111950.519667
_STAMP = Stamp(r"(.*\.)(\d{3}\.\d{13})", r"\1", r"\2")
# NASA's projections for Terra and Aqua, and the last delivery of Suomi NPP.
_ENDS = {"Terra": dt.date(2027, 2, 1), "Aqua": dt.date(2027, 9, 1), "Suomi NPP": dt.date(2026, 11, 1)}
# NOAA-20's nearest products, which go back to 2018, so that the two can be compared.
_SUCCESSORS = {
    "09GA": "VJ109GA",
    "09A1": "VJ109GA",
    "13A2": "VJ113A2",
    "13A1": "VJ113A1",
    "13Q1": "VJ113A1",
}


def sinusoidal(cells: int) -> Grid:
    """The lattice with so many cells along a tile's side."""
    return Grid(SINUSOIDAL, 0, 0, _TILE_SIDE / cells, _TILE_SIDE / cells)


def _surface_rules(bits: tuple[int, int]) -> tuple[Rule, Rule]:
    return Rule(Flag.WATER, (1,), bits, unless=True), Rule(Flag.SEA, (0, 6, 7), bits)


_STATE = (
    Rule(Flag.CLOUD, (0,), (0, 1), unless=True),
    bit(Flag.SHADOW, 2),
    *_surface_rules((3, 5)),
    Rule(Flag.HAZE, (1,), (6, 7), unless=True),
    Rule(Flag.HEAVY_AEROSOL, (3,), (6, 7)),
    Rule(Flag.CIRRUS, (0,), (8, 9), unless=True),
    bit(Flag.SUSPECT, 10),
    bit(Flag.FIRE, 11),
    bit(Flag.SNOW, 12),
    bit(Flag.SUSPECT, 13),
    bit(Flag.SNOW, 15),
)
_NOT_IDEAL = (Rule(Flag.POOR, (0,), (0, 1), unless=True),)
_BANDS = {
    "red": (1, "b1_Red"),
    "nir": (2, "b2_NIR"),
    "blue": (3, "b3_Blue"),
    "green": (4, "b4_Green"),
    "nir2": (5, "b5_SWIR"),
    "swir1": (6, "b6_SWIR"),
    "swir2": (7, "b7_SWIR"),
}
# The bits of "VI Quality" that VIIRS shares.
INDEX_RULES = (
    Rule(Flag.CLOUD, (2,), (0, 1)),
    Rule(Flag.POOR, (3,), (0, 1)),
    Rule(Flag.POOR, (13, 14, 15), (2, 5)),
    bit(Flag.CLOUD, 10),
    bit(Flag.SNOW, 14),
    bit(Flag.SHADOW, 15),
)


def angle(fill: int, *names: str) -> Band:
    return Band(names, 0.01, 0, fill, (-18000, 18000))


def reflectance(*names: str) -> Band:
    return Band(names, 1e-4, 0, -28672, (-100, 16000))


def index_reflectance(layer: str, *names: str) -> Band:
    return Band((f"{layer} reflectance", *names), 1e-4, 0, -1000, (0, 10000))


def day_of_year(name: str) -> Band:
    return Band((name, "DayOfYear"), 1, 0, -1, (1, 366))


def _temperature_quality(name: str, band: str) -> Quality:
    """Not produced, or with an error that may pass 2 K."""
    flag = against(band)
    return Quality((name,), (Rule(flag, (2, 3), (0, 1)), Rule(flag, (2, 3), (6, 7))), band=band)


_DAILY_REFLECTANCE = Product(
    "09GA",
    title="surface reflectance, daily, 500 m",
    bands={name: reflectance(f"sur_refl_b0{number}_1", other) for name, (number, other) in _BANDS.items()},
    quality=(
        Quality(("state_1km_1", "state_QA", "State_1km"), _STATE, 65535),
        Quality(("QC_500m_1", "QC_500"), _NOT_IDEAL, required=False),
    ),
    angles={
        "sun_zenith": angle(-32767, "SolarZenith_1", "SolZen"),
        "view_zenith": angle(-32767, "SensorZenith_1", "SenZen"),
        "sun_azimuth": angle(-32767, "SolarAzimuth_1", "SolAzi"),
        "view_azimuth": angle(-32767, "SensorAzimuth_1", "SenAzi"),
    },
    wide_swath=True,
    lattice=sinusoidal(2400),
)

_EIGHT_DAY_REFLECTANCE = Product(
    "09A1",
    title="surface reflectance, 8 days, 500 m",
    bands={name: reflectance(f"sur_refl_b0{number}", other) for name, (number, other) in _BANDS.items()},
    quality=(
        Quality(("sur_refl_state_500m", "sur_refl_state"), _STATE, 65535),
        Quality(("sur_refl_qc_500m", "sur_refl_qc"), _NOT_IDEAL, required=False),
    ),
    angles={
        "sun_zenith": angle(0, "sur_refl_szen"),
        "view_zenith": angle(0, "sur_refl_vzen"),
        "relative_azimuth": angle(0, "sur_refl_raz"),
    },
    day=day_of_year("sur_refl_day_of_year"),
    days=8,
    lattice=sinusoidal(2400),
)

_TEMPERATURE = Product(
    "11A1",
    title="land surface temperature, daily, 1 km",
    bands={
        "lst_day": Band(("LST_Day_1km",), 0.02, 0, 0, (7500, 65535)),
        "lst_night": Band(("LST_Night_1km",), 0.02, 0, 0, (7500, 65535)),
    },
    quality=(_temperature_quality("QC_Day", "lst_day"), _temperature_quality("QC_Night", "lst_night")),
    angles={"view_zenith": Band(("Day_view_angl",), 1, -65, 255, (0, 130))},
    lattice=sinusoidal(1200),
)

_INDICES = Product(
    "13A2",
    title="vegetation indices, 16 days, 1 km",
    bands={
        **{name: Band((name.upper(),), 1e-4, 0, -3000, (-2000, 10000)) for name in ("ndvi", "evi")},
        **{
            name: index_reflectance(layer, _BANDS[name][1])
            for name, layer in {"red": "red", "nir": "NIR", "blue": "blue", "swir2": "MIR"}.items()
        },
    },
    quality=(
        Quality(("VI Quality", "VI_QA"), (*INDEX_RULES, *_surface_rules((11, 13))), 65535),
        Quality(
            ("pixel reliability", "Rely"),
            (Rule(Flag.SNOW, (2,)), Rule(Flag.CLOUD, (3,))),
            required=False,
            suffices=True,
        ),
    ),
    angles={
        "sun_zenith": angle(-10000, "sun zenith angle", "Sun_Zen"),
        "view_zenith": angle(-10000, "view zenith angle", "View_Zen"),
        "relative_azimuth": angle(-4000, "relative azimuth angle", "Rel_Az"),
    },
    day=day_of_year("composite day of the year"),
    days=16,
    lattice=sinusoidal(1200),
)


def on_satellites(
    products: Iterable[Product], sensor: str, version: str, satellites: Mapping[str, str]
) -> list[Product]:
    """Each product as each satellite makes it. `satellites` has their names, by their products' prefix."""
    return [
        replace(
            product,
            name=prefix + product.name,
            title=f"{satellite} {sensor} {product.title}",
            family=f"{sensor} {product.name}",
            version=version,
            stamp=_STAMP,
            ends=_ENDS.get(satellite),
            successor=_SUCCESSORS.get(product.name) if satellite in _ENDS else None,
        )
        for product in products
        for prefix, satellite in satellites.items()
    ]


PRODUCTS = on_satellites(
    (
        _DAILY_REFLECTANCE,
        _EIGHT_DAY_REFLECTANCE,
        _TEMPERATURE,
        replace(_TEMPERATURE, name="11A2", title="land surface temperature, 8 days, 1 km", days=8),
        replace(_INDICES, name="13A1", title="vegetation indices, 16 days, 500 m", lattice=sinusoidal(2400)),
        _INDICES,
        replace(_INDICES, name="13Q1", title="vegetation indices, 16 days, 250 m", lattice=sinusoidal(4800)),
    ),
    "MODIS",
    "061",
    {"MOD": "Terra", "MYD": "Aqua"},
)

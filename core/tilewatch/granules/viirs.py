"""The VIIRS products, which carry on from MODIS on its grid."""

from dataclasses import replace

from tilewatch.granules.flags import Flag
from tilewatch.granules.modis import (
    INDEX_RULES,
    angle,
    day_of_year,
    index_reflectance,
    on_satellites,
    reflectance,
    sinusoidal,
)
from tilewatch.granules.product import Band, Product, Quality, Rule, bit

# The 500 m I bands come first, and their 1 km twins serve where a subset lacks them.
_BANDS = {
    "red": ("I1", "M5"),
    "nir": ("I2", "M7"),
    "blue": ("M3",),
    "green": ("M4",),
    "nir2": ("M8",),
    "swir1": ("I3", "M10"),
    "swir2": ("M11",),
}
_CLOUD_MASK = (
    Rule(Flag.SUSPECT, (1,), (2, 3)),
    Rule(Flag.CLOUD, (2, 3), (2, 3)),
    Rule(Flag.POOR, (0,), (4, 5), unless=True),  # night, or a low sun
)
_SURFACE = (
    Rule(Flag.WATER, (0, 1), (0, 2), unless=True),
    Rule(Flag.SEA, (3,), (0, 2)),
    bit(Flag.SHADOW, 3),
    bit(Flag.HEAVY_AEROSOL, 4),
    bit(Flag.SNOW, 5),
    Rule(Flag.CIRRUS, (0,), (6, 7), unless=True),
)
# Bad output in a band that we read: M3 and M4; and M8, M11, I1, I2 and I3.
_BAD_VISIBLE = (bit(Flag.POOR, 4), bit(Flag.POOR, 5))
_BAD_OTHERS = (bit(Flag.POOR, 0), Rule(Flag.POOR, (0,), (2, 5), unless=True))
_ATMOSPHERE = (
    bit(Flag.SNOW, 0),
    bit(Flag.SUSPECT, 1),
    Rule(Flag.HAZE, (1,), (2, 3), unless=True),
    Rule(Flag.HEAVY_AEROSOL, (3,), (2, 3)),
    bit(Flag.CIRRUS, 4),
)

_DAILY_REFLECTANCE = Product(
    "09GA",
    title="surface reflectance, daily, 500 m and 1 km",
    bands={name: reflectance(*(f"SurfReflect_{each}_1" for each in own)) for name, own in _BANDS.items()},
    quality=(
        Quality(("SurfReflect_QF1_1",), _CLOUD_MASK, 255),
        Quality(("SurfReflect_QF2_1",), _SURFACE),
        Quality(("SurfReflect_QF5_1",), _BAD_VISIBLE, required=False),
        Quality(("SurfReflect_QF6_1",), _BAD_OTHERS, required=False),
        Quality(("SurfReflect_QF7_1",), _ATMOSPHERE, required=False),
    ),
    angles={
        "sun_zenith": angle(-32768, "SolarZenith_1"),
        "view_zenith": angle(-32768, "SensorZenith_1"),
        "sun_azimuth": angle(-32768, "SolarAzimuth_1"),
        "view_azimuth": angle(-32768, "SensorAzimuth_1"),
    },
    wide_swath=True,
    lattice=sinusoidal(2400),
)

# The product counts its short-wave bands from 1240 nm.
_INDEX_BANDS = {
    "red": "red",
    "nir": "NIR",
    "blue": "blue",
    "green": "green",
    "nir2": "SWIR1",
    "swir1": "SWIR2",
    "swir2": "SWIR3",
}
_INDEX_SURFACE = (Rule(Flag.WATER, (1,), (11, 13), unless=True), Rule(Flag.SEA, (0, 7), (11, 13)))
_RANKS = (
    Rule(Flag.POOR, (6, 10, 11)),  # poor, estimated, or a long-term average
    Rule(Flag.SHADOW, (7,)),
    Rule(Flag.SNOW, (8,)),
    Rule(Flag.CLOUD, (9,)),
)

_INDICES = Product(
    "13A2",
    title="vegetation indices, 16 days, 1 km",
    bands={
        **{name: Band((name.upper(),), 1e-4, 0, -15000, (-10000, 10000)) for name in ("ndvi", "evi")},
        **{name: index_reflectance(layer) for name, layer in _INDEX_BANDS.items()},
    },
    quality=(
        Quality(("VI Quality",), (*INDEX_RULES, *_INDEX_SURFACE), 65535),
        Quality(("pixel reliability",), _RANKS, required=False, suffices=True),
    ),
    angles={
        "sun_zenith": angle(-20000, "sun zenith angle"),
        "view_zenith": angle(-20000, "view zenith angle"),
        "relative_azimuth": angle(-20000, "relative azimuth angle"),
    },
    day=day_of_year("composite day of the year"),
    days=16,
    lattice=sinusoidal(1200),
)

PRODUCTS = on_satellites(
    (
        _DAILY_REFLECTANCE,
        replace(_INDICES, name="13A1", title="vegetation indices, 16 days, 500 m", lattice=sinusoidal(2400)),
        _INDICES,
    ),
    "VIIRS",
    "002",
    {"VNP": "Suomi NPP", "VJ1": "NOAA-20", "VJ2": "NOAA-21"},
)

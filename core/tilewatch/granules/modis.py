"""The MODIS products."""

from dataclasses import replace

from tilewatch.granules.flags import Flag
from tilewatch.granules.grid import SINUSOIDAL, Grid
from tilewatch.granules.product import Band, Product, Quality, Rule, bit

_TILE_SIDE = 1111950.519667
_STAMP = r"(?<=\.)\d{3}\.\d{13}"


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
_BAND_NUMBERS = {"red": 1, "nir": 2, "blue": 3, "green": 4, "nir2": 5, "swir1": 6, "swir2": 7}


def _angle(name: str, fill: int) -> Band:
    return Band((name,), 0.01, 0, fill, (-18000, 18000))


_DAILY_REFLECTANCE = Product(
    "09GA",
    bands={
        name: Band((f"sur_refl_b0{number}_1",), 1e-4, 0, -28672, (-100, 16000))
        for name, number in _BAND_NUMBERS.items()
    },
    quality=(Quality(("state_1km_1",), _STATE, 65535), Quality(("QC_500m_1",), _NOT_IDEAL, required=False)),
    angles={
        "sun_zenith": _angle("SolarZenith_1", -32767),
        "view_zenith": _angle("SensorZenith_1", -32767),
        "sun_azimuth": _angle("SolarAzimuth_1", -32767),
        "view_azimuth": _angle("SensorAzimuth_1", -32767),
    },
    wide_swath=True,
    lattice=sinusoidal(2400),
)

_VEGETATION_INDICES = Product(
    "13A2",
    bands={
        **{name: Band((name.upper(),), 1e-4, 0, -3000, (-2000, 10000)) for name in ("ndvi", "evi")},
        **{
            name: Band((f"{layer} reflectance",), 1e-4, 0, -1000, (0, 10000))
            for name, layer in {"red": "red", "nir": "NIR", "blue": "blue", "swir2": "MIR"}.items()
        },
    },
    quality=(
        Quality(
            ("VI Quality",),
            (
                Rule(Flag.CLOUD, (2,), (0, 1)),
                Rule(Flag.POOR, (3,), (0, 1)),
                Rule(Flag.POOR, (13, 14, 15), (2, 5)),
                bit(Flag.CLOUD, 10),
                *_surface_rules((11, 13)),
                bit(Flag.SNOW, 14),
                bit(Flag.SHADOW, 15),
            ),
            65535,
        ),
        Quality(("pixel reliability",), (Rule(Flag.SNOW, (2,)), Rule(Flag.CLOUD, (3,))), required=False),
    ),
    angles={
        "sun_zenith": _angle("sun zenith angle", -10000),
        "view_zenith": _angle("view zenith angle", -10000),
        "relative_azimuth": _angle("relative azimuth angle", -4000),
    },
    days=16,
    lattice=sinusoidal(1200),
)

PRODUCTS = [
    replace(
        product, name=satellite + product.name, family=f"MODIS {product.name}", version="061", stamp=_STAMP
    )
    for product in (_DAILY_REFLECTANCE, _VEGETATION_INDICES)
    for satellite in ("MOD", "MYD")
]

"""Landsat 4 to 9, Collection 2 Level 2. Layers go by the catalogs' common names, or by a sensor's numbers."""

from tilewatch.granules.flags import Flag
from tilewatch.granules.product import Band, Product, Quality, Stamp, Utm, bit

_COMMON_NAMES = {
    "red": "red",
    "nir": "nir08",
    "blue": "blue",
    "green": "green",
    "swir1": "swir16",
    "swir2": "swir22",
}
_PIXEL = (
    bit(Flag.FILL, 0),
    bit(Flag.SUSPECT, 1),
    bit(Flag.CIRRUS, 2),
    bit(Flag.CLOUD, 3),
    bit(Flag.SHADOW, 4),
    bit(Flag.SNOW, 5),
    bit(Flag.WATER, 7),
)


def _numbered(thermal: int, **reflective: int) -> dict[str, str]:
    return {name: f"SR_B{number}" for name, number in reflective.items()} | {"lst_day": f"ST_B{thermal}"}


PRODUCT = Product(
    "landsat-c2-l2",
    title="Landsat 4-9 surface reflectance and temperature, 30 m",
    bands={
        **{name: Band((common,), 2.75e-5, -0.2, 0, (1, 65455)) for name, common in _COMMON_NAMES.items()},
        "lst_day": Band(("lwir11", "lwir"), 0.00341802, 149, 0, (293, 65535)),
    },
    quality=(Quality(("qa_pixel",), _PIXEL),),
    family="Landsat",
    version="02",
    lattice=Utm(30, shift=15),
    stamp=Stamp(r"(L[COTE]0\d)_L2S[PR]_(\d{6}_\d{8})(_\d{8})?_(\d\d)_", r"\1_\2", r"\4\3"),
    sensors={
        r"_l[te]?0[457]_": _numbered(6, blue=1, green=2, red=3, nir=4, swir1=5, swir2=7),
        r"_l[co]?0[89]_": _numbered(10, blue=2, green=3, red=4, nir=5, swir1=6, swir2=7),
    },
    satellites={
        f"Landsat {number}": rf"(?<![^\W_])l[cote]?0{number}(?![^\W_])" for number in (4, 5, 7, 8, 9)
    },
)

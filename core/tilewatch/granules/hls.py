"""Harmonized Landsat and Sentinel-2."""

from tilewatch.granules.flags import Flag
from tilewatch.granules.product import Band, Product, Quality, Rule, Stamp, Utm, bit

_FMASK = (
    bit(Flag.CLOUD, 1),
    bit(Flag.SUSPECT, 2),
    bit(Flag.SHADOW, 3),
    bit(Flag.SNOW, 4),
    bit(Flag.WATER, 5),
    Rule(Flag.HEAVY_AEROSOL, (3,), (6, 7)),
)
_VISIBLE = {"red": "B04", "blue": "B02", "green": "B03"}
_ANGLES = {"sun_zenith": "SZA", "view_zenith": "VZA", "sun_azimuth": "SAA", "view_azimuth": "VAA"}


def _product(name: str, source: str, **infrared: str) -> Product:
    return Product(
        name,
        title=f"Harmonized {source} surface reflectance, adjusted to nadir, 30 m",
        # Some files state a fill of -9999 and hold -32768, which the valid range catches.
        bands={
            band: Band((own,), 1e-4, 0, -9999, (-2000, 16000)) for band, own in (_VISIBLE | infrared).items()
        },
        quality=(Quality(("Fmask",), _FMASK, 255),),
        angles={angle: Band((own,), 0.01, 0, 40000, (0, 36000)) for angle, own in _ANGLES.items()},
        family="HLS",
        version="2.0",
        lattice=Utm(30),
        stamp=Stamp(r"(HLS\.[LS]30\.T\w{5}\.\d{7}T\d{6})\.v(\d\.\d)", r"\1", r"\2"),
    )


PRODUCTS = [
    _product("HLSL30", "Landsat 8-9", nir="B05", swir1="B06", swir2="B07"),
    _product("HLSS30", "Sentinel-2", nir="B8A", swir1="B11", swir2="B12"),
]

"""Sentinel-2 Level 2A. Each layer's names run from the finest resolution to the coarsest."""

from tilewatch.granules.flags import Flag
from tilewatch.granules.product import Band, Product, Quality, Rule, Stamp, Utm

_BANDS = {
    "red": ("B04_10m", "B04", "red", "B04_20m", "B04_60m"),
    "nir": ("B08_10m", "B08", "nir", "B8A_20m", "B8A", "nir08", "B8A_60m"),
    "blue": ("B02_10m", "B02", "blue", "B02_20m", "B02_60m"),
    "green": ("B03_10m", "B03", "green", "B03_20m", "B03_60m"),
    "swir1": ("B11_20m", "B11", "swir16", "B11_60m"),
    "swir2": ("B12_20m", "B12", "swir22", "B12_60m"),
}
_CLASSES = (
    Rule(Flag.POOR, (1,)),
    Rule(Flag.SHADOW, (2, 3)),
    Rule(Flag.WATER, (6,)),
    Rule(Flag.CLOUD, (8, 9)),
    Rule(Flag.CIRRUS, (10,)),
    Rule(Flag.SNOW, (11,)),
)

PRODUCT = Product(
    "sentinel-2-l2a",
    title="Sentinel-2 surface reflectance, 10 and 20 m",
    bands={name: Band(names, 1e-4, 0, 0, (1, 65534)) for name, names in _BANDS.items()},
    quality=(Quality(("SCL_20m", "SCL", "SCL_60m"), _CLASSES, 0),),
    family="Sentinel-2",
    lattice=Utm(10, southern_zones=True),
    stamp=Stamp(r"(S2[A-D])_MSIL2A_(\d{8}T\d{6})(?:_N(\d{4}))?_R\d{3}_(T\w{5})", r"\1_\2_\4", r"\3"),
    offset_by_baseline=True,
    # A day's tile comes as two products where a datastrip ends in it, and their names do not say so.
    partial_editions=True,
)

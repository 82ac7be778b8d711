"""Sentinel-1 backscatter that has been corrected for terrain, as gamma0."""

from tilewatch.granules.flags import Flag
from tilewatch.granules.product import Band, Product, Quality, Rule, Stamp, Utm

OPERA = Product(
    "OPERA_L2_RTC-S1_V1",
    title="Sentinel-1 radar backscatter from NASA's OPERA, 30 m",
    bands={"vh": Band(("VH",)), "vv": Band(("VV",))},
    # Shadow, layover, and both.
    quality=(Quality(("mask",), (Rule(Flag.POOR, (1, 2, 3)),), 255),),
    family="OPERA RTC",
    lattice=Utm(30, southern_zones=True),
    stamp=Stamp(r"(OPERA_L2_RTC-S1_T\d{3}-\d{6}-IW\d_\d{8}T\d{6}Z)_(\d{8}T\d{6}Z)", r"\1", r"\2"),
)
PLANETARY = Product(
    "sentinel-1-rtc",
    title="Sentinel-1 radar backscatter from Planetary Computer, 10 m",
    bands={name: Band((name,), fill=-32768) for name in ("vh", "vv")},
    family="Sentinel-1 RTC",
    lattice=Utm(10, southern_zones=True),
    stamp=Stamp(r"(S1[A-D]_IW_GRDH_1S\w\w_\d{8}T\d{6}_\d{8}T\d{6}_\d{6}_\w{6})", r"\1", ""),
)
PRODUCTS = [OPERA, PLANETARY]

"""Which granules are cut from one pass of one satellite, and in which UTM zone each lies.

Archives cut a pass into granules that overlap. Where they do, they hold the same measurements twice.
"""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import pyproj

# Names give the time of the whole pass, or of the granule's part in it. An orbit takes about 100 minutes, and
# the two Landsats that HLS puts under one name are half an orbit apart.
_ONE_PASS = dt.timedelta(minutes=5)
# Each gives the satellite and the time. A Landsat's name has only the day, but also the path.
_NAMES = (
    (re.compile(r"(S2[A-D])_(?:\w+?_)??(\d{8}T\d{6})"), "%Y%m%dT%H%M%S"),
    (re.compile(r"(HLS\.[LS]30)\.T\w{5}\.(\d{7}T\d{6})"), "%Y%jT%H%M%S"),
    (re.compile(r"(L[COTE]0\d_(?:L2S[PR]_)?\d{3})\d{3}_(\d{8})"), "%Y%m%d"),
)
_MGRS_TILE = re.compile(r"[_.]T?(\d\d)[C-X][A-Z]{2}(?![A-Za-z0-9])")


@dataclass(frozen=True)
class Overpass:
    satellite: str
    time: dt.datetime

    def is_same(self, other: "Overpass") -> bool:
        return self.satellite == other.satellite and abs(self.time - other.time) <= _ONE_PASS


def named_overpass(name: str) -> Overpass | None:
    """None unless the name is one of Sentinel-2, HLS or Landsat.

    >>> west = named_overpass("S2B_T30TYM_20250731T105019_L2A")
    >>> others = "S2B_MSIL2A_20250731T104629_R051_T31TBG_20250731T143919", "S2A_T31TBG_20250731T105019_L2A"
    >>> [west.is_same(named_overpass(each)) for each in others]
    [True, False]
    """
    for pattern, layout in _NAMES:
        if match := pattern.search(name):
            with suppress(ValueError):
                return Overpass(match[1], dt.datetime.strptime(match[2], layout).replace(tzinfo=dt.UTC))
    return None


def named_zone(name: str) -> int | None:
    """The UTM zone of the MGRS tile in a name.

    >>> named_zone("HLS.S30.T32ULU.2026278T102859.v2.0"), named_zone("LC08_L2SP_033032_20231008_02_T1")
    (32, None)
    """
    return int(match[1]) if (match := _MGRS_TILE.search(name)) else None


@cache
def zone_of(crs: str) -> int | None:
    """None unless the coordinate system is a UTM zone. A zone's north and south have the same pixels.

    >>> zone_of("EPSG:32731"), zone_of("EPSG:3035"), zone_of("EPSG:None")
    (31, None, None)
    """
    with suppress(pyproj.exceptions.CRSError):
        if zone := pyproj.CRS.from_user_input(crs).utm_zone:
            return int(zone[:-1])
    return None

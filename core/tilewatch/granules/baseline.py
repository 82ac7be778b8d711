"""The offset of Sentinel-2 reflectance. It follows the processing baseline, and not the day of sensing."""

import datetime as dt
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from tilewatch.errors import GranuleError

METADATA = "MTD_MSIL2A.xml"
LARGEST_SIDECAR = 2**22  # bytes: many times any real one

_OFFSET = -0.1
_FIRST_DAY = "20220125"  # of baseline 04.00, which brought the offset
_BASELINE = re.compile(r"(?<![A-Za-z0-9])N(0\d)\d\d(?!\d)")
# A processing day from before the offset. Earth Search's first collection has only the sensing day, but it
# took the offset out of the older scenes that it fetched again.
_DATED = re.compile(r"_R\d{3}_T\w{5}_(\d{8})T\d{6}|S2[A-D]_\d\d?[A-Z]{3}_(\d{8})_\d+_L2A")
_SET_OFFSET = (
    "if all the scenes are alike, set offset = -0.1 (as ESA stores them since 2022) or offset = 0"
    " in [products.sentinel-2-l2a]"
)
_SAFE_DEPTH = 5  # NAME.SAFE/GRANULE/ID/IMG_DATA/R10m


def stac_offset(properties: Mapping[str, Any]) -> float | None:
    """What a STAC item's properties imply, or None if they leave it open.

    >>> stac_offset({"s2:processing_baseline": "05.00"}), stac_offset({"processing:version": "02.14"})
    (-0.1, 0.0)
    >>> stac_offset({"s2:product_uri": "S2A_MSIL2A_20210810T104621_N0500_R051_T31TDG_20230213T101010"})
    -0.1
    """
    applied = properties.get("earthsearch:boa_offset_applied")
    if applied is True:
        return 0.0
    baseline = str(properties.get("s2:processing_baseline") or properties.get("processing:version"))
    named = _BASELINE.search(str(properties.get("s2:product_uri")))
    if not (match := re.fullmatch(r"(0?\d)\.\d+", baseline) or named):
        return None
    if int(match[1]) < 4:
        return 0.0
    # Such scenes have been found both with the offset and without.
    return None if applied is False else _OFFSET


def stac_doubt(properties: Mapping[str, Any]) -> str:
    """Why `stac_offset` is None, and what to do about it."""
    if properties.get("earthsearch:boa_offset_applied") is False:
        return (
            "its STAC item says earthsearch:boa_offset_applied = false, which leaves open whether the"
            " reflectance offset is still in the pixels: take such scenes from planetary-computer or"
            " copernicus, or from the collection sentinel-2-c1-l2a"
        )
    return f"its STAC item states neither a processing baseline nor a reflectance offset: {_SET_OFFSET}"


def scene_offset(path: Path, date: dt.date, metadata: str = "") -> float:
    """From what lies beside a band's file, or from its path. `metadata` is the XML of a zipped scene."""
    if stated := {stac_offset(each): each for each in _items(path.parent, date)}:
        if None in stated:
            raise GranuleError(stac_doubt(stated[None]))
        if len(stated) > 1 or (offset := next(iter(stated))) is None:
            raise GranuleError(
                "the STAC items beside it disagree on its offset: give each scene its own folder"
            )
        return float(offset)
    for offset in (_xml_offset(metadata or _metadata_beside(path), date), _named_offset(path)):
        if offset is not None:
            return offset
    raise GranuleError(
        f"its processing baseline, and so its reflectance offset, is unknown: put its {METADATA} or STAC item"
        f" beside it, or the baseline (such as N0500) in its folder's name; or {_SET_OFFSET}"
    )


def _items(folder: Path, date: dt.date) -> Iterator[Mapping[str, Any]]:
    """The properties of the day's STAC items that speak of a baseline."""
    for path in folder.glob("[!.]*.json"):
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            properties = json.loads(read_sidecar(path))["properties"]
            speaks = stac_offset(properties) is not None or "earthsearch:boa_offset_applied" in properties
            if speaks and properties["datetime"].startswith(str(date)):
                yield properties


def _metadata_beside(path: Path) -> str:
    folders = path.parents[:_SAFE_DEPTH] if "IMG_DATA" in path.parts else [path.parent]
    return next((text for folder in folders if (text := read_sidecar(folder / METADATA))), "")


def read_sidecar(path: Path) -> str:
    """Empty if there is no such file."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file.read(LARGEST_SIDECAR).decode("utf-8-sig", errors="replace")


def _xml_offset(text: str, date: dt.date) -> float | None:
    """None for another day's metadata, or for a file cut off before the place of the offsets."""
    if f"<PRODUCT_START_TIME>{date}" not in text or not re.search(r"</\w*Image_Characteristics>", text):
        return None
    match = re.search(r"<BOA_ADD_OFFSET [^>]*>(-?\d+)<", text)
    return int(match[1]) / 10000 if match else 0.0


def _named_offset(path: PurePath) -> float | None:
    for part in reversed(path.parts[-_SAFE_DEPTH - 2 :]):
        if match := _BASELINE.search(part):
            return _OFFSET if int(match[1]) >= 4 else 0.0
        if (match := _DATED.search(part)) and (match[1] or match[2]) < _FIRST_DAY:
            return 0.0
    return None

"""Which files make up which granule of which product, judged by their names alone."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from tilewatch.granules.formats import ARCHIVES, may_hold_images, suffix_of
from tilewatch.granules.layer import words
from tilewatch.granules.product import Product

LAYER_SUFFIXES = (".tif", ".tiff", ".jp2")

# Patterns for a name's `words`. Level 1 is known so that it is never taken for Level 2.
_NASA_NAME = re.compile(r"_((?:m[oyc]d|vnp|vj[12])\d\d[a-z0-9]{1,4})_")
_OTHER_NAMES = {
    "HLSL30": re.compile(r"_hls_?l30_"),
    "HLSS30": re.compile(r"_hls_?s30_"),
    "landsat-c2-l2": re.compile(r"_(l[cote]0[4-9]_l2s[pr]|l0[4-9]_002|landsat_c2_?l2)_"),
    "Landsat Level 1": re.compile(r"_l[cotem]0\d_l1(tp|gt|gs)_"),
    "sentinel-2-l2a": re.compile(
        r"_(msil2a|s2[a-d]_(\w+_)?l2a|sentinel_2_(c1_)?l2a|t\d\d[a-z]{3}_\d{8}t\d{6}_\w{3}_[126]0m)_"
    ),
    "OPERA_L2_RTC-S1_V1": re.compile(r"_opera_l2_rtc_s1_(t\d{3}|v1)_"),
    "sentinel-1-rtc": re.compile(r"_(sentinel_1_rtc|s1[a-d]_iw_grdh_\w+_rtc)_"),
    "Sentinel-2 Level 1C": re.compile(r"_(msil1c|s2[a-d]_(\w+_)?l1c)_"),
}
# Parts of a name that differ between the files of one scene.
_GRID_NAME = re.compile(r"(modis|viirs)_grid_(500m|1km)_2d_", re.IGNORECASE)
_APPEEARS_GRID = re.compile(r"(?<=_)(250m|500m|1km)(?=_aid\d+\.nc$)")
_RESOLUTION_FOLDER = re.compile(r"R[126]0m")


@dataclass(frozen=True)
class FileGroup:
    """One granule: a single file, or one for each layer. A built-in's name does not change as they come."""

    name: str
    files: tuple[PurePosixPath, ...]


def named_product(path: PurePosixPath) -> str | None:
    """The product named nearest the end of a path. It may be a relative of the built-in ones, like MOD11B2.

    >>> named_product(PurePosixPath("mod09ga/2021/MYD09GA.A2021222.h17v04.061.hdf"))
    'MYD09GA'
    """
    for part in map(words, reversed(path.parts)):
        if match := _NASA_NAME.search(part):
            return match[1].upper()
        if name := next((name for name, pattern in _OTHER_NAMES.items() if pattern.search(part)), None):
            return name
    return None


def edition(product: Product, name: str) -> tuple[str, str]:
    """What stays the same when a granule is reprocessed, and the stamp that tells the newer one.

    >>> from tilewatch.granules.builtin import PRODUCTS
    >>> edition(PRODUCTS["MOD09GA"], "2026/MOD09GA.A2026280.h18v04.061.2026282031822.hdf")
    ('MOD09GA.A2026280.h18v04.', '061.2026282031822')
    """
    for part in reversed(name.split("/")):
        if product.stamp and (match := re.search(product.stamp.pattern, part)):
            return match.expand(product.stamp.slot), match.expand(product.stamp.version)
    return name, ""


def group_files(paths: Iterable[PurePosixPath], product: Product) -> list[FileGroup]:
    """The granules of `product` among `paths`. Sidecars, unused layers and other products are passed over."""
    layers = _layer_pattern(product)
    scenes: dict[tuple[PurePosixPath, str], dict[PurePosixPath, str]] = defaultdict(dict)
    whole = []
    for path in sorted(path for path in paths if may_belong(path, product)):
        if scene := _scene_of(path, layers):
            scenes[scene.parent, words(scene.name)][path] = str(scene)
        elif not product.built_in or suffix_of(path) not in LAYER_SUFFIXES:
            whole.append(path)
    by_layer = {path.parent for files in scenes.values() if len(files) > 1 for path in files}
    return [
        FileGroup(min(files.values()) if product.built_in or len(files) > 1 else str(*files), tuple(files))
        for files in scenes.values()
    ] + [FileGroup(str(path), (path,)) for path in whole if product.built_in or path.parent not in by_layer]


def rivals(group: FileGroup, product: Product, others: Iterable[Product]) -> list[str]:
    """The products whose layers these files could as well be, and which would read them another way."""
    if not product.built_in or suffix_of(group.files[0]) not in LAYER_SUFFIXES:
        return []
    return [
        other.name
        for other in others
        if other.built_in
        and (other.family, other.bands) != (product.family, product.bands)
        and (
            other.family == product.family
            or group.files in [each.files for each in group_files(group.files, other)]
        )
    ]


def may_belong(path: PurePosixPath, product: Product) -> bool:
    pattern = (product.files or "").lower().removeprefix("**/")
    if not may_hold_images(path) and path.suffix.lower() != (PurePosixPath(pattern).suffix or None):
        return False
    if any(part.startswith(".") for part in path.parts):
        return False
    if product.built_in and suffix_of(path) in ARCHIVES:
        return named_product(PurePosixPath(path.name)) == product.name
    if product.built_in and product.radar and "_mask_" in words(path.name):  # any product may have one
        return named_product(path) == product.name
    if product.built_in:
        # A SAFE's masks are named after the bands.
        return named_product(path) in (None, product.name) and not path.name.startswith("MSK_")
    return any(
        fnmatchcase("/".join(path.parts[-depth:]).lower(), pattern) for depth in range(1, len(path.parts) + 1)
    )


def _layer_pattern(product: Product) -> re.Pattern[str]:
    """Matches any layer's name as whole words, the longest where several start alike."""
    numbered = [tuple(names.values()) for names in product.sensors.values()]
    names = {words(name) for each in (*product.layers, *numbered) for name in each if isinstance(name, str)}
    spellings = [
        name.strip("_").replace("_", r"[\W_]+") for name in sorted(names, key=lambda n: (-len(n), n))
    ]
    return re.compile(
        rf"(?<![^\W_])(?:{'|'.join(filter(None, spellings)) or '(?!)'})(?![^\W_])", re.IGNORECASE
    )


def _scene_of(path: PurePosixPath, layers: re.Pattern[str]) -> PurePosixPath | None:
    """The path with a star for its layer's name, which a scene's files share; None if it names no layer."""
    name = _GRID_NAME.sub("", path.name)
    found = [*layers.finditer(name)] or [*_APPEEARS_GRID.finditer(name)]
    if not found or suffix_of(path) in ARCHIVES:
        return None
    folders = [
        each
        for each in path.parent.parts
        if not (layers.fullmatch(each) or _RESOLUTION_FOLDER.fullmatch(each))
    ]
    return PurePosixPath(*folders, f"{name[: found[-1].start()]}*{name[found[-1].end() :]}")

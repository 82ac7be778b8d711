"""Which files make up which granule of which product, judged by their names alone."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import PurePosixPath

from tilewatch.granules.formats import SUFFIXES
from tilewatch.granules.layer import words
from tilewatch.granules.product import Product

_NASA_NAME = re.compile(r"(?<![a-z0-9])(m[oyc]d|vnp|vj[12])\d\d[a-z0-9]{1,4}(?![a-z0-9])")
_GRID_NAME = re.compile(r"_modis_grid_(500m|1km)_2d_")


@dataclass(frozen=True)
class FileGroup:
    """One granule: a single file, or one file for each layer."""

    name: str
    files: tuple[PurePosixPath, ...]


def named_product(path: PurePosixPath) -> str | None:
    """The NASA short name nearest the end of a path.

    >>> named_product(PurePosixPath("mod09ga/2021/MYD09GA.A2021222.h17v04.061.hdf"))
    'MYD09GA'
    """
    return next(
        (match[0].upper() for part in reversed(path.parts) if (match := _NASA_NAME.search(part.lower()))),
        None,
    )


def edition(product: Product, name: str) -> tuple[str, str]:
    """What stays the same when a granule is reprocessed, and the stamp that tells the newer one.

    >>> from tilewatch.granules.builtin import PRODUCTS
    >>> edition(PRODUCTS["MOD09GA"], "2026/MOD09GA.A2026280.h18v04.061.2026282031822.hdf")
    ('MOD09GA.A2026280.h18v04.', '061.2026282031822')
    """
    for part in reversed(name.split("/")):
        if product.stamp and (match := re.search(product.stamp, part)):
            return part[: match.start()], match[0]
    return name, ""


def group_files(paths: Iterable[PurePosixPath], product: Product) -> list[FileGroup]:
    """The granules of `product` among `paths`. Sidecars, unused layers and other products are passed over."""
    layers = sorted(
        {words(name) for names in product.layers for name in names if isinstance(name, str)},
        key=lambda name: (-len(name), name),
    )
    scenes: dict[PurePosixPath, list[PurePosixPath]] = defaultdict(list)
    whole = []
    for path in sorted(path for path in paths if _may_belong(path, product)):
        if scene := _scene_of(path, layers):
            scenes[scene].append(path)
        elif not product.built_in or path.suffix.lower() not in (".tif", ".tiff"):
            whole.append(path)
    by_layer = {path.parent for files in scenes.values() if len(files) > 1 for path in files}
    return [
        FileGroup(str(files[0] if len(files) == 1 else _title(files)), tuple(files))
        for files in scenes.values()
    ] + [FileGroup(str(path), (path,)) for path in whole if product.built_in or path.parent not in by_layer]


def _may_belong(path: PurePosixPath, product: Product) -> bool:
    pattern = (product.files or "").lower().removeprefix("**/")
    suffixes = (*SUFFIXES, PurePosixPath(pattern).suffix or None)
    if path.suffix.lower() not in suffixes or any(part.startswith(".") for part in path.parts):
        return False
    if product.built_in:
        return named_product(path) in (None, product.name)
    return any(
        fnmatchcase("/".join(path.parts[-depth:]).lower(), pattern) for depth in range(1, len(path.parts) + 1)
    )


def _scene_of(path: PurePosixPath, layers: Sequence[str]) -> PurePosixPath | None:
    """The path without its layer's name, which a scene's files then share; None if it names no layer."""
    name = _GRID_NAME.sub("_", words(path.name))
    found = [layer for layer in layers if layer in name]
    if not found:
        return None
    layer = max(found, key=lambda each: name.rfind(each) + len(each))
    folders = [folder for folder in path.parent.parts if words(folder) not in layers]
    return PurePosixPath(*folders, "_".join(name.rsplit(layer, 1)))


def _title(files: Sequence[PurePosixPath]) -> str:
    """A pattern that shows what the files' paths share at both ends."""
    names = [str(path) for path in files]
    start = re.sub(r"[^\W_]*$", "", _shared_start(names))
    end = _shared_start([name[len(start) :][::-1] for name in names])[::-1]
    return f"{start}*{end}"


def _shared_start(texts: Sequence[str]) -> str:
    agreed = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in agreed)

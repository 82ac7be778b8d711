"""A tile's zones and its mask, from the files that the config names."""

import hashlib
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import shapely
from pydantic import BeforeValidator

from tilewatch.errors import GranuleError
from tilewatchd.config.fields import nearest
from tilewatchd.config.polygons import Feature, read_features
from tilewatchd.errors import ConfigError

_RASTERS = (".tif", ".tiff", ".nc")
_EXACT_FLOATS = 2**53
_NUMBER = r"-?\d+(?:\.\d+)?"


def _value_range(value: Any) -> tuple[float, float]:
    found = re.fullmatch(rf"({_NUMBER})(?: *(?:-|\.\.) *({_NUMBER}))?", str(value).strip())
    if not found or float(found[2] or found[1]) < float(found[1]):
        raise ValueError(f'{value!r} is not a value or a range: write it like 2 or "30-100"')
    return float(found[1]), float(found[2] or found[1])


ValueRange = Annotated[tuple[float, float], BeforeValidator(_value_range)]


@dataclass(frozen=True)
class Zones:
    """In the file's order, and in longitude and latitude. `unusable` features enclosed nothing."""

    names: tuple[str, ...]
    shapes: tuple[Any, ...]
    unusable: int

    @cached_property
    def digest(self) -> str:
        return _digest(repr((self.names, self.unusable)).encode(), *shapely.to_wkb(self.shapes))


def unknown_zone(name: str, names: Sequence[str]) -> str:
    """There may be thousands, so only some are offered."""
    hint = nearest(name, names)
    return f'unknown zone "{name}": {hint if len(hint) < 200 else hint[:200].rpartition(",")[0] + ", ..."}'


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


def zone_name(value: Any) -> str:
    """One line of text, which is empty where there is no value.

    >>> [zone_name(each) for each in (" North\\nwood", 267666.0, None, math.nan)]
    ['North wood', '267666', '', '']
    """
    if isinstance(value, float):
        value = None if math.isnan(value) else int(value) if value.is_integer() else value
    text = unicodedata.normalize("NFC", "" if value is None else str(value))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())


def read_zones(path: Path, attribute: str | None) -> Zones:
    """Polygons that share a name are one zone. One that has none is named by its place in the file."""
    features = read_features(path)
    parts = defaultdict(list)
    for name, feature in zip(_names(path, features, attribute), features, strict=True):
        for polygon in feature.polygons:
            parts[name].append(polygon)
    shapes = tuple(own[0] if len(own) == 1 else shapely.union_all(own) for own in parts.values())
    return Zones(tuple(parts), shapes, sum(not each.polygons for each in features))


def read_attribute(path: Path, naming: str | None, attribute: str) -> dict[str, str]:
    """By the zone's name, as text. A zone of several features has that of its first."""
    features = read_features(path)
    column = _column(path, features, attribute, "--by")
    values = [zone_name(each.attributes.get(column)) for each in features]
    return dict(zip(_names(path, features, naming)[::-1], values[::-1], strict=True))


def _column(path: Path, features: Sequence[Feature], wanted: str, asker: str = "") -> str:
    """Whatever its case. It is an error that there is none only if an `asker` has named it."""
    known = dict.fromkeys(name for each in features for name in each.attributes)
    column = wanted if wanted in known else next((e for e in known if e.lower() == wanted.lower()), "")
    if asker and not column:
        raise ConfigError(f'{asker}: {path} has no attribute "{wanted}": {nearest(wanted, known)}')
    return column


def _names(path: Path, features: Sequence[Feature], attribute: str | None) -> list[str]:
    column = _column(path, features, attribute or "name", "zone_name" * bool(attribute))
    values = [each.attributes.get(column) for each in features]
    if rounded := [each for each in values if isinstance(each, float) and abs(each) >= _EXACT_FLOATS]:
        raise ConfigError(
            f'zone_name: {path} keeps "{column}" as a real number, so that {rounded[0]:.0f} may have lost its'
            " last digits: store it as text or as an integer, or name another attribute"
        )
    given = [zone_name(each) for each in values]
    taken = set(given)
    spares = (f"zone {number}" for number in range(1, len(given) + 1))
    return [
        name or spare + " (unnamed)" * (spare in taken) for name, spare in zip(given, spares, strict=True)
    ]


@dataclass(frozen=True)
class MaskFile:
    """Its `polygons`, or if it has none, a raster and the ranges of the `values` to keep."""

    path: Path
    digest: str
    polygons: Any = None
    values: Sequence[tuple[float, float]] | None = None


def read_mask(path: Path, values: Sequence[tuple[float, float]] | None) -> MaskFile:
    if path.suffix.lower() not in _RASTERS:
        polygons = np.array([polygon for each in read_features(path) for polygon in each.polygons])
        if values:
            raise ConfigError(f"mask_values is for a raster, and {path} holds polygons: remove it")
        return MaskFile(path, _digest(*shapely.to_wkb(polygons)), polygons)
    from tilewatch.granules.rasters import check_raster  # here, so that `status` need not load GDAL

    try:
        with path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").digest()
        check_raster(path)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    except GranuleError as error:
        raise ConfigError(f"mask: {error}") from error
    return MaskFile(path, _digest(content, repr(values).encode()), values=values)

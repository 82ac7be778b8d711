"""What `tilewatch init` writes: a config, or one more tile."""

import datetime as dt
import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path

from tilewatch.compositing.variables import available
from tilewatch.granules.grid import Bounds
from tilewatch.granules.product import Product
from tilewatch.granules.sentinel1 import OPERA
from tilewatchd.config.guessing import MASKS, OwnProduct
from tilewatchd.config.sources import SourceSettings

LOGINS = {
    "earthdata": "EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD",
    "usgs": "USGS_USERNAME and USGS_TOKEN",
    "copernicus": "CDSE_USERNAME and CDSE_PASSWORD",
}
RADAR_SOURCE = "earthdata"
_HEAD = """\
# Paths are relative to this file. Secrets never go in it.
state_dir = {state_dir}

# Where alerts go. `tilewatch notify` sends a test message.
#
# [notify.team]
# kind = "email"
# host = "smtp.example.org"
# from = "tilewatch@example.org"
# to = ["team@example.org"]
# username = "tilewatch"
# password_env = "SMTP_PASSWORD"
#
# [notify.ops]
# kind = "webhook"
# url = "https://example.org/hook"
"""


@dataclass(frozen=True)
class NewTile:
    """`source` is a service's kind, or a folder."""

    name: str
    products: Sequence[Product] | OwnProduct
    source: str | Path
    place: Bounds | Path | None
    start: dt.date | None
    radar: bool = False  # whether OPERA's is to be added

    @property
    def sources(self) -> list[str | Path]:
        return list(dict.fromkeys([self.source, *[RADAR_SOURCE] * self.radar]))


def box_around(longitude: float, latitude: float, kilometres: float) -> Bounds:
    """A square with sides of that length.

    >>> box_around(180, 0, 22.239)
    (179.9, -0.1, -179.9, 0.1)
    """
    half = kilometres / 2 / 111.195
    across = half / max(math.cos(math.radians(latitude)), 0.01)
    west, east = ((edge + 180) % 360 - 180 for edge in (longitude - across, longitude + across))
    return round(west, 5), round(latitude - half, 5), round(east, 5), round(latitude + half, 5)


def head(state_dir: Path | None) -> str:
    return _HEAD.format(state_dir=_quoted(str(state_dir.absolute()) if state_dir else "state"))


def tables(path: Path, tile: NewTile, sources: Mapping[str, SourceSettings]) -> str:
    """Those that the config at `path` needs for the tile. One of its `sources` is used, if one will do."""
    used = dict(_source(path, each, sources) for each in tile.sources)
    source = list(used) if len(used) > 1 else next(iter(used))
    lines = [line for own in used.values() for line in own]
    if isinstance(own := tile.products, OwnProduct):
        names, given = [tile.name], available(own.bands)
        lines += ["", f"[products.{_key(tile.name)}]", *_own_lines(path, own)]
    else:
        names, given = [each.name for each in own], [name for e in own for name in available(e.bands)]
    names += [OPERA.name] * tile.radar
    lines += ["", f"[tiles.{_key(tile.name)}]", f"source = {_quoted(source)}", f"products = {_quoted(names)}"]
    if place := tile.place:
        lines.append(
            f"area = {_relative(place, path)}" if isinstance(place, Path) else f"bbox = {list(place)}"
        )
    if tile.start:
        lines.append(f"start = {tile.start}")
    if isinstance(own, OwnProduct) and own.period:
        lines.append(f'period = "{own.period}"')
    if given:
        lines.append(f"variables = {_quoted(['ndvi'] if 'ndvi' in given else given[:1])}")
    return "\n".join([*lines, ""])


def _own_lines(path: Path, own: OwnProduct) -> Iterator[str]:
    yield f"files = {_quoted(own.files)}"
    yield f"bands = {_inline(own.bands)}"
    for key, value, example, when in (
        ("scale", own.scale, 0.0001, "the files do not state it"),
        ("nodata", own.nodata, -9999, "the files do not state it"),
        ("qa", own.qa and _inline(own.qa), _inline(MASKS["SCL"]), "a layer marks cloud"),
        ("dates", own.dates and _relative(own.dates, path), '"dates.txt"', "a stack carries none"),
        ("days", own.days, 16, "each image is a composite"),
    ):
        yield f"{f'# {key} = {example}':47}# if {when}" if value is None else f"{key} = {value}"
    yield from (f"{key} = {_quoted(e)}" for key, e in (("offset", own.offset), ("day", own.day)) if e)


def _inline(table: Mapping[str, object]) -> str:
    return f"{{ {', '.join(f'{key} = {_quoted(value)}' for key, value in table.items())} }}"


def _source(path: Path, wanted: str | Path, sources: Mapping[str, SourceSettings]) -> tuple[str, list[str]]:
    """Its name, and its table's lines if it is new."""
    for name, each in sources.items():
        if wanted == each.kind or (
            isinstance(wanted, Path) and each.kind == "folder" and each.path.resolve() == wanted.resolve()
        ):
            return name, []
    if isinstance(wanted, Path):
        kind, line = "folder", f"path = {_relative(wanted, path)}"
    else:
        kind = wanted
        line = f"# Downloads need {LOGINS[kind]}." if kind in LOGINS else "# No account is needed."
    name = next(each for each in chain([kind], (f"{kind}-{n}" for n in count(2))) if each not in sources)
    return name, ["", f"[sources.{name}]", f'kind = "{kind}"', line]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _quoted(name)


def _relative(target: Path, config: Path) -> str:
    """What lies near the config can move with it. What shares only the root keeps its whole path."""
    target, folder = target.resolve(), config.resolve().parent
    near = os.path.commonpath([target, folder]) != target.anchor
    return _quoted(os.path.relpath(target, folder) if near else str(target))


def _quoted(value: object) -> str:
    """TOML's strings and lists are spelled as JSON's are."""
    return json.dumps(value, ensure_ascii=False)

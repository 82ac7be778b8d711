"""A first config, from a place and a product."""

import datetime as dt
import json
import math
import os
from pathlib import Path

from tilewatch.granules.grid import Bounds
from tilewatch.granules.product import Product
from tilewatchd.config.sources import kinds_offering

LOGINS = {
    "earthdata": "EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD",
    "usgs": "USGS_USERNAME and USGS_TOKEN",
    "copernicus": "CDSE_USERNAME and CDSE_PASSWORD",
}
_TEXT = """\
# Paths are relative to this file. Secrets never go in it.
state_dir = "state"

[sources.{kind}]
kind = "{kind}"
{source_line}

[tiles.{name}]
source = "{kind}"
products = {products}
{tile_lines}

# Where alerts go:
# [notify.ops]
# kind = "webhook"
# url = "https://example.org/hook"
"""


def box_around(longitude: float, latitude: float, kilometres: float) -> Bounds:
    """A square with sides of that length.

    >>> box_around(180, 0, 22.239)
    (179.9, -0.1, -179.9, 0.1)
    """
    half = kilometres / 2 / 111.195
    across = half / max(math.cos(math.radians(latitude)), 0.01)
    west, east = ((edge + 180) % 360 - 180 for edge in (longitude - across, longitude + across))
    return round(west, 5), round(latitude - half, 5), round(east, 5), round(latitude + half, 5)


def starter(
    path: Path,
    name: str,
    products: list[Product],
    source: str | Path | None,
    place: Bounds | Path | None,
    start: dt.date | None,
) -> str:
    """The text for `path`. `source` is a service's kind or a folder; by default, the first product's home."""
    if isinstance(source, Path):
        kind, source_line = "folder", f"path = {_relative(source, path)}"
    else:
        kind = source or kinds_offering(products[0])[0]
        source_line = f"# Downloads need {LOGINS[kind]}." if kind in LOGINS else "# No account is needed."
    lines = [f"start = {start}"] if start else []
    if place:
        where = f"area = {_relative(place, path)}" if isinstance(place, Path) else f"bbox = {list(place)}"
        lines.insert(0, where)
    names = _quoted([each.name for each in products])
    return _TEXT.format(
        kind=kind, source_line=source_line, name=_quoted(name), products=names, tile_lines="\n".join(lines)
    )


def _relative(target: Path, config: Path) -> str:
    return _quoted(os.path.relpath(target.resolve(), config.resolve().parent))


def _quoted(value: object) -> str:
    """TOML's strings and lists are spelled as JSON's are."""
    return json.dumps(value, ensure_ascii=False)

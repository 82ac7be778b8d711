"""What `tilewatch init` writes: a config or one more tile, from a guess at what a folder holds."""

import datetime as dt
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from itertools import chain, count
from pathlib import Path, PurePosixPath

from tilewatch.compositing.periods import USUAL_DAYS, Period, period_of
from tilewatch.compositing.variables import BANDS, available
from tilewatch.errors import GranuleError
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.dates import date_in_path
from tilewatch.granules.formats import SUFFIXES, blaming, open_file
from tilewatch.granules.grid import Bounds, Grid
from tilewatch.granules.grouping import FileGroup, group_files, named_product
from tilewatch.granules.layer import Layer, listing, words
from tilewatch.granules.product import Product
from tilewatch.granules.reading import open_granule
from tilewatchd.config.products import read_dates
from tilewatchd.config.sources import SourceSettings
from tilewatchd.errors import ConfigError

_GRANULES_TRIED, _FILES_OPENED = 3, 12

_SCL = '{ layer = "SCL", keep = [4, 5, 6, 7] }'
# Cloud masks, by the names that they keep in every export.
_MASKS = {
    "SCL": _SCL,
    "QA_PIXEL": '{ layer = "QA_PIXEL", drop_bits = [0, 1, 2, 3, 4, 5] }',
    "Fmask": '{ layer = "Fmask", drop_bits = [1, 2, 3, 4] }',
}
_COMMON_NAMES = {"nir": ("nir08",), "swir1": ("swir16",), "swir2": ("swir22",)}
# A number means another band on each sensor, so these count only beside a layer that Sentinel-2 alone has.
_SENTINEL_2 = {
    "blue": ("B02", "B2"),
    "green": ("B03", "B3"),
    "red": ("B04", "B4"),
    "nir": ("B08", "B8", "B8A"),
    "swir1": ("B11",),
    "swir2": ("B12",),
}


@dataclass(frozen=True)
class OwnProduct:
    """What goes into a `[products.NAME]` table. `period` is the step that its dates keep."""

    bands: dict[str, str | int] = field(default_factory=dict)
    scale: float | None = None
    files: str | None = None
    dates: Path | None = None
    qa: str | None = None
    days: int | None = None
    period: Period | None = None


def products_in(folder: Path, told: OwnProduct) -> list[Product] | OwnProduct:
    """Built-in products, each with only the bands that are there; or else what was told, completed."""
    paths = [each for each in _rasters_in(folder) if fnmatch(each.name.lower(), _name_pattern(told))]
    named = {named_product(folder.resolve().name / each) for each in paths}
    found, faults = [], []
    for product in (each for name, each in PRODUCTS.items() if name in named):
        try:
            found.append(_as_found(folder, group_files(paths, product), product))
        except GranuleError as error:
            faults.append(f"; they cannot be read as {product.name} ({error})")
    if found and (told.files or told.dates) is None:
        if told.bands or told.scale:
            raise ConfigError(
                f"{folder} holds {found[0].name}, whose bands, scale and cloud mask are known: leave out"
                " --band and --scale; or, to read the files as your own, give --files too"
            )
        return found
    return _completed(folder, paths, told, "".join(faults[:1]))


def footprint_in(folder: Path, told: OwnProduct) -> Grid | None:
    """The finest grid of a folder's first rasters, if any can be read."""
    paths = [folder / each for each in _rasters_in(folder) if fnmatch(each.name.lower(), _name_pattern(told))]
    with suppress(ConfigError):
        grids = [each.grid for each in _layers(paths[:_FILES_OPENED], told) if each.grid.wkt]
        return min(grids, key=lambda each: each.pixel_metres, default=None)
    return None


def _name_pattern(told: OwnProduct) -> str:
    return (told.files or "*").lower().rpartition("/")[2]


def _rasters_in(folder: Path) -> list[PurePosixPath]:
    paths = (each for each in folder.rglob("*") if each.suffix.lower() in SUFFIXES and each.is_file())
    own = (PurePosixPath(each.relative_to(folder)) for each in paths)
    return sorted(each for each in own if not any(part.startswith(".") for part in each.parts))


def _as_found(folder: Path, groups: list[FileGroup], product: Product) -> Product:
    """A name is no proof: people name their own exports after the product too."""
    fault = GranuleError("its layers are not there")
    for group in groups[:_GRANULES_TRIED]:
        date = date_in_path(folder.resolve().name / group.files[0])
        try:
            with open_granule([folder / each for each in group.files], product, date) as granule:
                return replace(product, bands={name: product.bands[name] for name in granule.bands})
        except GranuleError as error:
            fault = error
    raise fault


def _completed(folder: Path, paths: list[PurePosixPath], told: OwnProduct, remark: str) -> OwnProduct:
    """Unless bands were told, layers count that are called what we call a band, such as red or ndvi."""
    if not paths and not told.bands:
        raise ConfigError(f"{folder} holds no such raster yet: say what will come, with --product or --band")
    layers = _layers([folder / each for each in paths[:_FILES_OPENED]], told)
    texts = [words(name) for layer in layers for name in layer.names if isinstance(name, str)]

    def first_there(names: Iterable[str]) -> str | None:
        return next((name for name in names if any(words(name) in each for each in texts)), None)

    numbered = _SENTINEL_2 if first_there(("SCL", "B8A")) else {}
    spellings = {band: (band, *_COMMON_NAMES.get(band, ()), *numbered.get(band, ())) for band in BANDS}
    bands = told.bands or {band: name for band, own in spellings.items() if (name := first_there(own))}
    if not bands:
        raise ConfigError(
            f"cannot tell the bands of {folder} apart: name them, like --band red=3 --band nir=B8, or for"
            " a stack of dates like --band ndvi=1"
            f" (its layers are {listing([each.names for each in layers])}{remark})"
        )
    suffixes = {each.suffix.lower() for each in paths}
    files = told.files or (f"*{suffixes.pop()}" if len(suffixes) == 1 else "*")
    dates = {day for each in layers for day in each.dates} or set(filter(None, map(date_in_path, paths)))
    period = period_of(dates)
    # Landsat returns every 16 days too, but only composites keep to the days of the year that MODIS's do.
    composites = period not in ("8d", "16d") or all(day.timetuple().tm_yday % 8 == 1 for day in dates)
    days = USUAL_DAYS.get(period) if period and composites else None
    qa = _MASKS.get(first_there(_MASKS) or "")
    return replace(told, bands=bands, files=files, qa=qa, days=days, period=period)


def _layers(paths: list[Path], told: OwnProduct) -> list[Layer]:
    """A damaged file does not matter while another can be read."""
    layers, errors, dates = [], [], read_dates(told.dates) if told.dates else ()
    for path in paths:
        try:
            with blaming(path.name), open_file(path, dates) as contents:
                layers += contents.layers
        except GranuleError as error:
            errors.append(error)
    if errors and not layers:
        raise ConfigError(str(errors[0]))
    return layers


LOGINS = {
    "earthdata": "EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD",
    "usgs": "USGS_USERNAME and USGS_TOKEN",
    "copernicus": "CDSE_USERNAME and CDSE_PASSWORD",
}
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
    source, lines = _source(path, tile.source, sources)
    if isinstance(own := tile.products, OwnProduct):
        names, given = [tile.name], available(own.bands)
        lines += ["", f"[products.{_key(tile.name)}]", *_own_lines(path, own)]
    else:
        names, given = [each.name for each in own], [name for e in own for name in available(e.bands)]
    lines += ["", f"[tiles.{_key(tile.name)}]", f"source = {_quoted(source)}", f"products = {_quoted(names)}"]
    if place := tile.place:
        lines.append(
            f"area = {_relative(place, path)}" if isinstance(place, Path) else f"bbox = {list(place)}"
        )
    if tile.start:
        lines.append(f"start = {tile.start}")
    if isinstance(own, OwnProduct) and own.period:
        lines.append(f'period = "{own.period}"')
    lines.append(f"variables = {_quoted(['ndvi'] if 'ndvi' in given else given[:1])}")
    return "\n".join([*lines, ""])


def _own_lines(path: Path, own: OwnProduct) -> Iterator[str]:
    yield f"files = {_quoted(own.files)}"
    bands = ", ".join(f"{band} = {_quoted(layer)}" for band, layer in own.bands.items())
    yield f"bands = {{ {bands} }}"
    for key, value, example, when in (
        ("scale", own.scale, 0.0001, "the files do not state it"),
        ("nodata", None, -9999, "the files do not state it"),
        ("qa", own.qa, _SCL, "a layer marks cloud"),
        ("dates", own.dates and _relative(own.dates, path), '"dates.txt"', "a stack carries none"),
        ("days", own.days, 16, "each image is a composite"),
    ):
        yield f"{key} = {value}" if value else f"{f'# {key} = {example}':47}# if {when}"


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

"""A granule from its files: its date, its sensor and its offset."""

import datetime as dt
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from tilewatch.errors import GranuleError, InputError
from tilewatch.granules.baseline import METADATA, scene_offset
from tilewatch.granules.builtin import PRODUCTS, find_product
from tilewatch.granules.dates import date_in_path, moment_in_text, time_in_path, time_in_text
from tilewatch.granules.decoding import Granule
from tilewatch.granules.formats import blaming
from tilewatch.granules.grouping import named_product
from tilewatch.granules.identity import identify
from tilewatch.granules.image import Image
from tilewatch.granules.layer import Layer, find_layer, words
from tilewatch.granules.opening import OpenFile, layers_of, open_files
from tilewatch.granules.product import Product
from tilewatch.granules.statements import Stated


@contextmanager
def open_granule(
    files: Sequence[Path],
    product: Product,
    date: dt.date | None = None,
    offset: float | None = None,
    stated: Mapping[str, Stated] | None = None,
) -> Iterator[Granule]:
    """`date` is the catalog's or the file name's. A time axis in the files overrides it.

    `offset` is the Sentinel-2 reflectance offset that a catalog implies. Other products ignore it.
    `stated` is what else the catalog says, by each file's name.
    """
    stated = stated or {}
    told = stated.get(files[0].name, Stated())
    with ExitStack() as stack:
        opened = open_files(stack, files, product)
        if not opened:
            raise GranuleError(f"{files[0].name}: it holds no layers of {product.name}")
        first = opened[0]
        date = _date(opened, product, date)
        times = [each.contents.time for each in opened if each.contents.time]
        layers = layers_of(opened, product, stated)
        with blaming(files[0].name if len(files) == 1 else f"the scene of {files[0].name}"):
            time = _overpass(first, date or next((each.date() for each in times), None), told, times)
            granule = Granule.match(_for_sensor(product, first.path, layers), layers, time)
            if product.offset_by_baseline:
                if offset is None and told.doubt:
                    raise GranuleError(told.doubt)
                if offset is None:
                    metadata = first.sidecar(METADATA) if first.archive else ""
                    offset = scene_offset(first.path, granule.dates[0], metadata)
                granule = _with_offset(granule, offset)
        yield granule


def _date(files: Sequence[OpenFile], product: Product, date: dt.date | None) -> dt.date | None:
    """A member's name knows better than its archive's, and a built-in product's metadata best."""
    if archive := files[0].archive:
        date = date_in_path(files[0].path.relative_to(archive)) or date
    for each in files:
        if product.built_in and not (date and named_product(PurePosixPath(each.path.name))):
            with blaming(each.label):
                date = _check_identity(each.contents.original_name(), product) or date
    return date


def _overpass(
    file: OpenFile, date: dt.date | None, told: Stated, recorded: Sequence[dt.datetime]
) -> dt.datetime | None:
    """The time on that day that the catalog, the files or their names give; or else its midnight."""
    if date is None:
        return None
    times = (moment_in_text(told.time or ""), *recorded, time_in_path(file.path), _landsat_time(file))
    known = (each for each in times if each and each.date() == date and each.time() != dt.time())
    return next(known, dt.datetime.combine(date, dt.time()))


def _landsat_time(file: OpenFile) -> dt.datetime | None:
    """A scene's name has only its day. The time is in the metadata beside it."""
    if not (scene := re.match(r"L[COTE]0\d_L2S[PR]_\d{6}_(\d{8})_\d{8}_\d\d_\w\w", file.path.name)):
        return None
    texts = (file.sidecar(f"{scene[0]}_MTL.{suffix}") for suffix in ("txt", "json", "xml"))
    clocks = (re.search(r"SCENE_CENTER_TIME\D+(\d\d:\d\d:\d\d)", text) for text in texts)
    return next((time_in_text(f"{scene[1]}T{clock[1]}") for clock in clocks if clock), None)


def _check_identity(original_name: str, product: Product) -> dt.date | None:
    """A renamed file is still known by its metadata."""
    actual = named_product(PurePosixPath(original_name))
    if actual not in (None, product.name):
        raise GranuleError(f"it is {actual}, not {product.name}: give it back its name, {original_name}")
    return date_in_path(PurePosixPath(original_name))


def _for_sensor(product: Product, path: Path, layers: Sequence[Layer]) -> Product:
    """The product with the band numbers of the sensor that is named nearest the end of the path."""
    for part in reversed(path.parts):
        for pattern, own in product.sensors.items():
            if re.search(pattern, words(part)):
                bands = {
                    name: replace(band, names=(own[name], *band.names))
                    for name, band in product.bands.items()
                }
                return replace(product, bands=bands)
    if any(find_layer(layers, tuple(own.values())) for own in product.sensors.values()):
        raise GranuleError(
            "its band numbers depend on the sensor: put that (such as LC08 or LT05) in its folder's name"
        )
    return product


def _with_offset(granule: Granule, offset: float) -> Granule:
    bands = {name: replace(band, offset=offset) for name, band in granule.product.bands.items()}
    return replace(granule, product=replace(granule.product, bands=bands))


def read_granule(path: str | os.PathLike[str], product: str | None = None) -> Image:
    """Read one granule of a built-in product, on its finest grid.

    Args:
        path: The granule's file, or the folder, zip or tar that holds one scene's layers.
        product: Its name, such as "MOD09GA". It is needed only where the path, the metadata and the layers'
            names do not tell it.

    Returns:
        An image with its `date`, `product` and `grid`; `bands` by name, as reflectance from 0 to 1, an
        index, kelvin or dB; `angles` in degrees; and the mask `clear`, where QA reports a good view.

    Raises:
        GranuleError: If it cannot be read, or holds more than one date.
    """
    location = Path(path).absolute()
    if not location.exists():
        raise GranuleError(f"{path} does not exist")
    named = None if product is None else find_product(str(product))
    if product is not None and named is None:
        raise InputError(f"unknown product {product!r}: use one of {', '.join(PRODUCTS)}")
    found, files = identify(location, named)
    with open_granule(files, found, date_in_path(files[0])) as granule:
        if len(granule.dates) > 1:
            raise GranuleError(
                f"{location.name} is a series of {len(granule.dates)} dates: watch it with a folder source"
            )
        return granule.decode(0, granule.grid)

"""Opening a granule's files."""

import datetime as dt
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from tilewatch.errors import GranuleError, InputError
from tilewatch.granules.baseline import scene_offset
from tilewatch.granules.builtin import PRODUCTS, find_product
from tilewatch.granules.dates import date_in_path
from tilewatch.granules.decoding import Granule
from tilewatch.granules.formats import blaming, format_of_file, open_file
from tilewatch.granules.grouping import named_product
from tilewatch.granules.identity import identify, only_granule
from tilewatch.granules.image import Image
from tilewatch.granules.layer import Layer, find_layer, words
from tilewatch.granules.product import Product
from tilewatch.granules.zipped import metadata_in, open_member, rasters_in


@contextmanager
def open_granule(
    files: Sequence[Path], product: Product, date: dt.date | None = None, offset: float | None = None
) -> Iterator[Granule]:
    """`date` is the catalog's or the file name's. A time axis in the files overrides it.

    `offset` is the Sentinel-2 reflectance offset that a catalog implies. Other products ignore it.
    """
    first = files[0].absolute()
    with ExitStack() as stack:
        with blaming(first.name):
            zipped = product.built_in and len(files) == 1 and format_of_file(first) == "zip"
            members = only_granule(rasters_in(first), product).files if zipped else ()
        if members:
            layers = _member_layers(stack, first, members, product)
            date = date_in_path(members[0]) or date
        else:
            layers, date = _file_layers(stack, files, product, date)
        with blaming(first.name if len(files) == 1 else f"the scene of {first.name}"):
            path = first.joinpath(*members[:1])
            granule = Granule.match(_for_sensor(product, path, layers), layers, date)
            if product.offset_by_baseline:
                if offset is None:
                    offset = scene_offset(
                        path, granule.dates[0], metadata_in(first, members[0]) if members else ""
                    )
                granule = _with_offset(granule, offset)
        yield granule


def _file_layers(
    stack: ExitStack, files: Sequence[Path], product: Product, date: dt.date | None
) -> tuple[list[Layer], dt.date | None]:
    layers: list[Layer] = []
    for path in files:
        with blaming(path.name):
            contents = stack.enter_context(open_file(path, product.dates))
            if product.built_in and not (date and named_product(PurePosixPath(path.name))):
                date = _check_identity(contents.original_name(), product) or date
        layers += [_guarded(layer, path.name, product) for layer in contents.layers]
    return layers, date


def _member_layers(
    stack: ExitStack, archive: Path, members: Sequence[PurePosixPath], product: Product
) -> list[Layer]:
    layers: list[Layer] = []
    for member in members:
        name = f"{member.name} in {archive.name}"
        with blaming(name):
            contents = stack.enter_context(open_member(archive, member))
        layers += [_guarded(layer, name, product) for layer in contents.layers]
    return layers


def _check_identity(original_name: str, product: Product) -> dt.date | None:
    """A renamed file is still known by its metadata."""
    actual = named_product(PurePosixPath(original_name))
    if actual not in (None, product.name):
        raise GranuleError(f"it is {actual}, not {product.name}: give it back its name, {original_name}")
    return date_in_path(PurePosixPath(original_name))


def _guarded(layer: Layer, name: str, product: Product) -> Layer:
    grid = layer.grid if layer.grid.wkt else replace(layer.grid, wkt=product.crs or "")
    return replace(layer, grid=grid, read=blaming(name)(layer.read))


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
        path: The granule's file, or the folder or zip that holds one scene's layers.
        product: Its name, such as "MOD09GA". It is needed only where the path, the metadata and the layers'
            names do not tell it.

    Returns:
        An image with its `date`, `product` and `grid`; `bands` by name, as reflectance from 0 to 1, an
        index or kelvin; `angles` in degrees; and the mask `clear`, where QA reports a good view.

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

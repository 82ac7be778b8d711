"""Opening a granule's files."""

import datetime as dt
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from tilewatch.errors import GranuleError, InputError
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.dates import date_in_path
from tilewatch.granules.decoding import Granule
from tilewatch.granules.formats import blaming, open_file
from tilewatch.granules.grouping import group_files, named_product
from tilewatch.granules.image import Image
from tilewatch.granules.layer import Layer
from tilewatch.granules.product import Product


@contextmanager
def open_granule(files: Sequence[Path], product: Product, date: dt.date | None = None) -> Iterator[Granule]:
    """`date` is the catalog's or the file name's. A time axis in the files overrides it."""
    with ExitStack() as stack:
        layers: list[Layer] = []
        for path in files:
            with blaming(path.name):
                contents = stack.enter_context(open_file(path, product.dates))
                if product.built_in and not (date and named_product(PurePosixPath(path.name))):
                    date = _check_identity(contents.original_name(), product) or date
            layers += [_guarded(layer, path, product) for layer in contents.layers]
        with blaming(files[0].name if len(files) == 1 else f"the scene of {files[0].name}"):
            granule = Granule.match(product, layers, date)
        yield granule


def _check_identity(original_name: str, product: Product) -> dt.date | None:
    """A renamed file is still known by its metadata."""
    actual = named_product(PurePosixPath(original_name))
    if actual not in (None, product.name):
        raise GranuleError(f"it is {actual}, not {product.name}: give it back its name, {original_name}")
    return date_in_path(PurePosixPath(original_name))


def _guarded(layer: Layer, path: Path, product: Product) -> Layer:
    grid = layer.grid if layer.grid.wkt else replace(layer.grid, wkt=product.crs or "")
    return replace(layer, grid=grid, read=blaming(path.name)(layer.read))


def read_granule(path: str | os.PathLike[str], product: str | None = None) -> Image:
    """Read a built-in product's file, or the folder that holds one scene's layers, on its finest grid.

    The product is known from the path, the metadata or the layers' names. Name it where these cannot tell.
    """
    location = Path(path).absolute()
    if not location.exists():
        raise GranuleError(f"{path} does not exist")
    if product is not None and product not in PRODUCTS:
        raise InputError(f"unknown product {product!r}: use one of {', '.join(PRODUCTS)}")
    found, files = _identify(location, PRODUCTS[product] if product else None)
    with open_granule(files, found, date_in_path(files[0])) as granule:
        if len(granule.dates) > 1:
            raise GranuleError(
                f"{location.name} is a series of {len(granule.dates)} dates: watch it with a folder source"
            )
        return granule.decode(0, granule.grid)


def _identify(location: Path, product: Product | None) -> tuple[Product, list[Path]]:
    if location.is_file():
        return product or _product_of_file(location), [location]
    paths = [PurePosixPath(each.relative_to(location)) for each in location.rglob("*") if each.is_file()]
    hinted = named_product(PurePosixPath(location))
    for candidate in (
        [product] if product else sorted(PRODUCTS.values(), key=lambda each: each.name != hinted)
    ):
        groups = group_files(paths, candidate)
        if len(groups) > 1:
            raise GranuleError(
                f"{location} holds {len(groups)} granules: name one file, or one scene's folder"
            )
        if groups:
            return candidate, [location / each for each in groups[0].files]
    raise GranuleError(f"{location} holds no layers of a built-in product ({', '.join(PRODUCTS)})")


def _product_of_file(path: Path) -> Product:
    name = named_product(PurePosixPath(path.name))
    if name is None:
        with blaming(path.name), open_file(path) as contents:
            name = named_product(PurePosixPath(contents.original_name()))
    if name not in PRODUCTS:
        raise GranuleError(
            f"{path.name} is {name or 'of no known product'}; built in are {', '.join(PRODUCTS)}"
        )
    return PRODUCTS[name]

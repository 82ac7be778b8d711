"""Which built-in product a file or folder holds, and which of its files make up the granule."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

from tilewatch.errors import GranuleError
from tilewatch.granules.archives import Archive
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.formats import (
    AN_ARCHIVE,
    STORE,
    blaming,
    format_of_file,
    may_hold_images,
    open_file,
    suffix_of,
)
from tilewatch.granules.geotiff import DRIVERS
from tilewatch.granules.grouping import FileGroup, group_files, named_product, rivals
from tilewatch.granules.product import Product


def identify(location: Path, product: Product | None) -> tuple[Product, list[Path]]:
    """One layer's file stands for its scene: the layers beside it come too."""
    if location.is_dir() and suffix_of(location) != STORE:
        paths = [PurePosixPath(each.relative_to(location)) for each in location.rglob("*") if each.is_file()]
        with blaming(location.name):
            product = product or _product_of_layers(location, paths)
            return product, [
                location / each for each in only_granule(group_files(paths, product), product).files
            ]
    with blaming(location.name):
        kind = format_of_file(location)
        if kind == AN_ARCHIVE:
            with ExitStack() as stack:
                return product or _product_of_layers(location, Archive(location, stack).names), [location]
        name, beside = (
            PurePosixPath(location.name),
            [PurePosixPath(each.name) for each in location.parent.iterdir()],
        )
        if product is None and kind in DRIVERS and not named_product(name):
            product = _product_of_layers(location.parent, beside)
        product = product or _built_in(named_product(name) or _recorded_product(location))
    scene = next((each.files for each in group_files(beside, product) if name in each.files), [name])
    return product, [location.parent / each for each in scene]


def only_granule(groups: Sequence[FileGroup], product: Product) -> FileGroup:
    if not groups:
        raise GranuleError(f"it holds no layers of {product.name}")
    if len(groups) > 1:
        raise GranuleError(f"it holds {len(groups)} granules: unpack an archive, or name one scene's folder")
    return groups[0]


def _recorded_product(path: Path) -> str | None:
    with open_file(path) as contents:
        return named_product(PurePosixPath(contents.original_name()))


def _built_in(name: str | None) -> Product:
    if name not in PRODUCTS:
        raise GranuleError(f"it is {name or 'of no known product'}; built in are {', '.join(PRODUCTS)}")
    return PRODUCTS[name]


def _product_of_layers(folder: Path, paths: Sequence[PurePosixPath]) -> Product:
    rasters = [each for each in paths if may_hold_images(each)]
    named = sorted({name for each in rasters if (name := named_product(folder.name / each))})
    if len(named) > 1:
        raise GranuleError(f"it holds {' and '.join(named)}: name one file, or one scene's folder")
    if named:
        return _built_in(named[0])
    fits = {name: groups[0] for name, each in PRODUCTS.items() if (groups := group_files(rasters, each))}
    if not fits:
        raise GranuleError(f"it holds no layers of a built-in product ({', '.join(PRODUCTS)})")
    best = max(fits, key=lambda name: len(fits[name].files))
    others = rivals(fits[best], PRODUCTS[best], PRODUCTS.values())
    hinted = named_product(PurePosixPath(folder))
    if hinted in fits and (hinted in others or PRODUCTS[hinted].family == PRODUCTS[best].family):
        return PRODUCTS[hinted]
    if others:
        raise GranuleError(f"it could be {' or '.join([best, *others])}: name the product")
    return PRODUCTS[best]

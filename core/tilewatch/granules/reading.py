"""Opening a granule's files."""

import datetime as dt
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from tilewatch.errors import GranuleError, InputError
from tilewatch.granules.baseline import read_sidecar, scene_offset
from tilewatch.granules.builtin import PRODUCTS, find_product
from tilewatch.granules.dates import date_in_path, moment_in_text, time_in_path, time_in_text
from tilewatch.granules.decoding import Granule
from tilewatch.granules.formats import blaming, format_of_file, open_file
from tilewatch.granules.grouping import named_product
from tilewatch.granules.identity import identify, only_granule
from tilewatch.granules.image import Image
from tilewatch.granules.layer import Layer, find_layer, words
from tilewatch.granules.product import Product
from tilewatch.granules.statements import Stated, stated_crs
from tilewatch.granules.zipped import metadata_in, open_member, rasters_in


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
    first, stated = files[0].absolute(), stated or {}
    told, times = stated.get(first.name, Stated()), list[dt.datetime]()
    with ExitStack() as stack:
        with blaming(first.name):
            zipped = product.built_in and len(files) == 1 and format_of_file(first) == "zip"
            members = only_granule(rasters_in(first), product).files if zipped else ()
        if members:
            layers = _member_layers(stack, first, members, product)
            date = date_in_path(members[0]) or date
        else:
            layers, date, times = _file_layers(stack, files, product, date, stated)
        with blaming(first.name if len(files) == 1 else f"the scene of {first.name}"):
            path = first.joinpath(*members[:1])
            time = _overpass(path, date or next((each.date() for each in times), None), told, times)
            granule = Granule.match(_for_sensor(product, path, layers), layers, time)
            if product.offset_by_baseline:
                if offset is None and told.doubt:
                    raise GranuleError(told.doubt)
                if offset is None:
                    offset = scene_offset(
                        path, granule.dates[0], metadata_in(first, members[0]) if members else ""
                    )
                granule = _with_offset(granule, offset)
        yield granule


def _overpass(
    path: Path, date: dt.date | None, told: Stated, recorded: Sequence[dt.datetime]
) -> dt.datetime | None:
    """The time on that day that the catalog, the files or their names give; or else its midnight."""
    if date is None:
        return None
    times = (moment_in_text(told.time or ""), *recorded, time_in_path(path), _landsat_time(path))
    known = (each for each in times if each and each.date() == date and each.time() != dt.time())
    return next(known, dt.datetime.combine(date, dt.time()))


def _landsat_time(path: Path) -> dt.datetime | None:
    """A scene's name has only its day. The time is in the metadata beside it."""
    if not (scene := re.match(r"L[COTE]0\d_L2S[PR]_\d{6}_(\d{8})_\d{8}_\d\d_\w\w", path.name)):
        return None
    texts = (read_sidecar(path.with_name(f"{scene[0]}_MTL.{suffix}")) for suffix in ("txt", "json", "xml"))
    clocks = (re.search(r"SCENE_CENTER_TIME\D+(\d\d:\d\d:\d\d)", text) for text in texts)
    return next((time_in_text(f"{scene[1]}T{clock[1]}") for clock in clocks if clock), None)


def _file_layers(
    stack: ExitStack,
    files: Sequence[Path],
    product: Product,
    date: dt.date | None,
    stated: Mapping[str, Stated],
) -> tuple[list[Layer], dt.date | None, list[dt.datetime]]:
    """With the granule's date, and the times that the files record."""
    layers, times = list[Layer](), list[dt.datetime]()
    for path in files:
        with blaming(path.name):
            contents = stack.enter_context(open_file(path, product.dates))
            if product.built_in and not (date and named_product(PurePosixPath(path.name))):
                date = _check_identity(contents.original_name(), product) or date
        told = stated.get(path.name, Stated())
        layers += [
            _guarded(_as_stated(layer, band, told), path.name, product)
            for band, layer in enumerate(contents.layers)
        ]
        times += filter(None, [contents.time])
    return layers, date, times


def _as_stated(layer: Layer, band: int, told: Stated) -> Layer:
    """What the catalog says of a layer yields to what its file says."""
    scale, offset, nodata = (
        own[band] if band < len(own) else own[0] if len(own) == 1 else None
        for own in (told.scales, told.offsets, told.nodata)
    )
    names = told.names[band] if band < len(told.names) and layer.names == (band + 1,) else ()
    return replace(
        layer,
        names=(*names, *layer.names),
        grid=layer.grid if layer.grid.wkt else replace(layer.grid, wkt=stated_crs({"crs": told.crs})),
        scale=scale if scale and layer.scale == 1 else layer.scale,
        offset=layer.offset or offset or 0,
        nodata=layer.nodata if nodata is None else (*layer.nodata, nodata),
    )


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
    masks = tuple(replace(each, read=blaming(name)(each.read)) for each in layer.masks)
    return replace(layer, grid=grid, read=blaming(name)(layer.read), masks=masks)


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

"""The layers of a granule's files, be they loose or in an archive."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path, PurePosixPath

from tilewatch.errors import GranuleError
from tilewatch.granules.archives import Archive
from tilewatch.granules.baseline import read_sidecar
from tilewatch.granules.formats import AN_ARCHIVE, ARCHIVES, blaming, format_of_file, open_file, suffix_of
from tilewatch.granules.grouping import FileGroup
from tilewatch.granules.identity import only_granule
from tilewatch.granules.layer import Contents, Layer, find_layer, words
from tilewatch.granules.product import Product
from tilewatch.granules.scenes import Holding, scenes_in
from tilewatch.granules.statements import Stated, stated_crs


@dataclass(frozen=True)
class OpenFile:
    """A member's `path` goes on from its archive's. `sidecar` gives the text of a file of its scene."""

    path: Path
    contents: Contents
    sidecar: Callable[[str], str]
    archive: Path | None = None

    @property
    def label(self) -> str:
        return f"{self.path.name} in {self.archive.name}" if self.archive else self.path.name


def open_files(stack: ExitStack, files: Sequence[Path], product: Product) -> list[OpenFile]:
    """Of an archive, the members that make up its granule, if it holds one."""
    opened = []
    for path in (each.absolute() for each in files):
        with blaming(path.name):
            if format_of_file(path) == AN_ARCHIVE:
                opened += _members(stack, path, product)
            else:
                contents = stack.enter_context(open_file(path, product.dates))
                opened.append(OpenFile(path, contents, partial(_beside, path)))
    return opened


def _beside(path: Path, name: str) -> str:
    return read_sidecar(path.with_name(name))


def _members(stack: ExitStack, path: Path, product: Product) -> list[OpenFile]:
    archive = Archive(path, stack)

    @cache  # a member that was looked into is not unpacked again
    def opened(name: PurePosixPath) -> OpenFile:
        with blaming(name.name):
            contents = stack.enter_context(archive.open(name, product.dates))
        return OpenFile(path / name, contents, archive.text, path)

    def peek(group: FileGroup) -> Holding:
        return _holding([opened(name) for name in group.files], product)

    names = archive.names
    if len(names) == 1 and path.suffix.lower() == ".gz" and suffix_of(path) not in ARCHIVES:
        return [opened(names[0])]
    groups = scenes_in(names, product if product.built_in else replace(product, files="*"), peek)
    return [opened(name) for name in only_granule(groups, product).files] if groups else []


def holding_of(files: Sequence[Path], product: Product) -> Holding | None:
    """None if they cannot be read."""
    try:
        with ExitStack() as stack:
            return _holding(open_files(stack, files, product), product)
    except GranuleError:
        return None


def _holding(files: Sequence[OpenFile], product: Product) -> Holding:
    layers = layers_of(files, product, {})
    held = frozenset(names for names in product.layers if find_layer(layers, names))
    return Holding(held, min((each.grid for each in layers), key=lambda grid: grid.dx, default=None))


def layers_of(files: Sequence[OpenFile], product: Product, stated: Mapping[str, Stated]) -> list[Layer]:
    """In a user's product, a name or number that several files have is the first one's."""
    layers: list[Layer] = []
    for file in files:
        told = stated.get(file.path.name, Stated())
        own = [_as_stated(layer, band, told) for band, layer in enumerate(file.contents.layers)]
        if not product.built_in:
            taken = {name for each in layers for name in each.names}
            own = [
                replace(each, names=names)
                for each in _as_mask(own, file.path, product) or own
                if (names := tuple(name for name in each.names if name not in taken))
            ]
        layers += [_guarded(each, file.label, product) for each in own]
    return layers


def _as_mask(layers: Sequence[Layer], path: Path, product: Product) -> list[Layer]:
    """A file of several bands that is named after the QA layer stands for its first, if none is so named."""
    names = (each.names for each in product.quality if isinstance(each.names[0], str))
    named = next((each for each in names if words(str(each[0])) in words(path.name)), None)
    if named and len(layers) > 1 and not find_layer(layers, named):
        return [replace(layers[0], names=(path.stem,))]
    return []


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


def _guarded(layer: Layer, name: str, product: Product) -> Layer:
    grid = layer.grid if layer.grid.wkt else replace(layer.grid, wkt=product.crs or "")
    masks = tuple(replace(each, read=blaming(name)(each.read)) for each in layer.masks)
    return replace(layer, grid=grid, read=blaming(name)(layer.read), masks=masks)

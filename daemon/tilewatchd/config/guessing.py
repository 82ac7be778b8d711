"""What a folder seems to hold, as far as a first config needs to know."""

from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from tilewatch.compositing.variables import BANDS
from tilewatch.errors import GranuleError
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.formats import SUFFIXES, blaming, open_file
from tilewatch.granules.grouping import group_files, named_product
from tilewatch.granules.layer import words
from tilewatch.granules.product import Names, Product
from tilewatchd.errors import ConfigError

_FILES_OPENED, _LAYERS_SHOWN = 12, 12


@dataclass(frozen=True)
class OwnProduct:
    """What goes into a `[products.NAME]` table."""

    files: str
    bands: dict[str, str | int]
    scale: float | None


def rasters_in(folder: Path) -> list[PurePosixPath]:
    paths = (each for each in folder.rglob("*") if each.suffix.lower() in SUFFIXES and each.is_file())
    own = (PurePosixPath(each.relative_to(folder)) for each in paths)
    return sorted(each for each in own if not any(part.startswith(".") for part in each.parts))


def built_in_products(folder: Path) -> list[Product]:
    """Those that the paths name, and whose layers are there."""
    paths = rasters_in(folder)
    named = {named_product(folder.resolve().name / each) for each in paths}
    return [each for name, each in PRODUCTS.items() if name in named and group_files(paths, each)]


def own_product(folder: Path, bands: dict[str, str | int], scale: float | None) -> OwnProduct:
    """Without `bands`, layers count that are called what we call a band, such as red or ndvi."""
    paths = rasters_in(folder)
    suffixes = {each.suffix.lower() for each in paths}
    files = f"*{suffixes.pop()}" if len(suffixes) == 1 else "*"
    if bands:
        return OwnProduct(files, bands, scale)
    if not paths:
        raise ConfigError(f"{folder} holds no raster yet: say what will come, with --product or --band")
    layers = _layers([folder / each for each in paths[:_FILES_OPENED]])
    texts = [words(name) for names in layers for name in names if isinstance(name, str)]
    found: dict[str, str | int] = {band: band for band in BANDS if any(words(band) in e for e in texts)}
    if not found:
        shown = ", ".join(list(dict.fromkeys(str(names[0]) for names in layers))[:_LAYERS_SHOWN])
        raise ConfigError(
            f"cannot tell the bands of {folder} apart (its layers are {shown}): name them, by layer or by"
            " number, like --band red=3 --band nir=4 or --band ndvi=1; or give a built-in --product"
        )
    return OwnProduct(files, found, scale)


def _layers(paths: list[Path]) -> list[Names]:
    """A damaged file does not matter while another can be read."""
    layers, errors = [], []
    for path in paths:
        try:
            with blaming(path.name), open_file(path) as contents:
                layers += [each.names for each in contents.layers]
        except GranuleError as error:
            errors.append(error)
    if errors and not layers:
        raise ConfigError(str(errors[0]))
    return layers

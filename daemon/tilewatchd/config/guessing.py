"""What a folder seems to hold, as far as a first config needs to know."""

from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath

from tilewatch.compositing.variables import BANDS
from tilewatch.errors import GranuleError
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.dates import date_in_path
from tilewatch.granules.formats import SUFFIXES, blaming, open_file
from tilewatch.granules.grouping import FileGroup, group_files, named_product
from tilewatch.granules.layer import listing, words
from tilewatch.granules.product import Names, Product
from tilewatch.granules.reading import open_granule
from tilewatchd.config.products import read_dates
from tilewatchd.errors import ConfigError

_GRANULES_TRIED, _FILES_OPENED = 3, 12


@dataclass(frozen=True)
class OwnProduct:
    """What goes into a `[products.NAME]` table. `has_scl` says that Sentinel-2's cloud mask is there."""

    bands: dict[str, str | int] = field(default_factory=dict)
    scale: float | None = None
    files: str | None = None
    dates: Path | None = None
    has_scl: bool = False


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


def _completed(folder: Path, paths: list[PurePosixPath], told: OwnProduct, aside: str) -> OwnProduct:
    """Unless bands were told, layers count that are called what we call a band, such as red or ndvi."""
    if not paths and not told.bands:
        raise ConfigError(f"{folder} holds no such raster yet: say what will come, with --product or --band")
    layers = _layers([folder / each for each in paths[:_FILES_OPENED]], told)
    texts = [words(name) for names in layers for name in names if isinstance(name, str)]
    bands = told.bands or {band: band for band in BANDS if any(words(band) in each for each in texts)}
    if not bands:
        raise ConfigError(
            f"cannot tell the bands of {folder} apart: name them, like --band red=3 --band nir=B8, or for"
            f" a stack of dates like --band ndvi=1 (its layers are {listing(layers)}{aside})"
        )
    suffixes = {each.suffix.lower() for each in paths}
    files = told.files or (f"*{suffixes.pop()}" if len(suffixes) == 1 else "*")
    return replace(told, bands=bands, files=files, has_scl=any("_scl_" in each for each in texts))


def _layers(paths: list[Path], told: OwnProduct) -> list[Names]:
    """A damaged file does not matter while another can be read."""
    layers, errors, dates = [], [], read_dates(told.dates) if told.dates else ()
    for path in paths:
        try:
            with blaming(path.name), open_file(path, dates) as contents:
                layers += [each.names for each in contents.layers]
        except GranuleError as error:
            errors.append(error)
    if errors and not layers:
        raise ConfigError(str(errors[0]))
    return layers

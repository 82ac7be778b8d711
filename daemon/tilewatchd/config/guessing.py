"""A guess at what a folder holds, for `tilewatch init`. Each guess is tried on the files."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from functools import cache
from glob import escape
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import centred_on, whole
from tilewatch.compositing.periods import USUAL_DAYS, Period, period_of
from tilewatch.compositing.variables import ANY_BANDS, BACKSCATTER, misfit
from tilewatch.errors import GranuleError
from tilewatch.granules import landsat
from tilewatch.granules.archives import Archive
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.dates import date_in_path
from tilewatch.granules.decoding import Granule
from tilewatch.granules.folders import walk
from tilewatch.granules.formats import AN_ARCHIVE, blaming, format_of_file, may_hold_images, open_file
from tilewatch.granules.grid import Grid
from tilewatch.granules.grouping import FileGroup, group_files, named_product
from tilewatch.granules.layer import Layer, listing, words
from tilewatch.granules.opening import holding_of
from tilewatch.granules.product import Product
from tilewatch.granules.reading import open_granule
from tilewatch.granules.scenes import scenes_in
from tilewatchd.config.products import ProductSettings, read_dates
from tilewatchd.errors import ConfigError

_GRANULES_TRIED = 3  # of a built-in product, and of each kind of name
_KINDS_TRIED = 12  # of file names
_FILES_OPENED = 60  # enough for one of Theia's scenes
_SIDE = 256  # pixels of the window whose values tell the scale
_USUAL_SCALE = 0.0001

# Cloud masks, by the names that they keep in every export. The last three are Planet's, FORCE's and Theia's.
MASKS: dict[str, dict[str, Any]] = {
    name: {"layer": name} | rule
    for name, rule in {
        "SCL": {"keep": [4, 5, 6, 7]},
        "QA_PIXEL": {"drop_bits": [0, 1, 2, 3, 4, 5]},
        "Fmask": {"drop_bits": [1, 2, 3, 4]},
        "udm2": {"keep": [1]},
        "QAI": {"drop_bits": [0, 1, 2, 3, 4]},
        "CLM_R1": {"keep": [0]},
    }.items()
}
_DAY_LAYERS = ("doy", "day_of_year", "DayOfYear", "composite_day_of_the_year")
_COMMON_NAMES = {"nir": ("nir08",), "swir1": ("swir16",), "swir2": ("swir22",)}
# A number means another band on each sensor, so these count only beside a layer that Sentinel-2 alone has.
_SENTINEL_2 = {
    "blue": ("FRE_B2", "B02", "B2"),
    "green": ("FRE_B3", "B03", "B3"),
    "red": ("FRE_B4", "B04", "B4"),
    "nir": ("FRE_B8", "B08", "B8", "B8A"),
    "swir1": ("FRE_B11", "B11"),
    "swir2": ("FRE_B12", "B12"),
}


@dataclass(frozen=True)
class OwnProduct:
    """What goes into a `[products.NAME]` table. `period` is the step that its dates keep.

    `remarks` tell the user what was guessed, and what is still wrong.
    """

    bands: dict[str, str | int] = field(default_factory=dict)
    scale: float | None = None
    files: str | None = None
    dates: Path | None = None
    qa: dict[str, Any] | None = None
    days: int | None = None
    offset: float | None = None
    nodata: float | None = None
    day: str | None = None
    period: Period | None = None
    remarks: tuple[str, ...] = ()

    def describe(self) -> Product:
        table = {key: each for key, each in vars(self).items() if each is not None}
        own = ProductSettings.model_fields.keys() - {"dates"}
        product = ProductSettings.model_validate({key: table[key] for key in own & table.keys()}).describe(
            "NAME"
        )
        return replace(product, dates=read_dates(self.dates) if self.dates else ())


def products_in(folder: Path, told: OwnProduct) -> list[Product] | OwnProduct:
    """Built-in products, each with only the bands that are there; or else what was told, completed."""
    every = _rasters_in(folder)
    paths = _matching(every, told.files)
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
    if not paths and not told.bands:
        raise ConfigError(f"{folder} holds no such raster yet: say what will come, with --product or --band")
    return (
        _best_guess(folder, every, told, "".join(faults[:1]))
        if paths
        else replace(told, files=told.files or "*")
    )


def footprint_in(folder: Path, product: OwnProduct) -> Grid | None:
    """The finest grid of a folder's first rasters, if any can be read."""
    with suppress(ConfigError):
        layers = _layers(folder, _matching(_rasters_in(folder), product.files), product)
        return min(
            (each.grid for each in layers if each.grid.wkt), key=lambda e: e.pixel_metres, default=None
        )
    return None


def _rasters_in(folder: Path) -> list[PurePosixPath]:
    paths = map(PurePosixPath, sorted(walk(folder)))
    return [each for each in paths if may_hold_images(each) and not each.name.startswith(".")]


def _matching(paths: Iterable[PurePosixPath], pattern: str | None) -> list[PurePosixPath]:
    return [each for each in paths if fnmatch(each.name.lower(), (pattern or "*").lower().rpartition("/")[2])]


def _opened(folder: Path, group: FileGroup, product: Product) -> Any:
    date = date_in_path(folder.resolve().name / group.files[0])
    return open_granule([folder / each for each in group.files], product, date)


def _as_found(folder: Path, groups: list[FileGroup], product: Product) -> Product:
    """A name is no proof: people name their own exports after the product too."""
    fault = GranuleError("its layers are not there")
    for group in groups[:_GRANULES_TRIED]:
        try:
            with _opened(folder, group, product) as granule:
                return replace(product, bands={name: product.bands[name] for name in granule.bands})
        except GranuleError as error:
            fault = error
    raise fault


def _best_guess(folder: Path, paths: list[PurePosixPath], told: OwnProduct, remark: str) -> OwnProduct:
    """All the files if they can all be read; or else those of the suffix or name with the most bands."""
    widest, *narrower = [told.files] if told.files else _patterns(paths)
    first = _guess(folder, paths, replace(told, files=widest))
    if not first.bands:
        layers = _layers(folder, _matching(paths, widest), told)
        raise ConfigError(
            f"cannot tell the bands of {folder} apart: name them, like --band red=3 --band nir=B8, or for"
            " a stack of dates like --band ndvi=1, with --dates if it carries none"
            f" (its layers are {listing([each.names for each in layers])}{remark})"
        )
    try:
        return _tried(folder, paths, first)
    except GranuleError as error:
        fault = error
    guesses = []
    for pattern in narrower:
        with suppress(ConfigError):
            guesses.append(_guess(folder, paths, replace(told, files=pattern)))
    for each in sorted((each for each in guesses if each.bands), key=lambda each: -len(each.bands)):
        with suppress(GranuleError):
            remark = f'Only "{each.files}" is read, as not all the rasters are alike: --files chooses others.'
            return _tried(folder, paths, replace(each, remarks=(remark,)))
    return replace(first, remarks=(f"But it cannot be read yet: {fault}.",))


def _kind(path: PurePosixPath) -> str:
    """A pattern for the names that differ from this one in their dates, times and other long numbers."""
    return re.sub(r"\d{4,}(?:[-_.T]?\d+(?![^\W_]))*", "*", escape(path.name))


def _patterns(paths: Sequence[PurePosixPath]) -> list[str]:
    suffixes = Counter(f"*{each.suffix.lower()}" for each in paths)
    kinds = Counter(map(_kind, paths))
    return ["*"] * (len(suffixes) > 1) + [
        name for e in (suffixes, kinds) for name, _ in e.most_common(_KINDS_TRIED)
    ]


def _guess(folder: Path, every: list[PurePosixPath], told: OwnProduct) -> OwnProduct:
    """Unless bands were told, layers count that are called what we call a band, such as red or ndvi."""
    paths = _matching(every, told.files)
    layers = _layers(folder, paths, told)
    names = [name for layer in layers for name in layer.names if isinstance(name, str)]
    texts = {words(name) for name in names}
    file_names = {words(each.name) for each in every[:_FILES_OPENED]}

    def first_there(wanted: Iterable[str], among: set[str] = texts) -> str | None:
        return next((name for name in wanted if any(words(name) in each for each in among)), None)

    numbered = _SENTINEL_2 if first_there(("SCL", "B8A")) else _landsat_numbers(paths)
    spellings = {band: (band, *_COMMON_NAMES.get(band, ()), *numbered.get(band, ())) for band in ANY_BANDS}
    found: dict[str, str | int] = {
        band: name for band, own in spellings.items() if (name := first_there(own))
    }
    # A product is of one kind, and the optical one gives more.
    bands = told.bands or {band: name for band, name in found.items() if band not in BACKSCATTER} or found
    dates = {day for each in layers for day in each.dates} or set(filter(None, map(date_in_path, paths)))
    period = period_of(dates)
    # Landsat returns every 16 days too, but only composites keep to the days of the year that MODIS's do.
    composites = period not in ("8d", "16d") or all(day.timetuple().tm_yday % 8 == 1 for day in dates)
    days = USUAL_DAYS.get(period) if period and composites else None
    qa = MASKS.get(first_there(MASKS, texts | file_names) or "")
    day = next((name for name in _DAY_LAYERS if days and words(name) in texts), None)
    return replace(told, bands=bands, qa=qa, days=days, day=day, period=period)


def _landsat_numbers(paths: Sequence[PurePosixPath]) -> Mapping[str, tuple[str, ...]]:
    """Of reflectance, if every name tells of a sensor that numbers its bands in the same way."""
    for pattern, own in landsat.PRODUCT.sensors.items():
        if all(re.search(pattern, words(str(each))) for each in paths):
            return {band: (name,) for band, name in own.items() if name.startswith("SR_")}
    return {}


def _layers(folder: Path, paths: Sequence[PurePosixPath], told: OwnProduct) -> list[Layer]:
    """Of the first files. A damaged one does not matter while another can be read."""
    layers, errors, dates = [], [], read_dates(told.dates) if told.dates else ()
    for path in (folder / each for each in paths[:_FILES_OPENED]):
        try:
            with blaming(path.name), ExitStack() as stack:
                if format_of_file(path) != AN_ARCHIVE:
                    layers += stack.enter_context(open_file(path, dates)).layers
                    continue
                archive = Archive(path, stack)
                for name in filter(may_hold_images, archive.names):
                    own = stack.enter_context(archive.open(name, dates)).layers
                    layers += [replace(each, names=(*each.names, name.stem)) for each in own]
                if layers:  # one archive tells enough
                    break
        except GranuleError as error:
            errors.append(error)
    if errors and not layers:
        raise ConfigError(str(errors[0]))
    return layers


def _tried(folder: Path, paths: list[PurePosixPath], guess: OwnProduct) -> OwnProduct:
    """With the scale that its values call for. It raises if a sound file does not fit the guess."""
    product = guess.describe()

    @cache
    def peek(group: FileGroup) -> Any:
        return holding_of([folder / each for each in group.files], product)

    kinds: dict[str, list[FileGroup]] = {}
    for group in scenes_in(paths, product, peek):
        kinds.setdefault(_kind(group.files[0]), []).append(group)
    samples: list[Mapping[str, Floats]] = []
    for group in (each for own in list(kinds.values())[:_KINDS_TRIED] for each in own[:_GRANULES_TRIED]):
        if peek(group) is not None:
            with _opened(folder, group, product) as granule:
                samples += _clear_values(granule) if len(samples) < _GRANULES_TRIED else []
    if not samples:
        raise GranuleError(f"no file is a granule of {', '.join(guess.bands)}")
    return _scaled(guess, {band: np.concatenate([each[band] for each in samples]) for band in guess.bands})


def _clear_values(granule: Granule) -> Iterator[Mapping[str, Floats]]:
    """From the middle of a few of its images."""
    window = centred_on(whole(granule.grid.shape), _SIDE, granule.grid.shape)
    for step in range(0, len(granule.dates), len(granule.dates) // _GRANULES_TRIED + 1):
        image = granule.decode(step, granule.grid.crop(window))
        yield {name: values[image.clear] for name, values in image.bands.items()}


def _scaled(guess: OwnProduct, values: Mapping[str, Floats]) -> OwnProduct:
    if not (fault := misfit(values)):
        return guess
    scaled = {name: each * _USUAL_SCALE for name, each in values.items()}
    # Values that are stored in one byte would fit too, but only by lying next to 0.
    large = any((np.abs(each) > 256 * _USUAL_SCALE).any() for each in scaled.values())
    if guess.scale is None and all(str(name).upper().startswith("SR_B") for name in guess.bands.values()):
        own = landsat.PRODUCT.bands["red"]
        guess = replace(guess, scale=own.scale, offset=own.offset, nodata=own.fill)
        remark = "Its bands are Landsat's, so they have the scale and the offset of Collection 2."
    elif guess.scale is None and large and not misfit(scaled):
        guess = replace(guess, scale=_USUAL_SCALE)
        remark = (
            f"Its values are in the thousands, so it has scale = {_USUAL_SCALE}: correct that if it is wrong."
        )
    else:
        remark = f"But {fault}: set its scale, offset or nodata in the config."
    return replace(guess, remarks=(*guess.remarks, remark))

"""Reading the config file, and saying plainly what is wrong with one."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationError

from tilewatch.blocks import BLOCK_SIZE
from tilewatch.compositing.variables import Variable
from tilewatchd.config.fields import Listed, Location, Name, Seconds, Table, nearest
from tilewatchd.config.indices import read_indices
from tilewatchd.config.notify import NotifierSettings, Silence
from tilewatchd.config.products import ProductTable
from tilewatchd.config.sources import Catalog, SourceSettings, kinds_offering
from tilewatchd.config.text_files import read_text
from tilewatchd.config.tiles import Tile, TileSettings, resolve_tile
from tilewatchd.config.web import WebSettings
from tilewatchd.config.zones import unknown_zone
from tilewatchd.errors import ConfigError


def _cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _scheduler_address(address: str) -> str:
    parts = urlsplit(address.strip())
    if parts.scheme not in ("tcp", "tls") or not parts.hostname or not parts.port or parts.username:
        raise ValueError('this is not a Dask scheduler\'s address: write it like "tcp://10.0.0.5:8786"')
    return address.strip()


class Compute(Table):
    scheduler: Annotated[str, AfterValidator(_scheduler_address)] | None = None
    workers: int = Field(default_factory=lambda: min(_cores(), 8), ge=1, le=256)
    job_timeout: Seconds = 6 * 3600.0
    min_free_gb: float = Field(1, ge=0)
    # Pixels a side. In fewer, halos and jobs would cost more than the work.
    block_size: int = Field(BLOCK_SIZE, ge=64)

    @property
    def at_once(self) -> int:
        """How many jobs can really run side by side."""
        return self.workers if self.scheduler else min(self.workers, _cores())


class ConfigFile(Table):
    state_dir: Location = Field(Path("state"), validate_default=True)
    compute: Compute = Field(default_factory=Compute)
    sources: dict[Name, SourceSettings] = Field(default_factory=dict)
    products: dict[Name, ProductTable] = Field(default_factory=dict)
    indices: dict[str, str] = Field(default_factory=dict)
    tiles: dict[Name, TileSettings] = Field(default_factory=dict)
    notify: dict[Name, NotifierSettings] = Field(default_factory=dict)
    silence: Annotated[tuple[Silence, ...], Listed] = ()
    web: WebSettings = Field(default_factory=WebSettings)


@dataclass(frozen=True)
class Config:
    state_dir: Path
    compute: Compute
    sources: Mapping[str, SourceSettings]
    tiles: Mapping[str, Tile]
    notify: Mapping[str, NotifierSettings]
    silences: tuple[Silence, ...] = ()
    web: WebSettings = field(default_factory=WebSettings)

    def tile(self, name: str) -> Tile:
        if name not in self.tiles:
            raise ConfigError(f'unknown tile "{name}": {nearest(name, self.tiles)}')
        return self.tiles[name]

    def tiles_of(self, source: str) -> list[Tile]:
        return [tile for tile in self.tiles.values() if source in tile.sources]

    def read_places(self) -> None:
        """Read every tile's zones and mask, so that a fault in one is found before any work starts."""
        for tile in self.tiles.values():
            try:
                _ = tile.places
            except ConfigError as error:
                raise ConfigError(f"tiles.{tile.name}: {error}") from error
        for name, notifier in self.notify.items():
            tiles = (self.tiles[each] for each in notifier.tiles or self.tiles)
            known = [zone for tile in tiles if tile.zones for zone in tile.zones.names]
            for zone in sorted(set(notifier.zones or ()) - set(known)):
                raise ConfigError(f"notify.{name}: {unknown_zone(zone, known)}")


def load_config(path: Path) -> Config:
    if not path.exists():
        raise ConfigError(f"{path} does not exist: name the config file with -c, or run `tilewatch init`")
    return parse_config(read_text(path), path)


def parse_config(text: str, path: Path) -> Config:
    """`path` is where the text is, or will be, kept."""
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write Windows paths in 'single quotes'" if "\\" in str(error) or "hex" in str(error) else ""
        raise ConfigError(f"{path} is not valid TOML: {error}{hint}") from error
    for section in ("sources", "notify"):
        _lower_kinds(document.get(section))
    try:
        file = ConfigFile.model_validate(document, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = dict.fromkeys(_fault(each) for each in error.errors())
        raise ConfigError("\n".join(f"{path}: {fault}" for fault in faults)) from error
    if not file.tiles:
        raise ConfigError(f"{path} names no place to watch: add a [tiles.NAME] table")
    try:
        indices = read_indices(file.indices)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from error
    tiles = {}
    for name in file.tiles:
        try:
            tiles[name] = _tile(name, file, indices)
        except ConfigError as error:
            raise ConfigError(f"{path}: tiles.{name}: {error}") from error
    _check_routes(file, path)
    return Config(file.state_dir, file.compute, file.sources, tiles, file.notify, file.silence, file.web)


def _check_routes(file: ConfigFile, path: Path) -> None:
    named = [(f"notify.{name}", tile) for name, each in file.notify.items() for tile in each.tiles or ()]
    for place, tile in named + [("silence", each.tile) for each in file.silence if each.tile is not None]:
        if tile not in file.tiles:
            raise ConfigError(f'{path}: {place}: unknown tile "{tile}": {nearest(tile, file.tiles)}')
    for name in (each.notifier for each in file.silence if each.notifier is not None):
        if name not in file.notify:
            raise ConfigError(f'{path}: silence: unknown notifier "{name}": {nearest(name, file.notify)}')


def _lower_kinds(section: Any) -> None:
    for table in section.values() if isinstance(section, dict) else ():
        if isinstance(table, dict) and isinstance(table.get("kind"), str):
            table["kind"] = table["kind"].lower()


def _tile(name: str, file: ConfigFile, indices: Mapping[str, Variable]) -> Tile:
    settings = file.tiles[name]
    for source in (each for each in settings.source if each not in file.sources):
        raise ConfigError(f'unknown source "{source}": {nearest(source, file.sources)}')
    if any(isinstance(file.sources[each], Catalog) for each in settings.source):
        if not (settings.bbox or settings.area):
            raise ConfigError("a catalog needs a place to search: add bbox or area")
        if not settings.start:
            raise ConfigError("a catalog needs a first day: add start, like start = 2020-01-01")
    tile = resolve_tile(name, settings, file.products, indices, file.sources)
    for product in tile.products.values():
        if not tile.sources_of(product.name):
            others = " or ".join(f'kind = "{kind}"' for kind in kinds_offering(product))
            remedy = f"use a source of {others}" if product.built_in else "name its collection in collections"
            kinds = " or ".join(each.kind for each in tile.sources.values())
            raise ConfigError(f"{kinds} does not serve {product.name}: {remedy}")
    for source, own in tile.sources.items():
        if not any(source in tile.sources_of(each) for each in tile.products):
            raise ConfigError(
                f'"{source}" ({own.kind}) serves none of its products: take it out of source, or name a'
                " product's collection in its collections"
            )
    return tile


def _fault(error: Any) -> str:
    place = [str(part) for part in error["loc"] if "[" not in str(part)]
    if place[:1] in (["sources"], ["notify"]):
        del place[2:3]  # pydantic puts the table's kind here
    context = error.get("ctx", {})
    match error["type"]:
        case "missing" if isinstance(error["loc"][-1], int):
            place.pop()
            message = "it has too few values"
        case "missing":
            message = f'the key "{place.pop()}" is missing'
        case "union_tag_not_found":
            message = 'the key "kind" is missing'
        case "union_tag_invalid":
            kinds = context["expected_tags"].replace("'", "").split(", ")
            message = f'unknown kind "{context["tag"]}": {nearest(context["tag"], kinds)}'
        case "value_error":
            message = str(context["error"])
        case "model_type" | "dict_type" | "model_attributes_type":
            message = f"it must be a table, like [{'.'.join(place)}], not {error['input']!r}"
        case _:
            message = f"{error['msg'].replace('Input', 'it').replace('Tuple', 'it')}, not {error['input']!r}"
    return f"{'.'.join(place)}: {message}" if place else message

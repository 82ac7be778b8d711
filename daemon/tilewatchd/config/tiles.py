"""The `[tiles.NAME]` tables, and the tiles that they come to once names and files are looked up."""

import datetime as dt
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Self, get_args

from pydantic import AfterValidator, Field, model_validator

from tilewatch.compositing.periods import Period
from tilewatch.compositing.variables import BACKSCATTER, WATCHABLE, Variable, available
from tilewatch.granules.builtin import PRODUCTS, find_product
from tilewatch.granules.grid import Bounds
from tilewatch.granules.product import Product
from tilewatch.phenology.greenness import INDICES
from tilewatch.screening.bands import screenable_bands
from tilewatchd.config import stages
from tilewatchd.config.area import Area, area_of_box, read_area
from tilewatchd.config.fields import (
    BandNames,
    Crs,
    Day,
    Listed,
    Location,
    Table,
    Unique,
    nearest,
    one_of,
)
from tilewatchd.config.products import Amendment, ProductSettings, ProductTable
from tilewatchd.config.sources import EarthdataSource, SourceSettings
from tilewatchd.config.zones import MaskFile, ValueRange, Zones, read_mask, read_zones
from tilewatchd.errors import ConfigError

_PARTS_OF_MONTHS: dict[int, Period] = {10: "dekad", 11: "dekad", 15: "half-month"}  # by a product's `days`


class TileSettings(Table):
    source: Annotated[tuple[str, ...], Listed, Unique] = Field(min_length=1)
    products: Annotated[tuple[str, ...], Listed, Unique] = Field(min_length=1)
    bbox: Bounds | None = None
    area: Location | None = None
    start: Day | None = None
    end: Day | None = None
    variables: Annotated[tuple[Annotated[str, AfterValidator(str.lower)], ...], Listed, Unique] | None = None
    period: Annotated[Period | str, one_of(get_args(Period), "period")] | None = None
    bands: BandNames | None = None
    crs: Crs | None = None
    resolution: stages.Positive | None = None
    zones: Location | None = None
    zone_name: str | None = None
    mask: Location | None = None
    mask_values: Annotated[tuple[ValueRange, ...], Listed] | None = Field(None, min_length=1)

    screening: stages.Screening = stages.Screening()
    pia: stages.Pia = stages.Pia()
    rpv: stages.Rpv = stages.Rpv()
    composite: stages.Composite = stages.Composite()
    gapfill: stages.Gapfill = stages.Gapfill()
    seasonality: stages.StageSettings = stages.StageSettings()
    seasons: stages.Seasons = stages.Seasons()
    trend: stages.Trend = stages.Trend()
    breaks: stages.Breaks = stages.Breaks()
    shifts: stages.StageSettings = stages.StageSettings()
    condition: stages.Condition = stages.Condition()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bbox and self.area:
            raise ValueError("give bbox or area, not both")
        if self.zone_name and not self.zones:
            raise ValueError('zone_name needs zones: add a file, like zones = "stands.gpkg"')
        if self.mask_values and not self.mask:
            raise ValueError('mask_values needs a mask: add a raster, like mask = "forest.tif"')
        if self.start and self.end and self.end < self.start:
            raise ValueError(f"end ({self.end}) is before start ({self.start})")
        return self


@dataclass(frozen=True)
class Tile:
    """`descriptions` holds, for each product, whatever decides how its granules decode.

    `variables` are the optical ones that it watches.
    """

    name: str
    settings: TileSettings
    products: Mapping[str, Product]
    descriptions: Mapping[str, object]
    area: Area | None
    variables: tuple[Variable, ...]
    period: Period
    first_period: Period  # as 0.1.0 would have chosen it
    indices: Mapping[str, Variable]  # the user's own
    sources: Mapping[str, SourceSettings]  # in order of preference

    def sources_of(self, product: str) -> list[str]:
        """Those that may have it. Beside other sources, NASA is asked for a user's product only by name."""
        own = self.products[product]
        offering = {name: each for name, each in self.sources.items() if each.offers(own)}
        likely = [
            name
            for name, each in offering.items()
            if own.built_in or not isinstance(each, EarthdataSource) or product in each.collections
        ]
        return likely or list(offering)

    @property
    def first_source(self) -> SourceSettings:
        """That of its first product."""
        return self.sources[self.sources_of(next(iter(self.products)))[0]]

    @cached_property
    def zones(self) -> Zones | None:
        """Read when first asked for, as is the mask, since most commands need neither."""
        return read_zones(self.settings.zones, self.settings.zone_name) if self.settings.zones else None

    @cached_property
    def mask(self) -> MaskFile | None:
        return read_mask(self.settings.mask, self.settings.mask_values) if self.settings.mask else None

    @cached_property
    def described(self) -> list[object]:
        """All that the config says of it but its name, as plain data."""
        return [
            self.settings.model_dump_json(exclude_defaults=True),
            self.descriptions,
            self.period,
            *self.formulas,
        ]

    @property
    def formulas(self) -> list[str]:
        """Those of the user's own indices that it watches."""
        return [each.digest for each in (*self.variables, *self.season_indices) if each.name in self.indices]

    def variable(self, name: str) -> Variable:
        """Whether or not it is watched."""
        return _variable(name, self.indices)

    @property
    def places(self) -> list[str]:
        """The digests of its zones and its mask, as far as it has them."""
        return [each.digest for each in (self.zones, self.mask) if each]

    @property
    def quoted(self) -> str:
        """Its name, for a command that a message suggests."""
        return shlex.quote(self.name)

    @property
    def main_variable(self) -> Variable:
        return next(iter(self.monitored), WATCHABLE["ndvi"])

    @property
    def optical(self) -> dict[str, Product]:
        return {name: each for name, each in self.products.items() if not each.radar}

    @cached_property
    def radar(self) -> tuple[Variable, ...]:
        """The backscatter that its products have. Dips are measured in the first."""
        named = (name for name in self.settings.variables or () if name in BACKSCATTER)
        given = (name for name in BACKSCATTER if any(name in each.bands for each in self.products.values()))
        return tuple(BACKSCATTER[name] for name in dict.fromkeys([*named, *given]))

    @property
    def with_radar(self) -> Variable | None:
        """The variable whose monitor weighs radar: the first of plants, or else the backscatter itself."""
        return next(each for each in (*self.variables, *self.radar) if each.of_plants) if self.radar else None

    @property
    def monitored(self) -> tuple[Variable, ...]:
        """Those that are watched for breaks. Where `variables` is an empty list, none is."""
        alone = self.with_radar not in self.variables and self.settings.variables != ()
        return self.variables + self.radar[:1] * alone

    @property
    def composited(self) -> tuple[Variable, ...]:
        """The watched variables that come from composites, and whose gaps are filled."""
        return tuple(each for each in self.variables if not each.parameter)

    @property
    def retrieved(self) -> tuple[Variable, ...]:
        """The watched RPV parameters."""
        return tuple(each for each in self.variables if each.parameter)

    @property
    def season_indices(self) -> tuple[Variable, ...]:
        """Those by which its seasons may be dated, the best first. None unless it watches vegetation."""
        if name := self.settings.seasons.variable:
            return (self.variable(name),)
        return INDICES if any(each.of_plants for each in self.variables) else ()

    def filled_variable(self, name: str | None) -> Variable:
        """The one that a user has asked for, or else the first."""
        if not self.composited:
            raise ConfigError(f"{self.name} watches no band or index: add one to its variables")
        names = [each.name for each in self.composited]
        if name and name not in names:
            raise ConfigError(f'{self.name} does not map "{name}": {nearest(name, names)}')
        return self.variable(name or names[0])

    def shown_variable(self, name: str | None) -> Variable:
        """As `filled_variable`, but it may be backscatter."""
        radar = [each for each in self.radar if each.name == name or not (name or self.composited)]
        return radar[0] if radar else self.filled_variable(name)

    @property
    def rpv_bands(self) -> tuple[str, ...]:
        watched = (each.bands[0] for each in self.retrieved)
        return tuple(dict.fromkeys((*self.settings.rpv.bands, *watched)))

    def covers(self, day: dt.date) -> bool:
        return (self.settings.start or dt.date.min) <= day <= (self.settings.end or dt.date.max)


def resolve_tile(
    name: str,
    settings: TileSettings,
    tables: Mapping[str, ProductTable],
    indices: Mapping[str, Variable],
    sources: Mapping[str, SourceSettings],
) -> Tile:
    own = {key: each for key, each in tables.items() if isinstance(each, ProductSettings)}
    amended = {_amended(key): each for key, each in tables.items() if isinstance(each, Amendment)}
    products = {e.name: e for e in (_product(wanted, settings, own, amended) for wanted in settings.products)}
    _check_screening(settings.screening, products)
    descriptions = {
        name: [own[name].model_dump(exclude_defaults=True, exclude={"dates"}), each.dates, sorted(each.bands)]
        if name in own
        else [each.revision, *([amended[name].model_dump()] if name in amended else []), sorted(each.bands)]
        for name, each in products.items()
    }
    area = area_of_box(settings.bbox) if settings.bbox else settings.area and read_area(settings.area)
    days = max(each.days for each in products.values())
    asked = next((each for each in get_args(Period) if each == settings.period), None)
    first: Period = "year" if days > 31 else "month" if days > 16 else "16d" if days > 8 else "8d"
    periods = asked or _PARTS_OF_MONTHS.get(days, first), asked or first
    variables = _variables(settings, products, indices)
    return Tile(
        name,
        settings,
        products,
        descriptions,
        area,
        variables,
        *periods,
        indices,
        {each: sources[each] for each in settings.source},
    )


def _amended(name: str) -> str:
    if (product := find_product(name)) is None:
        raise ConfigError(
            f'products.{name}: the key "bands" is missing, and no built-in product has that name'
        )
    return product.name


def _product(
    name: str, settings: TileSettings, own: Mapping[str, ProductSettings], amended: Mapping[str, Amendment]
) -> Product:
    product = own[name].describe(name) if name in own else find_product(name)
    if product is None:
        raise ConfigError(f'unknown product "{name}": {nearest(name, [*own, *PRODUCTS])}')
    if product.built_in and product.name in amended:
        product = amended[product.name].apply(product)
    if settings.bands is None:
        return product
    bands = {band: layer for band, layer in product.bands.items() if band in settings.bands}
    if not bands:
        raise ConfigError(f"bands names none of {product.name}'s: it has {', '.join(product.bands)}")
    return replace(product, bands=bands)


def _check_screening(settings: stages.Screening, products: Mapping[str, Product]) -> None:
    offered = dict.fromkeys(name for each in products.values() for name in screenable_bands(each.bands))
    if settings.band not in (None, *offered):
        raise ConfigError(f'its bands do not give "{settings.band}": they give {", ".join(offered)}')
    for _, _, product in (image.partition(" ") for image in (*settings.accept, *settings.reject)):
        if product not in ("", *products):
            raise ConfigError(f'screening names the product "{product}": {nearest(product, products)}')


def _variable(name: str, indices: Mapping[str, Variable]) -> Variable:
    known = {**WATCHABLE, **indices}
    if name not in known:
        raise ConfigError(f'unknown variable "{name}": {nearest(name, known)}')
    return known[name]


def _variables(
    settings: TileSettings, products: Mapping[str, Product], indices: Mapping[str, Variable]
) -> tuple[Variable, ...]:
    offered = list(dict.fromkeys(name for each in products.values() for name in available(each.bands)))
    wide = {band for each in products.values() if each.wide_swath for band in each.bands}
    offered += [name for name, each in WATCHABLE.items() if each.parameter and each.bands[0] in wide]
    offered += [
        name for name, own in indices.items() if any(own.is_given_by(e.bands) for e in products.values())
    ]
    optical = offered[:1]
    offered += [name for name in BACKSCATTER if any(name in each.bands for each in products.values())]
    if settings.composite.nadir and not wide:
        raise ConfigError("composite.nadir needs a daily product with angles, such as MOD09GA")
    for name in (*(settings.variables or ()), *filter(None, [settings.seasons.variable])):
        if _variable(name, indices).name not in offered:
            raise ConfigError(f'its bands do not give "{name}": they give {", ".join(offered)}')
    if (
        (index := settings.seasons.variable)
        and index not in indices
        and (index in BACKSCATTER or not WATCHABLE[index].of_plants)
    ):
        raise ConfigError(f'seasons.variable: "{index}" is no vegetation index: use one such as "ndvi"')
    if settings.variables is not None:
        return tuple(_variable(name, indices) for name in settings.variables if name not in BACKSCATTER)
    return tuple(WATCHABLE[name] for name in (["ndvi"] if "ndvi" in offered else optical))

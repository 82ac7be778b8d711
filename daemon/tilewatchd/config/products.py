"""The `[products.NAME]` tables, which describe a user's own files."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from tilewatch.compositing.variables import BACKSCATTER
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.dates import date_in_text
from tilewatch.granules.flags import Flag
from tilewatch.granules.product import Band, Product, Quality, Rule, bit
from tilewatchd.config.fields import BandName, Crs, Listed, Location, Table
from tilewatchd.config.text_files import date_order, read_date, read_table_text
from tilewatchd.errors import ConfigError

LayerName = Annotated[int, Field(strict=True, ge=1)] | Annotated[str, Field(min_length=1)]
Codes = Annotated[tuple[int, ...], Listed]
Bit = Annotated[int, Field(ge=0, le=31)]
Angle = Literal["sun_zenith", "view_zenith", "relative_azimuth", "sun_azimuth", "view_azimuth"]


class Qa(Table):
    layer: LayerName
    keep: Codes = ()
    drop: Codes = ()
    drop_bits: Annotated[tuple[Bit, ...], Listed] = ()
    water: Codes = ()
    bits: tuple[Bit, Bit] | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not (self.keep or self.drop or self.drop_bits or self.water):
            raise ValueError("say which values are good, with keep, drop or drop_bits")
        if self.bits and self.bits[0] > self.bits[1]:
            raise ValueError("bits are [first, last], counted from the least significant, 0")
        return self

    def describe(self) -> Quality:
        rules = [
            Rule(Flag.CLOUD, self.drop, self.bits),
            Rule(Flag.WATER, self.water, self.bits),
            *(bit(Flag.CLOUD, position) for position in self.drop_bits),
        ]
        if self.keep:
            rules.append(Rule(Flag.CLOUD, self.keep + self.water, self.bits, unless=True))
        return Quality((self.layer,), (*rules, *self._named()))

    def _named(self) -> Iterator[Rule]:
        """Shadow and snow, if the layer is a built-in product's. They only name what is masked anyway."""
        layer = str(self.layer).lower()
        every = (each for product in PRODUCTS.values() for each in product.quality)
        known = next((each.rules for each in every if layer in (str(e).lower() for e in each.names)), ())
        for rule in (each for each in known if each.flag in (Flag.SHADOW, Flag.SNOW)):
            if rule.bits is None and self.bits is None and not rule.unless:
                yield Rule(rule.flag, tuple(filter(self._masks, rule.values)))
            elif any(rule == bit(rule.flag, position) for position in self.drop_bits):
                yield rule

    def _masks(self, value: int) -> bool:
        return value in self.drop or (bool(self.keep) and value not in self.keep + self.water)


class ProductSettings(Table):
    files: str = Field("*", min_length=1)
    bands: dict[BandName, LayerName] = Field(min_length=1)
    scale: float | None = Field(None, gt=0)
    offset: float | None = None
    nodata: float | None = None
    valid: tuple[float, float] | None = None
    qa: Qa | None = None
    angles: dict[Angle, LayerName] = Field(default_factory=dict)
    angle_scale: float | None = Field(None, gt=0)
    crs: Crs | None = None
    dates: Location | None = None
    days: int = Field(1, ge=1, le=366)
    day: LayerName | None = None

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if len({band in BACKSCATTER for band in self.bands}) > 1:
            raise ValueError(
                "radar and optical bands cannot share a product: make two, and give the tile both"
            )
        return self

    def describe(self, name: str) -> Product:
        return Product(
            name,
            bands={
                band: Band((layer,), self.scale, self.offset, self.nodata, self.valid)
                for band, layer in self.bands.items()
            },
            quality=(self.qa.describe(),) if self.qa else (),
            angles={angle: Band((layer,), self.angle_scale) for angle, layer in self.angles.items()},
            family=name,
            days=self.days,
            day=Band((self.day,)) if self.day else None,
            wide_swath=len(self.angles) >= 3 and self.days == 1,
            files=self.files,
            crs=self.crs,
            dates=read_dates(self.dates) if self.dates else (),
        )


class Amendment(Table):
    """What a table that is named after a built-in product says of files that leave it unsaid, or mislead."""

    offset: float | None = None
    crs: Crs | None = None

    def apply(self, product: Product) -> Product:
        if self.offset is None:
            return replace(product, crs=self.crs)
        if not product.offset_by_baseline:
            raise ConfigError(
                f"the offset of {product.name} is fixed: take it out of {product.table}, or describe the"
                " files as a product of your own, with bands"
            )
        bands = {name: replace(band, offset=self.offset) for name, band in product.bands.items()}
        return replace(product, crs=self.crs, bands=bands, offset_by_baseline=False)


def _kind_of(table: object) -> str:
    """A tag in brackets is left out of error messages."""
    amends = isinstance(table, dict) and table and table.keys() <= Amendment.model_fields.keys()
    return "[built-in]" if amends else "[own]"


ProductTable = Annotated[
    Annotated[ProductSettings, Tag("[own]")] | Annotated[Amendment, Tag("[built-in]")],
    Discriminator(_kind_of),
]


def read_dates(path: Path) -> tuple[dt.date, ...]:
    days, lines = [], read_table_text(path).splitlines()
    order = date_order(lines)
    for number, line in enumerate(lines, 1):
        if day := read_date(line, order) or date_in_text(line):
            days.append(day)
        elif line.strip() and not line.startswith("#") and (number > 1 or line[0].isdigit()):  # or a heading
            raise ConfigError(f"{path}, line {number}: {line!r} is not a date like 2020-01-31")
    if not days:
        raise ConfigError(f"{path} holds no dates: list one a line, like 2020-01-31")
    return tuple(days)

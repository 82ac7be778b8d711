"""The `[tiles.NAME.STAGE]` tables."""

import datetime as dt
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from tilewatch.anisotropy.outliers import MAX_COST
from tilewatch.change import condition, spells
from tilewatch.compositing import methods as composites
from tilewatch.compositing.spectra import PRIORITY
from tilewatch.compositing.variables import REFLECTANCES, VARIABLES
from tilewatch.gapfill import methods as fills
from tilewatch.gapfill.cases import ENVELOPE
from tilewatch.gapfill.neighbourhood import Reach
from tilewatch.screening.bands import COMPONENTS
from tilewatch.screening.variogram import BINS, MODELS
from tilewatch.screening.verdicts import Groups
from tilewatchd.config.fields import Day, Listed, Location, Table, Unique, as_day, one_of

_MOST_YEARS = 40  # that a condition map reads

Year = Annotated[int, Field(ge=1900, le=2200)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Reflectance = Annotated[str, one_of(REFLECTANCES, "reflectance band")]
Reflectances = Annotated[tuple[Reflectance, ...], Listed, Unique]


class StageSettings(Table):
    enabled: bool = True


def _image_name(value: Any) -> str:
    """A day, which may be followed by one of the tile's products."""
    day, _, product = str(value).strip().partition(" ")
    return f"{as_day(day)} {product.strip()}".strip()


Images = Annotated[tuple[Annotated[str, BeforeValidator(_image_name)], ...], Listed, Unique]


class Screening(StageSettings):
    method: Literal["anomaly", "paper"] = "anomaly"
    band: Annotated[str, one_of((*VARIABLES, *COMPONENTS), "band")] | None = None
    model: Annotated[str, one_of(MODELS, "model")] = "exponential"
    max_lag: Positive | None = None
    bins: int = Field(BINS, ge=3, le=200)
    max_view_zenith: float = Field(35, gt=0, le=90)
    group_a: Share = Groups.a
    group_b: Share = Groups.b
    adaptive: bool = True
    deviations: Positive | None = None
    min_reference: int = Field(Groups.min_reference, ge=2)
    seasonal: bool = False
    reference: tuple[Day, Day] | None = None
    accept: Images = ()
    reject: Images = ()
    pixels: bool = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.group_b > self.group_a:
            raise ValueError("group_b must not be above group_a")
        if (self.seasonal or self.reference) and self.method != "paper":
            raise ValueError(
                'seasonal and reference need method = "paper": "anomaly" always follows the season'
            )
        if self.reference and self.reference[0] > self.reference[1]:
            raise ValueError("reference is [first day, last day]")
        if both := set(self.accept) & set(self.reject):
            raise ValueError(f"{min(both)} is in both accept and reject")
        return self

    def overruled(self, date: dt.date, product: str) -> bool | None:
        """Whether the user accepts this image. None if they have not said."""
        for name in (f"{date} {product}", str(date)):
            if name in self.accept or name in self.reject:
                return name in self.accept
        return None


class Pia(StageSettings):
    limits: dict[Reflectance, Positive] = Field(default_factory=dict)
    min_share: Share = 1 / 3
    min_pixels: int = Field(1, ge=1)
    min_areas: int | None = Field(None, ge=0)
    landcover: Location | None = None
    harmonize: bool = True
    min_drift: Positive = 0.4


class Rpv(StageSettings):
    bands: Reflectances = ("red", "nir")
    window: Literal["8d", "10d", "16d", "month"] = "16d"
    widen: int = Field(16, ge=0, le=48)
    sun_zenith: float = Field(45, ge=0, le=80)
    max_cost: float | Literal["empty", "sparse", "fall"] = MAX_COST
    box_plot: bool = True

    @field_validator("max_cost", mode="before")
    @classmethod
    def _a_limit_or_a_rule(cls, value: Any) -> Any:
        if str(value).lower() in ("empty", "sparse", "fall"):
            return str(value).lower()
        if isinstance(value, int | float) and value > 0:
            return value
        raise ValueError(f'{value!r} is no limit: give a number above 0, or "empty", "sparse" or "fall"')


class Composite(StageSettings):
    method: Annotated[str, one_of(composites.METHODS, "method")] = "trimmed"
    nadir: bool | None = None  # by default, wherever it can be done
    max_view_zenith: float = Field(90, gt=0, le=90)
    priority: Annotated[tuple[Annotated[str, one_of(PRIORITY, "class")], ...], Listed, Unique] = PRIORITY

    @model_validator(mode="after")
    def _settings_are_used(self) -> Self:
        if self.max_view_zenith < 90 and self.method != "mvc":
            raise ValueError('max_view_zenith needs method = "mvc"')
        if self.priority != PRIORITY and self.method != "sac":
            raise ValueError('priority needs method = "sac"')
        return self


class Gapfill(StageSettings):
    method: Annotated[str, one_of(fills.METHODS, "method")] = "auto"
    periods: int | None = Field(None, ge=0, le=15)
    years: int | None = Field(None, ge=0, le=5)
    smooth: bool = False
    covariates: Annotated[tuple[Location, ...], Listed, Unique] = ()
    elevation: Location | None = None
    stations: Location | None = None
    max_gap: int | None = Field(None, ge=1, le=fills.LONGEST_GAP)
    envelope: float = Field(ENVELOPE, gt=0, lt=1)

    @model_validator(mode="after")
    def _covariates_are_used(self) -> Self:
        if (self.covariates or self.elevation or self.stations) and not fills.METHODS[
            self.method
        ].takes_covariates:
            raise ValueError(f'method "{self.method}" takes no covariates: use "auto", "tpswc" or "ssm"')
        return self

    @property
    def reach(self) -> Reach:
        return self.reach_of(self.method)

    def reach_of(self, method: str) -> Reach:
        reach = fills.METHODS[method].reach
        if self.periods is not None:
            reach = replace(reach, periods=self.periods, daily=self.periods)
        if self.years is not None:
            reach = replace(reach, past=self.years, future=self.years if reach.future else 0)
        return reach


class Condition(StageSettings):
    years: int = Field(condition.YEARS, ge=2, le=_MOST_YEARS)
    min_years: int = Field(condition.MIN_YEARS, ge=2)
    min_anomaly: Positive | None = None
    min_share: float = Field(spells.MIN_SHARE, gt=0, le=1)
    reference: tuple[Year, Year] | None = None

    @model_validator(mode="after")
    def _enough_years(self) -> Self:
        if self.reference:
            first, last = self.reference
            if "years" in self.model_fields_set:
                raise ValueError("give years or reference, not both")
            if not self.min_years <= last - first + 1 <= _MOST_YEARS:
                span = f"{self.min_years} to {_MOST_YEARS} years"
                raise ValueError(f"reference is [first year, last year], and must span {span}")
        elif self.min_years > self.years:
            raise ValueError(f"min_years ({self.min_years}) must not be above years ({self.years})")
        return self


class Seasons(StageSettings):
    variable: Annotated[str, AfterValidator(str.lower)] | None = None


class Trend(StageSettings):
    min_slope: float | None = Field(None, ge=0)
    min_pixels: int = Field(25, ge=1)


class Breaks(StageSettings):
    min_change: Positive | None = None
    min_pixels: int = Field(12, ge=1)
    looks: int = Field(3, ge=2, le=20)
    sensitivity: Literal["low", "medium", "high"] = "medium"
    harvests: bool = False

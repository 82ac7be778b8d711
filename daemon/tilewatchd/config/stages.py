"""The `[tiles.NAME.STAGE]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tilewatch.compositing import methods as composites
from tilewatch.compositing.variables import REFLECTANCES
from tilewatch.gapfill import methods as fills
from tilewatch.screening.models import MODELS
from tilewatch.screening.paper import Rule
from tilewatchd.config.fields import Listed, Table, Unique, Variable, one_of

Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Reflectance = Annotated[str, one_of(REFLECTANCES, "reflectance band")]
Reflectances = Annotated[tuple[Reflectance, ...], Listed, Unique]


class StageSettings(Table):
    enabled: bool = True


class Screening(StageSettings):
    method: Literal["paper"] = "paper"
    band: Variable | None = None
    model: Annotated[str, one_of(MODELS, "model")] = "exponential"
    max_lag: Positive | None = None
    bins: int = Field(15, ge=3, le=200)
    max_view_zenith: float = Field(35, gt=0, le=90)
    group_a: Share = Rule.group_a
    group_b: Share = Rule.group_b
    deviations: Positive = Rule.deviations
    min_reference: int = Field(Rule.min_reference, ge=2)

    @model_validator(mode="after")
    def _groups_in_order(self) -> Self:
        if self.group_b > self.group_a:
            raise ValueError("group_b must not be above group_a")
        return self


class Pia(StageSettings):
    limits: dict[Reflectance, Positive] = Field(default_factory=dict)
    min_share: Share = 1 / 3
    min_pixels: int = Field(1, ge=1)


class Rpv(StageSettings):
    bands: Reflectances = ("red", "nir")
    window: Literal["8d", "10d", "16d", "month"] = "16d"


class Composite(StageSettings):
    method: Annotated[str, one_of(composites.METHODS, "method")] = "median"


class Gapfill(StageSettings):
    method: Annotated[str, one_of(fills.METHODS, "method")] = "auto"
    periods: int | None = Field(None, ge=0, le=15)
    years: int = Field(1, ge=0, le=5)


class Trend(StageSettings):
    min_slope: float | None = Field(None, ge=0)
    min_pixels: int = Field(25, ge=1)

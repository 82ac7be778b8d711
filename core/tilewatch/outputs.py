"""A tile's products, each declared once.

The writer, the catalog, the views for QGIS, the dashboard, `open_products` and the manual's table all read
these declarations. Add bands at the end.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from tilewatch.compositing.variables import BACKSCATTER, Variable
from tilewatch.ramps import DIVERGING, GREENS, SEQUENCE, YES_OR_NO, Colours

TRUE_COLOUR = ("red", "green", "blue")


class Origin(IntEnum):
    """The values of a `flag` band: where a pixel's value came from, or from 10 on, why it has none."""

    OBSERVED = 0
    FILLED = 1
    WIDENED_WINDOW = 2
    PRIOR_LED = 3
    PROVISIONAL_FILL = 4
    OUTLIER_REPLACED = 5
    FALLBACK = 6
    NO_CLEAR_LOOK = 10
    SEA = 11
    OUTSIDE_AREA = 12
    TOO_FEW_VALUES = 13
    NO_FIT = 14
    NOT_OBSERVED = 15
    LOOKS_TOO_ALIKE = 16
    NOT_SIGNIFICANT = 17
    SNOW = 18
    GAP_TOO_LONG = 19
    NO_SEASON = 20


SEEN = (Origin.OBSERVED, Origin.OUTLIER_REPLACED)  # the pixels of a filled map that had a look

Palette = Callable[[Variable], Colours]


def _values(variable: Variable) -> Colours:
    return variable.colours


def _change(share: float) -> Palette:
    """Out to a share of a large change. Red is a loss."""
    return lambda own: Colours(-share * own.large_change, share * own.large_change, DIVERGING[:: -own.loss])


def _fixed(low: float, high: float, ramp: tuple[str, ...] = SEQUENCE) -> Palette:
    return lambda _: Colours(low, high, ramp)


@dataclass(frozen=True)
class Band:
    """In `unit`, {} stands for the variable's. The dashboard offers a band that has `colours`, and explains
    it by `about`, or else by what its product shows.
    """

    name: str
    meaning: str
    unit: str = "1"
    colours: Palette | None = None
    about: str = ""


@dataclass(frozen=True)
class Output:
    """`path` is below the tile's products. DATE in it is a period's first day, YEAR is a year, and any
    other word in capitals is the subject, such as a variable. `more` tells of a table's columns, or of the
    bands that a map has ahead of `bands`, since they vary by tile. `group` is its heading in the dashboard,
    and QGIS shows `view`.
    """

    path: str
    shows: str
    more: str = ""
    bands: tuple[Band, ...] = ()
    group: str = ""
    view: str = ""

    def file(self, subject: object = "", date: object = "DATE") -> str:
        """Its path for one subject and date.

        >>> FILLED.file("ndvi", "2021-06-02"), FILLED.subject_of("filled/ndvi/2021-06-02.tif")
        ('filled/ndvi/2021-06-02.tif', 'ndvi')
        """
        return re.sub("[A-Z]+", lambda word: str(date if word[0] in ("DATE", "YEAR") else subject), self.path)

    def subject_of(self, file: str) -> str | None:
        """None if the file is not of this product, and empty if the product has no subject."""
        date = r"\d{4}" if self.is_yearly else r"\d{4}-\d\d-\d\d"
        pattern = re.escape(self.file("@", "%")).replace("%", date).replace("@", "([^/]+)")
        found = re.fullmatch(pattern, file)
        return found and "".join(found.groups())

    @property
    def is_yearly(self) -> bool:
        return "YEAR" in self.path

    def band(self, name: str) -> Band | None:
        return next((each for each in self.bands if each.name == name), None)


_FLAG = Band("flag", "origin of the value")
_DAY = _fixed(1, 366)

FILLED = Output(
    "filled/VARIABLE/DATE.tif",
    "the composite with its gaps filled",
    bands=(
        Band("value", "gap-filled", "{}", _values),
        Band("sd", "standard deviation of the fill", "{}"),
        _FLAG,
        Band("distance", "days to the nearest look", "days"),
    ),
    group="filled",
    view="value",
)
COMPOSITE = Output(
    "composite/DATE.tif",
    "what was seen in a period",
    "each band and variable",
    (
        Band("day", "that of the look chosen, or nearest to a median or mean", "day of year"),
        Band("count", "looks"),
        Band("class", "only with `sac`: 1 vegetation, 2 bare, 3 water, 4 snow, 5 cloud"),
        _FLAG,
        Band("weight", "sum of the looks' weights"),
    ),
    "observed",
)
RADAR = Output(
    "radar/DATE.tif",
    "the mean power of a period's radar passes",
    bands=(
        *(Band(name, f"{name.upper()} backscatter", "dB") for name in BACKSCATTER),
        Band("count", "passes"),
        _FLAG,
    ),
    group="Radar",
)
TREND = Output(
    "trend/VARIABLE.tif",
    "gradual change",
    bands=(
        Band("slope", "slope", "{}/year", _change(1 / 20)),  # a large change in twenty years
        Band("p", "two-sided p of the Mann-Kendall test"),
        Band("z", "its standard score"),
        Band("s", "its statistic"),
        Band("count", "periods with a value"),
        _FLAG,
    ),
    group="Trend",
    view="slope",
)
BREAKS = Output(
    "breaks/VARIABLE.tif",
    "abrupt changes",
    bands=(
        Band("year", "year of last break", "year", _fixed(1980, 2040)),
        Band("change", "size of last break", "{}", _change(1)),
        Band("count", "breaks"),
        Band("alerted", "1 if part of an alert"),
        Band("run", "present number of unusual looks, negative for a fall"),
        _FLAG,
    ),
    group="Breaks",
    view="change",
)
LOSSES = Output(
    "losses/YEAR.tif",
    "the [loss account](losses.md), for each year that has a loss",
    bands=(
        Band("day", "date of the loss", "day of year", _DAY, "when each pixel was first seen lost"),
        _FLAG,
    ),
    group="Breaks",
    view="day",
)
SEASONALITY = Output(
    "seasonality/VARIABLE.tif",
    "up to three cycles, the strongest first, each of the form amplitude * cos(2π (day - crest) / period)",
    bands=(
        Band("period", "length", "days"),
        Band("amplitude", "amplitude", "{}", lambda own: Colours(0, own.large_change, SEQUENCE)),
        Band("peak_day", "day of the peak", "day of year", _DAY),
        Band("false_alarm", "chance that noise gives the strongest"),
        Band("mean", "level about which they swing", "{}"),
        Band("crest_1", "crest", "days since 1970"),
        *(
            Band(f"{name}_{rank}", f"{name} of cycle {rank}", unit)
            for rank in (2, 3)
            for name, unit in (("period", "days"), ("amplitude", "{}"), ("crest", "days since 1970"))
        ),
        _FLAG,
        Band("crests", "crests of the mean year: 1, or 2 for two or more, as with two crops"),
    ),
    group="Cycles",
    view="amplitude",
)
_OF_A_SEASON = (
    Band("start", "start", "day of year", _DAY, "when the year's first season was halfway up its rise"),
    Band("peak", "peak", "day of year", _DAY, "when the year's first season was at its greenest"),
    Band("end", "end", "day of year", _DAY, "when the year's first season was halfway down its fall"),
    Band("length", "length", "days", _fixed(0, 300), "the days from the first season's start to its end"),
    Band(
        "amplitude",
        "amplitude",
        "{}",
        lambda own: Colours(0, 2 * own.large_change, GREENS),
        "how far the first season rose",
    ),
    Band("integral", "sum above its trough, from greenup to dormancy", "day"),
    Band(
        "departure",
        "days late",
        "days",
        _fixed(-30, 30, DIVERGING[::-1]),
        "how many days later than in earlier years the first season started; under 0 it was early",
    ),
    Band("end_departure", "the same for its end", "days"),
    Band("provisional", "1 while it is under way"),
    *(
        Band(name, f"{share} of the rise", "day of year")
        for name, share in (("greenup", "15%"), ("maturity", "90%"))
    ),
    *(
        Band(name, f"{share} left in the fall", "day of year")
        for name, share in (("senescence", "90%"), ("dormancy", "15%"))
    ),
    *(Band(f"{name}_sd", f"standard deviation of the {name}", "days") for name in ("start", "peak", "end")),
)
# Each of those bands' measure, and which of the year's three seasons it is of.
SEASON_BANDS = {
    band.name + suffix: (band.name, number)
    for number, suffix in enumerate(("", "_2", "_3"))
    for band in _OF_A_SEASON
}
SEASONS = Output(
    "seasons/VARIABLE/YEAR.tif",
    "the first of the [seasons](seasons.md) that peak in a year. After `flag`, the bands up to `end_sd` come"
    " again for the second and the third, ending in `_2` and `_3`",
    bands=(
        *_OF_A_SEASON,
        Band("count", "number of seasons", "1", _fixed(0, 3), "how many seasons peaked in the year"),
        _FLAG,
        *(
            Band(f"{band.name}_{rank}", f"{band.name} of season {rank}", band.unit)
            for rank in (2, 3)
            for band in _OF_A_SEASON
        ),
    ),
    group="Seasons",
    view="start",
)
CONDITION = Output(
    "condition/VARIABLE/DATE.tif",
    "a period against the same season of earlier years",
    bands=(
        Band("anomaly", "anomaly", "{}", _change(1 / 2)),
        Band("score", "standard score", "1", lambda own: Colours(-3, 3, DIVERGING[:: -own.loss])),
        Band("index", "condition index, VCI or TCI", "%", _fixed(0, 100, GREENS)),
        Band("count", "earlier years"),
        _FLAG,
    ),
    group="Condition",
    view="anomaly",
)
PIA = Output(
    "pia/statistics.tif",
    "how steady each pixel is",
    "each band's mean and standard deviation",
    (
        Band(
            "count", "clear looks", "1", _fixed(0, 1000), "the looks by which a pixel's steadiness is judged"
        ),
        Band(
            "invariant",
            "pseudo-invariant areas",
            "1",
            _fixed(0, 1, YES_OR_NO),
            "ground whose reflectance hardly changes, so that sensors can be compared and checked on it",
        ),
        _FLAG,
    ),
    "PIA",
    "invariant",
)
RPV = Output(
    "rpv/BAND/DATE.tif",
    "the RPV model fitted to a window of days",
    bands=(
        Band("rho", "level", "1", _values, "how bright the ground is, apart from the angles of sun and view"),
        Band(
            "k",
            "bowl or bell",
            "1",
            _fixed(0.3, 1.5),
            "under 1 the ground looks brighter at a slant, as most does; over 1 it looks darker, as where"
            " trees stand apart on bright soil",
        ),
        Band(
            "theta",
            "backward or forward scattering",
            "1",
            _fixed(-0.5, 0.3),
            "under 0 the ground throws light back toward the sun, as rough canopies do; over 0 away from it,"
            " as snow does",
        ),
        Band("cost", "misfit"),
        Band("count", "looks"),
        *(Band(f"{name}_sd", f"standard deviation of {name}") for name in ("rho", "k", "theta")),
        _FLAG,
    ),
    group="RPV",
    view="rho",
)
OUTLIERS = Output(
    "outliers/VARIABLE.tif",
    "the outliers in an RPV parameter's series",
    "a band for each window: 0 kept, 1 removed for its cost, 2 removed by the box plot",
)
COEFFICIENTS = Output(
    "coefficients/VARIABLE/DATE.csv",
    "with the `ssm` fill method, its regression for a period that has gaps",
    "each `term`, with its `estimate` per unit, `se`, `t`, and the 95% limits `low` and `high`;"
    " `row` and `column` are 0, since the whole tile is fitted at once",
)
TREND_SHARES = Output(
    "trend/VARIABLE-shares.csv",
    "a summary of the trend map",
    "for each `trend` (rising, falling or steady, at the 5% level), its `share` of the pixels tested,"
    " its `pixels` and its `hectares`",
)
CYCLE_SHARES = Output(
    "seasonality/VARIABLE-shares.csv",
    "a summary of the cycles",
    "the shares of pixels with a yearly cycle, a half-yearly one (or two crests a year), another or none",
)
PIA_AREAS = Output(
    "pia/areas.geojson",
    "the pseudo-invariant areas",
    "each area with the same statistics; a `summary` for the tile, with the `limits` used, the areas'"
    " `variograms`, shares by land cover, and the number of areas `outlined`, which on a vast tile are the"
    " largest",
)
CORRECTIONS = Output(
    "pia/corrections.json",
    "the corrections between sensors",
    "under `sensors`, for each but the `reference_sensor`: a `gain` and an `offset` by band, with the"
    " `method`, or why it is `uncorrected`, with the 95% `interval` of how much higher it reads if pairs were"
    " compared; and the same by satellite product under `products`",
)
SENSOR_SERIES = Output(
    "pia/series/PRODUCT.csv",
    "a sensor's readings of the calibration pixels",
    "for each image of a finished period, its `gain` and `offset` against those pixels' means, and its"
    " `level` with the effects of angles and season removed; and the `sensor`",
)
ZONE_TABLES = Output(
    "zones/VARIABLE/DATE.csv",
    "a period's table of your zones",
    "the [columns](zones.md#zones) of `tilewatch zones`",
)
ZONE_OUTLINES = Output(
    "zones/outlines.geojson", "the zones that lie on the tile", "each one's outline and `name`"
)
CLASS_AREAS = Output(
    "shifts/ndvi-areas.csv",
    "the area in each NDVI class",
    "for each finished period, its `date`, the hectares seen in each class, and those `unseen`",
)
CLASS_CHANGES = Output(
    "shifts/ndvi-changes.csv",
    "each class's change dates",
    "`class`, `date`, `share_before`, `share_after`, the `hectares` gained or lost, and the number of"
    " `methods` that agree",
)

OUTPUTS = tuple(each for each in list(globals().values()) if isinstance(each, Output))
MAPS = tuple(each for each in OUTPUTS if each.bands)  # that have the same bands from one refresh to the next

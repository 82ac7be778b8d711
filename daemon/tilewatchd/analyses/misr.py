"""RPV series from MISR: read from CSV exports or granules, and analysed as a tile's pixels are."""

import datetime as dt
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import tilewatch
from tilewatch.anisotropy.outliers import CostRule, removals
from tilewatch.arrays import DAYS_PER_YEAR, Days, Floats, mean_of_valid
from tilewatch.change.mann_kendall import mann_kendall
from tilewatch.change.pixel import PixelSeries
from tilewatch.change.seasonality import day_of_year
from tilewatch.classifying import Classifier
from tilewatchd.config.text_files import Line, read_table
from tilewatchd.errors import ConfigError
from tilewatchd.log import log

_GRANULE_SUFFIXES = (".nc", ".nc4", ".h5", ".hdf")
_COLUMNS = {
    "date": ("day", "time", "datetime", "timestamp", "acquisition_date"),
    "place": ("site", "site_name", "site_id", "location", "pixel", "pixel_id", "point", "station", "name"),
    "band": ("channel", "spectral_band", "band_name", "wavelength"),
    "rho": ("rho0", "rho_0", "rpv_rho", "\N{GREEK SMALL LETTER RHO}", "\N{GREEK SMALL LETTER RHO}0"),
    "k": ("rpv_k",),
    "theta": ("rpv_theta", "\N{GREEK SMALL LETTER THETA}"),
    "cost": ("j", "rpv_cost", "cost_function"),
}
# In the granules' order, with nominal and measured centres in nm. Band numbers may start at 0 or at 1.
_BANDS = {
    "blue": ("b", "blu", "443", "446"),
    "green": ("g", "grn", "555", "558"),
    "red": ("r", "670", "672"),
    "nir": ("n", "nearinfrared", "nearir", "865", "866", "867"),
}
_FILLS = (-99, -999, -9999, -99999, 9999, -32768, -32767, 32767, 65533, 65534, 65535)
_FLOAT_FILLS_FROM = 1e30


@dataclass(frozen=True)
class RpvSeries:
    """One place and band, in order of date. NaN is missing."""

    dates: Days
    rho: Floats
    k: Floats
    theta: Floats
    cost: Floats


@dataclass(frozen=True)
class _Record:
    origin: str
    place: str
    band: str
    date: dt.date
    values: Sequence[float]


def read_series(paths: Sequence[Path], point: tuple[float, float] | None) -> dict[tuple[str, str], RpvSeries]:
    """By place and band. Granules are read at `point` (lon, lat); those that miss it are passed over."""
    found: dict[tuple[str, str], dict[dt.date, _Record]] = {}
    spellings: dict[str, str] = {}
    for path in paths:
        is_granule = path.suffix.lower() in _GRANULE_SUFFIXES
        for record in _granule_records(path, point) if is_granule else _table_records(path):
            place = spellings.setdefault(record.place.casefold().rstrip("."), record.place)
            first = found.setdefault((place, record.band), {}).setdefault(record.date, record)
            _check_agreement(first, record)
    if paths and not found:
        raise ConfigError(f"no granule covers the point {point}: check --lon and --lat")
    return {key: _series(records) for key, records in found.items()}


def _check_agreement(first: _Record, record: _Record) -> None:
    if record is not first and not np.array_equal(first.values, record.values, equal_nan=True):
        raise ConfigError(
            f"{record.origin}: {record.place}, {record.band}, {record.date} has other values in "
            f"{first.origin}: remove one of them"
        )


def _series(records: Mapping[dt.date, _Record]) -> RpvSeries:
    dates = sorted(records)
    return RpvSeries(np.array(dates, "datetime64[D]"), *np.array([records[day].values for day in dates]).T)


def _table_records(path: Path) -> Iterator[_Record]:
    for line in read_table(path, _COLUMNS):
        values = [_unless_fill(line.number(name)) for name in ("rho", "k", "theta", "cost")]
        yield _Record(line.place, line.text("place"), _band(line), line.date(), values)


def _unless_fill(value: float) -> float:
    return value if abs(value) < _FLOAT_FILLS_FROM and math.trunc(value) not in _FILLS else math.nan


def _band(line: Line) -> str:
    word = re.sub(r"[\W_]|band|nm$", "", line.text("band").lower())
    for name, others in _BANDS.items():
        if word == name or word in others:
            return name
    raise ConfigError(f"{line.place}: unknown band {line.text('band')!r}: write blue, green, red or nir")


def _granule_records(path: Path, point: tuple[float, float] | None) -> Iterator[_Record]:
    # The format libraries take long to load, and a CSV needs none of them.
    from tilewatch.granules.misr import check_kind, read_looks

    check_kind(path)
    if point is None or not (abs(point[0]) <= 180 and abs(point[1]) <= 90):
        raise ConfigError(f"{path} is read at a point: give --lon (-180 to 180) and --lat (-90 to 90)")
    if (looks := read_looks(path, *point)) is None:
        log.warning("granule does not cover the point", file=str(path))
        return
    fit = tilewatch.invert_rpv(looks.reflectance, looks.sun_zenith, looks.view_zenith, looks.relative_azimuth)
    for band, *values in zip(_BANDS, fit.rho, fit.k, fit.theta, fit.cost, strict=True):
        yield _Record(str(path), f"{point[0]:.4f} {point[1]:.4f}", band, looks.date, values)


Cleaned = Mapping[tuple[str, str], PixelSeries]  # by place and variable


def cleaned(every: Mapping[tuple[str, str], RpvSeries], rule: CostRule) -> Cleaned:
    series = {}
    for (place, band), own in every.items():
        nothing = np.full(len(own.dates), np.nan)
        for name in ("rho", "k", "theta"):
            values = getattr(own, name)
            removed = removals(values, own.cost, rule)
            series[place, f"rpv.{band}.{name}"] = PixelSeries(own.dates, values, removed, nothing, nothing)
    return series


def summaries(series: Cleaned) -> Iterator[dict[str, Any]]:
    for (place, variable), own in series.items():
        test, cycles = mann_kendall(own.kept, own.days / DAYS_PER_YEAR), own.cycles
        figures = {
            "mean": mean_of_valid(own.kept),
            "slope": test.slope,
            "p": test.p,
            "period": cycles.period[0, 0],
        }
        figures |= {"amplitude": cycles.amplitude[0, 0], "peak_day": day_of_year(cycles.peak[0])[0]}
        counts = {"values": int(np.isfinite(own.kept).sum()), "removed": int(np.count_nonzero(own.removed))}
        rounded = {name: None if math.isnan(each) else float(f"{each:.4g}") for name, each in figures.items()}
        yield {"place": place, "variable": variable} | counts | rounded


def classify_places(series: Cleaned, labels: Path) -> tuple[Any, list[dict[str, Any]]]:
    """On the means of the variables that every place has: the confusion, and each place's class."""
    given = {
        line.text("place"): line.text("class")
        for line in read_table(labels, {"place": ("site",), "class": ("label",)})
    }
    places, variables = (list(dict.fromkeys(key[part] for key in series)) for part in (0, 1))
    means = np.array(
        [
            [mean_of_valid(series[p, v].kept) if (p, v) in series else np.nan for v in variables]
            for p in places
        ]
    )
    means = means[:, np.isfinite(means).all(axis=0)]
    known = np.isin(places, list(given))
    names = sorted({given[place] for place in places if place in given})
    if len(names) < 2 or not means.size:
        raise ConfigError(
            f"{labels} must put the series' places, which need a band in common, in two classes or more"
        )
    means /= np.maximum(means.std(axis=0), 1e-9)
    classes = np.array([names.index(given[place]) for place in places if place in given])
    model = Classifier(means[known], classes, len(names))
    rows = [
        {"place": place, "label": given.get(place, ""), "class": names[index], "confidence": round(sure, 3)}
        for place, index, sure in zip(places, *model.predict(means), strict=True)
    ]
    return model.confusion(np.arange(known.sum())), rows

"""RPV series at named places, such as MISR's, put through the analyses of a tile's pixels."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.anisotropy.outliers import CostRule, removals
from tilewatch.arrays import DAYS_PER_YEAR, mean_of_valid
from tilewatch.change.mann_kendall import mann_kendall
from tilewatch.change.pixel import PixelSeries
from tilewatch.classifying import Classifier
from tilewatchd.config.csv_files import read_table
from tilewatchd.errors import ConfigError
from tilewatchd.stages.seasonality import day_of_year
from tilewatchd.tools.misr import RpvSeries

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

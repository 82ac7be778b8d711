"""Putting the yardstick to work: corrections that join a tile's sensors into one series, and their drift."""

import csv
import datetime as dt
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.pia.lines import Line
from tilewatch.pia.sensors import FEWEST_IMAGES, Drift, Levels, correction, drift
from tilewatchd.stages.history import EVERY, finished_before, kinds
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import derived
from tilewatchd.stages.view import SWITCHED_OFF, View, require
from tilewatchd.stages.yardstick import LINES, MOST_IMAGES, PIXELS, anchor, first_of, years_of
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import merged

_Fitted = Mapping[str, Any]  # what `fit_lines` gives, by image


def harmonized(view: View, observations: Sequence[Observation]) -> list[Observation]:
    """The observations as the tile's first product would have seen them, as far as that is known."""
    if view.why_off(CORRECTIONS.name):
        return list(observations)
    lines = {
        product: tuple((band, line["gain"], line["offset"]) for band, line in bands.items() if "gain" in line)
        for product, bands in view.needs(CORRECTIONS.name)[""].value["products"].items()
    }
    return [each.corrected(lines.get(each.product, ())) for each in observations]


def _levels(fitted: _Fitted, band: str) -> tuple[list[str], Levels]:
    keys = [key for key, each in fitted.items() if band in each["lines"]]
    days = np.array([dt.date.fromisoformat(key[:10]).toordinal() for key in keys], float)
    ends = np.array([fitted[key]["lines"][band][2:] for key in keys]).reshape(-1, 2)
    angles = np.array([fitted[key]["angles"] or [np.nan] * 3 for key in keys]).reshape(-1, 3)
    return keys, Levels(days, ends[:, 0], ends[:, 1], angles)


def compare_sensors(
    out: Path, pairs: Mapping[str, _Fitted], reference: str, bands: Sequence[str], faults: Mapping[str, str]
) -> dict[str, Any]:
    """`pairs` holds, for each other product, its first images and the reference's nearest to them."""
    products: dict[str, dict[str, Any]] = {}
    for product, fitted in pairs.items():
        products[product] = {band: {"uncorrected": fault} for band, fault in faults.items()}
        for band in bands:
            keys, levels = _levels(fitted, band)
            found = correction(levels, np.array([key[11:] == product for key in keys], bool))
            products[product][band] = _as_json(found)
    document = {"reference": reference, "products": products}
    (out / "products/pia").mkdir(parents=True)
    (out / "products/pia/corrections.json").write_text(json.dumps(document, indent=1))
    return document | {"note": "; ".join(_note(name, reference, own) for name, own in products.items())}


def _as_json(found: Line | str) -> dict[str, Any]:
    if isinstance(found, str):
        return {"uncorrected": found}
    return {name: round(value, 4) for name, value in asdict(found).items()}


def _note(product: str, reference: str, bands: Mapping[str, Any]) -> str:
    left = {band: each["uncorrected"] for band, each in bands.items() if "uncorrected" in each}
    if not left:
        return f"{product} is corrected to {reference}"
    return f"{product} is not corrected in {', '.join(left)}: {next(iter(left.values()))}"


@derived
def _fitted_in(view: View, year: int, product: str) -> dict[str, Any]:
    months = {key: each for key, each in view.results(LINES.name, year).items() if key[8:] == product}
    return dict(sorted(merged(months).items()))


def _fitted(view: View, product: str) -> Iterator[tuple[str, Any]]:
    """Oldest first. A year is read only if the caller gets that far."""
    for year in years_of(view, product):
        yield from _fitted_in(view, year, product).items()


def _plan_corrections(view: View) -> Iterator[Task]:
    require(view.tile.settings.pia.harmonize, SWITCHED_OFF)
    present = {kind.product for kind in kinds(view, EVERY)}
    require(len(present) > 1, "the tile has one product")
    view.awaits(LINES.name)
    yardstick, reference, pairs = view.needs(PIXELS.name)[""].value, anchor(view), {}
    for product in sorted(present - {reference}):
        own = dict(first_of(_fitted(view, product)))
        pairs[product] = own | _nearest(view, reference, max(own, default="0"))
    inputs = {
        "pairs": pairs,
        "reference": reference,
        "bands": yardstick["bands"],
        "faults": yardstick["faults"],
    }
    yield Task("", compare_sensors, inputs, inline=True)


def _nearest(view: View, reference: str, last: str) -> dict[str, Any]:
    """The reference's images up to the key `last`; or, if the reference began later, its first."""
    years = (year for year in reversed(years_of(view, reference)) if year <= int(last[:4]))
    backwards = (each for year in years for each in reversed(_fitted_in(view, year, reference).items()))
    until = list(islice((each for each in backwards if each[0] <= last), MOST_IMAGES))
    return dict(until[::-1] if len(until) >= FEWEST_IMAGES else first_of(_fitted(view, reference)))


def follow_sensor(
    out: Path, product: str, fitted: _Fitted, bands: Sequence[str], least: float
) -> list[dict[str, Any]]:
    """Writes the product's series over the areas, and gives its drift as a finding."""
    drifts = {}
    (out / "products/pia/series").mkdir(parents=True)
    with (out / f"products/pia/series/{product}.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["date", "band", "gain", "offset", "level"])
        for band in bands:
            keys, levels = _levels(fitted, band)
            if len(keys) >= FEWEST_IMAGES:
                drifts[band] = drift(levels)
            series = drifts[band].series.round(4) if band in drifts else [""] * len(keys)
            table.writerows(
                [key[:10], band, *fitted[key]["lines"][band][:2], level]
                for key, level in zip(keys, series, strict=True)
            )
    moving = {band: each for band, each in drifts.items() if each.exceeds(least / 100)}
    return [_finding(product, moving, min(fitted)[:10], max(fitted)[:10])] if moving else []


def _finding(product: str, drifts: Mapping[str, Drift], first: str, last: str) -> dict[str, Any]:
    rates = ", ".join(f"{band} {each.rate:+.1%}" for band, each in drifts.items())
    return {
        "date": last,
        "summary": f"{product} has been drifting since {first}: over invariant ground, {rates} a year.",
        "geometry": None,
        "details": {
            "product": product,
            "rates": {band: round(each.rate, 5) for band, each in drifts.items()},
        },
    }


@derived
def _finished(view: View, year: int, product: str) -> dict[str, Any]:
    """The regression takes in the whole series, so like the trend map it waits for a period to end."""
    end = str(finished_before(view, year, view.tile.period))
    return {key: each for key, each in _fitted_in(view, year, product).items() if key < end}


def _plan_drift(view: View) -> Iterator[Task]:
    view.awaits(LINES.name)
    shared = {"bands": view.needs(PIXELS.name)[""].value["bands"], "least": view.tile.settings.pia.min_drift}
    for product in view.tile.products:
        years = (_finished(view, year, product) for year in years_of(view, product))
        if fitted := {key: each for year in years for key, each in year.items()}:
            yield Task(product, follow_sensor, {"product": product, "fitted": fitted} | shared)


CORRECTIONS = Stage("pia.harmonize", 1, _plan_corrections)
DRIFT = Stage("pia.drift", 1, _plan_drift, findings="drift")

"""The corrections that join a tile's sensors into one series, and each sensor's drift."""

import csv
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.pia.sensors import FEWEST_IMAGES, Drift, Levels, Line, correction, drift
from tilewatchd.planning.history import EVERY, finished_before, kinds
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.pia.calibration import (
    LINES,
    MOST_IMAGES,
    PIXELS,
    first_of,
    reference_product,
    years_of,
)
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import merged

_Fitted = Mapping[Key, Any]  # what `fit_lines` gives, by image


def harmonized(view: View, observations: Sequence[Observation]) -> list[Observation]:
    """The observations as the tile's first product would have seen them, as far as that is known."""
    if view.why_off(CORRECTIONS.name):
        return list(observations)
    lines = {
        product: tuple((band, line["gain"], line["offset"]) for band, line in bands.items() if "gain" in line)
        for product, bands in view.needs(CORRECTIONS.name)[WHOLE].value["products"].items()
    }
    return [each.corrected(lines.get(each.product, ())) for each in observations]


def _levels(fitted: _Fitted, band: str) -> tuple[list[Key], Levels]:
    keys = [key for key, each in fitted.items() if band in each["lines"]]
    days = np.array([key.date.toordinal() for key in keys], float)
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
            found = correction(levels, np.array([key.subject == product for key in keys], bool))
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
def _fitted_in(view: View, year: int, product: str) -> dict[Key, Any]:
    months = {key: each for key, each in view.results(LINES.name, year).items() if key.subject == product}
    return dict(sorted(merged(months).items()))


def _fitted(view: View, product: str) -> Iterator[tuple[Key, Any]]:
    """Oldest first. A year is read only if the caller gets that far."""
    for year in years_of(view, product):
        yield from _fitted_in(view, year, product).items()


def _plan_corrections(view: View) -> Iterator[Task]:
    require(view.tile.settings.pia.harmonize, SWITCHED_OFF)
    present = {kind.product for kind in kinds(view, EVERY)}
    require(len(present) > 1, "the tile has one product")
    view.awaits(LINES.name)
    calibration, reference, pairs = view.needs(PIXELS.name)[WHOLE].value, reference_product(view), {}
    for product in sorted(present - {reference}):
        own = dict(first_of(_fitted(view, product)))
        pairs[product] = own | _nearest(view, reference, max(own, default=WHOLE))
    inputs = {
        "pairs": pairs,
        "reference": reference,
        "bands": calibration["bands"],
        "faults": calibration["faults"],
    }
    yield Task(WHOLE, compare_sensors, inputs, inline=True)


def _nearest(view: View, reference: str, last: Key) -> dict[Key, Any]:
    """The reference's images up to the key `last`; or, if the reference began later, its first."""
    years = (year for year in reversed(years_of(view, reference)) if year <= (last.year or 0))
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
            series = drifts[band].series.round(4) if band in drifts else [WHOLE] * len(keys)
            table.writerows(
                [key.date, band, *fitted[key]["lines"][band][:2], level]
                for key, level in zip(keys, series, strict=True)
            )
    moving = {band: each for band, each in drifts.items() if each.exceeds(least / 100)}
    return [_finding(product, moving, str(min(fitted).date), str(max(fitted).date))] if moving else []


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
def _finished(view: View, year: int, product: str) -> dict[Key, Any]:
    """The regression takes in the whole series, so like the trend map it waits for a period to end."""
    end = str(finished_before(view, year, view.tile.period))
    return {key: each for key, each in _fitted_in(view, year, product).items() if key < end}


def _plan_drift(view: View) -> Iterator[Task]:
    view.awaits(LINES.name)
    shared = {
        "bands": view.needs(PIXELS.name)[WHOLE].value["bands"],
        "least": view.tile.settings.pia.min_drift,
    }
    for product in view.tile.products:
        years = (_finished(view, year, product) for year in years_of(view, product))
        if fitted := {key: each for year in years for key, each in year.items()}:
            yield Task(Key(product), follow_sensor, {"product": product, "fitted": fitted} | shared)


CORRECTIONS = Stage("pia.harmonize", 1, _plan_corrections)
DRIFT = Stage("pia.drift", 1, _plan_drift, findings="drift")

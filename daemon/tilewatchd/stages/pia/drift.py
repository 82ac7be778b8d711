"""Each sensor's series over the calibration pixels, and its drift."""

import csv
import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tilewatch.compositing.variables import REFLECTANCES, Variable
from tilewatch.outputs import SENSOR_SERIES
from tilewatch.pia.drift import drift_spells
from tilewatch.pia.sensors import FEWEST_IMAGES, drift
from tilewatchd.planning.history import EVERY, covered_until, finished_before
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.pia.calibration import LINES, PIXELS
from tilewatchd.stages.pia.roster import sensors_of, years_of
from tilewatchd.stages.pia.sensors import Fitted, fitted_in, levels_of
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.rasters import new_product

_ON_VEGETATION = "the calibration pixels are vegetation, so only a drift that red and nir share is reported"


def judge_drift(
    out: Path, sensors: Mapping[str, Fitted], bands: Sequence[str], least: float, vegetation: bool
) -> dict[str, Any]:
    """Gives each sensor's spells of drift. `least` is in percent a year."""
    found = {
        sensor: [
            {name: str(each) if isinstance(each, dt.date) else each for name, each in vars(spell).items()}
            for spell in drift_spells({e: levels_of(fitted, e)[1] for e in bands}, least / 100, vegetation)
        ]
        for sensor, fitted in sensors.items()
    }
    return {"sensors": found, "vegetation": vegetation, "note": _ON_VEGETATION if vegetation else None}


@remembered
def _half_years_end(view: View, year: int) -> str:
    end = covered_until(view, EVERY)
    return str(min(dt.date(end.year, 1 if end.month < 7 else 7, 1), dt.date(year + 1, 1, 1)))


@derived
def _in_half_years(view: View, year: int, sensor: str) -> dict[Key, Any]:
    end = _half_years_end(view, year)
    return {key: each for key, each in fitted_in(view, year, sensor).items() if key < end}


def _plan_rates(view: View) -> Iterator[Task]:
    view.awaits(LINES.name)
    calibration = view.needs(PIXELS.name)[WHOLE].value
    sensors = {
        each.name: {
            key: own
            for year in years_of(view, each.name)
            for key, own in _in_half_years(view, year, each.name).items()
        }
        for each in sensors_of(view)
    }
    inputs = {
        "sensors": sensors,
        "bands": calibration["bands"],
        "least": view.tile.settings.pia.min_drift,
        "vegetation": calibration["vegetation"],
    }
    yield Task(WHOLE, judge_drift, inputs)


@remembered
def was_moving(view: View, variable: Variable, day: dt.date) -> bool:
    """Whether a drift that was known by that day explains the calibration pixels' slope in a variable.

    On vegetation a drift is a gain that the bands share, so the slope of an index is the land's.
    """
    if not (judged := view.value(RATES.name)):
        return False
    band = variable.bands[0] if variable.parameter else variable.name
    return any(
        band in each["rates"] if band in REFLECTANCES else not judged["vegetation"]
        for spells in judged["sensors"].values()
        for each in spells
        if each["confirmed"] <= str(day)
    )


def follow_sensor(
    out: Path, product: str, sensor: str, spells: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """Gives the sensor's spells of drift as findings."""
    findings = []
    for each in spells:
        rates = ", ".join(f"{band} {rate:+.1%}" for band, rate in each["rates"].items())
        first, last = each["first"], each["last"]
        words = f"was drifting from {first} to {last}" if each["over"] else f"has been drifting since {first}"
        named = {} if sensor == product else {"sensor": sensor}
        finding = {
            "state": "resolved" if each["over"] else "confirmed",
            "date": last,
            "summary": f"{sensor} {words}: over invariant ground, {rates} a year.",
            "geometry": None,
            "details": {"product": product, "rates": each["rates"]} | named,
        }
        findings.append(finding)
    return findings


def follow_product(
    out: Path,
    product: str,
    sensors: Mapping[str, Fitted],
    bands: Sequence[str],
    spells: Sequence[Mapping[str, Any]],
) -> list[dict[str, Any]]:
    """Writes its sensors' series over the areas. A product that is one sensor gives its drift too."""
    with new_product(out, SENSOR_SERIES, product).open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["date", "band", "gain", "offset", "level", "sensor"])
        for sensor, fitted in sorted(sensors.items()):
            for band in bands:
                keys, levels = levels_of(fitted, band)
                series = drift(levels).series.round(4) if len(keys) >= FEWEST_IMAGES else [""] * len(keys)
                table.writerows(
                    [key.date, band, *fitted[key]["lines"][band][:2], level, sensor]
                    for key, level in zip(keys, series, strict=True)
                )
    return follow_sensor(out, product, product, spells)


@derived
def _finished(view: View, year: int, sensor: str) -> dict[Key, Any]:
    """The regression takes in the whole series, so like the trend map it waits for a period to end."""
    end = str(finished_before(view, year, view.tile.period))
    return {key: each for key, each in fitted_in(view, year, sensor).items() if key < end}


def _plan(view: View) -> Iterator[Task]:
    spells = view.needs(RATES.name)[WHOLE].value["sensors"]
    bands = view.needs(PIXELS.name)[WHOLE].value["bands"]
    products: dict[str, dict[str, Fitted]] = defaultdict(dict)
    for sensor in sensors_of(view):
        years = (_finished(view, year, sensor.name) for year in years_of(view, sensor.name))
        if fitted := {key: each for year in years for key, each in year.items()}:
            products[sensor.product][sensor.name] = fitted
            # Findings are matched to alerts within a key, so each sensor has its own.
            if sensor.name != sensor.product:
                own = {
                    "product": sensor.product,
                    "sensor": sensor.name,
                    "spells": spells.get(sensor.name, []),
                }
                yield Task(Key(sensor.name), follow_sensor, own, inline=True)
    for product, sensors in products.items():
        inputs = {"product": product, "sensors": sensors, "bands": bands, "spells": spells.get(product, [])}
        yield Task(Key(product), follow_product, inputs)


RATES = Stage("pia.rates", 1, _plan_rates, [PIXELS.name, LINES.name])
STAGE = Stage("pia.drift", 3, _plan, [PIXELS.name, LINES.name, RATES.name], findings="drift")

"""The corrections that join a tile's sensors into one series."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch import outputs
from tilewatch.compositing.variables import REFLECTANCES, VARIABLES
from tilewatch.pia.corrections import CORRECTABLE, Chain, Correction, Method, chains
from tilewatch.pia.pairs import LONGEST_LAG, Link, Pairs, link
from tilewatch.pia.sensors import FEWEST_IMAGES, UNCHANGED, Levels, Line, correction
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.pia.calibration import LINES, PIXELS
from tilewatchd.stages.pia.pairs import STAGE as PAIRS
from tilewatchd.stages.pia.pairs import measured_pairs, require_sensors
from tilewatchd.stages.pia.roster import (
    MOST_IMAGES,
    Sensor,
    first_of,
    reference_sensor,
    sensors_of,
    years_of,
)
from tilewatchd.stages.screening import USE
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import new_product
from tilewatchd.store.results import merged

Fitted = Mapping[Key, Any]  # what `fit_lines` gives, by image
_Entries = dict[str, dict[str, Any]]  # a sensor's part of corrections.json, by band
_SLIGHT = 0.03  # of a reflectance, or in an index: about what such sensors are calibrated to


def harmonized(view: View, observations: Sequence[Observation]) -> list[Observation]:
    """The observations as the tile's reference sensor would have seen them, as far as that is known."""
    if view.why_off(CORRECTIONS.name):
        return list(observations)
    sensors = view.needs(CORRECTIONS.name)[WHOLE].value["sensors"]
    corrections = {name: _as_correction(entries) for name, entries in sensors.items()}
    return [each.corrected(corrections) for each in observations]


def _as_correction(entries: _Entries) -> Correction:
    return Correction(
        tuple((band, Line(each["gain"], each["offset"])) for band, each in entries.items() if "gain" in each),
        tuple(band for band, each in entries.items() if each.get("method") == Method.BANDS),
    )


def levels_of(fitted: Fitted, band: str) -> tuple[list[Key], Levels]:
    keys = [key for key, each in fitted.items() if band in each["lines"]]
    days = np.array([key.date.toordinal() for key in keys], float)
    ends = np.array([fitted[key]["lines"][band][2:] for key in keys]).reshape(-1, 2)
    angles = np.array([fitted[key]["angles"] or [np.nan] * 3 for key in keys]).reshape(-1, 3)
    return keys, Levels(days, ends[:, 0], ends[:, 1], angles)


@dataclass(frozen=True)
class OverAreas:
    """`fitted` holds, for each other sensor, its first images and the reference's nearest to them.

    `faults` says why the areas cannot serve a band, and `otherwise` why they cannot serve any other.
    """

    fitted: Mapping[str, Fitted]
    bands: Sequence[str]
    faults: Mapping[str, str]
    otherwise: str

    def line(self, sensor: str, band: str) -> Line | str:
        if band not in self.bands:
            return self.faults.get(band, self.otherwise)
        keys, levels = levels_of(self.fitted[sensor], band)
        return correction(levels, np.array([key.subject == sensor for key in keys], bool))


def compare_sensors(
    out: Path, sensors: Sequence[Sensor], pairs: Sequence[Any], areas: OverAreas
) -> dict[str, Any]:
    """The first of `sensors` is the reference."""
    reference, others = sensors[0], sensors[1:]
    entries: dict[str, _Entries] = {each.name: {} for each in others}
    for band in CORRECTABLE:
        if not (having := [each for each in others if band in each.layers]):
            continue
        links, lines = _links(pairs, band), {each.name: areas.line(each.name, band) for each in others}
        found = chains(
            [each.name for each in sensors],
            {couple: each for couple, each in links.items() if isinstance(each, Link)},
            {name: each for name, each in lines.items() if isinstance(each, Line)},
            [each.name for each in sensors if each.wide_swath],
        )
        for each in having:
            own, chain = entries[each.name], found[each.name]
            if chain.path:
                own[band] = _as_json(chain, band)
            elif followed := _followed(band, own):
                own[band] = {"method": Method.BANDS, "to": followed["to"], "through": followed["through"]}
            else:
                own[band] = {"uncorrected": _why_not(each, reference, links, lines[each.name])}
    products: dict[str, _Entries] = {}
    for each in others:
        if each.product != reference.product:
            products.setdefault(each.product, entries[each.name])
    document = {
        "reference": reference.product,
        "products": products,
        "reference_sensor": reference.name,
        "sensors": entries,
    }
    new_product(out, outputs.CORRECTIONS).write_text(json.dumps(document, indent=1))
    return document | {"note": "; ".join(note for each in entries.items() for note in _notes(*each))}


def _links(measured: Sequence[Any], band: str) -> dict[tuple[str, str], Link | str]:
    rows: dict[tuple[str, str], list[list[float]]] = defaultdict(list)
    for each in measured:
        rows[tuple(each["sensors"])] += each["bands"].get(band, [])
    tables = {couple: np.array(own) for couple, own in rows.items() if own}
    return {
        couple: link(Pairs(table[:, 0], table[:, 1], table[:, 2:]), proportional=band in REFLECTANCES)
        for couple, table in tables.items()
    }


def _as_json(chain: Chain, band: str) -> dict[str, Any]:
    *through, to = chain.path
    how = {"method": chain.method, "to": to, "through": through}
    # Adding zero keeps "-0.0" out of the file.
    line = Line(round(chain.line.gain, 4), round(chain.line.offset, 4) + 0.0)
    if line != UNCHANGED:
        return {"gain": line.gain, "offset": line.offset} | how
    low, high = (round(-each, 4) + 0.0 for each in chain.interval[::-1])
    if max(-low, high) <= _SLIGHT:
        why = f"{chain.method} show no difference from {to} beyond their error"
    else:
        form = "+.1%" if band in REFLECTANCES else "+.3f"
        why = f"there are too few pairs to tell how it differs from {to}: by {low:{form}} to {high:{form}}"
    return {"uncorrected": why} | how | {"interval": [low, high]}


def _followed(band: str, entries: _Entries) -> dict[str, Any] | None:
    """For an index whose bands the sensor has too, the entry of one that is corrected."""
    if not entries.keys() >= set(VARIABLES[band].bands):
        return None
    return next((entries[name] for name in VARIABLES[band].bands if "gain" in entries[name]), None)


def _why_not(
    sensor: Sensor, reference: Sensor, links: Mapping[tuple[str, str], Link | str], by_areas: Line | str
) -> str:
    if not sensor.known:
        return "its granules' names do not say which satellite took them"
    tried = [
        f"with {first if second == sensor.name else second}, {why}"
        for (first, second), why in links.items()
        if sensor.name in (first, second) and isinstance(why, str)
    ]
    apart = f"no looks within {LONGEST_LAG} days of each other lead to {reference.name}"
    return f"{', and '.join(tried) or apart}, and {by_areas}"


def _notes(sensor: str, entries: _Entries) -> Iterator[str]:
    """One for each outcome, with the bands that share it."""
    bands = defaultdict(list)
    for band, each in entries.items():
        if "uncorrected" in each:
            bands["is not corrected", f": {each['uncorrected']}"].append(band)
        else:
            through = f" through {' and '.join(each['through'])}" if each["through"] else ""
            bands[f"is corrected to {each['to']}{through}", f" by {each['method']}"].append(band)
    if not bands:
        yield f"{sensor} is not corrected: it has no reflectance band or index"
    for (what, how), own in bands.items():
        yield f"{sensor} {what} in {', '.join(own)}{how}"


@derived
def fitted_in(view: View, year: int, sensor: str) -> dict[Key, Any]:
    months = {key: each for key, each in view.results(LINES.name, year).items() if key.subject == sensor}
    return dict(sorted(merged(months).items()))


def _fitted(view: View, sensor: str) -> Iterator[tuple[Key, Any]]:
    """Oldest first. A year is read only if the caller gets that far."""
    for year in years_of(view, sensor):
        yield from fitted_in(view, year, sensor).items()


def _over_areas(view: View, reference: Sensor, others: Sequence[Sensor]) -> OverAreas:
    if reason := view.why_off(LINES.name):
        return OverAreas({}, [], {}, reason)
    calibration, fitted = view.needs(PIXELS.name)[WHOLE].value, {}
    view.awaits(LINES.name)
    for each in others:
        own = dict(first_of(_fitted(view, each.name)))
        fitted[each.name] = own | _nearest(view, reference.name, max(own, default=WHOLE))
    otherwise = f"invariant areas serve only for the reflectance bands of {reference.name}"
    return OverAreas(fitted, calibration["bands"], calibration["faults"], otherwise)


def _plan_corrections(view: View) -> Iterator[Task]:
    require_sensors(view)
    reference = reference_sensor(view)
    others = [each for each in sensors_of(view) if each != reference]
    inputs = {
        "sensors": [reference, *others],
        "pairs": measured_pairs(view),
        "areas": _over_areas(view, reference, others),
    }
    yield Task(WHOLE, compare_sensors, inputs)


def _nearest(view: View, reference: str, last: Key) -> dict[Key, Any]:
    """The reference's images up to the key `last`; or, if the reference began later, its first."""
    years = (year for year in reversed(years_of(view, reference)) if year <= (last.year or 0))
    backwards = (each for year in years for each in reversed(fitted_in(view, year, reference).items()))
    until = list(islice((each for each in backwards if each[0] <= last), MOST_IMAGES))
    return dict(until[::-1] if len(until) >= FEWEST_IMAGES else first_of(_fitted(view, reference)))


CORRECTIONS = Stage("pia.harmonize", 3, _plan_corrections, [USE, PIXELS.name, LINES.name, PAIRS.name])

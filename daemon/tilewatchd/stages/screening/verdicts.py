"""A verdict on every observation. Each is revisited whenever its reference may have moved."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tilewatch.screening import anomaly, paper
from tilewatch.screening.bands import noise
from tilewatch.screening.variogram import VariogramFit
from tilewatch.screening.verdicts import Judgement, Verdict
from tilewatchd.config.stages import Screening
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.screening import ANOMALIES, GROUPS, VARIOGRAMS, VERDICTS
from tilewatchd.stages.screening.groups import GroupedYear, grouped_years
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Result

OVERRULED = "in the config; by itself"

# The number of images in the reference; the test of one image; and figures for a plot of the reference.
_Method = tuple[int, Callable[[Key], Judgement], dict[str, float]]


def give_verdicts(
    out: Path,
    grouped: GroupedYear,
    variograms: Mapping[Key, Result],
    anomalies: Mapping[Key, Result],
    reference: Mapping[Key, Result],
    settings: Screening,
) -> dict[Key, dict[str, Any]]:
    """`reference` holds group A's anomalies, or for the paper's method its variograms."""
    if settings.method == "paper":
        count, test, figures = _by_the_paper(grouped, variograms, reference, settings)
    else:
        count, test, figures = _by_anomaly(grouped, anomalies, reference, settings)
    verdicts = {}
    for key, valid in grouped.valid.items():
        measured = variograms[key].value
        if settings.enabled:
            judgement = grouped.groups.untested(valid, "fit" in measured, count) or test(key)
        else:
            judgement = Judgement(Verdict.ACCEPTED, "screening is switched off: only the QA mask applies")
        verdict, reason = judgement.verdict, judgement.reason
        if verdict == Verdict.TOO_CLOUDY:
            reason += _why_so_little(measured, grouped.land, settings)
        if verdict == Verdict.REJECTED and "misfit" in measured:
            reason += f" ({measured['misfit']}: check the product's nodata and scale)"
        if (wish := settings.overruled(key.date, key.subject)) is not None:
            verdict = Verdict.ACCEPTED if wish else Verdict.REJECTED
            reason = f"{verdict} {OVERRULED} {judgement.verdict}: {reason}"
        in_reference = key in grouped.reference and key in reference
        verdicts[key] = {"valid_fraction": valid, "verdict": verdict, "reason": reason}
        verdicts[key] |= {"in_reference": in_reference} | figures
    return verdicts


def _by_anomaly(
    grouped: GroupedYear,
    anomalies: Mapping[Key, Result],
    reference: Mapping[Key, Result],
    settings: Screening,
) -> _Method:
    levels = [each.value["level"] for each in reference.values() if each.value]
    limit = anomaly.Limit.of(levels or [0], noise(grouped.band), settings.deviations or anomaly.DEVIATIONS)

    def test(key: Key) -> Judgement:
        found = anomalies[key].value if key in anomalies else None
        return limit.judge(grouped.valid[key], found and (found["level"], found["against"]), grouped.yearly)

    figures = {"usual": float(f"{limit.usual:.4g}"), "limit": float(f"{limit.usual * limit.ratio:.4g}")}
    return len(levels), test, figures if len(levels) >= settings.min_reference else {}


def _by_the_paper(
    grouped: GroupedYear,
    variograms: Mapping[Key, Result],
    reference: Mapping[Key, Result],
    settings: Screening,
) -> _Method:
    fits = {key: VariogramFit(**each.value["fit"]) for key, each in reference.items()}

    def test(key: Key) -> Judgement:
        if key in fits:
            return paper.trusted(grouped.valid[key])
        season = [
            fit for other, fit in fits.items() if settings.seasonal and paper.in_season(key.date, other.date)
        ]
        return paper.judge(
            grouped.valid[key],
            VariogramFit(**variograms[key].value["fit"]),
            season if len(season) >= settings.min_reference else list(fits.values()),
            settings.deviations or paper.DEVIATIONS,
        )

    return len(fits), test, {}


def _why_so_little(measured: Mapping[str, int], land: int, settings: Screening) -> str:
    if measured["seen"] and measured["water"] == measured["seen"]:
        return " (QA calls all that was seen water)"
    if (oblique := measured["oblique"] / land) >= 0.5:
        return (
            f" ({min(oblique, 1):.0%} was seen from {settings.max_view_zenith:g} degrees or more off nadir)"
        )
    return ""


@derived
def _group_a(view: View, year: int, family: str, stage: str) -> dict[Key, Result]:
    """That stage's results for the year's images in group A."""
    grouped, measures = grouped_years(view, year).get(Key.of(year, family)), view.results(stage, year)
    return {key: measures[key] for key in grouped.reference if key in measures} if grouped else {}


@derived
def _dormant(view: View, year: int) -> list[Key]:
    return [key for key, each in view.results(VARIOGRAMS, year).items() if "dormant" in each.value]


def _reference(view: View, grouped: GroupedYear) -> dict[Key, Result]:
    settings = view.tile.settings.screening
    first, last = settings.reference or (dt.date.min, dt.date.max)
    if settings.method == "paper":
        stage, years = (
            VARIOGRAMS,
            [year for year in view.years() if first.year <= year <= last.year],
        )
    else:
        stage, years = ANOMALIES, [key.year for key in grouped.window if key.year]
    every = {
        key: each
        for year in years
        for key, each in _group_a(view, year, grouped.family, stage).items()
        if first <= key.date <= last
    }
    dormant = {key for year in years for key in _dormant(view, year)} if stage == ANOMALIES else set()
    return anomaly.setting_the_limit(every, dormant, settings.min_reference)


def _plan(view: View, year: int) -> Iterator[Task]:
    variograms, anomalies = (
        view.results(VARIOGRAMS, year),
        view.results(ANOMALIES, year),
    )
    for grouped in grouped_years(view, year).values():
        inputs = {
            "grouped": grouped,
            "variograms": {key: variograms[key] for key in grouped.valid},
            "anomalies": {key: anomalies[key] for key in grouped.valid if key in anomalies},
            "reference": _reference(view, grouped),
            "settings": view.tile.settings.screening,
        }
        yield Task(grouped.key, give_verdicts, inputs, inline=True)


STAGE = Stage(VERDICTS, 2, _plan, [VARIOGRAMS, GROUPS, ANOMALIES], yearly=True)

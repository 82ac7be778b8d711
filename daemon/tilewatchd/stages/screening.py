"""A verdict on every observation. Each is revisited whenever its reference may have moved."""

import datetime as dt
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tilewatch.screening import anomaly, paper
from tilewatch.screening.bands import noise
from tilewatch.screening.models import VariogramFit
from tilewatch.screening.verdicts import Judgement, Verdict, valid_words
from tilewatchd.config.stages import Screening
from tilewatchd.stages.groups import Cohort, cohorts
from tilewatchd.stages.stage import Stage, Task, View
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import Result, merged

TRUSTED = (Verdict.ACCEPTED, Verdict.PROVISIONAL)

# The number of images in the reference; the test of one image; and figures for a plot of the reference.
_Method = tuple[int, Callable[[str], Judgement], dict[str, float]]


def with_verdict(view: View, verdicts: Collection[Verdict]) -> list[Observation]:
    given = merged(view.needs(STAGE.name))
    return [
        each for each in view.observations if each.key in given and given[each.key]["verdict"] in verdicts
    ]


def give_verdicts(
    out: Path,
    cohort: Cohort,
    variograms: Mapping[str, Result],
    anomalies: Mapping[str, Result],
    reference: Mapping[str, Result],
    settings: Screening,
) -> dict[str, dict[str, Any]]:
    """`reference` holds group A's anomalies, or for the paper's method its variograms."""
    if settings.method == "paper":
        count, test, figures = _by_the_paper(cohort, variograms, reference, settings)
    else:
        count, test, figures = _by_anomaly(cohort, anomalies, reference, settings)
    verdicts = {}
    for key, valid in cohort.valid.items():
        measured = variograms[key].value
        if settings.enabled:
            judgement = cohort.groups.untested(valid, "fit" in measured, count) or test(key)
        else:
            judgement = Judgement(Verdict.ACCEPTED, "screening is switched off: only the QA mask applies")
        verdict, reason = judgement.verdict, judgement.reason
        if verdict == Verdict.TOO_CLOUDY:
            reason += _why_so_little(measured, cohort.land, settings)
        if (wish := settings.overruled(key)) is not None:
            verdict = Verdict.ACCEPTED if wish else Verdict.REJECTED
            reason = f"{verdict} in the config; by itself {judgement.verdict}: {reason}"
        in_reference = key in cohort.reference and key in reference
        verdicts[key] = {"valid_fraction": valid, "verdict": verdict, "reason": reason}
        verdicts[key] |= {"in_reference": in_reference} | figures
    return verdicts


def _by_anomaly(
    cohort: Cohort, anomalies: Mapping[str, Result], reference: Mapping[str, Result], settings: Screening
) -> _Method:
    levels = [each.value["level"] for each in reference.values() if each.value]
    limit = anomaly.Limit.of(levels or [0], noise(cohort.band), settings.deviations or anomaly.DEVIATIONS)

    def test(key: str) -> Judgement:
        if cohort.yearly:
            doubt = "with one image a year, cloud cannot be told from change: only the QA mask applies"
            return Judgement(Verdict.ACCEPTED, f"{valid_words(cohort.valid[key])}; {doubt}")
        if key not in anomalies or not (found := anomalies[key].value):
            reason = f"{valid_words(cohort.valid[key])}; used, but no clear image nearby sees the same ground"
            return Judgement(Verdict.PROVISIONAL, reason)
        return limit.judge(cohort.valid[key], found["level"], found["against"])

    figures = {"usual": float(f"{limit.usual:.4g}"), "limit": float(f"{limit.usual * limit.ratio:.4g}")}
    return len(levels), test, figures if len(levels) >= settings.min_reference else {}


def _by_the_paper(
    cohort: Cohort, variograms: Mapping[str, Result], reference: Mapping[str, Result], settings: Screening
) -> _Method:
    fits = {key: VariogramFit(**each.value["fit"]) for key, each in reference.items()}

    def test(key: str) -> Judgement:
        if key in fits:
            return paper.trusted(cohort.valid[key])
        season = [fit for other, fit in fits.items() if settings.seasonal and _in_season(key, other)]
        return paper.judge(
            cohort.valid[key],
            VariogramFit(**variograms[key].value["fit"]),
            season if len(season) >= settings.min_reference else list(fits.values()),
            settings.deviations or paper.DEVIATIONS,
        )

    return len(fits), test, {}


def _in_season(key: str, other: str) -> bool:
    days = (dt.date.fromisoformat(key[:10]) - dt.date.fromisoformat(other[:10])).days % 365.25
    return min(days, 365.25 - days) <= paper.SEASON_DAYS


def _why_so_little(measured: Mapping[str, int], land: int, settings: Screening) -> str:
    if measured["seen"] and measured["water"] == measured["seen"]:
        return " (QA calls all that was seen water)"
    if (oblique := measured["oblique"] / land) >= 0.5:
        return (
            f" ({min(oblique, 1):.0%} was seen from {settings.max_view_zenith:g} degrees or more off nadir)"
        )
    return ""


def _plan(view: View) -> Iterator[Task]:
    settings, everyone = view.tile.settings.screening, cohorts(view)
    variograms, anomalies = view.results["variograms"], view.results["anomalies"]
    first, last = map(str, settings.reference or (dt.date.min, dt.date.max))
    for cohort in everyone.values():
        if settings.method == "paper":
            related = (each for each in everyone.values() if each.family == cohort.family)
            keys = [key for each in related for key in each.reference if first <= key[:10] <= last]
        else:
            keys = [key for name in cohort.window if name in everyone for key in everyone[name].reference]
        measures = variograms if settings.method == "paper" else anomalies
        inputs = {
            "cohort": cohort,
            "variograms": {key: variograms[key] for key in cohort.valid},
            "anomalies": {key: anomalies[key] for key in cohort.valid if key in anomalies},
            "reference": {key: measures[key] for key in keys if key in measures},
            "settings": settings,
        }
        yield Task(cohort.key, give_verdicts, inputs, inline=True)


STAGE = Stage("screening", 1, _plan)

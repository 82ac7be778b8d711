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
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import derived
from tilewatchd.stages.view import View
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import Result, merged

# The number of images in the reference; the test of one image; and figures for a plot of the reference.
_Method = tuple[int, Callable[[str], Judgement], dict[str, float]]


def with_verdict(view: View, year: int, verdicts: Collection[Verdict]) -> list[Observation]:
    given = merged(view.needs(STAGE.name, year))
    return [
        each
        for each in view.observations(year)
        if each.key in given and given[each.key]["verdict"] in verdicts
    ]


@derived
def accepted(view: View, year: int) -> list[Observation]:
    return with_verdict(view, year, [Verdict.ACCEPTED])


@derived
def trusted(view: View, year: int) -> list[Observation]:
    return with_verdict(view, year, [Verdict.ACCEPTED, Verdict.PROVISIONAL])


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
        if verdict == Verdict.REJECTED and "misfit" in measured:
            reason += f" ({measured['misfit']}: check the product's nodata and scale)"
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


@derived
def _group_a(view: View, year: int, family: str, stage: str) -> dict[str, Result]:
    """That stage's results for the year's images in group A."""
    cohort, measures = cohorts(view, year).get(f"{year} {family}"), view.results(stage, year)
    return {key: measures[key] for key in cohort.reference if key in measures} if cohort else {}


def _reference(view: View, cohort: Cohort) -> dict[str, Result]:
    settings = view.tile.settings.screening
    first, last = settings.reference or (dt.date.min, dt.date.max)
    if settings.method == "paper":
        stage, years = (
            "screening.variograms",
            [year for year in view.years() if first.year <= year <= last.year],
        )
    else:
        stage, years = "screening.anomalies", [int(name[:4]) for name in cohort.window]
    return {
        key: each
        for year in years
        for key, each in _group_a(view, year, cohort.family, stage).items()
        if str(first) <= key[:10] <= str(last)
    }


def _plan(view: View, year: int) -> Iterator[Task]:
    variograms, anomalies = (
        view.results("screening.variograms", year),
        view.results("screening.anomalies", year),
    )
    for cohort in cohorts(view, year).values():
        inputs = {
            "cohort": cohort,
            "variograms": {key: variograms[key] for key in cohort.valid},
            "anomalies": {key: anomalies[key] for key in cohort.valid if key in anomalies},
            "reference": _reference(view, cohort),
            "settings": view.tile.settings.screening,
        }
        yield Task(cohort.key, give_verdicts, inputs, inline=True)


STAGE = Stage("screening", 1, _plan, yearly=True)

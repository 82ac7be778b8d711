"""A verdict on every observation. They are all revisited whenever the reference may have moved."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tilewatch.screening.land import Coverage, land_pixels
from tilewatch.screening.models import VariogramFit
from tilewatch.screening.paper import Candidate, Judgement, Rule, Verdict, judge
from tilewatchd.config.stages import Screening
from tilewatchd.stages.stage import Stage, Task, View
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import Result

TRUSTED = (Verdict.ACCEPTED, Verdict.PROVISIONAL)


def with_verdict(view: View, verdicts: Collection[Verdict]) -> list[Observation]:
    given = view.needs(STAGE.name)[""].value
    return [
        each for each in view.observations if each.key in given and given[each.key]["verdict"] in verdicts
    ]


def give_verdicts(
    out: Path, families: Mapping[str, Mapping[str, Result]], settings: Screening
) -> dict[str, dict[str, Any]]:
    rule = Rule(settings.group_a, settings.group_b, settings.deviations, settings.min_reference)
    verdicts = {}
    for results in families.values():
        images = [each.value for each in results.values()]
        land = max(land_pixels([Coverage(each["seen"], each["water"], each["valid"]) for each in images]), 1)
        candidates = [
            Candidate(each["valid"] / land, VariogramFit(**each["fit"]) if "fit" in each else None)
            for each in images
        ]
        judgements = judge(candidates, rule) if settings.enabled else map(_unscreened, candidates)
        for key, image, candidate, judgement in zip(results, images, candidates, judgements, strict=True):
            verdicts[key] = {
                "valid_fraction": round(candidate.valid_fraction, 4),
                "verdict": judgement.verdict,
                "reason": judgement.reason + _about_the_view(judgement, image["oblique"] / land, settings),
            }
    return verdicts


def _unscreened(image: Candidate) -> Judgement:
    return Judgement(Verdict.ACCEPTED, "screening is switched off: only the QA mask applies")


def _about_the_view(judgement: Judgement, oblique: float, settings: Screening) -> str:
    if judgement.verdict != Verdict.TOO_CLOUDY or oblique < 0.5:
        return ""
    return f" ({min(oblique, 1):.0%} was seen from {settings.max_view_zenith:g} degrees or more off nadir)"


def _plan(view: View) -> Iterator[Task]:
    families: dict[str, dict[str, Result]] = defaultdict(dict)
    for each in view.observations:
        if result := view.results["variograms"].get(each.key):
            family = view.tile.products[each.product].family
            families[f"{family} {result.value['band']}"][each.key] = result
    yield Task(
        "", give_verdicts, {"families": families, "settings": view.tile.settings.screening}, inline=True
    )


STAGE = Stage("screening", 1, _plan)

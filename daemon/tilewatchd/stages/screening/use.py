"""Which images reach the products: the verdict and the pixel test, put together.

The variogram says whether an image can be trusted, and the pixel test says where. A rejected image is judged
again without its spoilt pixels, and what remains is used if it then passes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tilewatch.screening.verdicts import Verdict, refusal
from tilewatchd.config.stages import Screening
from tilewatchd.planning.stage import Off, Stage, Task, View
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.screening import PIXELS, REMAINDERS, USE, VARIOGRAMS, VERDICTS
from tilewatchd.stages.screening.anomalies import Comparison, comparisons
from tilewatchd.stages.screening.pixels import masked, provisional
from tilewatchd.stages.screening.variograms import Thumbnail, thumbnails
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import Result, merged

_REASONS = {
    "cloud": "cloud or haze",
    "shadow": "shadow",
    "impossible": "impossible values",
    "edge": "cloud edge",
}


def compare_remainder(out: Path, remainder: Thumbnail, comparison: Comparison) -> float | None:
    """The anomaly's level without the spoilt pixels. None if too few are left to tell."""
    anomaly = comparison.of(remainder)
    return anomaly.level if anomaly else None


def _plan_remainders(view: View, year: int) -> Iterator[Task]:
    if reason := view.why_off(PIXELS):
        raise Off(reason)
    verdicts = merged(view.needs(VERDICTS, year))
    for each in (each for each in masked(view, year) if each.spoilt and each.key in verdicts):
        if verdicts[each.key]["verdict"] == Verdict.REJECTED and each.key in comparisons(view, year):
            remainder = replace(thumbnails(view, year)[each.key], observation=each, file=None)
            inputs = {"remainder": remainder, "comparison": comparisons(view, year)[each.key]}
            yield Task(each.key, compare_remainder, inputs)


def decide_use(
    out: Path,
    verdicts: Result,
    measured: Mapping[Key, Result],
    tested: Mapping[Key, Result],
    remainders: Mapping[Key, Result],
    waiting: list[Key],
    settings: Screening,
) -> dict[Key, dict[str, Any]]:
    """For each image: whether it is `usable`, the share of the tile that it gives, and why, in words."""
    uses = {}
    for key, verdict in ((Key(key), each) for key, each in verdicts.value.items()):
        counts, test = measured[key].value, tested[key].value if key in tested else None
        spoilt = test["spoilt"] if test else {}
        left = (test or counts)["clear"] - sum(spoilt.values())
        refused = _refusal(key, verdict, counts, test, remainders.get(key), settings)
        parts = [f"{_share(count, test['clear'])} {_REASONS[name]}" for name, count in spoilt.items() if test]
        found = f"the pixel test found {', '.join(parts)}" if parts else ""
        passed = "the rest passes" if parts and verdict["verdict"] == Verdict.REJECTED else ""
        uses[key] = {
            "usable": not refused and bool(left or counts["snow"]),
            "used_fraction": 0.0 if refused else round(min(left / max(counts["ground"], 1), 1), 4),
            "masked": "; ".join(filter(None, (found, (refused or passed) if found else ""))),
            "settled": key not in waiting,
        }
    return uses


def _share(count: int, whole: int) -> str:
    return f"{count / whole:.0%}" if count >= 0.01 * whole else "under 1%"


def _refusal(
    key: Key,
    verdict: Mapping[str, Any],
    counts: Mapping[str, Any],
    test: Mapping[str, Any] | None,
    remainder: Result | None,
    settings: Screening,
) -> str | None:
    """Why none of the image is used, or None."""
    if (wish := settings.overruled(key.date, key.subject)) is not None:
        return None if wish else "it is rejected in the config"
    rest_passes = (
        None if remainder is None or remainder.value is None else remainder.value <= verdict["limit"]
    )
    # With no test, the few clear pixels of a cloudy image are not trusted. An oblique clear one is.
    seen = (counts["clear"] + counts["snow"]) / max(counts["ground"], 1)
    untrusted = not test and (settings.method == "paper" or (counts["clear"] and seen < settings.group_b))
    return refusal(verdict["verdict"], bool(test and test["dropped"]), rest_passes, untrusted)


def _plan_use(view: View, year: int) -> Iterator[Task]:
    every = [view.results(stage, year) for stage in (VARIOGRAMS, PIXELS, REMAINDERS)]
    for key, verdicts in view.needs(VERDICTS, year).items():
        own = [{image: each[image] for image in verdicts.value if image in each} for each in every]
        inputs = {"verdicts": verdicts, **dict(zip(("measured", "tested", "remainders"), own, strict=True))}
        rest = {"waiting": provisional(view, year), "settings": view.tile.settings.screening}
        yield Task(key, decide_use, inputs | rest, inline=True)


def _chosen(view: View, year: int, least_share: float) -> list[Observation]:
    uses = merged(view.needs(USE, year))
    own = (each for each in masked(view, year) if each.key in uses and uses[each.key]["usable"])
    return [each for each in own if uses[each.key]["used_fraction"] >= least_share]


@derived
def usable(view: View, year: int) -> list[Observation]:
    """The observations that reach the products, each with its mask."""
    return _chosen(view, year, 0)


@derived
def well_seen(view: View, year: int) -> list[Observation]:
    """Those of them that show enough of the tile to count as an image of it."""
    return _chosen(view, year, max(view.tile.settings.screening.group_b, 1e-4))


@derived
def accepted(view: View, year: int) -> list[Observation]:
    """Those of them that the variogram accepted whole."""
    verdicts = merged(view.needs(VERDICTS, year))
    return [each for each in usable(view, year) if verdicts[each.key]["verdict"] == Verdict.ACCEPTED]


REMAINDER_STAGE = Stage(REMAINDERS, 1, _plan_remainders, [VERDICTS, PIXELS], yearly=True)
STAGE = Stage(USE, 1, _plan_use, [VERDICTS, PIXELS, REMAINDERS], yearly=True)

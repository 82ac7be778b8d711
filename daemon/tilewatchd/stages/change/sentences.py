"""The words and figures that findings about the land share."""

from collections.abc import Mapping
from typing import Any

from tilewatch.compositing.variables import BACKSCATTER, Variable


def amount(value: float, variable: Variable) -> str:
    return f"{abs(value):.2g} {variable.shown_unit}".strip()


def area(hectares: float) -> str:
    return f"{hectares:,.0f} ha" if hectares >= 10 else f"{hectares:.2g} ha"


def details(
    variable: Variable, change: float, hectares: float, confidence: float, severity: str
) -> dict[str, Any]:
    return {
        "variable": variable.name,
        "direction": "falling" if change < 0 else "rising",
        "change": round(change, 5),
        "hectares": round(hectares, 2),
        "confidence": round(confidence, 2),
        "severity": severity,
    }


def certainty(confidence: float) -> str:
    """In words, since a confidence ranks alerts and is no measured rate.

    A confirmed break is "high" once it is twice the least change, and well over the least area.
    """
    return "high" if confidence >= 0.8 else "medium" if confidence >= 0.6 else "low"


def of_break(variable: Variable, facts: Mapping[str, Any]) -> str:
    """What happened, from a break's details."""
    falling = facts["direction"] == "falling"
    parts = len(facts["parts"])
    if variable.of_plants:
        what = f"Vegetation {'loss' if falling else 'gain'}"
    else:
        what = f"An abrupt {'fall' if falling else 'rise'}"
    where = area(facts["hectares"]) + f" in {parts} patches" * (parts > 1)
    how = f"{variable.title} {'fell' if falling else 'rose'} by {amount(facts['change'], variable)}"
    if falling != (facts["change"] < 0):
        how = f"it shows in SWIR, and not in {variable.title}"
    if facts["dnbr"] is not None:
        how += f", and dNBR is {facts['dnbr']:.2f}"
    if others := [name for name in facts["changes"] if name not in (variable.name, *BACKSCATTER)]:
        how += f". It also shows in {', '.join(others)}"
    how += {"optical": "", "radar": ". Radar alone saw it", "both": ". Radar saw it too"}[facts["seen_by"]]
    sure = (
        f"Confidence is {certainty(facts['confidence'])}"
        if facts["confirmed_on"]
        else "It needs another look"
    )
    return f"{what} over {where}, between {facts['after']} and {facts['by']}: {how}. {sure}."

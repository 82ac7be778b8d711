"""The words and figures that findings about the land share."""

from typing import Any

from tilewatch.compositing.variables import unit


def amount(value: float, variable: str) -> str:
    return f"{abs(value):.2g}{' K' * (unit(variable) == 'K')}"


def area(hectares: float) -> str:
    return f"{hectares:,.0f} ha" if hectares >= 10 else f"{hectares:.2g} ha"


def details(
    variable: str, change: float, hectares: float, confidence: float, severity: str
) -> dict[str, Any]:
    return {
        "variable": variable,
        "direction": "falling" if change < 0 else "rising",
        "change": round(change, 5),
        "hectares": round(hectares, 2),
        "confidence": round(confidence, 2),
        "severity": severity,
    }

"""A message's words, for the notifiers that people read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from shapely.geometry import shape

from tilewatchd.alerts.zones import summed_up
from tilewatchd.stages.change.sentences import certainty

# Gives the address of an alert's page, from its id.
Link = Callable[[str], str | None]


@dataclass(frozen=True)
class Words:
    heading: str
    sentence: str
    facts: list[tuple[str, str]]
    link: str | None = None
    maps: tuple[tuple[str, str], ...] = ()

    @property
    def text(self) -> str:
        width = max((len(name) for name, _ in self.facts), default=0)
        table = "\n".join(f"{name:{width}}  {value}" for name, value in self.facts)
        maps = "\n".join(f"{name}: {address}" for name, address in self.maps)
        return "\n\n".join(filter(None, (self.sentence, table, maps, self.link))) + "\n"


def in_words(payload: Mapping[str, Any], link: Link | None) -> Words:
    event, data = payload["type"].removeprefix("alert."), payload["data"]
    heading = f"[tilewatch] {', '.join(filter(None, (data['tile'], event)))}"
    if event == "test":
        return Words(heading, data["summary"], [])
    if event == "summary":
        facts = [(each["date"], _in_a_line(each)) for each in data["alerts"]]
        if more := data["count"] - len(facts):
            facts.append((f"{more} more", "see tilewatch alerts"))
        return Words(heading, data["summary"], facts)
    page = link(data["id"]) if link else None
    return Words(heading, _lead(event, data) + data["summary"], _facts(data), page, map_links(data))


def map_links(alert: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
    """Names and addresses that open a point of the alert in a phone's map. An iPhone knows no `geo:`."""
    if not alert["geometry"]:
        return ()
    point = shape(alert["geometry"]).representative_point()
    place = f"{point.y:.5f},{(point.x + 180) % 360 - 180:.5f}"
    return (
        ("Map app", f"geo:{place}?q={place}"),
        ("Google Maps", f"https://www.google.com/maps/search/?api=1&query={place}"),
        ("Apple Maps", f"https://maps.apple.com/?q={place}"),
    )


def _in_a_line(alert: Mapping[str, Any]) -> str:
    facts = dict(_facts(alert))
    handles = "; ".join(facts[name] for name in ("Tile", "Zones", "Place", "Id") if name in facts)
    return f"{alert['state']}: {alert['summary']} ({handles})"


def _lead(event: str, alert: Mapping[str, Any]) -> str:
    if "merged_into" in alert:
        return f"This is now part of {alert['merged_into']}: "
    return {
        "provisional": "Not yet confirmed: ",
        "updated": "This has grown: ",
        "resolved": "This is over: ",
        "withdrawn": "This no longer shows in the data: ",
    }.get(event, "")


def _facts(alert: Mapping[str, Any]) -> list[tuple[str, str]]:
    facts = {name: alert[name] for name in ("tile", "kind", "state", "severity", "date")}
    for name, form in (("hectares", ",g"), ("change", "+.2g"), ("slope", "+.2g"), ("dnbr", ".2f")):
        if alert.get(name) is not None:
            facts[name] = format(alert[name], form)
    if alert.get("confidence") is not None:
        facts["confidence"] = certainty(alert["confidence"])
    facts["zones"] = summed_up(alert.get("zone_hectares", {}))
    if alert["geometry"]:
        point = shape(alert["geometry"]).representative_point()
        facts["place"] = f"latitude {point.y:.5f}, longitude {point.x:.5f}"
    facts |= {name: alert.get(name) for name in ("mark", "cause", "note")}
    if alert.get("hectares_since_mark"):
        facts["mark"] += f", and {alert['hectares_since_mark']:,g} ha are new since"
    facts["id"] = alert["id"]
    return [
        ("dNBR" if name == "dnbr" else name.capitalize(), value) for name, value in facts.items() if value
    ]

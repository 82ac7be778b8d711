"""The alerts that someone has yet to look at, and the others, filtered and sorted."""

import datetime as dt
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tilewatchd.alerts.triage import is_dismissed
from tilewatchd.config.fields import nearest
from tilewatchd.errors import ConfigError
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import is_open
from tilewatchd.store.marks import FALSE, SEEN, TRUE

NEW, ALL = "new", "all"
LISTS = (NEW, SEEN, TRUE, FALSE, ALL)

# Each order's words and key. Alerts that tie stand newest first.
ORDERS: dict[str, tuple[str, Callable[[Report], Any]]] = {
    "newest": ("Newest first", lambda alert: 0),
    "oldest": ("Oldest first", lambda alert: alert["date"]),
    "largest": ("Largest first", lambda alert: -(alert.get("hectares") or 0)),
    "smallest": ("Smallest first", lambda alert: alert.get("hectares") or math.inf),
    "tile": ("By tile", lambda alert: (alert["tile"] or "").casefold()),
    "zone": (
        "By zone",
        lambda alert: (not alert["zones"], [e.casefold() for e in alert["zones"]]),
    ),
    "kind": ("By kind", lambda alert: alert["kind"]),
    "mark": ("By mark", lambda alert: LISTS.index(list_of(alert))),
}


def list_of(alert: Report) -> str:
    """New is what is open, and has no mark that speaks for all of it. The rest is only among all."""
    if "merged_into" in alert:
        return ALL
    if alert["mark"] in (TRUE, SEEN) or is_dismissed(alert):
        return str(alert["mark"])
    return NEW if is_open(alert) else ALL


@dataclass(frozen=True)
class Choice:
    """`mark` names one of `LISTS`, `hectares` is the least size, and the dates are both included."""

    mark: str = NEW
    sort: str = "newest"
    tile: str | None = None
    zone: str | None = None
    kind: str | None = None
    start: str | None = None
    end: str | None = None
    hectares: float = 0

    @classmethod
    def parse(cls, words: Mapping[str, str]) -> "Choice":
        """An empty word is as good as none."""
        given: dict[str, Any] = {name: words[name] for name in cls.__dataclass_fields__ if words.get(name)}
        for name, known in (("mark", LISTS), ("sort", tuple(ORDERS))):
            if given.get(name, known[0]) not in known:
                raise ConfigError(f'unknown {name} "{given[name]}": {nearest(given[name], known)}')
        try:
            given |= {name: str(dt.date.fromisoformat(given[name])) for name in {"start", "end"} & set(given)}
            given["hectares"] = float(given.get("hectares", 0))
        except ValueError:
            raise ConfigError("write start and end like 2020-06-30, and hectares like 2.5") from None
        return cls(**given)

    def admits(self, alert: Report) -> bool:
        return (
            self.tile in (None, alert["tile"])
            and self.kind in (None, alert["kind"])
            and self.zone in (None, *alert["zones"])
            and (self.start or "") <= alert["date"][:10] <= (self.end or "9999")
            and (alert.get("hectares") or 0) >= self.hectares
        )

    def lists(self, alerts: Sequence[Report]) -> dict[str, list[Report]]:
        """Each of `LISTS`, with those of its alerts that pass the other filters, in order."""
        own = sorted(
            filter(self.admits, alerts), key=lambda e: (e["date"], e.get("hectares") or 0), reverse=True
        )
        own.sort(key=ORDERS[self.sort][1])
        return {name: [each for each in own if name in (ALL, list_of(each))] for name in LISTS}

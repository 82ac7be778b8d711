"""The alerts that someone has yet to look at, and the others, filtered and sorted."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tilewatch.compositing.variables import WATCHABLE
from tilewatchd.alerts.triage import is_dismissed
from tilewatchd.config.fields import nearest
from tilewatchd.config.loading import Config
from tilewatchd.errors import ConfigError
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import is_open
from tilewatchd.queries.parts import Scope, date_of, size_of
from tilewatchd.store.marks import FALSE, SEEN, TRUE
from tilewatchd.store.state import State

NEW, ALL = "new", "all"
LISTS = (NEW, SEEN, TRUE, FALSE, ALL)
DIRECTIONS = {"falling": "Losses and falls", "rising": "Gains and rises"}

# Each order's words and key. Alerts that tie stand newest first.
ORDERS: dict[str, tuple[str, Callable[[Report], Any]]] = {
    "newest": ("Newest first", lambda alert: 0),
    "oldest": ("Oldest first", date_of),
    "largest": ("Largest first", lambda alert: -size_of(alert)),
    "smallest": ("Smallest first", lambda alert: size_of(alert) or math.inf),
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
    if alert["hectares_since_mark"] and is_open(alert):
        return NEW
    if alert["mark"] in (TRUE, SEEN) or is_dismissed(alert):
        return str(alert["mark"])
    return NEW if is_open(alert) else ALL


def heading_of(alert: Report) -> str:
    """Its kind, and which way it went.

    >>> heading_of({"kind": "break", "variable": "nbr", "direction": "rising"})
    'Gain'
    >>> heading_of({"kind": "break", "variable": "lst_day", "direction": "rising"})
    'Break, rising'
    """
    variable = WATCHABLE.get(alert.get("variable", ""))
    if alert["kind"] == "break" and variable and variable.of_plants:
        return "Loss" if alert["direction"] == "falling" else "Gain"
    return ", ".join(filter(None, (alert["kind"].capitalize(), alert.get("direction"))))


@dataclass(frozen=True)
class Choice:
    """`mark` names one of `LISTS`, `hectares` is the least size, and the dates are both included.

    With a zone or dates, an alert is sized and dated by its part there.
    """

    mark: str = NEW
    sort: str = "newest"
    tile: str | None = None
    zone: str | None = None
    kind: str | None = None
    start: str | None = None
    end: str | None = None
    hectares: float = 0
    direction: str | None = None

    @classmethod
    def parse(cls, words: Mapping[str, str]) -> "Choice":
        """An empty word is as good as none."""
        given: dict[str, Any] = {name: words[name] for name in cls.__dataclass_fields__ if words.get(name)}
        for name, known in (("mark", LISTS), ("sort", tuple(ORDERS)), ("direction", tuple(DIRECTIONS))):
            if given.get(name, known[0]) not in known:
                raise ConfigError(f'unknown {name} "{given[name]}": {nearest(given[name], known)}')
        try:
            given |= {name: str(dt.date.fromisoformat(given[name])) for name in {"start", "end"} & set(given)}
            given["hectares"] = float(given.get("hectares", 0))
        except ValueError:
            raise ConfigError("write start and end like 2020-06-30, and hectares like 2.5") from None
        return cls(**given)

    def lists(self, config: Config, state: State, alerts: Sequence[Report]) -> dict[str, list[Report]]:
        """Each of `LISTS`, with those of its alerts that pass the other filters, in order."""
        first = dt.date.fromisoformat(self.start) if self.start else dt.date.min
        last = dt.date.fromisoformat(self.end) if self.end else dt.date.max
        scope = Scope([self.zone] if self.zone else (), first, last)
        by_tile = defaultdict(list)
        for alert in filter(self._admits, alerts):
            by_tile[alert["tile"]].append(alert)
        cut = (
            each for name, own in by_tile.items() for each in scope.cut(state, config.tiles.get(name), own)
        )
        kept = [each for each in cut if size_of(each) >= self.hectares]
        kept.sort(key=lambda each: (date_of(each), size_of(each)), reverse=True)
        kept.sort(key=ORDERS[self.sort][1])
        return {name: [each for each in kept if name in (ALL, list_of(each))] for name in LISTS}

    def _admits(self, alert: Report) -> bool:
        return all(getattr(self, name) in (None, alert.get(name)) for name in ("tile", "kind", "direction"))

    def following(self, lists: Mapping[str, Sequence[Report]], key: str) -> list[str]:
        """The ids of the chosen list's other alerts, from the one after an alert that may have left it."""
        every = [each["id"] for each in lists[ALL]]
        place = every.index(key) if key in every else -1
        listed = {each["id"] for each in lists[self.mark]} - {key}
        return [each for each in every[place + 1 :] + every[: place + 1] if each in listed]

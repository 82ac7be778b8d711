"""The loss account with people's marks, from which every table and report takes its hectares."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from tilewatch.arrays import as_date, as_number
from tilewatch.change.losses import Losses
from tilewatch.compositing.periods import next_period, period_start
from tilewatch.pixels import Pixels
from tilewatch.zones import Overlay, on_grid, pixels_in
from tilewatchd.alerts.triage import Triage, is_dismissed
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import breaks_by_event
from tilewatchd.stages.change import events
from tilewatchd.stages.change.losses import read_losses
from tilewatchd.store.tiles import TileRecord

_Key = TypeVar("_Key", bound=Hashable)
DECIMALS = 4  # of a hectare: a square metre


class Entry(NamedTuple):
    """Some of one event's loss in the period that begins on `date`.

    Its area counts in `hectares`, or as far as its `alert` was marked false, in `hectares_false`.
    """

    date: dt.date
    zone: int
    hectares: float
    hectares_false: float
    alert: str | None
    cause: str | None


def account_begins(view: View) -> dt.date | None:
    """None if the tile has no account."""
    day = view.value(events.STAGE.name)
    return dt.date.fromisoformat(day) if day else None


def require_account(view: View) -> dt.date:
    """Gives the day on which it begins."""
    if not (first := account_begins(view)):
        note = (TileRecord(view.state, view.tile.name).json("stages") or {}).get(events.STAGE.name, {})
        reason = "start `tilewatch run`, or see `tilewatch status`"
        if note.get("state") == "off":
            reason = f"breaks are not sought ({note['reason']})"
        raise StateError(f"{view.tile.name} has no loss account: {reason}")
    return first


def whole_periods(view: View, start: dt.date | None, end: dt.date | None) -> tuple[dt.date, dt.date]:
    """The first and the last day of the periods that meet these days. By default, of all the tile's years."""
    if start and end and end < start:
        raise ConfigError(f"the end ({end}) is before the start ({start}): swap them")
    first = max(start or dt.date.min, dt.date(view.all_years()[0], 1, 1))
    last = min(end or dt.date.max, dt.date(view.all_years()[-1], 12, 31))
    period = view.tile.period
    return period_start(first, period), next_period(period_start(last, period), period) - dt.timedelta(1)


def losses_between(view: View, first: dt.date, last: dt.date) -> Iterator[Losses]:
    for year in range(first.year, last.year + 1):
        if file := events.year_file(view, "losses", year):
            yield read_losses(file, view.frame).between(as_number(first), as_number(last) + 1)


def entries(
    view: View, start: dt.date | None = None, end: dt.date | None = None, zones: Overlay | None = None
) -> list[Entry]:
    """Of the periods that meet these days: for the tile as zone 0, or for each of the `zones`."""
    alerts = breaks_by_event(view.state, view.tile.name)
    doubted = _partly_false(view, alerts)
    found = []
    for losses in losses_between(view, *whole_periods(view, start, end)):
        partly = {
            key: area
            for event, pixels in doubted.items()
            for key, area in losses.within(pixels).totals(view.frame.grid, zones).items()
            if key[1] == event
        }
        for (day, event, zone), area in losses.totals(view.frame.grid, zones).items():
            alert = alerts.get(str(event), {})  # none has been raised while a backfill lasts
            false = area if alert and is_dismissed(alert) else partly.get((day, event, zone), 0)
            date = period_start(as_date(day), view.tile.period)
            found.append(
                Entry(date, zone, round(area - false, 8), false, alert.get("id"), alert.get("cause"))
            )
    return found


def _partly_false(view: View, alerts: Mapping[str, Report]) -> dict[int, Pixels]:
    """By event, the pixels that were marked false before it grew, or before it took them in."""
    triage = Triage(view.state)
    grid = view.frame.grid
    return {
        int(event): pixels_in(on_grid(np.array([ground]), grid)[0], grid)
        for event, alert in alerts.items()
        if not is_dismissed(alert) and not (ground := triage.false_ground(alert)).is_empty
    }


def split(every: Iterable[Entry], by: Callable[[Entry], _Key]) -> dict[_Key, list[Entry]]:
    groups = defaultdict(list)
    for each in every:
        groups[by(each)].append(each)
    return dict(groups)


def total(some: Iterable[Entry], name: str = "hectares") -> float:
    return round(float(sum(getattr(each, name) for each in some)), DECIMALS)

"""What plans need to know of a tile's whole history, gathered from a small summary of each year."""

import datetime as dt
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tilewatch.arrays import DAYS_PER_YEAR
from tilewatch.compositing.periods import Period, period_start, periods_between
from tilewatchd.planning.stage import View
from tilewatchd.planning.tracing import remembered
from tilewatchd.store.observations import Observation

# Gives some of a year's observations, in order: all of them, or the accepted ones, for instance.
Choice = Callable[[View, int], Sequence[Observation]]
EVERY: Choice = View.observations
# The pixel test of an image changes until four more have come, which takes a daily sensor about this long.
_SETTLING = dt.timedelta(7)


def with_radar(view: View, year: int) -> list[Observation]:
    """A `Choice` of every observation and every pass."""
    return sorted([*view.observations(year), *view.passes(year)], key=lambda each: each.key)


class Kind(NamedTuple):
    product: str
    layers: frozenset[str]


class Tally(NamedTuple):
    images: int
    first: dt.date
    last: dt.date


@remembered
def tallies(view: View, year: int, choice: Choice) -> dict[Kind, Tally]:
    dates: dict[Kind, list[dt.date]] = {}
    for each in choice(view, year):
        dates.setdefault(Kind(each.product, each.layers), []).append(each.date)
    return {kind: Tally(len(own), own[0], own[-1]) for kind, own in dates.items()}


def all_tallies(view: View, choice: Choice) -> list[tuple[Kind, Tally]]:
    """This changes with every image, so ask from a `remembered` function whose answer seldom does."""
    return [each for year in view.all_years() for each in tallies(view, year, choice).items()]


@remembered
def kinds(view: View, choice: Choice) -> frozenset[Kind]:
    return frozenset(kind for kind, _ in all_tallies(view, choice))


def layers_of(view: View, choice: Choice) -> set[str]:
    return {name for kind in kinds(view, choice) for name in kind.layers}


@remembered
def span(view: View, choice: Choice) -> tuple[dt.date, dt.date]:
    """The first date and the last. There must be one."""
    every = [each for _, each in all_tallies(view, choice)]
    return min(each.first for each in every), max(each.last for each in every)


def periods_in(view: View, year: int, period: Period, choice: Choice) -> list[dt.date]:
    """The first days of a year's periods, as far as they lie in the span."""
    first, last = _ends_in(view, year, period, choice)
    return periods_between(first, last, period) if first <= last else []


@remembered
def _ends_in(view: View, year: int, period: Period, choice: Choice) -> tuple[dt.date, dt.date]:
    first, last = span(view, choice)
    first, last = max(first, dt.date(year, 1, 1)), min(last, dt.date(year, 12, 31))
    return period_start(first, period), period_start(last, period)


@remembered
def covered_until(view: View, choice: Choice) -> dt.date:
    """The day after the last that such an image covers. It comes from the data: results know no clock."""
    last = span(view, choice)[1].year
    years = (year for year in (last - 1, last) if year in view.years())
    recent = (each for year in years for each in tallies(view, year, choice).items())
    return max(each.last + dt.timedelta(view.tile.products[kind.product].days) for kind, each in recent)


@remembered
def open_period(view: View, period: Period, choice: Choice) -> dt.date:
    """The first day of the first period whose end no such image reaches."""
    return period_start(covered_until(view, choice), period)


@remembered
def record_ends(view: View, choice: Choice) -> dt.date:
    """The first day that maps of the whole record leave out.

    A daily sensor would have them remade each day. So once it has given a year, against which a few days
    count for little, they take only the periods that have settled.
    """
    if not any(view.tile.products[kind.product].wide_swath for kind in kinds(view, choice)):
        return dt.date.max
    settled = period_start(covered_until(view, choice) - _SETTLING, view.tile.period)
    return settled if (settled - span(view, choice)[0]).days > DAYS_PER_YEAR else dt.date.max


@remembered
def finished_before(view: View, year: int, period: Period) -> dt.date:
    """The year's periods that begin before this day are over."""
    return min(open_period(view, period, EVERY), dt.date(year + 1, 1, 1))


@remembered
def whole_years(view: View) -> tuple[int, dt.date]:
    """How many the tile has, counted from its first period, and the day after them."""
    years = int(((covered_until(view, EVERY) - _first_period(view)).days + 1) / DAYS_PER_YEAR)
    return years, after_whole_years(view, years)


def after_whole_years(view: View, years: int) -> dt.date:
    """The day after so many of the tile's whole years."""
    return _first_period(view) + dt.timedelta(int(years * DAYS_PER_YEAR) + 1)


@remembered
def _first_period(view: View) -> dt.date:
    return period_start(span(view, EVERY)[0], view.tile.period)

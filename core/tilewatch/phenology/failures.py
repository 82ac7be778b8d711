"""Fields that did not green when their season was due, though their neighbours did."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask, Records
from tilewatch.phenology.bins import Span
from tilewatch.phenology.dating import HALF, OVER

_LATE = 30  # days after its usual peak, within which a late crop has at least started
_FEWEST_LOOKS = 2  # in that month and the one before, since one may be cloud
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 10, 3  # the nearest zones whose own season was due within a month
_MOST = 2 / 3  # of them must have greened. Otherwise it is a drought, of which the condition alerts tell


class Failure(NamedTuple):
    """It should have started on day `start`, and peaked on `due`. `sure` says that the wait is over."""

    zone: int
    start: int
    due: int
    sure: bool
    greened: int
    neighbours: int


@dataclass(frozen=True)
class Fields:
    """Some zones' `curves` and where they `looked`, as (zone, node), and `places` in metres."""

    span: Span
    curves: Floats
    looked: Mask
    places: Floats

    def failures(self, last_year: Records) -> Iterator[Failure]:
        """`last_year` has their published seasons. One is due again only if it has come twice already."""
        places, zones = np.nonzero((last_year["phase"] == OVER) & (last_year["years"] >= 1))
        usual = last_year[places, zones]
        start, due = (np.rint(usual[name] + DAYS_PER_YEAR)[:, None] for name in ("start", "peak"))
        days = self.span.days
        curves = self.curves[zones]
        looked = self.looked[zones]
        half = (usual["base"] + HALF * usual["amplitude"])[:, None]
        greened = ((days >= start) & (days <= due + _LATE) & (curves >= half)).any(axis=1)
        seen = (looked & (np.abs(days - due) <= _LATE)).sum(axis=1) >= _FEWEST_LOOKS
        waited = np.where(looked, days - due, -np.inf).max(axis=1)
        for own in np.flatnonzero(seen & ~greened & (waited >= 0)):
            others = np.flatnonzero(seen & (np.abs(due[:, 0] - due[own]) <= _LATE) & (zones != zones[own]))
            distances = np.hypot(*(self.places[zones[others]] - self.places[zones[own]]).T)
            near = greened[others[np.argsort(distances, kind="stable")[:_NEIGHBOURS]]]
            if len(near) >= _FEWEST_NEIGHBOURS and near.mean() >= _MOST:
                dates = int(start[own, 0]), int(due[own, 0])
                yield Failure(int(zones[own]), *dates, bool(waited[own] >= _LATE), int(near.sum()), len(near))

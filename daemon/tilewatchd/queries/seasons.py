"""The seasons of a tile's zones, or of the tile, as rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, Records, as_date
from tilewatch.change.register import grouped
from tilewatch.compositing.variables import Variable
from tilewatch.phenology.bins import Span
from tilewatch.phenology.dating import DATES
from tilewatch.phenology.tuning import TUNING
from tilewatch.phenology.usual import against_earlier, measures_of
from tilewatch.phenology.zonal import Course, ranks
from tilewatchd.errors import StateError
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.zones import stored_zones
from tilewatchd.stages.seasons.zones import STAGE, ZoneYear, year_file
from tilewatchd.stages.zones import placed_file
from tilewatchd.store.tiles import TileRecord

COLUMNS = (
    *("zone", "year", "season", "start", "peak", "end", "status", "crops", "length", "amplitude", "integral"),
    *("departure", "end_departure", "rank", "of", "group", "cuts", "cut_dates"),
    *("greenup", "maturity", "senescence", "dormancy", "start_sd", "peak_sd", "end_sd", "variable"),
)
_DECIMALS = {"amplitude": 3, "integral": 1}  # the other numbers are whole


@dataclass(frozen=True)
class ZoneSeasons:
    """`names` are the zones', and then the tile's."""

    names: Sequence[str]
    index: Variable
    years: Mapping[int, ZoneYear]

    @classmethod
    def read(cls, view: View) -> "ZoneSeasons":
        files = {year: file for year in view.years() if (file := year_file(view, year))}
        placed = stored_zones(view)
        if not files or bool(placed) != bool(placed_file(view)):
            note = (TileRecord(view.state, view.tile.name).json("stages") or {}).get(STAGE.name, {})
            why = (
                note["reason"]
                if note.get("state") == "off"
                else "start `tilewatch run`, or see `tilewatch status`"
            )
            raise StateError(f"{view.tile.name} has no seasons: {why}")
        (newest,) = view.results(STAGE.name, max(files)).values()
        return cls(
            [*(placed.names if placed else ()), view.tile.name],
            view.tile.variable(newest.value["index"]),
            {year: ZoneYear.read(file) for year, file in files.items()},
        )

    @property
    def whole_tile(self) -> int:
        return len(self.names) - 1

    @cached_property
    def published(self) -> Records:
        """As (zone, year, season)."""
        found = []
        for year, own in self.years.items():
            earlier = [each.seasons for other, each in self.years.items() if 0 < year - other <= TUNING.years]
            found.append(against_earlier(own.seasons, earlier))
        return np.stack(found).transpose(2, 0, 1)

    def rows(
        self, zones: Sequence[int], groups: Mapping[str, str], first_month: int = 1, empty: bool = False
    ) -> Iterator[Report]:
        """`groups` has what each zone is ranked within, by its name. Crops are counted from `first_month`.

        With `empty`, a year that has no season has a row too.
        """
        labels = [groups.get(name, "") for name in self.names]
        measures = measures_of(self.published) | self._ranks(labels) | {"crops": self._crops(first_month)}
        for zone in zones:
            for number, (year, own) in enumerate(self.years.items()):
                cuts = [str(as_date(day)) for day in own.cuts[zone] if not math.isnan(day)]
                row = dict.fromkeys(COLUMNS) | {"zone": self.names[zone], "year": year, "group": labels[zone]}
                row["variable"] = self.index.name
                if own.grassland[zone]:
                    row |= {"cuts": len(cuts), "cut_dates": "; ".join(cuts)}
                places = np.flatnonzero(np.isfinite(self.published["phase"][zone, number])).tolist()
                for place in places:
                    cells = {name: _cell(name, each[zone, number, place]) for name, each in measures.items()}
                    status = "provisional" if cells.pop("provisional") else "over"
                    yield row | cells | {"season": place + 1, "status": status}
                if not places and (empty or cuts):
                    yield row | (
                        {"status": "no season", "crops": 0} if own.seen[zone] else {"status": "unseen"}
                    )

    def course(self, zone: int, until: float = math.inf) -> Course:
        """Each year gives its own part of the curve, up to a day."""
        days = []
        curves = []
        for year, own in self.years.items():
            span = Span(year)
            within = (span.days >= span.own[0]) & (span.days < span.own[1])
            days.append(span.days[within])
            curves.append(np.where(span.days <= until, own.curves[zone], np.nan)[within])
        starts, peaks, ends = (self.published[name][zone].ravel() for name in ("start", "peak", "end"))
        cuts = np.concatenate([each.cuts[zone] for each in self.years.values()])
        return Course(self.index, np.concatenate(days), np.concatenate(curves), starts, peaks, ends, cuts)

    def _ranks(self, labels: Sequence[str]) -> dict[str, Floats]:
        places, counts = np.full((2, *self.published.shape), np.nan)
        _, numbers = np.unique(labels[: self.whole_tile], return_inverse=True)
        for zones in grouped(numbers).values():
            own = self.published[zones]
            found = ranks(own["peak"].ravel(), own["integral"].ravel())
            places[zones], counts[zones] = (each.reshape(own.shape) for each in found)
        return {"rank": places, "of": counts}

    def _crops(self, first_month: int) -> Floats:
        """For each season, how many its zone has in the same farming year. One with no peak has its start."""
        seasons = self.published.reshape(len(self.names), -1)
        days = np.where(np.isnan(seasons["peak"]), np.fmax(seasons["start"], seasons["end"]), seasons["peak"])
        filed = np.repeat(list(self.years), self.published.shape[2])
        months = np.nan_to_num(days).astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(int)
        earlier = np.isfinite(days) & (months - 12 * (filed - 1970) < first_month - 1) & (first_month > 1)
        years = np.where(np.isfinite(seasons["phase"]), filed - earlier, np.nan)
        return np.asarray((years[:, :, None] == years[:, None]).sum(axis=2).reshape(self.published.shape))


def _cell(name: str, value: float) -> Any:
    if math.isnan(value):
        return None
    if name in DATES:
        return str(as_date(value))
    return round(float(value), _DECIMALS[name]) if name in _DECIMALS else int(value)

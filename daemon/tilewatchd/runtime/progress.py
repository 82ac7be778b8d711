"""How far a tile's work has come, and how long the rest will take: for the terminal, `status` and the log."""

import json
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from tilewatchd.config.tiles import Tile
from tilewatchd.log import log
from tilewatchd.stages.costs import backfill_cost, share_of
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord, unread

# Hears what is being worked on, how many of its steps are done, and how many there are.
Bars = Callable[[str, int, int], None]

GRANULES = "granules"  # in place of a stage, while they are being fetched
# Progress is written for `status` this often, in seconds, and to the log every so many times that.
_PROGRESS_SECONDS, _LOGGED_EVERY = 2, 15


@dataclass
class _Effort:
    """One tile's, from its first granule or task until it is up to date.

    `worked` has the part that is done of each stage that had anything to do in the present pass.
    """

    began: float = field(default_factory=time.monotonic)
    shown: float = field(default_factory=time.monotonic)
    times: int = 0
    granules: int = 0
    granules_left: int = 0
    products_seconds: float | None = None
    pass_began: float = 0
    backfill: bool = False
    worked: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Progress:
    state: State
    cores: int
    bars: Bars
    _efforts: dict[str, _Effort] = field(default_factory=dict)

    def granule_done(self, tile: Tile, left: int) -> None:
        """The pace so far tells the other granules' time, and `backfill_cost` that of the products."""
        effort = self._efforts.setdefault(tile.name, _Effort())
        effort.granules += 1
        effort.granules_left = left
        if left and self._is_due(effort):
            if effort.products_seconds is None:
                effort.products_seconds = self._products_seconds(tile)
            seconds = (time.monotonic() - effort.began) / effort.granules * left + effort.products_seconds
            place = {"stage": GRANULES, "done": effort.granules, "total": effort.granules + left}
            self._show(tile, effort, place | {"step": 0, "steps": 0}, seconds)

    def begin_pass(self, tile: Tile, fetching: bool, backfill: bool) -> None:
        effort = self._efforts.setdefault(tile.name, _Effort())
        effort.backfill = backfill
        if not fetching:
            effort.granules_left = 0
        effort.pass_began = time.monotonic()
        effort.worked = {}

    def task_done(self, tile: Tile, stages: Sequence[str], stage: str, done: int, total: int) -> None:
        """The stages to come are taken to have as much to do, for their share, as those before.

        In a backfill all of them have work. Later they are as likely to have none as those before.
        """
        self.bars(f"{tile.name}: {stage}", done, total)
        effort = self._efforts.setdefault(tile.name, _Effort())
        effort.worked[stage] = done / total
        if not effort.granules_left and self._is_due(effort):
            step = stages.index(stage) + 1
            behind = sum(share_of(name) * part for name, part in list(effort.worked.items()))
            busy = sum(map(share_of, list(effort.worked))) / sum(map(share_of, stages[:step]))
            later = sum(map(share_of, stages[step:])) * (1 if effort.backfill else busy)
            ahead = share_of(stage) * (1 - done / total) + later
            place = {"stage": stage, "done": done, "total": total, "step": step, "steps": len(stages)}
            self._show(tile, effort, place, (time.monotonic() - effort.pass_began) / behind * ahead)

    def end(self, tile: Tile) -> None:
        self._efforts.pop(tile.name, None)
        self.bars(f"{tile.name}: in all", 100, 100)
        TileRecord(self.state, tile.name).set(progress=None)

    def _is_due(self, effort: _Effort) -> bool:
        return time.monotonic() - effort.shown >= _PROGRESS_SECONDS

    def _products_seconds(self, tile: Tile) -> float:
        if (frame := TileRecord(self.state, tile.name).frame) is None:
            return 0
        waiting = unread(self.state, tile)
        seconds = 0.0
        for name, product in tile.products.items():
            days = {each.entry.date for each in waiting if each.product == name and each.entry.date}
            seconds += backfill_cost(tile, product, math.prod(frame.grid.shape), days).seconds
        return seconds / self.cores

    def _show(self, tile: Tile, effort: _Effort, place: dict[str, object], seconds_left: float) -> None:
        effort.shown = time.monotonic()
        spent = effort.shown - effort.began
        share = spent / (spent + seconds_left)
        self.bars(f"{tile.name}: in all", int(100 * share), 100)
        place |= {"share": round(share, 3), "seconds_left": round(seconds_left)}
        record = TileRecord(self.state, tile.name)
        record.set(progress=json.dumps(place))
        if not effort.times % _LOGGED_EVERY:
            log.info("tile being refreshed", tile=tile.name, cause=record.row()["cause"], **place)
        effort.times += 1

"""One turn at a tile: a pass of the planner, with its alerts raised on the way and its products published."""

import datetime as dt
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from itertools import takewhile

from tilewatchd.alerts import outbox
from tilewatchd.alerts.findings import Findings
from tilewatchd.alerts.zones import Locator
from tilewatchd.config.loading import Config
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import explain
from tilewatchd.intake.changes import place_digest
from tilewatchd.planning import history
from tilewatchd.planning.planner import Planner, Refresh, Request
from tilewatchd.planning.stage import Stage, View
from tilewatchd.queries.census import keep_census
from tilewatchd.runtime.progress import Progress
from tilewatchd.stages import pipeline
from tilewatchd.stages.masking import masked
from tilewatchd.store.catalog import publish
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Record
from tilewatchd.store.holds import Holds
from tilewatchd.store.pieces import Pieces
from tilewatchd.store.records import note_change, write_records
from tilewatchd.store.results import Results
from tilewatchd.store.snapshot import snapshot
from tilewatchd.store.state import State
from tilewatchd.store.tiles import Basis, TileRecord, unread

_GLIMPSE = 3  # filled maps


@dataclass
class Refresher:
    """`news` hears that messages may be due."""

    state: State
    config: Config
    planner: Planner
    progress: Progress
    news: Callable[[], None]
    _uncounted: dict[str, Tile] = field(default_factory=dict)
    _places: dict[str, tuple[Frame, Locator]] = field(default_factory=dict)

    def count(self, until: float = math.inf) -> None:
        """Leave the counts of the tiles that have had a turn, for `status`. Several turns need only one."""
        for name in takewhile(lambda _: time.monotonic() < until, list(self._uncounted)):
            if tile := self._uncounted.pop(name, None):
                keep_census(self.state, tile)

    def note_start(self, tile: Tile) -> None:
        """Tell a new release or new settings from the last start's, so that what they change
        is told in sum.
        """
        record, stages = (
            TileRecord(self.state, tile.name),
            {each.name: each.version for each in self.planner.stages},
        )
        now = {
            "stages": digest([version("tilewatch"), stages]),
            "settings": digest(
                json.dumps(tile.settings.model_dump(exclude_defaults=True), default=_name, sort_keys=True)
                + "".join(tile.places + tile.formulas)
            ),
            "place": place_digest(tile),
        }
        if record.inherited_until:
            now["inherited_until"] = str(record.inherited_until)
        if (before := record.json("made_with")) != now:
            with self.state.ledger.transaction():
                record.set(made_with=json.dumps(now))
                record.note_cause("upgrade" if before and before["stages"] != now["stages"] else "settings")
                note_change(self.state.ledger, tile.name)

    def refresh(
        self, tile: Tile, basis: Basis | None, urgent: bool, fetching: bool, interrupted: Callable[[], bool]
    ) -> bool:
        """An `urgent` one goes only as far as the break alerts. `fetching` says that the intake is at work.

        Gives whether there is more to do at once.
        """
        record, backlog = (
            TileRecord(self.state, tile.name),
            [e for e in unread(self.state, tile) if not e.error],
        )
        if basis is None or (frame := record.frame) is None:
            self._close(tile, final=not backlog or "change" in Holds(self.state, tile.name).all())
            return False
        # During a first backfill, which raises no alert until it is over, the maps come first.
        goals = pipeline.ALERTS_FIRST if record.newest_told else pipeline.STAGES
        # Until that backfill's last granule nearly any result would be made again, so only a few are made.
        glimpse = _GLIMPSE if fetching and backlog and not record.newest_told else None
        goals = pipeline.FIRST_MAPS if glimpse else goals
        stages = pipeline.leading_to(pipeline.URGENT if urgent else goals, tile)
        found = partial(self._found, backlog)
        progress = partial(self.progress.task_done, tile, [each.name for each in stages])
        self.progress.begin_pass(tile, fetching, backfill=not record.newest_told)
        pieces = Pieces(self.state, tile.name)
        with self.state.ledger.transaction():
            observed, retired = snapshot(self.state, tile, basis), pieces.retired()
        try:
            place = self._place(tile, frame)
            refresh = self.planner.refresh(
                Request(tile, place, observed, stages, urgent, found, progress, interrupted, glimpse)
            )
            if not urgent:
                self._publish(refresh.view)
        except Exception as error:
            self._note_failure(record, explain(error))
            self._close(tile, final=not backlog)
            raise
        if refresh.complete:
            pieces.discard(retired)
            self._count_failures(record, refresh)
            self._close(tile, final=not backlog)
        return refresh.lost or not (refresh.complete or glimpse)

    def _place(self, tile: Tile, frame: Frame) -> Frame:
        """The frame with the tile's mask. That and the zones are brought onto its grid only once."""
        if tile.name not in self._places or self._places[tile.name][0].unmasked != frame:
            self._places[tile.name] = masked(tile, frame), Locator(tile.zones, frame.grid)
        return self._places[tile.name][0]

    def _found(self, backlog: list[Record], view: View, stage: Stage, sound: bool) -> None:
        """While older granules wait, or an earlier stage has failed, only a break in new images is raised."""
        tile, results = view.tile.name, Results(self.state, view.tile.name)
        newest_told = TileRecord(self.state, tile).newest_told or dt.date.min
        waiting = {each["key"] for each in results.failures() if each["stage"] == stage.name}
        # A break's topic is its own, so it cannot be told which of them a failed task has.
        only_fresh = bool(backlog) or not sound or (stage.findings == "break" and bool(waiting))
        if only_fresh and (
            stage.findings != "break" or any((e.entry.date or dt.date.max) > newest_told for e in backlog)
        ):
            return
        topics = {str(key): each.value for key, each in view.results(stage.name).items()}
        newest = history.span(view, history.with_radar)[1] if view.all_years() else None
        Findings(self.state.ledger, self.config, self._places[tile][1]).reconcile(
            tile, stage.findings or "", topics, newest, waiting, only_fresh
        )
        self.news()

    def _publish(self, view: View) -> None:
        name, span = view.tile.name, history.span(view, history.with_radar) if view.all_years() else None
        publish(self.state, name, view.frame.grid, Results(self.state, name).products(), span)

    def _count_failures(self, record: TileRecord, refresh: Refresh) -> None:
        if refresh.failures:
            more = len(refresh.failures) - 1
            self._note_failure(record, refresh.failures[0] + f" (and {more:,} more)" * bool(more))
        elif not refresh.spoilt:
            record.set(failures=0, failure=None)

    def _note_failure(self, record: TileRecord, reason: str) -> None:
        record.set(failures=record.row().get("failures", 0) + 1, failure=reason)

    def _close(self, tile: Tile, final: bool) -> None:
        """What was kept back, to be told in sum, may go."""
        with self.state.ledger.transaction():
            self.progress.end(tile)
            if final:
                TileRecord(self.state, tile.name).set(cause=None)
            outbox.release(self.state.ledger, tile.name)
        self.news()
        self._uncounted[tile.name] = tile
        write_records(self.state, tile.name)


def _name(value: object) -> str:
    """A file that a setting names counts by its name alone, since the config's folder may move."""
    return getattr(value, "name", None) or str(value)

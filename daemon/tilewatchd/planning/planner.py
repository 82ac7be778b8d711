"""Bringing a tile's results up to date, as `make` does: run what differs, and remove what should not exist.

Late data, reprocessing, a flipped verdict, a changed setting, an upgrade and a crash are all this one case.
"""

import json
import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, takewhile
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from tilewatch.blocks import BLOCK_SIZE
from tilewatchd.concurrency import Jobs, for_each
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import Damaged, explain, log_failure
from tilewatchd.log import log
from tilewatchd.planning.spreading import Workforce
from tilewatchd.planning.stage import SWITCHED_OFF, Blocked, Off, Stage, Task, View, require
from tilewatchd.planning.tracing import Memory, Trace, Tracer
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Result, Results
from tilewatchd.store.snapshot import Snapshot
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord, as_begun
from tilewatchd.store.verifying import note_damaged_file

_T = TypeVar("_T")

# A new image makes some dozens of a stage's results stale. With more, the work is not about that image.
_MOST_URGENT_TASKS = 100
# Sending a job costs as much as a small tile's task. So one job takes up to so many pixels' worth, or tasks.
_LIGHT_PIXELS, _MOST_LIGHT = 150_000, 24
# A task that fails takes at most a tenth of a worker's time in being tried again, and waits at most a day.
_RETRY_FACTOR, _LONGEST_WAIT = 10, 86_400


@dataclass(frozen=True)
class Request:
    """One pass over some of a tile's stages, in the order given.

    `found` is called after each stage that gives findings, with whether all that they rest on is up to date.
    `progress` hears how many of how many of a stage's tasks are done. The pass ends early once `interrupted`.
    A `glimpse` makes only so many of the last stage's results.
    """

    tile: Tile
    frame: Frame
    snapshot: Snapshot
    stages: Sequence[Stage]
    urgent: bool = False
    found: Callable[[View, Stage, bool], None] = lambda *_: None
    progress: Callable[[str, int, int], None] = lambda *_: None
    interrupted: Callable[[], bool] = lambda: False
    glimpse: int | None = None


@dataclass
class Refresh:
    """What came of a pass. `complete` says that every one of the tile's stages was reached, and finished.

    `lost` says that a file had gone, and that the years which were passed over have yet to be searched.
    `failures` are those met in this pass. `spoilt` are the stages that have one, or rest on one that has.
    `damaged` are the files that a job found so, and that the next pass will make again.
    """

    view: View
    complete: bool = False
    lost: bool = False
    made: dict[str, int] = field(default_factory=dict)
    notes: dict[str, dict[str, str]] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    spoilt: set[str] = field(default_factory=set)
    damaged: set[Path] = field(default_factory=set)


class _Stale(NamedTuple):
    task: Task
    fingerprint: str
    old: Result | None


@dataclass
class _Work:
    """What one stage has to do. `years` are those that it touches, and `lost` says that a file has gone."""

    stale: list[_Stale] = field(default_factory=list)
    unwanted: dict[Key, Result] = field(default_factory=dict)
    years: set[int | None] = field(default_factory=set)
    traces: dict[tuple[str, int | None], Trace] = field(default_factory=dict)
    lost: bool = False

    def batches(self, most: int | None, size: int) -> list[list[_Stale]]:
        """The newest first, and of at most so many tasks in all. Tasks that name none go `size` at a time."""
        found: dict[Hashable, list[_Stale]] = {}
        for number, each in enumerate(self.stale[::-1][:most]):
            found.setdefault((each.task.job, each.task.batch or number // size), []).append(each)
        return list(found.values())


class _CutShort(Exception):
    pass


@dataclass(frozen=True)
class Planner:
    """`stages` are all that there are. `timed` hears each tile's and stage's seconds, `moved` of each of a
    tile's blocks that is done, and `damaged` of a tile that may have a granule to fetch again.
    """

    state: State
    jobs: Jobs
    threads: int
    stages: Sequence[Stage]
    timed: Callable[[str, str, float], None] = lambda *_: None
    block_size: int = BLOCK_SIZE
    moved: Callable[[Tile], None] = lambda _: None
    damaged: Callable[[Tile], None] = lambda _: None
    _mended: dict[Path, float] = field(default_factory=dict)
    _memories: dict[str, tuple[str, Memory]] = field(default_factory=dict)
    _not_before: dict[tuple[str, str, str], tuple[str, float]] = field(default_factory=dict)

    def retry_now(self) -> None:
        self._not_before.clear()

    def refresh(self, request: Request) -> Refresh:
        """Only one refresh of a tile may run at a time."""
        tile, frame, observed = as_begun(self.state, request.tile), request.frame, request.snapshot
        # The memory is put back only after a pass in which nothing went wrong.
        basis = digest([tile.described, tile.places, frame])  # what a plan rests on, and no trace names
        held_for, memory = self._memories.pop(tile.name, (None, None))
        memory = memory if held_for == basis else None
        versions = {each.name: each.version for each in self.stages}
        refresh = Refresh(View(self.state, tile, frame, observed, Tracer(memory or Memory()), versions))
        try:
            for stage in request.stages:
                self._refresh_stage(stage, request, refresh)
            refresh.complete = len(request.stages) == len(self.stages)
        except _CutShort:
            pass
        refresh.lost &= memory is not None
        self._record(refresh)
        if refresh.damaged:
            self.damaged(tile)
        elif not refresh.spoilt and not refresh.lost:
            if refresh.complete:
                self._drop_former_stages(tile)
            self._memories[tile.name] = basis, refresh.view.tracer.memory
        return refresh

    def forget(self, tile: str) -> None:
        """Call it when a tile's results have been changed by anything but a refresh."""
        self._memories.pop(tile, None)

    def _record(self, refresh: Refresh) -> None:
        record = TileRecord(self.state, refresh.view.tile.name)
        notes = (record.json("stages") or {}) | refresh.notes
        in_order = {stage.name: notes[stage.name] for stage in self.stages if stage.name in notes}
        record.set(stages=json.dumps(in_order), strays=json.dumps(refresh.view.snapshot.strays))
        if refresh.made:
            log.info("tile refreshed", tile=record.name, changed=refresh.made)

    def _drop_former_stages(self, tile: Tile) -> None:
        """Their products have served until now, when whatever took their place has been made."""
        results = Results(self.state, tile.name)
        for name in results.stages() - {stage.name for stage in self.stages}:
            results.drop(name, results.of(name))

    def _refresh_stage(self, stage: Stage, request: Request, refresh: Refresh) -> None:
        view, began, note = refresh.view, time.monotonic(), {"state": "on"}
        results, needed = Results(self.state, view.tile.name), {e.name for e in self.stages if not e.optional}
        try:
            require(view.all_years(), "the tile has no image")
            require(stage.years_of(view), "the tile has no optical image")
            while self._work_off(stage, _compare(stage, view, results), request, refresh) and stage.stepwise:
                pass
            if not stage.yearly and isinstance(value := view.value(stage.name), dict) and value.get("note"):
                note["reason"] = value["note"]
        except Off as reason:
            if SWITCHED_OFF not in str(reason) and refresh.spoilt & needed and results.any_usable(stage.name):
                # What it lacks may be just what has failed.
                note = {
                    "state": "waiting",
                    "reason": f"it waits for {min(refresh.spoilt & needed)}, which has failed",
                }
            else:
                note = {"state": "off", "reason": view.switch_off(stage.name, reason)}
                self._work_off(stage, _Work(unwanted=results.of(stage.name)), request, refresh)
        except Blocked as reason:
            note = {"state": "waiting", "reason": str(reason)}
        except _CutShort:
            raise
        except Exception as error:
            note = {
                "state": "failed",
                "reason": log_failure("stage failed", error, tile=view.tile.name, stage=stage.name),
            }
            refresh.failures.append(f"{stage.name}: {note['reason']}")
        finally:
            self.timed(view.tile.name, stage.name, time.monotonic() - began)
        refresh.notes[stage.name], planned = note, note["state"] in ("on", "off")
        on_spoilt = note["state"] == "on" and refresh.spoilt & needed & {*stage.needs_on(view.tile)}
        if not planned or on_spoilt or any(each["stage"] == stage.name for each in results.failures()):
            refresh.spoilt.add(stage.name)
        if stage.findings and planned:
            request.found(view, stage, not on_spoilt)

    def _work_off(self, stage: Stage, work: _Work, request: Request, refresh: Refresh) -> bool:
        """Newest first. Whether there were tasks, and all of them succeeded."""
        view, results, outcomes = refresh.view, Results(self.state, request.tile.name), list[bool]()
        if request.urgent and len(work.stale) > _MOST_URGENT_TASKS:
            raise _CutShort

        def run(job: Callable[..., _T], *arguments: Any) -> _T:
            result = self.jobs.run(request.tile.name, request.urgent, job, *arguments)
            self.moved(request.tile)
            return result

        def make(batch: list[_Stale]) -> None:
            due = [each for each in batch if self._is_due(stage, request, each)]
            for succeeded in chain([False] * (len(batch) - len(due)), self._make(stage, due, force, refresh)):
                outcomes.append(succeeded)
                self.moved(request.tile)
                request.progress(stage.name, len(outcomes), len(work.stale))

        light = min(_LIGHT_PIXELS // math.prod(request.frame.grid.shape), _MOST_LIGHT)
        size = max(min(light, len(work.stale) // (2 * self.threads)), 1)
        batches = work.batches(request.glimpse if stage is request.stages[-1] else None, size)
        force = Workforce(run, self.threads, request.frame.grid.shape, self.block_size, len(batches))
        # Unwanted results go last, so that their files serve until a wanted one has taken over the name.
        results.invalidate(stage.name, work.unwanted)
        turns = takewhile(lambda _: not (outcomes and request.interrupted()), batches)
        for_each(make, turns, min(self.threads, len(batches)))
        finished = len(outcomes) == len(work.stale) and not refresh.damaged
        unwanted = {
            k: e
            for k, e in work.unwanted.items()
            if finished and (all(outcomes) or e.version == stage.version)
        }
        results.drop(stage.name, unwanted)
        for year in work.years | {key.year if stage.yearly else None for key in unwanted}:
            view.changed(stage.name, year)
            view.tracer.memory.plans.pop((stage.name, year), None)
        refresh.lost |= work.lost
        if count := len(outcomes) + len(unwanted):
            refresh.made[stage.name] = refresh.made.get(stage.name, 0) + count
        if not finished:
            raise _CutShort
        view.tracer.memory.plans |= work.traces
        if outcomes and not stage.findings and request.interrupted():
            raise _CutShort
        return bool(outcomes) and all(outcomes)

    def _is_due(self, stage: Stage, request: Request, stale: _Stale) -> bool:
        failed_on, not_before = self._not_before.get((request.tile.name, stage.name, stale.task.key), ("", 0))
        return failed_on != stale.fingerprint or time.monotonic() >= not_before

    def _make(self, stage: Stage, batch: list[_Stale], force: Workforce, refresh: Refresh) -> Iterator[bool]:
        """Whether each task succeeds. If a batch fails, what is left of it is tried one by one."""
        results = Results(self.state, refresh.view.tile.name)
        began = time.monotonic()
        left = list(batch)
        try:
            with self.state.scratch() as scratch:
                for made in force.make([each.task for each in batch], scratch) if batch else ():
                    task, fingerprint, old = left[0]
                    results.save(stage.name, task.key, stage.version, fingerprint, *made, old)
                    del left[0]
                    yield True
        except Exception as error:
            if isinstance(error, Damaged) and self._will_mend(error.path, refresh):
                yield from [False] * len(left)
            elif len(batch) > 1:
                where = {"tile": results.tile, "stage": stage.name}
                log.info("a batch failed, so its tasks are tried one by one", **where, reason=explain(error))
                for each in left:
                    yield from self._make(stage, [each], force, refresh)
            else:
                self._fail(stage, batch[0], error, time.monotonic() - began, refresh)
                yield False

    def _fail(self, stage: Stage, stale: _Stale, error: Exception, seconds: float, refresh: Refresh) -> None:
        tile = refresh.view.tile.name
        key = stale.task.key
        reason = log_failure("task failed", error, tile=tile, stage=stage.name, key=key)
        Results(self.state, tile).fail(stage.name, key, reason)
        refresh.failures.append(f"{stage.name} {key}".strip() + f": {reason}")
        wait = min(_RETRY_FACTOR * seconds, _LONGEST_WAIT)
        self._not_before[tile, stage.name, key] = stale.fingerprint, time.monotonic() + wait

    def _will_mend(self, path: Path, refresh: Refresh) -> bool:
        """Not a file that was damaged again within a day, since the disk may be failing."""
        tile = refresh.view.tile.name
        with self.state.ledger.transaction():
            rested = time.monotonic() >= self._mended.get(path, 0)
            if rested and note_damaged_file(self.state, tile, path):
                log.warning("a file is damaged, and will be made again", tile=tile, path=str(path))
                self._mended[path] = time.monotonic() + _LONGEST_WAIT
                refresh.damaged.add(path)
            return path in refresh.damaged


def _compare(stage: Stage, view: View, results: Results) -> _Work:
    """Hold the stage's plan against its results, in each year in which anything that it read has changed."""
    work, tracer = _Work(), view.tracer
    plan: Callable[..., Any] = stage.plan
    for year in stage.years_of(view) if stage.yearly else [None]:
        trace = tracer.memory.plans.get((stage.name, year))
        if trace is not None and tracer.holds(trace, view):
            continue
        with tracer.tracing() as work.traces[stage.name, year]:
            tasks = list(plan(view) if year is None else plan(view, year))
        old = results.of(stage.name, year)
        for task in tasks:
            # The inputs' names are left out, so that renaming a job's parameter makes nothing stale.
            fingerprint, last = digest([stage.version, list(task.inputs.values())]), old.pop(task.key, None)
            lost = last is not None and not results.is_whole(last)
            if lost or last is None or not last.digest or last.fingerprint != fingerprint:
                work.stale.append(_Stale(task, fingerprint, last))
                work.years.add(year)
                work.lost |= lost
        work.unwanted |= old
    if stage.yearly:
        work.unwanted |= results.outside(stage.name, stage.years_of(view))
    return work

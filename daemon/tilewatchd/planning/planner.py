"""Bringing a tile's results up to date, as `make` does: run what differs, and remove what should not exist.

Late data, reprocessing, a flipped verdict, a changed setting, an upgrade and a crash are all this one case.
"""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

from tilewatchd.concurrency import Jobs, for_each
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import log_failure
from tilewatchd.log import log
from tilewatchd.planning.keeping import code_digest, keep_memory, kept_memory
from tilewatchd.planning.stage import SWITCHED_OFF, Blocked, Off, Stage, Task, View, require
from tilewatchd.planning.tracing import Memory, Trace, Tracer
from tilewatchd.store.digests import digest, file_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Outcome, Result, Results
from tilewatchd.store.snapshot import Snapshot
from tilewatchd.store.state import State, own_folder, sync
from tilewatchd.store.tiles import TileRecord, as_begun

# A new image makes some dozens of a stage's results stale. With more, the work is not about that image.
_MOST_URGENT_TASKS = 100
# A task that fails takes at most a tenth of a worker's time in being tried again, and waits at most a day.
_RETRY_FACTOR, _LONGEST_WAIT = 10, 86_400


def execute(job: Callable[..., Any], scratch: Path, arguments: Mapping[str, Any]) -> tuple[Outcome, Path]:
    """Runs in a worker, so that no pixel passes through the daemon. Gives the folder that has the files."""
    out = own_folder(scratch)
    text = json.dumps(job(out, **arguments), allow_nan=False)
    files = sorted(path for path in out.rglob("*") if path.is_file())
    for path in files:
        sync(path)
    return Outcome(text, {path.relative_to(out).as_posix(): file_digest(path) for path in files}), out


@dataclass(frozen=True)
class Request:
    """One pass over some of a tile's stages, in the order given.

    `found` is called after each stage that gives findings, with whether all that they rest on is up to date.
    `progress` hears how many of how many of a stage's tasks are done. The pass ends early once `interrupted`.
    """

    tile: Tile
    frame: Frame
    snapshot: Snapshot
    stages: Sequence[Stage]
    urgent: bool = False
    found: Callable[[View, Stage, bool], None] = lambda *_: None
    progress: Callable[[Stage, int, int], None] = lambda *_: None
    interrupted: Callable[[], bool] = lambda: False


@dataclass
class Refresh:
    """What came of a pass. `complete` says that every one of the tile's stages was reached, and finished.

    `lost` says that a file had gone, and that the years which were passed over have yet to be searched.
    `failures` are those met in this pass. `spoilt` are the stages that have one, or rest on one that has.
    """

    view: View
    complete: bool = False
    lost: bool = False
    made: dict[str, int] = field(default_factory=dict)
    notes: dict[str, dict[str, str]] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    spoilt: set[str] = field(default_factory=set)


@dataclass
class _Work:
    """What one stage has to do. `years` are those that it touches, and `lost` says that a file has gone."""

    stale: list[tuple[Task, str, Result | None]] = field(default_factory=list)
    unwanted: dict[Key, Result] = field(default_factory=dict)
    years: set[int | None] = field(default_factory=set)
    traces: dict[tuple[str, int | None], Trace] = field(default_factory=dict)
    lost: bool = False


class _CutShort(Exception):
    pass


@dataclass(frozen=True)
class Planner:
    """`stages` are all that there are. `timed` hears each tile's and stage's seconds."""

    state: State
    jobs: Jobs
    threads: int
    stages: Sequence[Stage]
    timed: Callable[[str, str, float], None] = lambda *_: None
    _memories: dict[str, tuple[str, Memory]] = field(default_factory=dict)
    _not_before: dict[tuple[str, str, str], tuple[str, float]] = field(default_factory=dict)

    def retry_now(self) -> None:
        self._not_before.clear()

    def refresh(self, request: Request) -> Refresh:
        """Only one refresh of a tile may run at a time."""
        tile, frame, observed = as_begun(self.state, request.tile), request.frame, request.snapshot
        # The memory is put back only after a pass in which nothing went wrong.
        memory, versions = self._take_memory(tile, frame), {each.name: each.version for each in self.stages}
        refresh = Refresh(View(self.state, tile, frame, observed, Tracer(memory or Memory()), versions))
        try:
            for stage in request.stages:
                self._refresh_stage(stage, request, refresh)
            refresh.complete = len(request.stages) == len(self.stages)
        except _CutShort:
            pass
        refresh.lost &= memory is not None
        self._record(refresh)
        if not refresh.spoilt and not refresh.lost:
            if refresh.complete:
                self._drop_former_stages(tile)
            self._memories[tile.name] = self._basis(tile, frame), refresh.view.tracer.memory
        return refresh

    def keep_memories(self, until: float) -> None:
        """For the next run, as many as there is time for. A tile that is being refreshed has none."""
        for name in takewhile(lambda _: time.monotonic() < until, list(self._memories)):
            with self.state.ledger.transaction():
                if (held := self._memories.pop(name, None)) and not held[1].kept:
                    keep_memory(self.state, name, *held)

    def _take_memory(self, tile: Tile, frame: Frame) -> Memory | None:
        basis = self._basis(tile, frame)
        if (held := self._memories.pop(tile.name, None)) is None:
            return kept_memory(self.state, tile.name, basis)
        return held[1] if held[0] == basis else None

    def _basis(self, tile: Tile, frame: Frame) -> str:
        """A digest of all that a plan depends on, and that its trace does not name."""
        stages = [(stage.name, stage.version) for stage in self.stages]
        place = tile.name, tile.described, tile.places, frame
        return digest(
            [code_digest(), stages, place, TileRecord(self.state, tile.name).stamps().get("results")]
        )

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
            require(view.years(), "the tile has no image")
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
        on_spoilt = (
            note["state"] == "on"
            and refresh.spoilt
            and refresh.spoilt & needed & view.stages_read(stage.name)
        )
        if not planned or on_spoilt or any(each["stage"] == stage.name for each in results.failures()):
            refresh.spoilt.add(stage.name)
        if stage.findings and planned:
            request.found(view, stage, not on_spoilt)

    def _work_off(self, stage: Stage, work: _Work, request: Request, refresh: Refresh) -> bool:
        """Newest first. Whether there were tasks, and all of them succeeded."""
        view, results, outcomes = refresh.view, Results(self.state, request.tile.name), list[bool]()
        if request.urgent and len(work.stale) > _MOST_URGENT_TASKS:
            raise _CutShort

        def make(turn: tuple[Task, str, Result | None]) -> None:
            outcomes.append(self._make(stage, request, refresh, *turn))
            request.progress(stage, len(outcomes), len(work.stale))

        # Unwanted results go last, so that their files serve until a wanted one has taken over the name.
        results.invalidate(stage.name, work.unwanted)
        tasks = takewhile(lambda _: not (outcomes and request.interrupted()), reversed(work.stale))
        for_each(make, tasks, min(self.threads, len(work.stale)))
        finished = len(outcomes) == len(work.stale)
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
        view.tracer.memory.kept &= not (work.traces or unwanted)
        if outcomes and not stage.findings and request.interrupted():
            raise _CutShort
        return bool(outcomes) and all(outcomes)

    def _make(
        self,
        stage: Stage,
        request: Request,
        refresh: Refresh,
        task: Task,
        fingerprint: str,
        old: Result | None,
    ) -> bool:
        tile, began = request.tile.name, time.monotonic()
        failed_on, not_before = self._not_before.get((tile, stage.name, task.key), ("", 0))
        if failed_on == fingerprint and began < not_before:
            return False
        try:
            with self.state.scratch() as scratch:
                call = task.job, scratch, {**task.inputs, **task.hints}
                made = execute(*call) if task.inline else self.jobs.run(tile, request.urgent, execute, *call)
                Results(self.state, tile).save(stage.name, task.key, stage.version, fingerprint, *made, old)
        except Exception as error:
            reason = log_failure("task failed", error, tile=tile, stage=stage.name, key=task.key)
            Results(self.state, tile).fail(stage.name, task.key, reason)
            refresh.failures.append(f"{stage.name} {task.key}".strip() + f": {reason}")
            wait = min(_RETRY_FACTOR * (time.monotonic() - began), _LONGEST_WAIT)
            self._not_before[tile, stage.name, task.key] = fingerprint, time.monotonic() + wait
            return False
        return True


def _compare(stage: Stage, view: View, results: Results) -> _Work:
    """Hold the stage's plan against its results, in each year in which anything that it read has changed."""
    work, tracer = _Work(), view.tracer
    plan: Callable[..., Any] = stage.plan
    for year in view.years() if stage.yearly else [None]:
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
                work.stale.append((task, fingerprint, last))
                work.years.add(year)
                work.lost |= lost
        work.unwanted |= old
    if stage.yearly:
        work.unwanted |= results.outside(stage.name, view.years())
    return work

"""Bringing a tile's results up to date, as `make` does: run what differs, and remove what should not exist.

Late data, reprocessing, a flipped verdict, a changed setting and a crash are all this one case.
"""

import json
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tilewatchd.config.tiles import Tile
from tilewatchd.logs import log, log_failure
from tilewatchd.stages.pipeline import STAGES
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import Memory, Trace, Tracer
from tilewatchd.stages.view import Blocked, Off, View, require
from tilewatchd.store.digests import digest, file_digest
from tilewatchd.store.granules import Granules
from tilewatchd.store.results import Outcome, Result, Results
from tilewatchd.store.snapshot import snapshot
from tilewatchd.store.state import State, own_folder, sync
from tilewatchd.store.tiles import stored_frame, unread
from tilewatchd.threads import for_each


def execute(job: Callable[..., Any], scratch: Path, arguments: Mapping[str, Any]) -> tuple[Outcome, Path]:
    """Runs in a worker, so that no pixel passes through the daemon. Gives the folder that has the files."""
    out = own_folder(scratch)
    text = json.dumps(job(out, **arguments), allow_nan=False)
    files = sorted(path for path in out.rglob("*") if path.is_file())
    for path in files:
        sync(path)
    return Outcome(text, {path.relative_to(out).as_posix(): file_digest(path) for path in files}), out


@dataclass(frozen=True)
class Refresh:
    """`settled` says that no granule was waiting and no needed task failed, so alerts may be raised.

    `again` says that a file had gone, and that the years which were passed over have yet to be searched.
    """

    view: View
    settled: bool
    again: bool


@dataclass
class Work:
    """What one stage has to do. `years` are those that it touches, and `lost` says that a file has gone."""

    stale: list[tuple[Task, str, Result | None]] = field(default_factory=list)
    unwanted: dict[str, Result] = field(default_factory=dict)
    years: set[int | None] = field(default_factory=set)
    traces: dict[tuple[str, int | None], Trace] = field(default_factory=dict)
    lost: bool = False


@dataclass(frozen=True)
class Planner:
    """`timed` hears each tile's and stage's seconds, and `progress` how many of how many tasks are done."""

    state: State
    executor: Executor
    threads: int
    timed: Callable[[str, str, float], None] = lambda *_: None
    progress: Callable[[Tile, str, int, int], None] = lambda *_: None
    _memories: dict[str, tuple[str, Memory]] = field(default_factory=dict)

    def refresh(self, tile: Tile) -> Refresh | None:
        """None if the tile has nothing to work on. Only one refresh of a tile may run at a time."""
        granules = Granules(self.state, tile.name)
        with self.state.ledger.transaction():
            if (frame := stored_frame(self.state, tile)) is None:
                return None
            observed, retired = snapshot(self.state, tile, frame), granules.retired()
            backlog = unread(self.state, tile, frame)
        if backlog and not observed.years:
            return None  # after a change of grid, the old products stay until there are new ones
        # The memory is put back only after a pass in which nothing went wrong.
        basis, memory = self._memories.pop(tile.name, ("", Memory()))
        warm = basis == frame.digest
        view = View(self.state, tile, frame, observed, Tracer(memory if warm else Memory()))
        made, notes, lost = {}, {}, False
        for stage in STAGES:
            began = time.monotonic()
            work, notes[stage.name] = self.bring_up(stage, view)
            if count := len(work.stale) + len(work.unwanted):
                made[stage.name] = count
            lost |= work.lost and warm
            self.timed(tile.name, stage.name, time.monotonic() - began)
        self.state.ledger.put("tiles", {"name": tile.name}, stages=json.dumps(notes))
        granules.discard(retired)
        if made:
            log.info("tile refreshed", tile=tile.name, changed=made)
        unsound = {name for name, note in notes.items() if note["state"] not in ("on", "off")}
        unsound |= {each["stage"] for each in Results(self.state, tile.name).failures()}
        if not unsound and not lost:
            self._memories[tile.name] = frame.digest, view.tracer.memory
        sound = all(stage.aside for stage in STAGES if stage.name in unsound)
        return Refresh(view, sound and all(each.error for each in backlog), lost)

    def bring_up(self, stage: Stage, view: View) -> tuple[Work, dict[str, str]]:
        """What was done, and the stage's state for `status`."""
        results, plans, note = Results(self.state, view.tile.name), view.tracer.memory.plans, {"state": "on"}
        try:
            require(view.years(), "the tile has no image")
            work = _compare(stage, view, results)
        except Off as reason:
            note = {"state": "off", "reason": view.switch_off(stage.name, reason)}
            work = Work(unwanted=results.of(stage.name))
        except Blocked as reason:
            return Work(), {"state": "waiting", "reason": str(reason)}
        except Exception as error:
            reason_text = log_failure("stage failed", error, tile=view.tile.name, stage=stage.name)
            return Work(), {"state": "failed", "reason": reason_text}
        finished: list[None] = []

        def make(turn: tuple[Task, str, Result | None]) -> None:
            self._make(stage, view.tile, *turn)
            finished.append(None)
            self.progress(view.tile, stage.name, len(finished), len(work.stale))

        # Unwanted results go first, since a wanted one may take over a file's name.
        for key, old in work.unwanted.items():
            results.drop(stage.name, key, old)
            work.years.add(int(key[:4]) if stage.yearly else None)
        for_each(make, reversed(work.stale), min(self.threads, len(work.stale)))
        for year in work.years:
            view.changed(stage.name, year)
            plans.pop((stage.name, year), None)
        plans |= work.traces
        if not stage.yearly and isinstance(value := view.value(stage.name), dict) and value.get("note"):
            note["reason"] = value["note"]
        return work, note

    def _make(self, stage: Stage, tile: Tile, task: Task, fingerprint: str, old: Result | None) -> None:
        results = Results(self.state, tile.name)
        try:
            with self.state.scratch() as scratch:
                call = task.job, scratch, {**task.inputs, **task.hints}
                made = execute(*call) if task.inline else self.executor.submit(execute, *call).result()
                results.save(stage.name, task.key, fingerprint, *made, old)
        except Exception as error:
            reason = log_failure("task failed", error, tile=tile.name, stage=stage.name, key=task.key)
            results.fail(stage.name, task.key, reason)


def _compare(stage: Stage, view: View, results: Results) -> Work:
    """Hold the stage's plan against its results, in each year in which anything that it read has changed."""
    work, tracer = Work(), view.tracer
    plan: Callable[..., Any] = stage.plan
    for year in view.years() if stage.yearly else [None]:
        trace = tracer.memory.plans.get((stage.name, year))
        if trace is not None and tracer.holds(trace, view):
            continue
        with tracer.tracing() as work.traces[stage.name, year]:
            tasks = list(plan(view) if year is None else plan(view, year))
        old = results.of(stage.name, year)
        for task in tasks:
            fingerprint, last = digest([stage.version, task.inputs]), old.pop(task.key, None)
            lost = last is not None and not results.is_whole(last)
            if lost or last is None or not last.digest or last.fingerprint != fingerprint:
                work.stale.append((task, fingerprint, last))
                work.years.add(year)
                work.lost |= lost
        work.unwanted |= old
    if stage.yearly:
        work.unwanted |= results.outside(stage.name, view.years())
    return work

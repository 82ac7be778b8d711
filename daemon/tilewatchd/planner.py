"""Bringing a tile's results up to date, as `make` does: run what differs, and remove what should not exist.

Late data, reprocessing, a flipped verdict, a changed setting and a crash are all this one case.
"""

import json
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tilewatchd.config.tiles import Tile
from tilewatchd.logs import log, log_failure
from tilewatchd.stages.pipeline import STAGES
from tilewatchd.stages.stage import Blocked, Off, Stage, Task, View
from tilewatchd.store.digests import digest, file_digest
from tilewatchd.store.granules import Granules
from tilewatchd.store.results import Outcome, Result, Results
from tilewatchd.store.state import State, own_folder, sync
from tilewatchd.store.tiles import observations, stored_frame, unread
from tilewatchd.threads import for_each
from tilewatchd.vitals import Vitals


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
    """`settled` says that no granule was waiting and no needed task failed, so alerts may be raised."""

    view: View
    settled: bool


@dataclass(frozen=True)
class Planner:
    """`progress` hears a stage's name, how many of its tasks are done, and how many there are."""

    state: State
    executor: Executor
    threads: int
    vitals: Vitals
    progress: Callable[[Tile, str, int, int], None]

    def refresh(self, tile: Tile) -> Refresh | None:
        """None if the tile has nothing to work on. Only one refresh of a tile may run at a time."""
        granules = Granules(self.state, tile.name)
        with self.state.ledger.transaction():
            if (frame := stored_frame(self.state, tile)) is None:
                return None
            view, retired = (
                View(self.state, tile, frame, observations(self.state, tile, frame)),
                granules.retired(),
            )
            backlog = unread(self.state, tile, frame)
        if backlog and not view.observations:
            return None  # after a change of grid, the old products stay until there are new ones
        made, notes = {}, {}
        for stage in STAGES:
            began = time.monotonic()
            made[stage.name], notes[stage.name] = self._bring_up(stage, view)
            self.vitals.stage_ran(tile.name, stage.name, time.monotonic() - began)
        self.state.ledger.put("tiles", {"name": tile.name}, stages=json.dumps(notes))
        granules.discard(retired)
        made = {name: count for name, count in made.items() if count}
        if made:
            log.info("tile refreshed", tile=tile.name, images=len(view.observations), changed=made)
        unsound = {name for name, note in notes.items() if note["state"] not in ("on", "off")}
        unsound |= {each["stage"] for each in Results(self.state, tile.name).failures()}
        sound = all(stage.aside for stage in STAGES if stage.name in unsound)
        return Refresh(view, sound and all(each.error for each in backlog))

    def _bring_up(self, stage: Stage, view: View) -> tuple[int, dict[str, str]]:
        """How many results changed, and the stage's state for `status`."""
        results, tasks, note = Results(self.state, view.tile.name), [], {"state": "on"}
        old = results.of(stage.name)
        usable = view.results[stage.name] = {
            key: each for key, each in old.items() if each.digest and results.is_whole(each)
        }
        try:
            if not view.observations:
                raise Off("the tile has no image")
            tasks = [(task, digest([stage.version, task.inputs])) for task in stage.plan(view)]
        except Off as reason:
            view.off[stage.name], note = str(reason), {"state": "off", "reason": str(reason)}
        except Blocked as reason:
            return 0, {"state": "waiting", "reason": str(reason)}
        except Exception as error:
            reason_text = log_failure("stage failed", error, tile=view.tile.name, stage=stage.name)
            return 0, {"state": "failed", "reason": reason_text}

        stale = [
            each for each in tasks if each[0].key not in usable or usable[each[0].key].fingerprint != each[1]
        ]
        finished = []

        def make(turn: tuple[Task, str]) -> None:
            self._make(stage, view.tile, *turn, old.get(turn[0].key))
            finished.append(turn)
            self.progress(view.tile, stage.name, len(finished), len(stale))

        # Unwanted results go first, since a wanted one may take over a file's name.
        unwanted = old.keys() - {task.key for task, _ in tasks}
        for key in unwanted:
            results.drop(stage.name, key, old[key])
        for_each(make, reversed(stale), min(self.threads, len(stale)))
        if stale or unwanted:
            view.results[stage.name] = {
                key: each
                for key, each in results.of(stage.name).items()
                if each.digest and results.is_whole(each)
            }
        if isinstance(value := view.value(stage.name), dict) and value.get("note"):
            note["reason"] = value["note"]
        return len(stale) + len(unwanted), note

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

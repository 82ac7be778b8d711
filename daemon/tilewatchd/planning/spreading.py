"""How tasks become jobs: whole, or a block at a time, so that one tile keeps every worker busy."""

import json
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

from tilewatch.blocks import Arrays, Blocks, Layers, Shape, Window
from tilewatchd.concurrency import for_each
from tilewatchd.planning.stage import Gather, Task
from tilewatchd.store.digests import file_digest
from tilewatchd.store.layers import Spilling, spill
from tilewatchd.store.results import Outcome
from tilewatchd.store.state import own_folder, sync

_T = TypeVar("_T")
_Made = tuple[Outcome, Path]  # and the folder that has its files

_LEAST_SHARED = 256  # pixels a side, of the blocks that a tile is cut into so that no worker is idle
_LONGEST_JOB = 26_000_000  # pixels, of all its tasks: under a minute, for which news may have to wait


@dataclass(frozen=True)
class Workforce:
    """Makes one stage's tasks, which come in so many `batches`. `run` sends a job to a worker and waits for
    it, and so many `threads` do that at a time: one more than there are workers.
    """

    run: Callable[..., Any]
    threads: int
    shape: Shape
    block_size: int
    batches: int

    def make(self, tasks: Sequence[Task], scratch: Path) -> Iterator[_Made]:
        """One batch. Blocks that go to several workers pass through files, so they go only if need be."""
        first = tasks[0]
        blocks = Spilling(self.shape, self.block_size, scratch=scratch)
        if first.inline:
            yield from execute_whole(tasks, blocks)
            return
        workers = self.threads - 1
        # Smaller blocks would cost a batch's methods too much in halos.
        if self.batches * len(blocks.cut()) < workers and not first.batch:
            blocks = replace(blocks, size=max(self.block_size // 2, min(self.block_size, _LEAST_SHARED)))
        has_blocks = (first.in_blocks or first.batch) and len(blocks.cut()) > 1
        if not has_blocks or (self.batches >= workers and math.prod(self.shape) * len(tasks) <= _LONGEST_JOB):
            yield from self.run(execute_whole, tasks, blocks)
            return
        spread = Spread(blocks.shape, blocks.size, scratch=scratch, run=self.run, threads=self.threads)
        for gather in _gathers(tasks, spread):
            yield self.run(execute, gather, scratch)


def _gathers(tasks: Sequence[Task], blocks: Blocks) -> Iterator[Gather]:
    first = tasks[0]
    if first.batch:
        yield from first.job(blocks, [each for task in tasks for each in task.inputs.values()], **first.hints)
        return
    for task in tasks:
        arguments = {**task.inputs, **task.hints}
        yield task.job(blocks, **arguments) if task.in_blocks else partial(task.job, **arguments)


def execute(gather: Gather, scratch: Path) -> _Made:
    """Runs in a worker, so that no pixel passes through the daemon."""
    out = own_folder(scratch)
    text = json.dumps(gather(out), allow_nan=False)
    files = sorted(path for path in out.rglob("*") if path.is_file())
    for path in files:
        sync(path)
    return Outcome(text, {path.relative_to(out).as_posix(): file_digest(path) for path in files}), out


def execute_whole(tasks: Sequence[Task], blocks: Spilling) -> list[_Made]:
    return [execute(gather, blocks.scratch) for gather in _gathers(tasks, blocks)]


@dataclass(frozen=True, kw_only=True)
class Spread(Blocks):
    """Each step is a job of its own."""

    scratch: Path
    run: Callable[..., Any]
    threads: int

    def learn(self, step: Callable[..., _T], *arguments: Any) -> _T:
        model: _T = self.run(step, *arguments)
        return model

    def map(self, step: Callable[[Any], _T], items: Iterable[Any]) -> list[_T]:
        # A step may be large, and is the same for every block. So it goes by way of a file.
        path = own_folder(self.scratch) / "step"
        path.write_bytes(pickle.dumps(step))
        results = {}

        def send(numbered: tuple[int, Any]) -> None:
            results[numbered[0]] = self.run(_take_step, path, numbered[1])

        for_each(send, enumerate(items), self.threads)
        return [results[number] for number in range(len(results))]

    def keep(self, step: Callable[[Window], Arrays], windows: Sequence[Window]) -> Layers:
        return Layers(self.shape, windows, self.map(partial(spill, step, self.scratch), windows))


def _take_step(path: Path, item: Any) -> Any:
    return _step_in(path)(item)


@lru_cache(maxsize=4)
def _step_in(path: Path) -> Any:
    return pickle.loads(path.read_bytes())

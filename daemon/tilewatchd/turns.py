"""Sharing workers and connections out, so that no tile's backfill keeps another's alert waiting."""

import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

_T = TypeVar("_T")


@dataclass(eq=False)
class _Waiter:
    owner: str
    urgent: Callable[[], bool]
    granted: threading.Event = field(default_factory=threading.Event)
    is_routine: bool = False


class Turns:
    """So many slots. Urgent work gets them first, and may use `spare` more. Otherwise owners take turns."""

    def __init__(self, slots: int, spare: int = 0) -> None:
        self._slots, self._spare = slots, spare
        self._lock, self._clock = threading.Lock(), itertools.count(1)
        self._waiting: list[_Waiter] = []
        self._running: Counter[str] = Counter()
        self._served: dict[str, int] = {}
        self._routine = self._hurried = 0

    @contextmanager
    def take(self, owner: str, urgent: Callable[[], bool] = lambda: False) -> Iterator[None]:
        waiter = _Waiter(owner, urgent)
        with self._lock:
            self._waiting.append(waiter)
        self.grant()
        waiter.granted.wait()
        try:
            yield
        finally:
            with self._lock:
                self._running[owner] -= 1
                self._routine -= waiter.is_routine
            self.grant()

    @contextmanager
    def hurry(self) -> Iterator[None]:
        """Meanwhile routine work keeps to a quarter of the slots.

        Urgent work is a chain of short steps. Without this, routine work would take the slot after each.
        """
        with self._lock:
            self._hurried += 1
        try:
            yield
        finally:
            with self._lock:
                self._hurried -= 1
            self.grant()

    @property
    def contended(self) -> bool:
        return bool(self._waiting)

    def grant(self) -> None:
        """Hand out the free slots. Call it when work that is waiting has become urgent."""
        with self._lock:
            while self._waiting:
                first = min(self._waiting, key=self._rank)
                routine, busy = not first.urgent(), self._running.total()
                if busy >= self._slots + self._spare * (not routine):
                    return
                if routine and self._hurried and self._routine >= self._slots // 4:
                    return
                self._waiting.remove(first)
                self._running[first.owner] += 1
                self._served[first.owner], first.is_routine = next(self._clock), routine
                self._routine += routine
                first.granted.set()

    def _rank(self, waiter: _Waiter) -> tuple[bool, int, int]:
        return not waiter.urgent(), self._running[waiter.owner], self._served.get(waiter.owner, 0)


@dataclass(frozen=True)
class Jobs:
    """Workers, and the queue for them."""

    executor: Executor
    turns: Turns

    def run(self, tile: str, urgent: bool, job: Callable[..., _T], *arguments: Any) -> _T:
        with self.turns.take(tile, lambda: urgent):
            return self.executor.submit(job, *arguments).result()

"""Work in threads, and the turns that tiles take at workers and connections.

Taking turns keeps one tile's backfill from holding up another's alert. No thread here can keep the process
from exiting.
"""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from tilewatchd.errors import Stopping, log_failure

_Item = TypeVar("_Item")


def for_each(work: Callable[[_Item], None], items: Iterable[_Item], threads: int) -> None:
    """Work through the items, so many at a time. An exception ends the handing out, and is raised here."""
    queue, lock = iter(items), threading.Lock()
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            while not errors:
                with lock:
                    item = next(queue)
                work(item)
        except StopIteration:
            pass
        except BaseException as error:
            errors.append(error)

    helpers = [threading.Thread(target=drain, daemon=True) for _ in range(threads - 1)]
    for helper in helpers:
        helper.start()
    drain()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]


def repeat(intervals: Mapping[Callable[[], object], float], stop: threading.Event) -> None:
    """Make each call every so many seconds until the stop, whatever is done to the system's clock."""
    due = {call: time.monotonic() + seconds for call, seconds in intervals.items()}
    while not stop.is_set():
        call = min(due, key=due.__getitem__)
        if (left := due[call] - time.monotonic()) > 0:
            # Not `stop.wait`, whose time-out goes by the system's clock where the C library is old.
            time.sleep(min(left, 1))
        else:
            due[call] = time.monotonic() + intervals[call]
            call()


class BackgroundWork:
    """Named work that runs when woken. However often it is woken meanwhile, it then runs once more."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._again: dict[Hashable, bool] = {}
        self.failed = False

    def wake(self, work: Callable[..., None], *arguments: Hashable) -> None:
        with self._changed:
            if (work, arguments) not in self._again:
                threading.Thread(target=self._run, args=(work, arguments), daemon=True).start()
            self._again[work, arguments] = True

    def _run(self, work: Callable[..., None], arguments: tuple[Hashable, ...]) -> None:
        while self._due((work, arguments)):
            try:
                work(*arguments)
            except Stopping:
                pass
            except Exception as error:
                log_failure("work failed", error, work=work.__name__.strip("_"), on=arguments)
                self.failed = True

    def _due(self, name: Hashable) -> bool:
        with self._changed:
            if self._again[name]:
                self._again[name] = False
                return True
            del self._again[name]
            self._changed.notify_all()
            return False

    def wait_until_idle(self, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._again, seconds)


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

"""The daemon's two ways of using threads. None of them can keep the process from exiting."""

import threading
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from tilewatchd.errors import Stopping
from tilewatchd.logs import log_failure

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


class Chores:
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

"""What only the running daemon knows of itself: whether its work moves, and how long the stages take."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager


class Vitals:
    """Work that has shown no progress for `patience` seconds is stuck."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self._lock = threading.Lock()
        self._seconds: dict[tuple[str, str], float] = {}
        self._runs: Counter[tuple[str, str]] = Counter()
        self._moved: dict[str, float] = {}

    def stage_ran(self, tile: str, stage: str, seconds: float) -> None:
        with self._lock:
            self._seconds[tile, stage] = self._seconds.get((tile, stage), 0) + seconds
            self._runs[tile, stage] += 1

    def stage_times(self) -> dict[tuple[str, str], tuple[int, float]]:
        """By tile and stage, the passes since the start and their seconds."""
        with self._lock:
            return {key: (self._runs[key], seconds) for key, seconds in self._seconds.items()}

    @contextmanager
    def working(self, work: str) -> Iterator[None]:
        with self._lock:
            self._moved[work] = time.monotonic()
        try:
            yield
        finally:
            with self._lock:
                self._moved.pop(work, None)

    def moved(self, work: str) -> None:
        with self._lock:
            if work in self._moved:
                self._moved[work] = time.monotonic()

    def stuck(self) -> list[str]:
        """The names of the work in hand that has stopped moving."""
        with self._lock:
            return [work for work, then in self._moved.items() if time.monotonic() - then > self.patience]

"""The interface between stages and the planner."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.store.digests import file_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import Result, Stored
from tilewatchd.store.state import State

SWITCHED_OFF = "switched off in the config"


class Blocked(Exception):
    """Raised by a stage that cannot tell what it should make. Unlike `Off`, it keeps the results it has."""


class Off(Exception):
    """Raised by a stage that has nothing to do for a tile. The message says why, and shows in `status`."""


@dataclass(frozen=True)
class Task:
    """One result to be made by calling `job(out, **inputs, **hints)`.

    A job writes its files below `out/products` or `out/work`, and returns data that JSON can hold. It runs
    again when the digest of `inputs` changes, so it must read nothing else. `hints` may make it faster, but
    must not change its result. An `inline` job is too light to be worth sending to a worker.
    """

    key: str
    job: Callable[..., Any]
    inputs: Mapping[str, Any]
    hints: Mapping[str, Any] = field(default_factory=dict)
    inline: bool = False


@dataclass(frozen=True)
class View:
    """A tile as one pass sees it. `results` holds the earlier stages', and the stage's own last ones."""

    state: State
    tile: Tile
    frame: Frame
    observations: Sequence[Observation]
    results: dict[str, dict[str, Result]] = field(default_factory=dict)
    off: dict[str, str] = field(default_factory=dict)

    def needs(self, stage: str) -> dict[str, Result]:
        """An earlier stage's results. If it is off, the caller is off for the same reason."""
        if stage in self.off:
            reason = self.off[stage]
            raise Off(f"it needs {stage}, which is {reason}" if reason == SWITCHED_OFF else reason)
        if not self.results[stage]:
            raise Blocked(f"it waits for {stage}, which has failed")
        return self.results[stage]

    def value(self, stage: str, key: str = "") -> Any:
        """None if there is no such result."""
        result = self.results[stage].get(key)
        return result.value if result else None

    def file(self, stage: str, key: str, name: str, part: str | None = None) -> Stored:
        """`part` is the digest of what the job will read, where that is less than the whole file."""
        return Stored(
            self.state.result_path(self.tile.name, name), part or self.results[stage][key].files[name]
        )


@dataclass(frozen=True)
class Stage:
    """Raise `version` with any change to the code that changes the results.

    A "note" in the value of the result whose key is empty shows in `status`.
    With `findings`, each result's value is a list of findings of that kind, about the result's key.
    """

    name: str
    version: int
    plan: Callable[[View], Iterable[Task]]
    findings: str | None = None
    # If findings rest on none of its results, its failure holds up no alert.
    aside: bool = False


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Off(reason)


def users_file(path: Path) -> Stored:
    """A file that the config names, as an input."""
    try:
        status = path.stat()
        return Stored(path, _content(path, status.st_size, status.st_ctime_ns))
    except OSError as error:
        raise ConfigError(f"cannot read {path} ({error.strerror}): correct the config") from error


@lru_cache(maxsize=256)
def _content(path: Path, *signs_of_change: int) -> str:
    return file_digest(path)

"""What a stage is: the tasks that it plans, and the view of a tile from which it plans them.

The view is read a year at a time, and every read is traced.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.planning.tracing import Memory, Tracer, fact
from tilewatchd.store.digests import digest, recent_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import Result, Results, Stored
from tilewatchd.store.snapshot import Snapshot
from tilewatchd.store.state import State

SWITCHED_OFF = "switched off in the config"


Gather = Callable[[Path], Any]


class Blocked(Exception):
    """Raised by a stage that cannot tell what it should make. Unlike `Off`, it keeps the results it has."""


class Off(Exception):
    """Raised by a stage that has nothing to do for a tile. The message says why, and shows in `status`."""


def table_of(stage: str) -> str:
    """The name of a stage's or a step's table in the config."""
    return stage.partition(".")[0]


def _for_want_of(stage: str) -> str:
    return f"it needs {table_of(stage)}, which is "


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Off(reason)


@dataclass(frozen=True)
class View:
    """A stage sees the earlier stages' results, and its own last ones."""

    state: State
    tile: Tile
    frame: Frame
    snapshot: Snapshot
    tracer: Tracer = field(default_factory=lambda: Tracer(Memory()))
    # Of the stages, if the results of other versions do not count.
    versions: Mapping[str, int] = field(default_factory=dict)
    off: dict[str, str] = field(default_factory=dict)
    _any: dict[str, bool] = field(default_factory=dict)

    @fact
    def years(self) -> range:
        """From the first optical observation's to the last's."""
        return self.snapshot.optical.years

    @fact
    def all_years(self) -> range:
        """With those of radar."""
        return self.snapshot.years

    def observations(self, year: int) -> list[Observation]:
        """The optical ones."""
        self._observed(year)
        return self.tracer.hold(year, lambda: self.snapshot.optical.observations(year))

    def passes(self, year: int) -> list[Observation]:
        """Those of radar."""
        self._passed(year)
        return self.snapshot.radar.observations(year)

    def results(self, stage: str, year: int | None = None) -> dict[Key, Result]:
        """Those that can be used: of one year, or else all."""
        self._digest(stage, year)
        return self._usable(stage, year)

    def needs(self, stage: str, year: int | None = None) -> dict[Key, Result]:
        """The results of an earlier stage that the caller cannot do without."""
        self.awaits(stage)
        return self.results(stage, year)

    def awaits(self, stage: str) -> None:
        """As `follows`, for a stage that has results unless it has failed."""
        self.follows(stage)
        if not self._has_results(stage):
            raise Blocked(f"it waits for {stage}, which has failed")

    def follows(self, stage: str) -> None:
        """If that stage is off, the caller is off for the same reason."""
        if (reason := self.why_off(stage)) is not None:
            raise Off(_for_want_of(stage) + reason if reason == SWITCHED_OFF else reason)

    @fact
    def why_off(self, stage: str) -> str | None:
        return self.off.get(stage)

    def value(self, stage: str, key: Key = WHOLE) -> Any:
        """Of a stage that is not yearly. None if there is no such result."""
        result = self.results(stage).get(key)
        return result.value if result else None

    def file(self, result: Result, name: str) -> Stored:
        return Stored(self.state.result_path(self.tile.name, name), result.files[name])

    @fact
    def users_file(self, path: Path) -> Stored:
        """A file that the config names, as an input."""
        try:
            return Stored(path, recent_digest(path))
        except OSError as error:
            raise ConfigError(f"cannot read {path} ({error.strerror}): correct the config") from error

    def switch_off(self, stage: str, reason: Off) -> str:
        """Gives the reason in the words that `status` shows."""
        self.off[stage] = str(reason).removeprefix(_for_want_of(stage))
        return self.off[stage]

    def changed(self, stage: str, year: int | None) -> None:
        """The planner has altered these results."""
        self._any.pop(stage, None)
        for key in {(stage, year), (stage, None)}:
            self.tracer.memory.digests.pop(key, None)
            self.tracer.release(key)

    @fact
    def _observed(self, year: int) -> str | None:
        return self.snapshot.optical.digests.get(year)

    @fact
    def _passed(self, year: int) -> str | None:
        return self.snapshot.radar.digests.get(year)

    @fact
    def _has_results(self, stage: str) -> bool:
        if stage not in self._any:
            self._any[stage] = Results(self.state, self.tile.name).any_usable(stage, self.versions.get(stage))
        return self._any[stage]

    @fact
    def _digest(self, stage: str, year: int | None) -> str:
        digests = self.tracer.memory.digests
        if (stage, year) not in digests:
            digests[stage, year] = digest(
                {key: each.digest for key, each in self._usable(stage, year).items()}
            )
        return digests[stage, year]

    def _usable(self, stage: str, year: int | None) -> dict[Key, Result]:
        return self.tracer.hold(
            (stage, year),
            lambda: Results(self.state, self.tile.name).usable(stage, year, self.versions.get(stage)),
        )


@dataclass(frozen=True)
class Task:
    """One result to be made by calling `job(out, **inputs, **hints)`.

    A job writes its files below `out/products` or `out/work`, and returns data that JSON can hold. It runs
    again when the digest of `inputs` changes, so they must decide its result. `hints` say how to get there.
    An `inline` job is too light to be worth sending to a worker.

    A job `in_blocks` is given `Blocks` in place of `out`, and reads pixels only in the steps that it gives
    them. It returns a `Gather`, which is then called with `out`.

    Tasks that read much the same may name one `batch`. Those of them that are stale are then made together,
    by `job(blocks, inputs, **hints)` with a list of their only inputs. It gives a `Gather` for each in turn.
    A result must not depend on the others in its batch.
    """

    key: Key
    job: Callable[..., Any]
    inputs: Mapping[str, Any]
    hints: Mapping[str, Any] = field(default_factory=dict)
    inline: bool = False
    in_blocks: bool = False
    batch: Hashable = None


@dataclass(frozen=True)
class Stage:
    """Raise `version` with any change to the code that changes the results.

    `name` is that of a table in the config, or for a step of such a stage, that name, a dot and its own.
    `needs` names the stages whose results its plan reads, or gives those names for a tile. They run before
    it. `plan` takes a view. If the stage is `yearly` it takes a year too, with which its tasks' keys begin. A
    "note" in the value of the result `WHOLE` shows in `status`. With `findings`, each result's value is a
    list of findings of that kind, about the result's key.
    """

    name: str
    version: int
    plan: Callable[[View], Iterable[Task]] | Callable[[View, int], Iterable[Task]]
    needs: Sequence[str] | Callable[[Tile], Sequence[str]] = ()
    yearly: bool = False
    findings: str | None = None
    # Its results only save later stages time, so its failure holds up no alert.
    optional: bool = False
    # Its plan gives the next step of a long task, and is asked again until it gives nothing new.
    stepwise: bool = False
    # It takes radar too. Any other stage knows nothing of it.
    radar: bool = False

    def years_of(self, view: View) -> range:
        return view.all_years() if self.radar else view.years()

    def needs_on(self, tile: Tile) -> Sequence[str]:
        return self.needs(tile) if callable(self.needs) else self.needs

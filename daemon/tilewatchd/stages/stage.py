"""The interface between stages and the planner."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tilewatchd.stages.view import View


@dataclass(frozen=True)
class Task:
    """One result to be made by calling `job(out, **inputs, **hints)`.

    A job writes its files below `out/products` or `out/work`, and returns data that JSON can hold. It runs
    again when the digest of `inputs` changes, so they must decide its result. `hints` say how to get there.
    An `inline` job is too light to be worth sending to a worker.
    """

    key: str
    job: Callable[..., Any]
    inputs: Mapping[str, Any]
    hints: Mapping[str, Any] = field(default_factory=dict)
    inline: bool = False


@dataclass(frozen=True)
class Stage:
    """Raise `version` with any change to the code that changes the results.

    `name` is that of a table in the config, or for a step of such a stage, that name, a dot and its own.
    `plan` takes a view. If the stage is `yearly` it takes a year too, with which its tasks' keys begin.
    A "note" in the value of the result whose key is empty shows in `status`.
    With `findings`, each result's value is a list of findings of that kind, about the result's key.
    """

    name: str
    version: int
    plan: Callable[[View], Iterable[Task]] | Callable[[View, int], Iterable[Task]]
    yearly: bool = False
    findings: str | None = None
    # Its results only save later stages time, so its failure holds up no alert.
    optional: bool = False
    # Its plan gives the next step of a long task, and is asked again until it gives nothing new.
    stepwise: bool = False

"""Remembering what a plan read, so that it need not be made again until some of that has changed.

This is what keeps the cost of a new granule from growing with the tile's history. A function of a view is
traced: the calls that it made are kept with their answers, and while they give the same answers, so would it.
So such a function must reach whatever can change through `fact`, `remembered` and `derived` functions alone,
and nobody may alter what they return.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

from tilewatchd.store.digests import digest

_Function = TypeVar("_Function", bound=Callable[..., Any])
_T = TypeVar("_T")
_Call = tuple[Callable[..., Any], tuple[Hashable, ...]]
Trace = dict[_Call, Any]

_HELD = 160  # large values, each a year's worth: what the stages share of twenty years


@dataclass
class Memory:
    """What outlives a pass over a tile. It is small.

    `plans` has the trace of each stage's year that is up to date, and `digests` the digest of its results.
    """

    answers: dict[_Call, tuple[Any, Trace]] = field(default_factory=dict)
    plans: dict[tuple[str, int | None], Trace] = field(default_factory=dict)
    digests: dict[tuple[str, int | None], str] = field(default_factory=dict)


class Tracer:
    """For one pass, in one thread."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self.checked: set[_Call] = set()
        self._traces: list[Trace] = [{}]
        self._large: OrderedDict[Hashable, Any] = OrderedDict()

    def note(self, call: _Call, answer: _T) -> _T:
        self._traces[-1][call] = answer
        return answer

    @contextmanager
    def tracing(self) -> Iterator[Trace]:
        """The calls made meanwhile go into a trace of their own, and not into the caller's."""
        self._traces.append({})
        try:
            yield self._traces[-1]
        finally:
            self._traces.pop()

    def holds(self, trace: Trace, view: object) -> bool:
        with self.tracing():
            try:
                return all(call(view, *arguments) == answer for (call, arguments), answer in trace.items())
            except Exception:
                return False  # the traced function will meet the same error, and it is its to handle

    def hold(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """Keep a large value for as long as it is in frequent use."""
        if key not in self._large:
            self._large[key] = make()
            if len(self._large) > _HELD:
                self._large.popitem(last=False)
        self._large.move_to_end(key)
        return cast(_T, self._large[key])

    def release(self, key: Hashable) -> None:
        self._large.pop(key, None)


def fact(function: _Function) -> _Function:
    """For what is cheap enough to ask each time."""

    @wraps(function)
    def call(view: Any, *arguments: Hashable) -> Any:
        return view.tracer.note((call, arguments), function(view, *arguments))

    return cast(_Function, call)


def remembered(function: _Function) -> _Function:
    """For a small answer. If it comes out the same again, those who asked for it are not disturbed."""

    @wraps(function)
    def call(view: Any, *arguments: Hashable) -> Any:
        tracer, key = view.tracer, (call, arguments)
        answers = tracer.memory.answers
        if key not in tracer.checked and not (key in answers and tracer.holds(answers[key][1], view)):
            with tracer.tracing() as trace:
                answers[key] = function(view, *arguments), trace
        tracer.checked.add(key)
        return tracer.note(key, answers[key][0])

    return cast(_Function, call)


def derived(function: _Function) -> _Function:
    """For a large answer, of which only the digest is remembered."""

    @remembered
    def answer_digest(view: Any, *arguments: Hashable) -> str:
        value = function(view, *arguments)
        return digest(view.tracer.hold((function, arguments), lambda: value))

    @wraps(function)
    def call(view: Any, *arguments: Hashable) -> Any:
        answer_digest(view, *arguments)
        with view.tracer.tracing():
            return view.tracer.hold((function, arguments), lambda: function(view, *arguments))

    call.answer_digest = answer_digest  # type: ignore[attr-defined]
    return cast(_Function, call)


def digest_of(function: Callable[..., Any], view: object, *arguments: Hashable) -> str:
    """The digest of a `derived` function's answer, which is usually known without working it out."""
    return cast(str, function.answer_digest(view, *arguments))  # type: ignore[attr-defined]

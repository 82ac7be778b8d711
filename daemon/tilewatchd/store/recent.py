"""The pixels that this process read last, since one image is read by many jobs in a row.

Whatever is held here must be named by its content, so that it cannot go stale. Nobody may write to it.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, cast

import numpy as np

_T = TypeVar("_T")

_HELD_BYTES = 200e6  # the pixel test's 21 images of 545 x 545 pixels, and as many again
_OVERHEAD = 1000  # Python's bytes for each array, which outweigh the pixels of a tiny tile


class _Recent:
    def __init__(self) -> None:
        self._held: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def get(self, key: Hashable) -> Any:
        """None if it is not held."""
        with self._lock:
            if key not in self._held:
                return None
            self._held.move_to_end(key)
            return self._held[key][0]

    def put(self, key: Hashable, value: _T) -> _T:
        with self._lock:
            if key not in self._held:
                self._held[key] = value, _size(value)
                self._bytes += self._held[key][1]
            while self._bytes > _HELD_BYTES:
                self._bytes -= self._held.popitem(last=False)[1][1]
        return value

    def recall(self, make: Callable[..., _T], *arguments: Any) -> _T:
        """What `make(*arguments)` gives, or gave a short while ago. An argument may be a window."""
        key = make, *map(_hashable, arguments)
        held = self.get(key)
        return self.put(key, make(*arguments)) if held is None else cast(_T, held)


def _hashable(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return tuple((each.start, each.stop) if isinstance(each, slice) else each for each in argument)
    return argument


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes + _OVERHEAD
    if is_dataclass(value):
        return sum(_size(getattr(value, each.name)) for each in fields(value))
    return sum(map(_size, value.values())) if isinstance(value, Mapping) else 0


RECENT = _Recent()

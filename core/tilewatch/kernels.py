"""Compiled loops. numba is loaded when the first one runs, since that takes 0.2 s."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CACHE_LINE = 64  # bytes


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    @cached_property
    def _compiled(self) -> Any:
        try:
            return self._jit(cache=True)
        except RuntimeError:  # no folder can be written to
            return self._jit()

    @cached_property
    def _numba_type_(self) -> Any:
        """What numba asks for when one kernel calls another. That needs no way in from Python."""
        return self._inner._numba_type_

    @cached_property
    def _inner(self) -> Any:
        return self._jit(no_cpython_wrapper=True)

    def _jit(self, **options: bool) -> Any:
        import numba

        always = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        return cast(Any, numba.njit)(**always, **options)(self._function)


def kernel(function: _Function) -> _Function:
    """Compile a hot loop, and keep the machine code on disk for the next start. It takes no keywords."""
    return cast(_Function, update_wrapper(_Kernel(function), function))


def aligned(dtype: DTypeLike, count: int = 1) -> Any:
    """Room for a kernel to work in, which begins on a cache line. A load across two lines counts double."""
    size = np.dtype(dtype).itemsize * count
    room = np.empty(size + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:size].view(dtype)

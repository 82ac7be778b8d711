"""Compiled loops. Importing numba is slow, so only the modules that hold such loops import this."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a hot loop, and keep the machine code on disk for the next start."""
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # no folder can be written to
        return cast(_Function, numba.njit(nogil=True, error_model="numpy")(function))

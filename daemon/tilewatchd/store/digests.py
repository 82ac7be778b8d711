"""Short names for content, by which the daemon tells what has changed."""

import datetime as dt
import hashlib
import json
import time
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tilewatchd.errors import Damaged

_TRUSTED_SECONDS = 86_400  # for which a file that was checked, and has not been written to, is not read again
_LENGTH = 32  # hex digits of SHA-256


def digest(value: object) -> str:
    """Of plain data, settings, dates, and objects that have a `digest` of their own.

    Paths are refused: a state folder may move, and that must not make anything stale. Nor may a new name
    for a field, or a new setting that keeps its default, so neither counts.

    >>> digest({"a": 1, "b": 2}) == digest({"b": 2, "a": 1}) != digest({"a": 1})
    True
    """
    return text_digest(_ENCODER.encode(value))


def text_digest(text: str) -> str:
    """That of a file with this text."""
    return hashlib.sha256(text.encode()).hexdigest()[:_LENGTH]


def _plain(value: Any) -> object:
    if hasattr(value, "digest"):
        return value.digest
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_defaults=True)
    if is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, each.name) for each in fields(value)]
    raise TypeError(f"a {type(value).__name__} cannot be part of a digest")


_ENCODER = json.JSONEncoder(default=_plain, sort_keys=True)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_LENGTH]


def recent_digest(path: Path) -> str:
    """As `file_digest`, for a file that many jobs read."""
    status = path.stat()
    return _remembered(
        path, status.st_ino, status.st_size, status.st_ctime_ns, time.time() // _TRUSTED_SECONDS
    )


@lru_cache(maxsize=4096)
def _remembered(path: Path, *signs_of_change: float) -> str:
    return file_digest(path)


def checked(path: Path, expected: str) -> Path:
    """The path, if the file has that digest."""
    with suppress(FileNotFoundError):
        if recent_digest(path) == expected:
            return path
    raise Damaged(path)

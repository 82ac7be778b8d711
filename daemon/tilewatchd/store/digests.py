"""Short names for content, by which the daemon tells what has changed."""

import datetime as dt
import hashlib
import json
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

_LENGTH = 32  # hex digits of SHA-256


def digest(value: object) -> str:
    """Of plain data, settings, dates, and objects that have a `digest` of their own.

    Paths are refused: a state folder may move, and that must not make anything stale. Nor may a new name
    for a field, or a new setting that keeps its default, so neither counts.

    >>> digest({"a": 1, "b": 2}) == digest({"b": 2, "a": 1}) != digest({"a": 1})
    True
    """
    return hashlib.sha256(_ENCODER.encode(value).encode()).hexdigest()[:_LENGTH]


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

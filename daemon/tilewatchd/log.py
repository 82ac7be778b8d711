"""The log. structlog is loaded with the first line, since that takes a third of a quick command's time."""

import sys
from collections.abc import Callable
from typing import Any


class _Log:
    def __init__(self) -> None:
        self._set_up: Callable[[], None] | None = None

    def set_up_by(self, configure: Callable[[], None]) -> None:
        """At once if structlog is loaded, and otherwise just before the first line."""
        self._set_up = configure
        if "structlog" in sys.modules:
            self._load()

    def _load(self) -> Any:
        import structlog

        if self._set_up:
            self._set_up()
            self._set_up = None
        return structlog.get_logger()

    def __getattr__(self, level: str) -> Any:
        if level.startswith("_"):
            raise AttributeError(level)
        return getattr(self._load(), level)


log = _Log()

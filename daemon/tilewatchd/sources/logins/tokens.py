"""A token that many threads share. Services limit logins, so a new one is asked for as rarely as can be."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from tilewatchd.errors import LoginRefused

_MARGIN = 60  # seconds before its expiry at which a token is replaced
_REST = 900  # seconds after a login that was of no use, so as not to get the account locked


@dataclass
class Token:
    value: str = field(repr=False)
    expires: float = math.inf
    refresh: str | None = field(default=None, repr=False)
    issued: float = field(default_factory=time.time)
    has_worked: bool = False

    @property
    def fresh(self) -> bool:
        return time.time() < self.expires - min(_MARGIN, (self.expires - self.issued) / 2)

    def give_up(self) -> bool:
        """Call this when it has been turned away. False if a new one would do no better."""
        if self.has_worked or time.time() - self.issued > _REST:
            self.expires = 0
        return not self.fresh


class Keeper:
    """`obtain` is given the last token, if there was one."""

    def __init__(self, obtain: Callable[[Token | None], Token]) -> None:
        self._obtain, self._lock = obtain, threading.Lock()
        self._token: Token | None = None
        self._refusal, self._refused_at = "", -math.inf

    def get(self) -> Token:
        with self._lock:
            if self._token and self._token.fresh:
                return self._token
            if time.monotonic() - self._refused_at < _REST:
                raise LoginRefused(self._refusal)
            try:
                self._token = self._obtain(self._token)
            except LoginRefused as error:
                self._refusal, self._refused_at = str(error), time.monotonic()
                raise
            return self._token

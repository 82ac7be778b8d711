"""What all logins share: their interface, the hosts that may see their credentials, and tokens.

Services limit logins, so all threads share one token, and a new one is asked for as rarely as can be.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import requests
from urllib3.util import parse_url

from tilewatchd.config.secrets import require_secret
from tilewatchd.errors import LoginRefused

_MARGIN = 60  # seconds before its expiry at which a token is replaced
_REST = 900  # seconds after a login that was of no use, so as not to get the account locked


def origin(url: str) -> str:
    """Parsed as the HTTP client does it, since other parsers can find another host in the same address.

    >>> origin("HTTPS://user@Example.org/a"), origin("http://a.org\\\\@b.org/")
    ('https://example.org:443', 'http://a.org:80')
    """
    try:
        parts = parse_url(url)
    except ValueError:
        return ""
    return f"{parts.scheme}://{parts.host}:{parts.port or (443 if parts.scheme == 'https' else 80)}"


@dataclass(frozen=True)
class Hosts:
    """The hosts in `domains`, over HTTPS only, and the servers that the config names.

    >>> own = Hosts(["example.org"])
    >>> [each in own for each in ("https://a.example.org/", "http://a.example.org/", "https://anexample.org/")]
    [True, False, False]
    """

    domains: Sequence[str]
    named: Sequence[str] = ()

    def __contains__(self, url: str) -> bool:
        server = origin(url)
        if server.startswith("https://") and any(
            server.replace("://", ".").endswith(f".{domain}:443") for domain in self.domains
        ):
            return True
        return server in map(origin, self.named)


def login_address(configured: str | None, url: str, domains: Sequence[str], usual: str) -> str:
    """A service whose address has been replaced is logged into at that address too, under the usual path."""
    if configured or url in Hosts(domains):
        return (configured or usual).rstrip("/")
    return origin(url) + (parse_url(usual).path or "")


@dataclass
class Token:
    value: str = field(repr=False)
    expires: float = math.inf
    refresh: str | None = field(default=None, repr=False)
    issued: float = field(default_factory=time.time)
    has_worked: bool = False
    trial: threading.Lock = field(default_factory=threading.Lock, repr=False, compare=False)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Until it has worked, one request at a time carries it: only so does a refusal show it to be bad."""
        with self.trial:
            if not self.has_worked:
                yield
                return
        yield

    @property
    def fresh(self) -> bool:
        return time.time() < self.expires - min(_MARGIN, (self.expires - self.issued) / 2)

    def give_up(self) -> bool:
        """Call this when it has been turned away. False if a new one would do no better."""
        if self.has_worked or time.time() - self.issued > _REST:
            self.expires = 0
        return not self.fresh


@dataclass(frozen=True, repr=False)
class Grant:
    """What to send for one address, and the token that it rests on."""

    url: str
    headers: Mapping[str, str] = field(default_factory=dict)
    token: Token | None = None


def bearer(url: str, token: Token) -> Grant:
    return Grant(url, {"Authorization": f"Bearer {token.value}"}, token)


class Login:
    """This base sends nothing."""

    def grant(self, url: str) -> Grant:
        return Grant(url)

    def turned_away(self, grant: Grant, response: requests.Response) -> bool:
        """Whether the answer asks for a login, or for a better one."""
        return grant.token is not None and response.status_code == 401

    def renew(self, grant: Grant) -> bool:
        """Whether the next grant may fare better."""
        return grant.token is not None and grant.token.give_up()

    def check(self, grant: Grant, response: requests.Response) -> None:
        """Raise if this login can explain an answer better than its status does."""


@dataclass(frozen=True)
class FixedToken(Login):
    secret: str
    hosts: Hosts

    def grant(self, url: str) -> Grant:
        return bearer(url, Token(require_secret(self.secret))) if url in self.hosts else Grant(url)

    def check(self, grant: Grant, response: requests.Response) -> None:
        if self.turned_away(grant, response):
            raise LoginRefused(f"the catalog refuses the token in {self.secret}: put a current one there")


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

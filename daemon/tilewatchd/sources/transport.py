"""HTTP for catalogs and downloads: time-outs, retries, and redirects that carry no credential astray."""

import json
import math
import random
import re
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from importlib.metadata import version
from typing import Any
from urllib.parse import urljoin, urlsplit

import requests
import urllib3
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from tilewatchd.errors import SourceDown, SourceError, Stopping
from tilewatchd.sources.logins.login import Login, origin
from tilewatchd.sources.network import Blocked, login_wanted, obstacle, open_session, options_for

TRIES = 4  # for a brief fault. A longer one is left to the next poll.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 300
_MOST_REDIRECTS = 12  # a login by redirect takes about five
_CHUNK, _LONGEST_ANSWER = 2**18, 2**28  # bytes
_TRICKLE = 10  # time-outs
BrokenOff = urllib3.exceptions.HTTPError
_BUSY = (408, 429, 500, 502, 503, 504)


class Refused(SourceError):
    """The server answered with an error."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Failing(Refused, SourceDown):
    """The server's own error, as it gives in an outage. It may also be how it refuses this one request."""


class Pace:
    """Keeps the requests of any number of threads so many seconds apart."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._lock = threading.Lock()
        self._last = -math.inf

    def wait(self) -> None:
        with self._lock:
            time.sleep(max(self._last + self._seconds - time.monotonic(), 0))
            self._last = time.monotonic()


def public(url: str) -> str:
    """An address without its user and query, where signatures travel.

    >>> public("https://me:secret@example.org/a.tif?sig=123")
    'https://example.org/a.tif'
    """
    return re.sub(r"(?<=//)[^/]*@", "", re.split(r"[?#]", url)[0])


class Transport:
    def __init__(self, timeout: float, stop: threading.Event, login: Login | None = None) -> None:
        self._timeout, self._stop, self._login = timeout, stop, login or Login()
        self.pace: Pace | None = None
        self._session = open_session()
        self._session.headers["User-Agent"] = f"tilewatch/{version('tilewatch')}"

    def json(self, url: str, method: str = "GET", **options: Any) -> tuple[Any, Mapping[str, str]]:
        """The body and the headers."""
        for attempt in range(TRIES):
            try:
                with self.request(url, method, **options) as response:
                    content = self._whole(response)
                return json.loads(content), response.headers
            except BrokenOff as error:
                fault = self.unreachable(url, error)
                self.pause(attempt)
            except ValueError:
                kind = "a web page" if content.lstrip()[:1] == b"<" else "something else"
                raise SourceError(
                    f"{public(url)} sent {kind} instead of JSON: check the source's url"
                ) from None
        raise fault

    def _whole(self, response: requests.Response) -> bytearray:
        """A time-out alone would never end an answer that trickles."""
        content, deadline = bytearray(), time.monotonic() + _TRICKLE * self._timeout
        for chunk in self.chunks(response):
            content += chunk
            if time.monotonic() > deadline or len(content) > _LONGEST_ANSWER:
                raise SourceDown(f"{public(response.url)} never ends its answer: check the source's url")
        return content

    def chunks(self, response: requests.Response) -> Iterator[bytes]:
        """The body as it comes, so that what came before a break is not lost with it."""
        while chunk := response.raw.read1(_CHUNK, decode_content=True):
            self.check_stop()
            yield chunk

    def request(
        self, url: str, method: str = "GET", private: bool = False, **options: Any
    ) -> requests.Response:
        """A successful answer, its body unread. Whatever may pass is tried again first.

        `options` are those of requests. If they hold a secret, `private` keeps them from any other host.
        """
        for attempt in range(TRIES):
            wait = None
            try:
                response = self._follow(url, method, private, options)
            except (requests.RequestException, BrokenOff) as error:
                # After a redirect, it is the last host that failed.
                failed = getattr(getattr(error, "request", None), "url", None) or url
                fault: SourceError = self.unreachable(failed, error)
                if isinstance(fault, Blocked):
                    break
            else:
                if response.ok:
                    return response
                with response:
                    fault, wait = _refusal(response), _retry_after(response)
                if response.status_code not in _BUSY or (wait or 0) > _LONGEST_PAUSE:
                    break
            if attempt + 1 < TRIES:
                self.pause(attempt, wait)
        raise fault

    def _follow(self, url: str, method: str, private: bool, options: dict[str, Any]) -> requests.Response:
        for _ in range(_MOST_REDIRECTS):
            response = self._send(url, method, options)
            if not response.is_redirect:
                return response
            response.close()
            target = urljoin(url, response.headers["Location"])
            options = options | {"params": None}
            if response.status_code == 303:
                method, options = "GET", options | {"json": None, "data": None}
            if private and origin(target) != origin(url):
                raise SourceDown(
                    f"{public(url)} sends a login on to another host: check the source's login_url"
                )
            url = target
        raise SourceDown(f"{public(url)} redirects without end: check the account's login")

    def _send(self, url: str, method: str, options: dict[str, Any]) -> requests.Response:
        """One hop. The login is asked at each, so that its credentials follow no redirect."""
        if not re.match(r"https?://[^/\s]", url, re.IGNORECASE):
            raise SourceError(f"{public(url)!r} is not a web address, and a catalog may name no other kind")
        # Files are fetched side by side, so a request may meet the end of more than one token.
        for left in reversed(range(TRIES)):
            self.check_stop()
            if self.pace:
                self.pace.wait()
            grant = self._login.grant(url)
            sent: Any = options | {"headers": {**(options.get("headers") or {}), **grant.headers}}
            sent |= options_for(grant.url)
            with grant.token.in_use() if grant.token else nullcontext():
                response = self._session.request(
                    method, grant.url, timeout=self._timeout, allow_redirects=False, stream=True, **sent
                )
                turned_away = self._login.turned_away(grant, response)
                if grant.token and response.ok and not turned_away:
                    grant.token.has_worked = True
            if not turned_away or not left or not self._login.renew(grant):
                break
            response.close()
        try:
            self._login.check(grant, response)
        except SourceError:
            response.close()
            raise
        return response

    def unreachable(self, url: str, error: Exception) -> SourceDown:
        """requests' own messages quote the whole address, so they are never passed on."""
        if known := obstacle(url, error):
            return known
        if isinstance(error, requests.Timeout) or "timed out" in str(error):
            cause = f"was silent for {self._timeout:g} s"
        elif isinstance(error, requests.exceptions.SSLError):
            cause = "failed to set up a secure connection"
        elif "NewConnectionError" in str(error) or "NameResolutionError" in str(error):
            cause = "cannot be reached"
        else:
            cause = "broke off its answer"
        return SourceDown(f"{urlsplit(public(url)).netloc} {cause}: check the network and the source's url")

    def pause(self, attempt: int, at_least: float | None = None) -> None:
        self._stop.wait((at_least or 0) + _FIRST_PAUSE * 2**attempt * random.uniform(0.5, 1))
        self.check_stop()

    def check_stop(self) -> None:
        if self._stop.is_set():
            raise Stopping


def excerpt(response: requests.Response) -> str:
    """The start of an error's body."""
    with suppress(BrokenOff):
        return str(response.raw.read(2**16, decode_content=True).decode(errors="replace"))
    return ""


def _refusal(response: requests.Response) -> SourceError:
    status = response.status_code
    answer = f"{public(response.url)} answered {status} {response.reason}"
    if status == 407:
        return login_wanted(response.url)
    if status in (429, 503):
        return SourceDown(f"{answer}: the service is busy, and will be asked again later")
    if status in (401, 403):
        return Refused(f"{answer}: check the source's login", status)
    if status == 408 or status >= 500:
        return Failing(f"{answer}: the service is failing, and will be asked again later", status)
    return Refused(f"{answer}: check the address", status)


def _retry_after(response: requests.Response) -> float | None:
    """urllib3 reads the header, but does not do the retrying: a stop must be able to cut a pause short."""
    with suppress(InvalidHeader):
        return Retry().parse_retry_after(response.headers.get("Retry-After", ""))
    return None

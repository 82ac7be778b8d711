"""Earthdata Login: a token of the user's, or one that their password obtains."""

import base64
import datetime as dt
import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import urljoin, urlsplit

import requests

from tilewatchd.config.secrets import find_account, find_secret
from tilewatchd.config.sources import EARTHDATA_LOGIN
from tilewatchd.errors import LoginRefused
from tilewatchd.sources.logins.login import Grant, Hosts, Keeper, Login, Token, bearer, login_address, origin
from tilewatchd.sources.remote import understood
from tilewatchd.sources.transport import Refused, Transport, excerpt

DOMAINS = (
    "earthdata.nasa.gov",
    "earthdatacloud.nasa.gov",
    "eosdis.nasa.gov",
    "asdc.larc.nasa.gov",
    "asf.alaska.edu",
)
_TOKEN, _USER, _PASSWORD = "EARTHDATA_TOKEN", "EARTHDATA_USERNAME", "EARTHDATA_PASSWORD"
_WRONG_PASSWORD = f"Earthdata Login refuses the password: check {_USER} and {_PASSWORD}, or netrc"


def token_expiry(token: str) -> float:
    """Earthdata's tokens are JSON Web Tokens, which say when they end. Infinite for any other kind."""
    with suppress(LookupError, TypeError, ValueError):
        return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    return math.inf


class EarthdataLogin(Login):
    """For downloads only: a search needs no login, and fails with an expired one."""

    def __init__(self, transport: Transport, url: str, login_url: str | None, trusted: Sequence[str]) -> None:
        self._transport = transport
        self._url = login_address(login_url, url, DOMAINS, EARTHDATA_LOGIN)
        self._hosts = Hosts(DOMAINS, [url, *trusted])
        self._keeper = Keeper(self._obtain)
        # Open data needs no password, so none is used before a server has asked.
        self._asked = False

    def _account(self) -> tuple[str, str] | None:
        return find_account(_USER, _PASSWORD, urlsplit(self._url).hostname or "")

    def _is_login_page(self, url: str) -> bool:
        return origin(url) == origin(self._url) and urlsplit(url).path.startswith("/oauth/authorize")

    def grant(self, url: str) -> Grant:
        if self._is_login_page(url):
            # Some archives take no token, and send us here. Cookies then keep the session.
            return Grant(url, _basic(account) if (account := self._account()) else {})
        if url not in self._hosts:
            return Grant(url)
        if self._asked:
            return bearer(url, self._keeper.get())
        token = find_secret(_TOKEN)
        return bearer(url, Token(token.strip())) if token else Grant(url)

    def turned_away(self, grant: Grant, response: requests.Response) -> bool:
        if response.is_redirect:
            return self._is_login_page(urljoin(grant.url, response.headers["Location"]))
        return response.status_code == 401 and grant.url in self._hosts

    def renew(self, grant: Grant) -> bool:
        if self._is_login_page(grant.url) or not self._account():
            return False
        if grant.token is None or not self._asked or grant.token.value == find_secret(_TOKEN):
            self._asked = True
            return True
        return grant.token.give_up()

    def check(self, grant: Grant, response: requests.Response) -> None:
        if response.status_code in (401, 403) and "eula" in (text := excerpt(response)).lower():
            found = re.search(r"https?://[^\s\"'<>]*(?:approve_app|eula)[^\s\"'<>]*", text, re.IGNORECASE)
            with suppress(LookupError, TypeError, ValueError):
                found = re.match(r"https?://\S+", json.loads(text)["resolution_url"])
            page = found[0] if found else f"{self._url}/profile"
            raise Refused(f"the account has not accepted this product's licence: accept it at {page}", 403)
        if self._is_login_page(grant.url) and response.status_code == 401:
            raise LoginRefused(_WRONG_PASSWORD)
        if self.turned_away(grant, response) and not self._account():
            raise LoginRefused(self._what_is_missing())

    def _what_is_missing(self) -> str:
        token = find_secret(_TOKEN)
        if token is None:
            return (
                f"downloads need an Earthdata login, which is free at {self._url}: set {_TOKEN}, or {_USER}"
                f" and {_PASSWORD}, or add the login host to netrc"
            )
        expiry, fault = token_expiry(token), "is refused, and may have expired"
        if 0 < expiry < dt.datetime.now(dt.UTC).timestamp():
            fault = f"expired on {dt.datetime.fromtimestamp(expiry, dt.UTC).date()}"
        return f"{_TOKEN} {fault}: make a new one at {self._url}, or set {_USER} and {_PASSWORD} instead"

    def _obtain(self, last: Token | None) -> Token:
        url, account = f"{self._url}/api/users/find_or_create_token", self._account()
        if account is None:
            raise LoginRefused(self._what_is_missing())
        try:
            answer, _ = self._transport.json(url, "POST", private=True, headers=_basic(account))
        except Refused as error:
            if error.status in (400, 401, 403):
                raise LoginRefused(_WRONG_PASSWORD) from None
            raise
        with understood(url):
            # It may be an old token with minutes left. Being turned away tells when it is over.
            return Token(answer["access_token"])


def _basic(account: tuple[str, str]) -> dict[str, str]:
    return {"Authorization": "Basic " + base64.b64encode(":".join(account).encode()).decode()}

"""The Copernicus Data Space's token, which is refreshed rather than replaced: each login takes a session."""

import time
from contextlib import suppress
from urllib.parse import urlsplit

import requests

from tilewatchd.config.secrets import find_account
from tilewatchd.errors import LoginRefused
from tilewatchd.sources.logins.login import Grant, Hosts, Keeper, Login, Token, bearer
from tilewatchd.sources.remote import understood
from tilewatchd.sources.transport import Refused, Transport

DOMAINS = ("dataspace.copernicus.eu",)
LOGIN_URL = "https://identity.dataspace.copernicus.eu/auth/realms/CDSE/protocol/openid-connect/token"
_USER, _PASSWORD = "CDSE_USERNAME", "CDSE_PASSWORD"


class CopernicusLogin(Login):
    def __init__(self, keeper: Keeper, hosts: Hosts) -> None:
        self._keeper, self._hosts = keeper, hosts

    def grant(self, url: str) -> Grant:
        return bearer(url, self._keeper.get()) if url in self._hosts else Grant(url)

    def check(self, grant: Grant, response: requests.Response) -> None:
        if self.turned_away(grant, response):
            raise LoginRefused(
                "Copernicus refuses a token that it has just issued: check the account's status"
            )


def obtain(transport: Transport, url: str, last: Token | None) -> Token:
    if last and last.refresh:
        with suppress(Refused):  # a refresh token lasts an hour
            return _ask(transport, url, grant_type="refresh_token", refresh_token=last.refresh)
    account = find_account(_USER, _PASSWORD, urlsplit(url).hostname or "")
    if account is None:
        raise LoginRefused(
            f"downloads need a Copernicus account, which is free: set {_USER} and {_PASSWORD},"
            ' or use kind = "planetary-computer", which needs none'
        )
    try:
        return _ask(transport, url, grant_type="password", username=account[0], password=account[1])
    except Refused as error:
        if error.status not in (400, 401, 403):
            raise
        raise LoginRefused(
            f"Copernicus refuses the login: check {_USER} and {_PASSWORD}, that the account has no second"
            " factor, and that it is not at its limit of open sessions"
        ) from None


def _ask(transport: Transport, url: str, **form: str) -> Token:
    asked = time.time()
    answer, _ = transport.json(url, "POST", private=True, data=form | {"client_id": "cdse-public"})
    with understood(url):
        return Token(answer["access_token"], asked + answer["expires_in"], answer.get("refresh_token"))

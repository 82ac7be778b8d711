"""Planetary Computer's signatures. They need no account, but last under an hour, so are added at download."""

from functools import partial
from urllib.parse import quote, urlsplit

import requests

from tilewatchd.sources.logins.login import Grant, Hosts, Keeper, Login, Token
from tilewatchd.sources.remote import moment, understood
from tilewatchd.sources.transport import Transport, public

DOMAINS = ("planetarycomputer.microsoft.com",)
LOGIN_URL = "https://planetarycomputer.microsoft.com/api/sas/v1/token"
_STORAGE = Hosts(["blob.core.windows.net"])


class PlanetaryLogin(Login):
    def __init__(self, transport: Transport, url: str, named: Hosts) -> None:
        self._transport, self._url, self._named = transport, url, named
        self._keepers: dict[str, Keeper] = {}

    def grant(self, url: str) -> Grant:
        address = urlsplit(url)
        # A store that is not Azure's own has the account in the path, and not in the host's name.
        place = [(address.hostname or "").split(".")[0]] * (url in _STORAGE) + address.path.split("/")[1:]
        if len(place) < 3 or not (url in _STORAGE or url in self._named):
            return Grant(url)
        container = "/".join(quote(part, safe="") for part in place[:2])
        token = self._keepers.setdefault(container, Keeper(partial(self._obtain, container))).get()
        return Grant(f"{public(url)}?{token.value}", token=token)

    def turned_away(self, grant: Grant, response: requests.Response) -> bool:
        return grant.token is not None and response.status_code in (401, 403)

    def _obtain(self, container: str, last: Token | None) -> Token:
        answer, _ = self._transport.json(f"{self._url}/{container}")
        with understood(self._url):
            return Token(answer["token"], moment(answer["msft:expiry"]).timestamp())

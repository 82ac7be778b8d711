"""What the transport asks of a login, at each hop of each request."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import requests

from tilewatchd.config.secrets import require_secret
from tilewatchd.errors import LoginRefused
from tilewatchd.sources.logins.hosts import Hosts
from tilewatchd.sources.logins.tokens import Token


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

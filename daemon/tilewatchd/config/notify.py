"""The `[notify.NAME]` and `[[silence]]` tables."""

import datetime as dt
import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tilewatchd.config.fields import Listed, Seconds, SecretName, Table, Url, one_of
from tilewatchd.config.zones import zone_name

KINDS = ("trend", "break", "shift", "drift", "source", "condition", "season")
_UNASKED = KINDS[:-1]  # a field left fallow is news only to some
SEVERITIES = ("info", "warning", "critical")


def _address(text: str) -> str:
    mailbox = r"[^@\s<>,;]+@[^@\s<>,;]+"
    if not re.fullmatch(rf"{mailbox}|[^<>@\r\n]*<{mailbox}>", text):
        raise ValueError(f"{text!r} is not one e-mail address: write it like ops@example.org")
    return text


def _moment(value: Any) -> dt.datetime:
    """A date means its start, and a time with no zone is in UTC."""
    try:
        moment = dt.datetime.fromisoformat(str(value).strip() if isinstance(value, str | dt.date) else "")
    except ValueError:
        raise ValueError(f"{value} is not a date: write it like 2030-01-31 or 2030-01-31T18:00:00Z") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)


Address = Annotated[str, AfterValidator(_address)]
Moment = Annotated[dt.datetime, BeforeValidator(_moment)]
Kind = Annotated[str, one_of(KINDS, "kind of alert")]
ZoneName = Annotated[str, BeforeValidator(zone_name)]


class Silence(Table):
    notifier: str | None = None
    tile: str | None = None
    kind: Kind | None = None
    until: Moment

    def covers(self, notifier: str, tile: str | None, kind: str, now: dt.datetime) -> bool:
        pairs = (self.notifier, notifier), (self.tile, tile), (self.kind, kind)
        return now < self.until and all(own in (None, other) for own, other in pairs)


class _Notifier(Table):
    timeout: Seconds = 30.0
    tiles: Annotated[tuple[str, ...], Listed] | None = None
    kinds: Annotated[tuple[Kind, ...], Listed] = _UNASKED
    zones: Annotated[tuple[ZoneName, ...], Listed] | None = Field(None, min_length=1)
    losses_only: bool = False
    min_severity: Annotated[str, one_of(SEVERITIES, "severity")] = "info"
    provisional: bool = False
    max_per_hour: int = Field(12, ge=1)
    digest: Annotated[str, one_of(("daily", "weekly"), "digest")] | None = None
    digest_hour: int = Field(7, ge=0, le=23)

    def last_digest(self, now: float) -> float:
        """When the last one was due, by this machine's time zone. A weekly one is due on Mondays."""
        local = dt.datetime.fromtimestamp(now)  # noqa: DTZ006 (a digest keeps its hour through summer time)
        day = (local - dt.timedelta(hours=self.digest_hour)).date()
        day -= dt.timedelta(day.weekday() if self.digest == "weekly" else 0)
        return dt.datetime.combine(day, dt.time(self.digest_hour)).timestamp()


class Webhook(_Notifier):
    kind: Literal["webhook"]
    url: Url
    secret_env: SecretName | None = None
    provisional: bool = True


class OAuth(Table):
    """With no refresh token, the application logs in as itself."""

    token_url: Url
    client_id: str = Field(min_length=1)
    secret_env: SecretName
    scope: str | None = None
    refresh_token_env: SecretName | None = None

    @model_validator(mode="after")
    def _is_private(self) -> Self:
        address = urlsplit(self.token_url)
        if address.scheme != "https" and address.hostname not in ("localhost", "127.0.0.1", "::1"):
            raise ValueError("the secret would travel in the clear: begin token_url with https://")
        return self


class Email(_Notifier):
    kind: Literal["email"]
    host: str = Field(min_length=1)
    port: int | None = Field(None, ge=1, le=65535)
    security: Literal["starttls", "tls", "none"] = "starttls"
    sender: Address = Field(alias="from")
    to: Annotated[tuple[Address, ...], Listed] = Field(min_length=1)
    username: str | None = None
    password_env: SecretName | None = None
    report: bool = False
    oauth: OAuth | None = None

    @model_validator(mode="after")
    def _report_has_a_digest(self) -> Self:
        if self.report and not self.digest:
            raise ValueError('a report goes with a digest: add digest = "daily" or "weekly"')
        return self

    @model_validator(mode="after")
    def _login_is_whole_and_private(self) -> Self:
        if self.password_env and self.oauth:
            raise ValueError("give password_env or oauth, not both")
        if (self.username is None) != ((self.password_env or self.oauth) is None):
            raise ValueError("a login needs both username and password_env, or username and oauth")
        if self.username and self.security == "none":
            raise ValueError(
                'a login would travel in the clear: set security to "starttls" or "tls", or for a relay'
                " that needs no login, remove username and password_env"
            )
        return self


class Apprise(_Notifier):
    kind: Literal["apprise"]
    url: str | None = None
    url_env: SecretName | None = None

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        if (self.url is None) == (self.url_env is None):
            raise ValueError("give either url_env, or url for an address that holds no secret")
        if re.search(r"://[^/@]*:[^/@]*@", self.url or ""):
            raise ValueError("this url holds a password: put it in the environment, and name it in url_env")
        return self


NotifierSettings = Annotated[Webhook | Email | Apprise, Field(discriminator="kind")]

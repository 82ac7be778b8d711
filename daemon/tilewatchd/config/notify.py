"""The `[notify.NAME]` tables."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from tilewatchd.config.fields import Listed, Seconds, SecretName, Table, Url


def _address(text: str) -> str:
    mailbox = r"[^@\s<>,;]+@[^@\s<>,;]+"
    if not re.fullmatch(rf"{mailbox}|[^<>@\r\n]*<{mailbox}>", text):
        raise ValueError(f"{text!r} is not one e-mail address: write it like ops@example.org")
    return text


Address = Annotated[str, AfterValidator(_address)]


class _Notifier(Table):
    timeout: Seconds = 30.0


class Webhook(_Notifier):
    kind: Literal["webhook"]
    url: Url
    secret_env: SecretName | None = None


class Email(_Notifier):
    kind: Literal["email"]
    host: str = Field(min_length=1)
    port: int | None = Field(None, ge=1, le=65535)
    security: Literal["starttls", "tls", "none"] = "starttls"
    sender: Address = Field(alias="from")
    to: Annotated[tuple[Address, ...], Listed] = Field(min_length=1)
    username: str | None = None
    password_env: SecretName | None = None

    @model_validator(mode="after")
    def _login_is_whole_and_private(self) -> Self:
        if (self.username is None) != (self.password_env is None):
            raise ValueError("a login needs both username and password_env")
        if self.username and self.security == "none":
            raise ValueError('a login would travel in the clear: set security to "starttls" or "tls"')
        return self


NotifierSettings = Annotated[Webhook | Email, Field(discriminator="kind")]

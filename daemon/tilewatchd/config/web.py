"""The [web] table: where the dashboard listens, and who may see it."""

import ipaddress
import re
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from tilewatchd.config.fields import SecretName, Table, Url


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _host_and_port(listen: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9.-]+)):([0-9]{1,5})", listen)
    if not match or int(match[3]) > 65535:
        raise ValueError(f'"{listen}" is not an address and a port: write it like "127.0.0.1:8750"')
    return match[1] or match[2], int(match[3])


def _address(listen: str) -> str:
    _host_and_port(listen)
    return listen


def _squares(address: str) -> str:
    """Its host goes into the header that tells browsers what a page may load, so it must be plain."""
    if not re.fullmatch(r"https?://[A-Za-z0-9.-]+(:[0-9]+)?/\S*", address) or not all(
        each in address for each in ("{z}", "{x}", "{y}")
    ):
        raise ValueError(
            'write it like "https://maps.example.org/{z}/{x}/{y}.png", with one host name and no login'
        )
    return address


class WebSettings(Table):
    enabled: bool = True
    listen: Annotated[str, BeforeValidator(str), AfterValidator(_address)] = "127.0.0.1:8750"
    token_env: SecretName | None = None
    behind_proxy: bool = False
    url: Annotated[Url, AfterValidator(lambda url: url.rstrip("/"))] | None = None
    base_map: Annotated[str, AfterValidator(_squares)] | None = None
    base_map_credit: str = ""

    @property
    def address(self) -> tuple[str, int]:
        return _host_and_port(self.listen)

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.enabled and not (is_loopback(self.address[0]) or self.token_env or self.behind_proxy):
            raise ValueError(
                f"{self.listen} is open to other machines: add token_env, or behind_proxy = true if a proxy"
                " checks who may look"
            )
        return self

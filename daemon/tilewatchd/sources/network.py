"""The way out of this machine: its proxy, and the certificate authorities that it trusts.

Every request is made by requests, which reads HTTPS_PROXY, HTTP_PROXY, ALL_PROXY and NO_PROXY itself. GDAL is
only ever given local files, so the variables that people set for it are honoured here.
"""

import os
import re
import ssl
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import requests
from requests.adapters import HTTPAdapter
from requests.utils import get_environ_proxies, select_proxy, should_bypass_proxies
from urllib3.util import create_urllib3_context

from tilewatchd.errors import SourceDown

# The first that is set counts. The first two are in the order that requests gives them.
_AUTHORITIES = (
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "GDAL_CURL_CA_BUNDLE",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
)
# OpenSSL's codes for a chain of certificates that ends at no authority that we trust.
_UNKNOWN_AUTHORITY = (2, 18, 19, 20, 21)
_WRONG_TIME_OR_HOST = (9, 10, 62, 64)


class Blocked(SourceDown):
    """A proxy's refusal, a certificate or a variable is in the way, and trying again at once cannot help."""


def tolerant(context: ssl.SSLContext) -> ssl.SSLContext:
    """Python 3.13 began to hold authorities to the letter of RFC 5280, which many companies' own roots fail.

    Without that, as in earlier Pythons and in curl, the chain, the dates and the host are still verified.
    """
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


class _Adapter(HTTPAdapter):
    """Is `tolerant` of the authorities that the operator has named. Public ones have no need of it."""

    def __init__(self) -> None:
        super().__init__(pool_maxsize=32)
        self._contexts = cache(lambda authorities: tolerant(create_urllib3_context()))

    def build_connection_pool_key_attributes(self, request: Any, verify: Any, cert: Any = None) -> Any:
        host, pool = super().build_connection_pool_key_attributes(request, verify, cert)
        named = host["scheme"] == "https" and isinstance(verify, str)
        return host, ({**pool, "ssl_context": self._contexts(verify)} if named else pool)


def open_session() -> requests.Session:
    session = requests.Session()
    # Without an `auth` of its own, requests would send netrc's default login to any host.
    session.auth = lambda request: request
    for scheme in ("http://", "https://"):
        session.mount(scheme, _Adapter())
    return session


def options_for(url: str) -> dict[str, Any]:
    """What to pass to requests for this address."""
    options: dict[str, Any] = {}
    if proxy := _proxy(url)[1]:
        options["proxies"] = {urlsplit(url).scheme.lower(): proxy}
    if url.lower().startswith("https:") and (name := _authorities()):
        # SSL_CERT_DIR may list several folders, of which requests takes one.
        path = os.environ[name].split(os.pathsep)[0] if name == "SSL_CERT_DIR" else os.environ[name]
        try:
            _load(path)
        except OSError as error:
            why = "holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else "cannot be read"
            raise Blocked(f"{name} names {path}, which {why}: correct it, or unset it") from None
        options["verify"] = path
    return options


def _authorities() -> str | None:
    return next((name for name in _AUTHORITIES if os.environ.get(name)), None)


@cache
def _load(path: str) -> None:
    if not Path(path).is_dir():
        ssl.create_default_context(cafile=path)


def _proxy(url: str) -> tuple[str, str | None]:
    """The variable that names the proxy for this address, and the proxy if there is one."""
    scheme, proxies = urlsplit(url).scheme.lower(), get_environ_proxies(url)
    if proxy := select_proxy(url, proxies):
        name = f"{scheme if scheme in proxies else 'all'}_proxy"
        return name if os.environ.get(name) else name.upper(), proxy
    for name in (f"GDAL_{scheme.upper()}_PROXY", "GDAL_HTTP_PROXY"):
        if (proxy := os.environ.get(name)) and not should_bypass_proxies(url, None):
            kind, _, address = proxy.rpartition("://")
            if login := os.environ.get("GDAL_HTTP_PROXYUSERPWD"):
                parts = (quote(each, safe="") for each in login.split(":", 1))
                address = f"{':'.join(parts)}@{address}"
            return name, f"{kind or 'http'}://{address}"
    return f"{scheme.upper()}_PROXY", None


def login_wanted(url: str) -> Blocked:
    """For an answer of 407. A proxy's address may hold a password, so messages name only its variable."""
    name, proxy = _proxy(url)
    if proxy and "@" in proxy:
        return Blocked(f"the proxy in {name} refuses its login (407): check the user name and password there")
    return Blocked(f"the proxy wants a login (407): set {name}=http://USER:PASSWORD@HOST:PORT")


def obstacle(url: str, error: Exception) -> SourceDown | None:
    """The failure in its own words, if it is the proxy's or a certificate's."""
    host, (name, proxy) = urlsplit(url).hostname, _proxy(url)
    for each in _causes(error):
        if isinstance(each, ssl.SSLCertVerificationError):
            return Blocked(_untrusted(host, each))
    if not proxy:
        return None
    if tunnel := re.search(r"Tunnel connection failed: (\d+)", str(error)):
        if tunnel[1] == "407":
            return login_wanted(url)
        return SourceDown(
            f"the proxy in {name} answered {tunnel[1]} when asked for {host}:"
            " have it allow that host, or add the host to NO_PROXY"
        )
    if isinstance(error, requests.exceptions.ProxyError):
        return SourceDown(
            f"the proxy in {name} cannot be reached: check its address, or add {host} to NO_PROXY"
        )
    if isinstance(error, requests.exceptions.InvalidURL | requests.exceptions.InvalidSchema):
        return Blocked(f"{name} is not a proxy that can be used: write it like http://HOST:PORT")
    return None


def _untrusted(host: str | None, error: ssl.SSLCertVerificationError) -> str:
    if error.verify_code not in _UNKNOWN_AUTHORITY:
        advice = (
            "check the address, and this machine's clock"
            if error.verify_code in _WRONG_TIME_OR_HOST
            else "if it is your proxy's, ask its keepers for a sound one"
        )
        return (
            f"{host} has a certificate that cannot be verified ({error.verify_message.rstrip('.')}): {advice}"
        )
    remedy = (
        f"add that authority's certificate to those in {name}"
        if (name := _authorities())
        else "set SSL_CERT_FILE to a file that has it, such as /etc/ssl/certs/ca-certificates.crt"
    )
    return f"{host} has a certificate from an unknown authority, perhaps your proxy's own: {remedy}"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Through a tunnel, urllib3 keeps the first error only as an argument of its own."""
    while error:
        yield from (each for each in (error, *error.args) if isinstance(each, BaseException))
        error = error.__cause__ or error.__context__

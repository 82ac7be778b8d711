"""Who may look or mark, and what a browser may do with the answer."""

import hmac
from urllib.parse import urlsplit

from flask import Response, request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, MisdirectedRequest, Unauthorized, UnsupportedMediaType

from tilewatchd.config.web import WebSettings, is_loopback

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self';"
    " base-uri 'none'; form-action 'self'; frame-ancestors 'none'; img-src 'self'"
)
_HEADERS = {
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def admit(settings: WebSettings, token: str | None) -> None:
    # Any web site can point its own name at loopback, and would then count as the dashboard's origin.
    if is_loopback(settings.address[0]) and not _is_own_host(settings):
        raise MisdirectedRequest("this host name is not the dashboard's: use localhost, or set url in [web]")
    if token and request.endpoint != "metrics.health" and not _has_token(token):
        raise Unauthorized(
            "give the token as a Bearer token, or as the password with any user name",
            www_authenticate=WWWAuthenticate("basic", {"realm": "tilewatch", "charset": "UTF-8"}),
        )
    if request.method not in ("GET", "HEAD", "OPTIONS") and request.url_rule:
        _admit_write(settings)


def _admit_write(settings: WebSettings) -> None:
    """A browser lends its login, and its place on loopback, to any page that it shows. Two checks stop that.

    It says which site a request comes from. And it sends JSON for another site only with our leave, which we
    never give. A program names no site, and is no such danger.
    """
    site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
    own = (request.headers.get("Host"), urlsplit(settings.url or "").netloc or None)
    # Over plain HTTP, a browser sends the first of these headers only to loopback.
    if site != "same-origin" and (site or (origin is not None and origin.partition("://")[2] not in own)):
        raise Forbidden("only the dashboard's own pages may write: behind a proxy, set url in [web]")
    if request.mimetype != "application/json":
        raise UnsupportedMediaType("send JSON, with the header Content-Type: application/json")


def _is_own_host(settings: WebSettings) -> bool:
    try:
        host = urlsplit(f"//{request.headers.get('Host', 'localhost')}").hostname or ""
    except ValueError:
        return False
    return is_loopback(host) or host == urlsplit(settings.url or "").hostname


def _has_token(token: str) -> bool:
    header = request.headers.get("Authorization", "")
    if header.lower().startswith("bearer "):
        given = header[len("bearer ") :].strip().encode("latin-1")
    else:
        login = request.authorization
        given = (login.password or "").encode() if login else b""
    return hmac.compare_digest(given, token.encode())


def harden(settings: WebSettings, response: Response) -> Response:
    base = urlsplit(settings.base_map or "")
    response.headers["Content-Security-Policy"] = _POLICY + f" {base.scheme}://{base.netloc}" * bool(
        base.netloc
    )
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "private, no-cache")
    return response

"""Who may look, and what a browser may do with the answer."""

import hmac
from urllib.parse import urlsplit

from flask import Response, request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import MisdirectedRequest, Unauthorized

from tilewatchd.config.web import WebSettings, is_loopback

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
        " base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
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


def harden(response: Response) -> Response:
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "private, no-cache")
    return response

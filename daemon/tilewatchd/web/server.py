"""The dashboard as a WSGI application, and its HTTP server in a thread of the daemon."""

import errno
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from flask import Flask, Response, jsonify, make_response, render_template, request
from waitress import wasyncore
from waitress.server import create_server
from werkzeug.exceptions import HTTPException

from tilewatchd.config.loading import Config
from tilewatchd.config.secrets import require_secret
from tilewatchd.config.web import WebSettings
from tilewatchd.errors import ConfigError, Outdated, StateError, log_failure
from tilewatchd.log import log
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web import api, files, guard, metrics, pages, pictures, points, report, studies
from tilewatchd.web.site import Site


def create_app(config: Config, vitals: Vitals, token: str | None) -> Flask:
    app = Flask(__name__)
    app.extensions["site"] = Site(config, vitals)
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    app.before_request(partial(guard.admit, config.web, token))
    app.after_request(partial(guard.harden, config.web))
    app.register_error_handler(Exception, _failure)
    for part in (pages, api, pictures, points, files, metrics, report, studies):
        app.register_blueprint(part.routes)
    return app


def _failure(error: Exception) -> Response:
    headers = []
    if isinstance(error, HTTPException):
        code, reason = error.code or 500, error.description
        headers = [each for each in error.get_headers() if each[0] != "Content-Type"]
    elif isinstance(error, ConfigError):
        code, reason = 400, str(error)
    elif isinstance(error, Outdated):
        code, reason = 409, str(error)
    elif isinstance(error, StateError):
        code, reason = 503, str(error)
    else:
        log_failure("dashboard request failed", error, path=request.path)
        code, reason = 500, "tilewatch could not answer: its log says why"
    if code not in (401, 421) and "text/html" in request.headers.get("Accept", ""):
        return make_response(render_template("error.html", code=code, reason=reason), code, headers)
    return make_response(jsonify(error=reason), code, headers)


_THREADS = 6  # as many connections as a browser opens
_LONGEST_BODY = 32_768  # bytes: the longest note, with every character escaped


@contextmanager
def serving(config: Config, vitals: Vitals) -> Iterator[str | None]:
    """Gives the base URL, or None if there is no dashboard. The port is free again on exit."""
    settings = config.web
    token = require_secret(settings.token_env) if settings.enabled and settings.token_env else None
    listener = _listen(settings) if settings.enabled else None
    if listener is None:
        yield None
        return
    with listener, _running(create_app(config, vitals, token), listener):
        yield settings.url or _own_url(settings.address[0], listener.getsockname()[1])


def _listen(settings: WebSettings) -> socket.socket | None:
    family = socket.AF_INET6 if ":" in settings.address[0] else socket.AF_INET
    try:
        return socket.create_server(settings.address, family=family)
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        cause = "another program has that port" if taken else error.strerror
        reason = f"cannot listen on {settings.listen} ({cause}): change listen in [web]"
        if "listen" in settings.model_fields_set:
            raise ConfigError(reason) from error
        log.warning("no dashboard", reason=reason)
        return None


def _own_url(host: str, port: int) -> str:
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def _running(app: Any, listener: socket.socket) -> Iterator[None]:
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a page's pictures always queue
    channels: dict[int, Any] = {}
    server: Any = create_server(
        app,
        channels,
        sockets=[listener],
        threads=_THREADS,
        ident="tilewatch",
        asyncore_use_poll=True,
        max_request_body_size=_LONGEST_BODY,
    )
    stop = threading.Event()

    def serve() -> None:
        while not stop.is_set():
            wasyncore.loop(1, use_poll=True, map=channels, count=1)

    thread = threading.Thread(target=serve, name="dashboard", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        server.pull_trigger()
        thread.join()
        # First, or a slow request would later write to a descriptor that has been closed and reused.
        for channel in list(server.active_channels.values()):
            channel.handle_close()
        server.task_dispatcher.shutdown()
        wasyncore.close_all(channels)

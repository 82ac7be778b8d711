"""The dashboard as a WSGI application."""

from functools import partial

from flask import Flask, Response, jsonify, make_response, render_template, request
from werkzeug.exceptions import HTTPException

from tilewatchd.config.loading import Config
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.logs import log_failure
from tilewatchd.vitals import Vitals
from tilewatchd.web import api, files, guard, metrics, pages, pictures
from tilewatchd.web.site import Site


def create_app(config: Config, vitals: Vitals, token: str | None) -> Flask:
    app = Flask(__name__)
    app.extensions["site"] = Site(config, vitals)
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    app.before_request(partial(guard.admit, config.web, token))
    app.after_request(guard.harden)
    app.register_error_handler(Exception, _failure)
    for part in (pages, api, pictures, files, metrics):
        app.register_blueprint(part.routes)
    return app


def _failure(error: Exception) -> Response:
    headers = []
    if isinstance(error, HTTPException):
        code, reason = error.code or 500, error.description
        headers = [each for each in error.get_headers() if each[0] != "Content-Type"]
    elif isinstance(error, ConfigError):
        code, reason = 400, str(error)
    elif isinstance(error, StateError):
        code, reason = 503, str(error)
    else:
        log_failure("dashboard request failed", error, path=request.path)
        code, reason = 500, "tilewatch could not answer: its log says why"
    if code not in (401, 421) and "text/html" in request.headers.get("Accept", ""):
        return make_response(render_template("error.html", code=code, reason=reason), code, headers)
    return make_response(jsonify(error=reason), code, headers)

"""The dashboard as a WSGI application."""

from flask import Flask

from tilewatchd.config.loading import Config
from tilewatchd.vitals import Vitals


def create_app(config: Config, vitals: Vitals, token: str | None) -> Flask:
    return Flask(__name__)

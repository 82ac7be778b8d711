"""Webhooks in the form of the Standard Webhooks specification."""

import datetime as dt
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import requests
import standardwebhooks
from urllib3.exceptions import ProtocolError

from tilewatchd.config.notify import Webhook
from tilewatchd.config.secrets import require_secret
from tilewatchd.errors import ConfigError, DeliveryError, Rejected, Unreachable
from tilewatchd.sources.network import Blocked, login_wanted, obstacle, open_session, options_for


def send_webhook(settings: Webhook, message_id: str, payload: Mapping[str, Any]) -> None:
    body, now = json.dumps(payload), dt.datetime.now(dt.UTC)
    headers = {
        "Content-Type": "application/json",
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now.timestamp())),
    }
    if settings.secret_env:
        headers["webhook-signature"] = _signer(settings.secret_env).sign(message_id, now, body)
    # A webhook's path is often its only secret, so messages name the host alone.
    host = urlsplit(settings.url).hostname
    with (
        answering(settings.url) as session,
        session.post(
            settings.url,
            body,
            headers=headers,
            timeout=settings.timeout,
            allow_redirects=False,
            stream=True,
            **options_for(settings.url),
        ) as response,
    ):
        status, answer = response.status_code, f"{host} answered {response.status_code} {response.reason}"
    if status == 407:
        raise Unreachable(str(login_wanted(settings.url)))
    if status in (400, 413, 422):
        raise Rejected(f"{answer}: check that the receiver takes this payload")
    if status >= 300:
        raise DeliveryError(f"{answer}: check the notifier's url, and the receiver")


def reach_webhook(settings: Webhook) -> None:
    """Any answer will do: only a POST, which would be taken for an alert, could show more."""
    if settings.secret_env:
        _signer(settings.secret_env)
    with answering(settings.url) as session:
        options = options_for(settings.url)
        response = session.head(settings.url, timeout=settings.timeout, **options)
        if response.status_code == 407:
            raise login_wanted(settings.url)


@contextmanager
def answering(url: str) -> Iterator[requests.Session]:
    """A session whose failures to reach that address are put into words."""
    try:
        with open_session() as session:
            yield session
    except Blocked as error:
        raise Unreachable(str(error)) from None
    except requests.RequestException as error:
        if known := obstacle(url, error):
            raise Unreachable(str(known)) from None
        # One that takes the request, and then hangs up or falls silent, may be choking on this one message.
        took_it = isinstance(error, requests.ReadTimeout) or isinstance(
            next(iter(error.args), None), ProtocolError
        )
        raise (DeliveryError if took_it else Unreachable)(
            f"{urlsplit(url).hostname} did not answer ({type(error).__name__}): check the notifier's url"
        ) from None


def _signer(name: str) -> standardwebhooks.Webhook:
    try:
        return standardwebhooks.Webhook(require_secret(name))
    except ValueError:
        raise ConfigError(f'{name} is not a webhook secret: it should be "whsec_" and then base64') from None

"""The table of notifier kinds, and chat services through apprise, whose secret addresses are never shown."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from tilewatchd.alerts.email import Picture, Reports, reach_mail_server, send_email
from tilewatchd.alerts.outbox import Send
from tilewatchd.alerts.webhook import reach_webhook, send_webhook
from tilewatchd.alerts.wording import Link, in_words
from tilewatchd.config.notify import Apprise, Email, NotifierSettings, Webhook
from tilewatchd.config.secrets import require_secret
from tilewatchd.errors import ConfigError, DeliveryError


def sender(
    settings: NotifierSettings,
    link: Link | None = None,
    picture: Picture | None = None,
    reports: Reports | None = None,
) -> Send:
    match settings:
        case Webhook():
            return partial(send_webhook, settings)
        case Email():
            return partial(send_email, settings, link, picture, reports=reports)
        case Apprise():
            return partial(send_apprise, settings, link)


def reach(settings: NotifierSettings) -> None:
    """Try the connection and the login, and send nothing. Apprise can only check its address."""
    match settings:
        case Webhook():
            reach_webhook(settings)
        case Email():
            reach_mail_server(settings)
        case Apprise():
            open_apprise(settings)


# Each service has its own escapes, or none, so signs of markup give way to signs that look like them.
_LOOKALIKES = str.maketrans("@<>[]*`~|_", "\uff20\u2039\u203a()\u2217'\u223c\u00a6\uff3f")
_MARKUP = re.compile(r"[@<>\[\]*`~|]|(?<![^\W_])_|_(?![^\W_])")


def send_apprise(settings: Apprise, link: Link | None, message_id: str, payload: Mapping[str, Any]) -> None:
    words = in_words(payload, link)
    lines = [words.sentence, *(f"{name}: {value}" for name, value in words.facts)]
    body = "\n".join([*map(_inert, lines), *filter(None, [words.link])])
    title = _inert(words.heading.replace("[tilewatch]", "tilewatch:"))
    if not open_apprise(settings).notify(body, title, body_format="text"):
        raise DeliveryError(
            f"the service did not take the message: check {_origin(settings)}, and the service"
        )


def open_apprise(settings: Apprise) -> Any:
    try:
        import apprise
    except ImportError:
        raise ConfigError("apprise is not installed: run `pip install apprise`") from None
    services: Any = apprise.Apprise()
    if not services.add(require_secret(settings.url_env) if settings.url_env else settings.url):
        raise ConfigError(f"{_origin(settings)} is not an address that apprise knows: see apprise's manual")
    for service in services:
        service.socket_connect_timeout = service.socket_read_timeout = settings.timeout
    return services


def _origin(settings: Apprise) -> str:
    return settings.url_env or "the notifier's url"


def _inert(text: str) -> str:
    return _MARKUP.sub(lambda found: found[0].translate(_LOOKALIKES), " ".join(text.split()))

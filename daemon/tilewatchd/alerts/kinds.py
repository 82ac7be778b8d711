"""The table of notifier kinds."""

from functools import partial

from tilewatchd.alerts.chat import open_apprise, send_apprise
from tilewatchd.alerts.email import Picture, reach_mail_server, send_email
from tilewatchd.alerts.outbox import Send
from tilewatchd.alerts.webhook import reach_webhook, send_webhook
from tilewatchd.alerts.wording import Link
from tilewatchd.config.notify import Apprise, Email, NotifierSettings, Webhook


def sender(settings: NotifierSettings, link: Link | None = None, picture: Picture | None = None) -> Send:
    match settings:
        case Webhook():
            return partial(send_webhook, settings)
        case Email():
            return partial(send_email, settings, link, picture)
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

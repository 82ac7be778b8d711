"""The table of notifier kinds."""

from functools import partial

from tilewatchd.alerts.email import reach_mail_server, send_email
from tilewatchd.alerts.outbox import Send
from tilewatchd.alerts.webhook import reach_webhook, send_webhook
from tilewatchd.config.notify import Email, NotifierSettings, Webhook


def sender(settings: NotifierSettings) -> Send:
    match settings:
        case Webhook():
            return partial(send_webhook, settings)
        case Email():
            return partial(send_email, settings)


def reach(settings: NotifierSettings) -> None:
    """Try the connection and the login, and send nothing."""
    match settings:
        case Webhook():
            reach_webhook(settings)
        case Email():
            reach_mail_server(settings)

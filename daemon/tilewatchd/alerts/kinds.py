"""The table of notifier kinds."""

from functools import partial

from tilewatchd.alerts.email import send_email
from tilewatchd.alerts.outbox import Send
from tilewatchd.alerts.webhook import send_webhook
from tilewatchd.config.notify import Email, NotifierSettings, Webhook


def sender(settings: NotifierSettings) -> Send:
    match settings:
        case Webhook():
            return partial(send_webhook, settings)
        case Email():
            return partial(send_email, settings)

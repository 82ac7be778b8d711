"""Alerts by e-mail."""

import smtplib
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from email.message import EmailMessage
from email.utils import formatdate, parseaddr
from typing import Any

from shapely.geometry import shape

from tilewatchd.alerts.outbox import Rejected
from tilewatchd.config.notify import Email
from tilewatchd.config.secrets import require_secret
from tilewatchd.errors import DeliveryError
from tilewatchd.logs import log

_PORTS = {"starttls": 587, "tls": 465, "none": 25}


def send_email(settings: Email, message_id: str, payload: Mapping[str, Any]) -> None:
    message = _compose(settings, message_id, payload["data"])
    with _session(settings) as server:
        if refused := server.send_message(message):
            log.warning("some recipients were refused", host=settings.host, recipients=sorted(refused))


def reach_mail_server(settings: Email) -> None:
    with _session(settings) as server:
        server.noop()


@contextmanager
def _session(settings: Email) -> Iterator[smtplib.SMTP]:
    password = require_secret(settings.password_env) if settings.password_env else ""
    host, port = settings.host, settings.port or _PORTS[settings.security]
    try:
        if settings.security == "tls":
            server: smtplib.SMTP = smtplib.SMTP_SSL(
                host, port, timeout=settings.timeout, context=ssl.create_default_context()
            )
        else:
            server = smtplib.SMTP(host, port, timeout=settings.timeout)
        with server:
            if settings.security == "starttls":
                server.starttls(context=ssl.create_default_context())
            if settings.username:
                server.login(settings.username, password)
            yield server
    except smtplib.SMTPAuthenticationError:
        raise DeliveryError(f"{host} refused the login: check username and {settings.password_env}") from None
    except smtplib.SMTPDataError as error:
        raise Rejected(f"{host} refused the message ({error}): check the mail server's rules") from None
    except OSError as error:
        raise DeliveryError(f"{host}:{port} took no mail ({error}): check host, port and security") from None


def _compose(settings: Email, message_id: str, alert: Mapping[str, Any]) -> EmailMessage:
    message = EmailMessage()
    message["Subject"] = " ".join(
        f"[tilewatch] {alert['tile']}, {alert['state']}: {alert['summary']}".split()
    )
    message["From"], message["To"], message["Date"] = settings.sender, ", ".join(settings.to), formatdate()
    # A repeat has the same id, so that mail clients show it once.
    message["Message-ID"] = f"<{message_id}@{parseaddr(settings.sender)[1].rpartition('@')[2]}>"
    message["Auto-Submitted"] = "auto-generated"
    facts = {name: alert[name] for name in ("tile", "kind", "state", "date", "id")}
    if alert["geometry"]:
        point = shape(alert["geometry"]).representative_point()
        facts["place"] = f"latitude {point.y:.5f}, longitude {point.x:.5f}"
    lead = "This no longer shows in the data:\n" if alert["state"] == "withdrawn" else ""
    lines = "\n".join(f"{name.capitalize():6} {value}" for name, value in facts.items())
    message.set_content(f"{lead}{alert['summary']}\n\n{lines}\n")
    return message

"""Alerts by e-mail."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from email.message import EmailMessage
from email.utils import formatdate, parseaddr
from html import escape
from typing import Any

from tilewatchd.alerts.smtp import mail_session
from tilewatchd.alerts.wording import Link, Words, in_words
from tilewatchd.config.notify import Email
from tilewatchd.errors import log_failure
from tilewatchd.log import log


@dataclass(frozen=True)
class Drawn:
    """Two that are each `half` as wide as the message stand side by side."""

    png: bytes
    caption: str
    half: bool = False


# Draws an alert's pictures.
Picture = Callable[[Mapping[str, Any]], Iterable[Drawn]]
# Gives the pages that go with a summary, by their file names.
Reports = Callable[[Mapping[str, Any]], Mapping[str, str]]


def send_email(
    settings: Email,
    link: Link | None,
    picture: Picture | None,
    message_id: str,
    payload: Mapping[str, Any],
    reports: Reports | None = None,
) -> None:
    message = _compose(settings, message_id, in_words(payload, link), _drawn(picture, payload["data"]))
    if settings.report and reports and payload["type"] == "alert.summary":
        for name, page in reports(payload["data"]).items():
            message.add_attachment(page, "html", filename=name, cte="base64")
    with mail_session(settings) as server:
        if refused := server.send_message(message):
            reasons = [
                f"{code} {reply.decode(errors='replace')}" for _, (code, reply) in sorted(refused.items())
            ]
            log.warning(
                "some recipients were refused",
                host=settings.host,
                recipients=sorted(refused),
                reasons=reasons,
            )


def reach_mail_server(settings: Email) -> None:
    with mail_session(settings) as server:
        server.noop()


def _drawn(picture: Picture | None, alert: Mapping[str, Any]) -> list[Drawn]:
    try:
        return list(picture(alert)) if picture and alert.get("geometry") else []
    except Exception as error:
        log_failure("mail goes without its picture", error, finding=alert["id"])
        return []


def _compose(settings: Email, message_id: str, words: Words, pictures: list[Drawn]) -> EmailMessage:
    message = EmailMessage()
    # "=?" would start an encoded word, which can hold a line break.
    message["Subject"] = " ".join(f"{words.heading}: {words.sentence}".replace("=?", "= ?").split())
    message["From"], message["To"], message["Date"] = settings.sender, ", ".join(settings.to), formatdate()
    # A repeat has the same id, so that mail clients show it once.
    domain = parseaddr(settings.sender)[1].rpartition("@")[2]
    message["Message-ID"] = f"<{message_id}@{domain}>"
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(words.text, cte="quoted-printable")
    by_id = {f"picture{number}@{domain}": each for number, each in enumerate(pictures, 1)}
    message.add_alternative(_html(words, by_id), "html", cte="quoted-printable")
    page: Any = message.get_body(("html",))
    for number, (name, each) in enumerate(by_id.items(), 1):
        page.add_related(
            each.png, "image", "png", cid=f"<{name}>", disposition="inline", filename=f"alert-{number}.png"
        )
    return message


def _html(words: Words, pictures: Mapping[str, Drawn]) -> str:
    parts = [f'<p style="font-size:17px">{escape(words.sentence)}</p>']
    for name, each in pictures.items():
        size = 'width="340" style="width:48%"' if each.half else 'style="max-width:100%;display:block"'
        parts.append(f'<img src="cid:{escape(name)}" alt="{escape(each.caption)}" {size}>')
    cell = '<td style="color:#66727c;padding-right:1em;white-space:nowrap;vertical-align:top">'
    rows = (f"<tr>{cell}{escape(name)}</td><td>{escape(value)}</td></tr>" for name, value in words.facts)
    parts += ["<table>", *rows, "</table>"]
    if words.maps:
        links = (f'<a href="{escape(address)}">{name}</a>' for name, address in words.maps)
        parts.append(f"<p>Go there with {' · '.join(links)}</p>")
    if words.link:
        parts.append(f'<p><a href="{escape(words.link)}">Open this alert</a></p>')
    body = "\n".join(parts)
    return f'<!doctype html>\n<html><body style="font-family:sans-serif;max-width:704px">{body}</body></html>'

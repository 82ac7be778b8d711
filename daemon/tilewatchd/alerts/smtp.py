"""A session with a mail server: its login, and its refusals in its own words."""

import base64
import smtplib
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import urlsplit

from tilewatchd.alerts.webhook import answering
from tilewatchd.config.notify import Email, OAuth
from tilewatchd.config.secrets import require_secret
from tilewatchd.errors import DeliveryError, Rejected, Unreachable
from tilewatchd.sources.network import options_for, tolerant

_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_GO_ON, _ACCEPTED = 334, 235  # SMTP's answers during a login
_LONGEST_REASON = 400  # characters, which hold Microsoft's and Google's with their links


@contextmanager
def mail_session(settings: Email) -> Iterator[smtplib.SMTP]:
    host = settings.host
    port = settings.port or _PORTS[settings.security]
    password = require_secret(settings.password_env) if settings.password_env else ""
    secret = _access_token(settings.oauth, settings.timeout) if settings.oauth else password
    greeted = False
    try:
        with _connect(settings, port) as server:
            if settings.security == "starttls":
                server.starttls(context=tolerant(ssl.create_default_context()))
            if settings.username:
                _log_in(server, settings.username, secret, bearer=bool(settings.oauth))
            greeted = True
            yield server
    except smtplib.SMTPAuthenticationError as error:
        remedy = settings.password_env or "the application's right to send as that user"
        raise Unreachable(f"{host} refused the login: check username and {remedy} ({_said(error)})") from None
    except smtplib.SMTPDataError as error:
        raise Rejected(
            f"{host} refused the message ({_said(error)}): check the mail server's rules"
        ) from None
    except smtplib.SMTPSenderRefused as error:
        remedy = "check from, and whether the server wants a login or TLS"
        raise DeliveryError(f"{host} refused the sender ({_said(error)}): {remedy}") from None
    except smtplib.SMTPRecipientsRefused as error:
        remedy = "check to, and whether the server wants a login"
        raise DeliveryError(f"{host} refused every recipient ({_said(error)}): {remedy}") from None
    except OSError as error:
        # A server that hangs up, or falls silent, once it has greeted us may be choking on this one message.
        kind = DeliveryError if greeted else Unreachable
        raise kind(f"{host}:{port} took no mail ({_said(error)}): check host, port and security") from None


def _connect(settings: Email, port: int) -> smtplib.SMTP:
    if settings.security != "tls":
        return smtplib.SMTP(settings.host, port, timeout=settings.timeout)
    context = tolerant(ssl.create_default_context())
    return smtplib.SMTP_SSL(settings.host, port, timeout=settings.timeout, context=context)


def _log_in(server: smtplib.SMTP, user: str, secret: str, bearer: bool) -> None:
    """smtplib's own login takes only ASCII, and no token."""
    server.ehlo_or_helo_if_needed()
    if bearer:
        # The server gives details of a refusal as a further question, and wants an empty answer to it.
        _exchange(server, "XOAUTH2", [f"user={user}\1auth=Bearer {secret}\1\1", ""])
    elif (user + secret).isascii():
        server.login(user, secret)
    elif "PLAIN" in server.esmtp_features.get("auth", "").upper().split():
        _exchange(server, "PLAIN", [f"\0{user}\0{secret}"])
    else:
        _exchange(server, "LOGIN", [user, secret])


def _exchange(server: smtplib.SMTP, mechanism: str, answers: Sequence[str]) -> None:
    code, reply = server.docmd("AUTH", mechanism)
    for answer in answers:
        if code == _GO_ON:
            code, reply = server.docmd(base64.b64encode(answer.encode(errors="surrogateescape")).decode())
    if code != _ACCEPTED:
        raise smtplib.SMTPAuthenticationError(code, reply)


def _access_token(oauth: OAuth, timeout: float) -> str:
    """A new one for each session, of which there are a few an hour at most."""
    form = {"client_id": oauth.client_id, "client_secret": require_secret(oauth.secret_env)}
    if oauth.refresh_token_env:
        form |= {"grant_type": "refresh_token", "refresh_token": require_secret(oauth.refresh_token_env)}
    else:
        form |= {"grant_type": "client_credentials"}
    url = oauth.token_url
    with answering(url) as session:
        fields = form | {"scope": oauth.scope}
        response = session.post(url, fields, timeout=timeout, allow_redirects=False, **options_for(url))
    try:
        answer = dict(response.json())
    except (TypeError, ValueError):
        answer = {}
    if token := answer.get("access_token"):
        return str(token)
    reason = _one_line(f"{response.status_code} {answer.get('error_description') or answer.get('error', '')}")
    host = urlsplit(url).hostname
    raise Unreachable(f"{host} gave no token ({reason}): check the notifier's oauth, and {oauth.secret_env}")


def _said(error: OSError) -> str:
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        error = smtplib.SMTPResponseException(*next(iter(error.recipients.values())))
    if not isinstance(error, smtplib.SMTPResponseException):
        return str(error)
    reply = error.smtp_error
    return _one_line(
        f"{error.smtp_code} {reply if isinstance(reply, str) else reply.decode(errors='replace')}"
    )


def _one_line(text: str) -> str:
    return " ".join(text.split())[:_LONGEST_REASON]

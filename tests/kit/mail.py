"""A real mail server on loopback."""

import base64
import email
import email.policy
import socket
import ssl

import pytest
import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult


class Inbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(
            (envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default))
        )
        return "250 OK"

    async def auth_XOAUTH2(self, server, arguments):
        """As Google and Microsoft describe it: a refusal first asks a question, whose answer is empty."""
        answer = await server.challenge_auth("")
        self.bearer = base64.b64encode(answer)
        if answer.endswith(b"auth=Bearer secret\1\1"):
            return AuthResult(success=True)
        await server.challenge_auth('{"status": "401"}')
        return AuthResult(success=False, handled=False, message="535 5.7.3 Authentication unsuccessful")


@pytest.fixture
def mail_server(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    running = []

    def start(security, password="secret", **more):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        options = {
            "starttls": {"tls_context": context, "require_starttls": True, "auth_required": True},
            "tls": {"ssl_context": context, "auth_require_tls": False},
        }.get(security, {})
        inbox = Inbox()

        def check(server, session, envelope, mechanism, login):
            return AuthResult(success=login.password == password.encode(), handled=False)

        running.append(Controller(inbox, "127.0.0.1", port, authenticator=check, **options, **more))
        running[-1].start()
        return (
            inbox,
            f"""
            [notify.mail]
            kind = "email"
            host = "127.0.0.1"
            port = {port}
            security = "{security}"
            from = "Tile Watch <watch@example.org>"
            to = ["a@example.org", "b@example.org"]
        """,
        )

    yield start
    for each in running:
        each.stop()

"""From a finding, through the outbox, to real receivers."""

import base64
import email.policy
import socket
import ssl

import pytest
import standardwebhooks
import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from shapely.geometry import Point, shape

from kit.granules import FOLDER, NDVI_TILE, write_declining_stack
from kit.servers import Reply

SECRET = "whsec_" + base64.b64encode(b"a secret that only the test knows").decode()


@pytest.fixture
def declining(project):
    write_declining_stack(project.inbox / "stack.tif")
    project.base = FOLDER, NDVI_TILE, 'period = "month"', "[tiles.t.gapfill]\nenabled = false"
    return project


def webhook(name, server):
    return f'[notify.{name}]\nkind = "webhook"\nurl = "{server.url}/hook/private-path"'


def test_a_decline_is_one_signed_alert_until_reprocessing_withdraws_it(declining, web, monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    receiver = web(lambda request: b"")
    declining.configure(*declining.base, webhook("ops", receiver), 'secret_env = "HOOK_SECRET"').run()
    declining.run()
    (alert,), (request,) = declining.ask("alerts"), receiver.requests
    assert standardwebhooks.Webhook(SECRET).verify(request.body, dict(request.headers))["data"] == alert
    assert (alert["tile"], alert["kind"], alert["state"]) == ("t", "trend", "confirmed")
    assert alert["summary"].startswith("NDVI has been falling by 0.03 a year over 5.8 ha")
    assert shape(alert["geometry"]).contains(Point(3.0014, 41.5506))

    write_declining_stack(declining.inbox / "stack.tif", falling=False)
    declining.run()
    assert [(each["id"], each["state"]) for each in declining.ask("alerts")] == [(alert["id"], "withdrawn")]
    assert [each.json["type"] for each in receiver.requests] == ["alert.confirmed", "alert.withdrawn"]


def test_a_dead_receiver_holds_up_no_other_and_gets_its_alert_later(declining, web):
    dead, alive = web(lambda request: Reply(status=503)), web(lambda request: b"")
    declining.configure(*declining.base, webhook("dead", dead), webhook("alive", alive)).run()
    assert declining.failures() == [
        "dead: 127.0.0.1 answered 503 Service Unavailable: check the notifier's url, and the receiver"
    ]
    dead.answer = alive.answer
    declining.run()
    first, second = (each.headers["webhook-id"] for each in dead.requests)
    assert (first, len(alive.requests), declining.failures()) == (second, 1, [])


class Inbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(
            (envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default))
        )
        return "250 OK"


@pytest.fixture
def mail_server(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    running = []

    def start(security):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        options = {
            "starttls": {"tls_context": context, "require_starttls": True, "auth_required": True},
            "tls": {"ssl_context": context, "auth_require_tls": False},
        }.get(security, {})
        inbox = Inbox()

        def check(server, session, envelope, mechanism, login):
            return AuthResult(success=login.password == b"right", handled=False)

        running.append(Controller(inbox, "127.0.0.1", port, authenticator=check, **options))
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


LOGIN = 'username = "watch"\npassword_env = "MAIL_PASSWORD"'


@pytest.mark.parametrize("security", ["none", "starttls", "tls"])
def test_an_alert_arrives_by_email(declining, mail_server, monkeypatch, security):
    monkeypatch.setenv("MAIL_PASSWORD", "right")
    inbox, notifier = mail_server(security)
    declining.configure(*declining.base, notifier, "" if security == "none" else LOGIN).run()
    ((recipients, message),) = inbox
    assert recipients == ["a@example.org", "b@example.org"]
    assert "NDVI has been falling" in message["Subject"]
    assert "latitude 41.55" in message.get_body(("plain",)).get_content()


def test_a_wrong_mail_password_shows_in_status(declining, mail_server, monkeypatch):
    monkeypatch.setenv("MAIL_PASSWORD", "wrong")
    inbox, notifier = mail_server("starttls")
    declining.configure(*declining.base, notifier, LOGIN).run()
    assert inbox == []
    assert "refused the login: check username and MAIL_PASSWORD" in declining.failures()[0]

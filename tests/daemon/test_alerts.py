"""From a finding, through the outbox, to real receivers."""

import base64
import sys

import pytest
import standardwebhooks
from shapely.geometry import Point, shape

from kit.granules import FOLDER, NDVI_TILE, write_declining_stack
from kit.servers import Reply
from tilewatchd.alerts.notifiers import sender
from tilewatchd.alerts.outbox import envelope
from tilewatchd.config.loading import load_config

SECRET = "whsec_" + base64.b64encode(b"a secret that only the test knows").decode()


@pytest.fixture
def declining(project):
    write_declining_stack(project.inbox / "stack.tif")
    off = (f"{stage}.enabled = false" for stage in ("gapfill", "breaks", "shifts"))
    project.base = FOLDER, NDVI_TILE, 'period = "month"', *off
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


LOGIN = 'username = "watch"\npassword_env = "MAIL_PASSWORD"'


def test_an_email_has_text_html_and_a_picture(declining, mail_server):
    inbox, notifier = mail_server("none")
    declining.configure(*declining.base, notifier).run()
    ((recipients, message),) = inbox
    assert recipients == ["a@example.org", "b@example.org"]
    assert "NDVI has been falling" in message["Subject"]
    assert "latitude 41.55" in message.get_body(("plain",)).get_content()
    (picture,) = (part for part in message.walk() if part.get_content_type() == "image/png")
    assert f"cid:{picture['Content-ID'].strip('<>')}" in message.get_body(("html",)).get_content()
    assert picture.get_content().startswith(b"\x89PNG")


def test_names_stay_text_and_a_failing_picture_stops_no_mail(project, mail_server):
    inbox, notifier = mail_server("none")
    settings = load_config(project.configure(FOLDER, NDVI_TILE, notifier).config).notify["mail"]
    alert = {"id": "break-1", "tile": "t", "kind": "break", "state": "confirmed", "severity": "info"}
    summary = "<b>x</b>\r\nBcc: c@example.org =?utf-8?q?=0ABcc:_d?="
    alert |= {"date": "2020-01-01", "summary": summary, "geometry": Point(3, 41).__geo_interface__}
    send = sender(settings, link=lambda id: f"http://127.0.0.1/{id}", picture=lambda alert: 1 / 0)
    send("msg_1", envelope("confirmed", alert))
    ((_, message),) = inbox
    page = message.get_body(("html",)).get_content()
    assert message["Bcc"] is None
    assert "&lt;b&gt;x" in page and 'href="http://127.0.0.1/break-1"' in page and "<img" not in page


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_a_test_message_tries_the_mail_login(project, mail_server, monkeypatch, security):
    inbox, notifier = mail_server(security)
    project.configure(FOLDER, NDVI_TILE, notifier, LOGIN)
    monkeypatch.setenv("MAIL_PASSWORD", "wrong")
    refused = project.invoke("notify")
    assert (refused.exit_code, inbox) == (1, [])
    assert "refused the login: check username and MAIL_PASSWORD" in refused.output
    monkeypatch.setenv("MAIL_PASSWORD", "secret")
    assert (project.invoke("notify", "mail").exit_code, len(inbox)) == (0, 1)
    assert project.invoke("notify", "male").exit_code == 2


def test_apprise_gets_inert_text_and_keeps_its_address_secret(project, web, monkeypatch):
    receiver = web(lambda request: b"")
    monkeypatch.setenv("CHAT", f"json://127.0.0.1:{receiver.server_port}/private-path")
    project.configure(FOLDER, NDVI_TILE, '[notify.chat]\nkind = "apprise"\nurl_env = "CHAT"')
    data = {"tile": "t", "summary": "<!channel> @everyone *a* [b](c) lst_day"}
    sender(load_config(project.config).notify["chat"])("msg_1", envelope("test", data))
    text = receiver.requests[0].json["message"]
    assert "lst_day" in text and not set(text) & set("<@*[")

    receiver.answer = lambda request: Reply(status=500)
    failed = project.invoke("notify")
    assert failed.exit_code == 1 and "check CHAT" in failed.output and "private-path" not in failed.output
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert "pip install apprise" in project.invoke("notify").output

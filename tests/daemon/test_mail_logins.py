"""Logging in to a real mail server, and what it says when it refuses."""

import base64

import pytest

from kit.granules import FOLDER, NDVI_TILE
from kit.servers import Reply
from tilewatchd.alerts.email import reach_mail_server
from tilewatchd.alerts.notifiers import open_apprise
from tilewatchd.config.loading import load_config
from tilewatchd.config.notify import Apprise
from tilewatchd.errors import ConfigError, Unreachable

LOGIN = 'username = "me@example.org"\n'


def settings(project, *notifier):
    return load_config(project.configure(FOLDER, NDVI_TILE, *notifier).config).notify["mail"]


@pytest.mark.parametrize("lacking", ["PLAIN", "LOGIN"])
def test_a_password_need_not_be_ascii_and_a_refusal_has_the_servers_words(
    project, mail_server, monkeypatch, lacking
):
    _, notifier = mail_server("starttls", "sécret€", auth_exclude_mechanism=[lacking])
    mail = settings(project, notifier, LOGIN, 'password_env = "WORD"')
    monkeypatch.setenv("WORD", "sécret€")
    reach_mail_server(mail)
    for wrong in ("sécret", "secret"):
        monkeypatch.setenv("WORD", wrong)
        with pytest.raises(Unreachable, match=r"and WORD \(535 5.7.8 Authentication credentials invalid"):
            reach_mail_server(mail)


@pytest.mark.parametrize("refresh", ["", ', refresh_token_env = "REFRESH"'])
def test_oauth_gets_a_token_and_sends_with_it(project, mail_server, web, monkeypatch, refresh):
    def issue(request):
        if request.form["client_secret"] == "lapsed":
            return Reply(
                {"error": "invalid_client", "error_description": "AADSTS7000222: expired\r\nTrace"}, 401
            )
        return {"access_token": request.form["client_secret"]}

    issuer = web(issue)
    inbox, notifier = mail_server("starttls")
    keys = 'client_id = "app", secret_env = "KEY", scope = "mail"'
    oauth = f'oauth = {{ token_url = "{issuer.url}", {keys}{refresh} }}'
    mail = settings(project, notifier, LOGIN, oauth)
    monkeypatch.setenv("REFRESH", "again")
    monkeypatch.setenv("KEY", "secret")
    assert (project.invoke("notify").exit_code, len(inbox)) == (0, 1)
    assert base64.b64decode(inbox.bearer) == b"user=me@example.org\1auth=Bearer secret\1\1"
    grant = (
        {"grant_type": "refresh_token", "refresh_token": "again"}
        if refresh
        else {"grant_type": "client_credentials"}
    )
    assert issuer.requests[0].form == {"client_id": "app", "client_secret": "secret", "scope": "mail"} | grant
    for key, words in (
        ("lapsed", "401 AADSTS7000222: expired Trace"),
        ("other", "535 5.7.3 Authentication unsuccessful"),
    ):
        monkeypatch.setenv("KEY", key)
        with pytest.raises(Unreachable, match=words):
            reach_mail_server(mail)
    with pytest.raises(ConfigError, match="begin token_url with https"):
        settings(project, notifier, LOGIN, oauth.replace("127.0.0.1", "example.org"))


def test_a_server_that_wants_a_login_is_quoted(project, mail_server):
    settings(project, mail_server("starttls")[1])
    assert "refused the sender (530 5.7.0 Authentication required)" in project.invoke("notify").output


def test_apprise_takes_both_of_the_manuals_addresses_for_teams():
    native = "https://a.logic.azure.com:443/workflows/643e69f8/triggers/manual/paths/invoke?api-version=2016-06-01&sig=KOD"
    for url in (native, "workflows://a.logic.azure.com:443/643e69f8/KOD"):
        (service,) = open_apprise(Apprise(kind="apprise", url=url))
        assert (service.workflow, service.signature) == ("643e69f8", "KOD")

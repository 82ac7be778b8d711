"""Earthdata Login, and where credentials may and may not go."""

import base64
import json
import threading
import time

import pytest

from kit.catalogs import StacApi, source
from kit.granules import MODIS_TILE, holding
from kit.nasa import BASIC, Nasa, redirect
from kit.servers import Reply
from tilewatchd.sources.logins.earthdata import EarthdataLogin
from tilewatchd.sources.transport import Transport


@pytest.fixture
def nasa(web, project):
    nasa = Nasa(web)
    project.configure(*nasa.config)
    return nasa


@pytest.fixture
def password(monkeypatch):
    monkeypatch.setenv("EARTHDATA_USERNAME", "me")
    monkeypatch.setenv("EARTHDATA_PASSWORD", "secret")


@pytest.mark.parametrize("way", ["token", "password", "netrc", "credential"])
def test_each_way_to_log_in_reaches_the_gateway_and_no_other_host(
    project, nasa, monkeypatch, tmp_path, way, capfd
):
    if way == "netrc":
        (tmp_path / "netrc").write_text(
            "machine 127.0.0.1 login me password secret\ndefault login x password y"
        )
    (tmp_path / "EARTHDATA_TOKEN").write_text("secret\n")
    variables = {
        "token": {"EARTHDATA_TOKEN": "secret"},
        "password": {"EARTHDATA_USERNAME": "me", "EARTHDATA_PASSWORD": "secret"},
        "credential": {"CREDENTIALS_DIRECTORY": str(tmp_path)},
    }
    for name, value in variables.get(way, {}).items():
        monkeypatch.setenv(name, value)
    project.run()
    assert (len(project.dates()), len(nasa.store.requests)) == (6, 6)
    assert nasa.logins == (way in ("password", "netrc"))
    assert not any(each.headers["Authorization"] for each in nasa.cmr.requests + nasa.store.requests)
    assert not project.holds(b"secret")
    assert "secret" not in "".join(capfd.readouterr())


def test_a_token_that_expires_mid_run_is_replaced_within_the_limit_of_logins(project, nasa, password):
    nasa.lifetime = 4
    project.configure(nasa.config[0], "connections = 1", MODIS_TILE).run()
    assert (len(project.dates()), len(nasa.store.requests), nasa.logins) == (6, 6, 2)


def test_an_archive_that_takes_no_token_gets_a_session_by_cookie(project, nasa, password):
    nasa.takes_tokens = False
    project.configure(nasa.config[0], "connections = 1", MODIS_TILE).run()
    assert (len(project.dates()), nasa.logins) == (6, 2)
    assert BASIC not in nasa.uses


def test_a_wrong_password_is_tried_only_once(project, nasa, password, monkeypatch):
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong")
    project.run()
    assert nasa.logins == 1
    assert all("refuses the password" in each for each in project.failures())


def test_a_missing_or_expired_token_is_named(project, nasa, monkeypatch):
    project.run()
    assert "set EARTHDATA_TOKEN" in project.failures()[0]
    claims = base64.urlsafe_b64encode(json.dumps({"exp": 1_700_000_000}).encode()).decode().rstrip("=")
    monkeypatch.setenv("EARTHDATA_TOKEN", f"head.{claims}.signature")
    project.run()
    assert "EARTHDATA_TOKEN expired on 2023-11-14" in project.failures()[0]


def test_an_unaccepted_licence_shows_its_address(project, nasa, password):
    page = "https://urs.example/approve_app?client_id=1"
    nasa.refusal = Reply({"error_description": "EULA Acceptance Failure", "resolution_url": page}, 403)
    project.run()
    assert project.failures()[0].endswith(f"licence: accept it at {page}")


def test_a_failure_behind_a_signed_address_does_not_quote_it(project, nasa, password):
    nasa.store.answer = lambda request: Reply(status=403)
    project.run()
    assert (len(project.failures()), project.holds(b"secret")) == (6, False)


def test_a_deleted_granule_is_withdrawn_and_a_partial_answer_moves_no_cursor(project, nasa, password):
    nasa.headers = {"CMR-Time-Out": "true"}
    project.run()
    assert "partial answer" in project.failures()[0]
    nasa.headers = {}
    project.run()
    assert not any("updated_since" in each.query for each in nasa.cmr.requests)
    nasa.deleted = [nasa.holdings.popitem()[0], "somebody else's"]
    project.run()
    assert (len(project.dates()), project.failures()) == (5, [])


def test_a_collection_that_cmr_no_longer_knows_is_named_and_withdraws_nothing(project, nasa, password):
    project.run()
    nasa.holdings = {}
    project.run()
    assert (len(project.dates()), "if it has been renamed" in project.failures()[0]) == (6, True)


@pytest.mark.parametrize(
    ("url", "sent"),
    [
        ("https://data.lpdaac.earthdatacloud.nasa.gov/a", True),
        ("http://data.lpdaac.earthdatacloud.nasa.gov/a", False),
        ("https://earthdata.nasa.gov.example.org/a", False),
        ("https://earthdata.nasa.gov@example.org/a", False),
        ("https://example.org\\@earthdata.nasa.gov/a", False),
        ("https://example.org/oauth/authorize", False),
    ],
)
def test_which_addresses_would_get_the_token(monkeypatch, url, sent):
    monkeypatch.setenv("EARTHDATA_TOKEN", "secret")
    login = EarthdataLogin(None, "https://cmr.earthdata.nasa.gov/search", None, [])
    assert bool(login.grant(url).headers) == sent


def test_a_catalogs_token_follows_neither_an_item_nor_a_redirect_elsewhere(project, web, monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "secret")
    api, other = StacApi(web), web(lambda request: api.files[request.path])
    api.add(holding(0), holding(1))
    asset = api.items[holding(0).name]["assets"]["data"]
    asset["href"] = asset["href"].replace(api.url, other.url)
    api.tamper = lambda request, reply: (
        redirect(other.url + request.path) if "/files/" in request.path else reply
    )
    project.configure(source("stac", api.url, 'token_env = "MY_TOKEN"'), MODIS_TILE).run()
    assert len(project.dates()) == 2
    assert {each.headers["Authorization"] for each in api.server.requests} == {"Bearer secret"}
    assert {each.headers["Authorization"] for each in other.requests} == {None}


def test_a_password_follows_no_redirect(web):
    other = web(lambda request: {})
    login = web(lambda request: redirect(other.url, 307))
    with pytest.raises(Exception, match="another host"):
        Transport(5, threading.Event()).json(login.url, "POST", private=True, data={"password": "secret"})
    assert other.requests == []


def test_copernicus_sources_share_one_login_and_four_connections(project, web, monkeypatch):
    monkeypatch.setenv("CDSE_USERNAME", "me")
    monkeypatch.setenv("CDSE_PASSWORD", "secret")
    api, open_now, most = StacApi(web), [], []
    api.add(*map(holding, range(8)))

    def tamper(request, reply):
        if "/files/" in request.path:
            open_now.append(request)
            time.sleep(0.3)
            most.append(len(open_now))
            open_now.pop()
        return {"access_token": "secret", "expires_in": 600} if request.path.endswith("token") else reply

    api.tamper = tamper
    one = source("copernicus", api.url, 'collections = { MOD09GA = "MOD09GA_061" }') + MODIS_TILE
    project.configure(
        one, one.replace("sources.s", "sources.r").replace('"s"', '"r"').replace("tiles.t", "tiles.u")
    )
    project.run()
    assert (len(most), len(api.server.asked("token"))) == (16, 1)
    assert 1 < max(most) <= 4

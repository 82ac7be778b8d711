"""Behind an agency's proxy and its own certificate authority."""

import ssl
import subprocess
import threading
import urllib.request

import pytest
import trustme

from kit.catalogs import StacApi, source
from kit.granules import MODIS_TILE, holding
from kit.proxy import Proxy
from tilewatchd.alerts.webhook import reach_webhook, send_webhook
from tilewatchd.config.notify import Webhook
from tilewatchd.errors import SourceDown, Unreachable
from tilewatchd.sources.transport import Transport


@pytest.fixture
def secure(web, tmp_path):
    """Starts HTTPS servers. `secure.bundle` has the certificate of their authority."""
    authority = trustme.CA()

    def start(answer, name="127.0.0.1"):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert(name).configure_cert(context)
        return web(answer, context)

    start.bundle = str(tmp_path / "agency.pem")
    authority.cert_pem.write_to_path(start.bundle)
    return start


def get(url):
    return Transport(5, threading.Event()).json(url)[0]


def test_searches_and_downloads_go_through_a_proxy_that_has_a_login(project, secure, monkeypatch):
    api = StacApi(secure)
    api.add(holding(0))
    project.configure(
        source("stac", api.url), MODIS_TILE, "composite.enabled = false\nscreening.pixels = false"
    )
    with Proxy([api.server], "me:secret") as proxy:
        for login, words in (
            ("", "the proxy wants a login (407): set HTTPS_PROXY="),
            ("me:not-secret@", "the proxy in HTTPS_PROXY refuses its login (407)"),
            ("me:secret@", "unknown authority, perhaps your proxy's own: set SSL_CERT_FILE"),
        ):
            monkeypatch.setenv("HTTPS_PROXY", f"http://{login}{proxy.address}")
            project.run()
            assert words in project.failures()[0]
        assert len(proxy.asked) == 3, "a refused login is not tried over and over"
        monkeypatch.setenv("SSL_CERT_FILE", secure.bundle)
        project.run()
    assert (len(project.dates()), project.failures()) == (1, [])
    assert len(proxy.asked) == 3 + len(api.server.requests)
    assert not project.holds(b"secret")


@pytest.mark.parametrize(
    "name", ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "GDAL_CURL_CA_BUNDLE", "SSL_CERT_FILE"]
)
def test_each_usual_variable_names_an_authority(secure, monkeypatch, tmp_path, name):
    url = secure(lambda request: [1]).url
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    (tmp_path / "text.pem").write_text("no certificate")
    for file, words in (
        ("other.pem", f"unknown authority.* those in {name}"),
        ("absent.pem", f"{name} names .* cannot be read"),
        ("text.pem", f"{name} names .* holds no certificate"),
    ):
        monkeypatch.setenv(name, str(tmp_path / file))
        with pytest.raises(SourceDown, match=words):
            get(url)
    monkeypatch.setenv(name, secure.bundle)
    assert get(url) == [1]


def test_a_certificate_for_another_host_is_not_blamed_on_its_authority(secure, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", secure.bundle)
    with pytest.raises(SourceDown, match=r"cannot be verified \(IP address mismatch"):
        get(secure(lambda request: [1], "other.test").url)


@pytest.mark.parametrize("name", ["https_proxy", "ALL_PROXY", "GDAL_HTTP_PROXY", "GDAL_HTTPS_PROXY"])
def test_each_usual_variable_names_a_proxy_and_no_proxy_overrules_it(secure, monkeypatch, name):
    allowed, barred = secure(lambda request: [1]), secure(lambda request: [2])
    monkeypatch.setenv("SSL_CERT_FILE", secure.bundle)
    with Proxy([allowed], "me:p@ss") as proxy:
        monkeypatch.setenv(name, proxy.address if "GDAL" in name else f"http://me:p%40ss@{proxy.address}")
        monkeypatch.setenv("GDAL_HTTP_PROXYUSERPWD", "me:p@ss")
        assert (get(allowed.url), len(proxy.asked)) == ([1], 1)
        with pytest.raises(SourceDown, match=f"the proxy in {name} answered 403"):
            get(barred.url)
    with pytest.raises(SourceDown, match=f"the proxy in {name} cannot be reached"):
        get(allowed.url)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert get(barred.url) == [2]


def test_a_407_to_plain_http_is_named_for_sources_and_webhooks(web, monkeypatch):
    url = web(lambda request: [1]).url
    hook = Webhook(kind="webhook", url=url)
    with Proxy([], "me:secret") as proxy:
        monkeypatch.setenv("HTTP_PROXY", f"http://{proxy.address}")
        for call in (lambda: get(url), lambda: reach_webhook(hook), lambda: send_webhook(hook, "id", {})):
            with pytest.raises((SourceDown, Unreachable), match=r"wants a login \(407\): set HTTP_PROXY"):
                call()


def test_a_webhook_trusts_the_same_authorities(secure, monkeypatch):
    receiver = secure(lambda request: b"")
    hook = Webhook(kind="webhook", url=receiver.url)
    with pytest.raises(Unreachable, match="unknown authority"):
        send_webhook(hook, "id", {})
    monkeypatch.setenv("SSL_CERT_FILE", secure.bundle)
    send_webhook(hook, "id", {})
    assert len(receiver.requests) == 1


def test_a_companys_root_need_not_keep_to_the_letter_of_the_standard(web, tmp_path, monkeypatch):
    """From Python 3.13, a root that does not state its key's usage is refused by default."""

    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)

    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    openssl(f"req -x509 {key} -subj /CN=proxy -keyout root.key -out root.pem")
    openssl(f"req {key} -subj /CN=host -keyout host.key -out host.csr")
    openssl("x509 -req -in host.csr -CA root.pem -CAkey root.key -set_serial 1 -extfile names -out host.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "host.pem", tmp_path / "host.key")
    server = web(lambda request: [1], context)
    strict = ssl.create_default_context(cafile=tmp_path / "root.pem")
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    with pytest.raises(OSError, match="key usage"):
        urllib.request.urlopen(server.url, context=strict)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "root.pem"))
    assert get(server.url) == [1]
    reach_webhook(Webhook(kind="webhook", url=server.url))

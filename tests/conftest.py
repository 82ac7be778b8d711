import os
import shutil
from pathlib import Path

import pytest
import structlog

from kit.browser import browser, window  # noqa: F401 (fixtures)
from kit.cluster import dask  # noqa: F401 (a fixture)
from kit.desk import desk  # noqa: F401 (a fixture)
from kit.mail import mail_server  # noqa: F401 (a fixture)
from kit.project import Project
from kit.servers import Web
from realdata import shared_folder
from tilewatchd.runtime.workers import keep_to_one_core
from tilewatchd.sources import transport

keep_to_one_core()  # as in the daemon's workers
# The default draws every local of a traceback, which takes seconds in the tests that fail jobs on purpose.
structlog.configure([structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)])

# A daemon syncs every file that it writes, and on a disk that is a third of the suite's time.
_MEMORY = Path("/dev/shm")
if os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free > 4e9:
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(_MEMORY))


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests that are marked slow too, as CI does")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[each for each in items if each.get_closest_marker("slow")])
        items[:] = [each for each in items if not each.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("TILEWATCH_SHARED")
    if not folder:
        pytest.skip("set TILEWATCH_SHARED to the folder that holds data/ and catalogs/")
    return shared_folder(folder, pytest.skip)


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "project")


@pytest.fixture
def web():
    """Starts scripted servers on loopback, and stops them afterwards."""
    servers = []

    def start(answer, tls=None):
        servers.append(Web(answer, tls))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    """No test sees the user's logins, proxies or authorities, or sits out a real back-off."""
    for name in os.environ:
        if name.upper().endswith(("_PROXY", "_CA_BUNDLE")) or name.startswith(
            ("EARTHDATA_", "USGS_", "CDSE_", "CREDENTIALS_", "SSL_CERT_", "GDAL_HTTP_")
        ):
            monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setattr(transport, "_FIRST_PAUSE", 0.002)

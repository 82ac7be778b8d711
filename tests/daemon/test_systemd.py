"""The daemon as systemd runs it."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import pytest

from kit.granules import FOLDER, MODIS_TILE, drop, holding
from kit.project import Project, eventually
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.service import open_service

ROOT = Path(__file__).parents[2]
WEB = '[web]\nlisten = "127.0.0.1:{}"'


@pytest.fixture
def manager(monkeypatch):
    """Systemd's end of the notify socket."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(f"\0tilewatch-test-{os.getpid()}")
        channel.settimeout(120)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@tilewatch-test-{os.getpid()}")
        monkeypatch.setenv("WATCHDOG_USEC", "3000000")
        yield channel


def hear(manager, words):
    deadline = time.monotonic() + 120
    while words not in (message := manager.recv(4096).decode()):
        assert time.monotonic() < deadline, f"{words} never came"
    return message


def test_ready_watchdog_reload_and_stop(project, manager, tmp_path):
    drop(project.inbox, holding(0))
    with project.configure(FOLDER, MODIS_TILE, WEB.format(0)).start("run") as daemon:
        try:
            hear(manager, "READY=1")
            hear(manager, "WATCHDOG=1")
            with socket.create_server(("127.0.0.1", 0)) as taken:
                for bad, reason in (
                    ("perod = 1", "perod"),
                    (WEB.format(taken.getsockname()[1]), "127.0.0.1"),
                ):
                    project.configure(FOLDER, MODIS_TILE, bad)
                    daemon.send_signal(signal.SIGHUP)
                    assert "MONOTONIC_USEC=" in hear(manager, "RELOADING=1")
                    assert reason in hear(manager, "READY=1").partition("refused")[2]
                    hear(manager, "WATCHDOG=1")
            project.configure(FOLDER, MODIS_TILE, MODIS_TILE.replace("tiles.t", "tiles.u"), WEB.format(0))
            daemon.send_signal(signal.SIGHUP)
            hear(manager, "STATUS=Watching")
            manager.close()  # unread messages would fill its queue
            eventually(lambda: project.dates("u"))
            assert "only one may write" in project.invoke("verify", "--repair").stderr
            assert (
                project.invoke("backup", str(tmp_path / "copy")).exit_code
                == project.invoke("verify").exit_code
                == 0
            )
        finally:
            daemon.terminate()
        daemon.communicate(timeout=60)
    assert daemon.returncode == 0


def test_the_watchdog_is_not_fed_while_work_is_stuck(project, manager):
    manager.settimeout(0.2)
    with open_service(
        load_config(project.configure(FOLDER, MODIS_TILE).config), threading.Event()
    ) as service:
        service.vitals.patience = 0
        with service.vitals.working("refresh of t"), pytest.raises(TimeoutError):
            service._show_life()
            manager.recv(4096)
        service._show_life()
        assert manager.recv(4096) == b"WATCHDOG=1"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can run it as another user")
@pytest.mark.slow
def test_an_unprivileged_user_with_a_read_only_install():
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        (folder := Path(name)).chmod(0o755)
        for package in ("core/tilewatch", "daemon/tilewatchd"):
            shutil.copytree(
                ROOT / package,
                folder / "install" / Path(package).name,
                ignore=shutil.ignore_patterns("*.nb?"),
            )
        project = Project(folder / "etc").configure(f'state_dir = "{folder}/state"', FOLDER, MODIS_TILE)
        drop(project.inbox, *map(holding, range(4)))
        for own in ("state", "cache"):
            (folder / own).mkdir()
            os.chown(folder / own, 65534, 65534)
        # Python itself may lie in root's home, so the user may read anything. It may write only its own.
        user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        user += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        environment = {
            "PYTHONPATH": f"{folder}/install",
            "NUMBA_CACHE_DIR": f"{folder}/cache",
            "HOME": "/nonexistent",
        }
        command = [*user, sys.executable, "-m", "tilewatchd", "run", "--once", "-c", project.config]
        result = subprocess.run(
            command, env=environment | {"PATH": os.environ["PATH"]}, cwd="/", capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        assert list(folder.glob("state/products/t/rpv/red/*.tif"))
        assert list(folder.glob("cache/**/*.nbi"))

"""The daemon as a process: polling, signals, its lock, its workers and its terminal."""

import json
import os
import pty
import signal
import sqlite3
import time
from contextlib import suppress
from pathlib import Path

import pytest

from kit.catalogs import StacApi, source
from kit.granules import FOLDER, MODIS_TILE, drop, holding
from kit.jobs import threads_in_use
from kit.project import Project, eventually, first_and_slow
from kit.servers import SILENCE
from tilewatchd.errors import WorkerError
from tilewatchd.runtime.workers import Workers


def test_it_polls_until_sigterm_and_keeps_its_state_to_itself(project):
    drop(project.inbox, holding(0))
    with project.configure(FOLDER, 'poll = "0.2s"', MODIS_TILE).start("run") as daemon:
        try:
            eventually(lambda: len(project.dates()) == 1)
            drop(project.inbox, holding(1))
            eventually(lambda: len(project.dates()) == 2)
            second = project.command("run", "--once")
        finally:
            daemon.terminate()
        _, log = daemon.communicate(timeout=30)
    assert (second.returncode, "another tilewatch is running" in second.stderr) == (2, True)
    assert daemon.returncode == 0
    assert json.loads(log.splitlines()[-1])["event"] == "stopped"


def test_sigterm_does_not_wait_for_a_stalled_download(project, web):
    api = StacApi(web)
    api.add(holding(0))
    api.tamper = lambda request, reply: SILENCE if "/files/" in request.path else reply
    with project.configure(source("stac", api.url), MODIS_TILE).start("run") as daemon:
        try:
            eventually(lambda: api.downloads)
        finally:
            daemon.terminate()
        assert daemon.wait(30) == 0
    assert project.failures() == []


@pytest.mark.parametrize("how", first_and_slow(signal.SIGTERM, signal.SIGKILL))
def test_a_stop_in_the_middle_changes_no_result(tmp_path, how):
    stopped, clean = (Project(tmp_path / name).configure(FOLDER, MODIS_TILE) for name in ("stopped", "clean"))
    for each in (stopped, clean):
        drop(each.inbox, *map(holding, range(60)))
    with stopped.start("run", start_new_session=True) as daemon:
        try:
            eventually(lambda: list(stopped.state.glob("products/t/composite/*")))
        finally:
            os.killpg(daemon.pid, how)
        assert "Traceback" not in daemon.communicate(timeout=30)[1]
    assert stopped.failures() == []
    stopped.run()
    clean.run()
    assert stopped.contents() == clean.contents()


@pytest.mark.slow
def test_a_terminal_gets_progress_bars_and_a_readable_log(project):
    drop(project.inbox, *map(holding, range(40)))
    screen, terminal = pty.openpty()
    shown = b""
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with project.configure(FOLDER, MODIS_TILE).start(
        "run", "--once", stderr=terminal, env=environment
    ) as daemon:
        os.close(terminal)
        with suppress(OSError):
            while chunk := os.read(screen, 65536):
                shown += chunk
        assert "Images: 40" in daemon.stdout.read()
    os.close(screen)
    assert b"s: granules" in shown
    assert b"tile refreshed" in shown
    assert b'"event"' not in shown


def test_a_worker_that_crashes_or_hangs_fails_only_its_own_job():
    with Workers(1, job_timeout=60) as workers:
        with pytest.raises(WorkerError, match="ended its worker"):
            workers.submit(signal.raise_signal, signal.SIGKILL).result()
        assert workers.submit(abs, -1).result() == 1
        workers._job_timeout = 0.2
        with pytest.raises(WorkerError, match="job_timeout"):
            workers.submit(time.sleep, 60).result()
        workers._job_timeout = 60
        with pytest.raises(ValueError, match="invalid literal"):
            workers.submit(int, "x").result()


def test_forked_workers_hold_neither_lock_nor_ledger_and_end_with_a_killed_daemon(project):
    drop(project.inbox, holding(0))
    with project.configure("[compute]\nworkers = 2", FOLDER, MODIS_TILE).start("run") as daemon:
        try:
            eventually(lambda: len(project.dates()) == 1)
            own = Path(f"/proc/{daemon.pid}")
            workers = [Path("/proc", e) for e in (own / f"task/{daemon.pid}/children").read_text().split()]
            assert [(each / "cmdline").read_text() for each in workers] == 2 * [(own / "cmdline").read_text()]
            held = {file.resolve().parent for each in workers for file in (each / "fd").iterdir()}
            assert project.state.resolve() not in held
        finally:
            daemon.kill()
    eventually(lambda: all(map(has_ended, workers)))


def test_a_ledger_that_is_made_while_a_command_opens_it_reads_as_empty(project, monkeypatch):
    project.configure(FOLDER, MODIS_TILE).state.mkdir()
    connect = sqlite3.connect

    def meanwhile(*args, **options):
        (project.state / "ledger.sqlite").touch()
        return connect(*args, **options)

    monkeypatch.setattr(sqlite3, "connect", meanwhile)
    assert project.dates() == []


def has_ended(process):
    with suppress(OSError):
        return "zombie" in (process / "status").read_text()
    return True


def test_a_worker_keeps_to_one_core():
    with Workers(1, job_timeout=60) as workers:
        counts = workers.submit(threads_in_use).result()
    assert len(counts) >= 3
    assert set(counts) == {1}


def test_a_restart_compiles_nothing(project, monkeypatch):
    drop(project.inbox, *map(holding, range(20)))
    project.configure(FOLDER, MODIS_TILE).command("run", "--once").check_returncode()
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    said = project.command("rebuild", "t").stdout
    assert "data loaded from" in said
    assert "data saved to" not in said

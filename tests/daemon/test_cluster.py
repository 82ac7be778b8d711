"""Jobs on a real Dask scheduler and two worker processes, on loopback."""

import os
import shutil
import signal
import sys
import threading
import time
from functools import partial

import pytest

from kit import jobs
from kit.granules import FOLDER, MODIS_TILE, drop, holding
from kit.project import Project, eventually
from tilewatchd.config.loading import load_config
from tilewatchd.errors import ConfigError, Stopping, WorkerError
from tilewatchd.planning.spreading import execute
from tilewatchd.runtime.cluster import Cluster
from tilewatchd.runtime.service import open_service


@pytest.mark.slow
def test_products_equal_a_local_runs_though_a_worker_and_the_scheduler_are_lost(tmp_path, dask):
    tile = MODIS_TILE, 'gapfill.method = "ima"'
    local = Project(tmp_path / "local").configure(FOLDER, *tile)
    drop(local.inbox, *map(holding, range(20)))
    local.run()
    far = Project(tmp_path / "far").configure(FOLDER, *tile, f'[compute]\nscheduler = "{dask.address}"')
    shutil.copytree(local.inbox, far.inbox, dirs_exist_ok=True)
    far.state.mkdir()
    (far.state / "ledger.sqlite").symlink_to(tmp_path / "own-disk.sqlite")
    mishaps = {"granules": lambda: dask.processes[1].kill(), "composite": lambda: (dask.kill(), dask.start())}

    def progress(what, done, total):
        if mishap := mishaps.pop(what.split(": ")[1], None):
            mishap()

    dask.start()
    with open_service(load_config(far.config), threading.Event(), progress) as service:
        assert service.catch_up()
    assert (mishaps, far.failures()) == ({}, [])
    assert far.contents() == local.contents() != {}
    assert not list(far.state.glob("*-wal"))


def test_a_job_killed_halfway_leaves_nothing_in_its_next_attempt(tmp_path, dask):
    (tmp_path / "scratch").mkdir()
    dask.start()
    with Cluster(dask.address, 2, 60, tmp_path) as cluster:
        mark = tmp_path / "pid"
        future = cluster.submit(execute, partial(jobs.hang_once, mark=mark), tmp_path / "scratch")
        os.kill(int(eventually(lambda: mark.exists() and mark.read_text())), signal.SIGKILL)
        assert list(future.result()[0].files) == ["whole"]
        with pytest.raises(FileNotFoundError):
            cluster.submit(os.stat, tmp_path / "missing").result()
    with Cluster(dask.address, 1, 60, tmp_path / "elsewhere") as cluster, pytest.raises(WorkerError) as error:
        cluster.submit(os.getpid).result()
    assert "cannot see" in str(error.value)
    with Cluster(dask.address, 1, 1, tmp_path) as cluster, pytest.raises(WorkerError, match="job_timeout"):
        cluster.submit(time.sleep, 600).result()
    eventually(lambda: any(each.poll() == 1 for each in dask.processes))


def test_a_job_past_its_time_out_frees_its_worker(tmp_path, dask):
    (tmp_path / "scratch").mkdir()
    dask.start(1, "--nanny")
    with Cluster(dask.address, 1, 60, tmp_path) as patient, Cluster(dask.address, 1, 1, tmp_path) as hasty:
        first = patient.submit(os.getpid).result()
        with pytest.raises(WorkerError, match="it was stopped after 1 s"):
            hasty.submit(time.sleep, 600).result()
        assert patient.submit(os.getpid).result() != first


def test_a_stop_ends_the_wait_for_a_scheduler(tmp_path, dask):
    with Cluster(dask.address, 1, 60, tmp_path) as cluster:
        future = cluster.submit(os.getpid)
    assert isinstance(future.exception(), Stopping)


def test_a_bad_address_or_a_missing_extra_is_explained(project, monkeypatch):
    result = project.configure(FOLDER, MODIS_TILE, '[compute]\nscheduler = "host:8786"').invoke("status")
    assert (result.exit_code, "tcp://" in result.output) == (2, True)
    monkeypatch.setitem(sys.modules, "tilewatchd.runtime.cluster", None)
    project.configure(FOLDER, MODIS_TILE, '[compute]\nscheduler = "tcp://127.0.0.1:1"')
    with (
        pytest.raises(ConfigError, match=r"dask\[distributed\]"),
        open_service(load_config(project.config), threading.Event()),
    ):
        pass

"""Jobs on a dask.distributed cluster whose workers see the state folder at the daemon's own path."""

import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import distributed

from tilewatchd.errors import Stopping, WorkerError, attempt
from tilewatchd.log import log
from tilewatchd.runtime.workers import keep_to_one_core

_PAUSE, _CONNECT_SECONDS, _RESTART_SECONDS = 1, 5, 60
_ONE_AT_A_TIME = threading.Lock()  # in a worker: HDF4 is not thread-safe


@dataclass(frozen=True)
class _Call:
    """A job's own error comes back as a value, so that it cannot be mistaken for the cluster's."""

    state_dir: Path
    release: str
    job: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self) -> tuple[bool, Any]:
        return attempt(self._run)

    def _run(self) -> Any:
        self._check_worker()
        with _ONE_AT_A_TIME:
            keep_to_one_core()
            return self.job(*self.args, **self.kwargs)

    def _check_worker(self) -> None:
        if (own := version("tilewatch")) != self.release:
            raise WorkerError(f"a Dask worker has tilewatch {own}: install {self.release} there too")
        if not (self.state_dir / "scratch").is_dir():
            raise WorkerError(f"a Dask worker cannot see {self.state_dir}: mount it there at the same path")


def _end_soon() -> None:
    """In a worker, once it has answered."""
    threading.Timer(0.1, os._exit, [1]).start()


class Cluster(ThreadPoolExecutor):
    """Each thread follows one job, and sends it again if the scheduler is lost. Only paths travel."""

    def __init__(self, address: str, count: int, job_timeout: float, state_dir: Path) -> None:
        super().__init__(count)
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it would break into the JSON log
        self._address, self._job_timeout = address, job_timeout
        self._expected = state_dir, version("tilewatch")
        self._client: Any = None
        self._had_workers = True
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def submit(self, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._stopped.is_set():
            raise Stopping
        return super().submit(self._follow, _Call(*self._expected, job, args, kwargs))

    def _follow(self, call: _Call) -> Any:
        while True:
            try:
                succeeded, result = self._await(self._connected().submit(call, pure=False))
            except distributed.KilledWorker:
                raise WorkerError(
                    "it ended several of the cluster's workers: the file may be damaged, or memory short"
                ) from None
            except (CancelledError, OSError, distributed.client.ClosedClientError):
                self._pause()
                continue
            except ImportError as error:
                raise WorkerError(f"the cluster lacks a module ({error}): install tilewatch there") from None
            if succeeded:
                return result
            raise result

    def _await(self, future: Any) -> Any:
        """Time counts only while the job is with a worker."""
        spent, own = 0.0, []
        try:
            while spent < self._job_timeout and not self._stopped.is_set():
                began = time.monotonic()
                with suppress(TimeoutError):
                    return future.result(_PAUSE)
                if future.client.status != "running":
                    raise CancelledError
                workers = future.client.processing()
                if not workers and self._had_workers:
                    log.warning("waiting for a Dask worker", address=self._address)
                self._had_workers = bool(workers)
                if own := [address for address, keys in workers.items() if future.key in keys]:
                    spent += time.monotonic() - began
        finally:
            future.release()
        if self._stopped.is_set():
            raise Stopping
        remedy = "if it needs longer, raise compute.job_timeout"
        if self._restart(future.client, own):
            raise WorkerError(f"it was stopped after {self._job_timeout:g} s: {remedy}")
        raise WorkerError(
            f"it took over {self._job_timeout:g} s, and its Dask worker was ended: start one again,"
            f" with its nanny; {remedy}"
        )

    def _restart(self, client: Any, workers: list[str]) -> bool:
        """Dask cannot stop a job, only its worker. One that has no nanny to start it again is just ended."""
        try:
            return set(client.restart_workers(workers, timeout=_RESTART_SECONDS).values()) == {"OK"}
        except (OSError, ValueError, KeyError):
            with suppress(OSError):
                client.run(_end_soon, workers=workers, on_error="ignore")
            return False

    def _connected(self) -> Any:
        with self._lock:
            warned = False
            while self._client is None or self._client.status != "running":
                self._disconnect()
                if self._stopped.is_set():
                    raise Stopping
                try:
                    self._client = distributed.Client(
                        self._address, timeout=_CONNECT_SECONDS, set_as_default=False
                    )
                except OSError:
                    if not warned:
                        log.warning("waiting for the Dask scheduler", address=self._address)
                    warned = True
                    self._pause()
            return self._client

    def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            with suppress(OSError):
                client.close(_CONNECT_SECONDS)

    def _pause(self) -> None:
        if self._stopped.wait(_PAUSE):
            raise Stopping

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Running jobs are left to end by themselves: they write only to scratch folders."""
        self._stopped.set()
        super().shutdown(wait)
        with self._lock:
            self._disconnect()

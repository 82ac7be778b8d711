"""Local worker processes, of which one that crashes or hangs fails only its own job.

The standard pool and loky fail every pending job when one worker dies, and a bad file can crash its reader.
pebble does not, but its workers outlive a daemon that is killed, and it stops one by SIGTERM, which ours
must ignore. Working round both would take as much code as this.
"""

import ctypes
import multiprocessing
import multiprocessing.connection
import multiprocessing.resource_tracker
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

from tilewatchd.errors import Stopping, WorkerError, attempt

# A terminal and systemd signal the whole group, but it is for the daemon to say when its workers stop.
_GROUP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
# For glibc's `mallopt`: the free bytes that are kept, and the size from which an array is mapped by itself.
_MALLOC = {-1: 128 * 2**20, -3: 32 * 2**20}


def _keep_freed_memory() -> None:
    """By default each large array is handed back to the system, and faulted in again a page at a time."""
    with suppress(AttributeError):  # another C library has its own ways
        for option in _MALLOC.items():
            ctypes.CDLL(None).mallopt(*option)


def keep_to_one_core() -> None:
    """There is a worker for each core already. And threads add up in another order, changing last digits."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # for libraries that are loaded later
    threadpool_limits(1)


class Workers(ThreadPoolExecutor):
    """Each thread hands its jobs to a process of its own, and replaces that process when it dies.

    The first are forked, which spares each the seconds of loading the program. So make them before any file
    is locked, or they would hold the lock too.
    """

    def __init__(self, count: int, job_timeout: float) -> None:
        super().__init__(count)
        self._job_timeout = job_timeout
        self._own: dict[int, _Worker] = {}
        # A fork would copy locks that other threads hold, and some of macOS's libraries do not survive one.
        may_fork = sys.platform == "linux" and threading.active_count() == 1
        self._spare = [_Worker("fork") for _ in range(count * may_fork)]
        self._lock = threading.Lock()
        self._stopped = False

    def submit(self, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with self._lock:
            if self._stopped:
                raise Stopping
            return super().submit(self._hand_over, job, args, kwargs)

    def _hand_over(self, *call: Any) -> Any:
        with self._lock:
            if self._stopped:
                raise Stopping
            worker = self._own.get(threading.get_ident())
            if worker is None or not worker.process.is_alive():
                worker = self._spare.pop() if self._spare else _Worker("spawn")
            self._own[threading.get_ident()] = worker
        try:
            succeeded, result = worker.run(call, self._job_timeout)
        except WorkerError:
            if self._stopped:
                raise Stopping from None
            raise
        if succeeded:
            return result
        raise result

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Running jobs are killed: they write only to scratch folders."""
        with self._lock:
            self._stopped = True
            workers = [*self._own.values(), *self._spare]
            for worker in workers:
                worker.process.kill()
        super().shutdown(wait)
        for worker in workers if wait else ():
            worker.end()


class _Worker:
    def __init__(self, method: str) -> None:
        context: Any = multiprocessing.get_context(method)
        self._pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        # Held back from the start, a signal cannot end the process before it has come to ignore it.
        if method == "spawn":
            multiprocessing.resource_tracker.ensure_running()  # its own start would let them through again
        held_back = signal.pthread_sigmask(signal.SIG_BLOCK, _GROUP_SIGNALS)
        try:
            self.process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, held_back)
        far_end.close()

    def run(self, call: object, seconds: float) -> Any:
        try:
            self._pipe.send(call)
            if self._pipe.poll(min(seconds, 2_000_000)):
                return self._pipe.recv()
            fault = f"it was stopped after {seconds:g} s: if it needs longer, raise compute.job_timeout"
        except (EOFError, OSError):
            self.process.join(5)
            cause = (
                signal.strsignal(-code) if (code := self.process.exitcode or 0) < 0 else f"exit code {code}"
            )
            fault = f"it ended its worker ({cause}): the file may be damaged, or memory short"
        self.end()
        raise WorkerError(fault)

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self._pipe.close()


def _serve(pipe: Any) -> None:
    for number in _GROUP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_daemon, daemon=True).start()
    keep_to_one_core()
    _keep_freed_memory()
    # No process starts from here. But Blosc makes a lock, which under "spawn" would outlive a killed worker.
    multiprocessing.set_start_method("fork", force=True)
    warnings.simplefilter("ignore")  # they would break into the daemon's JSON log
    while True:
        try:
            job, args, kwargs = pipe.recv()
        except EOFError:
            return
        pipe.send(attempt(job, *args, **kwargs))


def _exit_with_daemon() -> None:
    if daemon := multiprocessing.parent_process():
        daemon.join()
        os._exit(0)

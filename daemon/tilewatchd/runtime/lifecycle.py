"""The daemon's life as a process: its signals, its dashboard, and changing to a new config."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path

from tilewatch.errors import TilewatchError
from tilewatchd.config.loading import Config, load_config
from tilewatchd.errors import log_failure
from tilewatchd.intake.grids import check_sizes
from tilewatchd.log import log
from tilewatchd.runtime import systemd
from tilewatchd.runtime.progress import Bars
from tilewatchd.runtime.service import Service, open_service
from tilewatchd.runtime.vitals import Vitals

# Serves the dashboard while it is entered, and gives its address if there is one.
Dashboard = Callable[[Config, Vitals], AbstractContextManager[str | None]]


class Signals:
    """`stop` ends the service that is running. Unless `ended`, another then starts with the `successor`."""

    def __init__(self, config_path: Path | None = None) -> None:
        self.stop, self.ended = threading.Event(), False
        self.successor: Config | None = None
        self._config_path, self._lock = config_path, threading.Lock()
        actions: dict[int, Callable[[], None]] = {signal.SIGTERM: self._end, signal.SIGINT: self._end}
        actions[signal.SIGHUP] = self._reload if config_path else self._end
        for number in actions:
            # A handler runs in the main thread, which may be holding the very lock that the action needs.
            signal.signal(number, lambda own, _: threading.Thread(target=actions[own], daemon=True).start())

    def _end(self) -> None:
        systemd.notify(STOPPING=1)
        with self._lock:
            self.ended = True
            self.stop.set()

    def _reload(self) -> None:
        systemd.notify_reloading()
        with self._lock:
            try:
                config = load_config(self._config_path or Path())
                check_sizes(config)
                config.read_places()
            except Exception as error:
                reason = log_failure("the new config is refused, and the old one stays", error)
                systemd.notify(READY=1, STATUS=f"The new config was refused: {reason}")
            else:
                self.successor = config
                self.stop.set()

    def take_successor(self) -> Config | None:
        with self._lock:
            config, self.successor = None if self.ended else self.successor, None
            if config:
                self.stop = threading.Event()
            return config

    def fall_back(self, config: Config) -> None:
        with self._lock:
            self.successor = self.successor or config


@contextmanager
def _started(config: Config, stop: threading.Event, progress: Bars, serving: Dashboard) -> Iterator[Service]:
    with open_service(config, stop, progress) as service, serving(config, service.vitals) as address:
        service.dashboard = address
        yield service


def watch(
    config: Config,
    signals: Signals,
    progress: Bars,
    serving: Dashboard,
    started: Callable[[Service], object],
    caught_up: Callable[[Config], object],
) -> None:
    """Until told to stop. A new config that turns out not to start gives way to the one before."""
    former, remark = None, "Watching"
    current: Config | None = config
    while current:
        with ExitStack() as stack:
            try:
                service = stack.enter_context(_started(current, signals.stop, progress, serving))
            except TilewatchError as error:
                if former is None:
                    raise
                remark = f"The new config was refused: {log_failure('the old config is back', error)}"
                signals.fall_back(former)
                former = None
            else:
                systemd.notify(READY=1, STATUS=remark)
                started(service)
                service.watch(partial(caught_up, current))
                former, remark = current, "Watching"
        if current := signals.take_successor():
            log.info("reloading")

"""The daemon's loop. A poll wakes the intake, a stored granule its tile's planner, a finding the outbox."""

import datetime as dt
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import Any

from apscheduler.schedulers.background import BackgroundScheduler

from tilewatch.granules.grid import Grid
from tilewatchd import systemd
from tilewatchd.alerts import outbox
from tilewatchd.alerts.findings import Findings
from tilewatchd.alerts.health import check_health, note_poll
from tilewatchd.alerts.kinds import sender
from tilewatchd.config.loading import Config
from tilewatchd.config.secrets import find_secret
from tilewatchd.config.sources import Catalog
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.intake.ingest import Intake
from tilewatchd.intake.lattice import choose_grid, declared_lattice
from tilewatchd.intake.polling import Feed
from tilewatchd.logs import log
from tilewatchd.planner import Planner, Refresh
from tilewatchd.sources.kinds import open_source
from tilewatchd.sources.logins.earthdata import token_expiry
from tilewatchd.stages import history
from tilewatchd.stages.pipeline import STAGES
from tilewatchd.store.catalog import publish
from tilewatchd.store.granules import Granules
from tilewatchd.store.results import Results
from tilewatchd.store.state import State, open_state
from tilewatchd.threads import Chores
from tilewatchd.tools.evidence import alert_picture
from tilewatchd.vitals import Vitals
from tilewatchd.workers import Workers

# Hears what is being worked on, how many of its steps are done, and how many there are.
Progress = Callable[[str, int, int], None]

_RETRY_SECONDS = 60
# During a backfill a tile is refreshed now and then, for at most about a fifth of the time.
_FIRST_REFRESH, _SHORTEST_REST, _REST_FACTOR = 5, 15, 4
# The first has a fixed cost, in compiling, so it waits for so many granules, or else so many seconds more.
_WORTH_SHOWING, _LONGEST_DELAY = 64, 25


class Service:
    def __init__(
        self, config: Config, state: State, executor: Executor, stop: threading.Event, progress: Progress
    ) -> None:
        # A job may take until its time-out, and may have had to wait for another that did.
        self.vitals = Vitals(2 * config.compute.job_timeout)
        self.dashboard: str | None = None  # its address, for links in alerts
        self._config, self._state, self._stop, self._progress = config, state, stop, progress
        self._chores = Chores()
        self._planner = Planner(
            state, executor, config.compute.workers + 1, self.vitals.stage_ran, self._task_done
        )
        self._planning = threading.Semaphore(config.compute.workers + 1)
        self._published: dict[str, Grid] = {}
        self._rest_until: dict[str, float] = {}
        self._taken: dict[str, int] = defaultdict(int)
        # Tiles whose results may be behind. At a start that is all of them: the settings may have changed.
        self._behind = set(config.tiles)
        self._unrecovered = list(config.tiles)
        self._feeds: dict[str, list[Feed]] = {}
        self._intakes: dict[str, Intake] = {}
        for name, settings in config.sources.items():
            if tiles := config.tiles_of(name):
                source, remote = open_source(config, name, stop), isinstance(settings, Catalog)
                self._feeds[name] = [
                    Feed(state, source, settings, tile, each)
                    for tile in tiles
                    for each in tile.products.values()
                ]
                room = config.compute.min_free_gb * remote
                self._intakes[name] = Intake(state, executor, source, tiles, remote, room, self._granule_done)

    def catch_up(self) -> bool:
        """Do all that is due. False if that was cut short, or failed in a way that the ledger cannot show."""
        self._start()
        return self._wait_until_idle() and not self._chores.failed

    def rebuild(self, tile: str) -> None:
        """Make every result again from the observations, with no source asked."""
        Results(self._state, tile).distrust()
        self._chores.wake(self._refresh, tile)
        self._wait_until_idle()

    def watch(self, caught_up: Callable[[], object] = lambda: None) -> None:
        """Run until told to stop."""
        # Jobs only wake chores, so they take no time. One that is late, as after a suspend, still runs.
        scheduler = BackgroundScheduler(
            timezone=dt.UTC, job_defaults={"misfire_grace_time": None, "coalesce": True}
        )
        every = partial(scheduler.add_job, self._chores.wake, "interval")
        for name in self._feeds:
            every([self._poll, name], seconds=self._config.sources[name].poll)
        every([self._retry], seconds=_RETRY_SECONDS)
        if seconds := systemd.watchdog_seconds():
            every([self._show_life], seconds=seconds)
        scheduler.start()
        try:
            self._start()
            if self._wait_until_idle():
                caught_up()
            self._stop.wait()
        finally:
            scheduler.shutdown()

    def _show_life(self) -> None:
        """Only if the scheduler fires, the ledger answers, and all the work in hand has moved."""
        self._state.ledger.rows("SELECT 1")
        if stuck := self.vitals.stuck():
            log.error("work is stuck, so systemd's watchdog will restart the daemon", work=stuck)
        else:
            systemd.notify(WATCHDOG=1)

    def _wait_until_idle(self) -> bool:
        while not self._stop.is_set():
            if self._chores.wait_until_idle(0.1):
                return not self._stop.is_set()
        return False

    def _start(self) -> None:
        """A start tries again whatever had failed, since its cause may be why the operator restarted."""
        while self._unrecovered:
            Granules(self._state, self._unrecovered.pop()).recover()
        outbox.retry_now(self._state.ledger)
        for name in self._feeds:
            self._chores.wake(self._poll, name)
        self._wake_outbox()

    def _retry(self) -> None:
        for source in self._intakes:
            tiles = (tile.name for tile in self._config.tiles_of(source))
            if any(name in self._behind or Granules(self._state, name).any_retry_due() for name in tiles):
                self._chores.wake(self._take_in, source)
        self._chores.wake(self._check_health)

    def _check_health(self) -> None:
        try:
            check_health(self._state, self._config, token_expiry(find_secret("EARTHDATA_TOKEN") or ""))
        finally:
            self._wake_outbox()

    def _poll(self, source: str) -> None:
        # Every tile is polled before any download, so that one download serves them all.
        for feed in self._feeds[source]:
            with self.vitals.working(f"poll of {source}"):
                news = feed.poll()
            if news:
                self._behind.add(feed.tile.name)
            note_poll(self._state.ledger, feed.tile.name, feed.product.name, news)
        self._chores.wake(self._take_in, source)

    def _take_in(self, source: str) -> None:
        tiles = self._config.tiles_of(source)
        self._taken[source] = 0
        for tile in tiles:
            self._rest_until[tile.name] = time.monotonic() + _FIRST_REFRESH
        try:
            with self.vitals.working(f"intake of {source}"):
                self._intakes[source].run()
        finally:
            self._chores.wake(self._check_health)
            for tile in tiles:
                if tile.name in self._behind or Results(self._state, tile.name).failures():
                    self._chores.wake(self._refresh, tile.name)

    def _granule_done(self, tile: Tile, left: int) -> None:
        source = tile.settings.source
        self._taken[source] += 1
        self.vitals.moved(f"intake of {source}")
        self._progress(f"{source}: granules", self._taken[source], self._taken[source] + left)
        self._behind.add(tile.name)
        delay = _LONGEST_DELAY * (self._taken[source] < _WORTH_SHOWING)
        if left and time.monotonic() > self._rest_until[tile.name] + delay:
            self._rest_until[tile.name] = float("inf")
            self._chores.wake(self._refresh, tile.name)

    def _task_done(self, tile: Tile, stage: str, done: int, total: int) -> None:
        self.vitals.moved(f"refresh of {tile.name}")
        self._progress(f"{tile.name}: {stage}", done, total)

    def _refresh(self, name: str) -> None:
        with self._planning, self.vitals.working(f"refresh of {name}"):
            began = time.monotonic()
            self._behind.discard(name)
            try:
                if refresh := self._planner.refresh(self._config.tiles[name]):
                    self._announce(refresh)
            except Exception:
                self._behind.add(name)
                raise
            finally:
                rest = max(_SHORTEST_REST, _REST_FACTOR * (time.monotonic() - began))
                self._rest_until[name] = time.monotonic() + rest

    def _announce(self, refresh: Refresh) -> None:
        view, name = refresh.view, refresh.view.tile.name
        span = history.span(view, history.EVERY) if view.years() else None
        afresh = self._published.pop(name, None) != view.frame.grid
        publish(self._state, name, view.frame.grid, Results(self._state, name).products(), span, afresh)
        self._published[name] = view.frame.grid
        if refresh.again:
            self._chores.wake(self._refresh, name)
        if refresh.settled:
            kinds: dict[str, dict[str, Any]] = defaultdict(dict)
            for stage in STAGES:
                if stage.findings:
                    kinds[stage.findings] |= {
                        key: each.value for key, each in view.results(stage.name).items()
                    }
            Findings(self._state.ledger, self._config).reconcile(
                view.tile.name, kinds, span[1] if span else None
            )
            self._wake_outbox()

    def _wake_outbox(self) -> None:
        for name in self._config.notify:
            self._chores.wake(self._deliver, name)

    def _deliver(self, notifier: str) -> None:
        send = sender(self._config.notify[notifier], link=self._link, picture=self._picture)
        outbox.deliver(self._state.ledger, notifier, send)

    def _link(self, alert: str) -> str | None:
        return self.dashboard and f"{self.dashboard}/alerts/{alert}"

    def _picture(self, alert: Mapping[str, Any]) -> bytes | None:
        return alert_picture(self._state, self._config.tile(alert["tile"]), alert)


def check_sizes(config: Config) -> None:
    """Refuse an oversized tile before any download, where its grid can be known without one."""
    for tile in config.tiles.values():
        lattice = declared_lattice(tile, isinstance(config.sources[tile.settings.source], Catalog))
        try:
            if lattice and tile.area:
                choose_grid(tile, lattice)
        except ConfigError as error:
            raise ConfigError(f"tiles.{tile.name}: {error}") from error


def _executor(config: Config) -> Executor:
    compute = config.compute
    if not compute.scheduler:
        return Workers(compute.workers, compute.job_timeout)
    try:
        from tilewatchd.cluster import Cluster
    except ImportError:
        raise ConfigError("compute.scheduler needs Dask: run `pip install 'dask[distributed]'`") from None
    return Cluster(compute.scheduler, compute.workers, compute.job_timeout, config.state_dir)


@contextmanager
def open_service(
    config: Config,
    stop: threading.Event,
    progress: Progress = lambda *_: None,
    executor: Executor | None = None,
) -> Iterator[Service]:
    check_sizes(config)
    with (
        open_state(config.state_dir) as state,
        executor or _executor(config) as jobs,
    ):
        log.info(
            "started", state=str(config.state_dir), tiles=list(config.tiles), workers=config.compute.workers
        )
        try:
            yield Service(config, state, jobs, stop, progress)
        finally:
            stop.set()
            # With the ledger closed first, work that is cut short cannot be recorded as having failed.
            state.ledger.close()
    log.info("stopped")

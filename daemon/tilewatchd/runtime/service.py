"""The daemon's loop. A poll wakes the intake, a stored granule its tile's planner, a finding the outbox."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from tilewatchd.alerts import outbox
from tilewatchd.alerts.email import Drawn
from tilewatchd.alerts.health import check_health, note_poll
from tilewatchd.alerts.notifiers import sender
from tilewatchd.alerts.triage import follow_marks
from tilewatchd.analyses.report import digest_reports
from tilewatchd.concurrency import BackgroundWork, Jobs, Turns, repeat
from tilewatchd.config.loading import Config
from tilewatchd.config.secrets import find_secret
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError, StateError, log_failure
from tilewatchd.intake.changes import Change
from tilewatchd.intake.grids import check_sizes
from tilewatchd.intake.ingest import Commons, Intake, Listener
from tilewatchd.intake.polling import Feed
from tilewatchd.log import log
from tilewatchd.planning.planner import Planner
from tilewatchd.queries.before_after import before_and_after
from tilewatchd.queries.evidence import alert_picture
from tilewatchd.runtime import systemd
from tilewatchd.runtime.progress import Bars, Progress
from tilewatchd.runtime.refresh import Refresher
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.runtime.workers import Workers
from tilewatchd.sources.kinds import open_source
from tilewatchd.sources.logins.earthdata import token_expiry
from tilewatchd.stages import pipeline
from tilewatchd.store.granules import Granules
from tilewatchd.store.holds import Holds
from tilewatchd.store.housekeeping import finish_moves
from tilewatchd.store.records import take_stock, write_alert_records
from tilewatchd.store.results import Results
from tilewatchd.store.state import State, open_state
from tilewatchd.store.tiles import Basis, TileRecord

_RETRY_SECONDS = 60  # as short as the first back-off
_CLOCK_SECONDS = 5  # between looks at the system's clock, which cost next to nothing
# During a backfill a tile is refreshed now and then, for at most about a tenth of the time.
_FIRST_REFRESH, _SHORTEST_REST, _REST_FACTOR = 3, 15, 9
# The first has a fixed cost, in compiling, so it waits for so many granules, or else so many seconds more.
_WORTH_SHOWING, _LONGEST_DELAY = 16, 25
# Seconds after which a refresh lets a waiting tile have a turn. Taking it up again costs about one.
_LONGEST_TURN = 60
_CLOSING_SECONDS = 15  # well within the time that systemd allows for a stop


class Service:
    def __init__(
        self, config: Config, state: State, executor: Executor, stop: threading.Event, bars: Bars
    ) -> None:
        # A job may take until its time-out, and may have had to wait for another that did.
        self.vitals = Vitals(2 * config.compute.job_timeout)
        self.dashboard: str | None = None  # its address, for links in alerts
        self._config, self._state, self._stop = config, state, stop
        self._progress = Progress(state, config.compute.at_once, bars)
        self._background, threads = BackgroundWork(), config.compute.workers + 1
        self._jobs = Jobs(executor, Turns(config.compute.workers))
        self._planner = Planner(
            state,
            self._jobs,
            threads,
            pipeline.STAGES,
            self.vitals.stage_ran,
            config.compute.block_size,
            moved=lambda tile: self.vitals.moved(f"refresh of {tile.name}"),
            damaged=lambda tile: self._wake_intakes(*tile.sources),
        )
        self._refresher = Refresher(state, config, self._planner, self._progress, self._wake_outbox)
        self._planning = Turns(threads, spare=threads)
        self._rest_until: dict[str, float] = defaultdict(float)
        self._taken: dict[str, int] = defaultdict(int)
        # Tiles whose results may be behind. At a start that is all of them: the settings may have changed.
        self._behind, self._urgent = set(config.tiles), set[str]()
        self._unprepared, self._unchecked = list(config.tiles.values()), set(config.sources)
        self._barred: set[str] = set()  # until the operator has accepted a change
        self._fetching: set[str] = set()  # sources
        self._clock = time.time() - time.monotonic()
        self._polled = dict.fromkeys(config.sources, time.monotonic())
        self._unpolled: set[str] = set()  # since the start
        self._feeds: dict[str, list[Feed]] = {}
        self._intakes: dict[str, Intake] = {}
        sources = {
            name: open_source(config, name, stop, executor)
            for name in config.sources
            if config.tiles_of(name)
        }
        commons = Commons(state, self._jobs, sources, config.compute.min_free_gb)
        for name, source in sources.items():
            self._feeds[name] = [
                Feed(state, source, name, tile, each)
                for tile in config.tiles_of(name)
                for each in tile.products.values()
                if name in tile.sources_of(each.name)
            ]
            listener = Listener(
                partial(self._granule_done, name),
                partial(self._news_read, name),
                lambda tile: self._behind.add(tile.name),
                self._wake_intakes,
            )
            self._intakes[name] = Intake(commons, name, config.sources[name], listener)

    def catch_up(self) -> bool:
        """Do all that is due. False if that was cut short, or failed in a way that the ledger cannot show."""
        self._start()
        return self._wait_until_idle() and not self._background.failed

    def rebuild(self, name: str) -> None:
        """Make every result again from the observations, with no source asked."""
        self._unpolled.update(self._feeds)
        self._prepare()
        tile = self._config.tiles[name]
        if Change(self._state, tile).bars_polls(self._config) or not self._settle(tile):
            raise StateError(
                f"{name} has not yet followed its settings: start `tilewatch run`, and see `tilewatch status`"
            )
        with self._state.ledger.transaction():
            Results(self._state, name).distrust()
            TileRecord(self._state, name).note_cause("rebuild")
        self._planner.forget(name)
        self._background.wake(self._refresh, name)
        self._wait_until_idle()

    def watch(self, caught_up: Callable[[], object] = lambda: None) -> None:
        """Run until told to stop."""
        wake = partial(partial, self._background.wake)  # the calls only wake other work, so none is late
        intervals: dict[Callable[[], object], float] = {wake(self._retry): _RETRY_SECONDS}
        intervals |= {wake(self._poll, name): self._config.sources[name].poll for name in self._feeds}
        intervals[wake(self._follow_clock)] = _CLOCK_SECONDS
        if seconds := systemd.watchdog_seconds():
            intervals[wake(self._show_life)] = seconds
        threading.Thread(target=repeat, args=(intervals, self._stop), daemon=True).start()
        self._start()
        if self._wait_until_idle():
            caught_up()
        self._stop.wait()

    def _follow_clock(self) -> None:
        """The ledger's times are the system's. After a step, or a suspend, they no longer say what is due."""
        step = time.time() - time.monotonic() - self._clock
        self._clock += step
        if abs(step) > _RETRY_SECONDS:
            log.warning(
                "the system's clock has jumped, so all is polled and tried again", seconds=round(step)
            )
            self._start()

    def close(self) -> None:
        """Leave what makes `status` quick. It can do without."""
        try:
            self._refresher.count(time.monotonic() + _CLOSING_SECONDS)
        except Exception as error:
            log_failure("`status` will count every year", error)

    def _show_life(self) -> None:
        """Only if the timer fires, the ledger answers, and all the work in hand has moved."""
        self._state.ledger.rows("SELECT 1")
        if stuck := self.vitals.stuck():
            log.error("work is stuck, so systemd's watchdog will restart the daemon", work=stuck)
        else:
            systemd.notify(WATCHDOG=1)

    def _wait_until_idle(self) -> bool:
        while not self._stop.is_set():
            if self._background.wait_until_idle(0.1):
                return not self._stop.is_set()
        return False

    def _prepare(self) -> None:
        finish_moves(self._state)
        while self._unprepared:
            tile = self._unprepared.pop()
            take_stock(self._state, tile.name)
            Change(self._state, tile).prepare()
            self._refresher.note_start(tile)

    def _start(self) -> None:
        """A start tries again whatever had failed, since its cause may be why the operator restarted."""
        self._prepare()
        for name in self._config.tiles:
            Granules(self._state, name).retry_now()
        self._planner.retry_now()
        outbox.retry_now(self._state.ledger)
        outbox.prune(self._state.ledger, self._config.notify)
        self._unpolled.update(self._feeds)
        for name in self._feeds:
            self._background.wake(self._poll, name)
        self._wake_outbox()

    def _retry(self) -> None:
        for source in self._intakes:
            tiles = [tile.name for tile in self._config.tiles_of(source)]
            if accepted := [name for name in tiles if Holds(self._state, name).any_accepted()]:
                self._behind.update(accepted)
                self._background.wake(self._poll, source)
            elif any(self._is_behind(name) or Granules(self._state, name).any_retry_due() for name in tiles):
                self._background.wake(self._take_in, source)
        outbox.prune(self._state.ledger, self._config.notify)
        self._background.wake(self._check_health)
        self._background.wake(self._refresher.count)

    def _is_behind(self, tile: str) -> bool:
        return tile in self._behind or bool(TileRecord(self._state, tile).row().get("failures"))

    def _check_health(self) -> None:
        try:
            token_ends = token_expiry(find_secret("EARTHDATA_TOKEN") or "")
            silences = {name: time.monotonic() - self._polled[name] for name in self._feeds}
            check_health(self._state, self._config, token_ends, set(self._unchecked), silences)
        finally:
            self._wake_outbox()

    def _open_tiles(self, source: str) -> list[Tile]:
        return [tile for tile in self._listed_tiles(source) if tile.name not in self._barred]

    def _listed_tiles(self, source: str) -> list[Tile]:
        """Until each of a tile's sources has been asked, it is not known what to fetch from which."""
        tiles = self._config.tiles_of(source)
        return [each for each in tiles if len(each.sources) == 1 or self._unpolled.isdisjoint(each.sources)]

    def _settle(self, tile: Tile) -> Basis | None:
        return self._intakes[tile.settings.source[0]].settle(tile)

    def _wake_intakes(self, *sources: str) -> None:
        for source in (each for each in sources if each not in self._unpolled):
            self._background.wake(self._take_in, source)

    def _poll(self, source: str) -> None:
        try:
            self._poll_tiles(source)
        finally:
            others = {name for tile in self._config.tiles_of(source) for name in tile.sources} - {source}
            waiting = others if source in self._unpolled else ()
            self._unpolled.discard(source)
            self._wake_intakes(*waiting)
        self._background.wake(self._take_news, source, True)

    def _poll_tiles(self, source: str) -> None:
        for tile in self._config.tiles_of(source):
            barred = Change(self._state, tile).bars_polls(self._config)
            (self._barred.add if barred else self._barred.discard)(tile.name)
        # Tiles are polled before any download, so that one download serves them all. But those that can have
        # news come first, and it does not wait for the long listing of a backfill.
        feeds = [each for each in self._feeds[source] if each.tile.name not in self._barred]
        watching = [each for each in feeds if TileRecord(self._state, each.tile.name).newest_told]
        if watching and len(watching) < len(feeds):
            self._poll_feeds(source, watching)
            self._background.wake(self._take_news, source, False)
            feeds = [each for each in feeds if each not in watching]
        self._poll_feeds(source, feeds)
        self._polled[source] = time.monotonic()

    def _poll_feeds(self, source: str, feeds: list[Feed]) -> None:
        for feed in feeds:
            with self.vitals.working(f"poll of {source}"):
                news = feed.poll()
            self._polled[source] = time.monotonic()
            if news:
                self._behind.add(feed.tile.name)
            note_poll(self._state.ledger, feed.tile.name, feed.product.name, source, news)

    def _take_news(self, source: str, then_the_rest: bool) -> None:
        try:
            with self.vitals.working(f"news from {source}"):
                self._intakes[source].take_news(self._open_tiles(source))
        finally:
            if then_the_rest:
                self._background.wake(self._take_in, source)

    def _news_read(self, source: str, tile: Tile) -> None:
        self.vitals.moved(f"news from {source}")
        self._urgent.add(tile.name)
        self._background.wake(self._refresh, tile.name)
        self._planning.grant()

    def _take_in(self, source: str) -> None:
        tiles = self._listed_tiles(source)
        self._taken[source] = 0
        for tile in tiles:
            self._rest_until[tile.name] = time.monotonic() + _FIRST_REFRESH
        self._fetching.add(source)
        try:
            with self.vitals.working(f"intake of {source}"):
                self._intakes[source].run(self._open_tiles(source))
            self._check_health()
            self._unchecked.discard(source)
        finally:
            self._fetching.discard(source)
            for tile in (each for each in tiles if self._is_behind(each.name)):
                self._background.wake(self._refresh, tile.name)

    def _granule_done(self, source: str, tile: Tile, left_of_tile: int, left: int) -> None:
        self._taken[source] += 1
        self.vitals.moved(f"intake of {source}")
        self._progress.bars(f"{source}: granules", self._taken[source], self._taken[source] + left)
        self._progress.granule_done(tile, left_of_tile)
        delay = _LONGEST_DELAY * (self._taken[source] < _WORTH_SHOWING)
        # A tile that has all of its granules need not wait for the backfill of another.
        done_early = not left_of_tile and left > _WORTH_SHOWING
        if done_early or (left and time.monotonic() > self._rest_until[tile.name] + delay):
            self._rest_until[tile.name] = float("inf")
            self._background.wake(self._refresh, tile.name)

    def _refresh(self, name: str) -> None:
        tile = self._config.tiles[name]
        with (
            self._planning.take(name, lambda: name in self._urgent),
            self.vitals.working(f"refresh of {name}"),
        ):
            began, urgent = time.monotonic(), name in self._urgent
            self._urgent.discard(name)

            def interrupted() -> bool:
                """A long pass makes way for the tile's own new image, and now and then for other tiles."""
                others = self._planning.contended and time.monotonic() - began > _LONGEST_TURN
                return not urgent and (name in self._urgent or others)

            try:
                basis = None if name in self._barred else self._settle(tile)
                fetching = not self._fetching.isdisjoint(tile.sources)
                if not fetching:  # or else it has another turn when the intake ends, even if that fails
                    self._behind.discard(name)
                with self._jobs.turns.hurry() if urgent else nullcontext():
                    if self._refresher.refresh(tile, basis, urgent, fetching, interrupted):
                        self._background.wake(self._refresh, name)
            except Exception:
                self._behind.add(name)
                raise
            finally:
                rest = max(_SHORTEST_REST, _REST_FACTOR * (time.monotonic() - began))
                self._rest_until[name] = time.monotonic() + rest
                self._background.wake(self._check_health)

    def _wake_outbox(self) -> None:
        for name in self._config.notify:
            self._background.wake(self._deliver, name)

    def _deliver(self, notifier: str) -> None:
        settings, ledger = self._config.notify[notifier], self._state.ledger
        reports = partial(digest_reports, self._state, self._config, settings)
        send = sender(settings, link=self._link, picture=self._picture, reports=reports)
        follow_marks(self._state, notifier)
        outbox.Delivery(ledger, notifier, settings, send, self._config.tiles).run()
        write_alert_records(self._state)

    def _link(self, alert: str) -> str | None:
        return self.dashboard and f"{self.dashboard}/alerts/{alert}"

    def _picture(self, alert: Mapping[str, Any]) -> Iterator[Drawn]:
        tile = self._config.tile(alert["tile"])
        if pair := before_and_after(self._state, tile, alert):
            yield from (Drawn(pair.picture(side), pair.caption(side), half=True) for side in pair.images)
        if png := alert_picture(self._state, tile, alert):
            yield Drawn(png, "The place before and after, and its series")


def _executor(config: Config) -> Executor:
    compute = config.compute
    if not compute.scheduler:
        return Workers(compute.workers, compute.job_timeout)
    try:
        from tilewatchd.runtime.cluster import Cluster
    except ImportError:
        raise ConfigError("compute.scheduler needs Dask: run `pip install 'dask[distributed]'`") from None
    return Cluster(compute.scheduler, compute.workers, compute.job_timeout, config.state_dir)


@contextmanager
def open_service(
    config: Config,
    stop: threading.Event,
    progress: Bars = lambda *_: None,
    executor: Executor | None = None,
) -> Iterator[Service]:
    check_sizes(config)
    config.read_places()
    with (
        executor or _executor(config) as jobs,
        open_state(config.state_dir) as state,
    ):
        log.info(
            "started", state=str(config.state_dir), tiles=list(config.tiles), workers=config.compute.workers
        )
        try:
            yield (service := Service(config, state, jobs, stop, progress))
            service.close()
        finally:
            stop.set()
            # With the ledger closed first, work that is cut short cannot be recorded as having failed.
            state.ledger.close()
            jobs.shutdown()  # before another daemon may take the state
    log.info("stopped")

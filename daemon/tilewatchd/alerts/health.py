"""The `source` findings: trouble with feeds, logins, the disk, notifiers and the daemon's own work."""

import datetime as dt
import shutil
import statistics
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any
from urllib.parse import urlsplit

from tilewatchd.alerts.findings import Findings
from tilewatchd.config.loading import Config
from tilewatchd.config.secrets import find_account
from tilewatchd.config.sources import EARTHDATA_LOGIN, Catalog, EarthdataSource
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.intake.withdrawals import held_withdrawal
from tilewatchd.store.granules import between
from tilewatchd.store.holds import Holds
from tilewatchd.store.ledger import Ledger
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord

Trouble = tuple[str, dict[str, Any]]  # by topic

_DAY = 86_400
# Failures in a row that make a trouble. Networks falter; a folder, or the same job, seldom fails by chance.
_FAILED_POLLS, _FAILED_DOWNLOADS, _FAILED_DELIVERIES, _FAILED_REFRESHES = 3, 6, 3, 2
_LEAST_QUIET_DAYS, _TOKEN_NOTICE_DAYS = 3, 7  # longer than a weekend's outage; a week to renew in
_LOW_SHARE, _LOW_BYTES = 0.05, 5e9  # the lesser counts, so that no disk is too small or too large
_FEED = "tile = ? AND product = ? AND source = ?"


def note_poll(ledger: Ledger, tile: str, product: str, source: str, news: bool) -> None:
    """Call this after each poll of a feed."""
    with ledger.transaction():
        ledger.change(
            "UPDATE feeds SET failures = (error NOT NULL) * (failures + 1),"
            " news_at = CASE WHEN ? THEN polled_at ELSE coalesce(news_at, answered_at) END,"
            f" quiet_for = (NOT ?) * coalesce(answered_at - news_at, 0) WHERE {_FEED}",
            *(news, news, tile, product, source),
        )


def check_health(
    state: State,
    config: Config,
    token_ends: float,
    unchecked: Collection[str] = (),
    silences: Mapping[str, float] | None = None,
) -> None:
    """`token_ends` is when EARTHDATA_TOKEN expires, and `silences` are the seconds since each source's poll.

    `unchecked` are the sources that are having their first poll since the start. What that finds during an
    upgrade was so before it, and is told along with it.
    """
    findings, ledger = Findings(state.ledger, config), state.ledger
    with ledger.transaction():
        troubles = dict(_disk(state, was_low="disk" in findings.open_troubles()))
        troubles.update(_token(config, token_ends))
        troubles.update(_overdue(config, silences or {}))
        for name in config.notify:
            troubles.update(_deliveries(ledger, name))
        for tile in config.tiles.values():
            troubles.update(_work(state, tile))
            for product, source in ((each, name) for each in tile.products for name in tile.sources_of(each)):
                remote = isinstance(tile.sources[source], Catalog)
                troubles.update(_polls(ledger, tile, product, source, _FAILED_POLLS if remote else 1))
                troubles.update(_downloads(ledger, tile, product, source, remote))
                troubles.update(_quiet(ledger, tile, product, source) if remote else ())
        for name in config.sources:
            if held := dict(_withdrawals(state, name, config.tiles_of(name))):
                troubles |= held
                if not isinstance(config.sources[name], Catalog):
                    troubles.pop(f"polls/{name}", None)  # an unmounted folder is one trouble
        upgrading = unchecked and ledger.tuples("SELECT 1 FROM tiles WHERE cause = 'upgrade'")
        topics = [f"{each}/{name}" for each in ("polls", "withdrawal") for name in unchecked if upgrading]
        findings.reconcile_sources(troubles, dict.fromkeys(topics, "upgrade"))


def _day(seconds: float) -> dt.date:
    return dt.datetime.fromtimestamp(seconds, dt.UTC).date()


def _trouble(summary: str, severity: str, tile: str | None = None, **details: str) -> dict[str, Any]:
    finding = {"tile": tile, "date": str(_day(time.time())), "summary": summary, "geometry": None}
    return finding | {"details": {"severity": severity, **details}}


def _work(state: State, tile: Tile) -> Iterator[Trouble]:
    row, topic = TileRecord(state, tile.name).row(), f"work/{tile.name}/"
    if hold := Holds(state, tile.name).all().get("change"):
        yield topic, _trouble(hold["reason"], "critical", tile.name)
    elif row.get("error"):
        yield topic, _trouble(f"{tile.name} is not being watched: {row['error']}", "critical", tile.name)
    elif row.get("failures", 0) >= _FAILED_REFRESHES:
        summary = (
            f"Work on {tile.name} keeps failing, and alerts that rest on it are waiting. {row['failure']}"
        )
        yield topic, _trouble(summary, "warning", tile.name)


def _withdrawals(state: State, source: str, tiles: Sequence[Tile]) -> Iterator[Trouble]:
    held = {tile.name: hold for tile in tiles if (hold := held_withdrawal(state, tile, source))}
    for name, hold in list(held.items())[:1]:
        more = f" The same goes for {len(held) - 1} more tiles: see `tilewatch status`." * (len(held) > 1)
        trouble = _trouble(hold["reason"] + more, "warning", None if more else name, source=source)
        yield f"withdrawal/{source}", trouble


def _deliveries(ledger: Ledger, notifier: str) -> Iterator[Trouble]:
    """A notifier that takes nothing is not told so itself."""
    failing = (
        f"notifier = ? AND delivered_at IS NULL AND attempts >= {_FAILED_DELIVERIES} ORDER BY refused LIMIT 1"
    )
    for row in ledger.rows(f"SELECT finding, error, refused FROM outbox WHERE {failing}", notifier):
        if row["refused"]:
            summary = (
                f"{notifier} keeps refusing the news of {row['finding']}, which `tilewatch alerts` shows:"
                f" {row['error']}"
            )
            yield f"refusals/{notifier}", _trouble(summary, "warning")
        else:
            summary = f"Messages to {notifier} keep failing: {row['error']}"
            yield f"deliveries/{notifier}", _trouble(summary, "warning", unreachable=notifier)


def _polls(ledger: Ledger, tile: Tile, product: str, source: str, failures: int) -> Iterator[Trouble]:
    """An outage is its source's, so that it is one alert however many tiles it touches."""
    failing = f"{_FEED} AND failures >= {failures} AND error NOT NULL"
    for row in ledger.rows(f"SELECT error FROM feeds WHERE {failing}", tile.name, product, source):
        summary = f"Polls of {source} keep failing: {row['error']}"
        yield f"polls/{source}", _trouble(summary, "warning", source=source)


def _overdue(config: Config, silences: Mapping[str, float]) -> Iterator[Trouble]:
    for source, seconds in silences.items():
        if seconds > config.sources[source].overdue_after:
            summary = f"A poll of {source} is overdue: see the log, and check its address or its mount."
            yield f"polls/{source}", _trouble(summary, "warning", source=source)


def _downloads(ledger: Ledger, tile: Tile, product: str, source: str, remote: bool) -> Iterator[Trouble]:
    """A failure counts only while nothing later has been read: one bad granule is not a bad feed."""
    failed = ledger.rows(
        f"SELECT error, attempts FROM granules WHERE {_FEED} AND error NOT NULL AND NOT missing AND date"
        " BETWEEN ? AND ? AND"
        f" date > (SELECT coalesce(max(date), '') FROM granules WHERE {_FEED} AND stored = revision AND"
        " date <= date('now'))"
        " ORDER BY date",
        *(tile.name, product, source, *between(tile.settings.start, tile.settings.end)),
        *(tile.name, product, source),
    )
    if sum(row["attempts"] for row in failed) >= _FAILED_DOWNLOADS:
        summary = (
            f"Downloads from {source} keep failing"
            if remote
            else f"The newest files in {source} cannot be read"
        )
        summary += f": {failed[-1]['error']}"
        yield f"downloads/{source}", _trouble(summary, "warning", source=source)


def _quiet(ledger: Ledger, tile: Tile, product: str, source: str) -> Iterator[Trouble]:
    if tile.settings.end and tile.settings.end < _day(time.time()):
        return
    silent = f"{_FEED} AND quiet_for > {_LEAST_QUIET_DAYS * _DAY}"
    for row in ledger.rows(
        f"SELECT news_at, quiet_for FROM feeds WHERE {silent}", tile.name, product, source
    ):
        gaps = _recent_gaps(ledger, tile, product, source)
        if gaps and row["quiet_for"] / _DAY > max(3 * (usual := statistics.median(gaps)), 1.5 * max(gaps)):
            summary = (
                f"{source} has listed no new {product} since {_day(row['news_at'])}, though it usually has"
                f" one every {'day' if usual == 1 else f'{usual:g} days'}: check the provider's notices."
            )
            topic = f"quiet/{tile.name}/{product}" + f"/{source}" * (source != tile.sources_of(product)[0])
            yield topic, _trouble(summary, "warning", tile.name, source=source)


def _recent_gaps(ledger: Ledger, tile: Tile, product: str, source: str) -> list[int]:
    """In days, over enough time to take in a seasonal pause such as the polar night."""
    rows = ledger.rows(
        f"SELECT DISTINCT date FROM granules WHERE {_FEED} AND date NOT NULL ORDER BY date DESC LIMIT 400",
        *(tile.name, product, source),
    )
    days = [dt.date.fromisoformat(row["date"]) for row in rows]
    return [(later - earlier).days for later, earlier in pairwise(days) if (days[0] - later).days < 400]


def _token(config: Config, ends: float) -> Iterator[Trouble]:
    if not 0 < ends < time.time() + _TOKEN_NOTICE_DAYS * _DAY:
        return
    for name, source in config.sources.items():
        if isinstance(source, EarthdataSource) and config.tiles_of(name) and not _has_password(source):
            verb, severity = ("expired", "critical") if ends < time.time() else ("expires", "warning")
            remedy = "make a new one, or set EARTHDATA_USERNAME and EARTHDATA_PASSWORD"
            yield "token", _trouble(f"EARTHDATA_TOKEN {verb} on {_day(ends)}: {remedy}.", severity)


def _has_password(source: EarthdataSource) -> bool:
    host = urlsplit(source.login_url or EARTHDATA_LOGIN).hostname or ""
    with suppress(ConfigError):
        return find_account("EARTHDATA_USERNAME", "EARTHDATA_PASSWORD", host) is not None
    return False


def _disk(state: State, was_low: bool) -> Iterator[Trouble]:
    usage = shutil.disk_usage(state.folder)
    # Recovery asks for more, since scratch files come and go.
    if usage.free < min(_LOW_SHARE * usage.total, _LOW_BYTES) * (1.5 if was_low else 1):
        summary = (
            f"The disk of {state.folder} has {usage.free / 1e9:.1f} GB left: free some space, or enlarge it."
        )
        yield "disk", _trouble(summary, "critical")

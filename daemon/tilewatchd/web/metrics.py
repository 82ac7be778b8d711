"""What monitoring asks for: health, and Prometheus metrics."""

import datetime as dt
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from flask import Blueprint, Response, jsonify
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from tilewatch.screening.verdicts import Verdict
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import is_open, list_alerts
from tilewatchd.queries.status import read_status
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.site import site

routes = Blueprint("metrics", __name__)
_FAILURE_KINDS = ("source", "tile", "granule", "stage", "notifier", "disk")


@routes.get("/healthz")
def health() -> tuple[Response, int]:
    stuck = site().vitals.stuck()
    return jsonify(status="stuck" if stuck else "ok"), 503 if stuck else 200


@routes.get("/metrics")
def metrics() -> Response:
    with site().state() as state:
        snapshot = _Snapshot(read_status(site().config, state), list_alerts(state), site().vitals)
    return Response(generate_latest(snapshot), content_type="text/plain; version=0.0.4; charset=utf-8")


@dataclass
class _Snapshot(Collector):
    status: Report
    alerts: list[Report]
    vitals: Vitals

    def collect(self) -> Iterable[Metric]:
        yield from _of_tiles(self.status["tiles"])
        yield from _of_sources(self.status["sources"])
        yield from _of_trouble(self.status, self.alerts)
        yield from _of_work(self.vitals)


def _gauge(name: str, meaning: str, labels: str, values: Mapping[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"tilewatch_{name}", meaning, labels=labels.split())
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def _age(moment: str) -> float:
    return round(time.time() - dt.datetime.fromisoformat(moment).replace(tzinfo=dt.UTC).timestamp())


def _of_tiles(tiles: list[Report]) -> Iterator[Metric]:
    lags = {(each["name"],): _age(each["last"]) for each in tiles if each["last"]}
    yield _gauge("lag_seconds", "Time since the day of the newest image began.", "tile", lags)
    for name, meaning in (
        ("backlog", "wait to be read"),
        ("set_aside", "could not be read, or do not belong"),
    ):
        counts = {(each["name"],): each[name] for each in tiles}
        yield _gauge(f"{name}_granules", f"Granules that {meaning}.", "tile", counts)
    verdicts = {(each["name"], str(v)): each["verdicts"].get(v, 0) for each in tiles for v in Verdict}
    yield _gauge("images", "Images by verdict.", "tile verdict", verdicts)


def _of_sources(sources: list[Report]) -> Iterator[Metric]:
    up = {(each["name"],): each["state"] == "ok" for each in sources}
    yield _gauge("source_up", "1 if the last polls were answered.", "source", up)
    ages = {(each["name"],): _age(each["last_answer"]) for each in sources if each["last_answer"]}
    yield _gauge("source_lag_seconds", "Time since all of the source's feeds had answered.", "source", ages)


def _of_trouble(status: Report, alerts: list[Report]) -> Iterator[Metric]:
    failures = dict.fromkeys(_FAILURE_KINDS, 0) | Counter(each["kind"] for each in status["failures"])
    yield _gauge("failures", "Failures that stand now.", "kind", {(k,): n for k, n in failures.items()})
    counts = Counter((each["tile"] or "", each["kind"]) for each in alerts if is_open(each))
    yield _gauge("open_alerts", "Provisional and confirmed alerts.", "tile kind", counts)
    waiting = {(each["name"],): each["waiting"] for each in status["notifiers"]}
    yield _gauge("waiting_messages", "Messages not yet delivered.", "notifier", waiting)


def _of_work(vitals: Vitals) -> Iterator[Metric]:
    yield _gauge("stuck_work", "Pieces of work that have stopped moving.", "", {(): len(vitals.stuck())})
    times = SummaryMetricFamily("tilewatch_stage_seconds", "Passes of a stage.", labels=["tile", "stage"])
    for key, (runs, seconds) in vitals.stage_times().items():
        times.add_metric(key, runs, seconds)
    yield times

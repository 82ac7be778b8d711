"""Which band screens a tile best: the screening stages are run for each, outside the state folder."""

import datetime as dt
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from tilewatch.screening.bands import compared_bands
from tilewatch.screening.verdicts import Verdict
from tilewatchd.concurrency import Jobs, Turns
from tilewatchd.config.text_files import read_table
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.planning.history import EVERY, layers_of
from tilewatchd.planning.planner import Planner, Request
from tilewatchd.planning.stage import View
from tilewatchd.queries.tiles import stored_view
from tilewatchd.stages.pipeline import leading_to
from tilewatchd.stages.screening import VERDICTS, verdicts
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Results, merged
from tilewatchd.store.state import State, open_state

_LABELS = {
    **dict.fromkeys(("clean", "clear", "good", "accepted", "accept"), True),
    **dict.fromkeys(("contaminated", "cloudy", "bad", "rejected", "reject"), False),
}


def read_labels(path: Path) -> dict[dt.date, bool]:
    """Whether each date is clean. Those labelled `unclear`, or not at all, are left out."""
    labels = {}
    for line in read_table(path, {"date": ("day",), "label": ("verdict", "class")}):
        label = line.cells.get("label", "").lower()
        if label in _LABELS:
            labels[line.date()] = _LABELS[label]
        elif label not in ("", "unclear"):
            raise ConfigError(f"{line.place}: unknown label {label!r}: use clean, contaminated or unclear")
    return labels


def rank_bands(state: State, tile: Tile, labels: Mapping[dt.date, bool] | None) -> list[dict[str, Any]]:
    """The best first. With no labels, the bands' majority stands in for them."""
    view = stored_view(state, tile)
    bands = compared_bands(layers_of(view, EVERY))
    passed = {band: _passed(view, band) for band in bands}
    images = {key for own in passed.values() for key in own}
    if labels is None:
        truth = {key: 2 * sum(own.get(key, False) for own in passed.values()) > len(bands) for key in images}
    else:
        truth = {key: labels[key.date] for key in images if key.date in labels}
    if not truth:
        raise ConfigError(
            f"no image{' with a label' * bool(labels)} has been screened: see `tilewatch images`"
        )
    rows = [_score(band, own, truth) for band, own in passed.items()]
    return sorted(rows, key=lambda row: (-row["right"], row["contaminated_accepted"]))


def _score(band: str, passed: Mapping[Key, bool], truth: Mapping[Key, bool]) -> dict[str, Any]:
    wrong = [clean for key, clean in truth.items() if passed.get(key, False) != clean]
    return {
        "band": band,
        "right": round(1 - len(wrong) / len(truth), 4),
        "images": len(truth),
        "contaminated_accepted": wrong.count(False),
        "clean_rejected": wrong.count(True),
    }


def _passed(stored: View, band: str) -> dict[Key, bool]:
    changes = {"band": band, "enabled": True, "accept": (), "reject": ()}
    screening = stored.tile.settings.screening.model_copy(update=changes)
    tile = replace(stored.tile, settings=stored.tile.settings.model_copy(update={"screening": screening}))
    with (
        tempfile.TemporaryDirectory() as name,
        open_state(Path(name)) as state,
        ThreadPoolExecutor(1) as jobs,
    ):
        stages = leading_to([verdicts.STAGE], tile)
        planner = Planner(state, Jobs(jobs, Turns(1)), 1, stages)
        view = planner.refresh(Request(tile, stored.frame, stored.snapshot, stages)).view
        if failures := Results(state, tile.name).failures():
            raise StateError(failures[0]["error"])
        given = {key: each["verdict"] for key, each in merged(view.results(VERDICTS)).items()}
    return {key: each == Verdict.ACCEPTED for key, each in given.items() if each in ("accepted", "rejected")}

"""A tile's images, and what screening made of them."""

from tilewatchd.config.tiles import Tile
from tilewatchd.queries import Report
from tilewatchd.stages.screening import ANOMALIES, USE, VARIOGRAMS, VERDICTS
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Results, merged
from tilewatchd.store.state import State


def verdicts_of(state: State, tile: str) -> dict[Key, Report]:
    return merged(Results(state, tile).of(VERDICTS))


def list_images(state: State, tile: Tile) -> list[Report]:
    with state.ledger.transaction():
        verdicts, variograms = verdicts_of(state, tile.name), Results(state, tile.name).of(VARIOGRAMS)
        uses = merged(Results(state, tile.name).of(USE))
    rows = []
    for key, verdict in sorted(verdicts.items()):
        fit = (variograms[key].value or {}).get("fit", {}) if key in variograms else {}
        parameters = {name: fit.get(name) for name in ("nugget", "sill", "range")}
        shown = {name: verdict[name] for name in ("valid_fraction", "verdict", "reason")}
        use = {name: uses.get(key, {}).get(name) for name in ("used_fraction", "masked", "settled")}
        rows.append(_named(key) | shown | parameters | use)
    return rows


def _named(key: Key) -> Report:
    return {"date": str(key.date), "product": key.subject}


def latest_clear(state: State, tile: str) -> Report | None:
    """The newest accepted image that is mostly valid, or else the next best."""
    verdicts = verdicts_of(state, tile)

    def merit(key: Key) -> tuple[bool, bool, str]:
        return verdicts[key]["verdict"] == "accepted", verdicts[key]["valid_fraction"] >= 0.7, key

    best = max(verdicts, key=merit, default=None)
    return _named(best) if best else None


def judged_variograms(state: State, tile: str) -> list[tuple[Key, list[float], list[float], Report]]:
    """Each image's lags, semivariances and verdict: its anomaly's, or under the paper's method its own."""
    results, verdicts = Results(state, tile), verdicts_of(state, tile)
    return [
        (key, curve[0], curve[1], verdicts[key])
        for key, result in (results.of(ANOMALIES) or results.of(VARIOGRAMS)).items()
        if key in verdicts and verdicts[key]["verdict"] != "too_cloudy"
        if (curve := (result.value or {}).get("curve"))
    ]

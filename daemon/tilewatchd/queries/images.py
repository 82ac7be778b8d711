"""A tile's images, and what became of each."""

from collections import Counter
from collections.abc import Iterable

from tilewatchd.config.tiles import Tile
from tilewatchd.queries import Report
from tilewatchd.stages import radar
from tilewatchd.stages.screening import ANOMALIES, USE, VARIOGRAMS, VERDICTS
from tilewatchd.stages.screening.verdicts import OVERRULED
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Results, merged
from tilewatchd.store.state import State

USED, PARTLY_USED, UNUSED, WAITING = USES = ("used", "partly_used", "unused", "waiting")
RADAR = "radar"  # in place of a verdict
_NEARLY_ALL = 0.9  # of the tile: the clearest images lose a few percent to QA


def use_of(used_fraction: float | None) -> str:
    if used_fraction is None:
        return WAITING
    return USED if used_fraction >= _NEARLY_ALL else PARTLY_USED if used_fraction else UNUSED


def percent(share: float) -> str:
    """Only none and all are called so.

    >>> [percent(each) for each in (0, 0.001, 0.5, 0.999, 1)]
    ['0%', '<1%', '50%', '>99%', '100%']
    """
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def count_uses(state: State, tile: str, images: Iterable[Key]) -> dict[str, int]:
    uses = merged(Results(state, tile).of(USE)) | passes_of(state, tile)
    counts = Counter(use_of(uses.get(key, {}).get("used_fraction")) for key in images)
    return {name: counts[name] for name in USES if counts[name]}


def verdicts_of(state: State, tile: str) -> dict[Key, Report]:
    """Of every image. Radar is not screened, and its verdict says so."""
    passes = {
        key: {"verdict": RADAR, "reason": "radar is not screened", "valid_fraction": each["used_fraction"]}
        for key, each in passes_of(state, tile).items()
    }
    return merged(Results(state, tile).of(VERDICTS)) | passes


def passes_of(state: State, tile: str) -> dict[Key, Report]:
    periods = (
        each.value["passes"] for each in Results(state, tile).of(radar.STAGE.name).values() if each.value
    )
    return {Key(key): own | {"settled": True} for each in periods for key, own in each.items()}


def list_images(state: State, tile: Tile) -> list[Report]:
    with state.ledger.transaction():
        verdicts, variograms = verdicts_of(state, tile.name), Results(state, tile.name).of(VARIOGRAMS)
        passes = passes_of(state, tile.name)
        uses = merged(Results(state, tile.name).of(USE)) | passes
    counted = {key: each.value for key, each in variograms.items() if each.value}
    area = max((max(each["seen"], each.get("ground", 0)) for each in counted.values()), default=0)
    rows = []
    for key, verdict in sorted(verdicts.items()):
        counts = counted.get(key, {})
        parameters = {name: counts.get("fit", {}).get(name) for name in ("nugget", "sill", "range")}
        shown = {name: verdict[name] for name in ("valid_fraction", "verdict", "reason")}
        use = {name: uses.get(key, {}).get(name) for name in ("used_fraction", "masked", "settled")}
        row = _named(key) | shown | parameters | use | {"use": use_of(use["used_fraction"])}
        rows.append(row | {"why": _of_pass(passes[key]) if key in passes else _why(row, counts, area)})
    return rows


def _why(image: Report, counts: Report, area: int) -> str:
    """What kept each part of it from the maps. `counts` are of its pixels, and `area` is the tile's."""
    if image["use"] == WAITING or "ground" not in counts:
        return "it has yet to be tested"
    unseen = area - counts["seen"]
    lost = {
        "no granule covers": unseen,
        "QA masks": counts["ground"] - unseen - counts["clear"] - counts["snow"],
        "snow covers": counts["snow"],
    }
    shares = {words: count / max(counts["ground"], 1) for words, count in lost.items()}
    causes = [f"{words} {percent(min(share, 1))}" for words, share in shares.items() if share >= 0.01]
    if image["masked"]:
        causes.append("in the rest, " * bool(causes) + image["masked"])
    elif image["use"] == UNUSED and counts["clear"]:
        causes.append(f"screening refuses {'the rest' if causes else 'it'}: {image['reason']}")
    if OVERRULED in image["reason"] and image["use"] != UNUSED:
        causes.append(image["reason"])
    return "; ".join(causes + ["later images may change this"] * (not image["settled"])) or "it is clear"


def _of_pass(own: Report) -> str:
    unseen = 1 - own["used_fraction"] - own["hidden"]
    shares = {"no granule covers": unseen, "layover, shadow or QA masks": own["hidden"]}
    causes = [f"{words} {percent(share)}" for words, share in shares.items() if share >= 0.01]
    return "; ".join([f"it is radar, taken as {own['unit']}" if own["unit"] else "it is radar", *causes])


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

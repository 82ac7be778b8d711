"""Giving an alert or a sample's point a mark, from the command line or from its page.

A page names the `revision` that it showed, and is refused if there has been another since. A `word`,
`note` or `cause` of None is kept. An empty note or cause is erased.
"""

from dataclasses import replace

from tilewatchd.alerts.triage import Triage
from tilewatchd.errors import Outdated
from tilewatchd.queries import Report
from tilewatchd.store.digests import digest
from tilewatchd.store.marks import NONE, Mark, add_mark, marks_held, new_mark, read_marks
from tilewatchd.store.samples import Samples
from tilewatchd.store.state import State

_UNMARKED = Mark(None, None, None, mere_note=True)


def marks_of_alert(state: State, alert: Report) -> Report:
    """What its page shows. The revision changes with its size too, since a mark speaks for what was seen."""
    triage = Triage(state)
    marked = triage.marked(alert)
    shown = {name: marked[name] for name in ("mark", "note", "cause", "mark_from", "hectares_since_mark")}
    own = triage.marks_of(alert).get(alert["id"], _UNMARKED)
    return _with_history(own, shown | {"hectares": alert.get("hectares")})


def marks_of_point(samples: Samples, key: str) -> Report:
    return _with_history(samples.marks().get(key, _UNMARKED), {})


def _with_history(own: Mark, shown: Report) -> Report:
    every = own.said | shown | {"earlier": list(own.earlier)}
    return every | {"revision": digest(every)}


def mark_alert(
    state: State,
    alert: Report,
    word: str | None = None,
    note: str | None = None,
    cause: str | None = None,
    revision: str | None = None,
) -> Report:
    """Gives the alert as it now stands."""
    with marks_held(state.folder, alert["tile"]):
        own = read_marks(state.folder, alert["tile"]).get(alert["id"], _UNMARKED)
        mark = _next_mark(own, marks_of_alert(state, alert), word, note, cause, revision)
        if word is not None:
            mark = replace(mark, hectares=alert.get("hectares"), geometry=alert["geometry"])
        add_mark(state.folder, alert["tile"], alert["id"], mark)
    return Triage(state).marked(alert)


def mark_point(
    samples: Samples, key: str, word: str | None = None, note: str | None = None, revision: str | None = None
) -> None:
    with marks_held(samples.state_dir, samples.shelf):
        own = samples.marks().get(key, _UNMARKED)
        mark = _next_mark(own, marks_of_point(samples, key), word, note, None, revision)
        add_mark(samples.state_dir, samples.shelf, key, mark)


def _next_mark(
    own: Mark, shown: Report, word: str | None, note: str | None, cause: str | None, revision: str | None
) -> Mark:
    if revision not in (None, shown["revision"]):
        raise Outdated("this has changed since the page was loaded")
    kept = shown["note"] if shown["mark"] or own.time else None  # but not the words about a damaged file
    mark = new_mark(
        NONE if word is None else word,
        kept if note is None else note,
        shown["cause"] if cause is None else cause,
    )
    return replace(own, note=mark.note, cause=mark.cause, time=mark.time) if word is None else mark

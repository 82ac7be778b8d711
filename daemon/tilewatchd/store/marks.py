"""What people found when they looked at an alert.

Marks are given beside the daemon, which alone writes to the ledger, and nothing could make them again. So
each is a small file of its own among its tile's records, named by the alert's id. No rebuild, upgrade or loss
of the ledger touches those files, and they move and go with the tile's folder.
"""

import datetime as dt
import fcntl
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tilewatchd.errors import ConfigError, StateError
from tilewatchd.store.state import install, sync

TRUE, SEEN, FALSE = WORDS = ("true", "seen", "false")
NONE = "none"  # in place of a word, it takes the mark back
LONGEST_NOTE = 2000  # characters: a page of text, which still fits in a spreadsheet's cell and in a message
CAUSES = ("felling", "fire", "storm", "insects", "harvest")  # that are suggested. Any other words will do
LONGEST_CAUSE = 40  # characters: a heading in a table


@dataclass(frozen=True)
class Mark:
    """`word` is None once it has been taken back. A damaged one has no `time` either, and its note says so.

    `hectares` and `geometry` are the ground that it speaks for: the alert's, when it was given. A mark of
    0.2.0 has none at first. `earlier` are the marks that it has replaced, the newest first. A `mere_note`
    was written where no mark had been given, and leaves the marks of an alert's parts standing.
    """

    word: str | None
    note: str | None
    time: str | None
    cause: str | None = None
    hectares: float | None = None
    geometry: Any = None
    earlier: Sequence[Mapping[str, Any]] = ()
    mere_note: bool = False

    @property
    def said(self) -> dict[str, Any]:
        return {"mark": self.word, "note": self.note, "cause": self.cause, "time": self.time}


def read_marks(state_dir: Path, tile: str | None) -> dict[str, Mark]:
    """By the alert's id. Trouble with a notifier or the disk has no tile."""
    paths = records_folder(state_dir, tile).glob("mark-*.json")
    return {path.stem.removeprefix("mark-"): _read(path) for path in paths}


def _read(path: Path) -> Mark:
    with suppress(OSError, ValueError, TypeError):
        if (mark := Mark(**json.loads(path.read_bytes()))).word in (*WORDS, None):
            return mark
    return Mark(None, f"Its mark cannot be read from {path.name}: mark it again.", None)


def new_mark(word: str, note: str | None, cause: str | None = None) -> Mark:
    if word not in (*WORDS, NONE):
        raise ConfigError('a mark is one of the words "true", "false" and "seen", and "none" takes one back')
    if len(note := (note or "").strip()) > LONGEST_NOTE:
        raise ConfigError(f"the note has {len(note):,} characters: shorten it to {LONGEST_NOTE:,}")
    if len(cause := " ".join((cause or "").lower().split())) > LONGEST_CAUSE:
        raise ConfigError(f"give the cause in up to {LONGEST_CAUSE} characters, and the rest as a note")
    # A shell may pass on bytes that are no text.
    note, cause = (each.encode(errors="replace").decode() for each in (note, cause))
    now = dt.datetime.now(dt.UTC).isoformat(timespec="seconds")
    return Mark(None if word == NONE else word, note or None, now, cause or None)


@contextmanager
def marks_held(state_dir: Path, tile: str | None) -> Iterator[None]:
    """Nobody else writes one of the tile's marks meanwhile. Hold them from reading a mark to writing it."""
    folder = records_folder(state_dir, tile)
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def add_mark(state_dir: Path, tile: str | None, key: str, mark: Mark) -> None:
    """For an alert or a point of a sample. What it replaces is kept."""
    path = _path(state_dir, tile, key)
    if path.exists() and (old := _read(path)).time:
        mark = replace(mark, earlier=[old.said, *old.earlier])
    elif path.exists():
        with _writing(path):
            path.replace(path.with_suffix(".damaged"))
    write_mark(state_dir, tile, key, mark)


def write_mark(state_dir: Path, tile: str | None, key: str, mark: Mark) -> None:
    write_record(_path(state_dir, tile, key), vars(mark))


def _path(state_dir: Path, tile: str | None, key: str) -> Path:
    return records_folder(state_dir, tile) / f"mark-{key}.json"


def write_record(path: Path, content: object) -> None:
    """At one stroke, beside a running daemon."""
    draft = path.with_name(f".{uuid.uuid4().hex}")  # not in `scratch`, which a daemon empties as it starts
    try:
        with _writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(content))
            sync(draft)
            install(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StateError(
            f"cannot write {path} ({error.strerror}): free some space, or run this as the daemon's user"
        ) from error


def copy_marks(state_dir: Path, target: Path) -> None:
    """All of them, and the samples whose points they judge, to another state folder."""
    for path in (each for kind in ("mark", "sample") for each in state_dir.glob(f"records/**/{kind}-*.json")):
        (copy := target / path.relative_to(state_dir)).parent.mkdir(parents=True, exist_ok=True)
        sync(shutil.copyfile(path, copy))


def records_folder(state_dir: Path, tile: str | None) -> Path:
    return state_dir / "records" / (tile or "")

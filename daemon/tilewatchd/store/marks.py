"""What people found when they looked at an alert.

Marks are given beside the daemon, which alone writes to the ledger, and nothing could make them again. So
each is a small file of its own among its tile's records, named by the alert's id. No rebuild, upgrade or loss
of the ledger touches those files, and they move and go with the tile's folder.
"""

import datetime as dt
import json
import shutil
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from tilewatchd.errors import ConfigError, StateError
from tilewatchd.store.state import install, sync

TRUE, SEEN, FALSE = WORDS = ("true", "seen", "false")
LONGEST_NOTE = 2000  # characters: a page of text, which still fits in a spreadsheet's cell and in a message
CAUSES = ("felling", "fire", "storm", "insects", "harvest")  # that are suggested. Any other words will do
LONGEST_CAUSE = 40  # characters: a heading in a table


@dataclass(frozen=True)
class Mark:
    """`word` is None only where the file is damaged, and the note then says so."""

    word: str | None
    note: str | None
    time: str | None
    cause: str | None = None


def read_marks(state_dir: Path, tile: str | None) -> dict[str, Mark]:
    """By the alert's id. Trouble with a notifier or the disk has no tile."""
    marks = {}
    for path in records_folder(state_dir, tile).glob("mark-*.json"):
        try:
            kept = json.loads(path.read_bytes())
            mark = Mark(WORDS[WORDS.index(kept["word"])], kept["note"], kept["time"], kept.get("cause"))
        except (OSError, ValueError, LookupError, TypeError):
            mark = Mark(None, f"Its mark cannot be read from {path.name}: mark it again.", None)
        marks[path.stem.removeprefix("mark-")] = mark
    return marks


def write_mark(
    state_dir: Path, tile: str | None, alert: str, word: str, note: str | None, cause: str | None = None
) -> None:
    """In place of any earlier mark of that alert, or of that point of a sample."""
    if word not in WORDS:
        raise ConfigError('a mark is one of the words "true", "false" and "seen"')
    if len(note := (note or "").strip()) > LONGEST_NOTE:
        raise ConfigError(f"the note has {len(note):,} characters: shorten it to {LONGEST_NOTE:,}")
    if len(cause := " ".join((cause or "").lower().split())) > LONGEST_CAUSE:
        raise ConfigError(f"give the cause in up to {LONGEST_CAUSE} characters, and the rest as a note")
    # A shell may pass on bytes that are no text.
    note, cause = (each.encode(errors="replace").decode() for each in (note, cause))
    mark = Mark(word, note or None, dt.datetime.now(dt.UTC).isoformat(timespec="seconds"), cause or None)
    write_record(records_folder(state_dir, tile) / f"mark-{alert}.json", asdict(mark))


def write_record(path: Path, content: object) -> None:
    """At one stroke, beside a running daemon."""
    draft = path.with_name(f".{uuid.uuid4().hex}")  # not in `scratch`, which a daemon empties as it starts
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps(content))
        sync(draft)
        install(draft, path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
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

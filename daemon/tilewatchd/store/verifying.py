"""Holding the state's files to the checksums in its ledger."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tilewatchd.errors import LedgerLost
from tilewatchd.store.digests import file_digest, text_digest
from tilewatchd.store.pieces import Pieces
from tilewatchd.store.records import write_records, written_records
from tilewatchd.store.results import Outcome
from tilewatchd.store.state import State, remove

_DISTRUST = "UPDATE results SET fingerprint = '', digest = NULL"


@dataclass(frozen=True)
class Claim:
    """A file that the ledger vouches for. `result` is the tile, stage and key that it belongs to.

    If it is a record that `recover` needs, `record` is its tile and year.
    """

    path: Path
    digest: str
    result: tuple[str, str, str] | None = None
    record: tuple[str, str] | None = None

    def fault(self) -> str | None:
        try:
            return None if file_digest(self.path) == self.digest else "is damaged"
        except FileNotFoundError:
            return "is missing"
        except OSError as error:
            return f"cannot be read ({error.strerror})"


def claims(state: State) -> list[Claim]:
    with state.ledger.transaction():
        pieces = state.ledger.rows("SELECT DISTINCT tile, date, digest FROM pieces WHERE product != ''")
        results = state.ledger.rows("SELECT tile, stage, key, files FROM results WHERE digest NOT NULL")
        records = [
            Claim(path, text_digest(text), record=(tile, year))
            for (tile,) in state.ledger.tuples("SELECT name FROM tiles")
            for path, (year, text) in written_records(state, tile).items()
        ]
    return (
        records
        + [Claim(state.piece_path(**row), row["digest"]) for row in pieces]
        + [
            Claim(state.result_path(row["tile"], name), digest, (row["tile"], row["stage"], row["key"]))
            for row in results
            for name, digest in json.loads(row["files"]).items()
        ]
    )


def check_ledger(state: State) -> None:
    try:
        report = [row["integrity_check"] for row in state.ledger.rows("PRAGMA integrity_check")]
    except sqlite3.DatabaseError as error:
        report = [str(error)]
    if report != ["ok"]:
        raise LedgerLost(f"the ledger in {state.folder} is damaged ({report[0]})")


def verify(state: State) -> tuple[int, dict[Claim, str]]:
    """The number of files checked, and each fault. It works beside a running daemon."""
    check_ledger(state)
    every = claims(state)
    faults = {claim: fault for claim in every if (fault := claim.fault())}
    if faults:  # a file that the daemon has replaced meanwhile is no fault
        faults = {claim: fault for claim in claims(state) if claim in faults and (fault := claim.fault())}
    return len(every), faults | dict.fromkeys(_altered(state), "has an altered entry in the ledger")


def _altered(state: State) -> Iterator[Claim]:
    for tile in state.ledger.rows("SELECT name FROM tiles"):
        for row in state.ledger.rows(
            "SELECT * FROM results WHERE tile = ? AND digest NOT NULL", tile["name"]
        ):
            if Outcome(row["value"], json.loads(row["files"])).digest != row["digest"]:
                key = row["tile"], row["stage"], row["key"]
                yield Claim(Path(" ".join(key)), row["digest"], key)


def note_damaged(state: State, claim: Claim) -> None:
    """So that the next run computes it, or fetches it, again."""
    if claim.record:
        state.ledger.insert("unindexed", dict(zip(("tile", "year"), claim.record, strict=True)))
        write_records(state, claim.record[0])
    elif claim.result is None:
        remove(claim.path)
    else:
        own = "WHERE tile = ? AND stage = ? AND key = ?"
        state.ledger.change(f"{_DISTRUST} {own}", *claim.result)


def note_damaged_file(state: State, tile: str, path: Path) -> bool:
    """As `note_damaged`, for a file that a job could not read. Whether it is one of the tile's.

    An observation is only set aside, since its source may be gone.
    """
    if path.is_relative_to(state.tile_folder("observations", tile)):
        if path.exists():
            path.replace(path.with_suffix(".damaged"))
        Pieces(state, tile).take_stock()
        return True
    shelves = (each for each in ("work", "products") if path.is_relative_to(state.tile_folder(each, tile)))
    names = [f"{shelf}/{path.relative_to(state.tile_folder(shelf, tile))}" for shelf in shelves]
    owner = "tile = ? AND EXISTS (SELECT 1 FROM json_each(files) AS file WHERE file.key = ?)"
    return any(state.ledger.change(f"{_DISTRUST} WHERE {owner}", tile, name) for name in names)

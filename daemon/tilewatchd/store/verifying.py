"""Holding the state's files to the checksums in its ledger."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tilewatchd.errors import LedgerLost
from tilewatchd.store.digests import file_digest
from tilewatchd.store.results import Outcome
from tilewatchd.store.state import State, remove


@dataclass(frozen=True)
class Claim:
    """A file that the ledger vouches for. `result` is the tile, stage and key that it belongs to."""

    path: Path
    digest: str
    result: tuple[str, str, str] | None = None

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
    return [Claim(state.piece_path(**row), row["digest"]) for row in pieces] + [
        Claim(state.result_path(row["tile"], name), digest, (row["tile"], row["stage"], row["key"]))
        for row in results
        for name, digest in json.loads(row["files"]).items()
    ]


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
    if claim.result is None:
        remove(claim.path)
    else:
        own = "WHERE tile = ? AND stage = ? AND key = ?"
        state.ledger.change(f"UPDATE results SET fingerprint = '', digest = NULL {own}", *claim.result)

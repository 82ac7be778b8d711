"""The ledger's record of what the stages have made for one tile."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tilewatchd.store.digests import digest
from tilewatchd.store.ledger import Row
from tilewatchd.store.state import State, install, remove

_KEY = "tile = ? AND stage = ? AND key = ?"


@dataclass(frozen=True)
class Stored:
    """A file for a job to read. Only the part of it that `digest` stands for may be used."""

    path: Path
    digest: str


@dataclass(frozen=True)
class Outcome:
    """What a job returned, as JSON, and the digest of each file that it wrote."""

    text: str
    files: Mapping[str, str]

    @property
    def digest(self) -> str:
        return digest([self.text, self.files])


@dataclass(frozen=True)
class Result:
    """An empty `fingerprint` matches no task. With no `digest`, the value and files cannot be trusted."""

    fingerprint: str
    digest: str | None
    files: Mapping[str, str]
    error: str | None
    text: str | None

    @cached_property
    def value(self) -> Any:
        return json.loads(self.text or "null")


@dataclass(frozen=True)
class Results:
    state: State
    tile: str

    def of(self, stage: str) -> dict[str, Result]:
        rows = self.state.ledger.rows(
            "SELECT * FROM results WHERE tile = ? AND stage = ? ORDER BY key", self.tile, stage
        )
        return {
            row["key"]: Result(
                row["fingerprint"], row["digest"], json.loads(row["files"]), row["error"], row["value"]
            )
            for row in rows
        }

    def failures(self) -> list[Row]:
        failed = "SELECT stage, key, error FROM results WHERE tile = ? AND error NOT NULL ORDER BY stage, key"
        return self.state.ledger.rows(failed, self.tile)

    def is_whole(self, result: Result) -> bool:
        return all(self.state.result_path(self.tile, name).exists() for name in result.files)

    def save(
        self, stage: str, key: str, fingerprint: str, outcome: Outcome, folder: Path, old: Result | None
    ) -> None:
        """Move a job's files from `folder` into place. One that has not changed is left as it is."""
        before = old.files if old else {}
        changed = [
            name
            for name, content in outcome.files.items()
            if not (old and old.digest and before.get(name) == content)
            or not self.state.result_path(self.tile, name).exists()
        ]
        size = sum((folder / name).stat().st_size for name in outcome.files)
        gone = before.keys() - outcome.files.keys()
        if changed or gone:
            # Products keep their paths, so a crash from here on must not leave the old row vouching for them.
            self._put(stage, key, fingerprint="", digest=None, files=json.dumps({**before, **outcome.files}))
        # Holding the ledger keeps another thread from removing a folder that a file is about to enter.
        with self.state.ledger.transaction():
            for name in changed:
                install(folder / name, self.state.result_path(self.tile, name))
            for name in gone:
                remove(self.state.result_path(self.tile, name))
            files = json.dumps(outcome.files)
            self._put(
                stage,
                key,
                fingerprint=fingerprint,
                digest=outcome.digest,
                files=files,
                error=None,
                bytes=size,
                value=outcome.text,
            )

    def fail(self, stage: str, key: str, reason: str) -> None:
        """The last good result stays in use until the task succeeds."""
        self.state.ledger.change(
            "INSERT INTO results (tile, stage, key, fingerprint, files, error) VALUES (?, ?, ?, '', '{}', ?)"
            " ON CONFLICT DO UPDATE SET fingerprint = '', error = excluded.error",
            *(self.tile, stage, key, reason),
        )

    def distrust(self) -> None:
        """The files stay for readers until they are made again."""
        self.state.ledger.change(
            "UPDATE results SET fingerprint = '', digest = NULL WHERE tile = ?", self.tile
        )

    def drop(self, stage: str, key: str, old: Result) -> None:
        with self.state.ledger.transaction():
            for name in old.files:
                remove(self.state.result_path(self.tile, name))
            self.state.ledger.change(f"DELETE FROM results WHERE {_KEY}", self.tile, stage, key)

    def _put(self, stage: str, key: str, **values: object) -> None:
        self.state.ledger.put("results", {"tile": self.tile, "stage": stage, "key": key}, **values)


def merged(results: Mapping[str, Result]) -> dict[str, Any]:
    """For a stage whose results each map some images' keys to values: all of them as one."""
    return {key: each for result in results.values() for key, each in (result.value or {}).items()}

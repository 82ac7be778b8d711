"""The ledger's record of what the stages have made for one tile."""

import json
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tilewatchd.store.digests import checked, digest
from tilewatchd.store.keys import Key
from tilewatchd.store.ledger import Row
from tilewatchd.store.schema import HAS_PRODUCTS
from tilewatchd.store.state import State, install, remove

_KEY = "tile = ? AND stage = ? AND key = ?"


@dataclass(frozen=True)
class Stored:
    """A file for a job to read."""

    path: Path
    digest: str

    @property
    def checked(self) -> Path:
        """Its path, once the file is known to be whole. A `LayerFile` checks itself."""
        return checked(self.path, self.digest)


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
    listing: str
    error: str | None
    text: str | None
    version: int

    @cached_property
    def files(self) -> dict[str, str]:
        """The digest of each, by its name."""
        return dict(json.loads(self.listing))

    @cached_property
    def value(self) -> Any:
        return json.loads(self.text or "null")


@dataclass(frozen=True)
class Results:
    state: State
    tile: str

    def of(self, stage: str, year: int | None = None) -> dict[Key, Result]:
        """All of them, or those whose key begins with the year."""
        if year is None:
            return self._select(stage, "1")
        return self._select(stage, "key >= ? AND key < ?", str(year), str(year + 1))

    def outside(self, stage: str, years: range) -> dict[Key, Result]:
        return self._select(stage, "key < ?", str(years.start)) | self._select(
            stage, "key >= ?", str(years.stop)
        )

    def usable(self, stage: str, year: int | None = None, version: int | None = None) -> dict[Key, Result]:
        """If a task has failed, its last result counts only while its files are there.

        With a `version`, what another version of the stage made does not count, since its layout may differ.
        """
        return {
            key: each
            for key, each in self.of(stage, year).items()
            if each.digest and version in (None, each.version) and (not each.error or self.is_whole(each))
        }

    def any_usable(self, stage: str, version: int | None = None) -> bool:
        sound = "digest NOT NULL AND error ISNULL AND version = coalesce(?, version)"
        own = f"SELECT 1 FROM results WHERE tile = ? AND stage = ? AND {sound} LIMIT 1"
        return bool(
            self.state.ledger.rows(own, self.tile, stage, version) or self.usable(stage, None, version)
        )

    def stages(self) -> set[str]:
        rows = self.state.ledger.tuples("SELECT DISTINCT stage FROM results WHERE tile = ?", self.tile)
        return {name for (name,) in rows}

    def _select(self, stage: str, condition: str, *values: str) -> dict[Key, Result]:
        rows = self.state.ledger.tuples(
            "SELECT key, fingerprint, digest, files, error, value, version FROM results"
            f" WHERE tile = ? AND stage = ? AND {condition} ORDER BY key",
            *(self.tile, stage, *values),
        )
        return {Key(key): Result(*rest) for key, *rest in rows}

    def products(self) -> dict[str, str]:
        """The digest of each, by its path in the tile's folder of products."""
        rows = self.state.ledger.tuples(
            "SELECT substr(file.key, 10), file.value FROM results INDEXED BY results_with_products,"
            f" json_each(files) file WHERE tile = ? AND {HAS_PRODUCTS} AND digest NOT NULL"
            " AND file.key GLOB 'products/*'",
            self.tile,
        )
        return dict(rows)

    def failures(self) -> list[Row]:
        return self.state.ledger.rows(
            "SELECT stage, key, error FROM results INDEXED BY results_failed"
            " WHERE tile = ? AND error NOT NULL ORDER BY stage, key",
            self.tile,
        )

    def is_whole(self, result: Result) -> bool:
        return all(self.state.result_path(self.tile, name).exists() for name in result.files)

    def save(
        self,
        stage: str,
        key: str,
        version: int,
        fingerprint: str,
        outcome: Outcome,
        folder: Path,
        old: Result | None,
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
        # A power cut may lose a new file or its row, and a start then makes it again. But it must not bring
        # back a file that was replaced, or the row that vouched for that one.
        ledger = self.state.ledger
        replacing = bool(gone) or any(self.state.result_path(self.tile, name).exists() for name in changed)
        if changed or gone:
            # Products keep their paths, so a crash from here on must not leave the old row vouching for them.
            with ledger.transaction() if replacing or old else ledger.transaction_for_now():
                self._put(
                    stage, key, fingerprint="", digest=None, files=json.dumps(before | dict(outcome.files))
                )
        # Holding the ledger keeps another thread from removing a folder that a file is about to enter.
        with ledger.transaction_for_now():
            for name in changed:
                install(folder / name, self.state.result_path(self.tile, name), lasting=replacing)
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
                version=version,
            )
            # A work file that is named by its content goes with each new image, so no search is made for it.
            self._remove_unclaimed({name for name in gone if name.startswith("products/")})
            for name in (name for name in gone if name.startswith("work/")):
                self._remove(name)

    def fail(self, stage: str, key: str, reason: str) -> None:
        """The last good result stays in use until the task succeeds."""
        self.state.ledger.change(
            "INSERT INTO results (tile, stage, key, fingerprint, files, error) VALUES (?, ?, ?, '', '{}', ?)"
            " ON CONFLICT (tile, stage, key) DO UPDATE SET fingerprint = '', error = excluded.error",
            *(self.tile, stage, key, reason),
        )

    def distrust(self) -> None:
        """The files stay for readers until they are made again."""
        self.state.published(self.tile).unlink(missing_ok=True)
        self.state.ledger.change(
            "UPDATE results SET fingerprint = '', digest = NULL WHERE tile = ?", self.tile
        )

    def invalidate(self, stage: str, keys: Iterable[str]) -> None:
        """They match no task from now on, as other results may take over their files."""
        with self.state.ledger.transaction():
            for key in keys:
                own = f"{_KEY} AND fingerprint != ''"
                self.state.ledger.change(
                    f"UPDATE results SET fingerprint = '' WHERE {own}", self.tile, stage, key
                )

    def drop(self, stage: str, results: Mapping[Key, Result]) -> None:
        with self.state.ledger.transaction():
            for key in results:
                self.state.ledger.change(f"DELETE FROM results WHERE {_KEY}", self.tile, stage, key)
            self._remove_unclaimed({name for each in results.values() for name in each.files})

    def _remove_unclaimed(self, names: Set[str]) -> None:
        """After an upgrade a file may belong to another stage or key than the one that made it first."""
        if names:
            rows = self.state.ledger.tuples(
                "SELECT file.key FROM results, json_each(files) AS file WHERE tile = ? AND files != '{}'"
                " AND file.key IN (SELECT value FROM json_each(?))",
                *(self.tile, json.dumps(sorted(names))),
            )
            for name in names - {name for (name,) in rows}:
                self._remove(name)

    def _remove(self, name: str) -> None:
        remove(self.state.result_path(self.tile, name))

    def _put(self, stage: str, key: str, **values: object) -> None:
        self.state.ledger.put("results", {"tile": self.tile, "stage": stage, "key": key}, **values)


def merged(results: Mapping[Key, Result]) -> dict[Key, Any]:
    """For a stage whose results each map some images' keys to values: all of them as one."""
    return {Key(key): each for result in results.values() for key, each in (result.value or {}).items()}

"""What waits for the operator's word, and that word.

`tilewatch accept` works beside the daemon, which alone writes to the ledger. So it leaves a file that names
exactly what it was shown, and the daemon acts on that.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tilewatchd.errors import StateError
from tilewatchd.log import log
from tilewatchd.store.ledger import Row
from tilewatchd.store.state import State, sync

HoldKind = Literal["change", "withdrawal"]


@dataclass(frozen=True)
class Holds:
    state: State
    tile: str

    def all(self) -> dict[str, Row]:
        """By kind, each with its `reason`."""
        rows = self.state.ledger.rows("SELECT * FROM holds WHERE tile = ? ORDER BY kind", self.tile)
        return {row["kind"]: row for row in rows}

    def unless_accepted(self, kind: HoldKind, token: str, reason: str) -> bool:
        """Hold what `token` stands for, and say whether it is held."""
        if self._path(kind, token).exists():
            self._forget(kind)
            return False
        if (old := self.all().get(kind)) is None or (old["token"], old["reason"]) != (token, reason):
            self.state.ledger.put("holds", {"tile": self.tile, "kind": kind}, token=token, reason=reason)
            log.warning("waiting for the operator", tile=self.tile, reason=reason)
        return True

    def lift(self, kind: HoldKind) -> None:
        """It has been done, or undone. A word that was given for it does not count for another time."""
        self._forget(kind)
        for path in self._path(kind, "").parent.glob(f"accepted-{kind}-*"):
            path.unlink()

    def accept(self, hold: Row) -> None:
        path = self._path(hold["kind"], hold["token"])
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            sync(path.parent)
        except OSError as error:
            raise StateError(
                f"cannot write {path} ({error.strerror}): run this as the daemon's user"
            ) from error

    def any_accepted(self) -> bool:
        return any(self._path(each["kind"], each["token"]).exists() for each in self.all().values())

    def _forget(self, kind: HoldKind) -> None:
        if kind in self.all():
            self.state.ledger.change("DELETE FROM holds WHERE tile = ? AND kind = ?", self.tile, kind)

    def _path(self, kind: str, token: str) -> Path:
        return self.state.tile_folder("records", self.tile) / f"accepted-{kind}-{token}"

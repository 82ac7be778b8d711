"""A consistent copy of a state folder, made while the daemon may be changing it."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from tilewatchd.errors import StateError
from tilewatchd.store.housekeeping import stored_tiles
from tilewatchd.store.marks import copy_marks
from tilewatchd.store.records import note_all, write_records
from tilewatchd.store.state import LEDGER, State, open_state, sync
from tilewatchd.store.verifying import Claim, claims, note_damaged

_TRIES = 3


def backup(state: State, target: Path) -> int:
    """The target appears only when it is whole. Gives the number of files."""
    if not (state.folder / LEDGER).exists():
        raise StateError(f"{state.folder} holds no state yet: start `tilewatch run`")
    try:
        if (target.exists() and any(target.iterdir())) or target.resolve().is_relative_to(
            state.folder.resolve()
        ):
            raise StateError(f"{target} is not empty, or is inside the state folder: name a new folder")
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}") as name:
            count = _copy_state(state, folder := Path(name, "state"))
            folder.rename(target)
            sync(target.parent)
    except OSError as error:
        raise StateError(
            f"cannot write {target} ({error.strerror}): check its permissions and room"
        ) from error
    return count


def _copy_state(state: State, folder: Path) -> int:
    """The ledger is copied first. An observation that is replaced before its turn means copying it again."""
    folder.mkdir()
    copied: set[Claim] = set()
    for _ in range(_TRIES):
        state.ledger.copy_to(folder / LEDGER)
        with open_state(folder) as copy:
            every = claims(copy)
            for claim in set(every) - copied:
                if _copy(state.folder / claim.path.relative_to(folder), claim):
                    copied.add(claim)
                elif claim.result:
                    note_damaged(copy, claim)  # it has been refreshed, and the copy can compute it
            if not (lost := [each for each in every if each not in copied and not each.result]):
                note_all(copy.ledger)
                for tile in stored_tiles(copy):
                    write_records(copy, tile)
                copy_marks(state.folder, folder)
                return len(copied)
    name = lost[0].path.relative_to(folder)
    raise StateError(f"{name} is missing or damaged, so no backup was made: run `tilewatch verify --repair`")


def _copy(source: Path, claim: Claim) -> bool:
    claim.path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError):
        sync(shutil.copyfile(source, claim.path))
    return claim.fault() is None

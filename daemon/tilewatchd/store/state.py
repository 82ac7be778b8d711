"""The layout of the state folder, and how files enter it."""

import datetime as dt
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import IO, Any

from tilewatchd.errors import LedgerLost, StateError
from tilewatchd.store.ledger import Ledger

LEDGER = "ledger.sqlite"
# The folders that hold a folder for each tile.
SHELVES = ("observations", "products", "work", "records")


@dataclass(frozen=True)
class State:
    folder: Path
    ledger: Ledger

    def piece_path(self, tile: str, date: dt.date | str, digest: str) -> Path:
        return Path(f"{self.folder}/observations/{tile}/{str(date)[:4]}/{date}_{digest}.tif")

    def tile_folder(self, shelf: str, tile: str) -> Path:
        return self.folder / shelf / tile

    def result_path(self, tile: str, name: str) -> Path:
        """`name` is a path as a job wrote it: under `products/` for users, or `work/` for later jobs."""
        shelf, rest = name.split("/", 1)
        return self.folder / shelf / tile / rest

    def published(self, tile: str) -> Path:
        """Which product files the STAC catalog is known to describe. Without it, all are described anew."""
        return self.folder / "work" / tile / "published.json"

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder from which files can be renamed into place."""
        folder = Path(tempfile.mkdtemp(dir=self.folder / "scratch"))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def write_text(self, path: Path, text: str) -> None:
        """At one stroke. A file that has this text already is left as it is."""
        if not has_text(path, text):
            self.write_bytes(path, text.encode())

    def write_bytes(self, path: Path, content: bytes) -> None:
        with self.scratch() as folder:
            (folder / path.name).write_bytes(content)
            sync(folder / path.name)
            install(folder / path.name, path)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """For the one process that may write. What an earlier one left in `scratch` is cleared away."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(folder / "scratch", ignore_errors=True)
            shutil.rmtree(folder / "plans", ignore_errors=True)  # what 0.2.0 kept to start faster
            (folder / "scratch").mkdir(exist_ok=True)
        except BlockingIOError as error:
            raise StateError(
                f"another tilewatch is running on {folder}, and only one may write there: stop it first"
            ) from error
        except OSError as error:
            raise StateError(f"cannot write to {folder} ({error.strerror}): change state_dir") from error
        yield


@contextmanager
def open_state(folder: Path) -> Iterator[State]:
    with locked(folder):
        _require_ledger(folder)
        with closing(Ledger.for_writing(folder / LEDGER)) as ledger:
            yield State(folder, ledger)


@contextmanager
def read_state(folder: Path) -> Iterator[State]:
    _require_ledger(folder)
    with closing(Ledger.for_reading(folder / LEDGER)) as ledger:
        yield State(folder, ledger)


def require_state(folder: Path) -> None:
    """For commands that would otherwise start a new one."""
    _require_ledger(folder)
    if not (folder / LEDGER).exists():
        raise StateError(f"{folder} holds no state: check state_dir, or start `tilewatch run`")


def _require_ledger(folder: Path) -> None:
    """Without its ledger, a state that has observations must not be taken for a new one."""
    if any(folder.glob("observations/*/*/*.tif")) and not Ledger.has_tables(folder / LEDGER):
        raise LedgerLost(f"{folder / LEDGER} is missing or empty, though the folder holds observations")


def own_folder(scratch: Path) -> Path:
    """For one attempt at a job. A cluster may run a job again, even while an attempt that it lost goes on."""
    return Path(tempfile.mkdtemp(dir=scratch))


def names_in(folder: Path) -> set[str]:
    """Empty if there is no such folder. Thousands of names are far quicker to list than as many paths."""
    try:
        return set(os.listdir(folder))  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return set()


def has_text(path: Path, text: str) -> bool:
    try:
        return path.read_text() == text
    except (OSError, UnicodeDecodeError):
        return False


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def start_writing(file: IO[Any]) -> None:
    """So that many small files go to the disk together, and `sync` has little left to wait for."""
    file.flush()
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def install(synced_file: Path, target: Path, lasting: bool = True) -> None:
    """Put a file in place at one stroke: a reader sees the old one or the new one.

    Unless it is `lasting`, a power cut may undo that.
    """
    if created := list(takewhile(lambda folder: not folder.exists(), target.parents)):
        target.parent.mkdir(parents=True, exist_ok=True)
    synced_file.replace(target)
    for path in (*[target] * lasting, *created):
        sync(path.parent)


def remove(path: Path) -> None:
    """Delete a file, and its folder if that leaves it empty."""
    path.unlink(missing_ok=True)
    with suppress(OSError):
        path.parent.rmdir()


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(next(each for each in (folder, *folder.parents) if each.exists())).free


def too_full(folder: Path, min_free_gb: float) -> str | None:
    """Why downloads wait, if they do."""
    if not min_free_gb or (free := free_bytes(folder) / 1e9) >= min_free_gb:
        return None
    return f"only {free:.1f} GB is free, under compute.min_free_gb: free some space, and downloads go on"

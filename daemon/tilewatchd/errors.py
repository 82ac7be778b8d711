"""The daemon's branches of the error tree, and how a failure is explained."""

import sqlite3
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tilewatch.errors import TilewatchError
from tilewatchd.log import log


class ConfigError(TilewatchError):
    """The config, or a file or secret that it names, cannot be used."""


class StateError(TilewatchError):
    """The state folder cannot be used."""


class LedgerLost(StateError):
    """The ledger is missing or damaged, while the observations that it listed may be sound."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]}. Nothing has been changed: restore the ledger from a backup, or run"
            " `tilewatch recover` to make it again from the observations"
        )


class Damaged(StateError):
    """A file in the state is not what was written there. Its path is the one argument."""

    @property
    def path(self) -> Path:
        return Path(self.args[0])

    def __str__(self) -> str:
        return f"{self.path} is missing or damaged: stop the daemon, and run `tilewatch verify --repair`"


class Outdated(TilewatchError):
    """A page would write over something that it did not show."""


class SourceError(TilewatchError):
    """A catalog or a download failed."""


# The end of the reason for which such a granule is set aside.
NOT_THERE = "the catalog lists a file that is not there, and it will be asked for again each day"


class NoCollection(SourceError):
    """A catalog does not hold a product at all."""


class SourceDown(SourceError):
    """A failure that the source's other granules would meet too: no connection, or no login."""


class LoginRefused(SourceDown):
    """A service wants a login that we lack, or does not take the one we have."""


class DeliveryError(TilewatchError):
    """A receiver did not take an alert."""


class Unreachable(DeliveryError):
    """A receiver cannot be reached, or logged in to, so its other messages would fail too."""


class Rejected(DeliveryError):
    """The receiver works, but refuses this one message."""


class WorkerError(TilewatchError):
    """A job killed its worker, or never finished."""


class Stopping(BaseException):
    """Unwinds a thread when the daemon stops. Like KeyboardInterrupt, it is nobody's failure."""


def _ledger_remedy(error: Exception) -> str | None:
    """None unless it is an error of SQLite's that the machine has caused."""
    return {
        sqlite3.SQLITE_FULL: "free some space on the disk of the state folder, and in the temporary folder",
        sqlite3.SQLITE_IOERR: "check the disk of the state folder, its free space and any quota",
        sqlite3.SQLITE_CANTOPEN: "check the free space and permissions of the state folder",
        sqlite3.SQLITE_READONLY: "check the state folder's permissions, and that its disk can be written",
        sqlite3.SQLITE_BUSY: "close any other program that has it open",
        sqlite3.SQLITE_CORRUPT: "stop the daemon, and restore it from a backup or run `tilewatch recover`",
    }.get(getattr(error, "sqlite_errorcode", 0) % 256)  # the higher bytes give details


def is_expected(error: Exception) -> bool:
    """Whether it is no fault of the program's."""
    return isinstance(error, TilewatchError | OSError) or bool(_ledger_remedy(error))


def explain(error: Exception) -> str:
    """One line for the operator.

    >>> explain(OSError(28, "No space left on device"))
    'No space left on device: check the free space and permissions of the state folder'
    """
    if isinstance(error, TilewatchError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: check the free space and permissions of the state folder"
    if remedy := _ledger_remedy(error):
        return f"the ledger cannot be used ({error}): {remedy}"
    if isinstance(error, MemoryError):
        return "out of memory: use fewer workers, or a smaller compute.block_size"
    return f"unexpected {type(error).__name__}: {error} (please report this, with the log)"


def log_failure(event: str, error: Exception, **context: object) -> str:
    """Log a failure, with a traceback only if it is a fault of ours, and give its explanation."""
    reason = explain(error)
    if is_expected(error):
        log.warning(event, **context, reason=reason)
    else:
        log.error(event, **context, reason=reason, exc_info=error)
    return reason


def attempt(job: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[bool, Any]:
    """In a worker: whether the job succeeded, and its result, or its error with the traceback noted."""
    try:
        return True, job(*args, **kwargs)
    except Exception as error:
        error.add_note(traceback.format_exc())
        return False, error

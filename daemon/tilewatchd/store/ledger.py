"""The SQLite database that says what counts. All of the daemon's threads share its one connection."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from tilewatchd.errors import LedgerLost, StateError, Stopping
from tilewatchd.store.schema import MIGRATIONS

Row = dict[str, Any]

_OLDEST_SQLITE = (3, 26)  # that of RHEL 8, and the oldest that has been tried


class Ledger:
    def __init__(self, connection: sqlite3.Connection) -> None:
        _require_sqlite(connection)
        self._connection = connection
        self._lock = threading.RLock()
        self._closed = False

    @cached_property
    def _db(self) -> Any:
        """Only for writing: where pandas is installed, sqlite-utils is too slow to import for `status`."""
        from sqlite_utils import Database

        return Database(self._connection, execute_plugins=False)

    @classmethod
    def for_writing(cls, path: Path) -> "Ledger":
        with _explained(path):
            ledger = cls(sqlite3.connect(path, timeout=60, check_same_thread=False))
            ledger._refuse_newer(path)
            ledger._db.enable_wal()
            # A commit clears the way for replacing a product, so it must survive a power cut.
            ledger._db.execute("PRAGMA synchronous = FULL")
            ledger._migrate()
        return ledger

    @classmethod
    def for_reading(cls, path: Path) -> "Ledger":
        """Works beside a running daemon. Where none has run yet, the ledger is empty."""
        with _explained(path):
            exists = path.exists()  # asked once, since a daemon that is starting may make it meanwhile
            if exists:
                ledger: Ledger = _Reader(_read_only(path))
                ledger._refuse_newer(path)
                if ledger._applied() == MIGRATIONS.keys():
                    return ledger
            # SQLite makes a temporary file for the empty name. An older format is migrated there.
            copy = cls(sqlite3.connect(""))
            if exists:
                with closing(ledger):
                    ledger._connection.backup(copy._connection)
            copy._migrate()
            return copy

    @classmethod
    def has_tables(cls, path: Path) -> bool:
        """False where the file is missing, or is empty."""
        if not path.exists():
            return False
        with _explained(path), closing(cls(_read_only(path))) as ledger:
            return bool(ledger._applied())

    def _migrate(self) -> None:
        from sqlite_utils import Migrations

        migrations = Migrations("tilewatch")
        for name, statements in MIGRATIONS.items():
            migrations(name=name)(_running(statements))
        migrations.apply(self._db)

    def _applied(self) -> set[str]:
        if not self.tuples("SELECT 1 FROM sqlite_master WHERE name = '_sqlite_migrations'"):
            return set()
        return {name for (name,) in self.tuples("SELECT name FROM _sqlite_migrations")}

    def _refuse_newer(self, path: Path) -> None:
        if self._applied() - MIGRATIONS.keys():
            raise StateError(
                f"{path} was written by a newer tilewatch: upgrade this one, or restore a backup"
            )

    @contextmanager
    def _held(self) -> Iterator[None]:
        with self._lock:
            if self._closed:
                raise Stopping
            yield

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and no other thread uses the ledger meanwhile."""
        with self._held(), self._db.atomic():
            yield

    @contextmanager
    def transaction_for_now(self) -> Iterator[None]:
        """One that does not wait for the disk. A power cut may undo it, unless another has followed."""
        with self._held():
            self._connection.execute("PRAGMA synchronous = NORMAL")
            try:
                with self._db.atomic():
                    yield
            finally:
                self._connection.execute("PRAGMA synchronous = FULL")

    def rows(self, sql: str, *parameters: object) -> list[Row]:
        with self._held():
            cursor = self._connection.execute(sql, parameters)
            names = [column[0] for column in cursor.description]
            return [dict(zip(names, row, strict=True)) for row in cursor]

    def tuples(self, sql: str, *parameters: object) -> list[tuple[Any, ...]]:
        """Quicker than `rows`, where there are thousands."""
        with self._held():
            return self._connection.execute(sql, parameters).fetchall()

    def change(self, sql: str, *parameters: object) -> int:
        """The number of rows changed."""
        with self._held():
            return int(self._db.execute(sql, parameters).rowcount)

    def put(self, table: str, key: Row, **values: object) -> None:
        """Insert a row, or set these values in the row that has this key."""
        row = key | values
        updates = ", ".join(f"{name} = excluded.{name}" for name in values)
        self.change(
            f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
            f" ON CONFLICT ({', '.join(key)}) DO UPDATE SET {updates}",
            *row.values(),
        )

    def insert(self, table: str, row: Row) -> None:
        """Unless a row with its key is there."""
        self.change(
            f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
            " ON CONFLICT DO NOTHING",
            *row.values(),
        )

    def copy_to(self, path: Path) -> None:
        """As it stands at one moment, whoever is writing."""
        with self._held(), closing(sqlite3.connect(path)) as copy:
            self._connection.backup(copy)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._connection.close()


class _Reader(Ledger):
    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that is read meanwhile is of one moment."""
        self.tuples("SAVEPOINT reading")
        try:
            yield
        finally:
            self.tuples("RELEASE reading")


def _require_sqlite(connection: sqlite3.Connection) -> None:
    remedy = "use a Python that has a newer one, such as conda-forge's"
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        oldest = ".".join(map(str, _OLDEST_SQLITE))
        raise StateError(f"this Python has SQLite {sqlite3.sqlite_version}, and {oldest} is needed: {remedy}")
    try:
        connection.execute("SELECT json('[]')")
    except sqlite3.OperationalError as error:
        if "no such function" not in str(error):
            raise
        raise StateError(f"this Python's SQLite was built without JSON: {remedy}") from None


def _read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=60)


def _running(statements: Sequence[str]) -> Any:
    return lambda db: [db.execute(each) for each in statements]


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise StateError(f"cannot open {path} ({error}): check its permissions and the free space") from error
    except sqlite3.DatabaseError as error:
        raise LedgerLost(f"{path} is damaged ({error})") from error

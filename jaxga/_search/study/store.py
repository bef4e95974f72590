"""A study's file: an SQLite database in the format `jaxga-study`, version 1.

Table `events` is the study. Its first row holds the settings, and each later one an `ask` or a
`tell`, as JSON. Rows are only ever added. Table `snapshot` has one row, with the algorithm's state
after the last `ask`. That only saves time: a release that cannot use it learns the events again.
"""

import contextlib
import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxga._search.checkpoint.archive import ADVICE, newer

FORMAT = "jaxga-study"
FORMAT_VERSION = 1

Event = dict[str, Any]

_APPLICATION_ID = b"jxga"
_SECONDS_TO_WAIT = 300.0  # For another process, which may be compiling inside an `ask`.
# Closing any handle to a file drops the locks that this process has on it, even SQLite's.
_one_thread = threading.RLock()


class Store:
    """Reads and extends one study. It holds the file open only during a `transaction`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._first_checksum: int | None = None

    @contextlib.contextmanager
    def transaction(self, writing: bool) -> Iterator["Transaction"]:
        """Commits to disk on leaving, or changes nothing. Writers take turns."""
        try:
            with _one_thread, contextlib.closing(self._connect()) as connection:
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
                self._check(connection, transaction := Transaction(connection, self.path))
                yield transaction
                first_checksum = transaction.first_checksum()
                connection.execute("COMMIT")
                self._first_checksum = first_checksum
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith("SQLITE_BUSY"):
                raise TimeoutError(
                    f"checkpoint {self.path} is locked by another process, so nothing was "
                    "recorded: try again once that has finished"
                ) from error
            if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READ", "SQLITE_CANTOPEN")):
                raise OSError(
                    f"checkpoint {self.path} cannot be used ({error}), so nothing was recorded"
                ) from error
            raise _damaged(self.path) from error
        except UnicodeDecodeError as error:  # SQLite's own message quotes the damage.
            raise _damaged(self.path) from error

    def _connect(self) -> sqlite3.Connection:
        is_new = self._first_checksum is None
        if is_new and self.path.exists():
            self._check_header()
        # Only the first use may create the file: a study that has vanished must not start anew.
        uri = f"{self.path.as_uri()}?mode={'rwc' if is_new else 'rw'}"
        return sqlite3.connect(uri, uri=True, timeout=_SECONDS_TO_WAIT, isolation_level=None)

    def _check_header(self) -> None:
        """Refuses other files unopened, since SQLite tidies up a database that it opens."""
        with self.path.open("rb") as file:
            header = file.read(100)
        if header.startswith(b"PK"):
            raise ValueError(
                f"checkpoint {self.path} is not a study, and may be from minimize: {ADVICE}"
            )
        if header and (header[:15], header[68:72]) != (b"SQLite format 3", _APPLICATION_ID):
            raise _damaged(self.path)
        if (version := int.from_bytes(header[60:64])) > FORMAT_VERSION:
            raise newer(self.path, "format", version)

    def _check(self, connection: sqlite3.Connection, transaction: "Transaction") -> None:
        if self._first_checksum is not None:
            if transaction.first_checksum() != self._first_checksum:
                raise ValueError(f"checkpoint {self.path} now holds another study: open it anew")
        elif not connection.execute("PRAGMA application_id").fetchone()[0]:
            for statement in (
                f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}",
                f"PRAGMA user_version = {FORMAT_VERSION}",
                "CREATE TABLE events (id INTEGER PRIMARY KEY, json TEXT, checksum INTEGER)",
                "CREATE TABLE snapshot (event INTEGER, npz BLOB, checksum INTEGER)",
            ):
                connection.execute(statement)
        else:
            # SQLite reads the missing end of a cut file as zeros.
            (pages,), (size,), (verdict,) = (
                connection.execute(f"PRAGMA {name}").fetchone()
                for name in ("page_count", "page_size", "quick_check")
            )
            if verdict != "ok" or self.path.stat().st_size < pages * size:
                raise _damaged(self.path)
            if transaction.first_checksum() is None:
                raise _damaged(self.path)
            transaction.snapshot()


class Transaction:
    """One look at the file, or one change to it. Every row has a checksum, as SQLite keeps none."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._execute, self._path = connection.execute, path

    def first_checksum(self) -> int | None:
        """Tells one study from another, as the first event holds a random name."""
        row = self._execute("SELECT checksum FROM events WHERE id = 0").fetchone()
        return None if row is None else row[0]

    def events_from(self, start: int) -> list[Event]:
        """Returns the events after the `start` that the caller has seen."""
        query = "SELECT id, CAST(json AS BLOB), checksum FROM events WHERE id >= ? ORDER BY id"
        rows = self._execute(query, [first := max(start - 1, 0)]).fetchall()
        if start and not rows:
            raise ValueError(f"checkpoint {self._path} was replaced by an older copy: open it anew")
        for number, (stored, data, checksum) in enumerate(rows, first):
            self._verify(data if stored == number else None, checksum)
        return [json.loads(data) for _, data, _ in rows[start - first :]]

    def append(self, number: int, event: Event) -> None:
        """Adds the next event."""
        text = json.dumps(event if number else {"format": FORMAT, **event})
        row = number, text, zlib.crc32(text.encode())
        self._execute("INSERT INTO events VALUES (?, ?, ?)", row)

    def snapshot(self) -> bytes | None:
        """Returns the algorithm's stored state, if there is one."""
        query = "SELECT npz, checksum, event <= (SELECT max(id) FROM events) FROM snapshot"
        if (row := self._execute(query).fetchone()) is None:
            return None
        data, checksum, has_its_event = row
        return self._verify(data if has_its_event else None, checksum)

    def replace_snapshot(self, event: int, data: bytes) -> None:
        """Stores the algorithm's state as of an event."""
        self._execute("DELETE FROM snapshot")
        self._execute("INSERT INTO snapshot VALUES (?, ?, ?)", (event, data, zlib.crc32(data)))

    def _verify(self, data: object, checksum: object) -> bytes:
        if not isinstance(data, bytes) or zlib.crc32(data) != checksum:
            raise _damaged(self._path)
        return data


def _damaged(path: Path) -> ValueError:
    return ValueError(f"checkpoint {path} is damaged or is not a jaxga study: {ADVICE}")

"""The SQLite side of a run file: an append-only list of JSON events, and one row that says where it ends.

Every row's checksum continues the one before, so a lost, altered or swapped row is noticed. The rollback
journal is used, not a write-ahead log, so that between calls the run is one file that can be copied.
"""

from __future__ import annotations

import json
import os
import sqlite3
import threading
import uuid
import zlib
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

from deltasafe.core import checks
from deltasafe.core.errors import StorageError
from deltasafe.search import saved
from deltasafe.search.saved import Data

T = TypeVar("T")
FilePath = str | os.PathLike[str]
MAGIC = b"SQLite format 3\0"
_APPLICATION = b"dsaf"
_WAIT = 60  # seconds to wait for another writer
# Closing any descriptor of a file drops the whole process's POSIX locks on it, so threads take turns.
_TURN = threading.RLock()
_SCHEMA = (
    f"PRAGMA application_id = {int.from_bytes(_APPLICATION)}",
    f"PRAGMA user_version = {saved.FORMAT}",
    "CREATE TABLE history (position INTEGER PRIMARY KEY, time TEXT NOT NULL, event TEXT NOT NULL, checksum INTEGER)",
    "CREATE TABLE head (id INTEGER PRIMARY KEY CHECK (id = 0), events INTEGER, plan TEXT NOT NULL, checksum INTEGER)",
    "CREATE TABLE spare (room BLOB)",
)


def checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not isinstance(text := os.fspath(path), str) or "\0" in text:
        raise checks.refuse("path", path, "a file's name")
    return Path(text)


def header(path: Path) -> bytes:
    """The first bytes of a file, read without disturbing a transaction on it."""
    with _TURN, path.open("rb") as file:
        return file.read(100)


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path.absolute(), timeout=_WAIT, isolation_level=None, check_same_thread=False)
    connection.text_factory = lambda data: data.decode(errors="replace")  # the checksums report such damage
    return connection


def _checksum(previous: int, *fields: object) -> int:
    return zlib.crc32(" ".join(map(str, fields)).encode(), previous)


def _append(connection: sqlite3.Connection, records: Iterable[Data], plan: Data) -> None:
    last = connection.execute("SELECT position, checksum FROM history ORDER BY position DESC LIMIT 1").fetchone()
    position, checksum = last or (-1, 0)
    time, rows = datetime.now(UTC).isoformat(timespec="milliseconds"), []
    for record in records:
        position, text = position + 1, json.dumps(record, allow_nan=False)
        checksum = _checksum(checksum, position, time, text)
        rows.append((position, time, text, checksum))
    connection.executemany("INSERT INTO history VALUES (?, ?, ?, ?)", rows)
    head = position + 1, json.dumps(plan, allow_nan=False)
    connection.execute("REPLACE INTO head VALUES (0, ?, ?, ?)", (*head, _checksum(checksum, *head)))


def create(path: Path, records: Iterable[Data], plan: Data) -> bool:
    """Make the file appear whole or not at all. False if one is there already."""
    draft = path.parent / f".deltasafe-{uuid.uuid4().hex}.tmp"
    try:
        with closing(_connect(draft)) as connection:
            connection.execute("BEGIN")
            for statement in _SCHEMA:
                connection.execute(statement)
            _append(connection, records, plan)
            connection.execute("COMMIT")
        if os.path.lexists(path):
            return False
        if os.path.lexists(f"{path}-journal"):
            # SQLite would play it back into the new file.
            raise StorageError(f"Cannot create {path}: {path}-journal is left from another run. Move it away first.")
        try:
            os.link(draft, path)
        except FileExistsError:
            return False
        except OSError:  # a file system without hard links
            os.rename(draft, path)
        return True
    except (sqlite3.Error, OSError) as error:
        cause = error if os.path.isdir(path.parent) else f"the folder {path.parent} does not exist"
        raise StorageError(f"Cannot create the run file {path}: {cause}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


class Database:
    def __init__(self, path: Path) -> None:
        self.path, self.title, self.closed = path, f"The run file {path}", False
        self._tip: tuple[int, int] | None = None
        try:
            # Before SQLite sees it, since opening another program's database can change it.
            start = header(path) if path.is_file() else None
        except OSError as error:
            raise StorageError(f"Cannot open the run file {path}: {error.strerror}.") from error
        if start is None:
            raise StorageError(f"{self.title} {'is not a file' if path.exists() else 'does not exist'}.")
        if not start.startswith(MAGIC) or start[68:72] != _APPLICATION:
            raise StorageError(f"{path} is {'not a deltasafe run file' if start else 'empty, not a run file'}.")
        saved.require_format(int.from_bytes(start[60:64]), self.title)
        try:
            self._connection = _connect(path)
        except sqlite3.Error as error:
            raise StorageError(f"Cannot open the run file {path}: {error}.") from error
        try:
            self.transact(self._check_pages, write=False)
            # EXTRA also syncs the folder, so that a commit survives a power cut.
            self._connection.execute("PRAGMA synchronous = EXTRA")
            self._connection.execute("PRAGMA fullfsync = ON")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with _TURN:
            self.closed = True
            self._connection.close()

    def transact(self, work: Callable[[], T], *, write: bool) -> T:
        """Do the work in one transaction: all of it is on disk afterwards, or none."""
        if self.closed:
            raise StorageError(f"{self.title} is closed. Open it again with open_run().")
        with _TURN:
            try:
                try:
                    self._connection.rollback()  # in case a second Ctrl-C cut the last clean-up short
                    self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    outcome = work()
                    self._connection.execute("COMMIT")
                    return outcome
                finally:
                    self._connection.rollback()
            except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
                if getattr(error, "sqlite_errorname", "") in ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR"):
                    raise StorageError(f"{self.title} is damaged: {error}.") from error
                advice = " Repeat the call once that is mended; it will count once." if write else ""
                raise StorageError(
                    f"{self.title} cannot be {'written' if write else 'read'}: {error}.{advice}"
                ) from error

    def require_room(self) -> None:
        """Fail now if the next reading could not be stored. The pages that this claims are then free for it."""
        self.transact(lambda: self._connection.execute("INSERT INTO spare VALUES (zeroblob(16384))"), write=True)
        self.transact(lambda: self._connection.execute("DELETE FROM spare"), write=True)

    def _check_pages(self) -> None:
        (verdict,) = self._connection.execute("PRAGMA quick_check(1)").fetchone()
        (page,) = self._connection.execute("PRAGMA page_size").fetchone()
        if verdict != "ok" or self.path.stat().st_size % page:
            raise StorageError(f"{self.title} is damaged: it was cut short or overwritten in part.")

    def read(self, since: int) -> tuple[list[tuple[str, Data]], Data]:
        """Within a transaction: the times and events from a position on, and the plan."""
        with saved.damage(self.title):
            if self._tip and self._checksum_at(self._tip[0]) != self._tip[1]:
                raise StorageError(f"{self.title} was replaced while it was open. Open it again.")
            checksum, events = self._checksum_at(since - 1) or 0, []
            query = "SELECT position, time, event, checksum FROM history WHERE position >= ? ORDER BY position"
            for position, time, text, stored in self._connection.execute(query, (since,)).fetchall():
                if (checksum := _checksum(checksum, position, time, text)) != stored:
                    raise ValueError(f"event {position} does not match its checksum")
                events.append((time, json.loads(text)))
            head = self._connection.execute("SELECT events, plan, checksum FROM head").fetchone()
            if head is None or head[0] != since + len(events) or head[2] != _checksum(checksum, *head[:2]):
                raise ValueError("its last events are missing or altered")
            self._tip = head[0] - 1, checksum
            return events, json.loads(head[1])

    def _checksum_at(self, position: int) -> int | None:
        row = self._connection.execute("SELECT checksum FROM history WHERE position = ?", (position,)).fetchone()
        return row[0] if row else None

    def append(self, records: Iterable[Data], plan: Data) -> None:
        """Within a transaction: add events and replace the plan."""
        _append(self._connection, records, plan)

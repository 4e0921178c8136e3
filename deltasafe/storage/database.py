"""The SQLite side of a run file: an append-only list of JSON events, and one row that says where it ends.

Every row's checksum continues the one before, so a lost, altered or swapped row is noticed. Each
transaction has a connection of its own and uses the rollback journal. So between calls the run is one closed file,
which can be copied, replaced or made writable, and a fork inherits nothing of it.
"""

from __future__ import annotations

import json
import os
import sqlite3
import time
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, StorageError
from deltasafe.search import saved
from deltasafe.search.saved import Data
from deltasafe.storage import turns

T = TypeVar("T")
FilePath = str | os.PathLike[str]
MAGIC = b"SQLite format 3\0"
_APPLICATION = b"dsaf"
_WAL_MODE = b"\2"  # at byte 18 of the header
_WAIT = 60  # seconds to wait for another writer
_SCHEMA = (
    f"PRAGMA application_id = {int.from_bytes(_APPLICATION)}",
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
    with turns.turn(turns.identity(path)), path.open("rb") as file:
        return file.read(100)


def _connect(path: Path, mode: str = "rw") -> sqlite3.Connection:
    """It never waits for a lock, because SQLite's own wait is deaf to Ctrl-C."""
    address = f"file:{quote(os.fsencode(path.absolute()), safe='')}?mode={mode}"
    connection = sqlite3.connect(address, uri=True, timeout=0, isolation_level=None, check_same_thread=False)
    connection.text_factory = lambda data: data.decode(errors="replace")  # the checksums report such damage
    return connection


def _tries() -> Iterator[None]:
    """Paces the tries at a file that another connection has locked."""
    deadline, pause = time.monotonic() + _WAIT, 0.001
    while time.monotonic() < deadline:
        yield
        time.sleep(pause := min(1.5 * pause, 0.02))
    raise sqlite3.OperationalError(f"another program has kept it locked for {_WAIT} s")


def _unless_busy(connection: sqlite3.Connection, *statements: str) -> bool:
    try:
        for statement in statements:
            connection.execute(statement).fetchall()
    except sqlite3.OperationalError as error:
        if not getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
            raise
        return False
    return True


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchall()[0][0]


def _leave_log(connection: sqlite3.Connection) -> bool:
    """Undo another tool's switch to a write-ahead log. False if the file itself still lacks what was committed."""
    with suppress(sqlite3.Error):
        if _pragma(connection, "journal_mode") != "wal" or _unless_busy(connection, "PRAGMA journal_mode = DELETE"):
            return True
        # That tool still has the file open, so the log stays, but it can be emptied into the file.
        busy, logged, copied = connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        return bool(not busy and logged == copied)
    return False


def _checksum(previous: int, *fields: object) -> int:
    return zlib.crc32(" ".join(map(str, fields)).encode(), previous)


def _append(connection: sqlite3.Connection, records: Iterable[Data], plan: Data) -> tuple[int, int]:
    """Returns the last event's position and checksum."""
    if _pragma(connection, "user_version") != saved.FORMAT:
        connection.execute(f"PRAGMA user_version = {saved.FORMAT}")
    last = connection.execute("SELECT position, checksum FROM history ORDER BY position DESC LIMIT 1").fetchone()
    position, checksum = last or (-1, 0)
    now, rows = datetime.now(UTC).isoformat(timespec="milliseconds"), []
    for record in records:
        position, text = position + 1, json.dumps(record, allow_nan=False)
        checksum = _checksum(checksum, position, now, text)
        rows.append((position, now, text, checksum))
    connection.executemany("INSERT INTO history VALUES (?, ?, ?, ?)", rows)
    head = position + 1, json.dumps(plan, allow_nan=False)
    connection.execute("REPLACE INTO head VALUES (0, ?, ?, ?)", (*head, _checksum(checksum, *head)))
    return position, checksum


def create(path: Path, records: Iterable[Data], plan: Data) -> bool:
    """Make the file appear whole or not at all. False if one is there already."""
    draft = path.parent / f".deltasafe-{uuid.uuid4().hex}.tmp"
    try:
        # No other thread knows of the draft, but a fork must wait for SQLite here too.
        with turns.turn((0, id(draft))), closing(_connect(draft, "rwc")) as connection:
            connection.execute("BEGIN")
            for statement in _SCHEMA:
                connection.execute(statement)
            _append(connection, records, plan)
            connection.execute("COMMIT")
        if os.path.lexists(path):
            return False
        for left in (f"{path}-journal", f"{path}-wal"):
            if os.path.lexists(left):  # SQLite would play it back into the new file
                raise StorageError(f"Cannot create {path}: {left} is left from another run. Move it away first.")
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
    _connection: sqlite3.Connection
    """That of the transaction under way."""

    def __init__(self, path: Path) -> None:
        self.path, self.title, self.closed = path, f"The run file {path}", False
        self._file = Path(os.path.realpath(path))  # the same after a change of the working folder
        self._checked: turns.Identity | None = None
        # The position and checksum of the last event seen in the file, and of one that is yet to be committed.
        self._tip: tuple[int, int] | None = None
        self._appended: tuple[int, int] | None = None
        self.transact(lambda: None, write=False)

    def close(self) -> None:
        self.closed = True

    def transact(self, work: Callable[[], T], *, write: bool) -> T:
        """Do the work in one transaction: all of it is on disk afterwards, or none."""
        if self.closed:
            raise StorageError(f"{self.title} is closed. Open it again with open_run().")
        advice = " Repeat the call once that is mended; it will count once." if write else ""
        # EXTRA also syncs the folder, so that a commit survives a power cut.
        begin = ("PRAGMA synchronous = EXTRA", "PRAGMA fullfsync = ON", "BEGIN IMMEDIATE") if write else ("BEGIN",)
        try:
            for _ in _tries():
                file = self._identify(advice)
                with turns.turn(file):
                    if hasattr(self, "_connection"):
                        self._connection.close()  # in case a second Ctrl-C cut the last clean-up short
                    if file != self._checked:
                        # Before SQLite sees it, since opening another program's database can change it.
                        self._check_header(header(self._file))
                    self._require_own_log()
                    # The local name keeps it from being closed in the child of a fork, where this frame never ends.
                    connection = self._connection = _connect(self._file)
                    with closing(connection):
                        if _unless_busy(connection, *begin, "PRAGMA user_version"):
                            self._check_content(file)
                            outcome = self._complete(work, write)
                            break
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorname", "") in ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR"):
                raise StorageError(f"{self.title} is damaged: {error}.") from error
            cause = getattr(error, "strerror", None) or error
            raise StorageError(f"{self.title} cannot be {'written' if write else 'read'}: {cause}.{advice}") from error
        return outcome

    def _identify(self, advice: str) -> turns.Identity:
        if not self._file.is_file():
            raise StorageError(f"{self.title} {'is not a file' if self._file.exists() else 'does not exist'}.{advice}")
        file = turns.identity(self._file)
        if turns.stranded(file) or turns.stranded(self._checked):
            raise StorageError(
                f"{self.title} cannot be used in this process, which was forked while another thread was in a long "
                "call on it. Fork between calls, or start the process with the method 'spawn'."
            )
        return file

    def _check_header(self, start: bytes) -> None:
        if not start.startswith(MAGIC) or start[68:72] != _APPLICATION:
            raise StorageError(f"{self.path} is {'not a deltasafe run file' if start else 'empty, not a run file'}.")
        saved.require_format(int.from_bytes(start[60:64]), self.title)

    def _require_own_log(self) -> None:
        """SQLite plays back any write-ahead log that it finds, also beside a copy that was never in WAL mode."""
        log = f"{self._file}-wal"
        # It is looked for again, since another tool may have left WAL mode in between.
        if os.path.exists(log) and header(self._file)[18:19] != _WAL_MODE and os.path.exists(log):
            raise StorageError(f"{self.title} cannot be used: {log} is left from another file. Move it away first.")

    def _check_content(self, file: turns.Identity) -> None:
        """The kind and the format can change between any two calls. The pages are checked once for each file."""
        if _pragma(self._connection, "application_id") != int.from_bytes(_APPLICATION):
            raise StorageError(f"{self.path} is not a deltasafe run file.")
        saved.require_format(_pragma(self._connection, "user_version"), self.title)
        if file != self._checked:
            verdict, page = _pragma(self._connection, "quick_check(1)"), _pragma(self._connection, "page_size")
            if verdict != "ok" or self._file.stat().st_size % page:
                raise StorageError(f"{self.title} is damaged: it was cut short or overwritten in part.")
            self._checked = file

    def _complete(self, work: Callable[[], T], write: bool) -> T:
        self._appended = None
        outcome = work()
        for _ in _tries():
            if _unless_busy(self._connection, "COMMIT"):
                break
        self._tip = self._appended or self._tip
        if write and not _leave_log(self._connection):
            text = f"Another program is reading {self.path} in WAL mode. Until it stops, copy {self.path}-wal with it."
            warnings.warn(text, DeltaSafeWarning, stacklevel=2)
        return outcome

    def require_room(self) -> None:
        """Fail now if the next reading could not be stored. The pages that this claims are then free for it."""
        self.transact(lambda: self._connection.execute("INSERT INTO spare VALUES (zeroblob(16384))"), write=True)
        self.transact(lambda: self._connection.execute("DELETE FROM spare"), write=True)

    def read(self, since: int) -> tuple[list[tuple[str, Data]], Data]:
        """Within a transaction: the times and events from a position on, and the plan."""
        with saved.damage(self.title):
            if self._tip and self._checksum_at(self._tip[0]) != self._tip[1]:
                raise StorageError(f"{self.title} was replaced by an older or another run. Put it back, or reopen it.")
            checksum, events = self._checksum_at(since - 1) or 0, []
            query = "SELECT position, time, event, checksum FROM history WHERE position >= ? ORDER BY position"
            for position, when, text, stored in self._connection.execute(query, (since,)).fetchall():
                if (checksum := _checksum(checksum, position, when, text)) != stored:
                    raise ValueError(f"event {position} does not match its checksum")
                events.append((when, json.loads(text)))
            head = self._connection.execute("SELECT events, plan, checksum FROM head").fetchone()
            if head is None or head[0] != since + len(events) or head[2] != _checksum(checksum, *head[:2]):
                raise ValueError("its last events are missing or altered")
            self._tip = head[0] - 1, checksum
            return events, json.loads(head[1])

    def _checksum_at(self, position: int) -> int | None:
        row = self._connection.execute("SELECT checksum FROM history WHERE position = ?", (position,)).fetchone()
        return row[0] if row else None

    def append(self, records: Iterable[Data], plan: Data) -> None:
        """Within a transaction: add events and replace the plan. Only this brings an older format up to date."""
        self._appended = _append(self._connection, records, plan)

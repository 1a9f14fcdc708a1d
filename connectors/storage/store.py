"""A unit's durable state: one SQLite file, with the journal of messages and the outbox of events.

A message is acknowledged once it is in the journal. A checkpoint replaces the saved state, adds the
events that led to it, and drops the messages behind it, in one transaction. After a crash, the
journal is therefore exactly what the saved state has not seen.
"""

import os
import secrets
import sqlite3
import struct
import sys
import threading
import zlib
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from connectors.payloads import Message
from monitor.alarms.events import Event
from monitor.core.errors import InputError

FORMAT = 1
RECEIPTS = 20_000  # messages that are recognised if the broker sends them again
HISTORY = 10_000  # delivered events that are kept, and as many again of what people did
DEFAULT_LIMIT = 2**30
UNUSED = -1  # the cursor "posted" of a unit that has no webhook

_APPLICATION = 0x504C5754  # "PLWT"
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE saved (name TEXT PRIMARY KEY, value BLOB);
CREATE TABLE journal (last INTEGER PRIMARY KEY, checksum INTEGER, messages BLOB);
CREATE TABLE receipts (last INTEGER PRIMARY KEY, digests BLOB);
CREATE TABLE events (number INTEGER PRIMARY KEY, recorded INTEGER, audit INTEGER, body TEXT);
CREATE INDEX events_by_audit ON events (audit, number);
COMMIT;
PRAGMA journal_mode = WAL;
"""
_FRAME = struct.Struct("<q?II")  # received, retained, and the lengths of the topic and payload
KEPT = "It is left as it is. Restore it from a back-up, or move it away to start afresh."


class StoreError(OSError):
    """The store cannot be written or read just now, as on a full disk."""


class FullError(StoreError):
    """The store has reached its size limit."""


class Delivery(NamedTuple):
    """A message, with what MQTT says about its delivery."""

    message: Message
    packet: int = 0
    """The number by which to acknowledge it, or 0 if it needs no acknowledgement."""
    again: bool = False
    """Whether the broker may have sent it before."""


class Entry(NamedTuple):
    """An event in the store."""

    number: int
    recorded: int
    """The time on the wall clock."""
    body: str


class Store:
    """Safe to use from several threads. Messages and events are each numbered from 1."""

    def __init__(self, path: Path, limit: int = DEFAULT_LIMIT) -> None:
        self.path, self.limit = path, limit
        self._mutex = threading.RLock()
        with ExitStack() as stack:
            try:
                _lock(stack, path)
                if not path.exists():
                    _create(path)
                _verify(path)
                self._db = stack.enter_context(
                    closing(sqlite3.connect(path, check_same_thread=False))
                )
                self._db.execute("PRAGMA synchronous = FULL")
                self._db.execute(f"PRAGMA journal_size_limit = {4 * 2**20}")
                self._db.execute("PRAGMA cache_size = -512")
            except (OSError, sqlite3.Error) as error:
                raise StoreError(f"{path}: Cannot open the store: {error}.") from None
            self.facts: dict[str, Any] = dict(self._query("SELECT name, value FROM facts"))
            """Small values: "session", "done", "published", "filed", "topics" and "client"."""
            ((last,),) = self._query("SELECT max(last) FROM journal")
            self.journaled: int = last or self.facts["done"]
            self.last_event: int = self._query("SELECT max(number) FROM events")[0][0] or 0
            self.size = self._measure()
            self._resources = stack.pop_all()

    def close(self) -> None:
        with self._mutex:
            self._resources.close()

    def append(self, deliveries: Sequence[Delivery]) -> int:
        """Journal the messages that are new, on disk when this returns, and return how many."""
        with self._transaction():
            if self.size >= self.limit and self.journaled > self.facts["done"]:
                raise FullError(f"{self.path}: The store has reached its size limit.")
            seen = self._receipts() if any(delivery.again for delivery in deliveries) else set()
            frames: list[bytes] = []
            digests = array("Q")
            for (topic, payload, received, retained), packet, again in deliveries:
                name = topic.encode()
                digest = packet << 32 | zlib.crc32(payload, zlib.crc32(name))
                if not (again and digest in seen):
                    seen.add(digest)
                    digests.append(digest)
                    frames += (
                        _FRAME.pack(received, retained, len(name), len(payload)),
                        name,
                        payload,
                    )
            if not digests:
                return 0
            last, group = self.journaled + len(digests), b"".join(frames)
            self._db.execute("INSERT INTO journal VALUES (?,?,?)", (last, zlib.crc32(group), group))
            self._db.execute("INSERT INTO receipts VALUES (?,?)", (last, digests.tobytes()))
        self.journaled = last
        return len(digests)

    def read(self, after: int, most: int, most_bytes: int = 4 * 2**20) -> list[Message]:
        """Return the messages that follow a number, in whole groups, until there are enough."""
        messages: list[Message] = []
        query = "SELECT checksum, messages FROM journal WHERE last > ? ORDER BY last"
        with self._guard(), closing(self._db.execute(query, (after,))) as groups:
            for checksum, group in groups:
                if zlib.crc32(group) != checksum:
                    raise StoreError(f"{self.path}: Its journal is damaged. {KEPT}")
                messages += _unframe(group)
                most_bytes -= len(group)
                if len(messages) >= most or most_bytes <= 0:
                    break
        return messages

    def checkpoint(
        self, done: int, saved: Mapping[str, bytes | None], events: Sequence[Event], now: int
    ) -> None:
        """Save what came of the messages up to number `done`, all of it or none."""
        with self._mutex:
            with self._transaction():
                run, many = self._db.execute, self._db.executemany
                run("DELETE FROM journal WHERE last <= ?", (done,))
                run("DELETE FROM receipts WHERE last <= ?", (self.journaled - RECEIPTS,))
                run("REPLACE INTO facts VALUES ('done', ?)", (done,))
                many("REPLACE INTO saved VALUES (?,?)", saved.items())
                rows = [(now, "by" in event.details, event.to_json()) for event in events]
                many("INSERT INTO events VALUES (NULL,?,?,?)", rows)
                if events and self.last_event > HISTORY:
                    self._prune()
            self.facts["done"] = done
            self.last_event += len(events)

    def load(self, name: str) -> bytes | None:
        rows = self._query("SELECT value FROM saved WHERE name = ?", name)
        return rows[0][0] if rows else None

    def note(self, name: str, value: int | str) -> None:
        if self.facts.get(name) != value:
            with self._transaction():
                self._db.execute("REPLACE INTO facts VALUES (?,?)", (name, value))
            self.facts[name] = value

    def outbox(self, cursor: str, most: int = 100) -> list[Entry]:
        """Return the events beyond a cursor, which `note` moves: "published", "filed", "posted"."""
        query = "SELECT number, recorded, body FROM events WHERE number > ? ORDER BY number LIMIT ?"
        return [Entry(*row) for row in self._query(query, self.facts[cursor], most)]

    def history(self, most: int, before: int | None = None, *, audit: bool = False) -> list[Entry]:
        """Return the latest events, newest first; with `audit`, only what people did."""
        query = (
            "SELECT number, recorded, body FROM events WHERE number < ? AND audit >= ? "
            "ORDER BY number DESC LIMIT ?"
        )
        return [Entry(*row) for row in self._query(query, before or 2**62, audit, most)]

    def _prune(self) -> None:
        delivered = min(self.facts["published"], self.facts["filed"])
        if (posted := self.facts.get("posted", UNUSED)) != UNUSED:
            delivered = min(delivered, posted)
        self._db.executemany(
            "DELETE FROM events WHERE audit = ?1 AND number <= ?2 AND number <= "
            "(SELECT number FROM events WHERE audit = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?3)",
            [(audit, delivered, HISTORY) for audit in (False, True)],
        )

    def _receipts(self) -> set[int]:
        rows = self._query("SELECT digests FROM receipts WHERE last > ?", self.journaled - RECEIPTS)
        return set(array("Q", b"".join(digests for (digests,) in rows)))

    def _measure(self) -> int:
        query = (
            "SELECT (page_count - freelist_count) * page_size "
            "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        return int(self._query(query)[0][0])

    def _query(self, query: str, *values: object) -> list[Any]:
        with self._guard():
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        with self._mutex:
            try:
                yield
            except sqlite3.Error as error:
                raise StoreError(f"{self.path}: Cannot use the store: {error}.") from None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._guard(), self._db:
            yield
            size = self._measure()
        self.size = size


def _unframe(group: bytes) -> Iterator[Message]:
    end = 0
    while end < len(group):
        received, retained, topic_size, payload_size = _FRAME.unpack_from(group, end)
        start = end + _FRAME.size
        middle = start + topic_size
        end = middle + payload_size
        yield Message(group[start:middle].decode(), group[middle:end], received, retained)


def _lock(stack: ExitStack, path: Path) -> None:
    """The kernel drops this lock when the process ends, however it ends."""
    try:
        lock = filelock.FileLock(path.with_suffix(".lock"), timeout=0, thread_local=False)
        stack.enter_context(lock)
    except filelock.Timeout:
        raise InputError(
            f"{path}: The store is locked: another plantwatch is using it. "
            "Stop that one, or choose another folder with --state."
        ) from None


def _create(path: Path) -> None:
    """Build it aside, so that a file at `path` that is not whole is known to be damaged."""
    if (log := Path(f"{path}-wal")).exists():
        log.replace(f"{log}.{secrets.token_hex(4)}.kept")  # of a store that was moved away
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as db:
        db.executescript(_SCHEMA)
        facts = {"session": secrets.token_hex(6), "done": 0, "published": 0, "filed": 0}
        with db:
            db.executemany("INSERT INTO facts VALUES (?,?)", facts.items())
    draft.replace(path)
    if sys.platform != "win32":  # where a folder cannot be opened
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _verify(path: Path) -> None:
    """Look without writing: SQLite would take an empty file for a new one, and drop its log."""
    with path.open("rb") as file:
        header = file.read(72)
    if not header.startswith(b"SQLite format 3\0") or header[68:] != _APPLICATION.to_bytes(4):
        raise InputError(f"{path}: The store is damaged, or was not written by plantwatch. {KEPT}")
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.OperationalError:
        raise
    except (sqlite3.DatabaseError, UnicodeError) as error:
        version, verdict = FORMAT, str(error)
    if version > FORMAT:
        raise InputError(
            f"{path}: The store has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade plantwatch."
        )
    if verdict != "ok":
        raise InputError(f"{path}: The store is damaged ({' '.join(verdict.split())}). {KEPT}")

"""A unit's durable state: one SQLite file, with the journal of messages and the outbox of events.

A message is acknowledged once it is in the journal. A checkpoint replaces the saved state, adds the
events that led to it, and drops the messages behind it, in one transaction. After a crash, the
journal is therefore exactly what the saved state has not seen. The same transaction adds their
samples to the spool, where these wait until there are enough for a file of the archive.
"""

import sqlite3
import struct
import threading
import zlib
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from connectors.payloads import Message
from connectors.storage import schema
from connectors.storage.schema import FORMAT as FORMAT
from connectors.storage.schema import KEPT as KEPT
from monitor.alarms.events import Event
from monitor.core.errors import InputError

RECEIPTS = 20_000  # messages that are recognised if the broker sends them again
HISTORY = 10_000  # delivered events that are kept, and as many again of what people did
DEFAULT_LIMIT = 2**30
UNUSED = -1  # the cursor "posted" of a unit that has no webhook

_CHUNKS = "SELECT number, rows FROM spool ORDER BY number"
_FRAME = struct.Struct("<q?II")  # received, retained, and the lengths of the topic and payload

_SMALL = 2**15  # bytes of new messages that stay in memory, and that are added to `size` unmeasured

# One statement is its own transaction. Each further call would wait for Python's lock again.
_APPENDING = """
PRAGMA temp_store = MEMORY;
CREATE TEMP VIEW arrivals (last, checksum, messages, digests) AS VALUES (0, 0, 0, 0);
CREATE TEMP TRIGGER arrival INSTEAD OF INSERT ON arrivals BEGIN
    INSERT INTO journal VALUES (new.last, new.checksum, new.messages);
    INSERT INTO receipts VALUES (new.last, new.digests);
END;
"""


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
                    schema.create(path)
                schema.verify(path)
                self._db = stack.enter_context(
                    closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False))
                )
                self._db.execute("PRAGMA synchronous = FULL")
                self._db.execute(f"PRAGMA journal_size_limit = {4 * 2**20}")
                self._db.execute("PRAGMA cache_size = -512")
                self._db.execute("PRAGMA secure_delete = OFF")  # some builds write all twice
                schema.migrate(self._db)
                self._db.executescript(_APPENDING)
            except (OSError, sqlite3.Error) as error:
                raise StoreError(f"{path}: Cannot open the store: {error}.") from None
            self.facts: dict[str, Any] = dict(self._query("SELECT name, value FROM facts"))
            """Small values: "session", "done", "spooled", the cursors, "topics" and "client"."""
            ((last,),) = self._query("SELECT max(last) FROM journal")
            self.journaled: int = last or self.facts["done"]
            self.last_event: int = self._query("SELECT max(number) FROM events")[0][0] or 0
            self.size = self._measured = self._measure()
            self._unread: list[Message] = []  # the end of the journal, if that is short
            self._unread_bytes = 0
            self.spool: dict[int, int] = dict(self._query("SELECT number, size FROM spool"))
            """The size of each chunk of rows in the spool, by its number."""
            self._resources = stack.pop_all()

    def close(self) -> None:
        with self._mutex:
            self._resources.close()

    def exclusive(self) -> AbstractContextManager[object]:
        """Keep other threads waiting meanwhile."""
        return self._mutex

    def append(self, deliveries: Sequence[Delivery]) -> int:
        """Journal the messages that are new, on disk when this returns, and return how many."""
        with self._guard():
            if self.size >= self.limit and self.journaled > self.facts["done"]:
                raise FullError(f"{self.path}: The store has reached its size limit.")
            seen = self._receipts() if any(delivery.again for delivery in deliveries) else set()
            frames: list[bytes] = []
            digests = array("Q")
            new = []
            for message, packet, again in deliveries:
                topic, payload, received, retained = message
                name = topic.encode()
                digest = packet << 32 | zlib.crc32(payload, zlib.crc32(name))
                if not (again and digest in seen):
                    seen.add(digest)
                    digests.append(digest)
                    new.append(message)
                    frames += (
                        _FRAME.pack(received, retained, len(name), len(payload)),
                        name,
                        payload,
                    )
            if not digests:
                return 0
            last, group = self.journaled + len(digests), b"".join(frames)
            row = last, zlib.crc32(group), group, digests.tobytes()
            self._db.execute("INSERT INTO arrivals VALUES (?,?,?,?)", row)
            self.journaled = last
            self._unread_bytes += len(group)
            self._unread = [*self._unread, *new] if self._unread_bytes <= _SMALL else []
            self.size += len(group)
            if self.size > self._measured + _SMALL:
                self.size = self._measured = self._measure()
        return len(new)

    def read(self, after: int, most: int, most_bytes: int = 4 * 2**20) -> list[Message]:
        """Return the messages that follow a number, in whole groups, until there are enough."""
        with self._mutex:
            messages, self._unread, self._unread_bytes = self._unread, [], 0
            if after + len(messages) == self.journaled and len(messages) <= most:
                return messages
        messages = []
        query = "SELECT checksum, messages FROM journal WHERE last > ? ORDER BY last"
        with self._guard(), closing(self._db.execute(query, (after,))) as groups:
            for checksum, group in groups:
                messages += _unframe(_checked(self.path, checksum, group))
                most_bytes -= len(group)
                if len(messages) >= most or most_bytes <= 0:
                    break
        return messages

    def checkpoint(
        self,
        done: int,
        saved: Mapping[str, bytes | None],
        events: Sequence[Event],
        now: int,
        chunk: bytes = b"",
    ) -> None:
        """Save what came of the messages up to number `done`, all of it or none."""
        with self._mutex:
            # Numbered by the clock, so that a store from a back-up uses no number again.
            number = max(now, self.facts.get("spooled", 0) + 1)
            with self._transaction():
                run, many = self._db.execute, self._db.executemany
                run("DELETE FROM journal WHERE last <= ?", (done,))
                run("DELETE FROM receipts WHERE last <= ?", (self.journaled - RECEIPTS,))
                run("REPLACE INTO facts VALUES ('done', ?)", (done,))
                many("REPLACE INTO saved VALUES (?,?)", saved.items())
                rows = [(now, "by" in event.details, event.to_json()) for event in events]
                many("INSERT INTO events VALUES (NULL,?,?,?)", rows)
                schema.add_episodes(self._db, (body for *_, body in rows))
                if events and self.last_event > HISTORY:
                    self._prune()
                if chunk:
                    run("INSERT INTO spool VALUES (?,?,?)", (number, len(chunk), chunk))
                    run("REPLACE INTO facts VALUES ('spooled', ?)", (number,))
            if chunk:
                self.facts["spooled"], self.spool[number] = number, len(chunk)
            self.facts["done"] = done
            self.last_event += len(events)

    def chunks(self) -> dict[int, bytes]:
        return dict(self._query(_CHUNKS))

    def unspool(self, last: int) -> None:
        """Drop the chunks up to a number."""
        with self._mutex:
            with self._transaction():
                self._db.execute("DELETE FROM spool WHERE number <= ?", (last,))
            self.spool = {number: size for number, size in self.spool.items() if number > last}

    def episodes(self, since: int, until: int, most: int = HISTORY) -> list[tuple[int, int, str]]:
        """Return the start, end and last event of the ended alarms in a period, newest first."""
        query = "SELECT * FROM episodes WHERE until >= ? AND since < ? ORDER BY rowid DESC LIMIT ?"
        return self._query(query, since, until, most)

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
        query = "DELETE FROM episodes WHERE rowid <= (SELECT max(rowid) FROM episodes) - ?"
        self._db.execute(query, (HISTORY,))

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
        with self._guard():
            with self._db:
                self._db.execute("BEGIN")
                yield
                size = self._measure()
            self.size = self._measured = size


class Unfiled(NamedTuple):
    """What a store holds at one moment that the archive's files may lack."""

    facts: dict[str, Any]
    saved: dict[str, bytes | None]
    chunks: dict[int, bytes]
    journal: list[bytes]

    @classmethod
    def read(cls, path: Path) -> "Unfiled":
        """Read a store without changing it, whether or not a service is using it."""
        try:
            with closing(schema.reading(path)) as db:
                db.execute("BEGIN")
                version = schema.format_of(db)
                if version > FORMAT:
                    schema.verify(path)
                groups = db.execute("SELECT checksum, messages FROM journal ORDER BY last")
                return cls(
                    dict(db.execute("SELECT name, value FROM facts")),
                    dict(db.execute("SELECT * FROM saved WHERE name IN ('service', 'input')")),
                    dict(db.execute(_CHUNKS)) if version > 1 else {},
                    [_checked(path, *group) for group in groups],
                )
        except sqlite3.Error as error:
            raise StoreError(f"{path}: Cannot read the store: {error}.") from None

    def messages(self) -> Iterator[Message]:
        for group in self.journal:
            yield from _unframe(group)


def _checked(path: Path, checksum: int, group: bytes) -> bytes:
    if zlib.crc32(group) != checksum:
        raise StoreError(f"{path}: Its journal is damaged. {KEPT}")
    return group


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

"""A store's file: making it, checking it, and bringing it up from an earlier format."""

import json
import os
import secrets
import sqlite3
import sys
from collections.abc import Iterable
from contextlib import closing
from datetime import datetime
from pathlib import Path

from monitor.core.errors import InputError
from monitor.core.times import SECOND, to_nanoseconds

FORMAT = 2
KEPT = "It is left as it is. Restore it from a back-up, or move it away to start afresh."

_APPLICATION = 0x504C5754  # "PLWT"
_FORMAT_1 = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1;
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE saved (name TEXT PRIMARY KEY, value BLOB);
CREATE TABLE journal (last INTEGER PRIMARY KEY, checksum INTEGER, messages BLOB);
CREATE TABLE receipts (last INTEGER PRIMARY KEY, digests BLOB);
CREATE TABLE events (number INTEGER PRIMARY KEY, recorded INTEGER, audit INTEGER, body TEXT);
CREATE INDEX events_by_audit ON events (audit, number);
COMMIT;
PRAGMA journal_mode = WAL;
"""
_KEPT_DETAILS = ("onset", "expected_from")
_RAISED = """
SELECT body FROM events WHERE json_extract(body, '$.alarm') = ?
AND json_extract(body, '$.kind') IN ('raised', 'suppressed')
AND julianday(json_extract(body, '$.time')) <= julianday(?) ORDER BY number DESC LIMIT 1
"""


def migrate(db: sqlite3.Connection) -> None:
    """One transaction holds the change and the new number, so a kill leaves the old format."""
    if format_of(db) == 1:
        with db:
            db.execute("BEGIN IMMEDIATE")
            db.execute("CREATE TABLE spool (number INTEGER PRIMARY KEY, size INTEGER, rows BLOB)")
            db.execute("CREATE TABLE episodes (since INTEGER, until INTEGER, body TEXT)")
            bodies = db.execute("SELECT body FROM events ORDER BY number").fetchall()
            add_episodes(db, (body for (body,) in bodies))
            db.execute("PRAGMA user_version = 2")


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def add_episodes(db: sqlite3.Connection, bodies: Iterable[str]) -> None:
    """Note from when until when each alarm stood that one of these events ends."""
    for body in bodies:
        if (event := json.loads(body))["kind"] in ("cleared", "lapsed"):
            until = to_nanoseconds(datetime.fromisoformat(event["time"]))
            since = until - round(event["details"]["seconds"] * 1e6) * (SECOND // 10**6)
            raised = db.execute(_RAISED, (event["alarm"], event["time"])).fetchone()
            details = json.loads(raised[0])["details"] if raised else {}
            event["details"] = {key: details[key] for key in _KEPT_DETAILS if key in details}
            db.execute("INSERT INTO episodes VALUES (?,?,?)", (since, until, json.dumps(event)))


def reading(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)


def create(path: Path) -> None:
    """Build it aside, so that a file at `path` that is not whole is known to be damaged."""
    if (log := Path(f"{path}-wal")).exists():
        log.replace(f"{log}.{secrets.token_hex(4)}.kept")  # of a store that was moved away
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as db:
        db.execute("PRAGMA synchronous = OFF")  # once, at the end, is enough
        db.executescript(_FORMAT_1)
        migrate(db)
        facts = {"session": secrets.token_hex(6), "done": 0, "published": 0, "filed": 0}
        with db:
            db.executemany("INSERT INTO facts VALUES (?,?)", facts.items())
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    draft.replace(path)
    flush_folder(path.parent)


def flush_folder(path: Path) -> None:
    """Make a new name in a folder outlast a power cut. Windows cannot open a folder to do so."""
    if sys.platform != "win32":
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def verify(path: Path) -> None:
    """Look without writing: SQLite would take an empty file for a new one, and drop its log."""
    with path.open("rb") as file:
        header = file.read(72)
    if not header.startswith(b"SQLite format 3\0") or header[68:] != _APPLICATION.to_bytes(4):
        raise InputError(f"{path}: The store is damaged, or was not written by plantwatch. {KEPT}")
    try:
        with closing(reading(path)) as db:
            version = format_of(db)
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

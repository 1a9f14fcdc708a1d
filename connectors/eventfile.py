"""A unit's events as a file of JSON lines, written from the store's outbox."""

import os
from contextlib import suppress
from pathlib import Path

from connectors.storage.store import Store

MAX_BYTES = 16 * 2**20


def file_events(store: Store, path: Path, most_bytes: int = MAX_BYTES) -> None:
    """Append the events that the file lacks. A crash at any point leaves each there once.

    The file is opened each time, so it may be moved away. A full one becomes `<path>.1`.
    """
    while entries := store.outbox("filed"):
        lines = [f"{entry.body}\n".encode() for entry in entries]
        with path.open("a+b") as file:
            start = file.seek(max(0, file.seek(0, os.SEEK_END) - sum(map(len, lines))))
            tail = file.read()
            if b"\n" in tail or not start:
                file.truncate(start + tail.rfind(b"\n") + 1)  # half a line, from a crash
            file.writelines(line for line in lines if line not in tail)
            file.flush()
            os.fsync(file.fileno())
        store.note("filed", entries[-1].number)
        if path.stat().st_size >= most_bytes:
            with suppress(PermissionError):  # on Windows a reader has it open: next time, then
                path.replace(f"{path}.1")

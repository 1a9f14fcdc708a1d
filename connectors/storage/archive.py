"""From the store's spool to Parquet files, within the limits of age and space.

A file names the last chunk that it holds, and only then are the chunks dropped from the spool. So a
kill at any point leaves each row there once. A small file is written anew with more rows, under
the same name, so that a slow plant makes few files and no reader ever sees a row twice.
"""

import math
import shutil
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from connectors.storage import segments
from connectors.storage.rows import from_chunk, stack
from connectors.storage.segments import File, Segment
from connectors.storage.store import Store
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import DAY, SECOND
from monitor.plant.archive import ArchiveSettings

FOLDER = "archive"
BATCH = 4 * 2**20  # bytes in the spool that are worth a file of their own
LARGEST = 16 * 2**20  # bytes of values up to which a file takes more
INTERVAL = 3600.0  # seconds after which the spool is filed in any case
RETRY = 10.0  # seconds between looks at the disk, and between tries after a failure
RESERVE = 64 * 2**20  # bytes on the disk that the archive gives up to the store


class Archive:
    """The writing side of a unit's archive. One thread at a time may use it."""

    def __init__(self, store: Store, settings: ArchiveSettings) -> None:
        self.folder = store.path.with_name(FOLDER)
        self.problem = ""
        self.size = 0
        """The bytes in its files."""
        self.lost = 0
        """The rows that were dropped because no file could be written."""
        self.batch = min(BATCH, store.limit // 8, settings.max_size // 8)
        self._store, self._settings = store, settings
        # Units that started together must not all write together.
        spread = 1 - zlib.crc32(store.facts["session"].encode()) / 2**34
        self._interval = min(INTERVAL * spread, settings.max_age / 8)
        self._tidied: float | None = None
        self._looked = 0.0
        self._frozen: int | None = None  # its size when the disk ran short, which it keeps to

    def keep(self, *, everything: bool = False) -> bool:
        """File and tidy if that is due, and say whether it was. It raises nothing."""
        spool, first = self._store.spool, self._tidied is None
        waited = time.monotonic() - (self._tidied or -math.inf)
        full = sum(spool.values()) >= self.batch
        old = bool(spool) and abs(time.time_ns() - min(spool)) >= self._interval * SECOND
        if self.problem and waited < RETRY and not everything:
            return self._shed()
        filing = bool(spool and (full or old or everything or self.problem))
        if not (filing or first or self.problem or waited >= self._interval or self._is_cramped()):
            return False
        self._tidied = time.monotonic()
        try:
            ceiling = self._make_room()
            if filing:
                self._file()
                self._prune(ceiling)
            self.problem = ""
        except Exception as error:  # noqa: BLE001 - the watch matters more than its record
            self.problem = getattr(error, "strerror", "") or str(error) or repr(error)
            self._shed()
        return True

    def _is_cramped(self) -> bool:
        if (now := time.monotonic()) - self._looked >= RETRY:
            self._looked = now
            with suppress(OSError):
                return self._lacking() > 0
        return False

    def _lacking(self) -> int:
        return min(RESERVE, self._settings.keep_free) - shutil.disk_usage(self.folder.parent).free

    def _shed(self) -> bool:
        """Drop the oldest rows that wait, before they fill the store."""
        store, most = self._store, 2 * self.batch
        if (waiting := sum(store.spool.values())) <= most or len(store.spool) == 1:
            return False
        with suppress(OSError, InputError):
            for number, chunk in list(store.chunks().items())[:-1]:
                if waiting <= most:
                    break
                store.unspool(number)
                waiting -= len(chunk)
                self.lost += len(from_chunk(chunk)[0])
        return True

    def _make_room(self) -> int:
        """Delete what must go now, and return the size that the archive may have after writing."""
        settings, free = self._settings, shutil.disk_usage(self.folder.parent).free
        self._prune(settings.max_size)
        if free >= settings.keep_free:
            self._frozen = None
            return settings.max_size
        if self._frozen is None:
            self._frozen = self.size
        if (lacking := self._lacking()) > 0:
            # Without a floor, whatever is filling the disk would take all of the history.
            floor = self._frozen - max(self._frozen // 10, 2 * RESERVE)
            self._prune(max(self.size - lacking, floor))
            if self._lacking() > 0:
                raise OSError("The disk is full")
        return min(settings.max_size, max(self._frozen, RESERVE))

    def _prune(self, most: int) -> None:
        found = segments.files(self.folder)
        self.size = sum(file.size for file in found)
        oldest = time.time_ns() - self._settings.max_age * SECOND
        for file in found:
            # The newest says which chunks are filed, and is all that a small limit may allow.
            if file.written < oldest or (self.size > most and file is not found[-1]):
                with suppress(PermissionError):  # on Windows, while a reader has it open
                    Path(file.path).unlink(missing_ok=True)
                    self.size -= file.size

    def _file(self) -> None:
        store, chunks = self._store, self._store.chunks()
        newest, last = self._newest(segments.files(self.folder)), max(chunks)
        fresh = [number for number in chunks if not newest or number > newest.last_chunk]
        rows, units = self._unpack(chunks.pop(number) for number in fresh)
        if len(rows) and not (newest and self._extend(newest, rows, units, last)):
            self.folder.mkdir(exist_ok=True)
            data = segments.encode(rows, units, store.facts["session"], last)
            segments.write(segments.new_path(self.folder, rows.times[0], min(fresh)), data)
        store.unspool(last)

    def _unpack(self, chunks: Iterable[bytes]) -> tuple[Samples, dict[str, str]]:
        blocks: list[Samples] = []
        units: dict[str, str] = {}
        for chunk in chunks:
            try:
                block, known = from_chunk(chunk)
            except InputError:  # else it would hold up all that follows
                self.lost += 1
                continue
            blocks.append(block)
            units |= known
        return stack(blocks, "F"), units

    def _newest(self, found: list[File]) -> Segment | None:
        with suppress(InputError, FileNotFoundError, IndexError):
            segment = segments.describe.__wrapped__(found[-1])  # only readers need it remembered
            if segment.session == self._store.facts["session"]:
                return segment
        return None

    def _extend(self, segment: Segment, rows: Samples, units: dict[str, str], last: int) -> bool:
        """Add rows to a file if both are small. Files are deleted whole, so none may span long."""
        settings, size = self._settings, rows.values.nbytes
        room = min(LARGEST, settings.max_size // 8) - 8 * segment.rows * len(segment.columns)
        young = last - segment.file.number < min(7 * DAY, settings.max_age / 8) * SECOND
        if size >= BATCH // 2 or size > room or not young:
            return False
        try:
            whole = stack([segment.read(), rows], "F")
            data = segments.encode(whole, segment.units | units, segment.session, last)
            segments.write(Path(segment.file.path), data)
        except (InputError, PermissionError):  # it is damaged, or on Windows a reader has it open
            return False
        return True

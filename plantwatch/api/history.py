"""`history`: a period of a unit's archive as one table."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from connectors.files.writing import write_table
from connectors.storage.history import EARLIEST, LATEST, History
from connectors.storage.rows import LATE, OWN, tag_of
from connectors.storage.store import Unfiled
from monitor.core.errors import InputError, listing, suggest
from monitor.core.samples import Samples
from monitor.core.stored import unpack
from monitor.core.times import iso
from monitor.plant import Plant
from plantwatch.api.arguments import PathLike, Progress
from plantwatch.service.folder import StateFolder
from plantwatch.service.judging.recording import unsaved_rows
from replay.selection import Selection


def history(
    state: PathLike | None = None,
    unit: str | None = None,
    *,
    output: PathLike,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    scores: bool = False,
    late: bool = True,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write a unit's archived samples as Parquet or CSV, whether its service runs or not.

    `scores` adds what plantwatch made of them. Without `late`, only what was judged is written.
    """
    target = Path(output)
    if target.suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"{target}: Give a name that ends in .parquet or .csv.")
    folder = _unit_folder(StateFolder.at(state), unit)
    if folder.resolve() in target.resolve().parents:
        raise InputError(f"{target}: This is in the unit's own folder. Name another place.")
    archive, name, plant = _open(folder)
    chosen = Selection.parse(None, since, until, plant.timezone)
    first = min(max(EARLIEST if chosen.since is None else chosen.since, EARLIEST), LATEST)
    end = min(max(LATEST if chosen.until is None else chosen.until, EARLIEST), LATEST)
    columns = [c for c in archive.columns(first, end) if scores or not c.startswith(OWN)]
    names = tuple(map(_heading, columns))
    summary: dict[str, Any] = {"output": str(target), "unit": name, "rows": 0, "late": 0}
    span = archive.span

    def blocks() -> Iterator[Samples]:
        for block in archive.blocks([*columns, LATE], first, end, late=late):
            summary["rows"] += len(block)
            summary["late"] += int(np.nansum(block.values[:, -1]))
            summary.setdefault("start", iso(block.times[0]))
            summary["end"] = iso(block.times[-1])
            yield Samples(names, block.times, block.values[:, :-1])
            if progress and span:
                low, high = max(first, span[0]), min(end, span[1])
                progress((int(block.times[-1]) - low) / max(high - low, 1))
        if not summary["rows"]:
            held = f"runs from {iso(span[0])} to {iso(span[1])}" if span else "is empty"
            said = f"The archive of {name} has no sample to write: it {held}."
            raise InputError(" ".join([said, *archive.damaged[:3]]))

    write_table(blocks(), names, archive.units(), target)
    tags = [tag_of(column) for column in columns if not column.startswith(OWN)]
    return summary | {"tags": tags, "damaged": archive.damaged}


def _heading(column: str) -> str:
    """A tag has its own name, as in `convert`, unless that could be taken for one of ours."""
    return column if tag_of(column).startswith(OWN) or column.startswith(OWN) else tag_of(column)


def _open(folder: Path) -> tuple[History, str, Plant]:
    for _ in range(5):
        unfiled = Unfiled.read(folder / "store.db")
        name, plant = _described(folder, unfiled)
        archive = History(folder, unfiled.facts["session"], unfiled.chunks, plant)
        # If not, the service has meanwhile filed some of what was in its journal.
        if archive.filed <= unfiled.facts.get("spooled", 0):
            break
    archive.add(unsaved_rows(unfiled))
    return archive, name, plant


def _described(folder: Path, unfiled: Unfiled) -> tuple[str, Plant]:
    reading = unpack(data) if (data := unfiled.saved.get("input")) else {}
    return reading.get("unit", folder.name), Plant.parse(reading.get("plant", {}))


def _unit_folder(state: StateFolder, unit: str | None) -> Path:
    if unit and (state.unit(unit) / "store.db").exists():
        return state.unit(unit)
    folders = sorted(store.parent for store in state.path.glob("units/*/store.db"))
    if not folders:
        raise InputError(f"{state.path}: No service has run with this state folder. See --state.")
    if not unit and len(folders) == 1:
        return folders[0]
    names = []
    for folder in folders:
        name = folder.name
        with suppress(OSError, InputError):
            name = _described(folder, Unfiled.read(folder / "store.db"))[0] if "." in name else name
        names.append(name)
    known = f" There are {listing(names)}."
    if not unit:
        raise InputError(f"Name the unit with --unit.{known}")
    raise InputError(f"There is no unit {unit[:200]!r}.{suggest(unit, names) or known}")

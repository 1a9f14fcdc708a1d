"""The arguments that several functions take: data files, models, and how to read them."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from connectors.files import Table
from connectors.plantfile import PlantFile, read_model
from monitor.core.errors import InputError, blaming
from monitor.core.samples import Samples, fold
from monitor.core.times import parse_duration
from monitor.model import Model
from monitor.plant import Plant
from replay.selection import Selection

PathLike = str | os.PathLike[str]
Progress = Callable[[float], None]


def check_report(report: PathLike | None, others: Sequence[PathLike | None] = ()) -> None:
    """Refuse a report's path before the work is done, and before it overwrites another file."""
    if report and Path(report).is_dir():
        raise InputError(f"{report}: This is a folder. Name a file, such as report.html.")
    if report and Path(report).resolve() in [Path(path).resolve() for path in others if path]:
        raise InputError(f"{report}: The report would overwrite this file. Give it another name.")


def with_reading(plant: Plant, reading: Mapping[str, Any] | None) -> Plant:
    """Lay options about how to read files over the plant file's. None leaves a key alone."""
    keys = {key: value for key, value in (reading or {}).items() if value is not None}
    zone = {"timezone": keys.pop("timezone")} if "timezone" in keys else {}
    if not keys and not zone:
        return plant
    with blaming(None):
        return plant.changed(**zone, input=plant.table().get("input", {}) | keys)


def completed(plant: Plant, table: Table) -> Plant:
    found = {
        tag: {"unit": table.units[tag]} if tag in table.units else {} for tag in table.measured
    }
    ignored = {fold(name) for name in plant.input.ignore}
    tags = {k: v for k, v in (plant.table().get("tags") or found).items() if fold(k) not in ignored}
    return plant.changed(tags=tags).completed((), table.period)


def address_in(data: PathLike | Sequence[PathLike]) -> str | None:
    """Return the URL of a broker or a server, if that is given in place of files."""
    given = [data] if isinstance(data, str | os.PathLike) else data
    urls = [one for one in given if isinstance(one, str) and re.match(r"[a-zA-Z.]{2,}://", one)]
    if urls and len(given) > 1:
        raise InputError("Give either files, or one address.")
    return urls[0] if urls else None


def listening_time(given: str | float | None) -> float | None:
    """Return the seconds for which to listen to a source."""
    if given is None:
        return None
    plain = not isinstance(given, str) or re.fullmatch(r"\d+\.?\d*", given)
    if not 0 < (seconds := float(given) if plain else parse_duration(str(given))) <= 86_400:
        raise InputError("The time to listen for must be above 0, and at most a day.")
    return seconds


def data_paths(data: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = [Path(data)] if isinstance(data, str | os.PathLike) else [Path(one) for one in data]
    if not paths:
        raise InputError("Give at least one data file.")
    return paths


def chosen_model(model: Model | PathLike | None, file: PlantFile | None) -> Model | None:
    if isinstance(model, Model):
        return model
    path = Path(model) if model else file.model_path if file else None
    return read_model(path) if path else None


def chosen_blocks(
    table: Table, selection: Selection, progress: Progress | None
) -> Iterator[tuple[int, Samples]]:
    for numbered in selection.apply(table.blocks(), timed=table.timed):
        yield numbered
        if progress:
            progress(table.progress)

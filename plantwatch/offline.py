"""`fit` and `replay`, for Python programs and the command line alike."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from connectors.files import Table, open_table
from connectors.plantfile import PlantFile, blaming, read_model, read_plant, write_model
from monitor.errors import InputError
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.samples import Samples, fold
from replay.inspections import read_inspections
from replay.outputs import Tally, record, write_summary
from replay.playback import play
from replay.selection import Selection

PathLike = str | os.PathLike[str]
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Replay:
    """A finished replay."""

    folder: Path
    summary: dict[str, Any]

    def events(self) -> Iterator[dict[str, Any]]:
        with (self.folder / "events.jsonl").open(encoding="utf-8") as lines:
            yield from map(json.loads, lines)


def fit(
    data: PathLike | Sequence[PathLike],
    plant: PathLike | None = None,
    *,
    output: PathLike | None = None,
    rows: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    reading: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Model:
    """Learn normal operation from files, and write the model to `output` if that is given.

    `reading` holds `timezone` and keys of the [input] table, and overrides the plant file.
    """
    file = read_plant(Path(plant)) if plant else None
    with blaming(file.path if file else None):
        paths = _paths(data)
        unit = with_reading(file.plant if file else Plant(name=paths[0].stem), reading)
        table = open_table(paths, unit)
        unit = _completed(unit, table)
        selection = Selection.parse(rows, since, until, unit.timezone)
        blocks = [block.select(unit.inputs) for _, block in _chosen(table, selection, progress)]
        samples = Samples.join(blocks)
        blocks.clear()
        model = fit_model(unit, samples)
    model.summary["input"] = table.summary()
    if output:
        write_model(model, Path(output))
    return model


def replay(
    data: PathLike | Sequence[PathLike],
    plant: PathLike | None = None,
    model: Model | PathLike | None = None,
    *,
    output: PathLike,
    rows: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    inspections: PathLike | None = None,
    reading: Mapping[str, Any] | None = None,
    report: bool = True,
    progress: Progress | None = None,
) -> Replay:
    """Run the pipeline over files, and write the results into the folder `output`."""
    file = read_plant(Path(plant)) if plant else None
    folder = Path(output)
    with blaming(file.path if file else None):
        paths = _paths(data)
        model = _model(model, file)
        given = file.plant if file else None
        unit = model.settle(given) if model else given or Plant(name=paths[0].stem)
        unit = with_reading(unit, reading)
        table = open_table(paths, unit)
        pipeline = Pipeline(_completed(unit, table), model)
    selection = Selection.parse(rows, since, until, unit.timezone)
    checks = read_inspections(Path(inspections), pipeline.plant) if inspections else []
    chosen = _chosen(table, selection, progress)
    pipeline.count, first = next(chosen)
    first = first.select(pipeline.plant.inputs)  # a mismatch is found before anything is written

    def blocks() -> Iterator[Samples]:
        yield first
        yield from (block for _, block in chosen)

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: Cannot make this folder: {error.strerror}.") from None
    tally = Tally()
    for outcome in record(play(pipeline, blocks(), checks), pipeline.columns, folder):
        tally.add(outcome)
    summary = {"unit": unit.name, **tally.summary()}
    summary |= {"stages": pipeline.summary(), "input": table.summary()}
    write_summary(summary, folder)
    return Replay(folder, summary)


def with_reading(plant: Plant, reading: Mapping[str, Any] | None) -> Plant:
    """Lay options about how to read files over the plant file's. None leaves a key alone."""
    keys = {key: value for key, value in (reading or {}).items() if value is not None}
    zone = {"timezone": keys.pop("timezone")} if "timezone" in keys else {}
    if not keys and not zone:
        return plant
    with blaming(None):
        return plant.changed(**zone, input=plant.table().get("input", {}) | keys)


def _completed(plant: Plant, table: Table) -> Plant:
    if plant.tags:
        ignored = {fold(name) for name in plant.input.ignore}
        tags = {
            name: tag for name, tag in plant.table()["tags"].items() if fold(name) not in ignored
        }
    else:
        tags = {tag: {"unit": table.units[tag]} if tag in table.units else {} for tag in table.tags}
    return plant.changed(tags=tags).completed((), table.period)


def _paths(data: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = [Path(data)] if isinstance(data, str | os.PathLike) else [Path(one) for one in data]
    if not paths:
        raise InputError("Give at least one data file.")
    return paths


def _model(model: Model | PathLike | None, file: PlantFile | None) -> Model | None:
    if isinstance(model, Model):
        return model
    path = Path(model) if model else file.model_path if file else None
    return read_model(path) if path else None


def _chosen(
    table: Table, selection: Selection, progress: Progress | None
) -> Iterator[tuple[int, Samples]]:
    empty = True
    for numbered in selection.apply(table.blocks()):
        empty = False
        yield numbered
        if progress:
            progress(table.progress)
    if empty:
        raise InputError("No row of the data lies within --rows, --from and --until.")

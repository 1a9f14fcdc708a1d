"""`fit`: a model from files of normal operation, or from an OPC UA server's history."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa

from connectors.files import open_table
from connectors.plantfile import read_plant, write_model
from monitor.core.errors import blaming
from monitor.core.samples import Samples
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.plant import Plant
from plantwatch.api.arguments import (
    PathLike,
    Progress,
    address_in,
    check_report,
    chosen_blocks,
    completed,
    data_paths,
    with_reading,
)
from replay.selection import Selection


def fit(
    data: PathLike | Sequence[PathLike],
    plant: PathLike | None = None,
    *,
    output: PathLike | None = None,
    rows: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    reading: Mapping[str, Any] | None = None,
    report: PathLike | None = None,
    known: PathLike | None = None,
    progress: Progress | None = None,
) -> Model:
    """Learn normal operation from files, and write the model to `output` if that is given.

    In place of files, `data` may be the URL of an OPC UA server that keeps a history.
    `reading` holds `timezone` and keys of the [input] table, and overrides the plant file.
    `report` names an HTML file in which to show what was learned and what was left out.
    `known` names a log of faults, with start, end and name, to learn apart from normal operation.
    """
    check_report(report, [*data_paths(data), plant, output, known])
    file = read_plant(Path(plant)) if plant else None
    with blaming(file.path if file else None):
        url, paths = address_in(data), data_paths(data)
        name = (Path(output).stem if output else "unit") if url else paths[0].stem
        unit = with_reading(file.plant if file else Plant(name=name), reading)
        table = None
        if url:
            from plantwatch.api.server_history import server_history

            selection = Selection.parse(rows, since, until, unit.timezone)
            unit, samples, summary = server_history(url, file, unit, selection, progress)
        else:
            table = open_table(paths, unit)
            unit = completed(unit, table)
            selection = Selection.parse(rows, since, until, unit.timezone)
            chosen = chosen_blocks(table, selection, progress)
            blocks = [block.select(unit.inputs) for _, block in chosen]
            pa.default_memory_pool().release_unused()  # it may hold more than the file's size
            samples = Samples.join(blocks)
            del blocks
            pa.default_memory_pool().release_unused()
            summary = table.summary()
        if known:
            from plantwatch.api.known import fit_knowing

            model = fit_knowing(unit, samples, known, table)
        else:
            model = fit_model(unit, samples)
    model.summary["input"] = summary
    if output:
        write_model(model, Path(output))
    if report:
        from replay.report.fitted import write_fit_report

        write_fit_report(Path(report), model, samples)
    return model

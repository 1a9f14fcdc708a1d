"""`fit`: a model from files of normal operation, or from an OPC UA server's history."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa

from connectors.files import Table, open_table
from connectors.files.fault_log import read_fault_log
from connectors.plantfile import read_plant, write_model
from monitor.core.errors import blaming
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.known_faults import Fault, during, with_faults
from monitor.model import Model
from monitor.plant import Plant
from monitor.stages.totalisers import Totalisers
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
        model = _fit_with_faults(unit, samples, known, table) if known else fit_model(unit, samples)
    model.summary["input"] = summary
    if output:
        write_model(model, Path(output))
    if report:
        from replay.report.fit import write_fit_report

        write_fit_report(Path(report), model, samples)
    return model


def _fit_with_faults(plant: Plant, samples: Samples, log: PathLike, table: Table | None) -> Model:
    """Learn normal operation from the samples, and the faults from all of the table."""
    known, notes = read_fault_log(Path(log), plant, timed=table is None or table.timed)
    first, last = samples.times.min(), samples.times.max()
    model = fit_model(plant, samples, known)
    model.summary["warnings"] += notes
    if table is None or all(first < fault.start and fault.end <= last for fault in known):
        return model
    return with_faults(model, known, _around(known, table, model.plant))


def _around(known: list[Fault], table: Table, plant: Plant) -> Samples:
    """Read the rows of the faults, and those shortly before each."""
    from monitor.alarms.resemblance import BEFORE  # loads numba

    lead = round(2 * BEFORE * plant.period * SECOND)
    wider = [fault._replace(start=fault.start - lead) for fault in known]
    totalisers = Totalisers(plant)
    blocks = (totalisers.rates(block.select(plant.inputs)) for block in table.blocks())
    return Samples.join([block[during(wider, block.times)] for block in blocks])

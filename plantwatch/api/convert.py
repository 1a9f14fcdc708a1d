"""`convert`: a table as it was understood."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from connectors.files import Table, open_table
from connectors.files.writing import write_table
from connectors.plantfile import read_plant
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.plant import Plant
from plantwatch.api.arguments import PathLike, Progress, data_paths, with_reading


def convert(
    data: PathLike | Sequence[PathLike],
    plant: PathLike | None = None,
    *,
    output: PathLike,
    reading: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write files as one Parquet or CSV table, as they were understood, and return a summary."""
    target = Path(output)
    if target.suffix.lower() in (".xlsx", ".xls", ".json", ".jsonl", ".tsv", ".gz"):
        raise InputError(f"{target}: Give a name that ends in .parquet or .csv.")
    unit = with_reading(read_plant(Path(plant)).plant if plant else Plant(), reading)
    table = open_source(data, unit, target)
    write_table(all_blocks(table, progress), table.measured, table.units, target)
    return {"output": str(target), **table.summary(), "tags": list(table.measured)}


def open_source(data: PathLike | Sequence[PathLike], plant: Plant, target: Path) -> Table:
    paths = data_paths(data)
    if target.exists() and any(path.exists() and target.samefile(path) for path in paths):
        raise InputError(f"{target}: This is the data itself. Name another file to write.")
    return open_table(paths, plant)


def all_blocks(table: Table, progress: Progress | None) -> Iterator[Samples]:
    for block in table.blocks():
        yield block.select(table.measured)
        if progress:
            progress(table.progress)

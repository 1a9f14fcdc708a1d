"""Writing a table as it was understood."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from connectors.writing import as_text_cell, replacing
from monitor.core.samples import Samples


def write_table(
    blocks: Iterable[Samples], tags: Sequence[str], units: Mapping[str, str], path: Path
) -> None:
    """Write `time` and a column for each tag: as CSV if the name says so, and else as Parquet."""
    fields = [pa.field("time", pa.timestamp("ns", "UTC"))]
    for tag in tags:
        unit = {"unit": units[tag]} if tag in units else None
        fields.append(pa.field("time (2)" if tag == "time" else tag, pa.float64(), metadata=unit))
    schema = pa.schema(fields)
    tables = (
        pa.table([b.times, *(pa.array(v, from_pandas=True) for v in b.values.T)], schema=schema)
        for b in blocks
    )
    with replacing(path) as draft:
        (_write_csv if path.suffix.lower() == ".csv" else _write_parquet)(tables, schema, draft)


def _write_parquet(tables: Iterable[pa.Table], schema: pa.Schema, path: Path) -> None:
    from pyarrow import parquet

    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for table in tables:
            writer.write_table(table)


def _write_csv(tables: Iterable[pa.Table], schema: pa.Schema, path: Path) -> None:
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv

    heading = io.StringIO()
    # Quoted, so that a spreadsheet that splits at semicolons finds no formula inside a name.
    csv.writer(heading, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(
        map(as_text_cell, schema.names)
    )
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        file.write(heading.getvalue().encode())
        for table in tables:
            stamps = table[0].cast(pa.timestamp("ns")).cast(pa.string())
            stamps = pc.replace_substring_regex(stamps, r" (.{8})(?:(\.\d*[1-9])|\.)0*$", r"T\1\2Z")
            arrow_csv.write_csv(table.set_column(0, "time", stamps), file, options)

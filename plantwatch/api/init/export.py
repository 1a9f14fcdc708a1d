"""`init` from an export."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from connectors.files import Table
from connectors.readings.vocabulary import word
from connectors.writing import write_file
from monitor.core.errors import InputError
from monitor.plant import Plant
from plantwatch.api.arguments import PathLike, Progress
from plantwatch.api.convert import all_blocks, open_source
from plantwatch.api.init import plant_text
from plantwatch.api.init.plant_text import duration, key, toml

_NUMBERINGS = re.compile(r"(batch|lot|run|campaign|order)(id|no|nr|number)?")


def from_export(
    data: PathLike | Sequence[PathLike],
    target: Path,
    unit: Plant,
    progress: Progress | None,
    *,
    force: bool,
) -> dict[str, Any]:
    """Write the plant file, and return a summary."""
    table = open_source(data, unit, target)
    low, high = np.full((2, len(table.measured)), np.nan)
    whole = np.ones(len(table.measured), bool)
    for block in all_blocks(table, progress):
        low = np.fmin(low, np.fmin.reduce(block.values))
        high = np.fmax(high, np.fmax.reduce(block.values))
        whole &= ~(block.values % 1 > 0).any(axis=0)
    spans, left_out = {}, dict(table.left_out)
    for tag, least, most, counts in zip(table.measured, low, high, whole, strict=True):
        if np.isnan(least):
            left_out[tag] = "it has no values"
        elif _NUMBERINGS.fullmatch(word(tag)) and counts and most > 1:
            left_out[tag] = "it looks like a serial number, not a measurement"
        elif least == most and (low < high).any():
            left_out[tag] = f"it is constant, at {least:g}"
        else:
            spans[tag] = float(least), float(most)
    if not spans:
        raise InputError(f"{table.summary()['files'][0]}: None of its tags has a value.")
    text = "\n".join(_plant_file(unit, table, spans, left_out)) + "\n"
    if not force:
        plant_text.refuse_to_replace(target, text)
    write_file(target, text.encode())
    found = {"tags": list(spans), "left_out": left_out, "units": table.units, "ranges": spans}
    return {"output": str(target), "model": f"{unit.name}.model", **table.summary(), **found}


def _plant_file(
    plant: Plant, table: Table, spans: dict[str, tuple[float, float]], left_out: dict[str, str]
) -> Iterator[str]:
    summary = table.summary()
    level = re.sub(r"[^\w.-]+", "-", plant.name)
    yield f"# Made by `plantwatch init` from {summary['rows']:,} rows of"
    yield f"# {toml([Path(file).name for file in summary['files'][:3]])[1:-1]}."
    yield ""
    yield f"name = {toml(plant.name)}"
    if table.period:
        yield f"sample_period = {duration(table.period)}"
    else:
        yield '# sample_period = "1s"  # the data does not tell: set it'
    yield f"timezone = {toml(plant.timezone)}  # of times that name no zone"
    yield f"model = {toml(f'{plant.name}.model')}  # `plantwatch fit` writes it"
    yield "# false_alarm_rate = 0.01  # the share of normal samples that may count as abnormal"
    yield ""
    yield "# For `plantwatch run`. The format of the messages is recognised by itself."
    yield "[mqtt]"
    yield 'url = "mqtt://127.0.0.1:1883"'
    yield f"topics = {toml([f'plant/{level}/samples'])}"
    yield f"events_topic = {toml(f'plantwatch/{level}/events')}"
    if given := plant.table().get("input"):
        yield "\n[input]"
        yield from (f"{name} = {toml(value)}" for name, value in given.items())
    yield ""
    yield "# After each tag, the span of its values. A tag may also have, for example,"
    yield '#   description = "feed flow", sigma = "2%", range = [0, 100], max_age = "1h"'
    yield "[tags]"
    for tag, (least, most) in spans.items():
        entry = f"{{ unit = {toml(table.units[tag])} }}" if tag in table.units else "{}"
        missing = summary["missing"].get(tag)
        remark = f"{least:.6g} to {most:.6g}" + (f", {missing:,} missing" if missing else "")
        yield f"{key(tag)} = {entry}  # {remark}"
    if left_out:
        yield "\n# Left out:"
        yield from (f"# {key(tag)} = {{}}  # {why}" for tag, why in left_out.items())
    yield from plant_text.BALANCES

"""The defaults on real, labelled faults. Each record's history is fitted with no plant file."""

import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pyarrow import parquet

from benchmarks import SHARED, Figure
from benchmarks._course import Course
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.plant import Plant

TARGETS = {
    "caught": (90, None),
    "urgent margin": (45, None),
    "margin": (30, None),
    "per 1000": (None, 3.2),
    "per fault": (None, 4),
    "named": (75, None),
}
_APART = 100  # samples that are left between the pieces of a history with no clock


def run(quick: bool) -> Iterator[Figure]:
    table, whole = scores()
    for name, figures in table.items():
        print(f"    {name:<15}" + "".join(f"{key} {figures[key]:.1f}   " for key in TARGETS))
    for key, bounds in TARGETS.items():
        yield Figure(f"All plants: {key}", whole[key], *bounds)


def scores() -> tuple[dict[str, dict[str, float]], dict[str, float]]:
    """Return each plant's figures, and their means. Faults caught and named are pooled."""
    found = {folder.name: _plant(folder) for folder in sorted((SHARED / "data/faults").iterdir())}
    table = {name: _figures(own) for name, own in found.items()}
    whole = {key: float(np.mean([own[key] for own in table.values()])) for key in TARGETS}
    for key in ("caught", "named"):
        whole[key] = 100 * np.mean([one for own in found.values() for one in own[key]])
    return table, whole


def _figures(found: dict[str, list]) -> dict[str, float]:
    share = {key: 100 * np.mean(values) if values else np.nan for key, values in found.items()}
    return {
        "caught": share["caught"],
        "urgent margin": share["urgent"] - share["urgent if normal"],
        "margin": share["any"] - share["any if normal"],
        "per 1000": 10 * share["news if normal"],
        "per fault": np.median([count for count in found["news"] if count]),
        "named": share["named"],
    }


def _plant(folder: Path) -> dict[str, list]:
    about, found, models = json.loads((folder / "plant.json").read_text()), defaultdict(list), {}
    found["named"] = []
    for record in about["records"]:
        history, watched = _read(folder, record, about["period_s"])
        if (key := repr((record["history"], watched.tags))) not in models:
            models[key] = fit_model(Plant(sample_period=history.period()), history)
        _score(Course(models[key], watched), record, found)
    return found


def _score(course: Course, record: dict, found: dict[str, list]) -> None:
    first, normal = record["watch"][0], np.ones(course.rows, bool)
    stands = {"any": course.standing(urgent=False), "urgent": course.standing(urgent=True)}
    news = np.bincount([event.sample for event in course.news], minlength=course.rows)
    until = -np.inf  # the end of the fault before, if that was caught
    for fault in sorted(record["faults"], key=lambda fault: fault["start"]):
        rows = slice(fault["start"] - first, fault["end"] - first)
        told = [event for event in course.news if rows.start <= event.sample < rows.stop]
        caught = bool(told) or (rows.start - until <= 5 and stands["any"][rows].all())
        until, normal[rows] = rows.stop if caught else -np.inf, False
        found["caught"].append(caught)
        found["news"].append(len(told))
        if fault["tags"]:
            found["named"].append(bool(told) and told[0].tags[0] in fault["tags"])
        for name, standing in stands.items():
            found[name].append(standing[rows].mean())
    for start, stop in record["ignore"]:
        normal[max(start - first, 0) : max(stop - first, 0)] = False
    for name, column in (*stands.items(), ("news", news)):
        found[f"{name} if normal"] += column[normal].tolist()


def _read(folder: Path, record: dict, period: float) -> tuple[Samples, Samples]:
    """Return a record's history and its watched rows."""
    names, pieces, at = parquet.read_schema(folder / record["file"]).names, [], 0
    tags = tuple(name for name in names if name != "time")
    for piece in (*record["history"], {"file": record["file"], "rows": record["watch"]}):
        table = parquet.read_table(folder / piece["file"], columns=names)[slice(*piece["rows"])]
        counted = (at + np.arange(len(table))) * round(period * SECOND)
        times = (
            table["time"].to_numpy().astype("M8[ns]").astype(int) if "time" in names else counted
        )
        values = np.column_stack([table[tag].to_numpy() for tag in tags]).astype(float)
        pieces.append(Samples(tags, times, values))
        at += len(table) + _APART
    return Samples.join(sorted(pieces[:-1], key=lambda piece: piece.times[0])), pieces[-1]

"""The defaults on long records of real plants: how quiet they are, and what added faults they see.

Each is fitted on its first rows with no plant file. The rest is replayed as it is, and again with
faults added to one tag at a time. A fault is not counted where the untouched replay says the same.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from pyarrow import parquet

from benchmarks import SHARED, Figure
from benchmarks._course import URGENT, Course
from monitor.core.arrays import runs
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.plant import Plant

PLANTS = SHARED / "data/plants"
SOON = 60  # samples within which a step must be named

# Name: how many for each seed, the length, and the least and largest size in sigmas.
FAULTS = {"steps": (48, 300, 3, 5), "small": (24, 300, 1, 2), "drifts": (24, 500, 5, 5)}
TARGETS = {
    "urgent": (None, 10),
    "per 1000": (None, 2.5),
    "steps": (90, None),
    "lasting": (90, None),
    "small": (60, None),
    "drifts": (90, None),
    "events": (42, None),
}


def run(quick: bool) -> Iterator[Figure]:
    table, whole = scores(1 if quick else 3)
    for name, figures in table.items():
        print(f"    {name:<15}" + "".join(f"{key} {one:.1f}   " for key, one in figures.items()))
    words = {"urgent": "The median plant", "events": "Waterworks, of 47"}
    for key, bounds in TARGETS.items():
        yield Figure(f"{words.get(key, 'Mean of the plants')}: {key}", whole[key], *bounds)


def scores(seeds: int) -> tuple[dict[str, dict[str, float]], dict[str, float]]:
    """Return each plant's figures, and those of all."""
    fitted = json.loads((PLANTS / "fitted-rows.json").read_text())
    table = {name: score(PLANTS / f"{name}.parquet", rows, seeds) for name, rows in fitted.items()}
    columns = {key: [own[key] for own in table.values() if key in own] for key in TARGETS}
    whole = {key: float(np.mean(column)) for key, column in columns.items()}
    return table, whole | {"urgent": float(np.median(columns["urgent"]))}


def score(path: Path, fitted: int, seeds: int) -> dict[str, float]:
    samples, labelled, timed = _read(path)
    history, later, labelled = samples[:fitted], samples[fitted:], labelled[fitted:]
    model = fit_model(Plant(sample_period=history.period() if timed else None), history)

    def replay(values: np.ndarray) -> Course:
        return Course(model, Samples(later.tags, later.times, values))

    clean, found = replay(later.values), defaultdict(list)
    for seed in range(seeds):
        for kind, course, tag, start in _trials(history, later, labelled, replay, seed):
            end = start + FAULTS[kind][1]
            if kind == "drifts" and not clean.told(tag, start, end, 3):
                found[kind].append(bool(course.told(tag, start, end, 3)))
            if kind != "drifts" and not clean.shows(tag, end - 1):
                found["lasting" if kind == "steps" else kind].append(course.shows(tag, end - 1))
            if kind == "steps" and not clean.told(tag, start, start + SOON, 1):
                told = course.told(tag, start, start + SOON, 1)
                found[kind].append(any(event.priority in URGENT for event in told))
    shares = {key: 100 * np.mean(found[key]) for key in TARGETS if key in found}
    return _quietness(clean, labelled) | shares


def _quietness(clean: Course, labelled: np.ndarray) -> dict[str, float]:
    normal, events = ~labelled, 0
    told = np.array([event.sample for event in clean.news], int)
    for start, stop in runs(labelled):
        if labelled[start]:
            normal[stop : stop + 20] = False  # while it dies away
            events += any((start - 5 <= told) & (told < stop + 5))
    rates = {
        "urgent": 100 * clean.standing(urgent=True)[normal].mean(),
        "per 1000": 1000 * normal[told].sum() / normal.sum(),
    }
    return rates | ({"events": events} if labelled.any() else {})


def _trials(
    history: Samples,
    later: Samples,
    labelled: np.ndarray,
    replay: Callable[[np.ndarray], Course],
    seed: int,
) -> Iterator[tuple[str, Course, str, int]]:
    """Add up to a dozen faults to each replay, at least 500 samples apart."""
    rng, sigmas = np.random.default_rng(seed), {}
    for column, values in enumerate(history.values.T):
        if len(np.unique(present := values[~np.isnan(values)])) >= 20:
            sigmas[column] = present.clip(*np.quantile(present, [0.01, 0.99])).std()
    for kind, (wanted, length, least, most) in FAULTS.items():
        shape = np.linspace(0, 1, length) if kind == "drifts" else np.ones(length)
        apart, left = max(length + 500, len(later) // 12), wanted
        while left:
            values, added = later.values.copy(), []
            for start in range(rng.integers(100, apart), len(later) - length, apart):
                column, rows = rng.choice(list(sigmas)), slice(start - 20, start + length)
                if labelled[rows].any() or np.isnan(values[rows, column]).mean() >= 0.1 or not left:
                    continue
                size = rng.uniform(least, most) * rng.choice([-1, 1]) * sigmas[column]
                values[start : start + length, column] += size * shape
                added.append((later.tags[column], start))
                left -= 1
            course = replay(values)
            yield from ((kind, course, *fault) for fault in added)


def _read(path: Path) -> tuple[Samples, np.ndarray, bool]:
    table = parquet.read_table(path)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    labelled = columns.pop("label", np.zeros(len(table))) != 0
    times = (
        columns.pop("time").astype("M8[ns]").astype(int)
        if (timed := "time" in columns)
        else np.arange(len(table)) * SECOND
    )
    return (
        Samples(tuple(columns), times, np.column_stack(list(columns.values())).astype(float)),
        labelled,
        timed,
    )

"""The defaults on long records of real plants: how quiet they are, and what added faults they see.

Each is fitted on its first rows with no plant file. The rest is replayed as it is, and again with
faults added to one tag at a time. A fault earns nothing where the untouched replay says the same.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from pyarrow import parquet

from benchmarks import SHARED, Figure
from monitor.alarms.events import Event
from monitor.core.arrays import runs
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant

PLANTS = SHARED / "data/plants"
SOON = 60  # samples within which a step must be named, and for which its alarm must stand

# Name: how many for each seed, the length, and the least and largest size in sigmas.
FAULTS = {"steps": (48, 300, 3, 5), "small": (24, 300, 1, 2), "drifts": (24, 500, 5, 5)}
TARGETS = {
    "in alarm": (None, 3),
    "per 1000": (None, 2),
    "steps": (85, None),
    "lasting": (88, None),
    "small": (50, None),
    "drifts": (90, None),
}


class Course:
    """A replay's alarms other than data alarms, as the stretches for which each wording stood."""

    def __init__(self, events: list[Event], rows: int) -> None:
        self.news = [e for e in events if e.kind in ("raised", "updated", "suppressed")]
        self.news = [event for event in self.news if event.category != "data"]
        self.stood: list[tuple[Event, int, int]] = []
        """Each piece of news, with the samples at which it was replaced and its alarm ended."""
        for event in self.news:
            later = [e for e in events[events.index(event) + 1 :] if e.alarm == event.alarm]
            ends = [e.sample for e in later if e.kind in ("cleared", "lapsed")]
            self.stood.append((event, later[0].sample if later else rows, min(ends, default=rows)))

    def tells(self, tag: str, start: int, stop: int, among: int) -> bool:
        return any(start <= e.sample < stop and tag in e.tags[:among] for e in self.news)

    def alarms(self, tag: str, start: int) -> bool:
        return any(
            e.category != "drift"
            and e.tags[:1] == (tag,)
            and start <= e.sample < start + SOON <= end
            for e, _, end in self.stood
        )

    def shows(self, tag: str, row: int) -> bool:
        return any(e.sample <= row < until and tag in e.tags[:3] for e, until, _ in self.stood)


def run(quick: bool) -> Iterator[Figure]:
    table = {}
    for name, fitted in json.loads((PLANTS / "fitted-rows.json").read_text()).items():
        table[name] = figures = score(PLANTS / f"{name}.parquet", fitted, 1 if quick else 3)
        print(
            f"    {name:<15}" + "".join(f"{key} {value:.1f}   " for key, value in figures.items())
        )
    for key, bounds in TARGETS.items():
        yield Figure(
            f"Mean of the plants: {key}", np.mean([f[key] for f in table.values()]), *bounds
        )
    yield Figure("Worst plant: in alarm", max(f["in alarm"] for f in table.values()), at_most=10)
    yield Figure("Worst plant: steps", min(f["steps"] for f in table.values()), at_least=70)
    yield Figure("Waterworks: labelled events, of 47", table["waterworks"]["events"], at_least=32)


def score(path: Path, fitted: int, seeds: int) -> dict[str, float]:
    samples, labelled, timed = _read(path)
    history, later, labelled = samples[:fitted], samples[fitted:], labelled[fitted:]
    model = fit_model(Plant(sample_period=history.period() if timed else None), history)

    def replay(values: np.ndarray) -> Course:
        outcome = Pipeline(model.plant, model).update(Samples(later.tags, later.times, values))
        return Course(outcome.events, len(later))

    clean, found = replay(later.values), defaultdict(list)
    for seed in range(seeds):
        for kind, course, tag, start in _trials(history, later, labelled, replay, seed):
            end = start + FAULTS[kind][1]
            if kind == "drifts":
                hit = course.tells(tag, start, end, 3) and not clean.tells(tag, start, end, 3)
            else:
                hit = course.shows(tag, end - 1) and not clean.shows(tag, end - 1)
            found["lasting" if kind == "steps" else kind].append(hit)
            if kind == "steps":
                anyway = clean.tells(tag, start, start + SOON, 1)
                found[kind].append(course.alarms(tag, start) and not anyway)
    shares = {key: 100 * np.mean(found[key]) for key in TARGETS if key in found}
    return _quietness(clean, labelled) | shares


def _quietness(clean: Course, labelled: np.ndarray) -> dict[str, float]:
    normal, alarmed, events = ~labelled, np.zeros(len(labelled), bool), 0
    told = np.array([event.sample for event in clean.news], int)
    for start, stop in runs(labelled):
        if labelled[start]:
            normal[stop : stop + 20] = False  # while it dies away
            events += any((start - 5 <= told) & (told < stop + 5))
    for event, _, end in clean.stood:
        alarmed[event.sample : end] |= event.category == "process"
    rates = {
        "in alarm": 100 * alarmed[normal].mean(),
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

"""Known faults: Tennessee Eastman's, each taught from one stretch and named in another."""

from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from benchmarks import SHARED, Figure
from benchmarks._data import normal_runs
from monitor.alarms.recognition import Recognition
from monitor.alarms.resemblance import KnownFaults
from monitor.core.samples import Samples
from monitor.fitting import fit_model
from monitor.known_faults import with_fault
from monitor.model import Model
from monitor.pipeline import Pipeline
from replay.studies.tep import ONSET, PLANT, read_run

TAUGHT = (1, 2, 4, 5, 6, 7, 8, 10, 11, 12, 13, 14)
UNTAUGHT = (16, 17, 18, 19, 20)
WITHIN = 100  # faulty samples


def run(quick: bool) -> Iterator[Figure]:
    runs = tep_runs()
    plain, lead = fit_model(PLANT, runs[0]), normal_runs()[0][:ONSET]
    for cut in (560,) if quick else (560, 660):
        model = taught(plain, runs, slice(ONSET, cut))
        for start in range(cut, 861, 300 if quick else 100):
            right, unknown = score(model, runs, lead, start)
            title = f"taught rows {ONSET} to {cut}, shown from {start}"
            yield Figure(f"{title}: of 12 faults, named right", right, at_least=11)
            yield Figure(f"{title}: of 5 others, called unknown", unknown, at_least=4)


def tep_runs() -> dict[int, Samples]:
    return {n: read_run(SHARED / f"data/tep/d{n:02d}_te.dat") for n in (0, *TAUGHT, *UNTAUGHT)}


def taught(model: Model, runs: Mapping[int, Samples], rows: slice) -> Model:
    for fault in TAUGHT:
        own = runs[fault]
        own = Samples(own.tags, own.times + fault * int(np.ptp(own.times)), own.values)
        model = with_fault(model, str(fault), "", own[rows], own[:ONSET])
    return model


def score(model: Model, runs: Mapping[int, Samples], lead: Samples, start: int) -> tuple[int, int]:
    """Count the right answers on a stretch of each run, which is joined to normal operation."""
    known = KnownFaults(model.plant, model.learned)  # shared, so that each is described once
    said = {n: answer(model, known, lead, runs[n][start:]) for n in (*TAUGHT, *UNTAUGHT)}
    return sum(said[n] == str(n) for n in TAUGHT), sum(said[n] is None for n in UNTAUGHT)


def answer(model: Model, known: KnownFaults, lead: Samples, faulty: Samples) -> str | None:
    """Return the last word of the alarms: a name, None for no known fault, or "" for no word."""
    values = np.vstack([lead.values, faulty.values[:WITHIN]])
    times = lead.times[0] + np.arange(len(values)) * (lead.times[1] - lead.times[0])
    pipeline = Pipeline(model.plant, model)
    cast("Recognition", pipeline.alarms.active.recognition).known = known
    events = pipeline.update(Samples(lead.tags, times, values)).events
    words = [e for e in events if e.sample >= len(lead) and "resembles" in e.details]
    return words[-1].details["resembles"] if words else ""

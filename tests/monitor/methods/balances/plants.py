"""Small plants, and ways to feed them."""

import json

import numpy as np

from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.methods.balances.snapshot import Snapshot, least_squares
from monitor.methods.balances.suspects import Suspects
from monitor.plant import Plant

BYPASS = {"split": "F1 = F2 + F3", "upper": "F2 = F4", "lower": "F3 = F5", "join": "F4 + F5 = F6"}
FLOWS = {"F1": 100.0, "F2": 64.0, "F3": 36.0, "F4": 64.0, "F5": 36.0, "F6": 100.0}
START = 1_700_000_000 * SECOND


def bypass(stages=None, tag=None, **keys):
    stages = stages or {"reconcile": {"period": 1}, "bayes": {}}
    tags = {name: {"sigma": 1.0} if tag is None else tag for name in FLOWS}
    table = {"sample_period": 60, "tags": tags, "balances": BYPASS, "stages": stages}
    return Plant.parse(table | keys)


def readings(rows, seed=0, truth=FLOWS, sigma=1.0, start=0, **biases):
    true = [value + biases.get(tag, 0.0) for tag, value in truth.items()]
    values = true + np.random.default_rng(seed).normal(size=(rows, len(true))) * sigma
    return Samples(tuple(truth), START + (start + np.arange(rows)) * 60 * SECOND, values)


def feed(pipeline, samples):
    outcome = pipeline.update(samples)
    assert outcome.failures == []
    return outcome


def go_on(pipeline, rows, **options):
    """Feed the next rows, and return the kind and alarm of each event."""
    samples = readings(rows, seed=pipeline.count, start=pipeline.count, **options)
    return [(event.kind, event.alarm) for event in feed(pipeline, samples).events]


def column(pipeline, outcome, name):
    return outcome.table[pipeline.columns.index(name)]


def reconciled(tags, balances, **keys):
    snapshot = Snapshot.of(Plant.parse({"tags": tags, "balances": balances, **keys}))
    return least_squares(snapshot, Suspects(snapshot.sheet), 0.05)


def write_plant(path, case):
    """Write a reference case as a plant file."""

    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
        return json.dumps(value)

    keys = [key for key in ("correlations", "tags", "balances", "stages") if key in case]
    path.write_text("\n".join(f"{key} = {toml(case[key])}" for key in keys))
    return path

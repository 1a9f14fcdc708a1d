"""The steam network with real meters: standing errors within their accuracy, and a daily load."""

from collections.abc import Iterator

import numpy as np

from benchmarks import ROOT, Figure
from connectors.plantfile import read_plant
from monitor.fitting import fit_model
from replay.studies.flagging import StandingTrials

PERIOD = 12  # samples of 5 minutes
METER = {"sigma": "0.5%", "accuracy": "2%"}


def run(quick: bool) -> Iterator[Figure]:
    steam = read_plant(ROOT / "config" / "steam.toml").plant
    plant = steam.changed(
        sample_period="5min",
        tags={name: {"value": tag.value, **METER} for name, tag in steam.tags.items()},
        stages={"bayes": {"period": PERIOD}},
    )
    trials = StandingTrials(plant, np.random.default_rng(1))
    day, quarters, runs = trials.day, 1 if quick else 4, 28 if quick else 140
    false, classical = {"no model": 0, "fitted": 0}, []
    for _ in range(quarters):  # each with new errors, which one year of the same ones would flatter
        errors = trials.errors()
        model = fit_model(plant, trials.samples(errors, 0, 3 * day))
        samples = trials.samples(errors, 3 * day, (9 if quick else 91) * day)
        false["no model"] += len(trials.alarms(samples))
        false["fitted"] += len(trials.alarms(samples, model))
        classical.append(trials.measurement_test(samples, PERIOD).max(axis=1))
    for way, count in false.items():
        yield Figure(f"{way}: false alarms a quarter", count / quarters, at_most=1)
    # The classical test gets the lowest limit at which it raises no more alarms than that.
    limit = _lowest_limit(classical, max(false.values()))
    yield Figure("measurement test: limit at the same false alarms", limit)
    right, wrong = (dict.fromkeys((*false, "measurement test"), 0) for _ in range(2))
    for number in range(runs):
        errors, meter = trials.errors(), number % len(plant.inputs)
        model = fit_model(plant, trials.samples(errors, 0, 3 * day))
        samples = trials.samples(errors, 3 * day + number, 2 * day)
        bias = 3 * trials.accuracy[meter] * trials.rng.choice([-1, 1])
        samples.values[day:, meter] *= (1 + bias) / (1 + errors[meter])
        z = trials.measurement_test(samples, PERIOD)
        firsts = {
            way: [(e.sample, e.tags[:1]) for e in trials.alarms(samples, given)]
            for way, given in (("no model", None), ("fitted", model))
        }
        firsts["measurement test"] = [
            (PERIOD * t, (plant.inputs[z[t].argmax()],)) for t in np.flatnonzero(z.max(1) > limit)
        ]
        for way, found in firsts.items():
            for row, tags in found[:1]:
                (right if row >= day and tags == (plant.inputs[meter],) else wrong)[way] += 1
    for way in right:
        yield Figure(f"{way}: 3 × accuracy named first within a day, %", 100 * right[way] / runs)
        yield Figure(f"{way}: another cause named first, %", 100 * wrong[way] / runs)


def _lowest_limit(quarters: list[np.ndarray], alarms: int) -> float:
    """Come down from above, since a very low limit gives one alarm that never ends."""
    limit = max(z.max() for z in quarters)
    while (
        sum((np.diff(z > limit - 0.01, prepend=False) & (z > limit - 0.01)).sum() for z in quarters)
        <= alarms
    ):
        limit -= 0.01
    return float(limit)

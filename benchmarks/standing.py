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
    firsts, faulty = {way: [] for way in false}, []
    for number in range(runs):
        errors, meter = trials.errors(), number % len(plant.inputs)
        model = fit_model(plant, trials.samples(errors, 0, 3 * day))
        samples = trials.samples(errors, 3 * day + number, 2 * day)
        bias = 3 * trials.accuracy[meter] * trials.rng.choice([-1, 1])
        samples.values[day:, meter] *= (1 + bias) / (1 + errors[meter])
        for way, given in (("no model", None), ("fitted", model)):
            for event in trials.alarms(samples, given)[:1]:
                false[way] += event.sample < day
                firsts[way].append(event.sample >= day and event.tags[:1] == (plant.inputs[meter],))
        healthy, biased = np.split(trials.measurement_test(samples, PERIOD), 2)
        classical.append(healthy.max(axis=1))
        faulty.append((meter, biased))
    # The classical test gets the lowest limit at which it has no more false alarms in all of this.
    limit = _lowest_limit(classical, max(false.values()))
    yield Figure("false alarms in the year and in the healthy days", max(false.values()))
    yield Figure("measurement test: limit with as many", limit)
    firsts["measurement test"] = [
        period.argmax() == meter for meter, z in faulty for period in z[z.max(axis=1) > limit][:1]
    ]
    for way, found in firsts.items():
        yield Figure(f"{way}: 3 × accuracy named first within a day, %", 100 * sum(found) / runs)
        yield Figure(f"{way}: another cause first, %", 100 * (len(found) - sum(found)) / runs)


def _lowest_limit(quarters: list[np.ndarray], alarms: int) -> float:
    """Come down from above, since a very low limit gives one alarm that never ends."""
    limit = max(z.max() for z in quarters)
    while (
        sum((np.diff(z > limit - 0.01, prepend=False) & (z > limit - 0.01)).sum() for z in quarters)
        <= alarms
    ):
        limit -= 0.01
    return float(limit)

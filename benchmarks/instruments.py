"""How well the balance stages name a biased meter or a leak, and learn failure rates."""

from collections.abc import Iterator

import numpy as np

from benchmarks import ROOT, Figure
from connectors.plantfile import read_plant
from monitor.methods.reliability.lifetimes import YEAR
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from replay.studies.flagging import SIZES, Trials
from replay.studies.maintenance import live_through
from replay.studies.simulation import Ageing, Network, Simulator

# The published test has no limit to set. These priors give about one false flag in 1,000.
PUBLISHED = {"form": "published", "period": 1, "mtbf": "60d"}
METHODS = {
    "default": {"reconcile": {"period": 1}, "bayes": {}},
    "measurement test": {"reconcile": {"period": 1}},
    "published Bayes": {"bayes": PUBLISHED},
}

RECYCLE = Network(
    feeds={"F1": 100.0},
    nodes={
        "a": (["F1", "F4", "F6"], {"F2": 1.0}),
        "b": (["F2"], {"F3": 1.0}),
        "c": (["F3"], {"F4": 0.3, "F5": 0.7}),
        "d": (["F5"], {"F6": 0.5, "F7": 0.5}),
    },
    sigmas={f"F{i}": 1.0 for i in range(1, 8)},
)


def run(quick: bool) -> Iterator[Figure]:
    yield from _steam(quick)
    yield from _long_life(quick)


def _steam(quick: bool) -> Iterator[Figure]:
    steam = read_plant(ROOT / "config" / "steam.toml").plant
    for limit in (2.5, 3.0, 3.5):
        both = 100 * Trials(steam, np.random.default_rng(1)).told_the_pair(limit)
        yield Figure(f"steam, told the pair and the onset: both pass {limit:g} sigmas, %", both)
    for method, stages in METHODS.items():
        ours, slow = method == "default", method == "published Bayes"
        runs, rows = (1680, 100_000) if ours else (560, 10_000 if slow else 50_000)
        runs, rows = (runs // 10, rows // 10) if quick else (runs, rows)
        plant = steam.changed(stages=stages)
        if slow:  # meters of an age at which the priors count for something
            tags = {name: tag | {"age": "1d"} for name, tag in plant.table()["tags"].items()}
            plant = plant.changed(tags=tags)
        white, lingering = (Trials(plant, np.random.default_rng(1), r) for r in (0.0, 0.8))
        lingering.fit(3000)
        false, false_lingering = (
            1000 * trials.false_flags(1000, rows // 1000) for trials in (white, lingering)
        )
        one, two, leak = white.biases(runs), white.biases(runs // 4, 2), white.leaks(runs // 4)
        held = ours and not quick
        figures = [
            ("one bias, right meter first, %", 100 * one["right"], 63, None),
            ("one bias, wrong first, %", 100 * one["wrong"], None, 4),
            ("false flags in 1,000 periods", false, None, 1),
            ("two biases, right meter first, %", 100 * two["right"], None, None),
            ("two biases, wrong first, %", 100 * two["wrong"], None, None),
            ("two biases, both named, %", 100 * two["all"], None, None),
            ("leak, named by the first alarm, %", 100 * leak["named"], None, None),
            (
                "autocorrelated, right meter first, %",
                100 * lingering.biases(runs // 4)["right"],
                None,
                None,
            ),
            ("autocorrelated, false flags in 1,000 periods", false_lingering, None, 2 * false),
        ]
        for name, value, least, most in figures:
            yield Figure(f"steam, {method}: {name}", value, *((least, most) if held else ()))


def recycle_plant(**bayes: object) -> Plant:
    balances = {
        name: f"{' + '.join(inflows)} = {' + '.join(outflows)}"
        for name, (inflows, outflows) in RECYCLE.nodes.items()
    }
    tags = {name: {"sigma": sigma} for name, sigma in RECYCLE.sigmas.items()}
    stages = {"bayes": {"period": 1, **bayes}}
    return Plant.parse(
        {"sample_period": "1h", "tags": tags, "balances": balances, "stages": stages}
    )


def _long_life(quick: bool) -> Iterator[Figure]:
    """Meters fail by 2 to 7 sigma every 500 to 4,000 hours; the first guess is 1,500."""
    lives = dict(zip(RECYCLE.sigmas, np.geomspace(500, 4000, 7), strict=True))
    laws = {tag: Ageing(1 / hours, sizes=SIZES) for tag, hours in lives.items()}
    simulator = Simulator(RECYCLE, np.random.default_rng(2), period=3600, ageing=laws)
    pipeline = Pipeline(recycle_plant(mtbf="1500h"))
    life = live_through(pipeline, simulator, 1000 if quick else 10_000, 12)
    truth = YEAR / 3600 / np.array(list(lives.values()))
    rate, low, high = (
        np.array([life.instruments[tag][f"failure_rate{end}"] for tag in lives])
        for end in ("", "_low", "_high")
    )
    error = 100 * np.abs(YEAR / 3600 / 1500 / truth - 1).mean()
    yield Figure("long life: mean error of the first guess of the failure rates, %", error)
    error = 100 * np.abs(rate / truth - 1).mean()
    yield Figure(
        "long life: mean error of the learned failure rates, %",
        error,
        at_most=None if quick else 20,
    )
    yield Figure(
        "long life: true rates inside their 90% interval, of 7",
        ((low < truth) & (truth < high)).sum(),
    )
    for said, found, count in life.calibration((0.001, 0.01, 0.1, 0.5, 0.9)):
        name = (
            f"long life: share biased where the probability averages {said:.2g} ({count:,} cases)"
        )
        room = 0.05 + 2 * np.sqrt(said * (1 - said) / count)
        yield Figure(name, found, *(() if quick else (max(0.0, said - room), said + room)))

"""Streams as real plants give them: quiet while all is well, and the right name for a fault."""

import numpy as np
import pytest
from scipy.signal import lfilter

from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from tests.monitor.contract import assert_same, run
from tests.monitor.methods.balances.plants import FLOWS, START, bypass, column, feed

TRUTH = np.array(list(FLOWS.values()))
ROWS, ONSET = 1300, 1000
TIME = np.arange(ROWS)
FAULTY = TIME >= ONSET
BOTH, ALONE = {"reconcile": {}, "bayes": {}}, {"reconcile": {}}
ACCURATE = {"sigma": 0.1, "accuracy": "1%"}


def stream(values, tags=tuple(FLOWS)):
    return Samples(tuple(tags), START + np.arange(len(values)) * 60 * SECOND, np.array(values))


def flows(rng, load=1.0, errors=0.0, noise=0.001):
    true = np.outer(np.ones(ROWS) * load, TRUTH)
    return true * (1 + errors) + noise * TRUTH * rng.normal(size=true.shape)


def lagged(load, samples):
    keep = np.exp(-1 / samples)
    return 1 + lfilter([1 - keep], [1, -keep], load - 1)


def daily(rng):
    return 1 + 0.3 * np.sin(2 * np.pi * np.maximum(TIME - rng.integers(100, 300), 0) / 288)


def within_accuracy(rng):
    values = flows(rng, daily(rng), rng.uniform(-0.01, 0.01, 6))
    values[FAULTY, 3] *= 1.05
    return {"tag": ACCURATE}, stream(values), {"F4"}


def all_at_their_limits(rng):
    values = flows(rng, errors=0.0099 * rng.choice([-1, 1], 6))
    values[FAULTY, 0] *= 1.1
    return {"tag": ACCURATE}, stream(values), {"F1"}


def sigma_from_the_data_sheet(rng):
    values = flows(rng, daily(rng), rng.uniform(-0.01, 0.01, 6))
    values[FAULTY, 1] *= 0.88
    return {"tag": {"sigma": "1%"}}, stream(values), {"F2"}


def load_that_moves_daily(rng):
    values = flows(rng, daily(rng))
    values[FAULTY, 1] *= 1.1
    values[rng.random(values.shape) < 0.02] = np.nan
    tags = {name: {"sigma": flow / 1000} for name, flow in FLOWS.items()}
    return {"tags": tags}, stream(values), {"F2"}


def vessels_that_hold_flow_back(rng, load=None):
    load = daily(rng) if load is None else load
    values = flows(rng, load, noise=0.002)
    values[:, 3:] += np.outer(lagged(load, rng.uniform(2, 8)) - load, TRUTH[3:])
    values[FAULTY, 0] *= 1.15
    tags = {name: {"sigma": flow / 500} for name, flow in FLOWS.items()}
    return {"tags": tags}, stream(values), {"F1"}


def steps_through_vessels(rng):
    levels = np.append(1.0, rng.uniform(0.6, 1.3, 9))
    return vessels_that_hold_flow_back(rng, levels[(TIME + rng.integers(10)) // 170])


def shutdown(rng, start=300):
    load = np.clip(np.maximum(start - TIME, TIME - 700) / 20, 0, 1)
    values = np.outer(load, TRUTH) * rng.normal(1, 0.01, (ROWS, 6))
    values += (load == 0)[:, None] * rng.normal(rng.uniform(-0.06, 0.06, 6), 0.01, (ROWS, 6))
    values[FAULTY, 3] *= 1.08
    return {"tag": {"sigma": "1%"}}, stream(values), {"F4"}


def shut_from_the_start(rng):
    return shutdown(rng, start=0)


def dead_meter(rng):
    values = flows(rng, daily(rng), noise=0.01)
    values[ONSET + rng.integers(10) :, 2] = 0.0
    return {"tag": {"sigma": "1%"}, "balances": {"split": "F1 = F2 + F3"}}, stream(values), {"F3"}


def totalisers(rng):
    counts = 9000 + np.cumsum(
        flows(rng, noise=0.006) * np.where(FAULTY[:, None], [1] * 4 + [1.1, 1], 1) / 60, axis=0
    )
    counts[:, 0] %= 10_000
    counts[304:, 1] -= counts[304, 1]
    return {"tag": {"unit": "t", "counter": True, "sigma": "0.6%"}}, stream(counts), {"F5"}


def coarse_totalisers(rng):
    keys, samples, named = totalisers(rng)
    return keys, stream(samples.values.round(1)), named


def pipeline(rng, declared=True):
    load = 200 + lfilter([1], [1, -0.98], rng.normal(0, 2, ROWS + 20))
    values = np.column_stack([load[20 - late :][:ROWS] for late in (0, 7, 18)])
    values += rng.normal(size=values.shape) + np.outer(FAULTY, [0, 8, 0])
    delays = {"a": 0, "b": 420 * declared, "c": 1080 * declared}
    tags = {name: {"sigma": 1, "delay": delay} for name, delay in delays.items()}
    return {"tags": tags, "balances": {"in": "a = b", "out": "b = c"}}, stream(values, tags), {"b"}


def laboratory(rng):
    sigmas = {"f": 1.0, "c": 0.2, "t": 0.8, "g": 1.0, "xf": 0.15, "xc": 0.5, "xt": 0.06}
    errors = rng.normal(size=(ROWS, 7))
    errors[:, 4:] = errors[TIME // 125, 4:]
    values = [100, 20, 80, 100, 6, 24, 1.5] + errors * list(sigmas.values())
    values[FAULTY, 4] *= 1.3
    balances = {"belt": "g = f", "solids": "f = c + t", "metal": "f * xf = c * xc + t * xt"}
    tags = {name: {"sigma": sigma} for name, sigma in sigmas.items()}
    return {"tags": tags, "balances": balances}, stream(values, tags), {"xf", "xc", "xt"}


def tank(rng, held="rate(level)"):
    out = 60 + 3 * np.sin(TIME / 30)
    level = 80 + np.cumsum(60 - out) / 60
    values = np.column_stack([0 * out + 60, 60 + 6 * FAULTY, out, out, level])
    values += rng.normal(size=values.shape) * [0.5, 0.5, 0.5, 0.5, 0.16]
    tags = {name: {"sigma": 0.5} for name in "abcd"} | {"level": {"sigma": "0.2%"}}
    balances = {"in": "a = b", "tank": f"b = c + 3600 * {held}", "out": "c = d"}
    return {"tags": tags, "balances": balances}, stream(values, tags), {"b"}


def cone(rng):
    keys, samples, named = tank(rng, "rate(level ** 3 / 800)")
    samples.values[:, 4] = (800 * samples.values[:, 4]) ** (1 / 3)
    keys["tags"]["level"] = {"sigma": "0.067%"}
    return keys, samples, named


KINDS = [
    within_accuracy,
    all_at_their_limits,
    sigma_from_the_data_sheet,
    load_that_moves_daily,
    vessels_that_hold_flow_back,
    steps_through_vessels,
    shutdown,
    shut_from_the_start,
    dead_meter,
    totalisers,
    coarse_totalisers,
    pipeline,
    laboratory,
    tank,
    cone,
]


def raised(unit, samples, model=None):
    events = feed(Pipeline(unit, model), samples).events
    return [event for event in events if event.kind == "raised"]


@pytest.mark.parametrize("stages", [BOTH, ALONE], ids=["both", "alone"])
@pytest.mark.parametrize("kind", KINDS)
def test_only_the_fault_is_named(kind, stages):
    keys, samples, named = kind(np.random.default_rng(4))
    (event,) = raised(bypass(stages, **keys), samples)
    assert ONSET <= event.sample < ONSET + 100
    assert event.tags[0] in named


@pytest.mark.parametrize("kind", [sigma_from_the_data_sheet, steps_through_vessels, pipeline])
def test_blocks_and_restarts_change_nothing(kind):
    keys, samples, _ = kind(np.random.default_rng(2))
    unit = bypass(BOTH, **keys)
    first, second = Pipeline(unit), Pipeline(unit)
    whole = run(Pipeline(unit), samples, ROWS)
    before = run(first, samples[:1003], 7)
    second.restore(first.save())
    after = run(second, samples[1003:], 1)
    tables = np.hstack([before[1], after[1]]), np.concatenate([before[2], after[2]])
    assert_same((before[0] + after[0], *tables), whole)


def fitted(rng, **keys):
    errors = np.array([0.008, -0.006, 0.004, 0.002, -0.009, 0.0])
    model = fit_model(bypass(BOTH, **keys), stream(flows(rng, errors=errors)))
    return model, flows(rng, errors=errors)


@pytest.mark.parametrize(
    ("factor", "words", "condition"),
    [(1.009, "has shifted", "shifted"), (1.04, "is out of its accuracy", "out_of_accuracy")],
)
def test_a_shift_is_told_from_a_meter_out_of_its_accuracy(factor, words, condition):
    model, values = fitted(np.random.default_rng(0), tag=ACCURATE)
    values[FAULTY, 3] *= factor
    (event,) = raised(model.plant, stream(values), model)
    assert (event.alarm, event.details["condition"]) == ("instrument:F4", condition)
    assert words in event.message
    assert ONSET <= event.sample < ONSET + 60


def test_fit_says_that_a_sigma_is_no_noise_and_then_finds_a_small_shift():
    model, values = fitted(np.random.default_rng(0), tag={"sigma": "1%"})
    (warning,) = model.summary["warnings"]
    assert "far smaller scatter than the sigma of F1" in warning
    values[FAULTY, 3] *= 1.025
    assert [event.alarm for event in raised(model.plant, stream(values), model)] == [
        "instrument:F4"
    ]


@pytest.mark.parametrize("tag", [ACCURATE, {"sigma": 0.1}], ids=["errors", "offsets"])
def test_values_close_the_balances_whatever_was_fitted(tag):
    model, values = fitted(np.random.default_rng(0), tag=tag, false_alarm_rate=0.01)
    assert {"errors", "offsets"} & set(model.learned["stages"]["reconcile"])
    pipeline = Pipeline(model.plant, model)
    outcome = feed(pipeline, stream(values))
    f1, f2, f3, f4 = (column(pipeline, outcome, f"reconcile.F{i}")[9::10] for i in range(1, 5))
    np.testing.assert_allclose([f1, f2], [f2 + f3, f4], rtol=1e-9)


def test_accuracy_does_not_average_away():
    tag = {"sigma": 1.0, "accuracy": 1.96}
    pipeline = Pipeline(bypass({"reconcile": {"period": 100}}, tag, balances={"a": "F2 = F4"}))
    feed(pipeline, stream(TRUTH + np.random.default_rng(0).normal(size=(100, 6))))
    sigma = pipeline.summary()["reconcile"]["tags"]["F2"]["sigma"]
    assert sigma == pytest.approx(np.sqrt((1 / 100 + 1) / 2), rel=1e-5)


def test_a_growing_fault_is_named_without_delay():
    values = flows(np.random.default_rng(0), 1 + np.maximum(TIME - 900, 0) / 500, noise=0.01)
    values[FAULTY, 3] = 0.0
    (event,) = raised(bypass(BOTH, {"sigma": "1%"}), stream(values))
    assert (event.alarm, event.sample) == ("instrument:F4", ONSET + 19)


def test_two_biases_at_once_are_both_named():
    values = flows(np.random.default_rng(0), errors=np.outer(FAULTY, [0.06, 0, 0, 0, -0.08, 0]))
    events = raised(bypass(BOTH, ACCURATE), stream(values))
    assert sorted(event.alarm for event in events) == ["instrument:F1", "instrument:F5"]


def test_a_dead_meter_is_named_alone_and_estimated():
    keys, samples, _ = dead_meter(np.random.default_rng(0))
    pipeline = Pipeline(bypass(BOTH, **keys))
    (event,) = feed(pipeline, samples).events
    assert (event.tags, event.details["condition"]) == (("F3",), "dead")
    expected = (samples.values[-10:, 0] - samples.values[-10:, 1]).mean()
    assert pipeline.summary()["reconcile"]["tags"]["F3"]["value"] == pytest.approx(expected)


def test_fit_suggests_the_delays_that_it_sees_and_no_others():
    def warnings(declared):
        keys, samples, _ = pipeline(np.random.default_rng(0), declared)
        return " ".join(fit_model(bypass(BOTH, **keys), samples[:ONSET]).summary["warnings"])

    assert 'b (delay = "420s") and c (delay = "1080s")' in warnings(declared=False)
    assert warnings(declared=True) == ""


def test_a_balance_that_goes_untested_is_an_alarm():
    values = flows(np.random.default_rng(0))
    values[200:900, 1] = np.nan
    balances = {"split": "F1 = F2 + F3", "lower": "F3 = F5"}
    pipeline = Pipeline(bypass(BOTH, {"sigma": 0.1}, balances=balances))
    up, down = feed(pipeline, stream(values)).events
    assert (up.category, up.alarm, up.sample, up.tags) == (
        "data",
        "balances:untested",
        499,
        ("F2",),
    )
    assert up.message.startswith("Balance split has not been tested for at least 5 h")
    assert (down.kind, down.sample) == ("cleared", 909)
    shares = pipeline.summary()["reconcile"]["tested_by_balance"]
    assert shares == pytest.approx({"split": 60 / 130, "lower": 1}, abs=1e-4)


def test_a_shut_plant_is_counted_as_such():
    keys, samples, _ = shutdown(np.random.default_rng(0))
    feed(pipeline := Pipeline(bypass(BOTH, **keys)), samples)
    assert pipeline.summary()["reconcile"]["skipped"]["shut"] == 40

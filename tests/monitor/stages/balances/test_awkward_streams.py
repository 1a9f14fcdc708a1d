"""Totalisers that step, analyses that come seldom, stopped plants, and histories with all of it."""

import numpy as np
import pytest
from scipy.signal import lfilter

from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from tests.monitor.contract import assert_same, run
from tests.monitor.methods.balances.plants import FLOWS, bypass, column, feed
from tests.monitor.stages.balances.test_real_meters import (
    BOTH,
    FAULTY,
    ONSET,
    ROWS,
    TIME,
    TRUTH,
    daily,
    flows,
    laboratory,
    raised,
    stream,
    tank,
)

COUNTER = {"tag": {"unit": "t", "counter": True, "sigma": "0.5%"}}
GAINS = np.array([0.003, -0.009, 0.004, 0.008, -0.004, -0.006])


def counts(rng, load=1.0):
    rates = flows(rng, load, np.outer(FAULTY, [0, 0, 0, 0.15, 0, 0]), noise=0.005)
    return 5000 + np.cumsum(rates, axis=0) / 60


def whole_counts(rng):
    return COUNTER, stream(np.floor(3 * counts(rng, daily(rng)))), {"F4"}


def counts_that_are_read_every_so_often(rng):
    values = counts(rng)
    values[:, 2], values[:, 4] = values[TIME // 5 * 5, 2], values[TIME // 15 * 15, 4]
    return COUNTER, stream(values), {"F4"}


def large_fault_with_percent_sigmas(rng):
    values = flows(rng, errors=np.outer(TIME >= ONSET + 5, [0, 0, 0, 0.6, 0, 0]))
    return {"tag": {"sigma": "0.1%"}}, stream(values), {"F4"}


def analyses_with_nothing_between(rng):
    keys, samples, named = laboratory(rng)
    samples.values[:, 4:] = [6, 24, 1.5] + rng.normal(size=(ROWS, 3)) * [0.15, 0.5, 0.06]
    samples.values[FAULTY, 4] *= 1.3
    samples.values[TIME % 40 != 3, 4:] = np.nan
    return keys, samples, named


def stopping(rng, ramp, start=300):
    load = np.clip(np.maximum(start - TIME, TIME - 700) / ramp, 0, 1)
    return load, flows(rng, load, np.outer(FAULTY, [0, 0, 0, 0.08, 0, 0]), noise=0)


def zero_errors_in_a_shutdown(rng):
    load, values = stopping(rng, 10)
    values += np.outer(load == 0, [0.4, -0.9, 1.5, 0.8, -0.3, 0])
    return {"tag": {"sigma": 0.3}}, stream(rng.normal(values, 0.3)), {"F4"}


def low_flow_cut_offs(rng):
    values = stopping(rng, 150)[1] * rng.normal(1, 0.003, (ROWS, 6))
    values[values < TRUTH * [0.02, 0.08, 0.03, 0.01, 0.07, 0.02]] = 0.0
    return {"tag": {"sigma": "0.3%"}}, stream(values), {"F4"}


def transfers_that_stop_within_a_period(rng):
    values = flows(rng, 1.0 * (TIME % 23 < 11), np.outer(FAULTY, [0, 0, 0, 0.08, 0, 0]), noise=0)
    return {"tag": {"sigma": "0.5%"}}, stream(values * rng.normal(1, 0.005, (ROWS, 6))), {"F4"}


def damped_transmitters(rng):
    noise = lfilter([0.6], [1, -0.8], rng.normal(0, 0.3, (ROWS, 6)), axis=0)
    values = TRUTH + noise + np.outer(FAULTY, [0, 0, 0, 3, 0, 0])
    return {"tag": {"sigma": 0.3}}, stream(values), {"F4"}


def hold_up_from_the_first_sample(rng):
    load, later = (1 + 0.3 * np.sin(2 * np.pi * (TIME - lag) / 1440) for lag in (0, 7))
    values = flows(rng, load, np.outer(FAULTY, [0.1, 0, 0, 0, 0, 0]), noise=0.002)
    values[:, 3:] += np.outer(later - load, TRUTH[3:])
    tags = {name: {"sigma": flow / 500} for name, flow in FLOWS.items()}
    return {"tags": tags}, stream(values), {"F1"}


def level_that_is_gauged_every_half_hour(rng):
    keys, samples, _ = tank(rng)
    samples.values[:, 1] -= 6 * FAULTY
    samples.values[:, 0] += 30 * FAULTY
    samples.values[:, 4] = samples.values[TIME // 30 * 30, 4]
    samples.values[:, 2:4] -= 10
    samples.values[:, 4] += TIME // 30 * 5
    keys["tags"]["level"] = {"sigma": 0.16}
    return keys, samples, {"a"}


@pytest.mark.parametrize(
    "kind",
    [
        transfers_that_stop_within_a_period,
        damped_transmitters,
        hold_up_from_the_first_sample,
        level_that_is_gauged_every_half_hour,
        whole_counts,
        counts_that_are_read_every_so_often,
        large_fault_with_percent_sigmas,
        analyses_with_nothing_between,
        zero_errors_in_a_shutdown,
        low_flow_cut_offs,
    ],
)
def test_only_the_fault_is_named(kind):
    keys, samples, named = kind(np.random.default_rng(4))
    (event,) = raised(bypass(BOTH, **keys), samples)
    assert ONSET <= event.sample < ONSET + 100
    assert event.tags[0] in named


@pytest.mark.parametrize(
    "kind",
    [
        counts_that_are_read_every_so_often,
        analyses_with_nothing_between,
        level_that_is_gauged_every_half_hour,
    ],
)
def test_blocks_and_restarts_change_nothing(kind):
    keys, samples, _ = kind(np.random.default_rng(2))
    unit = bypass(BOTH, **keys)
    first, second = Pipeline(unit), Pipeline(unit)
    before = run(first, samples[:1023], 7)
    second.restore(first.save())
    after = run(second, samples[1023:], 3)
    tables = np.hstack([before[1], after[1]]), np.concatenate([before[2], after[2]])
    assert_same((before[0] + after[0], *tables), run(Pipeline(unit), samples, ROWS))


def test_one_wrong_analysis_is_no_alarm():
    keys, samples, _ = analyses_with_nothing_between(np.random.default_rng(0))
    samples.values[403, 4] *= 10
    assert raised(bypass(BOTH, **keys), samples[:ONSET]) == []


def test_a_totaliser_that_stops_is_dead_though_it_is_slow():
    keys, samples, _ = counts_that_are_read_every_so_often(np.random.default_rng(0))
    samples.values[500:, 4] = samples.values[500, 4]
    (event,) = raised(bypass(BOTH, **keys), samples[:ONSET])
    assert (event.alarm, event.details["condition"]) == ("instrument:F5", "dead")
    assert event.sample < 570


def test_whole_counts_are_taken_neither_for_noise_nor_for_a_delay():
    samples = stream(np.floor(counts(np.random.default_rng(0))))
    model = fit_model(bypass(BOTH, {"unit": "t", "counter": True}), samples[:600])
    assert "late" not in " ".join(model.summary["warnings"])
    assert max(model.learned["stages"]["reconcile"]["sigma"].values()) < 8  # a count is 60 t/h
    (event,) = raised(model.plant, samples, model)
    assert (event.alarm, event.sample >= ONSET) == ("instrument:F4", True)


def test_sigmas_are_learned_from_the_hours_in_which_the_plant_ran():
    rng = np.random.default_rng(0)
    values = stopping(rng, 10, start=100)[1] * rng.normal(1, 0.005, (ROWS, 6))
    history = stream(rng.normal(values, 0.01))[:900]
    sigmas = fit_model(bypass(BOTH, {}), history).learned["stages"]["reconcile"]["sigma"]
    assert sigmas == pytest.approx({tag: flow / 200 for tag, flow in FLOWS.items()}, rel=0.3)


def test_where_every_meter_errs_a_little_none_is_blamed_at_any_load():
    rng = np.random.default_rng(0)
    model = fit_model(bypass(BOTH, {}), stream(flows(rng, errors=GAINS)))
    assert "seems biased" not in " ".join(model.summary["warnings"])
    values = flows(rng, daily(rng), GAINS + np.outer(FAULTY, [0, 0, 0, 0.05, 0, 0]))
    (event,) = raised(model.plant, stream(values), model)
    assert (event.alarm, event.sample >= ONSET) == ("instrument:F4", True)


def test_a_gross_bias_stands_out_from_those_errors():
    values = flows(np.random.default_rng(0), errors=GAINS + np.array([0, 0, 0, 0.25, 0, 0]))
    assert "F4 seems biased" in fit_model(bypass(BOTH, {}), stream(values)).summary["warnings"][0]


def test_evidence_for_a_second_bias_outlasts_the_first_flag():
    """From the first flag on, it is what it would be had that meter never been read."""
    values = np.random.default_rng(0).normal(TRUTH, 1.0, (23, 6))
    values[20:] += [12, 0, 0, 0, 2, 0]
    unit = bypass({"bayes": {"period": 1}}, {"sigma": 1.0})
    flagged, unread = Pipeline(unit), Pipeline(unit)
    found = feed(flagged, stream(values))
    assert [(event.alarm, event.sample) for event in found.events] == [("instrument:F1", 21)]
    values[:, 0] = np.nan
    expected = column(unread, feed(unread, stream(values)), "bayes.F5.probability")[-1]
    assert column(flagged, found, "bayes.F5.probability")[-1] == pytest.approx(expected, rel=0.05)

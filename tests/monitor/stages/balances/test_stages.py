import json

import numpy as np
import pytest

from connectors.plantfile import read_plant
from monitor.core.actions import Action, Inspection
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.conftest import ROOT
from tests.monitor.methods.balances.plants import FLOWS, bypass, column, feed, go_on, readings

ALONE, BAYES = {"reconcile": {"period": 1}}, {"bayes": {"period": 1}}
BOTH = ALONE | {"bayes": {}}
PUBLISHED = {"bayes": {"period": 1, "form": "published", "mtbf": "7d"}}
every_way = pytest.mark.parametrize("stages", [ALONE, BAYES, BOTH], ids=["alone", "bayes", "both"])


def flagged(stages=BOTH):
    pipeline = Pipeline(bypass(stages))
    assert go_on(pipeline, 30) == []
    assert go_on(pipeline, 30, F2=8) == [("raised", "instrument:F2")]
    return pipeline


def alarm(pipeline):
    (only,) = [entry for entry in pipeline.alarms.listing() if entry["active"]]
    return only


@pytest.mark.parametrize("stages", [ALONE, BAYES, BOTH, PUBLISHED])
def test_one_bias_gives_one_alarm_that_clears_when_it_goes(stages):
    pipeline = flagged(stages)
    assert alarm(pipeline)["details"]["bias"] == pytest.approx(8, abs=3)
    assert go_on(pipeline, 200, F2=8) == []
    assert go_on(pipeline, 15) == [("cleared", "instrument:F2")]


@every_way
@pytest.mark.parametrize("size", [-64, 1e3, 1e9])
def test_a_wild_bias_is_pinned_on_the_right_meter(stages, size):
    pipeline = Pipeline(bypass(stages))
    assert go_on(pipeline, 20) + go_on(pipeline, 20, F4=size) == [("raised", "instrument:F4")]


@every_way
def test_a_single_spike_is_no_fault(stages):
    pipeline = Pipeline(bypass(stages))
    assert go_on(pipeline, 20) + go_on(pipeline, 1, F4=500) + go_on(pipeline, 40) == []


@every_way
def test_a_leak_is_a_hypothesis_of_its_own(stages):
    pipeline = Pipeline(bypass(stages))
    assert go_on(pipeline, 20) + go_on(pipeline, 30, F4=-9, F6=-9) == [("raised", "leak:upper")]
    assert alarm(pipeline)["category"] == "leak"
    assert alarm(pipeline)["details"]["leak"] == pytest.approx(9, abs=3)


@every_way
def test_meters_that_look_alike_share_one_alarm(stages):
    pipeline = Pipeline(bypass(stages, balances={"split": "F1 = F2 + F3"}))
    assert len(go_on(pipeline, 20) + go_on(pipeline, 20, F2=12)) == 1
    assert sorted(alarm(pipeline)["tags"]) == ["F1", "F2", "F3"]
    assert "a leak at split" in alarm(pipeline)["message"]


def test_inspections_work_through_a_group():
    pipeline = Pipeline(bypass(balances={"split": "F1 = F2 + F3"}))
    go_on(pipeline, 20, F2=12)
    pipeline.apply(Inspection(pipeline.last_time, "F1", failed=False))
    go_on(pipeline, 10, F2=12)
    assert alarm(pipeline)["tags"] == ["F2", "F3"]
    pipeline.apply(Inspection(pipeline.last_time, "F3", failed=True))
    assert go_on(pipeline, 20) == [("cleared", "instrument:F2")]


def test_a_meter_twice_found_sound_makes_way_for_the_pair_that_imitates_it():
    balances = {"a": "F1 + F4 = F2", "b": "F2 = F3", "c": "F3 = F4 + F5", "d": "F5 = F6"}
    truth = {"F1": 60.0, "F2": 100.0, "F3": 100.0, "F4": 40.0, "F5": 60.0, "F6": 60.0}
    pipeline = Pipeline(bypass(BAYES, balances=balances))
    for _ in range(2):
        assert go_on(pipeline, 20, truth=truth, F2=8, F3=8) == [("raised", "instrument:F4")]
        pipeline.apply(Inspection(pipeline.last_time, "F4", failed=False))
    events = go_on(pipeline, 20, truth=truth, F2=8, F3=8)
    assert sorted(key for _, key in events) == ["instrument:F2", "instrument:F3"]


@pytest.mark.parametrize("stages", [ALONE, BOTH])
def test_a_flagged_or_missing_meter_is_estimated_from_the_others(stages):
    biased, lost = flagged(stages), Pipeline(bypass(stages))
    samples = readings(5, start=60, F2=8)
    first = column(biased, feed(biased, samples), "reconcile.F2")
    samples.values[:, 1] = np.nan
    np.testing.assert_allclose(first, column(lost, feed(lost, samples), "reconcile.F2"))
    assert first == pytest.approx(64, abs=2.5)
    assert biased.summary()["reconcile"]["tags"]["F2"]["class"] == "observable"


@every_way
def test_a_missing_meter_clears_no_alarm(stages):
    assert go_on(flagged(stages), 50, F2=np.nan) == []


@every_way
def test_a_meter_out_of_service_stays_quiet(stages):
    pipeline = flagged(stages)
    pipeline.apply(Action(pipeline.last_time, "remove_from_service", "F2"))
    assert go_on(pipeline, 20, F2=8) == []
    pipeline.apply(Action(pipeline.last_time, "return_to_service", "F2"))
    assert go_on(pipeline, 20) == []


def test_a_period_gives_the_least_squares_values_of_its_means():
    pipeline = Pipeline(bypass({"reconcile": {"period": 4}}, balances={"a": "F2 = F4"}), live=True)
    samples = readings(9)
    outcome = feed(pipeline, samples)
    means = samples.values[:8, [1, 3]].reshape(2, 8).mean(axis=1)
    np.testing.assert_allclose(column(pipeline, outcome, "reconcile.F4")[[3, 7]], means)
    assert column(pipeline, outcome, "reconcile.F4.sigma")[3] == pytest.approx(8**-0.5)
    assert [report.row for _, _, report in outcome.reports] == [3, 7]
    shown = {(r.name, r.tag): r.value for r in outcome.reports[0][2].readings}
    assert shown["reconciled_value", "F2"] == pytest.approx(means[0])
    assert shown["measured_value", "F2"] == pytest.approx(samples.values[:4, 1].mean())


def test_the_global_test_fails_as_often_as_its_level():
    pipeline = Pipeline(bypass({"reconcile": {"period": 3, "alpha": 0.05}, "bayes": {}}))
    outcome = feed(pipeline, readings(9000))
    test, limit = (
        column(pipeline, outcome, f"reconcile.global_{q}")[2::3] for q in ("test", "limit")
    )
    assert (test > limit).mean() == pytest.approx(0.05, abs=0.012)


def test_a_tag_named_like_a_statistic_keeps_its_column():
    tags = {"global_test": {"sigma": 1}, "a": {"sigma": 1}, "a.sigma": {"sigma": 1}}
    plant = Plant.parse(
        {"tags": tags, "balances": {"e": "global_test = a + `a.sigma`"}, "stages": ALONE}
    )
    assert len(set(Pipeline(plant).columns)) == 12


def test_a_transit_is_skipped_and_counted():
    samples = readings(200)
    step = np.arange(200) >= 100
    lagged = np.where(step, 1 - 0.5 ** (np.arange(200) - 99.0), 0)
    samples.values[:] += np.outer(step, [100, 64, 36, 0, 0, 0]) + np.outer(
        lagged, [0, 0, 0, 64, 36, 100]
    )
    pipeline = Pipeline(bypass())
    assert feed(pipeline, samples).events == []
    assert 4 <= pipeline.summary()["reconcile"]["skipped"]["unsteady"] <= 10
    naive = Pipeline(bypass({"reconcile": {"period": 1, "skip_unsteady": False}, "bayes": {}}))
    assert feed(naive, samples).events == []  # the allowance for hold-up is enough here
    assert naive.summary()["reconcile"]["skipped"] == {}


def test_a_plant_that_never_holds_still_is_watched_all_the_same():
    samples = readings(200)
    samples.values[:] += np.outer(
        np.random.default_rng(1).normal(0, 0.2, 200), list(FLOWS.values())
    )
    samples.values[100:, 1] += 6
    assert [event.alarm for event in feed(Pipeline(bypass()), samples).events] == ["instrument:F2"]


@pytest.mark.parametrize(("lost", "alarms"), [(0, 0), (4, 1)])
def test_a_tank_enters_its_balance(lost, alarms):
    samples = readings(400, truth={"fill": 50.0, "draw": 30.0, "mass": 500.0})
    samples.values[:, 2] = (
        0.1 * samples.values[:, 2] + np.cumsum(20 - lost * (np.arange(400) > 200)) / 60
    )
    samples.values[::7, 2] = np.nan
    tags = {"fill": {"sigma": 1.0}, "draw": {"sigma": 1.0}, "mass": {"sigma": 0.1}}
    plant = bypass(
        {"reconcile": {}, "bayes": {}},
        tags=tags,
        balances={"tank": "fill = draw + 3600 * rate(mass)"},
    )
    pipeline = Pipeline(plant)
    outcome = feed(pipeline, samples)
    assert len(outcome.events) == alarms
    assert np.nanmean(
        column(pipeline, outcome, "reconcile.rate(mass)")[:200]
    ) * 3600 == pytest.approx(20, abs=0.5)


MIXING = {"a": 10.0, "b": 30.0, "c": 40.0, "x": 60.0, "y": 20.0, "z": 30.0}


def mixing(stages, **balances):
    tags = {tag: {"sigma": "1%"} for tag in MIXING} | {"x2": {"sigma": "1%", "measures": "x"}}
    balances = {"mass": "a + b = c", "heat": "a * x + b * y = c * z"} | balances
    return bypass(stages, tags=tags, balances=balances)


@pytest.mark.parametrize("stages", [ALONE, BOTH])
def test_nonlinear_balances_name_a_meter_whatever_the_blocks(stages):
    truth = MIXING | {"x2": 60.0}
    samples = readings(40, truth=truth, sigma=np.array(list(truth.values())) / 100)
    samples.values[20:, 3] += 8
    whole, by_row = Pipeline(mixing(stages)), Pipeline(mixing(stages))
    outcome = feed(whole, samples)
    rows = [feed(by_row, samples[i : i + 1]) for i in range(40)]
    assert [event.alarm for event in outcome.events] == ["instrument:x"]
    assert [event for row in rows for event in row.events] == outcome.events
    a, b, c, x, y, z = (column(whole, outcome, f"reconcile.{tag}") for tag in MIXING)
    np.testing.assert_allclose(a * x + b * y, c * z, rtol=1e-9)
    assert x[25:] == pytest.approx(60, abs=2)


@pytest.mark.parametrize("lost", ["oil_in", "oil_out", "water_in", "water_out"])
def test_a_lost_temperature_is_found_inside_a_logarithmic_mean(lost):
    plant = read_plant(ROOT / "config" / "exchanger.toml").plant
    truth = {tag: plant.tags[tag].value for tag in plant.inputs}
    tags = {name: tag | {"value": None} for name, tag in plant.table()["tags"].items()}
    pipeline = Pipeline(plant.changed(tags=tags))
    feed(pipeline, readings(10, truth=truth, sigma=0.0, **{lost: np.nan}))
    found = pipeline.summary()["reconcile"]["tags"][lost]
    assert found["value"] == pytest.approx(truth[lost], abs=1.5)


def test_a_solve_that_fails_says_so_and_publishes_no_value():
    pipeline = Pipeline(mixing(BOTH, never="exp(-a) + 1 = 0"))
    outcome = feed(pipeline, readings(1, truth=MIXING | {"x2": 60.0}))
    (event,) = outcome.events
    assert (event.category, event.alarm) == ("data", "balances:unsolved")
    assert np.isnan(outcome.table).all()
    assert not [reading for _, reading in pipeline.readings() if reading.name == "reconciled_value"]
    assert pipeline.summary()["reconcile"]["skipped"] == {"unsolved": 1}


def instruments(pipeline):
    summary = json.loads(json.dumps(pipeline.summary(), allow_nan=False))
    return {entry["tag"]: entry for entry in summary["bayes"]["instruments"]}


def test_only_a_confirmed_failure_changes_the_failure_rate():
    pipeline = flagged()
    before = instruments(pipeline)
    assert next(iter(before)) == "F2"
    assert (before["F2"]["probability"], before["F2"]["bias"]) == pytest.approx((1, 8), abs=0.7)
    assert before["F2"]["failure_rate_low"] < before["F2"]["failure_rate"] == pytest.approx(0.5)
    pipeline.apply(Inspection(pipeline.last_time, "F1", failed=False))
    inspected, cleared = pipeline.apply(Inspection(pipeline.last_time, "F2", failed=True))
    after = instruments(pipeline)
    assert after["F1"]["failure_rate"] == before["F1"]["failure_rate"]
    assert after["F2"]["failure_rate"] == pytest.approx(0.75, rel=1e-3)
    assert inspected.details["bayes"]["failure_rate_after"] == after["F2"]["failure_rate"]
    assert (cleared.kind, after["F2"]["failures"], after["F2"]["age"]) == ("cleared", 1, 0)
    assert go_on(pipeline, 30) == []


def test_history_and_alarms_outlast_a_change_of_plant_and_period():
    old = flagged()
    old.apply(Inspection(old.last_time, "F5", failed=True))
    tags = {name: {"sigma": 1.1} for name in reversed(FLOWS)}
    new = Pipeline(bypass({"reconcile": {"period": 5}, "bayes": {}}, tags=tags))
    assert new.restore(old.save()) == []
    assert go_on(new, 50, F2=8) == []
    assert instruments(new)["F5"]["failure_rate"] == pytest.approx(0.75, rel=1e-3)
    assert go_on(new, 50) == [("cleared", "instrument:F2")]


def test_an_unchecked_meter_grows_suspect_with_age_and_sooner_if_it_wears():
    tags = {name: {"sigma": 1, "mtbf": "100d", "age": "100d"} for name in FLOWS}
    tags["F6"] |= {"ageing": "50d"}
    pipeline = Pipeline(bypass(tags=tags, balances={"a": "F1 = F2 + F3"}))
    assert go_on(pipeline, 100) == []
    found = instruments(pipeline)
    assert found["F5"]["probability"] == pytest.approx(1 - 1.5**-2, abs=0.01)
    assert found["F6"]["probability"] == pytest.approx(1 - 2.0**-2, abs=0.01)
    assert found["F6"]["failure_rate"] == pytest.approx(3 * found["F5"]["failure_rate"], rel=0.01)
    assert found["F1"]["probability"] < 0.05


def test_of_two_meters_that_look_alike_the_less_reliable_comes_first():
    tags = {"F2": {"sigma": 1, "mtbf": "10y"}, "F4": {"sigma": 1, "mtbf": "30d"}}
    pipeline = Pipeline(bypass(tags=tags, balances={"pipe": "F2 = F4"}))
    assert go_on(pipeline, 20, F4=8) == [("raised", "instrument:F4")]
    assert alarm(pipeline)["tags"] == ["F4", "F2"]


@pytest.mark.parametrize(("memory", "flags"), [(10, 0), (5000, 1)])
def test_a_trifling_bias_is_flagged_only_with_a_long_memory(memory, flags):
    stages = {"bayes": {"period": 1, "memory": memory, "false_flag_rate": 1e-5}}
    assert len(go_on(Pipeline(bypass(stages)), 3000, F2=0.3)) == flags

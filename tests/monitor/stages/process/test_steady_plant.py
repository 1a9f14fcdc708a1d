"""A steady plant, where the charts and the tags' own tests share one alarm."""

import numpy as np
import pytest

from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import BALANCES, TAGS, assert_same, joined, run, small_plant_data

PLANT = Plant(sample_period=1, false_alarm_rate=0.001)
METERED = PLANT.changed(
    tags={t: {"sigma": 0.1} if t[0] == "F" else {} for t in TAGS}, balances=BALANCES
)
F4, T1, T2, QUALITY = map(TAGS.index, ("F4", "T1", "T2", "quality"))


@pytest.fixture(scope="module")
def model():
    return fit_model(PLANT, small_plant_data(4000, 1))


@pytest.fixture(scope="module")
def metered():
    return fit_model(METERED, small_plant_data(4000, 1))


def watch(model, stream):
    outcome = Pipeline(model.plant, model).update(stream)
    assert outcome.failures == []
    return outcome, [(event.kind, event.alarm) for event in outcome.events]


def test_fit_trusts_the_reference_but_not_for_a_tag_that_wanders(model):
    assert model.summary["reference"][""]["trusted"]
    history = small_plant_data(4000, 1)
    history.values[:, T2] += np.arange(4000) / 500
    reference = fit_model(PLANT, history).summary["reference"][""]
    assert (reference["trusted"], reference["wandering"]) == (True, ["T2"])


def test_listed_stages_alone_raise_the_alarm():
    model, stream = (
        fit_model(PLANT.changed(stages={"dynamic": {}}), small_plant_data(2000, 1)),
        small_plant_data(600, 2),
    )
    stream.values[100:, F4] += 1
    (event,) = watch(model, stream)[0].events
    assert (event.alarm, event.tags, event.stages) == ("process", ("F4",), ("dynamic",))


def test_small_step_is_a_notice_that_stands_and_stays_abnormal(model):
    stream = small_plant_data(2000, 2)
    stream.values[300:1700, T1] += 0.8
    outcome, course = watch(model, stream)
    assert course == [("raised", "drift:T1"), ("cleared", "drift:T1")]
    assert outcome.events[0].details["departure"] == pytest.approx(0.8, abs=0.2)
    assert outcome.abnormal[320:1700].mean() > 0.95
    assert outcome.abnormal[1800:].mean() < 0.02


def test_plant_is_watched_as_closely_as_before_once_it_is_back(model):
    stream = small_plant_data(1500, 2)
    stream.values[300:600, T2] += 5
    stream.values[1200:1240, T1] += 0.8
    raised = [event for event in watch(model, stream)[0].events if event.kind == "raised"]
    assert [(event.sample // 100, event.tags[0]) for event in raised] == [(3, "T2"), (12, "T1")]


def test_oscillation_stays_an_alarm(model):
    stream = small_plant_data(1600, 2)
    stream.values[300:, T1] += 3 * np.sin(np.arange(1300) / 5)
    outcome, course = watch(model, stream)
    assert course == [("raised", "process"), ("updated", "process")]
    assert outcome.events[1].details["direction"] == "unsteady"


def test_chart_raises_the_alarm_of_a_tag_that_its_own_tests_would_not(model):
    stream = small_plant_data(1500, 2)
    stream.values[300:, F4] += 0.25 * np.random.default_rng(0).normal(size=1200)
    event = watch(model, stream)[0].events[0]
    assert (event.tags[0], event.sample < 500, "similarity" in event.stages) == ("F4", True, False)
    assert "The tags together are over the limits of" in event.message


def test_biased_meter_takes_the_process_alarm_over_and_hides_nothing(metered):
    stream = small_plant_data(1000, 2)
    stream.values[300:, F4] += 1
    stream.values[800:830, T1] += 1
    outcome, course = watch(metered, stream)
    assert course == [
        ("raised", "process"),
        ("raised", "instrument:F4"),
        ("cleared", "process"),
        ("raised", "process"),
        ("cleared", "process"),
    ]
    assert outcome.events[2].message.startswith("Put down to an instrument")
    assert outcome.events[3].tags[0] == "T1"


def upset():
    stream = small_plant_data(1200, 2)
    stream.values[300:900] += [0, 0, 0, 1, 0, 6, -6, 6]
    return stream


def test_upset_of_many_tags_condemns_no_meter_and_says_that_the_balances_do_not_close(metered):
    outcome, course = watch(metered, upset())
    assert not [event for event in outcome.events if event.category == "instrument"]
    assert ("raised", "balances:upset") in course
    assert ("cleared", "balances:upset") in course


def test_meter_that_still_reads_wrong_after_the_upset_is_condemned(metered):
    stream = upset()
    stream.values[900:, F4] += 1
    found = [e.sample for e in watch(metered, stream)[0].events if e.alarm == "instrument:F4"]
    assert len(found) == 1
    assert found[0] > 900


@pytest.mark.parametrize("seed", range(3))
def test_events_depend_on_neither_blocks_nor_restarts(metered, seed):
    rng, stream = np.random.default_rng(seed), small_plant_data(2000, seed + 2)
    for _ in range(6):
        start, length = rng.integers(1900), rng.choice([10, 100, 500])
        stream.values[start : start + length] += rng.normal(size=8) * 1.5 * (rng.random(8) < 0.25)
    stream.values[rng.random(stream.values.shape) < 0.01] = np.nan
    pipeline, parts = Pipeline(metered.plant, metered), []
    for start in range(0, 2000, 125):
        parts.append(run(pipeline, stream[start : start + 125], rng.choice([1, 7, 125])))
        state, pipeline = pipeline.save(), Pipeline(metered.plant, metered)
        pipeline.restore(state)
    pieces = joined(parts)
    assert len(pieces[0]) > 4
    assert_same(pieces, run(Pipeline(metered.plant, metered), stream, 4096))

import numpy as np
import pytest

from monitor.core.samples import Samples
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import TAGS, StageContract, small_plant_data

EXTRA = ("analyser", "setpoint", "recipe", "laboratory")


class TestSensors(StageContract):
    stages = {"sensors": {}}

    def spoil(self, values):
        values[300:450, 3] = values[300, 3]


def data(rows, seed):
    """Beside the small plant: a slow analyser, a constant, a rare change, and rare values."""
    samples, number = small_plant_data(rows, seed), np.arange(rows)
    quality = samples.values[:, -1]
    rare = np.where(number % 200 == 0, quality, np.nan)
    extra = [quality[number // 30 * 30], np.full(rows, 5.0), 1.0 + (number > 900), rare]
    return Samples((*TAGS, *EXTRA), samples.times, np.column_stack([samples.values, *extra]))


def events(stream, tags=None, stages=("sensors",)):
    table = {tag: {} for tag in stream.tags} | (tags or {})
    plant = Plant.parse(
        {"sample_period": 1, "tags": table, "stages": stages and {s: {} for s in stages}}
    )
    model = fit_model(plant, data(2000, 1))
    found = Pipeline(model.plant, model).update(stream).events
    return [(e.kind, e.alarm, e.category, e.sample) for e in found]


def test_slow_analyser_setpoints_and_laboratory_values_raise_nothing():
    assert events(data(5000, 2)) == []


@pytest.mark.parametrize(
    ("tag", "value", "alarm", "category", "delay"),
    [
        ("F2", 20.0, "frozen:F2", "instrument", 14),
        ("analyser", 95.0, "frozen:analyser", "instrument", 119),
        ("F2", -9999.0, "range:F2", "instrument", 2),
        ("F2", np.nan, "stale:F2", "data", 14),
    ],
)
def test_one_alarm_is_raised_and_cleared(tag, value, alarm, category, delay):
    stream = data(800, 2)
    stream.values[300:600, stream.tags.index(tag)] = value
    assert events(stream) == [
        ("raised", alarm, category, 300 + delay),
        ("cleared", alarm, category, 602),
    ]


@pytest.mark.parametrize("keys", [{"range": [0, 22]}, {"max": 22}])
def test_plant_file_sets_the_range(keys):
    stream = data(400, 2)
    stream.values[300:, 1] += 4
    assert events(stream) == []
    assert events(stream, {"F2": keys}) == [("raised", "range:F2", "instrument", 302)]


def test_max_age_sets_when_a_tag_is_stale():
    found = events(data(150, 2), {"laboratory": {"max_age": "100s"}})
    assert found == [("raised", "stale:laboratory", "data", 101)]


def test_tags_that_freeze_together_share_one_alarm():
    stream = data(400, 2)
    stream.values[300:] = stream.values[300]
    assert events(stream) == [("raised", "frozen", "data", 314)]


def test_frozen_sensor_does_not_keep_its_drift_notice_raised():
    stream = data(900, 2)
    stream.values[300:, 5] = 81.2
    tags = {tag: {"watch": False} for tag in EXTRA}
    kinds = [event[:2] for event in events(stream, tags, stages=None) if event[3] >= 300]
    assert kinds == [("raised", "drift:T1"), ("raised", "frozen:T1"), ("cleared", "drift:T1")]


def test_pump_may_rest_at_its_stop_for_any_time_but_not_elsewhere():
    history, stream = small_plant_data(2000, 1), small_plant_data(900, 2)
    history.values[500:600, 0] = np.random.default_rng(0).normal(size=100) / 100
    stream.values[100:300, 0] = stream.values[400:, 0] = 0.0
    stream.values[20:60, 0] = 10.0
    model = fit_model(Plant(stages={"sensors": {}}), history)
    found = Pipeline(model.plant, model).update(stream).events
    assert [event.sample for event in found if event.kind == "raised"] == [34]


def alone(history, stream):
    model = fit_model(Plant(sample_period=1, stages={"sensors": {}}), history)
    found = Pipeline(model.plant, model).update(stream).events
    return model.summary["warnings"], [event for event in found if event.kind == "raised"]


def test_tag_that_was_constant_and_then_switches_is_reported_once():
    history, stream = small_plant_data(500, 1), small_plant_data(900, 2)
    history.values[:, 0], stream.values[:, 0] = 5.0, 5.0 + (np.arange(900) % 100 >= 50)
    (event,) = alone(history, stream)[1]
    assert (event.alarm, event.category, event.sample) == ("drift:F1", "drift", 52)
    assert "was constant at 5 in the history, and has moved to 6" in event.message


def test_sensor_that_was_dead_in_the_history_is_named_and_earns_no_patience():
    history, stream = small_plant_data(2000, 1), small_plant_data(200, 2)
    history.values[500:1700, 0] = stream.values[100:, 0] = 10.0
    warnings, events = alone(history, stream)
    assert "dead, or at rest, for much of the history: F1 (60%)" in warnings[0]
    assert [event.alarm for event in events] == ["frozen:F1"]


def test_rounded_and_interpolated_readings_that_stand_still_are_not_frozen():
    history, stream = small_plant_data(3000, 1), small_plant_data(3000, 2)
    for samples in (history, stream):
        samples.values[:, 0] = samples.values[:, 0].round(1) // 0.2 * 0.2
        samples.values[:, 1] = np.interp(
            np.arange(3000), np.arange(0, 3000, 100), samples.values[::100, 1]
        )
    stream.values[1000:1200, 0], stream.values[1000:1100, 1] = 9.8, stream.values[1000, 1]
    assert alone(history, stream)[1] == []


def test_only_a_reading_that_no_process_could_give_is_out_of_range():
    history, stream = small_plant_data(1000, 1), small_plant_data(200, 2)
    stream.values[100:, 5] += 300  # a hundred spans
    stream.values[100:, 6] += 1e6
    assert [event.alarm for event in alone(history, stream)[1]] == ["range:T2"]

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import TAGS, StageContract, run, small_plant_data

NAMES = ("a", "b", "c", "d", "y")
SLOPES = np.array([2.0, -1.0, 0.5, 0.0])


class TestSoftSensor(StageContract):
    stages = {"soft_sensor": {"target": "quality"}}

    def spoil(self, values):
        values[300:450, TAGS.index("quality")] += 3.0


class TestSoftSensorWithEveryOption(TestSoftSensor):
    stages = {
        "soft_sensor": {
            "target": ["quality", "T1"],
            "components": 2,
            "delay": "2s",
            "lags": 1,
            "past_values": 1,
            "past_errors": 1,
            "quadratic": True,
            "recursive": True,
            "memory": 2000,
        }
    }

    def spoil(self, values):
        """A steady offset would soon be explained by the past values and errors."""
        values[300:450, TAGS.index("quality")] += 3.0 * (-1) ** (np.arange(150) // 2)

    @pytest.fixture(scope="class")
    @classmethod
    def model(cls):
        return fit_model(cls().plant(), small_plant_data(400, 1))


def data(rows, seed, noise=0.1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4)) + rng.normal(size=(rows, 1))
    y = 50 + x @ SLOPES + noise * rng.normal(size=rows)
    return Samples(NAMES, np.arange(rows) * 60 * SECOND, np.column_stack([x, y]))


def late(samples, every, delay, held=False):
    """Keep one value of y in `every`, and let it come `delay` rows late."""
    y = samples.values[:, -1]
    taken = y[: len(y) - delay : every].copy()
    y[:] = np.nan
    if held:
        y[delay:] = np.repeat(taken, every)[: len(y) - delay]
    else:
        y[delay::every] = taken
    return samples


def fitted(history, **settings):
    table = {"sample_period": 60, "stages": {"soft_sensor": {"target": "y", **settings}}}
    return fit_model(Plant.parse(table | {"alarms": {"on_delay": 6, "off_delay": 20}}), history)


def report(model):
    return model.summary["stages"]["soft_sensor"]["targets"]["y"]


def replayed(model, samples):
    pipeline = Pipeline(model.plant, model)
    events, table, _ = run(pipeline, samples, 4096)
    columns = {
        c.removeprefix("soft_sensor."): v for c, v in zip(pipeline.columns, table, strict=True)
    }
    return columns, [json.loads(event) for event in events]


def error(model, samples, skip=20):
    return np.sqrt(np.nanmean(replayed(model, samples)[0]["error"][skip:] ** 2))


def test_a_prediction_does_not_depend_on_its_own_laboratory_value():
    model = fitted(data(200, 0), past_values=1, past_errors=1, recursive=True)
    stream = data(50, 1)
    before = replayed(model, stream)[0]["prediction"]
    stream.values[30:, -1] = np.nan
    after = replayed(model, stream)[0]["prediction"]
    np.testing.assert_array_equal(after[:31], before[:31])
    assert np.isfinite(after).all()


@pytest.mark.parametrize("rows", [30, 200])
def test_intervals_cover_95_percent(rows):
    covered = []
    for seed in range(3000 // rows):
        stream = data(400, 1000 + seed)
        columns, _ = replayed(fitted(data(rows, seed)), stream)
        y = stream.values[:, -1]
        covered.append(np.mean((columns["lower"] <= y) & (y <= columns["upper"])))
    assert 0.93 <= np.mean(covered) <= 0.97


def test_a_missing_input_is_filled_in_and_widens_the_interval():
    stream = data(3000, 1)
    stream.values[:, 0] = np.nan
    stream.values[-1, :3] = np.nan
    columns, _ = replayed(fitted(data(1000, 0)), stream)
    y = stream.values[:, -1]
    assert 0.93 <= np.mean((columns["lower"] <= y) & (y <= columns["upper"])) <= 0.97
    assert np.isnan(columns["prediction"]).nonzero()[0].tolist() == [2999]


@pytest.mark.parametrize("held", [False, True])
def test_rare_late_values_find_their_samples(held):
    model = fitted(late(data(3000, 0), 30, 45, held), delay="45min")
    assert (report(model)["values"], report(model)["layout"]) == (99, "held" if held else "sparse")
    stream = late(data(1000, 1), 30, 45, held)
    errors = replayed(model, stream)[0]["error"]
    assert np.flatnonzero(~np.isnan(errors)).tolist() == list(range(45, 1000, 30))
    assert np.nanstd(errors) < 0.15


def test_a_sparse_target_may_come_held_when_live():
    model = fitted(late(data(3000, 0), 30, 45), delay="45min")
    sparse, held = (replayed(model, late(data(500, 1), 30, 45, held))[0] for held in (False, True))
    np.testing.assert_array_equal(sparse["error"], held["error"])


def test_the_delay_goes_by_time_across_lost_rows():
    history = late(data(3000, 0), 30, 45)
    history = history[(np.arange(3000) % 30 < 18)]
    model = fitted(history, delay="45min")
    assert report(model)["rmse"] < 0.15
    assert error(model, history) < 0.15


def test_a_delay_of_days_keeps_a_small_state():
    history = data(20_000, 0)
    history.values[:] = np.repeat(history.values[:200], 100, axis=0)
    history = late(history, 100, 5000)[:-50]
    history.values[:, -1] = np.roll(history.values[:, -1], 50)
    model = fitted(history, delay="5000min")
    assert error(model, history) < 0.15
    assert len(Pipeline(model.plant, model).save()) < 100_000


def test_a_wrong_delay_is_warned_of():
    model = fitted(late(data(3000, 0), 30, 45))
    assert "no better than its mean" in " ".join(model.summary["warnings"])


def test_a_mistyped_value_in_the_history_is_named():
    history = data(300, 0)
    assert not fitted(history).summary["warnings"]
    history.values[120, -1] = 500.0
    assert "y = 500 at 1970-01-01T02:00:00Z" in fitted(history).summary["warnings"][0]


@pytest.mark.parametrize("lags", [3, [0, 3]])
def test_lags_find_a_dead_time(lags):
    history, stream = data(600, 0), data(600, 1)
    for samples in (history, stream):
        samples.values[3:, -1] = samples.values[:-3, -1].copy()
        samples.values[:3, -1] = np.nan
    assert error(fitted(history, lags=lags), stream) < 0.12 < 2 < error(fitted(history), stream)


def test_past_values_recover_an_arx_process():
    history, stream = data(1000, 0), data(1000, 1)
    for samples in (history, stream):
        samples.values[:, -1] = lfilter([1], [1, -0.8], samples.values[:, -1] - 50)
    model = fitted(history, past_values=1)
    assert error(model, stream) < 0.11
    np.testing.assert_allclose(list(report(model)["coefficients"].values()), SLOPES, atol=0.02)


def test_past_errors_recover_a_moving_average():
    history, stream = data(2000, 0, noise=0), data(2000, 1, noise=0)
    for seed, samples in enumerate((history, stream)):
        shocks = np.random.default_rng(10 + seed).normal(size=2000)
        samples.values[:, -1] += lfilter([1, 0.8], [1], shocks)
    assert error(fitted(history, past_errors=1), stream) < 1.05
    assert error(fitted(history), stream) > 1.2


def test_the_recursive_update_without_forgetting_is_least_squares():
    samples = data(300, 0)
    model = fitted(
        samples[:100], components=4, recursive=True, memory=1e12, alarm_confidence=1 - 1e-9
    )
    terms = np.column_stack([np.ones(300), samples.values[:, :4]])
    expected = terms[-1] @ np.linalg.lstsq(terms[:-1], samples.values[:-1, -1])[0]
    assert replayed(model, samples[100:])[0]["prediction"][-1] == pytest.approx(expected, abs=1e-9)


def test_the_recursive_update_follows_a_drift_and_shrugs_off_a_typing_error():
    stream = data(2000, 1)
    stream.values[:, -1] += np.linspace(0, 1, 2000) * (1 + stream.values[:, 0])
    stream.values[500, -1] = 5000.0
    errors = [
        error(fitted(data(300, 0), components=4, recursive=r), stream, 501) for r in (True, False)
    ]
    assert errors[0] < 0.13 < 1 < errors[1]


def test_the_stage_predicts_what_the_quadratic_surface_does():
    history, stream = data(400, 0), data(400, 1)
    for samples in (history, stream):
        samples.values[:, -1] += 0.1 * (samples.values[:, :4] @ SLOPES) ** 2
    assert (
        error(fitted(history, quadratic=True), stream) < 0.2 < 0.7 < error(fitted(history), stream)
    )


def test_constraints_hold_on_the_lasting_response_even_while_adapting():
    model = fitted(data(300, 0), constraints=["a + b = 0.5", "c = 2*d"], lags=1, recursive=True)
    stream = data(112, 1)
    stream.values[100:] = [0, 0, 0, 0, np.nan]
    stream.values[104:108, :2] = 1.0
    prediction = replayed(model, stream)[0]["prediction"]
    assert prediction[107] - prediction[103] == pytest.approx(0.5)
    found = report(model)["coefficients"]
    assert (found["a"] + found["b"], found["c"]) == pytest.approx((0.5, 2 * found["d"]))


def test_one_rare_value_raises_the_alarm_and_the_next_clears_it():
    model = fitted(late(data(6000, 0), 60, 30), delay="30min")
    stream = late(data(600, 1), 60, 30)
    stream.values[210, -1] += 2.0
    _, events = replayed(model, stream)
    found = [(e["kind"], e["sample"], e["alarm"], e["tags"]) for e in events]
    assert found == [
        ("raised", 215, "soft_sensor:y", ["y"]),
        ("cleared", 289, "soft_sensor:y", ["y"]),
    ]
    assert events[0]["details"]["measured"] == pytest.approx(stream.values[210, -1], abs=1e-3)


def test_extrapolation_is_a_warning_that_names_the_input():
    stream = data(2000, 1)
    stream.values[1000:1100, 3] += 15
    columns, (raised, cleared) = replayed(fitted(data(500, 0)), stream)
    assert (raised["alarm"], raised["priority"], raised["tags"][0]) == (
        "extrapolation:y",
        "low",
        "d",
    )
    assert (raised["sample"], cleared["sample"]) == (1005, 1119)
    assert np.mean(columns["extrapolation"][:1000] > 1) < 0.01


def test_a_wild_stretch_of_history_does_not_hide_extrapolation():
    history, stream = data(2000, 0), data(50, 1)
    history.values[700:705, 3] += 1000
    stream.values[:, :4] += 12
    assert (replayed(fitted(history), stream)[0]["extrapolation"] > 1).all()


def test_a_live_stage_reports_each_prediction():
    model = fitted(data(100, 0))
    pipeline = Pipeline(model.plant, model, live=True)
    outcome = pipeline.update(data(3, 1))
    assert [report.readings[0].value for _, _, report in outcome.reports] == list(outcome.table[0])
    gauges = {(r.name, r.tag): r.value for _, r in pipeline.readings()}
    assert gauges["soft_sensor_prediction", "y"] == outcome.table[0, -1]
    assert (
        gauges["soft_sensor_lower", "y"] < outcome.table[0, -1] < gauges["soft_sensor_upper", "y"]
    )


def test_unwatched_tags_are_no_inputs_and_run_settings_need_no_new_fit():
    tags = {name: {"watch": name not in ("d", "y")} for name in NAMES}
    plant = Plant.parse({"tags": tags, "stages": {"soft_sensor": {"target": "y"}}})
    model = fit_model(plant, data(100, 0))
    assert list(report(model)["coefficients"]) == ["a", "b", "c"]
    wider = plant.changed(stages={"soft_sensor": {"target": "y", "confidence": 0.99}})
    uppers = [Pipeline(p, model).update(data(1, 1)).table[2, 0] for p in (plant, wider)]
    assert uppers[0] < uppers[1]


@pytest.mark.parametrize(
    ("settings", "change", "words"),
    [
        ({"target": "octane"}, None, "no measured tag 'octane'"),
        ({"target": "Y"}, None, "Did you mean 'y'"),
        ({"target": []}, None, "may not be empty"),
        ({}, (np.s_[:, -1], 7.0), "y is constant at 7"),
        ({}, (np.s_[:, -1], np.nan), "too few laboratory values of y: 0"),
        ({}, (np.s_[6:, -1], np.nan), "too few laboratory values of y: 6"),
        ({"delay": "1d"}, None, "too few laboratory values of y: 0 that are new and have inputs"),
        ({}, (np.s_[:, :-1], 1.0), "nothing to predict from"),
        ({"components": 5}, None, "5 components are too many.*at most 4"),
        ({"components": 10**9}, None, "too many"),
        ({"inputs": ["a", "y"]}, None, "also a target"),
        ({"lags": 5000}, None, "more than 5,000 columns"),
        ({"constraints": ["a * b = 1"]}, None, r"constraints\[0\]: It must be linear"),
        ({"constraints": ["a / 0 = 1"]}, None, "must be linear"),
        ({"constraints": ["e = 1"]}, None, "'e' is not an input"),
        ({"constraints": ["a = 1", "2*a = 1"]}, None, "contradict"),
        ({"constraints": ["a = 1"], "inputs": ["a"]}, None, "leave none"),
    ],
)
def test_bad_input_gets_a_clear_message(settings, change, words):
    history = data(100, 0)
    if change:
        history.values[change[0]] = change[1]
    with pytest.raises(InputError, match=words):
        fitted(history, **settings)

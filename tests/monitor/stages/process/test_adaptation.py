import numpy as np
import pytest
from scipy import linalg

from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from replay.studies import demo
from tests.monitor.contract import TAGS, small_plant_data

ROWS = 6000
T1 = TAGS.index("T1")


def drifting(seed=2):
    """A heat exchanger fouls: T1 rises by 3 K, five of its standard deviations, and T2 falls."""
    stream = small_plant_data(ROWS, seed)
    stream.values[:, [T1, T1 + 1]] += np.outer(np.arange(ROWS) / ROWS, [3.0, -1.0])
    return stream


def watch(stream, adaptation):
    plant = Plant.parse({"sample_period": 1, "false_alarm_rate": 0.001, "adaptation": adaptation})
    model = fit_model(plant, small_plant_data(6000, 1))
    pipeline = Pipeline(model.plant, model)
    return pipeline, pipeline.update(stream)


def test_slow_drift_raises_an_alarm_without_adaptation():
    assert watch(drifting(), None)[1].abnormal[-1000:].all()


def test_slow_drift_is_no_upset_and_is_reported():
    pipeline, outcome = watch(drifting(), {})
    assert outcome.events == []
    sigma = small_plant_data(6000, 1).values[:, T1].std()
    assert pipeline.summary()["adaptation"]["drift"]["T1"] == pytest.approx(3 / sigma, rel=0.1)
    assert outcome.table[pipeline.columns.index("process.drift"), -1] > 4


def test_step_on_top_of_drift_is_caught_and_never_learned():
    stream = drifting()
    stream.values[3000:, TAGS.index("F4")] += 0.5
    pipeline, outcome = watch(stream, {})
    events = [event for event in outcome.events if event.tags[0] == "F4"]
    kinds = [(event.kind, event.category) for event in events]
    assert kinds == [("raised", "process")]
    assert 3000 <= events[0].sample < 3015
    assert abs(pipeline.summary()["adaptation"]["drift"]["F4"]) < 0.5


def test_adaptation_stops_at_max_drift():
    pipeline, outcome = watch(drifting(), {"max_drift": 1.5})
    assert pipeline.summary()["adaptation"]["drift"]["T1"] < 2
    assert outcome.abnormal[-500:].all()


def test_recursive_moments_equal_those_of_the_window_at_no_less_than_the_fitted_spread():
    pipeline = watch(drifting()[:1800], {})[0]
    history, fitted = pipeline.process.model.adaptation.history(), small_plant_data(6000, 1).values
    rows, baseline = history.values[history.usable], history.baseline
    np.testing.assert_allclose(baseline.mean, rows.mean(axis=0))
    covariance = baseline.correlation * np.outer(baseline.scale, baseline.scale)
    ratios = linalg.eigvalsh(np.cov(rows.T), np.cov(fitted.T))
    adapted = linalg.eigvalsh(covariance, np.cov(fitted.T))
    assert ratios.min() < 0.95 < 1.05 < ratios.max()
    np.testing.assert_allclose(adapted, np.maximum(ratios, 1), rtol=0.05)


@pytest.mark.parametrize("window", [400, 1000])
def test_slow_swings_of_a_steady_plant_keep_to_the_false_alarm_rate(window):
    plant = demo.simulator(0)
    model = fit_model(Plant.parse({"adaptation": {"window": window}}), plant.run(3000).samples)
    outcome = Pipeline(model.plant, model).update(plant.run(10_000).samples)
    assert outcome.abnormal.mean() < 0.01


def test_window_that_has_gone_astray_starts_over():
    stream = drifting()
    stream.values[3000:] = small_plant_data(ROWS, 2).values[3000:]  # the exchanger is cleaned
    plant = Plant.parse({"adaptation": {}, "stages": {"cpc": {}, "dynamic": {}, "cusum": {}}})
    model = fit_model(plant, small_plant_data(6000, 1))
    outcome = Pipeline(model.plant, model).update(stream)
    assert outcome.abnormal[3005:3045].all()
    assert outcome.abnormal[3200:].mean() < 0.02

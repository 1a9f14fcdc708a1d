import numpy as np
import pytest

from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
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


def test_slow_drift_raises_nothing_and_is_reported():
    pipeline, outcome = watch(drifting(), {})
    assert outcome.events == []
    sigma = small_plant_data(6000, 1).values[:, T1].std()
    assert pipeline.summary()["adaptation"]["drift"]["T1"] == pytest.approx(3 / sigma, rel=0.1)
    assert outcome.table[pipeline.columns.index("process.drift"), -1] > 4


def test_step_on_top_of_drift_is_caught_and_stays_raised():
    stream = drifting()
    stream.values[3000:, TAGS.index("F4")] += 0.5
    pipeline, outcome = watch(stream, {})
    assert [(e.kind, e.tags[0]) for e in outcome.events] == [("raised", "F4")]
    assert 3000 <= outcome.events[0].sample < 3015
    assert abs(pipeline.summary()["adaptation"]["drift"]["F4"]) < 0.5


def test_adaptation_stops_at_max_drift():
    pipeline, outcome = watch(drifting(), {"max_drift": 1.5})
    assert pipeline.summary()["adaptation"]["drift"]["T1"] < 2
    assert outcome.abnormal[-500:].all()


def test_recursive_moments_equal_those_of_the_window():
    history = watch(drifting()[:1800], {})[0].process.team.adaptation.history()
    rows = history.values[history.usable]
    np.testing.assert_allclose(history.baseline.mean, rows.mean(axis=0))
    np.testing.assert_allclose(history.baseline.correlation, np.corrcoef(rows.T), atol=1e-9)

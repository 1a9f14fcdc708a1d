import numpy as np
import pytest

from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import small_plant_data

PLANT = Plant(sample_period=60)


def history():
    samples = small_plant_data(3000, 1)
    samples.times[:] = samples.times[0] + 60 * (samples.times - samples.times[0])
    return samples


def spoiled():
    samples = history()
    samples.values[450:650, 5] += 4  # across the edge of a fold
    samples.values[1200:1400] = samples.values[2200:2300] = 0.0
    samples.values[1800, 2] = 1e9
    return samples


def detection(model, column=5):
    stream = history()[:1000]
    stream.values[:] = small_plant_data(1000, 2).values
    stream.values[500:, column] += 1.5
    abnormal = Pipeline(model.plant, model).update(stream).abnormal
    assert abnormal[:500].mean() < 0.03
    return abnormal[500:].mean()


def test_clean_history_loses_no_row_and_gets_no_warning():
    summary = fit_model(PLANT, history()).summary
    assert (summary["left_out"], summary["warnings"]) == ([], [])
    assert 0 < summary["expected"]["false_alarm_rate"] <= 0.01
    assert summary["expected"]["alarms_per_day_at_most"] > summary["expected"]["alarms_per_day"]


def test_upsets_shutdowns_and_spikes_are_named_and_left_out():
    periods = fit_model(PLANT, spoiled()).summary["left_out"]
    assert [period["kind"] for period in periods] == ["upset", "shutdown", "spike", "shutdown"]
    assert [period["row"] for period in periods] == pytest.approx([450, 1200, 1800, 2200], abs=10)
    assert [period["rows"] for period in periods] == pytest.approx([200, 200, 1, 100], abs=20)
    assert (periods[0]["tags"][0], periods[2]["tags"][0]) == ("T1", "F3")


def test_spoiled_history_detects_as_well_as_clean_history_only_if_robust():
    assert detection(fit_model(PLANT, spoiled())) > 0.95
    assert detection(fit_model(PLANT.changed(robust=False), spoiled())) < 0.5


def test_erratic_tags_do_not_blind_the_steady_ones():
    samples, rng = history(), np.random.default_rng(0)
    for column, start in zip((5, 6, 7), (100, 1100, 2100), strict=True):
        samples.values[start : start + 400, column] += 30 * rng.normal(size=400).cumsum()
    model = fit_model(PLANT.changed(stages={"cpc": {}, "dynamic": {}, "cusum": {}}), samples)
    assert any("rough" in warning for warning in model.summary["warnings"])
    assert detection(model, column=3) > 0.95


def test_short_history_says_how_much_would_do():
    summary = fit_model(PLANT, history()[:200]).summary
    assert not summary["expected"]["enough_history"]
    assert "give it 500 (8.33 h) or more" in summary["warnings"][-1]


@pytest.mark.parametrize("stages", [None, {"dynamic": {}}])
def test_what_comes_again_and_again_is_no_upset(stages):
    samples = history()
    samples.values[np.arange(3000) % 300 < 40, 5] += 4  # a regeneration
    summary = fit_model(PLANT.changed(stages=stages), samples).summary
    assert summary["left_out"] == []
    assert summary["reference"][""]["why"]


def test_model_that_can_see_next_to_nothing_says_so():
    summary = fit_model(PLANT.changed(limit_margin=1000), history()).summary
    assert any("can see next to nothing" in warning for warning in summary["warnings"])

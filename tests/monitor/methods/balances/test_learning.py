import numpy as np
import pytest
from scipy.signal import lfilter

from monitor.core.errors import InputError
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from tests.monitor.methods.balances.plants import BYPASS, FLOWS, bypass, feed, go_on, readings

SIGMAS = np.array([2.0, 1.0, 0.5, 1.0, 0.8, 1.5])
TRUTH = np.array(list(FLOWS.values()))
ALONE = {"reconcile": {"period": 1}}


def learned(samples, key="sigma", **keys):
    model = fit_model(bypass(ALONE, tag={}, **keys), samples)
    found = model.learned["stages"]["reconcile"][key]
    return np.array([found[tag] for tag in samples.tags])


def lingering(rows, seed, correlations):
    samples = readings(rows, seed, sigma=SIGMAS)
    for j, r in enumerate(correlations):
        errors = lfilter([np.sqrt(1 - r * r)], [1, -r], samples.values[:, j] - TRUTH[j])
        samples.values[:, j] = TRUTH[j] + errors
    return samples


def test_neither_biases_nor_throughput_nor_spikes_inflate_a_sigma():
    samples, rng = readings(4000, sigma=SIGMAS, F1=20), np.random.default_rng(1)
    samples.values[:] += np.outer(0.05 * rng.normal(size=4000) + (np.arange(4000) > 900), TRUTH)
    samples.values[2000:, 3] += 10
    samples.values[::500, 4] = 1e6
    samples.values[rng.random(samples.values.shape) < 0.02] = np.nan
    np.testing.assert_allclose(learned(samples), SIGMAS, rtol=0.15)


def test_meters_that_look_alike_get_sigmas_of_their_own():
    samples = readings(5000, truth={"F1": 100.0, "F2": 64.0, "F3": 36.0}, sigma=[2, 1, 0.5])
    samples.values[:, :2] += np.random.default_rng(1).normal(0, 4, (5000, 1))
    found = learned(
        samples, tags={tag: {} for tag in samples.tags}, balances={"a": BYPASS["split"]}
    )
    np.testing.assert_allclose(found, [2, 1, 0.5], rtol=0.3)


def test_throughput_inflates_no_sigma_in_a_nonlinear_balance():
    samples = readings(400, truth={"a": 0.0, "b": 0.0, "c": 0.0})
    a, b = np.random.default_rng(1).uniform(10, 40, (2, 400))
    samples.values[:] += np.column_stack([a, b, np.sqrt(a * a + b * b)])
    tags = {tag: {} for tag in "abc"}
    found = learned(samples, tags=tags, balances={"e": "sqrt(a * a + b * b) = c"})
    assert found**2 @ [0.5, 0.5, 1] == pytest.approx(2, rel=0.25)


def test_each_meter_gets_its_own_serial_correlation():
    correlations = [0.8, 0.0, 0.0, 0.0, 0.0, 0.5]
    samples = lingering(6000, 2, correlations)
    # The balances see too little of F3 to set it apart from the others.
    found = learned(samples, "correlation")
    np.testing.assert_allclose(np.delete(found, 2), np.delete(correlations, 2), atol=0.1)
    np.testing.assert_allclose(learned(samples), SIGMAS, rtol=0.2)


@pytest.mark.parametrize("r", [0.5, 0.8])
def test_learning_serial_correlation_ends_a_stream_of_false_flags(r):
    plant = bypass(tags={tag: {"sigma": s} for tag, s in zip(FLOWS, SIGMAS, strict=True)})
    model, stream = fit_model(plant, lingering(2000, 3, [r] * 6)), lingering(5000, 4, [r] * 6)

    def flags(pipeline, samples):
        return sum(
            event.kind in ("raised", "suppressed") for event in feed(pipeline, samples).events
        )

    # With no model, errors that linger for long are seen to scatter little, and so to stand still.
    assert (flags(Pipeline(plant), stream[:2000]) > 5) == (r < 0.7)
    assert flags(Pipeline(plant, model), stream) <= 2


def test_a_standing_loss_is_learned_unless_told_otherwise():
    history = readings(500, F4=-5, F6=-5)
    model = fit_model(bypass(), history)
    assert "upper (+5" in model.summary["warnings"][0].replace("+4.9", "+5")
    assert go_on(Pipeline(model.plant, model), 200, F4=-5, F6=-5) == []
    model = fit_model(bypass({"bayes": {"period": 1, "offsets": False}}), history)
    assert go_on(Pipeline(model.plant, model), 200, F4=-5, F6=-5) == [("raised", "leak:upper")]


def test_a_meter_that_was_biased_in_history_is_not_taken_for_normal():
    model = fit_model(bypass(), readings(500, F2=6))
    (warning,) = model.summary["warnings"]
    assert warning.startswith("F2 seems biased")
    assert go_on(Pipeline(model.plant, model), 200) == []


def test_a_sigma_that_is_too_small_is_pointed_out():
    model = fit_model(bypass(), readings(1000, sigma=[1, 1, 1, 3, 1, 1]))
    assert "larger sigma than the plant file for F4" in model.summary["warnings"][0]


def test_a_meter_with_no_history_is_named():
    with pytest.raises(InputError, match="fewer than 20 readings of F3"):
        learned(readings(100, F3=np.nan))


def test_a_model_outlasts_a_new_period_but_not_a_new_balance():
    model = fit_model(bypass(tag={}), readings(100))
    Pipeline(bypass({"reconcile": {"period": 30}, "bayes": {"size": 3}}, tag={}), model)
    with pytest.raises(InputError, match="balances"):
        Pipeline(bypass(tag={}, balances=BYPASS | {"upper": "F2 = 2 * F4"}), model)

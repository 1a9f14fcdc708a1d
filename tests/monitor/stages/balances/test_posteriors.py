import pickle

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import StageContract
from tests.monitor.methods.balances.plants import bypass, column, feed, readings


class TestSampling(StageContract):
    stages = {"reconcile": {"method": "bayes", "period": 30, "draws": 2000}}


def stages(method, **more):
    return {"reconcile": {"period": 1, "method": method, **more}}


def replayed(plant, samples):
    pipeline = Pipeline(plant)
    outcome = feed(pipeline, samples)
    return lambda name: column(pipeline, outcome, f"reconcile.{name}")


def test_posterior_agrees_with_least_squares_and_leaves_out_a_flagged_meter():
    found = replayed(bypass(stages("bayes")), readings(8, F2=15))
    assert found("F2")[-1] == pytest.approx(64, abs=2.5)
    np.testing.assert_allclose(found("F2.posterior_mean"), found("F2"), atol=0.05)
    np.testing.assert_allclose(found("F2.posterior_sigma"), found("F2.sigma"), atol=0.04)
    width = found("F2.posterior_high") - found("F2.posterior_low")
    np.testing.assert_allclose(width, 3.92 * found("F2.sigma"), rtol=0.07)


def test_robust_distrusts_a_meter_in_the_first_period():
    found = replayed(bypass(stages("robust")), readings(1, F2=15))
    assert found("F2.posterior_weight")[0] < 0.01 < 0.8 < found("F1.posterior_weight")[0]
    assert abs(found("F2.posterior_mean")[0] - 64) < 2 < found("F2")[0] - 64


def test_shapes_follow_the_readings_and_an_estimate_stands_in_for_a_meter():
    tags = {
        "lab": {"sigma": 0.5, "distribution": "lognormal"},
        "dose": {"prior": {"uniform": [0, 2]}},
        "loss": {"measured": False, "prior": {"triangular": [0, 3, 6]}},
        "sum": {"measured": False},
    }
    table = {"tags": tags, "balances": {"a": "lab + dose + loss = sum"}, "stages": stages("bayes")}
    found = replayed(Plant.parse(table), readings(1, truth={"lab": 0.5, "dose": 7}, sigma=0))
    assert 0 < found("lab.posterior_low")[0] < 0.1
    assert 6 <= found("dose.posterior_low")[0] < found("dose.posterior_high")[0] <= 8
    assert np.isnan(found("sum")[0])
    assert found("sum.posterior_mean")[0] == pytest.approx(10.5, abs=0.1)


def test_priors_that_do_not_meet_give_no_posterior_and_say_so():
    plant = bypass(stages("bayes"), tag={"sigma": 1.0, "distribution": "uniform"})
    found = replayed(plant, readings(1, F2=15))
    assert found("posterior_poor")[0] == 1
    assert np.isnan(found("F1.posterior_mean")[0])
    assert np.isfinite(found("F1")[0])


def test_live_work_is_put_off_and_gives_what_replay_gives():
    plant, samples = bypass(stages("robust", draws=2000)), readings(3)
    samples.values[2] = np.nan
    found, pipeline = replayed(plant, samples), Pipeline(plant, live=True)
    outcome = feed(pipeline, samples)
    assert np.isnan(column(pipeline, outcome, "reconcile.F1.posterior_mean")).all()
    later = [report.readings for _, _, report in outcome.reports if callable(report.readings)]
    *_, second, third = (pickle.loads(pickle.dumps(work))() for work in later)
    assert len(second) == 6 * 5 + 3
    for name, value, _, tag in second:
        assert value == found(f"{tag}.{name}" if tag else name)[1]
    assert not third


def test_too_many_draws_are_refused_at_once():
    tags = {f"F{i}": {"sigma": 1} for i in range(200)}
    table = {"tags": tags, "balances": {"a": "F1 = F2"}, "stages": stages("bayes", draws=10**6)}
    with pytest.raises(InputError, match=r"stages\.reconcile: .*at most 500,000 draws"):
        Pipeline(Plant.parse(table))

import json

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.methods.latent.divergence import Scatter, diverge
from monitor.methods.latent.powers import Powers, Sums, sum_powers
from monitor.methods.multivariate.baseline import Baseline
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import StageContract, run


class TestShewhart(StageContract):
    stages = {"shewhart": {}}


class TestShewhartOnScores(StageContract):
    stages = {"shewhart": {"on": "scores", "centre": "median", "subgroup": 4}}


class TestVariability(StageContract):
    stages = {"variability": {"components": 3}}


class TestPowerSums(StageContract):
    stages = {"cusum": {"powers": [1, 2, 3, 4]}}


def paired(rows, seed, correlation=0.8, tags=6):
    """Tags of mean 0 and variance 1, of which the first two are correlated."""
    values = np.random.default_rng(seed).normal(size=(rows, tags))
    values[:, 1] = correlation * values[:, 0] + np.sqrt(1 - correlation**2) * values[:, 1]
    return Samples(tuple(f"x{j}" for j in range(tags)), np.arange(rows) * SECOND, values)


def watch(stages, history, stream):
    model = fit_model(Plant.parse({"sample_period": 1, "stages": stages}), history)
    pipeline = Pipeline(model.plant, model)
    events, table, abnormal = run(pipeline, stream, 4096)
    raised = [event for event in map(json.loads, events) if event["kind"] == "raised"]
    return dict(zip(pipeline.columns, table, strict=True)), abnormal, raised


@pytest.mark.parametrize(("tags", "correlation"), [(2, 0.0), (6, -0.8), (6, 0.0), (30, 0.0)])
def test_variability_catches_a_change_of_correlation_alone(tags, correlation):
    # False alarms come a window at a time, so their rate needs a long stream.
    history, stream = paired(4000, 0, tags=tags), paired(31_000, 1, tags=tags)
    stream.values[30_000:] = paired(1000, 2, correlation, tags).values
    _, abnormal, raised = watch({"variability": {}}, history, stream)
    assert abnormal[:30_000].mean() < 0.02
    assert abnormal[30_050:].mean() > 0.9
    assert sorted(raised[-1]["details"]["variability"]["tags"]) == ["x0", "x1"]
    assert watch({"shewhart": {}}, history, stream)[1][30_000:].mean() < 0.03


def test_the_divergence_equals_its_definition_even_after_a_spike():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(130, 5))
    scores[60] = 1e3
    found = diverge(scores[40:], Scatter.holding(scores[:40], 3))[:2, -1]
    covariance = np.cov(scores[-40:].T)
    main, each = covariance[:3, :3], np.diag(covariance)
    expected = np.trace(main + np.linalg.inv(main)) / 2 - 3, (each + 1 / each - 2).max() / 2
    np.testing.assert_allclose(found, 40 * np.array(expected), rtol=1e-4)


def test_n_times_the_divergence_has_the_mean_of_its_chi_square():
    scores = np.random.default_rng(0).normal(size=(100_000, 4))
    assert diverge(scores, Scatter.holding(scores[-200:], 4))[0].mean() == pytest.approx(
        10, rel=0.08
    )


def test_a_tag_out_of_service_is_no_change_of_variability():
    stream = paired(4000, 1)
    stream.values[:, 1] = np.nan
    assert watch({"variability": {}}, paired(4000, 0), stream)[1].mean() < 0.03


def test_power_sums_equal_their_definition_and_the_papers_moments():
    values = np.random.default_rng(0).normal(size=(400_000, 1))
    model = Powers.fit(values, Baseline.fit(values, np.array([True])), [1, 2, 3, 4], 20)
    np.testing.assert_allclose(model.expected[:, 0], [0, 1, 0, 3], atol=0.03)
    np.testing.assert_allclose(model.variance[:, 0], [1, 2, 15, 96], rtol=0.05)
    forward, backward = sum_powers(values[:47], model, Sums.empty(model))[:, :, 0, -1]
    steps = ((values[:47] - model.mean) / model.scale) ** [1, 2, 3, 4] - model.expected.T
    spread = (model.variance * model.correlation_time)[:, 0]
    last = {k: np.abs(steps[-k:].sum(axis=0)) / np.sqrt(k * spread) for k in (5, 7, 10, 20)}
    np.testing.assert_allclose(forward, last[7])
    np.testing.assert_allclose(backward, np.max([last[5], last[10], last[20]], axis=0))


def test_the_second_power_catches_more_spread_that_the_plain_cusum_misses():
    history, stream = paired(4000, 0), paired(2000, 1)
    stream.values[1000:, 3] *= 1.6
    stages = {"cusum": {"powers": [2], "direction": "backward"}}
    columns, abnormal, raised = watch(stages, history, stream)
    assert "cusum.forward2" not in columns
    assert abnormal[1080:].mean() > 0.95
    assert raised[-1]["details"]["cusum"]["sums"] == {"backward2": "x3"}
    assert watch({"cusum": {}}, history, stream)[1][1080:].mean() < 0.4


@pytest.mark.parametrize(
    ("settings", "centre"),
    [
        ({}, 1.0),
        ({"centre": "median"}, np.log(2)),
        ({"centre": "target", "targets": {"x2": 1.2}}, 1.2),
    ],
)
def test_shewhart_centres_on_the_mean_the_median_or_a_target(settings, centre):
    history, stream = paired(4000, 0), paired(20, 1)
    history.values[:, 2] = np.random.default_rng(2).exponential(size=4000)
    stream.values[:, 2] = 20.0
    details = watch({"shewhart": settings}, history, stream)[2][0]["details"]["shewhart"]
    assert details["tag"] == "x2"
    assert details["centre"] == pytest.approx(centre, abs=0.06)
    assert details["centre"] + details["departure"] == pytest.approx(20, abs=1e-3)


def test_shewhart_on_scores_sees_a_broken_relation_that_no_tag_shows():
    history, stream = paired(4000, 0, 0.98), paired(200, 1, 0.98)
    stream.values[:, :2] += [0.6, -0.6]
    on_scores = {"shewhart": {"on": "scores", "components": 6}}
    assert watch(on_scores, history, stream)[1].mean() > 0.9
    assert watch({"shewhart": {}}, history, stream)[1].mean() < 0.1


def test_a_subgroup_finds_a_smaller_shift():
    history, stream = paired(4000, 0), paired(300, 1)
    stream.values[:, 4] += 1.5
    found = [watch({"shewhart": {"subgroup": n}}, history, stream)[1].mean() for n in (1, 10)]
    assert found[0] < 0.2 < 0.85 < found[1]


def test_all_charts_share_one_false_alarm_rate():
    stages = {"shewhart": {}, "variability": {}, "cusum": {"powers": [1, 2, 3, 4]}}
    assert 0.002 < watch(stages, paired(20_000, 0), paired(60_000, 1))[1].mean() < 0.015


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ({"shewhart": {"centre": "target"}}, "Give the targets"),
        ({"shewhart": {"targets": {"x1": 1}}}, 'Set centre = "target"'),
        ({"shewhart": {"centre": "target", "targets": {"x11": 1}}}, "Unknown tag 'x11'"),
        ({"shewhart": {"on": "scores", "components": 7}}, "only 6 components"),
        ({"variability": {"components": 7}}, "only 6 components"),
        ({"variability": {"components": 6, "window": 10}}, "need a window of 12"),
        ({"cusum": {"powers": [5]}}, r"powers\[0\]"),
    ],
)
def test_bad_settings_get_a_clear_message(stages, words):
    with pytest.raises(InputError, match=words):
        watch(stages, paired(400, 0), paired(10, 1))

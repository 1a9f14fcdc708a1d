import numpy as np
import pytest

from monitor.methods.expected.learning import learn
from monitor.methods.expected.regions import Regions
from monitor.methods.expected.regression import Factors, Regressions, factorise, predict


@pytest.mark.parametrize("used", [0b111, 0b101, 0b010, 0])
def test_prediction_is_the_conditional_normal_of_the_predictors_in_use(used):
    rng = np.random.default_rng(0)
    root, means = rng.normal(size=(4, 4)), rng.normal(size=4)
    covariance = root @ root.T
    regions = Regions(np.ones(1), means[None], covariance[None])
    model = Regressions.of([([(0, 0.0)] * 3, regions)])
    inputs, factors = np.zeros((1, 8)), Factors.unset(model)
    inputs[0, :3] = means[:3] + 0.1 * root[:3, 0]  # so near that the scatter is not widened
    factorise(model, factors, 0, used)
    kept = [a for a in range(3) if used >> a & 1]
    slopes = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept, 3])
    mean = means[3] + slopes @ (inputs[0, kept] - means[kept])
    variance = covariance[3, 3] - slopes @ covariance[kept, 3]
    assert predict(model, factors, 0, inputs) == pytest.approx((mean, variance**0.5))


def test_curve_gets_regions_and_a_shared_season_predicts_nothing():
    rng = np.random.default_rng(0)
    x, season = rng.uniform(-2, 2, 4000), np.linspace(0, 3, 4000)
    noise = rng.normal(size=(4, 4000))
    values = np.column_stack([x, np.exp(x) + 0.05 * noise[0], season + noise[1], season + noise[2]])
    model = learn(values, np.arange(4), 0.01, steady=False)
    assert [model.predictors(j) for j in range(4)] == [[1], [0], [], []]
    assert model.limits.own_past.tolist() == [False, False, True, True]
    assert model.limits.scatter[1] * model.scale[1] < 0.1  # a straight line leaves 0.8

import numpy as np
import pytest
from scipy import linalg, signal, stats

from monitor.methods.multivariate.baseline import Baseline
from monitor.methods.multivariate.cusum import correlation_time
from monitor.methods.multivariate.dynamic import Predictor, regress
from monitor.methods.multivariate.pca import Projection, project, spe_limit
from monitor.methods.multivariate.tracking import Filter, Prepared, Tracker
from monitor.stages.history import History


def correlated(rows, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, 3)) @ np.random.default_rng(9).normal(size=(3, 6))
    return 100 + values + 0.2 * rng.normal(size=(rows, 6))


def with_holes(values, share, seed=1):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


def test_moments_of_whole_rows_are_the_usual_ones():
    values = correlated(500)
    baseline = Baseline.fit(values, np.ones(6, bool))
    np.testing.assert_allclose(baseline.mean, values.mean(axis=0))
    np.testing.assert_allclose(baseline.scale, values.std(axis=0, ddof=1))
    np.testing.assert_allclose(baseline.correlation, np.corrcoef(values.T), atol=1e-12)


def test_missing_cells_do_not_blur_a_near_exact_relation():
    values = correlated(2000)
    values[:, 5] = values[:, 0] + 1e-3 * np.random.default_rng(3).normal(size=2000)
    whole, holed = (Baseline.fit(v, np.ones(6, bool)) for v in (values, with_holes(values, 0.15)))
    np.testing.assert_allclose(holed.components[0], whole.components[0], rtol=0.1)


def test_scores_of_a_row_with_missing_tags_give_the_t2_of_those_present():
    baseline = Baseline.fit(correlated(500), np.ones(6, bool))
    rows = with_holes(correlated(40, seed=4), 0.3)
    scores, _ = project(rows, Projection.of(baseline))
    for row, score in zip(baseline.scaled(rows), scores, strict=True):
        there = ~np.isnan(row)
        expected = row[there] @ np.linalg.solve(
            baseline.correlation[np.ix_(there, there)], row[there]
        )
        assert (score**2 / baseline.components[0]).sum() == pytest.approx(expected)


def test_shares_are_the_variance_left_in_each_score():
    baseline = Baseline.fit(correlated(20_000), np.ones(6, bool))
    rows = correlated(20_000, seed=4)
    rows[:, [1, 4]] = np.nan
    scores, shares = project(rows, Projection.of(baseline))
    np.testing.assert_allclose(scores.var(axis=0) / baseline.components[0], shares[0], rtol=0.06)


@pytest.mark.parametrize("eigenvalues", [np.linspace(1, 0.1, 12), np.array([1.0, *[0.02] * 100])])
def test_spe_limit_is_exceeded_about_as_often_as_stated(eigenvalues):
    spe = np.random.default_rng(0).normal(size=(50_000, len(eigenvalues))) ** 2 @ eigenvalues
    assert 0.005 < (spe > spe_limit(eigenvalues, 0.01)).mean() < 0.02


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_correlation_time_of_a_first_order_process(memory):
    series = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=200_000))
    assert correlation_time(series) == pytest.approx((1 + memory) / (1 - memory), rel=0.1)


def test_filter_gives_the_exact_likelihood_of_the_cells_present():
    """The T²s must add up to the Mahalanobis distance of all present cells under the model."""
    size, rows = 3, 9
    step = np.array([[0.7, 0.2, 0.0], [0.0, 0.5, 0.3], [0.1, 0.0, 0.8]])
    noise = np.array([[1.0, 0.5, 0.2], [0.5, 1.0, 0.4], [0.2, 0.4, 1.0]])
    lag = [linalg.solve_discrete_lyapunov(step, noise)]
    lag += [np.linalg.matrix_power(step, k) @ lag[0] for k in range(1, rows)]
    whole = np.block(
        [[lag[i - j] if i >= j else lag[j - i].T for j in range(rows)] for i in range(rows)]
    )
    newest_first = np.block(
        [[lag[j - i] if j >= i else lag[i - j].T for j in range(3)] for i in range(3)]
    )
    fitted = regress(newest_first, 10**12, size)
    model = Predictor(np.arange(size), np.zeros(size), np.ones(size), *fitted, np.ones(size))
    cells = stats.multivariate_normal(cov=whole).rvs(random_state=0).reshape(rows, size)
    cells[[0, 2, 3, 3, 4, 7], [1, 0, 0, 2, 0, 1]] = np.nan
    prepared, out = (
        Prepared.of(model, np.ones((3, size + 1)), np.full(3, np.inf)),
        np.empty((6, rows)),
    )
    Tracker(prepared, Filter.fresh(model)).kernel.run(cells, out, np.zeros((0, 0)))
    there = ~np.isnan(cells.ravel())
    present = cells.ravel()[there]
    assert out[0].sum() == pytest.approx(
        present @ np.linalg.solve(whole[np.ix_(there, there)], present)
    )


def test_lags_do_not_reach_across_a_gap():
    values = np.tile([[1.0], [2.0], [np.nan]], (50, 1))
    history = History(("a",), np.arange(150), values, np.ones(1, bool))
    assert history.lagged_covariance(1)[1] == 50

"""Filling missing cells, against NumPy's solution of the same equations."""

import numpy as np
import pytest

from monitor.methods.multivariate.missing import Transform


@pytest.mark.parametrize("size", [2, 23, 24, 25, 71, 130])
def test_any_number_of_missing_cells_gives_the_conditional_mean_and_its_share(size):
    rng = np.random.default_rng(size)
    mixing, matrix = rng.normal(size=(2, size, size))
    precision = mixing @ mixing.T / size + np.eye(size)
    variances = np.diag(matrix.T @ np.linalg.inv(precision) @ matrix).copy()
    rows = rng.normal(size=(size, size))
    for row, count in zip(rows, rng.permutation(size), strict=True):
        row[rng.permutation(size)[:count]] = np.nan
    scaling = np.arange(size), np.zeros(size), np.ones(size)
    products, shares = Transform(scaling, precision, matrix, variances, 0.0).of(rows)
    for row, product, share in zip(rows, products, shares, strict=True):
        absent, filled = np.isnan(row), np.nan_to_num(row)
        spread = np.linalg.inv(precision[np.ix_(absent, absent)])
        filled[absent] = -spread @ precision[absent] @ filled
        lost = np.diag(matrix[absent].T @ spread @ matrix[absent])
        np.testing.assert_allclose(product, filled @ matrix, atol=1e-9)
        np.testing.assert_allclose(share, 1 - lost / variances, atol=1e-9)

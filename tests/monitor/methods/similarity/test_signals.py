import numpy as np
import pytest

from monitor.methods.similarity.changes import Changes
from monitor.methods.similarity.learning import learn
from tests.monitor.methods.similarity.oracle import PlainSimilarity


@pytest.mark.parametrize("size", [1, 8, 11])
def test_statistics_and_limits_are_those_of_plain_numpy(size):
    rng = np.random.default_rng(size)
    values = rng.normal(size=(2400, 3)) @ rng.normal(size=(3, size))
    values += 0.3 * rng.normal(size=values.shape)
    learned, rows = learn(values[:1200], np.arange(size)), values[1200:]
    rows[400:700, 0] += 15
    rows[800:, -1] *= np.linspace(8, 30, 400)
    rows[rng.random(rows.shape) < 0.03] = rows[:3, 0] = rows[150:160, -1] = rows[200] = np.nan
    changes, plain = Changes(learned, 10, 1.0), PlainSimilarity(learned)
    score, largest = np.empty((1, 1)), np.zeros(7)
    for row in rows:
        changes.advance(row[None], score, 0, 1)
        np.testing.assert_allclose(score[0], plain.update(row), atol=1e-9)
        np.testing.assert_allclose(changes.signals.statistics, plain.statistics, atol=1e-9)
        largest = np.maximum(largest, np.abs(plain.statistics).max(axis=1))
    np.testing.assert_allclose(changes.limits.current, plain.limits)
    assert (largest > 0.5).all()
    assert (plain.limits > learned.relations.limits).any()

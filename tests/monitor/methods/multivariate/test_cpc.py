import numpy as np
import pytest

from monitor.methods.multivariate.cpc import Window, sliding
from tests.monitor.methods.multivariate.oracle import cpc_of_window

LENGTH = 50
EIGENVALUES = np.array([5.0, 2.0, 1.0, 0.3, 1e-3, 1e-8])


class Slider:
    def __init__(self, rng):
        self.rng = rng
        self.past = self.draw(LENGTH)
        first, limits = Window.holding(self.past), np.ones(len(EIGENVALUES))
        self.reference = first.products
        self.window, self.slide = sliding(first, self.reference, EIGENVALUES, 0.7, limits)

    def draw(self, rows):
        return self.rng.normal(size=(rows, len(EIGENVALUES))) * np.sqrt(EIGENVALUES)

    def check(self, scores, rows):
        """Slide over the scores, and compare some of their rows with recomputation."""
        self.slide.run(scores, np.ones_like(scores), out := np.empty((3, len(scores))))
        joined = np.vstack([self.past, scores])
        for row in rows:
            window = joined[row + 1 : row + 1 + LENGTH]
            t2, count = cpc_of_window(window, self.reference / (LENGTH - 1), EIGENVALUES, 0.7)
            assert (out[0, row], out[2, row]) == (pytest.approx(t2, rel=1e-9), count), row
        self.past = joined[-LENGTH:]


def test_every_step_equals_recomputation():
    slider = Slider(np.random.default_rng(1))
    scores = slider.draw(1200)
    scores[400:600, 3] += 2
    slider.check(scores, range(1200))


def test_ten_million_samples_with_a_spike_and_a_flat_stretch_still_match_recomputation():
    slider, size = Slider(np.random.default_rng(2)), 250_000
    for block in range(40):
        scores, rows = slider.draw(size), [size - 1]
        if block == 13:
            scores[1234] = 1e9
            rows += range(1234 + LENGTH, 1400)  # from the first window without it
        if block == 27:
            scores[5000:9000] = scores[5000]
            rows += [*range(5000, 5100), *range(8950, 9100)]
        slider.check(scores, rows)
    scale = np.sqrt(np.outer(EIGENVALUES, EIGENVALUES))
    products = slider.past.T @ slider.past
    np.testing.assert_allclose(slider.window.products / scale, products / scale, atol=1e-9)

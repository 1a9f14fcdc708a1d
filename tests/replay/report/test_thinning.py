from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from monitor.core.times import SECOND
from replay.report.charts import numbers
from replay.report.thinning import Envelope, Spans


@given(st.integers(1, 3000), st.integers(2, 40), st.lists(st.floats(0, 1), max_size=6))
def test_each_bin_has_its_extremes_however_the_stream_is_cut(rows, most, cuts):
    rng = np.random.default_rng(rows)
    table, times = rng.standard_cauchy((2, rows)), np.arange(rows) * SECOND
    table[rng.random(table.shape) < 0.3] = np.nan
    envelope = Envelope(2, most)
    for start, stop in pairwise([0, *sorted(int(cut * rows) for cut in cuts), rows]):
        envelope.add(times[start:stop], table[:, start:stop])
    width, points = envelope.width, envelope.points(1.0)[1]
    bins = [table[:, start : start + width] for start in range(0, rows, width)]
    extremes = [np.fmin, np.fmax] if width > 1 else [np.fmax]
    wanted = [extreme.reduce(part, axis=1) for part in bins for extreme in extremes]
    np.testing.assert_array_equal(points, np.transpose(wanted))
    assert len(bins) <= most + 1


def test_no_line_crosses_a_gap():
    envelope = Envelope(1, 100)
    envelope.add(np.array([0, 1, 2, 500, 501]) * SECOND, np.ones((1, 5)))
    assert numbers(envelope.points(1.0)[1][0]) == [1, 1, 1, None, 1, 1]


@given(st.lists(st.tuples(st.integers(0, 10_000), st.integers(0, 20)), min_size=1, max_size=200))
def test_joined_spans_still_cover_every_one(stretches):
    spans = Spans(most=10)
    for start, length in stretches:
        spans.add(start, start + length)
    joined = spans.joined()
    assert len(joined) <= 10
    for start, length in stretches:
        assert any(low <= start and start + length <= high for low, high in joined)


def test_marked_samples_join_across_blocks():
    spans, times = Spans(), np.arange(8) * SECOND
    chosen = np.array([0, 0, 1, 1, 1, 0, 0, 1], bool)
    spans.mark(times[:4], chosen[:4], 1.0)
    spans.mark(times[4:], chosen[4:], 1.0)
    assert spans.joined() == [[2000, 5000], [7000, 8000]]

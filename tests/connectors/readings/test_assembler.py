import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from connectors.readings.assembler import Assembler
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant import Plant

AGES = {"A": 1000, "B": 25, "C": 10}
PLANT = Plant.parse({"tags": {tag: {"max_age": age} for tag, age in AGES.items()}})
READINGS = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 2)), min_size=1, unique=True)


def by_definition(readings, time, column):
    """The first reading up to a quarter period late, or else the last before, while it is fresh."""
    own = [t for t, c in readings if c == column]
    chosen = [t for t in own if time <= t <= time + 2.5][:1] or [t for t in own if t < time][-1:]
    return chosen[0] if chosen and time - chosen[0] <= [*AGES.values()][column] else np.nan


@given(READINGS.map(sorted), st.lists(st.integers(0, 200)).map(sorted))
def test_samples_follow_the_definition_however_the_work_is_cut(readings, cuts):
    seconds, columns = np.array(readings).T
    times = seconds * SECOND
    assembler = Assembler(PLANT, list(AGES), 10)
    assembler.start(int(times[0]), np.array([0]))
    last, blocks = assembler.due(int(times[-1])), []
    left = np.ones(len(times), bool)
    for until in [*(min(cut * SECOND, last) for cut in cuts), last]:
        before = assembler.next
        blocks += assembler.build((columns[left], times[left], seconds[left] * 1.0), until)
        if assembler.next != before:
            left &= times > assembler.next - 10 * SECOND
    samples = Samples.join(blocks)
    grid = range(10 * int(np.ceil(seconds[0] / 10 - 0.25)), last // SECOND + 1, 10)
    assert (samples.times // SECOND).tolist() == list(grid)
    expected = [[by_definition(readings, time, column) for column in range(3)] for time in grid]
    np.testing.assert_array_equal(samples.values, expected)

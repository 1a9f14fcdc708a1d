import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import TAGS, assert_same, run, small_plant_data

STOPPING = Plant.parse({"sample_period": 1, "when": "F1 + F2 > 5", "settle": "40s"})
GRADES = {"grade": {"states": {"A": 1, "B": 2}}}
GRADED = Plant.parse(
    {"sample_period": 1, "mode": "grade", "settle": 10, "tags": {t: {} for t in TAGS} | GRADES}
)


def with_stop(rows, seed):
    samples = small_plant_data(rows, seed)
    samples.values[200:400] = 0.0
    samples.values[400:430] *= np.linspace(0.5, 1, 30)[:, None]
    return samples


def with_grades(grades, seed):
    samples = small_plant_data(len(grades), seed)
    samples.values[:, 5] += 20 * grades
    return Samples((*TAGS, "grade"), samples.times, np.column_stack([samples.values, grades]))


def summary(outcome):
    return [(event.kind, event.alarm, event.sample) for event in outcome.events]


@pytest.fixture(scope="module")
def stopping():
    return fit_model(STOPPING, with_stop(3000, 1))


@pytest.fixture(scope="module")
def graded():
    return fit_model(
        GRADED, with_grades(np.repeat([1.0, 2.0, 1.0, 3.0], [1500, 2500, 1000, 20]), 1)
    )


def test_shutdown_and_settling_are_neither_learned_nor_watched(stopping):
    assert (stopping.summary["not_running"], stopping.summary["left_out"]) == (240, [])
    outcome = Pipeline(stopping.plant, stopping).update(with_stop(600, 2))
    assert outcome.events == []
    assert np.flatnonzero(np.isnan(outcome.abnormal)).tolist() == list(range(200, 440))


def test_stop_clears_the_process_alarm_and_a_lasting_fault_is_raised_after_settling(stopping):
    stream = with_stop(600, 2)
    stream.values[150:, 3] += 2
    outcome = Pipeline(stopping.plant, stopping).update(stream)
    assert summary(outcome) == [
        ("raised", "process", pytest.approx(153, abs=1)),
        ("cleared", "process", 200),
        ("raised", "process", 444),
    ]


def test_stopped_unit_whose_condition_cannot_be_known_says_so(stopping):
    stream = with_stop(600, 2)
    stream.values[300:500, 0] = np.nan
    outcome = Pipeline(stopping.plant, stopping).update(stream)
    assert summary(outcome) == [("raised", "state", 309), ("cleared", "state", 500)]


def test_each_grade_has_its_own_model(graded):
    assert list(graded.summary["modes"]) == ["A", "B"]
    assert "Mode 3 has only 10 rows" in graded.summary["warnings"][0]
    stream = with_grades(np.repeat([1.0, 2.0, 1.0], 200), 2)
    stream.values[500:, 5] += 20  # right for grade B, wrong for A
    events = summary(Pipeline(graded.plant, graded).update(stream))
    assert events == [("raised", "process", 504)]


def test_grade_with_no_model_is_unknown_and_raises_a_data_alarm(graded):
    outcome = Pipeline(graded.plant, graded).update(with_grades(np.repeat([1.0, 7.0, 2.0], 100), 2))
    assert summary(outcome) == [("raised", "mode", 119), ("cleared", "mode", 200)]
    assert np.isnan(outcome.abnormal[100:210]).all()


@pytest.mark.parametrize("cut", [205, 405, 460])
def test_blocks_and_restarts_change_nothing(stopping, graded, cut):
    grades = np.repeat([1.0, 2.0, np.nan, 7.0, 2.0, 1.0], [200, 100, 20, 80, 100, 100])
    mixed = with_grades(np.nan_to_num(grades, nan=2.0), 2)
    mixed.values[:, -1] = grades
    for model, stream in ((stopping, with_stop(600, 2)), (graded, mixed)):
        stream.values[150:, 3] += 2
        first, second = Pipeline(model.plant, model), Pipeline(model.plant, model)
        before = run(first, stream[:cut], 1)
        second.restore(first.save())
        after = run(second, stream[cut:], 7)
        joined = before[0] + after[0], *map(np.hstack, zip(before[1:], after[1:], strict=True))
        assert_same(joined, run(Pipeline(model.plant, model), stream, 4096))


def test_condition_that_never_holds_is_refused():
    with pytest.raises(InputError, match="when: The unit is never running"):
        fit_model(Plant(when="F1 > 500"), small_plant_data(100, 1))

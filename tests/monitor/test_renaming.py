import numpy as np
import pytest

from monitor.core.actions import Action, Inspection
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant

NEW = "feed 1"


def plant(first, **keys):
    quoted = first if first.isidentifier() else f"`{first}`"
    return Plant.parse(
        {
            "sample_period": 1,
            "when": f"{quoted} > 1",
            "correlations": [["F2", "F3", 0.1], [first, "F4", 0.1]],
            "tags": {first: keys, "F2": {}, "F3": {}, "F4": {}, "F10": {}},
            "balances": {"a": f"{quoted} + F2 = F3", "b": f"{quoted} = F4"},
            "stages": {
                **{name: {} for name in ("sensors", "cusum", "bayes", "reconcile")},
                "soft_sensor": {"target": "F10", "inputs": [first, "F2"]},
            },
        }
    )


def flows(seed, count, first="F1"):
    random = np.random.default_rng(seed)
    a, b = 20 + random.normal(size=(2, count))
    values = np.column_stack([a, b, a + b, a, 2 * a - b]) + random.normal(0, 0.1, (count, 5))
    return Samples((first, "F2", "F3", "F4", "F10"), np.arange(count) * SECOND, values)


@pytest.fixture(scope="module")
def model():
    return fit_model(plant("F1"), flows(0, 600))


def test_a_renamed_tag_keeps_its_model_state_and_alarms(model):
    samples, renamed = flows(1, 400), flows(1, 400, NEW)
    for one in (samples, renamed):
        one.values[100:250, 0] += 3
    old = Pipeline(plant("F1"), model)
    old.update(samples[:50])
    old.apply(Inspection(49 * SECOND, "F1", failed=True))
    old.update(samples[50:203])
    old.apply(Action(202 * SECOND, "acknowledge", "instrument:F1"))
    new = Pipeline(plant(NEW, aliases=["F1"]), model)
    assert new.restore(old.save()) == []
    states = {alarm["alarm"]: alarm["state"] for alarm in new.alarms.listing()}
    assert states[f"instrument:{NEW}"] == "acknowledged"

    expected, outcome = old.update(samples[203:]), new.update(renamed[203:])
    np.testing.assert_array_equal(outcome.table, expected.table)
    assert [(e.kind, e.sample) for e in outcome.events] == [
        (e.kind, e.sample) for e in expected.events
    ]
    assert ("cleared", f"instrument:{NEW}") in [(e.kind, e.alarm) for e in outcome.events]
    failures = {one["tag"]: one["failures"] for one in new.summary()["bayes"]["instruments"]}
    assert failures[NEW] == 1


def test_a_new_name_with_no_alias_is_another_tag(model):
    with pytest.raises(InputError, match="only the model has F1"):
        model.settle(plant(NEW))


def test_a_renamed_totaliser_keeps_its_last_count():
    def pipeline(name, **keys):
        return Pipeline(Plant.parse({"tags": {name: {"counter": True, **keys}}, "stages": {}}))

    old, new = pipeline("Q1"), pipeline("Q2", aliases=["Q1"])
    old.update(Samples(("Q1",), np.array([0]), np.array([[5.0]])))
    new.restore(old.save())
    outcome = new.update(Samples(("Q2",), np.array([3600 * SECOND]), np.array([[7.0]])))
    assert outcome.samples.values.tolist() == [[2.0]]

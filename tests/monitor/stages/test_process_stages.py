import json

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import TAGS, StageContract, run, small_plant_data


class TestPca(StageContract):
    stages = {"pca": {}}


class TestCpc(StageContract):
    stages = {"cpc": {}}


class TestDynamic(StageContract):
    stages = {"dynamic": {}}


class TestCusum(StageContract):
    stages = {"cusum": {}}


class TestDefaultsTogether(StageContract):
    stages = None


class TestAdapting(StageContract):
    def plant(self):
        return Plant.parse({"sample_period": 1, "adaptation": {"window": 600, "every": 40}})


def watch(history, stream, **keys):
    model = fit_model(Plant.parse({"sample_period": 1, **keys}), history)
    return Pipeline(model.plant, model).update(stream)


def raised(outcome):
    return [event for event in outcome.events if event.kind == "raised"]


@pytest.mark.parametrize("rate", [0.05, 0.01, 0.002])
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_all_stages_together_keep_to_the_false_alarm_rate(rate, missing):
    stream = small_plant_data(30_000, 2)
    stream.values[np.random.default_rng(0).random(stream.values.shape) < missing] = np.nan
    # One history may be lucky or not, so the rate is judged over several.
    histories = (small_plant_data(10_000, seed) for seed in range(3, 7))
    shares = [watch(one, stream, false_alarm_rate=rate).abnormal > 0 for one in histories]
    assert rate / 3 < np.mean(shares) < rate


def test_cusum_tells_when_a_small_shift_began_and_how_large_it_is():
    rng = np.random.default_rng(0)
    values = 50 + 2 * rng.normal(size=(6000, 3))
    values[5500:, 1] -= 3
    samples = Samples(("a", "b", "c"), np.arange(6000) * SECOND, values)
    outcome = watch(samples[:5000], samples[5000:], stages={"cusum": {}}, false_alarm_rate=0.001)
    (event,) = raised(outcome)
    found = event.details["cusum"]
    assert (found["tag"], found["shift"]) == ("b", pytest.approx(-3, abs=1))
    assert iso(5495 * SECOND) <= found["onset"] <= iso(5505 * SECOND)


def test_alarm_says_which_tag_is_how_far_off_and_since_when():
    stream = small_plant_data(350, 2)
    stream.values[300:, TAGS.index("F4")] -= 15
    tags = {tag: {} for tag in TAGS} | {"F4": {"description": "pipe flow", "unit": "t/h"}}
    (event,) = raised(watch(small_plant_data(2000, 1), stream, tags=tags, timezone="Asia/Tokyo"))
    assert event.message == (
        "pipe flow (F4) is 15.1 t/h; 30.1 t/h is expected. "
        "It is about 15 t/h below expected, and has been off since 07:18 JST."
    )
    assert event.details["onset"] == iso(stream.times[300])


def test_one_spike_is_abnormal_but_raises_no_alarm():
    stream = small_plant_data(300, 2)
    stream.values[100, 3] = 1e9
    outcome = watch(small_plant_data(2000, 1), stream)
    assert outcome.abnormal[100] == 1
    assert outcome.events == []


def test_alarm_stands_while_its_suspect_is_missing_and_clears_once_it_reads_well():
    stream = small_plant_data(500, 2)
    stream.values[100:150, 3] += 3
    stream.values[150:300, 3] = np.nan
    events = watch(small_plant_data(2000, 1), stream).events
    process = [(event.kind, event.sample // 100) for event in events if event.category == "process"]
    assert process == [("raised", 1), ("cleared", 3)]


def test_fewer_rows_than_tags_gives_finite_statistics_and_a_warning():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(330, 4)) @ rng.normal(size=(4, 60)) + 0.1 * rng.normal(size=(330, 60))
    values[200:, 7] += 20
    samples = Samples(tuple(f"t{j}" for j in range(60)), np.arange(330) * SECOND, values)
    stages = {name: {} for name in ("pca", "cpc", "dynamic", "cusum")}
    model = fit_model(Plant(stages=stages), samples[:30])
    outcome = Pipeline(model.plant, model).update(samples[30:])
    assert any("too short" in warning for warning in model.summary["warnings"])
    assert np.isfinite(outcome.table).all()
    assert outcome.abnormal[:170].mean() < 0.2
    assert outcome.abnormal[170:].all()


def test_one_tag_is_enough():
    history, stream = (small_plant_data(1000, seed).select(("F1",)) for seed in (1, 2))
    stream.values[500:] += 2
    assert any(event.sample >= 500 for event in raised(watch(history, stream)))


@pytest.mark.parametrize(
    ("values", "words"), [(np.ones((100, 2)), "constant"), (np.eye(5, 2), "5 usable rows")]
)
def test_history_with_nothing_to_learn_is_refused(values, words):
    with pytest.raises(InputError, match=words):
        fit_model(Plant(), Samples(("a", "b"), np.arange(len(values)) * SECOND, values))


@pytest.mark.parametrize("size", [1, 600])
def test_standing_alarm_does_not_hide_a_second_upset(size):
    model, stream = fit_model(Plant(), small_plant_data(2000, 1)), small_plant_data(600, 2)
    stream.values[100:, TAGS.index("F4")] += 1
    stream.values[150:, TAGS.index("T2")] += 10
    events = map(json.loads, run(Pipeline(model.plant, model), stream[:200], size)[0])
    found = [(event["kind"], event["tags"][0], event["sample"]) for event in events]
    assert found == [("raised", "F4", 104), ("updated", "T2", 154)]

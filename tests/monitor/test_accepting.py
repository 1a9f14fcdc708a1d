import numpy as np
import pytest

from monitor.accepting import accept
from monitor.core.errors import InputError
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import TAGS, assert_same, run, small_plant_data
from tests.monitor.plants import moving_plant_data

PLANT = Plant(sample_period=1, false_alarm_rate=0.001)
NEW = {small_plant_data: {5: 6.0, 6: -4.0}, moving_plant_data: {3: 25.0}}
FAULTS = {small_plant_data: (3, 1.0), moving_plant_data: (2, 12.0)}


def moved(data, rows, seed, share):
    samples = data(rows, seed)
    for column, size in NEW[data].items():
        samples.values[:, column] += size * share
    return samples


def news(model, samples):
    events = Pipeline(model.plant, model).update(samples).events
    return [(e.sample // 100, e.tags[0]) for e in events if e.kind == "raised"]


@pytest.fixture(scope="module", params=list(NEW))
def models(request):
    data = request.param
    before = fit_model(PLANT, data(4000, 1))
    after = accept(before, moved(data, 300, 2, 1.0))
    return data, before, Model.from_bytes(after.to_bytes())


@pytest.mark.parametrize("ramp", [1, 30])
def test_moving_between_two_normals_raises_nothing(models, ramp):
    data, before, after = models
    share = np.interp(np.arange(2000), [500, 500 + ramp, 1200, 1200 + ramp], [0, 1, 1, 0])
    stream = moved(data, 2000, 3, share)
    assert news(after, stream) == news(before, data(2000, 3))
    assert news(before, stream)[0][0] == 5


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_fault_is_caught_at_either_normal(models, share):
    data, _, after = models
    stream, (column, size) = moved(data, 700, 3, share), FAULTS[data]
    stream.values[600:640, column] += size
    assert news(after, stream) == [(6, stream.tags[column])]


def test_plant_that_stops_between_two_normals_is_not_normal(models):
    data, _, after = models
    stream = moved(data, 900, 3, 0.5 * (np.arange(900) >= 500))
    assert news(after, stream)[0][0] == 5


def test_block_size_and_restarts_change_nothing(models):
    data, _, after = models
    stream = moved(data, 600, 3, np.interp(np.arange(600), [190, 220, 400, 420], [0, 1, 1, 0.5]))
    first, second = Pipeline(after.plant, after), Pipeline(after.plant, after)
    run(first, stream[:200], 1)
    second.restore(first.save())
    whole = Pipeline(after.plant, after)
    run(whole, stream[:200], 200)
    assert_same(run(second, stream[200:], 1), run(whole, stream[200:], 400))


def test_accepting_clears_the_alarms_and_undoing_brings_one_back(models):
    data, before, _ = models
    stream, pipeline = moved(data, 1600, 3, np.arange(1600) >= 300), Pipeline(before.plant, before)
    pipeline.update(stream[:600])

    def swapped(old, model, rows):
        new = Pipeline(model.plant, model)
        new.restore(old.save())
        new.update(stream[rows])
        return new, [alarm["alarm"] for alarm in new.alarms.listing() if alarm["active"]]

    assert any(alarm["active"] for alarm in pipeline.alarms.listing())
    pipeline, standing = swapped(pipeline, accept(before, stream[300:600]), slice(600, 1100))
    assert standing == []
    assert swapped(pipeline, before, slice(1100, 1600))[1]


def test_noisier_operation_is_accepted_too():
    model, rng = fit_model(PLANT, small_plant_data(4000, 1)), np.random.default_rng(0)
    stream = small_plant_data(2000, 2)
    stream.values[:, TAGS.index("F4")] += 0.5 * rng.normal(size=2000)
    assert news(model, stream)
    assert news(accept(model, stream[:400]), stream[400:]) == []


def test_too_few_samples_are_refused(models):
    with pytest.raises(InputError, match="it takes 20"):
        accept(models[1], models[0](10, 2))

import numpy as np
import pytest

from benchmarks import known as benchmark
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.known_faults import MOST_EXAMPLES, Fault, carry_faults, faults, with_fault
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import small_plant_data
from tests.monitor.plants import moving_plant_data

PLANT = Plant(sample_period=1, false_alarm_rate=0.001)
ONSET = 300
STEPS = {
    small_plant_data: {"leak": {3: 3.0}, "fouling": {5: 4.0, 6: -3.0}, "other": {1: 4.0}},
    moving_plant_data: {"leak": {2: 25.0}, "fouling": {3: 12.0, 1: -8.0}, "other": {4: 9.0}},
}


def faulty(data, name, seed, size=1.0, rows=450):
    samples = data(rows, seed)
    for column, step in STEPS[data][name].items():
        samples.values[ONSET:, column] += step * size
    return Samples(samples.tags, samples.times + seed * 10_000 * SECOND, samples.values)


def taught(model, data, name, seed, note=""):
    run = faulty(data, name, seed)
    return with_fault(model, name, note, run[ONSET:], run[:ONSET])


def events_of(model, samples):
    return Pipeline(model.plant, model).update(samples).events


def said(model, samples):
    events = events_of(model, samples)
    return [e for e in events if e.sample >= ONSET and "resembles" in e.details]


@pytest.fixture(scope="module", params=list(STEPS))
def models(request):
    data = request.param
    plain = fit_model(PLANT, data(4000, 1))
    model = taught(taught(plain, data, "leak", 2, "Seal <b>changed</b>"), data, "fouling", 3)
    return data, plain, Model.from_bytes(model.to_bytes())


@pytest.mark.parametrize("name", ["leak", "fouling"])
@pytest.mark.parametrize("size", [0.7, 1.5])
def test_one_example_is_enough_at_another_size(models, name, size):
    data, _, model = models
    assert {e.details["resembles"] for e in said(model, faulty(data, name, 5, size))} == {name}


def test_alarm_says_when_it_last_happened_and_what_the_note_said(models):
    data, _, model = models
    event = said(taught(model, data, "leak", 4), faulty(data, "leak", 15))[0]
    assert (event.alarm, event.category) == ("process", "process")
    assert 'It resembles "leak", last seen at ' in event.message
    assert event.message.endswith('The note says: "Seal <b>changed</b>"')
    last = np.datetime64(event.details["known_fault"]["last_seen"].rstrip("Z"), "ns")
    assert last.astype(np.int64) == faulty(data, "leak", 4).times[ONSET]


@pytest.mark.parametrize(("name", "size"), [("other", 1.0), ("leak", -1.0)])
def test_new_fault_or_an_opposite_one_is_like_nothing_known(models, name, size):
    data, _, model = models
    events = said(model, faulty(data, name, 5, size))
    assert {event.details["resembles"] for event in events} == {None}
    assert events[0].message.endswith("It is like no known fault.")


def test_known_faults_change_no_alarm_and_no_state(models):
    data, plain, model = models
    stream = faulty(data, "leak", 5)
    before, after = events_of(plain, stream), events_of(model, stream)
    assert not any("resembles" in event.details for event in before)
    assert [e.id for e in before if e.kind != "updated"] == [
        e.id for e in after if e.kind != "updated"
    ]
    assert model.digest == plain.digest


@pytest.mark.parametrize("size", [1, 7, 64])
def test_events_depend_on_neither_blocks_nor_restarts(models, size):
    data, _, model = models
    stream, pipeline, events = faulty(data, "fouling", 5), Pipeline(model.plant, model), []
    stream.values[380:] = data(450, 5).values[380:]
    for start in range(0, len(stream), size):
        events += pipeline.update(stream[start : start + size]).events
        if start > ONSET and start % 21 < 7:
            saved, pipeline = pipeline.save(), Pipeline(model.plant, model)
            events += pipeline.restore(saved)
    assert events == events_of(model, stream)
    assert any(event.details.get("resembles") for event in events)


def test_alarm_that_stands_when_its_fault_is_named_is_updated(models):
    data, plain, model = models
    stream, first = faulty(data, "leak", 5), Pipeline(plain.plant, plain)
    first.update(stream[: ONSET + 25])
    second = Pipeline(model.plant, model)
    assert second.restore(first.save()) == []
    event = second.update(stream[ONSET + 25 :]).events[0]
    assert (event.kind, event.details["resembles"]) == ("updated", "leak")


def test_faults_survive_a_refit_with_other_history_and_tags(models):
    data, _, model = models
    tags = model.plant.inputs[::-1][:-1]
    new = carry_faults(model, fit_model(PLANT, data(4000, 9).select(tags)))
    assert faults(new) == faults(model)
    assert said(new, faulty(data, "fouling", 5))[-1].details["resembles"] == "fouling"


def test_logged_periods_stay_out_of_every_stage_and_are_learned():
    history, period = small_plant_data(3000, 1), slice(1000, 1400)
    known = [Fault("leak", "", *history.times[period][[0, -1]].tolist())]
    plant, digests = PLANT.changed(robust=False), set()
    for size in (1.5, 3.0):
        history.values[period, 3] += size
        model = fit_model(plant, history, known)
        digests.add(model.digest)
    assert len(digests) == 1
    assert faults(model) == known
    assert said(model, faulty(small_plant_data, "leak", 5))[-1].details["resembles"] == "leak"


def test_fit_warns_of_faults_that_are_absent_or_show_nothing():
    history = small_plant_data(2000, 1)
    known = [Fault("calm", "", *history.times[[500, 700]].tolist()), Fault("old", "", 0, 5)]
    absent, faint = fit_model(PLANT, history, known).summary["warnings"][-2:]
    assert "not learned" in absent
    assert "old" in absent
    assert "look like normal operation" in faint
    assert "calm" in faint


def test_examples_are_bounded_and_keep_a_fault_that_shows_late():
    model = fit_model(PLANT, small_plant_data(2000, 1))
    for seed in range(2, 10):
        long = faulty(small_plant_data, "leak", seed, 0.0, rows=9000)
        long.values[6000:, 3] += 3
        model = with_fault(model, "leak" if seed < 5 else " LEAK ", "", long)
    assert [fault.name for fault in faults(model)] == ["leak"] * 8
    sizes = [len(example["values"]) for example in model.learned["known"]]
    assert np.count_nonzero(sizes) == MOST_EXAMPLES
    assert max(sizes) <= 1010
    assert said(model, faulty(small_plant_data, "leak", 11))[-1].details["resembles"] == "leak"


def test_naming_a_period_again_replaces_its_name(models):
    data, _, model = models
    again = with_fault(model, "seal", "", faulty(data, "leak", 2)[ONSET:])
    assert [fault.name for fault in faults(again)] == ["seal", "fouling"]


@pytest.mark.parametrize(
    ("name", "rows", "problem"),
    [(" ", 50, "needs a name"), ("x" * 201, 50, "may have 200"), ("a", 3, "too few")],
)
def test_bad_example_is_refused(models, name, rows, problem):
    data, plain, _ = models
    with pytest.raises(InputError, match=problem):
        with_fault(plain, name, "", data(50, 2)[:rows])


def test_fault_in_a_tag_that_only_wanders_is_known():
    def data(rows, seed, step=0.0):
        steady = small_plant_data(rows, seed)
        slow = np.sin(np.arange(rows) / 600 + seed) + 0.02 * steady.values[::-1, 0]
        slow[ONSET:] += step
        return Samples((*steady.tags, "slow"), steady.times, np.column_stack([steady.values, slow]))

    plain, example = fit_model(PLANT, data(4000, 1)), data(450, 2, 4.0)
    assert plain.summary["reference"][""]["wandering"] == ["slow"]
    model = with_fault(plain, "jump", "", example[ONSET:], example[:ONSET])
    assert said(model, data(450, 3, 5.0))[-1].details["resembles"] == "jump"


def test_tennessee_eastman_faults_are_named_in_a_later_stretch(shared):
    runs = benchmark.tep_runs()
    model = benchmark.taught(fit_model(benchmark.PLANT, runs[0]), runs, slice(160, 560))
    lead = benchmark.read_run(shared / "data/tep/d00.dat")[:160]
    right, unknown = benchmark.score(model, runs, lead, 660)
    assert right >= 11
    assert unknown >= 4

import numpy as np
import pytest

from monitor.core.samples import Samples
from monitor.core.times import UNTIMED_START
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.contract import StageContract, assert_same, joined, run
from tests.monitor.plants import MOVING_TAGS, moving_plant_data

PLANT = Plant(sample_period=1, tags={tag: {"unit": "K"} for tag in MOVING_TAGS})
EXHAUST, BEARING, AMBIENT = map(MOVING_TAGS.index, ("exhaust", "bearing", "ambient"))


class TestAlone(StageContract):
    stages = {"similarity": {}}


class TestDefaults(StageContract):
    stages = None


@pytest.fixture(scope="module")
def model():
    return fit_model(PLANT, moving_plant_data(12_000, 1))


def events(model, samples):
    outcome = Pipeline(model.plant, model).update(samples)
    assert outcome.failures == []
    return outcome.events


def course(found):
    return [(event.kind, event.alarm) for event in found]


def test_fit_says_that_the_plant_moves_and_sets_no_fixed_limits(model):
    reference = model.summary["reference"][""]
    assert not reference["trusted"]
    assert "cpc" not in reference["votes"]
    assert "No limit would hold here for cpc" in reference["message"]
    assert model.summary["expected_from"]["fuel"]["predictors"][0] == "load"
    assert model.summary["left_out"] == []
    pipeline = Pipeline(model.plant, model)
    columns = dict(
        zip(pipeline.columns, pipeline.update(moving_plant_data(50, 2)).table, strict=True)
    )
    assert np.isfinite(columns["cpc.t2"]).all()
    assert np.isnan(columns["cpc.limit"]).all()


def test_loads_and_weather_raise_next_to_nothing(model):
    found = events(model, moving_plant_data(20_000, 2))
    assert sum(event.kind == "raised" and event.category == "process" for event in found) <= 1
    assert sum(event.kind != "cleared" for event in found) <= 5


@pytest.mark.parametrize("absent", [0, 50])
def test_one_stray_first_value_of_a_noisy_tag_is_no_former_level(absent):
    values = 50 + np.random.default_rng(0).normal(size=(3700, len(MOVING_TAGS)))
    values[3100 : 3100 + absent, BEARING] = np.nan
    values[3100 + absent if absent else 3000, BEARING] = 52.5
    samples = Samples(MOVING_TAGS, UNTIMED_START + np.arange(3700) * 10**9, values)
    found = events(fit_model(PLANT, samples[:3000]), samples[3000:])
    assert [event.message for event in found if event.category != "data"] == []


def test_one_stray_sample_after_a_gap_is_no_creep():
    values = 50 + np.random.default_rng(0).normal(size=(3600, len(MOVING_TAGS)))
    values[3500, BEARING] = 54
    seconds = np.arange(3600) + 86_400 * (np.arange(3600) >= 3500)
    samples = Samples(MOVING_TAGS, UNTIMED_START + seconds * 10**9, values)
    found = events(fit_model(PLANT, samples[:3000]), samples[3000:])
    assert [event.message for event in found if event.category != "data"] == []


def test_large_step_is_one_alarm_that_stands_until_the_tag_returns(model):
    stream = moving_plant_data(2500, 3)
    stream.values[500:2200, BEARING] += 10
    raised, cleared = events(model, stream)
    assert (raised.alarm, raised.sample, raised.priority) == ("process", 504, "high")
    assert (cleared.alarm, cleared.sample) == ("process", pytest.approx(2225, abs=6))
    assert raised.details["departure"] == pytest.approx(10, abs=0.5)
    assert raised.message.endswith(" K above expected, and has been off since 22:21 UTC.")


def test_value_in_its_range_but_off_a_curved_relation_is_found(model):
    stream = moving_plant_data(1500, 3)
    stream.values[500:, EXHAUST] = 404 + stream.values[500:, EXHAUST] / 1000  # right at mid load
    assert any(event.tags[0] == "exhaust" for event in events(model, stream))


def test_creep_is_a_notice_and_no_upset_and_is_told_again_as_it_grows(model):
    stream = moving_plant_data(6000, 3)
    stream.values[:, BEARING] -= np.arange(6000) / 300
    found = [event for event in events(model, stream) if event.tags[0] == "bearing"]
    assert {event.alarm for event in found} == {"drift:bearing"}
    sizes = [event.details["departure"] for event in found if event.kind != "cleared"]
    assert len(sizes) > 1
    assert max(sizes) < 0


def test_large_step_that_shrinks_goes_on_as_a_notice(model):
    stream = moving_plant_data(1500, 3)
    stream.values[500:, BEARING] += np.where(np.arange(1000) < 200, 10, 1.2)
    found = events(model, stream)
    assert course(found) == [
        ("raised", "process"),
        ("raised", "drift:bearing"),
        ("cleared", "process"),
    ]
    assert found[2].message.startswith("No longer large")


@pytest.mark.parametrize(("column", "at"), [(AMBIENT, 540), (AMBIENT, 900), (BEARING, 900)])
def test_standing_alarm_hides_no_later_fault(model, column, at):
    stream = moving_plant_data(1000, 3)
    stream.values[500:, BEARING] += 10
    stream.values[at:, column] += 12
    news = [e for e in events(model, stream) if e.kind != "cleared" and e.category == "process"]
    assert [(e.sample, e.tags[0]) for e in news] == [
        (504, "bearing"),
        (pytest.approx(at + 5, abs=1), MOVING_TAGS[column]),
    ]


def test_fault_that_came_and_went_is_caught_again(model):
    stream = moving_plant_data(3000, 3)
    for start in (500, 1000, 2000):
        stream.values[start : start + 200, BEARING] += 10 + start / 250
    raised = [e.sample for e in events(model, stream) if (e.kind, e.alarm) == ("raised", "process")]
    assert raised == [504, 1004, 2004]


def test_tag_that_turns_erratic_is_caught(model):
    stream = moving_plant_data(700, 3)
    stream.values[500:530, BEARING] += 10 * np.resize([1, 1, -1], 30)
    assert next((e.kind, e.tags[0], e.sample // 20) for e in events(model, stream)) == (
        "raised",
        "bearing",
        25,
    )


def test_fault_that_chatters_is_held_as_one_alarm_and_raises_no_limit(model):
    stream = moving_plant_data(3000, 3)
    stream.values[500:2000, BEARING] += 10 * (np.arange(1500) % 60 < 15)
    stream.values[2700:2750, BEARING] += 10
    raised = [event.sample for event in events(model, stream) if event.kind == "raised"]
    assert raised == [504, 564, 624, 2704]


@pytest.mark.parametrize("tag", MOVING_TAGS[:5])
def test_smallest_step_that_fit_reports_is_about_the_one_caught(model, tag):
    def caught(times):
        stream, step = moving_plant_data(680, 3), model.summary["smallest_steps"][tag]["step"]
        stream.values[600:, MOVING_TAGS.index(tag)] += times * step
        return any(event.tags[0] == tag for event in events(model, stream))

    assert caught(1.5)
    assert not caught(0.5)


def eventful(seed):
    """Steps, ramps, bursts, missing stretches and gaps in time, all at random."""
    rng, stream = np.random.default_rng(seed), moving_plant_data(2500, seed)
    for _ in range(10):
        start, length, column = rng.integers(2400), rng.choice([3, 20, 90, 400]), rng.integers(5)
        shape = [np.ones(length), np.linspace(0, 2, length), rng.normal(size=length), [np.nan]]
        size = rng.normal() * 4 * stream.values[:200, column].std()
        part = stream.values[start : start + length, column]
        part += size * np.resize(shape[rng.integers(4)], len(part))
    stream.values[rng.integers(2400) :][:30] = np.nan
    stream.times[rng.integers(2400) :] += 10**12
    return stream


@pytest.mark.parametrize("seed", range(3))
def test_events_depend_on_neither_blocks_nor_restarts(model, seed):
    stream, rng = eventful(seed), np.random.default_rng(seed)
    pipeline, parts = Pipeline(model.plant, model), []
    for rows in np.split(
        np.arange(2500), np.sort(rng.choice(np.arange(1, 2500), 12, replace=False))
    ):
        parts.append(run(pipeline, stream[rows[0] : rows[-1] + 1], rng.choice([1, 5, 64])))
        state, pipeline = pipeline.save(), Pipeline(model.plant, model)
        assert pipeline.restore(state) == []
    pieces = joined(parts)
    assert len(pieces[0]) > 4
    assert_same(pieces, run(Pipeline(model.plant, model), stream, 4096))


def test_data_with_no_clock_is_told_in_rows():
    history, stream = (moving_plant_data(rows, seed) for rows, seed in ((4000, 1), (600, 3)))
    history, stream = (
        Samples(s.tags, UNTIMED_START + np.arange(len(s)) * 10**9, s.values)
        for s in (history, stream)
    )
    stream.values[500:520, BEARING] += 10
    model = fit_model(Plant(), history)
    raised, cleared = Pipeline(model.plant, model, timed=False).update(stream).events
    assert raised.message.endswith("since row 500.")
    assert " rows. It was" in cleared.message


def test_band_holds_the_noise_of_normal_operation_and_not_a_step():
    values = np.random.default_rng(0).normal(size=(3240, len(MOVING_TAGS)))
    samples = Samples(MOVING_TAGS, UNTIMED_START + np.arange(len(values)) * 10**9, values)
    plant = Plant(sample_period=1, stages={"similarity": {}})
    model = fit_model(plant, samples[:3000])
    latest = samples[3000:]
    latest.values[200:, BEARING] += 8
    outcome = Pipeline(model.plant, model).update(latest)
    outside = np.abs(latest.values - outcome.expected) > outcome.bands
    assert outside[:200].mean() < 0.005
    assert outside[200:, BEARING].all()

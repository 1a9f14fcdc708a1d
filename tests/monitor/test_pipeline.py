from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import EntryPoint, EntryPoints

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.plantfile import read_plant
from monitor.core import stored
from monitor.core.actions import Action
from monitor.core.errors import InputError
from monitor.core.samples import RingBuffer, Samples
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.stages import registry
from monitor.stages.base import Result, Stage
from tests.monitor.contract import TAGS, small_plant_data


class Fragile(Stage):
    """Another package's stage, which breaks on a large F1."""

    quantities = ("double",)

    def start(self):
        pass

    def update(self, block):
        if (block.values[:, 0] > 12).any():
            raise ZeroDivisionError("too large")
        return Result({"double": 2 * block.values[:, 0]})


@pytest.fixture(scope="module")
def model():
    return fit_model(Plant(sample_period=1), small_plant_data(2000, 1))


def test_stage_of_another_package_runs_and_its_failure_stops_nothing_else(monkeypatch):
    point = EntryPoint("fragile", f"{__name__}:Fragile", registry.GROUP)
    monkeypatch.setattr(registry, "entry_points", lambda group: EntryPoints([point]))
    model = fit_model(Plant(stages={"fragile": {}, "dynamic": {}}), small_plant_data(1000, 1))
    pipeline, stream = Pipeline(model.plant, model), small_plant_data(300, 2)
    stream.values[100:200, 0] += 5
    outcomes = [pipeline.update(stream[start : start + 100]) for start in (0, 100, 200)]
    double = pipeline.columns.index("fragile.double")
    np.testing.assert_array_equal(outcomes[0].table[double], 2 * stream.values[:100, 0])
    assert np.isnan(outcomes[1].table[double]).all()
    assert [name for name, _ in outcomes[1].failures] == ["fragile"]
    assert [e.alarm for e in outcomes[1].events] == ["stage:fragile", "process"]
    assert {e.alarm for e in outcomes[2].events if e.kind == "cleared"} == {
        "stage:fragile",
        "process",
    }


def test_failed_process_stage_makes_the_verdict_unknown_and_not_normal(model, monkeypatch):
    pipeline = Pipeline(model.plant, model)
    monkeypatch.setattr(pipeline.stages["cpc"], "update", lambda block: 1 / 0)
    stream = small_plant_data(100, 2)
    stream.values[50:, 3] += 3
    abnormal = pipeline.update(stream).abnormal
    assert not (abnormal == 0).any()
    assert (abnormal[50:] == 1).all()


def test_an_outcome_stays_as_it_was_when_more_samples_come(model):
    pipeline, stream = Pipeline(model.plant, model), small_plant_data(40, 2)
    outcomes = [pipeline.update(stream[row : row + 1]) for row in range(40)]
    whole = Pipeline(model.plant, model).update(stream)
    np.testing.assert_array_equal(np.hstack([one.table for one in outcomes]), whole.table)
    np.testing.assert_array_equal(np.hstack([one.abnormal for one in outcomes]), whole.abnormal)


def test_any_kind_of_array_and_any_threads_give_the_same(model):
    stream = small_plant_data(1200, 2)
    stream.values[600:800, 3] += 3
    singles = stream.values.astype(np.float32)
    plain, frozen = singles.astype(float), singles.astype(float)
    frozen.flags.writeable = False
    expected = Pipeline(model.plant, model).update(Samples(TAGS, stream.times, plain))
    assert expected.events
    for values in singles, frozen, np.asfortranarray(plain), np.repeat(plain, 2, axis=1)[:, ::2]:
        with ThreadPoolExecutor(2) as threads:
            found = Pipeline(model.plant, model).update(
                Samples(TAGS, stream.times, values), threads
            )
        np.testing.assert_array_equal(found.table, expected.table)
        assert found.events == expected.events


def test_shelving_ends_on_time_while_all_is_normal(model):
    pipeline, stream = Pipeline(model.plant, model), small_plant_data(40, 2)
    for row in range(10):
        pipeline.update(stream[row : row + 1])
    pipeline.apply(Action(int(stream.times[9]), "shelve", "process", duration=11))
    events = [e for row in range(10, 40) for e in pipeline.update(stream[row : row + 1]).events]
    assert [(event.kind, event.sample) for event in events] == [("unshelved", 20)]


def test_a_stage_that_fails_on_one_live_sample_leaves_no_number_of_the_last(model, monkeypatch):
    pipeline, stream = Pipeline(model.plant, model), small_plant_data(3, 2)
    t2 = pipeline.columns.index("cpc.t2")
    assert pipeline.update(stream[:1]).table[t2] > 0
    monkeypatch.setattr(pipeline.stages["cpc"], "update", lambda block: 1 / 0)
    failed = pipeline.update(stream[1:2])
    assert np.isnan(failed.table[t2])
    assert [event.alarm for event in failed.events] == ["stage:cpc"]
    monkeypatch.undo()
    assert pipeline.update(stream[2:]).failures == []


def test_tag_out_of_service_is_not_watched(model):
    pipeline, stream = Pipeline(model.plant, model), small_plant_data(200, 2)
    stream.values[:, 3] = -5.0
    pipeline.apply(Action(int(stream.times[0]), "remove_from_service", "F4"))
    assert pipeline.update(stream).events == []


def test_data_that_lacks_tags_of_the_model_lists_them(model):
    samples = small_plant_data(10, 2)
    renamed = Samples(("f 1", "FI2", *TAGS[2:-1], "purity"), samples.times, samples.values)
    with pytest.raises(InputError, match=r"F2 and quality\. It has FI2 and purity"):
        Pipeline(model.plant, model).update(renamed)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tags": {"F1": {}, "X": {}}}, "only the model has F2, .* only the plant file has X"),
        ({"stages": {"cpc": {"window": 30}}}, "stages.cpc.window: It is 30, but .* with 50"),
        ({"stages": {"pca": {}}}, "stages.pca: The model has no such stage"),
        ({"false_alarm_rate": 0.001}, "false_alarm_rate: It is 0.001"),
        ({"tags": {t: {"watch": t != "F2"} for t in TAGS}}, "tags.F2.watch"),
    ],
)
def test_settings_that_need_another_fit_say_so(model, keys, words):
    with pytest.raises(InputError, match=words):
        Pipeline(Plant.parse(keys), model)


def test_tags_in_another_order_fewer_stages_and_other_delays_need_no_new_fit(model):
    keys = {"stages": {"cpc": {}}, "alarms": {"on_delay": 2}, "limit_margin": 1.5}
    stream = small_plant_data(100, 2)
    stream.values[50:, 3] += 3
    plant = Plant.parse({"tags": {tag: {} for tag in TAGS[::-1]}, **keys})
    (event,) = Pipeline(plant, model).update(stream).events
    assert (event.sample, event.tags[0], event.stages) == (51, "F4", ("cpc",))


def test_model_keeps_no_broker_settings(tmp_path):
    (tmp_path / "p.toml").write_text('mqtt = { url = "mqtt://127.0.0.1:1999", topics = ["a"] }')
    plant = read_plant(tmp_path / "p.toml").plant
    assert b"1999" not in fit_model(plant, small_plant_data(100, 1)).to_bytes().split(b"summary")[0]


def test_damaged_foreign_and_newer_models_are_told_apart(model, monkeypatch):
    data = model.to_bytes()
    monkeypatch.setattr(stored, "FORMAT", 0)
    with pytest.raises(InputError, match="Upgrade plantwatch"):
        Model.from_bytes(data)
    monkeypatch.undo()
    for broken, words in ((data[:-9], "damaged"), (b"a,b\n1,2\n" * 9, "not written by")):
        with pytest.raises(InputError, match=words):
            Model.from_bytes(broken)


@given(st.lists(st.integers(0, 25), max_size=12), st.integers(0, 12))
def test_ring_buffer_holds_the_latest_rows(sizes, wanted):
    ring, written = RingBuffer(("a",), 10), 0
    for size in sizes:
        rows = np.arange(written, written := written + size)
        ring.extend(Samples(("a",), rows, rows[:, None] * 1.0))
    expected = list(range(max(0, written - min(wanted, 10)), written))
    latest = ring.latest(wanted)
    assert latest.times.tolist() == latest.values[:, 0].tolist() == expected

"""What a release stored must open, whole, in every later one. Never make these files again.

Each folder in `fixtures` has a model, and the store of a unit that ran on it. Of `samples.csv`,
from the demo's simulated plant, that unit had judged 303 rows, and 17 more were waiting. FI104 had
failed and been repaired at row 149, and FI107 reads high from row 250 to 339. From format 2
on, the model also knows a fault, and accepts TI202 at 8 K below its usual level.

The folder of format 2 also has a model of `moving_plant_data(4000, 1)`, and a pipeline's state
after 580 rows of `moved()`, with an acknowledged drift alarm and a process alarm.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import structlog

from connectors.files import open_table
from connectors.payloads import Message
from connectors.plantfile import read_model, read_plant
from connectors.storage import store as stores
from monitor.core import stored
from monitor.core.actions import Inspection
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.known_faults import faults
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from plantwatch.service.judging.engine import Engine
from plantwatch.service.judging.setup import Setup
from tests.monitor.plants import moving_plant_data

FIXTURES = Path(__file__).with_name("fixtures")
JUDGED, STORED, REPAIRED = 303, 320, 149


@pytest.fixture(params=range(1, max(stored.FORMAT, stores.FORMAT) + 1))
def version(request):
    return request.param


@pytest.fixture
def folder(version, tmp_path):
    return shutil.copytree(FIXTURES / f"format-{version}", tmp_path / "unit")


@pytest.fixture
def setup(folder):
    file = read_plant(folder / "demo.toml")
    return Setup(file, None, read_model(file.model_path))


@pytest.fixture
def samples(folder, setup):
    return Samples.join(list(open_table([folder / "samples.csv"], setup.file.plant).blocks()))


@pytest.fixture
def engine(folder, setup):
    with closing(stores.Store(folder / "store.db")) as store:
        yield Engine(setup, store, None, structlog.get_logger())


def test_model_alone_names_both_biased_meters(setup, samples):
    outcome = Pipeline(setup.model.plant, setup.model).update(samples)
    raised = [e for e in outcome.events if e.kind == "raised" and e.category != "data"]
    assert not outcome.failures
    meters = [event.tags[0] for event in raised if event.category == "instrument"]
    assert meters == ["FI104", "FI107"]
    first = [event.tags[0] for event in raised if event.category != "instrument"]
    assert first[:2] == meters


def test_store_keeps_alarms_history_and_outbox(engine, version):
    pipeline = engine.watch.pipeline
    assert (pipeline.count, engine.counts.raised["instrument"]) == (JUDGED, 2)
    states = {alarm["alarm"]: alarm["state"] for alarm in pipeline.alarms.listing()}
    process = "new" if version == 1 else "returned"  # since format 2, a meter takes it over
    assert (states["process"], states["instrument:FI107"]) == (process, "acknowledged")
    assert list(pipeline.alarms.held_back()["shelved"]) == ["silence"]
    instruments = pipeline.summary()["bayes"]["instruments"]
    assert {one["tag"]: one["failures"] for one in instruments if one["failures"]} == {"FI104": 1}
    audit = [json.loads(entry.body)["kind"] for entry in engine.store.history(9, audit=True)]
    assert audit == ["shelved", "acknowledged", "inspected"]
    assert len(engine.store.outbox("published")) == engine.store.last_event > len(audit)


def test_every_stage_goes_on_as_if_it_had_never_stopped(engine, setup, samples, version):
    unbroken = Pipeline(setup.file.plant, setup.model, live=True)
    unbroken.update(samples[: REPAIRED + 1])
    unbroken.apply(Inspection(int(samples.times[REPAIRED]), "FI104", failed=True))
    unbroken.update(samples[REPAIRED + 1 : JUDGED])
    expected = unbroken.update(samples[JUDGED:])

    for time, row in zip(samples.times[STORED:].tolist(), samples.values[STORED:], strict=True):
        fields = {"timestamp": time // SECOND, **dict(zip(samples.tags, row, strict=True))}
        message = Message("plant/demo/samples", json.dumps(fields).encode(), time)
        engine.store.append([stores.Delivery(message)])
    (outcome,) = engine.step(tick=False)
    # Earlier formats hold nothing of the tags' own tests, and format 1 showed faulty meters to
    # the charts.
    anew = {1: "pca cpc dynamic cusum shewhart variability process", 2: "similarity process"}
    stages = [column.partition(".")[0] for column in unbroken.columns]
    same = ~np.isin(stages, anew.get(version, "").split())
    np.testing.assert_allclose(outcome.table[same], expected.table[same], rtol=1e-5, atol=1e-7)
    kept = ("instrument",) if version == 1 else ("instrument", "process", "drift", "data")
    found, wanted = ([e.id for e in o.events if e.category in kept] for o in (outcome, expected))
    assert found == wanted != []
    assert not [
        one
        for one in engine.watch.pipeline.alarms.listing()
        if one["alarm"] == "process" and one["active"]
    ]


def test_service_says_once_what_a_refit_would_add(engine, folder, setup, version):
    def said(events):
        return sum(
            event.kind == "notice" and "A refit would add" in event.message for event in events
        )

    assert said(engine.checkpoint()) == (version < 3)
    assert said(Engine(setup, engine.store, None, structlog.get_logger()).checkpoint()) == 0


def moved():
    samples = moving_plant_data(3000, 3)
    samples.values[300:2000, 3] += 10
    samples.values[560:1000, 4] += 12
    return samples


def test_alarms_of_format_2_stand_under_the_new_policy_until_their_tags_return():
    model = read_model(FIXTURES / "format-2/moving.model")
    pipeline = Pipeline(model.plant, model)
    assert pipeline.restore((FIXTURES / "format-2/moving.state").read_bytes()) == []
    states = {alarm["alarm"]: alarm["state"] for alarm in pipeline.alarms.listing()}
    assert states == {"process": "new", "drift:bearing": "acknowledged"}
    outcome = pipeline.update(moved()[580:])
    ended = [(e.tags[0], e.sample // 100) for e in outcome.events if e.kind == "cleared"]
    assert ended == [("ambient", 10), ("bearing", 20)]
    assert {event.kind for event in outcome.events} == {"updated", "cleared"}
    (risen,) = [e for e in outcome.events if (e.kind, e.alarm) == ("updated", "drift:bearing")]
    assert (risen.priority, risen.details["onset"][11:16]) == ("medium", "22:18")
    healthy = moving_plant_data(3000, 3).values[580:, 3]
    assert np.abs(outcome.expected[:, 3] - healthy).mean() < 1


def test_model_of_format_1_runs_the_defaults_of_its_time():
    model = read_model(FIXTURES / "format-1/demo.model")
    defaults = Plant.parse({k: v for k, v in model.plant.table().items() if k != "stages"})
    assert list(model.stages(defaults)) == [
        "sensors",
        "cpc",
        "dynamic",
        "cusum",
        "bayes",
        "reconcile",
    ]


def test_model_of_format_2_keeps_what_operators_taught_it():
    model = read_model(FIXTURES / "format-2/demo.model")
    assert [fault[:2] for fault in faults(model)] == [("poor cooling", "Clean the strainer")]
    rows = Samples.join(list(open_table([FIXTURES / "format-2/samples.csv"], model.plant).blocks()))
    rows.values[:, rows.tags.index("TI202")] -= 8
    events = Pipeline(model.plant, model).update(rows[:100]).events
    assert [event for event in events if event.category == "process"] == []

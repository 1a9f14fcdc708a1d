"""A unit's engine on its own store, with edits of the plant file between its runs."""

import json
from contextlib import closing

import numpy as np
import pytest
import structlog

from connectors.payloads import Message
from connectors.plantfile import PlantFile
from connectors.storage.store import Delivery, Store
from monitor.core.times import SECOND
from monitor.plant import Plant
from plantwatch.service.judging.engine import Engine
from plantwatch.service.judging.setup import Setup
from plantwatch.service.judging.snapshot import Snapshot
from plantwatch.service.web.views import trends
from tests.plantwatch.service.plants import START, TAGS, messages, stream

PLANT = {
    "sample_period": 1,
    "tags": {tag: {} for tag in TAGS},
    "stages": {"sensors": {}, "cusum": {}},
}


class Unit:
    def __init__(self, store):
        self.store, self.events, self.engine = store, [], None

    def open(self, **keys):
        plant = Plant.parse(PLANT | keys)
        setup = Setup(PlantFile(self.store.path, plant), None, None)
        self.engine = Engine(setup, self.store, 300, structlog.get_logger())
        self.events += self.engine.checkpoint()

    def send(self, payloads, topic=lambda _: "in", most=1000):
        for payload in payloads:
            arrival = payload["timestamp"] * SECOND
            message = Message(topic(payload), json.dumps(payload).encode(), arrival)
            self.store.append([Delivery(message)])
        while self.engine.done < self.store.journaled:
            self.engine.step(tick=False, most=most)
        self.events += self.engine.checkpoint()

    @property
    def alarms(self):
        return {
            one["alarm"]: one
            for one in self.engine.watch.pipeline.alarms.listing()
            if one["active"]
        }

    def told(self, key):
        return [event.message for event in self.events if event.alarm == key]


@pytest.fixture
def unit(tmp_path):
    with closing(Store(tmp_path / "store.db")) as store:
        store._db.execute("PRAGMA synchronous = OFF")
        yield Unit(store)


FAULTY = [row | {"F9": 1.5} for row in messages(stream(900, 3, [(340, 800)]))]


@pytest.fixture
def upset(unit):
    """A unit that has learned a model, and has a process alarm on T1."""
    unit.open()
    unit.send(FAULTY[:400])
    assert unit.alarms["process"]["tags"][0] == "T1"
    return unit


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"tags": {**PLANT["tags"], "F9": {}}}, "does not watch F9"),
        ({"tags": {"F1": {}, "T1": {}}}, "takes F2 as missing"),
        ({"tags": {"T1": {}, "F2": {}, "F1": {"unit": "t/h", "range": [0, 99]}}}, None),
        ({"tags": {"F1": {}, "F2": {}, "TT1": {"aliases": ["T1"]}}}, None),
        ({"tags": {**PLANT["tags"], "F1": {"watch": False}}}, "tags.F1.watch"),
        ({"false_alarm_rate": 0.001, "when": "F1 > 0"}, "false_alarm_rate and when"),
        ({"stages": {"sensors": {}, "cusum": {}, "pca": {}}}, "stages.pca"),
        ({"sample_period": 2}, "sample_period"),
        ({"tags": {**PLANT["tags"], "F9": {}}, "balances": {"a": "F1 = F9"}}, "the balances"),
    ],
)
def test_an_edit_keeps_the_model_and_the_standing_alarm(upset, edit, words):
    digest = upset.engine.watch.pipeline.model.digest
    for _ in range(2):
        upset.open(**edit)
    upset.send(FAULTY[400:790])
    assert (upset.engine.watch.training, upset.engine.watch.pipeline.model.digest) == (None, digest)
    assert list(upset.alarms) == ["process"]
    assert [e.kind for e in upset.events if e.alarm == "process"] == ["raised"]
    assert [words in message for message in upset.told("model")] == ([True] if words else [])


def test_an_added_tag_is_shown_and_a_removed_one_comes_back(upset):
    upset.open(tags={"F1": {}, "T1": {}, "F9": {}})
    upset.send(FAULTY[400:410])
    shown = {one["tag"]: one["values"][-1] for one in trends(Snapshot.of(upset.engine), [])["tags"]}
    assert (shown["F9"], shown["F2"]) == (1.5, None)
    upset.open()
    upset.send(FAULTY[410:420])
    assert Snapshot.of(upset.engine).values["F2"] == FAULTY[419]["F2"]


def test_relearning_puts_the_whole_edit_into_effect(upset):
    upset.open(tags={"F1": {}, "T1": {}, "F9": {}}, false_alarm_rate=0.001)
    upset.engine.watch.relearn("ann", "")
    upset.send(FAULTY[400:710])
    pipeline = upset.engine.watch.pipeline
    assert (pipeline.model.plant.inputs, pipeline.plant.false_alarm_rate) == (
        ("F1", "T1", "F9"),
        0.001,
    )
    assert pipeline.alarms.held_back()["out_of_service"] == []


def test_a_model_that_no_longer_applies_is_learned_again_if_no_alarm_stands(unit):
    unit.open()
    unit.send(FAULTY[:310])
    unit.open(sample_period=2)
    assert unit.engine.watch.training
    assert unit.events[-1].kind == "relearning"


def test_a_unit_that_learns_its_tags_shows_their_trends(unit):
    unit.open(tags={})
    unit.send(FAULTY[:5])
    unit.open(tags={})
    shown = trends(Snapshot.of(unit.engine), ["F1"])["tags"]
    assert shown[0]["values"] == [row["F1"] for row in FAULTY[:5]]


def test_a_dead_topic_is_a_data_alarm_and_no_process_alarm(unit):
    samples = stream(500, 4)
    samples.values[:] += 4 * np.sin(np.arange(500) / 9)[:, None]  # so that a held value stands out
    unit.open(input={"assemble": True})
    payloads = []
    for i, row in enumerate(messages(samples)):
        own = {"timestamp": row["timestamp"], "T1": row.pop("T1")}
        payloads += [row, own] if i < 400 else [row]
    unit.send(payloads, lambda payload: "south" if "T1" in payload else "north")
    raised = [(event.category, event.alarm) for event in unit.events if event.kind == "raised"]
    assert raised == [("data", "source"), ("data", "stale:T1")]


@pytest.mark.parametrize("most", [1, 1000])
def test_a_unit_that_sees_nothing_has_an_alarm_of_high_priority(unit, most):
    unit.open(stages={})
    values = [1] * 3 + [None] * 20 + [1] * 3
    unit.send(
        [{"timestamp": START + i, **dict.fromkeys(TAGS, v)} for i, v in enumerate(values)],
        most=most,
    )
    assert [(e.alarm, e.kind, e.priority, e.sample) for e in unit.events] == [
        ("blind", "raised", "high", 12),
        ("blind", "cleared", "high", 23),
    ]
    assert unit.engine.watch.pipeline.tick(0, "Nothing comes.")[0].priority == "high"


def test_a_measured_period_serves_the_gaps_and_the_checks(unit):
    unit.open(sample_period=None)
    minutes = [*range(6), *range(9, 30)]
    unit.send([{"timestamp": START + 60 * i, "F1": 1, "F2": 2, "T1": None} for i in minutes])
    assert (Snapshot.of(unit.engine).period, unit.engine.counts.missed) == (60, 3)
    assert "no value for 15 min" in unit.alarms["stale:T1"]["message"]

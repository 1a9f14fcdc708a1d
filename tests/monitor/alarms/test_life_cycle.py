import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.alarms.manager import AlarmManager
from monitor.core.actions import Action, Inspection
from monitor.core.arrays import runs
from monitor.core.errors import InputError
from monitor.core.stored import pack, unpack
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.stages.verdicts import Delays, Finding, Verdict

PROCESS = {"process": Finding("process", ("F0",), "Upset.")}
AT_ONCE = Delays(1, 1)


def meters(*numbers):
    return {f"instrument:F{i}": Finding("instrument", (f"F{i}",), "Biased.") for i in numbers}


class Unit:
    """An alarm manager with one sample a second."""

    def __init__(self, **alarms):
        tags = {f"F{i}": {} for i in range(20)} | {"F19": {"priority": "high"}}
        self.manager = AlarmManager(Plant.parse({"tags": tags, "alarms": alarms}))
        self.now = 0

    def judge(self, count=1, delays=AT_ONCE, **verdicts):
        times = (self.now + np.arange(count)) * SECOND
        self.manager.judge(self.now, times, [(s, delays, v) for s, v in verdicts.items()])
        self.now += count
        return self.manager.drain()

    def see(self, abnormal, count=1, delays=AT_ONCE, source="stage", unknown=()):
        found = self.judge(count, delays, **{source: [Verdict(0, abnormal, unknown, count)]})
        return [event.kind for event in found]

    def act(self, verb, target="process", duration=0):
        self.manager.move_to(self.now * SECOND, self.now)
        self.manager.act(Action(self.now * SECOND, verb, target, duration, "ann"))
        return [event.kind for event in self.manager.drain()]

    def states(self):
        return [alarm["state"] for alarm in self.manager.listing()]


def test_delays_count_verdicts_in_a_row_and_pass_over_unknown_ones():
    unit, delays = Unit(), Delays(3, 2)
    assert (
        unit.see(PROCESS, 2, delays) + unit.see({}, 1, delays) + unit.see(PROCESS, 2, delays) == []
    )
    assert unit.see({}, 5, delays, unknown=["process"]) == []
    assert unit.see(PROCESS, 1, delays) == ["raised"]
    assert unit.see({}, 1, delays) + unit.see({}, 99, delays, unknown=["process"]) == []
    assert unit.see({}, 1, delays) == ["cleared"]


def test_alarm_leaves_the_list_only_when_both_cleared_and_acknowledged():
    unit = Unit()
    unit.see(PROCESS)
    assert (unit.states(), unit.act("acknowledge"), unit.act("acknowledge")) == (
        ["new"],
        ["acknowledged"],
        [],
    )
    assert (unit.states(), unit.see({}), unit.states()) == (["acknowledged"], ["cleared"], [])
    assert unit.see(PROCESS) + unit.see({}) == ["raised", "cleared"]
    assert (unit.states(), unit.act("acknowledge"), unit.states()) == (
        ["returned"],
        ["acknowledged"],
        [],
    )


def test_two_stages_share_one_alarm_until_both_let_go():
    unit = Unit()
    assert unit.see(meters(1), source="a") + unit.see(meters(1), source="b") == ["raised"]
    assert unit.manager.listing()[0]["stages"] == ["a", "b"]
    assert (unit.see({}, source="a"), unit.see({}, source="b")) == ([], ["cleared"])


def test_shelved_alarm_is_recorded_but_not_raised_until_the_shelving_expires():
    unit = Unit()
    assert unit.act("shelve", duration=10) == ["shelved"]
    assert unit.see(PROCESS) + unit.see({}) + unit.see(PROCESS) == [
        "suppressed",
        "lapsed",
        "suppressed",
    ]
    assert unit.states() == ["shelved"]
    found = unit.judge(20)
    assert [(event.kind, event.sample) for event in found] == [("unshelved", 10), ("raised", 10)]


@pytest.mark.parametrize(
    ("away", "back"), [("shelve", "unshelve"), ("remove_from_service", "return_to_service")]
)
def test_alarm_that_comes_back_wants_acknowledging_and_one_that_cleared_does_not(away, back):
    unit = Unit()
    unit.see(PROCESS)
    for verb in ("acknowledge", away, back):
        unit.act(verb, duration=60)
    assert unit.states() == ["new"]
    unit.act(away, duration=60)
    assert (unit.see({}), unit.states()) == (["cleared"], [])


def test_tag_out_of_service_clears_and_holds_back_only_its_own_alarms():
    unit = Unit()
    unit.see(PROCESS | meters(0, 1))
    assert unit.act("remove_from_service", "F0") == ["out_of_service", "cleared"]
    assert unit.see(PROCESS | meters(0, 1)) == ["suppressed"]
    assert sorted(unit.states()) == ["new", "new", "out_of_service"]
    assert unit.act("return_to_service", "F0") == ["in_service", "raised"]


def test_inspection_clears_the_instruments_alarm_even_if_it_names_other_suspects():
    unit = Unit()
    unit.see({"instrument:F1": Finding("instrument", ("F1", "F2"), "F1, or else F2.")})
    unit.manager.record(Inspection(SECOND, "F1", failed=True), {})
    assert [event.kind for event in unit.manager.drain()] == ["inspected", "cleared"]
    assert unit.states() == []


def test_chattering_alarm_stands_through_short_spells_of_normal():
    unit = Unit()
    kinds = [kind for _ in range(30) for kind in unit.see(PROCESS) + unit.see({}, 2)]
    assert kinds == ["raised", "cleared", "raised", "cleared", "raised"]
    assert unit.manager.listing()[0]["chattering"]
    assert unit.see({}, 3) == ["cleared"]
    unit.see({}, 700)
    assert unit.see(PROCESS) + unit.see({}) == ["raised", "cleared"]


def test_flood_holds_back_minor_alarms_until_it_is_over_but_never_high_ones():
    unit = Unit(flood_count=4, flood_window=60)
    found = unit.judge(stage=[Verdict(0, meters(*range(8), 19))])
    raised = [event.alarm for event in found if event.kind == "raised"]
    assert raised == [*meters(0, 1, 2, 3), "flood", "instrument:F19"]
    assert unit.states().count("flood") == 4
    assert unit.see(meters(*range(7), 19), 70) == [
        "lapsed",
        "cleared",
        "raised",
        "raised",
        "raised",
    ]


def test_alarm_is_raised_even_if_its_explanation_fails_or_is_not_json():
    odd = Finding("leak", (), "Leak.", {"size": np.float64("nan"), "at": np.arange(2)})
    first, second = Unit().judge(stage=[Verdict(0, {"process": lambda _: 1 / 0, "leak:a": odd})])
    assert (first.kind, first.category) == ("raised", "process")
    assert "ZeroDivisionError" in first.message
    assert json.loads(second.to_json())["details"] == {"size": None, "at": [0, 1]}


@pytest.mark.parametrize(
    "action",
    [
        ("acknowledge", "proces"),
        ("shelve", "process", 0),
        ("unshelve",),
        ("return_to_service", "F1"),
    ],
)
def test_mistaken_action_changes_nothing(action):
    unit = Unit()
    unit.see(PROCESS)
    before = pack(unit.manager.save())
    with pytest.raises(InputError):
        unit.act(*action)
    assert (pack(unit.manager.save()), unit.manager.drain()) == (before, [])


@given(st.lists(st.tuples(st.integers(0, 15), st.integers(1, 9)), min_size=1, max_size=30))
def test_events_depend_neither_on_blocks_nor_on_restarts(spells):
    codes = np.repeat(*zip(*spells, strict=True))
    abnormal = [meters(*(i for i in range(4) if code >> i & 1)) for code in codes]
    settings, delays = {"flood_count": 3, "flood_window": 20}, Delays(2, 3)
    whole, single = Unit(**settings), Unit(**settings)
    for unit in (whole, single):
        unit.act("shelve", "process", 30)
    verdicts = [Verdict(start, abnormal[start], (), stop - start) for start, stop in runs(codes)]
    events = []
    for row, found in enumerate(abnormal):
        state, single = unpack(pack(single.manager.save())), Unit(**settings)
        single.manager.restore(state)
        single.now = row
        events += single.judge(1, delays, stage=[Verdict(0, found)])
    assert whole.judge(len(codes), delays, stage=verdicts) == events
    assert len({event.id for event in events}) == len(events)

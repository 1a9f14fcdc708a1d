"""What an operator can count on, shown on a pump whose faults are known.

It is fitted on 20 days and watched for 20 more. Days count from the fifth of those.
"""

from datetime import datetime
from functools import cache

import numpy as np
import pytest

from monitor.core.actions import Action
from monitor.core.errors import SettingError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from tests.monitor.plants import PUMP_TAGS, pump_data

URGENT = ("medium", "high")


class Pump:
    def __init__(self, period):
        samples, fitted = pump_data(40, period, 1), 20 * 86_400 // period
        self.history, self.healthy = samples[:fitted], samples[fitted:]
        self.days = np.arange(fitted) * period / 86_400 - 5
        self.model = fit_model(Plant(sample_period=period), self.history)

    def pipeline(self, tags=None, **keys):
        listed = {tag: (tags or {}).get(tag, {}) for tag in PUMP_TAGS}
        return Pipeline(self.model.plant.changed(tags=listed, **keys), self.model)

    def samples(self, **added):
        values = self.healthy.values.copy()
        for tag, change in added.items():
            values[:, PUMP_TAGS.index(tag)] += change
        return Samples(PUMP_TAGS, self.healthy.times, values)

    def watch(self, settings=None, **added):
        self.outcome = self.pipeline(**settings or {}).update(self.samples(**added))
        assert self.outcome.failures == []
        self.events = [event for event in self.outcome.events if event.category != "data"]
        return self

    def between(self, start, end=99):
        return (self.days >= start) & (self.days < end)

    def told(self, tag=None, start=-5, end=99):
        return [
            event
            for event in self.events
            if event.kind in ("raised", "updated") and start <= self.days[event.sample] < end
            if tag in (None, event.tags[0])
        ]

    def standing(self, tag, day):
        """Return the priority of the alarm that a tag leads on a day, if there is one."""
        latest = {event.alarm: event for event in self.events if self.days[event.sample] <= day}
        own = (e for e in latest.values() if e.kind != "cleared" and e.tags[0] == tag)
        return next((event.priority for event in own), None)


@pytest.fixture(scope="module")
def pump_at():
    return cache(Pump)


@pytest.fixture
def pump(pump_at):
    return pump_at(120)


def first(event):
    return event.details["suspects"][0]


@pytest.mark.parametrize("period", [600, 120, 30])
def test_healthy_pump_is_quiet_and_a_small_step_stays_named_at_any_period(pump_at, period):
    pump = pump_at(period)
    assert len(pump.watch().told()) <= 3
    pump.watch(bearing=3.0 * pump.between(0))
    assert pump.told("bearing", 0, 0.25)
    assert all(pump.standing("bearing", day) for day in range(1, 15))


@pytest.mark.parametrize("size", [15.0, 60.0])
def test_large_fault_stays_urgent_until_it_is_mended_and_blames_no_other_tag(pump, size):
    usual = len(pump.watch().told())
    pump.watch(bearing=size * pump.between(0, 12))
    assert {pump.standing("bearing", day) for day in (0.02, 0.2, 2, 11.9)} == {"high"}
    assert pump.standing("bearing", 12.1) is None
    assert len(pump.told("bearing")) == 1
    assert len(pump.told()) <= usual + 2


def test_figures_are_true_and_a_far_worse_fault_is_told_again_though_acknowledged(pump):
    samples = pump.samples(bearing=5.0 * pump.between(0) + 20.0 * pump.between(3))
    pipeline, cut = pump.pipeline(), int(np.argmax(pump.days >= 1))
    events = pipeline.update(samples[:cut]).events
    key = next(event.alarm for event in events if event.tags[0] == "bearing")
    pipeline.apply(Action(int(samples.times[cut]), "acknowledge", key))
    events += pipeline.update(samples[cut:]).events
    told = [e for e in events if e.tags[0] == "bearing" and e.kind in ("raised", "updated")]
    for event, size in zip(told, (5, 25), strict=True):
        healthy = pump.healthy.values[event.sample, PUMP_TAGS.index("bearing")]
        assert first(event)["departure"] == pytest.approx(size, abs=1)
        assert first(event)["value"] == pytest.approx(healthy + size)
        assert first(event)["expected"] == pytest.approx(healthy, abs=1)
        assert first(event)["pattern"] == "step"
    (alarm,) = [
        one for one in pipeline.alarms.listing() if one["active"] and "bearing" in one["tags"]
    ]
    assert (alarm["state"], alarm["priority"]) == ("new", "high")


def test_fault_that_keeps_coming_is_counted_and_told_alike_each_time(pump):
    pump.watch(vibration=1.5 * (pump.between(0, 12) & (pump.days % 1 < 0.04)))
    told = pump.told("vibration")
    assert [round(pump.days[event.sample], 2) for event in told] == [
        day + 0.01 for day in range(12)
    ]
    assert {event.priority for event in told} == {"high"}
    assert [event.details["occurrences"] for event in told] == list(range(1, 13))
    assert not any(pump.standing("vibration", day + 0.5) for day in range(12))


@pytest.mark.parametrize("dead", [["bearing"], [tag for tag in PUMP_TAGS if tag != "bearing"]])
def test_alarm_outlasts_the_death_of_its_sensor_or_of_all_others(pump, dead):
    added = {tag: np.where(pump.days > 0.1, np.nan, 0.0) for tag in dead}
    added["bearing"] = added.get("bearing", 0.0) + 15.0 * pump.between(0)
    assert pump.watch(**added).standing("bearing", 14) == "high"


def test_creep_rises_in_priority_and_has_its_rate_and_its_date_told(pump_at):
    pump = pump_at(600)
    peak = np.quantile(pump.history.values[:, PUMP_TAGS.index("bearing")], 0.99)
    pump.watch({"tags": {"bearing": {"high_limit": peak + 45}}}, bearing=3 * pump.days.clip(0))
    told = pump.told("bearing")
    assert list(dict.fromkeys(event.priority for event in told)) == ["low", "medium", "high"]
    assert {event.alarm for event in told} == {"drift:bearing"}
    assert len(told) <= 6
    last = first(told[-1])
    assert (last["pattern"], last["rate_per_day"]) == ("trend", pytest.approx(3, rel=0.1))
    truth = pump.healthy.times[0] / SECOND + 20 * 86_400
    soonest, latest = (datetime.fromisoformat(t).timestamp() for t in last["reaches_limit_between"])
    likely = datetime.fromisoformat(last["reaches_limit"]).timestamp()
    assert soonest < likely < latest
    assert likely == pytest.approx(truth, abs=86_400)
    assert "usual peaks reach the limit of" in told[-1].message


def test_hunting_loop_is_a_swing_and_ends_when_it_stops(pump):
    pump.watch(flow=15 * np.sin(2 * np.pi * 48 * pump.days) * pump.between(0, 5))
    assert all(pump.standing("flow", day) for day in (0.2, 1, 4.9))
    last = first(pump.told("flow")[-1])
    assert (last["pattern"], last["swing"]) == ("swing", pytest.approx(15, rel=0.25))
    assert pump.standing("flow", 5.5) is None


def test_a_fault_moves_no_expected_value_and_the_bands_hold(pump):
    outcome = pump.watch(bearing=20.0 * pump.between(0)).outcome
    errors = np.abs(outcome.expected - pump.healthy.values)
    for tag, most in (("bearing", 0.5), ("oil", 0.5), ("flow", 3.0)):
        assert errors[pump.days > 0.1, PUMP_TAGS.index(tag)].mean() < most
    assert (errors <= outcome.bands)[pump.days < 0].mean(axis=0).min() > 0.97


def test_on_delay_and_margins_work_with_no_new_fit(pump):
    blip, step = 15.0 * pump.between(0, 0.011), 3.0 * pump.between(0)
    assert pump.watch(bearing=blip).told("bearing")
    assert not pump.watch({"alarms": {"on_delay": 30}}, bearing=blip).told("bearing")
    usual = len(pump.watch().told())
    assert len(pump.watch({"limit_margin": 0.3}).told()) > usual + 10
    keen = pump.watch({"tags": {"oil": {"limit_margin": 0.2}}})
    assert len(keen.told("oil")) > usual + 2
    deaf = {"tags": {"bearing": {"limit_margin": 50}}}
    pump.watch(deaf, bearing=step, vibration=1.5 * pump.between(5))
    assert pump.told("vibration", 5, 5.1)
    assert not pump.told("bearing") + pump.told("oil")


def test_false_alarm_rate_and_adaptation_work_on_a_plant_that_moves(pump_at):
    pump = pump_at(600)
    assert not pump.model.summary["reference"][""]["trusted"]
    strict = fit_model(pump.model.plant.changed(false_alarm_rate=1e-4), pump.history).summary
    for tag, usual in pump.model.summary["smallest_steps"].items():
        assert strict["smallest_steps"][tag]["step"] > 1.3 * usual["step"]
    creep = pump.samples(bearing=0.2 * pump.days.clip(0) + 8.0 * pump.between(14))
    model = fit_model(pump.model.plant.changed(adaptation={"window": 300}), pump.history)
    events = Pipeline(model.plant, model).update(creep).events
    assert [round(pump.days[e.sample]) for e in events if e.tags[0] == "bearing"] == [14]


def test_a_condition_predicts_but_raises_no_alarm(pump):
    warm = {"water": 25.0 * pump.between(0)}
    assert pump.watch(**warm).told("water")
    assert not pump.watch({"tags": {"water": {"condition": True}}}, **warm).told("water")


def test_one_upset_is_one_alarm_and_hides_no_later_one(pump):
    upset = {tag: 25.0 * pump.between(0) for tag in ("bearing", "oil", "level")}
    pump.watch(**upset, vibration=2.0 * pump.between(2, 3))
    process = [event for event in pump.events if event.alarm == "process"]
    assert [(e.kind, round(pump.days[e.sample])) for e in process] == [
        ("raised", 0),
        ("updated", 2),
        ("updated", 3),
    ]
    assert [event.tags[0] == "vibration" for event in process] == [False, True, False]
    assert set(process[-1].tags) >= set(upset)


def test_only_a_small_change_in_a_tag_that_nothing_predicts_is_cleared_by_age(pump):
    assert pump.model.summary["expected_from"]["level"]["own_past"]
    assert not pump.model.summary["expected_from"]["bearing"]["own_past"]
    calm = 50 + np.random.default_rng(0).normal(scale=0.2, size=len(pump.days))
    calm -= pump.healthy.values[:, PUMP_TAGS.index("level")]
    pump.watch(level=calm + 7.0 * pump.between(0), bearing=3.0 * pump.between(2))
    (ended,) = [e for e in pump.events if e.kind == "cleared" and e.tags[0] in ("level", "bearing")]
    assert (ended.alarm, ended.message[:14]) == ("drift:level", "Cleared by age")
    assert pump.watch(level=100.0 * pump.between(0)).standing("level", 14.9) == "high"
    assert first(pump.told("level")[0])["departure"] == pytest.approx(100, abs=2)


def test_spikes_raise_nothing_and_blind_nothing(pump):
    usual = len(pump.watch().told(None, -5, 1))
    spikes = np.isin(np.arange(len(pump.days)) % 300, (100, 101, 200)) * pump.between(-4, 1)
    pump.watch(power=4e8 * spikes + 20.0 * pump.between(1))
    assert len(pump.told(None, -5, 1)) == usual
    assert pump.told("power", 1, 1.01)


def test_priorities_start_where_the_plant_file_says(pump):
    lower = {"alarms": {"priorities": {"process": "low", "drift": "medium"}}}
    pump.watch(lower, bearing=60.0 * pump.between(0), oil=2.0 * pump.between(3))
    assert (pump.standing("bearing", 4), pump.standing("oil", 4)) == ("medium", "medium")


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"watch": False, "limit_margin": 2}, "limit_margin"),
        ({"condition": True, "high_limit": 0}, "high_limit"),
        ({"condition": True, "watch": False}, "condition"),
        ({"high_limit": 1, "low_limit": 2}, "high_limit"),
    ],
)
def test_key_that_cannot_apply_to_a_tag_is_refused_by_name(keys, named):
    with pytest.raises(SettingError, match=f"tags.oil.{named}"):
        Plant.parse({"tags": {"oil": keys}})


def test_setting_with_no_effect_is_warned_of_by_name(pump_at):
    history = pump_at(600).history
    constant = Samples(PUMP_TAGS, history.times, history.values * (np.arange(9) != 5))
    tags = {tag: {"high_limit": 90} if tag == "oil" else {} for tag in PUMP_TAGS}
    assert "tags.oil.high_limit" in fit_model(Plant(tags=tags), constant).summary["warnings"][-1]
    plant = Plant(limit_margin=2, stages={"sensors": {}})
    assert "limit_margin" in fit_model(plant, history).summary["warnings"][-1]

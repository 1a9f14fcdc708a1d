import json
from itertools import groupby

import numpy as np
import pytest

from monitor.core.samples import Samples
from monitor.core.times import SECOND
from plantwatch.service.models.candidate import worse
from tests.plantwatch.service.plants import START, fit_plant, messages, stream, write_plant
from tests.programs import request, wait_for

ELSEWHERE = (0, 0, 5)


class Running:
    """A service with one unit, and the plant that feeds it."""

    def __init__(self, broker, service, cli):
        self.broker, self.service, self._cli, self.count = broker, service, cli, 0

    def run(self, count, shift=(0, 0, 0)):
        """Send samples, and return the process and drift alarms that they raised."""
        made, first = stream(count, self.count + 1), self.count
        times = (START + first + np.arange(count)) * SECOND
        self.broker.publish("in/mixer", messages(Samples(made.tags, times, made.values + shift)))
        self.count += count
        self.service.wait_for_samples(self.count)
        return [
            event
            for event in self.events()[::-1]
            if event["kind"] == "raised" and event["sample"] >= first
        ]

    def events(self, limit=1000):
        return self.service.get(f"events?limit={limit}")["events"]

    def ctl(self, *words, status=0):
        result = self._cli("ctl", *words, "--state", self.service.state, "--json", status=status)
        return result.stderr if status else json.loads(result.stdout)

    def versions(self):
        found = self.service.get("models")["models"]
        return [one["origin"].upper() if one["in_force"] else one["origin"] for one in found]

    def standing(self):
        return [one["alarm"] for one in self.service.get("alarms")["alarms"] if one["active"]]


@pytest.fixture
def start(tmp_path, broker, serve, cli):
    def start(rest="", top=""):
        plant = write_plant(tmp_path, broker, rest=rest, top=f'model = "m"\n{top}')
        fit_plant(plant)
        return Running(broker, serve(plant), cli)

    return start


def test_accepted_normal_is_quiet_like_the_old_faults_in_both_are_caught_and_undo_alarms(start):
    plant = start()
    assert not plant.run(300)
    assert "not a current alarm" in plant.ctl("accept", "process", status=2)
    assert "not a process or drift alarm" in plant.ctl("accept", "silence", status=2)
    assert "no earlier model" in plant.ctl("rollback", status=2)
    assert plant.run(1000, ELSEWHERE)
    assert plant.standing() == ["process"]
    plant.ctl("accept", "process", "--by", "Kim", "--note", "new grade")
    assert not plant.standing()
    assert not plant.run(600, ELSEWHERE)

    plant.service.kill()
    plant.service.start()
    assert plant.versions() == ["file", "ACCEPTED"]
    assert plant.run(40, (4, 0, 5))[0]["tags"][0] == "F1"
    plant.run(300, ELSEWHERE)
    assert not plant.standing()
    assert not plant.run(600)
    assert plant.run(40, (0, -4, 0))[0]["tags"][0] == "F2"
    plant.run(300)
    assert not plant.run(300, ELSEWHERE)

    plant.ctl("rollback", "--by", "Ann")
    assert plant.versions() == ["FILE", "accepted"]
    assert plant.run(100, ELSEWHERE)[0]["tags"][0] == "T1"
    ids = [one["model"] for one in plant.service.get("models")["models"]]
    named = [event["model"] for event in plant.events()[::-1]]
    assert [model for model, _ in groupby(named)] == [ids[0], ids[1], ids[0]]
    audit = [(e["kind"], e["details"]["by"]) for e in plant.service.get("audit")["events"]]
    assert audit == [("rolled_back", "Ann"), ("accepted", "Kim")]


def test_refit_shows_its_evidence_takes_over_and_gives_way_to_a_new_file(start, tmp_path, cli):
    plant = start()
    for path in ("accept", "faults", "refit", "rollback"):
        assert request(plant.service.port, f"/api/v1/{path}", "{}")[0] == 401
    plant.run(50, ELSEWHERE)
    assert "a refit needs 200" in plant.ctl("refit", status=2)
    plant.run(1950, ELSEWHERE)
    shown = cli("ctl", "refit", "--trial", "--state", plant.service.state).stdout
    assert "Time in alarm" in shown
    assert "rollback --to 2" in shown
    assert plant.versions() == ["FILE", "refit"]
    evidence = plant.service.get("models")["refit"]["evidence"]
    assert evidence["fitted"]["until"] < evidence["compared"]["from"]
    assert evidence["old"]["time_in_alarm"] > 0.9
    assert evidence["new"]["time_in_alarm"] == 0
    assert evidence["new"]["smallest_step"] == pytest.approx(evidence["old"]["smallest_step"], 0.3)

    assert plant.ctl("refit")["in_force"]
    assert not plant.run(300, ELSEWHERE)
    assert not plant.standing()
    plant.ctl("reload")
    assert plant.versions() == ["file", "refit", "REFIT"]
    fit_plant(tmp_path / "mixer.toml", seed=5)
    plant.ctl("reload")
    assert plant.versions() == ["file", "refit", "refit", "FILE"]
    assert plant.events(1)[0]["kind"] == "model_replaced"
    plant.ctl("rollback")
    plant.service.kill()
    plant.service.start()
    assert plant.versions() == ["file", "refit", "REFIT", "file"]
    assert not plant.run(100, ELSEWHERE)


def test_named_fault_is_known_when_it_returns_and_after_a_refit(start, cli):
    plant, name, note = start(), "[red]=fouled\x1b[2J <b>", 'Flush it. \u202e"$(x)'
    plant.run(300)
    assert "has never stood" in plant.ctl("name", name, status=2)
    assert plant.run(40, ELSEWHERE)
    assert "needs a name" in plant.ctl("name", " ", status=2)
    plant.ctl("name", name, "--note", note)
    assert plant.standing() == ["process"]
    plant.run(15, ELSEWHERE)
    plant.run(1500)
    evidence = plant.ctl("refit")["evidence"]
    assert evidence["fitted"]["left_out"] >= 55
    assert [fault["caught"] for side in ("old", "new") for fault in evidence[side]["faults"]] == [
        True,
        True,
    ]
    name = name.replace("\x1b", " ")  # a name is one line of printable text
    assert [(one["name"], one["note"]) for one in plant.ctl("models")["faults"]] == [(name, note)]
    shown = cli("ctl", "models", "--state", plant.service.state).stdout
    assert "[red]=fouled" in shown
    assert "\x1b" not in shown

    def resembles(shift):
        plant.run(300)
        assert plant.run(50, shift)
        (alarm,) = [a for a in plant.service.get("alarms")["alarms"] if a["alarm"] == "process"]
        return alarm["details"].get("resembles")

    assert resembles(ELSEWHERE) == name
    assert plant.service.metric("alarm_info", alarm="process") == 1
    assert resembles((-4, 0, 0)) is None


def test_scheduled_refit_leaves_alarms_out_and_takes_over_only_if_it_is_no_worse(start):
    plant = start('[refit]\nevery = "2500s"\nwindow = "2500s"', "limit_margin = 2.5")

    def outcome(count):
        found = [event for event in plant.events() if event["kind"].startswith("refit")]
        return found[0] if len(found) >= count else None

    plant.run(10)
    plant.run(500)
    assert plant.run(60, ELSEWHERE)
    plant.run(2000)
    assert wait_for(lambda: outcome(1))["kind"] == "refitted", outcome(1)["message"]
    evidence = wait_for(lambda: plant.service.get("models")["refit"].get("evidence"))
    assert evidence["fitted"]["left_out"] >= 60
    assert plant.run(60, ELSEWHERE)

    # Now the plant grows a little noisier, within its margin, which would blunt the next model.
    for _ in range(5):
        plant.run(500, np.random.default_rng(plant.count).uniform(-0.5, 0.5, (500, 3)))
    plant.run(200)
    assert "smallest step" in wait_for(lambda: outcome(2))["message"]
    assert plant.versions() == ["file", "REFIT"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"time_in_alarm": 0.02}, "in alarm for longer"),
        ({"time_in_alarm": None}, "judged none"),
        ({"faults": [{"name": "leak", "start": "May", "caught": False}]}, "misses the known fault"),
        ({"smallest_steps": {"a": 1, "b": 1, "c": None}}, "no longer sees a step in c"),
        ({"smallest_steps": {"a": 1, "b": 1, "c": 3}}, "doubled for c"),
    ],
)
def test_what_makes_a_model_worse(change, words):
    old = {"time_in_alarm": 0.01, "smallest_steps": {"a": 1, "b": 1, "c": 1}}
    old["faults"] = [{"name": "leak", "start": "May", "caught": True}]
    assert worse(old, old) == []
    assert words in " ".join(worse(old, old | change))

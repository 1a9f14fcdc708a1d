import json
import os
import stat

import pytest

from monitor.core.errors import InputError
from plantwatch.api.control import Control
from tests.plantwatch.service.plants import rows, write_plant
from tests.programs import Mosquitto, Service, free_port, request

TAGS = '[tags]\nF1 = { unit = "t/h", description = "feed" }\nF2 = {}\n[stages.probe]'


@pytest.fixture(scope="module")
def service(program, tmp_path_factory, probe_env):
    """The units `a`, `b` and `c`, each with an alarm on F1."""
    folder = tmp_path_factory.mktemp("api")
    with Mosquitto(program("mosquitto"), folder) as broker:
        plants = [write_plant(folder, broker, name, TAGS) for name in "abc"]
        with Service(plants, folder / "state", env=probe_env) as running:
            for name in "abc":
                broker.publish(f"in/{name}", rows(0, 2) + rows(2, 3, F1=500))
            running.wait_for_samples(9)
            yield running


def test_ctl_does_the_whole_life_cycle_and_leaves_an_audit_trail(service, cli):
    def ctl(*words):
        return cli("ctl", *words, "--state", service.state, "-u", "a").stdout

    def state():
        return service.get("alarms?unit=a")["alarms"][0]["state"]

    assert "watching" in cli("ctl", "--state", service.state).stdout
    assert "plantwatch ctl acknowledge instrument:F1 -u a --state" in ctl("alarms")
    assert "acknowledged by ann" in ctl("ack", "instrument:F1", "--by", "ann", "--note", "[b]seen")
    assert state() == "acknowledged"
    ctl("shelve", "instrument:F1", "--for", "2h")
    assert (state(), service.metric("alarm_active", unit="a")) == ("shelved", 0)
    assert "still stands" in ctl("unshelve", "instrument:F1")
    assert (state(), service.metric("alarm_active", unit="a")) == ("new", 1)
    ctl("out-of-service", "F2")
    assert "a: F2 is out of service." in cli("ctl", "--state", service.state, "status").stdout
    ctl("in-service", "F2")
    assert "had failed" in ctl("inspect", "F1", "--failed")
    assert json.loads(ctl("alarms", "--json")) == {"alarms": []}
    trail = json.loads(ctl("audit", "--json"))["events"]
    kinds = "acknowledged shelved unshelved out_of_service in_service inspected"
    assert [event["kind"] for event in trail] == kinds.split()
    assert "[b]seen" in ctl("audit")


def test_shelving_expires_with_no_sample(service):
    control = Control(state=service.state)
    control.act("shelve", "instrument:F1", "b", duration="300ms")
    service.until(lambda: control.events("b")[0]["kind"] == "unshelved")
    assert control.alarms("b")[0]["state"] == "new"


def test_changes_need_the_token_and_may_not_come_from_another_site(service):
    token = service.state / "token"
    assert stat.S_IMODE(token.stat().st_mode) == 0o600
    right = {"Authorization": f"Bearer {token.read_text().strip()}"}
    body = json.dumps({"unit": "c", "action": "acknowledge", "target": "instrument:F1"})

    def status(headers):
        return request(service.port, "/api/v1/actions", body, headers)[0]

    assert status({}) == status({"Authorization": "Bearer wrong"}) == 401
    assert status(right | {"Origin": "http://other.example"}) == 403
    assert status(right | {"Origin": "null"}) == 403
    assert status(right | {"Sec-Fetch-Site": "same-site"}) == 403  # another port on loopback
    rebound = {"Host": "other.example", "Origin": "http://other.example"}
    assert (
        status(right | rebound) == request(service.port, "/api/v1/units", None, rebound)[0] == 403
    )
    assert request(service.port, "/metrics", None, rebound)[0] == 200
    assert service.get("audit?unit=c")["events"] == []
    assert status(right | {"Origin": service.url}) == 200


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"action": "acknowledge", "target": "process"}, "Name the unit. There are a, b and c."),
        ({"unit": "c", "action": "acknowledge", "target": "instrument:f1"}, "Did you mean"),
        ({"unit": "c", "action": "shelve", "target": "process", "duration": "1y"}, "at most 7 d"),
        ({"unit": "c", "action": "delete", "target": "process"}, "action: It should be"),
        ({"unit": "c", "action": "shelve", "taget": "process"}, "Did you mean 'target'?"),
        ({"unit": "c", "action": "shelve", "target": "process", "by": "\ud800"}, "by: "),
    ],
)
def test_mistaken_change_is_explained(service, body, words):
    assert words in service.post("actions", 400, **body)["error"]
    assert service.ready()


def test_views_give_a_page_what_it_needs(service):
    trends = service.get("trends?unit=c&tag=F1")
    (feed,) = trends["tags"]
    assert (feed["description"], feed["engineering_unit"]) == ("feed", "t/h")
    assert (feed["values"], trends["times"][0]) == ([1, 1, 500], "2023-11-14T22:13:20Z")
    assert service.get("tags?unit=c")["tags"][0]["readings"] == {"probe_value": 500}
    assert service.get("events?unit=c&before=2")["events"][0]["kind"] == "raised"
    assert request(service.port, "/api/v1/events?limit=x")[0] == 400
    assert request(service.port, "/api/v1/trends?unit=c&tag=F9")[0] == 400
    assert request(service.port, "/")[0] == 200


def test_ctl_says_what_is_missing(service, cli, tmp_path):
    env = os.environ | {"PLANTWATCH_STATE": str(tmp_path)}
    nobody = f"127.0.0.1:{free_port()}"
    assert "No plantwatch answers" in cli("ctl", "--url", nobody, status=1, env=env).stderr
    assert "--token-file" in cli("ctl", "reload", "--url", service.url, status=2, env=env).stderr
    with pytest.raises(InputError, match="No service has run"):
        Control(state=tmp_path)
    env["PLANTWATCH_STATE"] = str(service.state)
    assert cli("ctl", "reload", env=env).stdout == "Reloaded a, b, c.\n"

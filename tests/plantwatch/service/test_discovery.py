"""`init` on a real broker, and then `run` on the file as it was written."""

import json
import threading
import time
import tomllib
from contextlib import contextmanager

import pytest

from tests.connectors.payloads.gateways import encoder
from tests.opcua_server import truth
from tests.programs import Mosquitto

STEP = 0.02


def per_tag(_, now, row, __):
    for name, value in row.items():
        unit = {"unit": "t/h"} if name == "FI101" else {}
        yield f"site/mixer/{name}", {"value": value, "timestamp": now, **unit}


def documents(number, now, row, _):
    yield "site/mixer", {"timestamp": now, "seq": number, **row, "units": {"FI101": "t/h"}}


def sparkplug(number, now, row, asked):
    spb, ms = encoder(), round(now * 1000)
    asked["seq"] = 0 if (birth := asked.pop("birth", False)) else (asked.get("seq", 0) + 1) % 256
    kind, payload = spb.DataType.DOUBLE, b""
    for alias, (name, value) in enumerate(row.items(), 1):
        metric = spb.Metric(ms, name if birth else None, kind, value=value, alias=alias).to_pb(
            birth
        )
        if birth and name == "FI101":
            metric.properties.keys.append("engUnit")
            metric.properties.values.add(type=12, string_value="t/h")
        data = metric.SerializeToString()
        payload += bytes([0x12, len(data)]) + data
    verb = "NBIRTH" if birth else "NDATA"
    yield f"spBv1.0/site/{verb}/mixer", spb.NData(ms, asked["seq"], ()).encode() + payload


@contextmanager
def gateway(broker, style):
    """Publish in real time, and give a dict in which `step` starts an upset."""
    orders, stop = {}, threading.Event()

    def run(client):
        start, number, commands = round(time.time()), 0, 0
        while not stop.wait(start + (number := number + 1) * STEP - time.time()):
            if len(client.messages) > commands:
                commands, orders["birth"] = len(client.messages), True
            row = truth(number, orders.get("step", 10**9))
            row |= {"FQ101_Total": number + row["FI101"] / 100, "TIC201_SP": 50, "StatusWord": 3}
            for topic, payload in style(number, start + number * STEP, row, orders):
                client.send(topic, payload)

    with broker.listen("spBv1.0/+/NCMD/#") as client:
        (thread := threading.Thread(target=run, args=[client])).start()
        try:
            yield orders
        finally:
            stop.set()
            thread.join()


@pytest.mark.parametrize(
    ("style", "topics"),
    [(per_tag, "site/mixer/+"), (documents, "site/mixer"), (sparkplug, "spBv1.0/site/+/mixer/#")],
)
def test_init_then_run_learns_and_a_step_names_its_tag(tmp_path, broker, cli, serve, style, topics):
    plant = tmp_path / "mixer.toml"
    broker.publish("office/door", ["ajar"], retain=True)
    with gateway(broker, style) as orders:
        cli("init", broker.url, "-o", plant, "--for", "2s")
        written = tomllib.loads(plant.read_text())
        assert (written["mqtt"]["topics"], written["sample_period"]) == ([topics], STEP)
        assert written["tags"] == {
            "FI101": {"unit": "t/h"},
            "FI102": {},
            "TI201": {},
            "FQ101_Total": {"counter": True},
            "TIC201_SP": {"watch": False},
            "StatusWord": {"watch": False},
        }
        service = serve(plant, options=["--learn", 300])
        service.wait_for_samples(350)
        assert not [event for event in service.events() if event["kind"] == "raised"]
        orders["step"] = 0
        alarms = service.until(lambda: [e for e in service.events() if e["alarm"] == "process"])
    assert alarms[0]["tags"][0] == "TI201"


def test_check_live_says_what_is_taken_and_what_is_not(tmp_path, broker, cli):
    (plant := tmp_path / "mixer.toml").write_text(
        f'sample_period = {STEP}\n[mqtt]\nurl = "{broker.url}"\ntopics = ["site/#"]\n'
        '[input]\nignore = ["StatusWord"]\n[tags]\nFI101 = {}\nTI210 = {}\n'
    )
    broker.publish("site/broken", ['{"FI101": '], retain=True)
    with gateway(broker, per_tag):
        live = json.loads(cli("check", plant, "--live", "--for", "1s", "--json").stdout)["live"]
        assert "No value came for TI210" in cli("check", plant, "--live", "--for", 0.3).stderr
    assert live["tags"]["FI101"]["from"] == "site/mixer/FI101"
    assert live["tags"]["FI101"]["values"] > 10
    assert live["missing"] == ["TI210"]
    why = {one["name"]: one["why"] for one in live["ignored"]}
    assert "TI210" in why["TI201"]
    assert "input.ignore" in why["StatusWord"]
    assert "not valid JSON" in live["problems"]["site/broken"]


def test_each_device_can_become_a_unit(tmp_path, broker, cli, serve):
    def pumps(_, now, row, __):
        for pump in (1, 2):
            values = {"flow": row["FI101"], "head": 10 * pump + row["FI102"] / 100}
            yield "site/pumps", {"timestamp": now, "device": f"pump{pump}", **values}

    with gateway(broker, pumps):
        init = "init", broker.url, "--for", "1s", "-o"
        assert "2 devices: pump1 and pump2" in cli(*init, tmp_path / "all.toml").stdout
        assert "all-pump2.toml" in (tmp_path / "all.toml").read_text()
        cli(*init, tmp_path / "one.toml", "--split")
        service = serve(*tmp_path.glob("*.toml"))
        for unit in ("all", "one-pump1", "one-pump2"):
            service.wait_for_samples(20, unit=unit)
    heads = {
        (tag["unit"], tag["tag"]): round(tag["value"] - 0.5)
        for tag in service.get("tags")["tags"]
        if "head" in tag["tag"]
    }
    assert heads == {
        ("all", "pump1.head"): 10,
        ("all", "pump2.head"): 20,
        ("one-pump1", "pump1.head"): 10,
        ("one-pump2", "pump2.head"): 20,
    }


def test_silence_a_refused_login_and_wrong_options_are_explained(tmp_path, program, broker, cli):
    options = "-o", tmp_path / "p.toml", "--for", "0.2s"
    assert "No value came on #" in cli("init", broker.url, *options, status=2).stderr
    assert (
        "--node does not go" in cli("init", broker.url, *options, "--node", "i=1", status=2).stderr
    )
    with Mosquitto(program("mosquitto"), tmp_path, "allow_anonymous false") as closed:
        assert "wants a login" in cli("init", closed.url, *options, status=2).stderr
    assert "No connection" in cli("init", closed.url, *options, status=1).stderr
    secret = closed.url.replace("//", "//me:s3cret@")
    assert "s3cret" not in cli("init", secret, *options, status=2).stderr
    assert not (tmp_path / "p.toml").exists()

"""From `init` to an alarm, and through outages, against asyncua's server and node-opcua's."""

import json
import os
import time
import tomllib
from datetime import datetime

import pytest

from connectors.plantfile import read_model
from tests.conftest import unavailable
from tests.opcua_server import MEASURED, PASSWORD, PERIOD, USER, OpcUaServer, scan_at, truth
from tests.programs import ROOT, Program, Receiver, free_port, wait_for

PROBED = "[tags]\nFI101 = {}\nFI102 = {}\nTIC201_SP = {}\n[stages.probe]\n"


def write_plant(folder, server, rest=PROBED, delay=0.5):
    (path := folder / "mixer.toml").write_text(
        f"sample_period = {PERIOD}\ninput.max_delay = {delay}\n"
        f'[opcua]\nurl = "{server.url}"\n{rest}'
    )
    return path


def raised(service, alarm):
    return [e for e in service.events() if (e["kind"], e["alarm"]) == ("raised", alarm)]


def notices(service):
    return {e["alarm"]: e["message"] for e in service.events() if e["kind"] == "notice"}


def go_on(service, samples=20):
    service.until(service.ready)
    service.wait_for_samples(service.metric("samples_total") + samples)


def recent(service, tag):
    """Return a tag's recent values, by their scan."""
    trends = service.get(f"trends?tag={tag}")
    scans = [scan_at(datetime.fromisoformat(text).timestamp()) for text in trends["times"]]
    return dict(zip(scans, trends["tags"][0]["values"], strict=True))


def test_init_then_run_learns_and_a_step_names_its_tag(tmp_path, cli, serve):
    plant = tmp_path / "mixer.toml"
    with OpcUaServer(tmp_path) as server:
        found = json.loads(cli("init", server.url, "-o", plant, "--for", "2s", "--json").stdout)
        assert (found["period"], found["history"]) == (PERIOD, False)
        assert tomllib.loads(plant.read_text())["tags"] == {
            "FI101": {"unit": "t/h", "range": [0, 200]},
            "FI102": {},
            "TI201": {},
            "FQ101": {"counter": True},
            "TIC201_SP": {"watch": False},
            "StatusWord": {"watch": False},
        }
        refusal = cli("fit", server.url, "-c", plant, "-o", tmp_path / "x", status=2).stderr
        assert "gives no history" in refusal
        service = serve(plant, options=["--learn", 200])
        service.wait_for_samples(240)
        assert not service.events()
        server.order(step=0)
        assert service.until(lambda: raised(service, "process"))[0]["tags"][0] == "TI201"
        assert service.stop() == 0


def test_fit_learns_from_the_history_so_that_run_need_not(tmp_path, cli, serve):
    with OpcUaServer(tmp_path, history=40) as server, Receiver() as receiver:
        tags = "".join(f"{tag} = {{}}\n" for tag in MEASURED)
        plant = write_plant(tmp_path, server, f'[tags]\n{tags}[webhook]\nurl = "{receiver.url}"')
        plant.write_text(f'model = "mixer.model"\n{plant.read_text()}')
        whole = json.loads(cli("fit", server.url, "-o", tmp_path / "all", "--json").stdout)
        assert whole["input"]["rows"] > 40 / PERIOD
        assert whole["input"]["period"] == PERIOD
        until = scan_at(time.time()) - 100
        span = [datetime.fromtimestamp(n * PERIOD).astimezone() for n in (until - 600, until)]
        options = "--from", span[0], "--until", span[1], "-o", tmp_path / "mixer.model"
        cli("fit", server.url, "-c", plant, *options)
        assert read_model(tmp_path / "mixer.model").summary["rows"] == 600
        assert server.url.encode() not in (tmp_path / "mixer.model").read_bytes()
        server.order(step=0)
        serve(plant, options=["--learn", 0])
        assert wait_for(lambda: receiver.taken)[0]["tags"][0] == "TI201"


def test_outages_of_the_server_and_of_the_service_are_filled_from_history(tmp_path, serve):
    with OpcUaServer(tmp_path, history=60) as server:
        service = serve(write_plant(tmp_path, server, delay=3))
        go_on(service)
        server.kill()
        service.until(lambda: service.metric("opcua_connected") == 0)
        assert not service.ready()
        server.start()
        go_on(service)
        values = recent(service, "FI101")
        service.kill()
        service.start()
        go_on(service)
        values |= recent(service, "FI101")
        assert values == pytest.approx({scan: truth(scan)["FI101"] for scan in values})
        assert service.metric("gaps_total") == service.metric("rejected_total") == 0
        assert "gap" not in notices(service)
        assert service.log().count("filled from the server's history") >= 2


def test_outage_with_no_history_is_reported_and_a_bad_status_is_missing(tmp_path, serve):
    with OpcUaServer(tmp_path) as server:
        service = serve(write_plant(tmp_path, server, PROBED.replace("FI102", "Gone = {}\nFI102")))
        go_on(service)
        assert "Gone (no variable has this name)" in notices(service)["nodes"]
        server.kill()
        server.order(bad="FI102")
        server.start()
        go_on(service)
        missed = service.metric("missed_samples_total")
        assert missed > 10
        assert notices(service)["gap"].startswith(f"{missed:.0f} samples are missing")
        assert "no history" in notices(service)["gap"]
        assert list(recent(service, "FI102").values())[-10:] == [None] * 10
        assert None not in list(recent(service, "FI101").values())[-10:]


def test_server_and_broker_give_one_units_samples_together(tmp_path, broker, serve):
    mqtt = f'[mqtt]\nurl = "{broker.url}"\ntopics = ["lab"]\n'
    with OpcUaServer(tmp_path) as server, broker.listen("plantwatch/#") as heard:
        service = serve(write_plant(tmp_path, server, mqtt + PROBED.replace("TIC201_SP", "Lab"), 2))
        go_on(service)
        heard.publish("lab", [{"timestamp": time.time(), "Lab": 500}])
        assert wait_for(lambda: [e for e in heard.events() if e["alarm"] == "instrument:Lab"])
        assert 40 < service.metric("probe_value", tag="FI101") < 60
        assert "nodes" not in notices(service)


def test_secure_session_and_what_is_said_of_a_wrong_certificate_or_password(tmp_path, cli, serve):
    plant, password = tmp_path / "mixer.toml", tmp_path / "password"
    password.write_text("wr0ng\n")
    with OpcUaServer(tmp_path, secure=True, trust=True) as server:
        init = "init", server.url, "-o", plant, "--for", "0.5s"
        login = "--username", USER, "--password-file", password
        assert "Add mixer.client.der to the server's trusted" in cli(*init, status=2).stderr
        (server.folder / "trusted.der").write_bytes((tmp_path / "mixer.client.der").read_bytes())
        assert "wants a user name and password" in cli(*init, status=2).stderr
        assert "refuses the user name 'reader' or its" in cli(*init, *login, status=2).stderr
        password.write_text(f"{PASSWORD}\n", encoding="utf-16")
        cli(*init, *login)
        assert (tmp_path / "mixer.client.key").stat().st_mode & 0o077 == 0
        assert tomllib.loads(plant.read_text())["opcua"]["security"] == "encrypt"
        plant.write_text(f"input.max_delay = 0.2\n{plant.read_text()}")
        service = serve(plant)
        go_on(service, 1)

        plant.write_text(plant.read_text().replace('"encrypt"', '"sign"'))
        service.post("reload")
        go_on(service, 1)
        password.write_text("wr0ng")
        service.post("reload")
        service.until(
            lambda: "refuses the user name" in service.get("units")["units"][0]["problem"]
        )
        (tmp_path / "mixer.server.der").write_bytes((tmp_path / "mixer.client.der").read_bytes())
        service.post("reload")
        service.until(lambda: "certificate is not the one in mixer.server.der" in service.log())
        assert "not the one in" in cli("check", plant, "--live", status=2).stderr
    assert not any(word in service.log() + plant.read_text() for word in ("wr0ng", "s3cret"))


def test_node_opcua_from_init_through_a_restart_to_an_alarm(tmp_path, program, cli, serve):
    if not (modules := ROOT / ".venv/node/node_modules").is_dir():
        unavailable("needs node-opcua, which .ci/run installs")
    plant, port = tmp_path / "mixer.toml", free_port()
    url, env = f"opc.tcp://127.0.0.1:{port}/UA/Plant", os.environ | {"WORD": "word"}

    class Node(Program):
        def ready(self):
            return (tmp_path / "ready").exists() and not (tmp_path / "ready").unlink()

    command = [program("node"), ROOT / "tests/opcua_server.js", port, tmp_path]
    with Node(
        command, tmp_path / "log", {"NODE_PATH": str(modules), "HOME": str(tmp_path)}
    ) as node:
        init = "init", url, "-o", plant, "--for", 1, "--username", USER, "--password-env", "WORD"
        assert "Add mixer.client.der" in cli(*init, env=env, status=2).stderr
        node.kill()
        for rejected in (tmp_path / "pki/rejected").iterdir():
            rejected.rename(tmp_path / "pki/trusted/certs" / rejected.name)
        node.start()
        cli(*init, env=env)
        assert tomllib.loads(plant.read_text())["tags"]["TI201"] == {
            "unit": "°C",
            "range": [0, 100],
        }
        cli("fit", url, "-c", plant, "-o", tmp_path / "mixer.model", env=env)
        assert read_model(tmp_path / "mixer.model").summary["rows"] >= 690
        service = serve(plant, options=["--learn", 0], env=env)
        go_on(service, 1)
        node.kill()
        node.start()
        go_on(service, 1)
        (tmp_path / "step").touch()
        assert service.until(lambda: raised(service, "process"))[0]["tags"][0] == "TI201"
        assert service.metric("opcua_connections_total") == 2
        assert service.metric("gaps_total") == 0

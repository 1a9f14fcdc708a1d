"""Tennessee Eastman's fault 4, through Mosquitto, plantwatch, Prometheus and Alertmanager."""

import json
import re
import subprocess
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from urllib.parse import urlencode

import numpy as np
import pytest

from plantwatch.api.fit import fit
from plantwatch.api.replay import replay
from tests.programs import ROOT, Mosquitto, Program, Service, free_port, request, wait_for

DEPLOY = ROOT / "deploy"
FAULT = 160


@pytest.fixture(scope="module")
def chain(program, shared, cli, tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("chain"), shared / "data/tep"
    plant, ports = folder / "tep.toml", SimpleNamespace(prometheus=free_port(), alerts=free_port())
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(program("mosquitto"), folder))
        text = (ROOT / "config/tep.toml").read_text()
        plant.write_text(text.replace("mqtt://127.0.0.1:1883", broker.url))
        fit(data / "d00_te.dat", plant, output=folder / "tep.model")
        service = stack.enter_context(Service([plant], folder / "state"))

        config = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("5s", "500ms")
        config = config.replace("[rules.yml]", f"[{DEPLOY}/prometheus/rules.yml]")
        config = config.replace("plantwatch:9877", f"127.0.0.1:{service.port}")
        config = config.replace("alertmanager:9093", f"127.0.0.1:{ports.alerts}")
        (folder / "prometheus.yml").write_text(config)
        alertmanager = [
            program("prometheus-alertmanager"),
            f"--config.file={DEPLOY}/prometheus/alertmanager.yml",
            f"--storage.path={folder}/alerts",
            f"--web.listen-address=127.0.0.1:{ports.alerts}",
            "--cluster.listen-address=",
        ]
        prometheus = [
            program("prometheus"),
            f"--config.file={folder}/prometheus.yml",
            f"--storage.tsdb.path={folder}/series",
            f"--web.listen-address=127.0.0.1:{ports.prometheus}",
            "--rules.alert.resend-delay=1s",
        ]
        stack.enter_context(Program(alertmanager, folder / "alertmanager.log"))
        stack.enter_context(Program(prometheus, folder / "prometheus.log"))

        heard = stack.enter_context(broker.listen("plantwatch/#"))
        # Fault 4 stands, and a second upset comes on top of it at the end.
        values, faulty = np.loadtxt(data / "d04_te.dat"), folder / "faulty.dat"
        values[-30:, 20] += 5
        np.savetxt(faulty, values)
        cli("publish", faulty, "-c", plant)
        service.wait_for_samples(960)
        replayed = replay(faulty, plant, output=folder / "replay", report=False)
        yield SimpleNamespace(service=service, heard=heard, replayed=replayed, ports=ports)


def test_fault_is_raised_within_ten_samples_as_in_replay(chain):
    expected = list(chain.replayed.events())
    wait_for(lambda: len(chain.heard.events()) >= len(expected))
    assert chain.heard.events() == expected
    first = next(event for event in expected if event["category"] == "process")
    assert first["kind"] == "raised"
    assert FAULT <= first["sample"] < FAULT + 10
    assert first["tags"][0] in ("XMV_10", "XMEAS_9")
    active = partial(chain.service.metric, "alarm_active", unit="tep")
    assert [event["tags"][:2] for event in expected if event["alarm"] == "process"][-1] == [
        "XMEAS_21",
        "XMV_10",
    ]
    valve = partial(chain.service.metric, unit="tep", tag="XMV_10")
    assert valve("tag_value") - valve("tag_expected") > valve("tag_band") > 0
    wait_for(lambda: active(tag="XMEAS_21", alarm="process"), "the process alarm's metric")

    def reconciled():
        values = (one["tags"].get("XMEAS_1", {}) for one in chain.heard.json("/reconcile"))
        return any("reconciled_value" in one for one in values)

    wait_for(reconciled, "a reconciled value")


def test_metrics_pass_promtool_and_are_all_documented(chain, program):
    text = request(chain.service.port, "/metrics")[1]
    command = [program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=text, text=True, capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    names = set(re.findall(r"^plantwatch_(\w+)\{", text, re.MULTILINE))
    assert all('unit="tep"' in line for line in re.findall(r"(?m)^plantwatch_.*", text))
    assert names <= set(re.findall(r"`(\w+)`", (ROOT / "docs/outputs.md").read_text()))
    rules = (DEPLOY / "prometheus/rules.yml").read_text()
    # This unit has no slow work that fails, no OPC UA server and no webhook.
    elsewhere = {"slow_work_failures_total", "opcua_connected"}
    elsewhere |= {"webhook_waiting_events", "webhook_refused_events_total"}
    assert set(re.findall(r"plantwatch_(\w+)", rules)) - names <= elsewhere


def test_fault_arrives_in_alertmanager(chain):
    def alerts():
        status, text = request(chain.ports.alerts, "/api/v2/alerts")
        found = json.loads(text) if status == 200 else []
        found = [alert for alert in found if alert["labels"].get("alarm") == "process"]
        # A scrape may have met the first upset, whose alert then takes a while to resolve.
        return found if [alert["labels"]["tag"] for alert in found] == ["XMEAS_21"] else []

    (alert,) = wait_for(alerts, "the last upset's alert alone")
    assert (alert["labels"]["unit"], alert["labels"]["severity"]) == ("tep", "critical")
    assert alert["labels"]["tag"] in alert["annotations"]["summary"]


def test_every_panels_query_gives_data_on_prometheus(chain):
    def answer(query):
        status, text = request(
            chain.ports.prometheus, f"/api/v1/query?{urlencode({'query': query})}"
        )
        assert status in (200, 503), text
        return status == 200 and json.loads(text)["data"]["result"]

    dashboard = json.loads((DEPLOY / "grafana/dashboards/plantwatch.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    variables = [v["query"] for v in dashboard["templating"]["list"] if v["type"] == "query"]
    queries += [re.sub(r"label_values\((.*), (\w+)\)", r"count by (\2) (\1)", v) for v in variables]
    values = {"$unit": "tep", "$tag": "XMEAS_1", "$__rate_interval": "1m"}
    for query in queries:
        filled = re.sub(r"\$\w+", lambda match: values[match[0]], query)
        wait_for(lambda filled=filled: answer(filled), filled)

"""The files that no program here can run are at least validated."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import typer
import yaml

from connectors.plantfile import read_plant
from plantwatch.cli import make_app
from plantwatch.service.options import Shard
from tests.programs import ROOT

DEPLOY = ROOT / "deploy"


@pytest.fixture
def check(program):
    def run(name, *arguments):
        beside = Path(sys.executable).with_name(name)
        command = [beside if beside.exists() else program(name), *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=DEPLOY)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def parsed(arguments):
    """Return what plantwatch's command line makes of some arguments."""
    name, *rest = arguments
    return typer.main.get_command(make_app()).commands[name].make_context(name, rest).params


def test_systemd_unit_is_valid_and_hardened(check, tmp_path):
    text = (DEPLOY / "systemd/plantwatch.service").read_text()
    unit = tmp_path / "plantwatch.service"
    unit.write_text(text.replace("/opt/plantwatch/bin/plantwatch", sys.executable))
    assert check("systemd-analyze", "verify", "--recursive-errors=no", unit) == ""
    check("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)
    assert parsed(re.search(r"ExecStart=\S+ (.*)", text)[1].split())["state"]


def test_dockerfile_is_clean(check):
    assert check("hadolint", "Dockerfile", "kubernetes/Dockerfile") == ""
    command = re.search(r"^CMD (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1]
    assert parsed(json.loads(command))["listen"].endswith(":9877")


def test_compose_mounts_what_exists_and_opens_only_loopback():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    for service in compose["services"].values():
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert (DEPLOY / source).exists() if "/" in source else source in compose["volumes"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert "build" not in service or parsed(service["command"])
    own = read_plant(DEPLOY / "compose/plants/demo.toml")
    demo = read_plant(ROOT / "config/demo.toml")
    assert own.plant.table() == demo.plant.table()
    assert own.mqtt == demo.mqtt.model_copy(update={"url": "mqtt://mosquitto:1883"})


def test_stateful_set_is_valid_and_has_a_pod_for_each_shard(check):
    assert "ERROR" not in check("kubernetes-validate", "--strict", "kubernetes/plantwatch.yaml")
    _, pods = yaml.safe_load_all((DEPLOY / "kubernetes/plantwatch.yaml").read_text())
    (container,) = pods["spec"]["template"]["spec"]["containers"]
    shard = parsed(container["args"])["shard"].replace("$(SHARD)", "0")
    assert Shard.parse(shard).of == pods["spec"]["replicas"]


def test_prometheus_files_are_valid_and_every_rule_is_tested(check):
    check("promtool", "check", "config", "prometheus/prometheus.yml")
    check("promtool", "test", "rules", "prometheus/rules.test.yml")
    rules, tests = ((DEPLOY / f"prometheus/{n}.yml").read_text() for n in ("rules", "rules.test"))
    assert set(re.findall(r"alert: (\w+)", rules)) == set(re.findall(r"alertname: (\w+)", tests))


def test_dashboard_follows_grafanas_schema(shared):
    schema = json.loads((shared / "reference/grafana-dashboard.schema.json").read_text())
    dashboard = json.loads((DEPLOY / "grafana/dashboards/plantwatch.json").read_text())
    jsonschema.validate(dashboard, schema)
    for panel in dashboard["panels"]:
        jsonschema.validate(panel, schema | {"$ref": "#/definitions/Panel"})

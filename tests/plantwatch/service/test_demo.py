import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from connectors.plantfile import read_plant
from replay.studies import demo
from tests.programs import ROOT, Program, free_port, request, wait_for

COMMAND = [sys.executable, "-m", "plantwatch", "demo"]


@pytest.fixture
def from_a_wheel(tmp_path):
    """Options that make a process use a built wheel, outside the checkout."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site := tmp_path / "site", "zip")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = [sys.executable, "-c", "import plantwatch; print(plantwatch.__file__)"]
    assert subprocess.check_output(where, text=True, **options).startswith(str(site))
    return options


def test_installed_demo_tells_its_story_even_if_its_port_is_taken(cli, from_a_wheel):
    with ExitStack() as stack:
        with suppress(OSError):  # then it is taken already
            stack.enter_context(socket.create_server(("127.0.0.1", 9877)))
        result = json.loads(cli("demo", "--speed", 100, "--json", **from_a_wheel).stdout)
    assert not result["url"].endswith(":9877")
    story = [(event["kind"], event["alarm"]) for event in result["events"]]
    assert story[:2] == [("raised", "process"), ("cleared", "process")]
    assert result["events"][0]["tags"][0] == "TI201"
    meters = [kind for kind, alarm in story if alarm == "instrument:FI104"]
    assert meters == ["raised", "inspected", "cleared"]
    assert {alarm for _, alarm in story} <= {"process", "drift:FI104", "instrument:FI104"}
    before, after = (result["instrument"][when] for when in ("before", "after"))
    assert before["probability"] > 0.9 > 0.1 > after["probability"]
    assert abs(before["bias"] - demo.BIAS) < 0.6
    assert after["failure_rate"] > 1.05 * before["failure_rate"]


def test_demo_keeps_running_on_request(tmp_path, cli):
    port = free_port()
    options = ["--speed", 100, "--keep-running", "--listen", f"127.0.0.1:{port}"]
    with Program([*COMMAND, *options], tmp_path / "log") as program:
        program.until(lambda: "ctl --state" in program.log())
        assert f"See it at http://127.0.0.1:{port}" in program.log()
        assert request(port, "/readyz")[0] == 200
        state = program.log().partition("ctl --state")[2].split()[0]
        token = (Path(state) / "token").read_text().strip()
        assert f"http://127.0.0.1:{port}/#token={token}\n" in program.log()
        assert "reactor outlet flow" in cli("ctl", "instruments", "--state", state).stdout
        assert program.stop() == 0


def test_simulated_plant_is_published_to_a_broker(tmp_path, broker):
    plant = tmp_path / "demo.toml"
    text = (ROOT / "config/demo.toml").read_text()
    plant.write_text(text.replace("mqtt://127.0.0.1:1883", broker.url))
    command = [*COMMAND, "--publish", plant, "--speed", 100]
    with broker.listen("plant/#") as heard, Program(command, tmp_path / "log"):
        wait_for(lambda: len(heard.messages) > demo.HISTORY + 10)
    tags = read_plant(plant).plant.tags
    assert list(heard.json()[-1]) == ["timestamp", *tags]
    assert all(tag.sigma in (None, demo.NETWORK.sigmas[name]) for name, tag in tags.items())

"""The service with what Windows lacks taken away. That is no run on Windows itself."""

import json
import os
import signal

import pytest

from tests.plantwatch.service.plants import PROBE, rows, write_plant

# Python's own modules for Unix, and filelock, choose by the system's name, so they load first.
TAKE_AWAY = """
import asyncio, filelock, multiprocessing.resource_tracker, multiprocessing.synchronize
import multiprocessing.popen_spawn_posix, os, signal, sys

sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios"]))
kept = "SIGABRT SIGFPE SIGILL SIGINT SIGSEGV SIGTERM SIG_DFL SIG_IGN SIG_BLOCK SIG_UNBLOCK"
for name in [name for name in dir(signal) if name[:3] == "SIG" and name not in kept.split()]:
    if name != "SIG_SETMASK":
        delattr(signal, name)
for name in ("fork", "killpg", "O_DIRECTORY", "nice"):
    delattr(os, name)
for name in ("add_signal_handler", "remove_signal_handler"):
    delattr(asyncio.SelectorEventLoop, name)
"""


@pytest.fixture
def without_unix(tmp_path, probe_env):
    (folder := tmp_path / "site").mkdir()
    (folder / "sitecustomize.py").write_text(TAKE_AWAY)
    return {"PYTHONPATH": os.pathsep.join([str(folder), probe_env["PYTHONPATH"]])}


def test_demo_runs(cli, without_unix):
    options = "--speed", 100, "--json", "--listen", "127.0.0.1:0"
    result = json.loads(cli("demo", *options, env=os.environ | without_unix).stdout)
    assert [event["kind"] for event in result["events"]][:2] == ["raised", "cleared"]


def test_files_are_published_and_ctrl_c_stops_the_service(
    tmp_path, broker, serve, cli, without_unix
):
    plant = write_plant(tmp_path, broker, rest=PROBE + "slow = true")
    service = serve(plant, env=without_unix)
    lines = [f"{row['timestamp']},1,2" for row in rows(0, 20)]
    (tmp_path / "data.csv").write_text("\n".join(["timestamp,F1,F2", *lines]))
    cli("publish", tmp_path / "data.csv", "-c", plant, env=os.environ | without_unix)
    service.wait_for_samples(20)
    service.until(lambda: service.metric("probe_slow") == 1)
    service.process.send_signal(signal.SIGINT)
    assert service.process.wait(60) == 0
    assert json.loads(service.log().splitlines()[-1])["event"] == "stopped"
    assert "Traceback" not in service.log()

import json
import time
from datetime import datetime

import pytest

from monitor.core.errors import InputError
from plantwatch.api.publish import publish
from tests.plantwatch.service.plants import write_plant
from tests.programs import free_port, wait_for

ROWS = "time,F1,F2,other\n" + "".join(f"2024-01-01T00:00:0{i}Z,{i}.1,,7\n" for i in range(4))


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data.csv").write_text(ROWS + "2024-01-01T00:00:04Z,4.1,2,7\n")
    return tmp_path / "data.csv"


def plant(folder, broker):
    return write_plant(folder, broker, rest="[tags]\nF1 = {}\nF2 = {}\n[stages]")


def test_rows_keep_their_times_and_missing_values(tmp_path, broker, data, cli):
    with broker.listen("in/mixer") as heard:
        done = cli("publish", data, "-c", plant(tmp_path, broker), "--rows", "1:", "--json")
        wait_for(lambda: len(heard.messages) == 4)
    assert json.loads(done.stdout)["samples"] == 4
    assert heard.json()[0] == {"timestamp": "2024-01-01T00:00:01Z", "F1": 1.1, "F2": None}


def test_rows_are_paced_and_can_start_now(tmp_path, broker, data):
    began = time.time()
    sent = publish(data, plant(tmp_path, broker), speed=10, now=True)
    assert time.time() - began >= 0.4
    assert began - 1 <= datetime.fromisoformat(sent["from"]).timestamp() <= time.time()


def test_absent_broker_and_wildcard_topic_are_explained(tmp_path, data):
    file = plant(tmp_path, f"mqtt://127.0.0.1:{free_port()}")
    with pytest.raises(ConnectionError, match="Is the broker running"):
        publish(data, file)
    with pytest.raises(InputError, match="--topic"):
        publish(data, file, topic="in/#")

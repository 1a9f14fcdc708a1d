import json
import os
import random
import resource
import threading
import time

import pytest

from tests.plantwatch.service.plants import (
    fit_plant,
    messages,
    replayed,
    rows,
    stream,
    write_plant,
)
from tests.programs import Client, Mosquitto, free_port, request, wait_for

KILLS = int(os.environ.get("PLANTWATCH_KILLS", "5"))


def filed(service, unit="mixer"):
    path = service.state / "units" / unit / "events.jsonl"
    return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []


def test_kills_and_broker_restarts_lose_nothing_and_count_nothing_twice(tmp_path, broker, serve):
    plant = write_plant(tmp_path, broker, rest="", top='model = "m.model"')
    fit_plant(plant)
    share, rng = 1000, random.Random(1)
    count = share * KILLS
    samples = stream(count, 1, [(start, start + 30) for start in range(100, count, 330)])
    expected, payloads = replayed(plant, samples), messages(samples)
    assert len(expected) >= KILLS * 2
    restarts = rng.sample(range(KILLS), max(2, KILLS // 10))

    with broker.listen("plantwatch/#") as heard, Client(broker.port) as publisher:
        service = serve(plant)

        def feed(part):
            for start in range(0, share, 10):
                publisher.publish("in/mixer", part[start : start + 10])
                time.sleep(0.003)

        for turn in range(KILLS):
            feeder = threading.Thread(target=feed, args=[payloads[turn * share :][:share]])
            feeder.start()
            time.sleep(rng.uniform(0, 0.4))
            service.kill()
            if rng.random() < 0.2:  # and once more, while it starts
                service.launch()
                time.sleep(rng.uniform(0, 2))
                service.kill()
            feeder.join()
            service.start()
            if turn in restarts:
                broker.restart()
                wait_for(publisher.connected)
        service.wait_for_samples(count)
        wait_for(lambda: len(heard.events()) >= len(expected) <= len(filed(service)))
        assert service.metric("samples_total") == count
        assert service.metric("gaps_total") == 0
        assert heard.events() == expected
        assert filed(service) == expected


def test_alarms_and_counts_survive_sigterm_on_a_broker_with_default_settings(
    tmp_path, program, serve
):
    with Mosquitto(program("mosquitto"), tmp_path, shipped=False) as broker:
        service = serve(write_plant(tmp_path, broker))
        broker.publish("in/mixer", rows(0, 3000) + rows(3000, 3001, F1=500))
        service.wait_for_samples(3001)
        service.post("actions", action="acknowledge", target="instrument:F1")
        assert service.stop() == 0
        with broker.listen("plantwatch/mixer/status") as heard:
            assert wait_for(heard.json) == [{"unit": "mixer", "online": False, "state": "offline"}]
        broker.publish("in/mixer", rows(3001, 3500, F1=500))
        service.start()
        service.wait_for_samples(3500)
        assert [alarm["state"] for alarm in service.get("alarms")["alarms"]] == ["acknowledged"]
        assert [event["kind"] for event in filed(service)] == ["raised", "acknowledged"]
        assert service.metric("messages_total") == 3500


def test_retained_and_repeated_messages_change_nothing(tmp_path, broker, serve):
    service = serve(write_plant(tmp_path, broker, mqtt='protocol = "3.1.1"'))
    broker.publish("in/mixer", rows(0, 5, F1=500), retain=True)
    service.wait_for_samples(5)
    broker.restart()  # the new subscription brings the retained message again
    service.until(lambda: service.metric("messages_total") == 6)
    broker.publish("in/mixer", rows(0, 5) + rows(5, 6, F1=500))
    service.until(lambda: service.metric("messages_total") == 12)
    service.wait_for_samples(6)
    assert service.metric("samples_total") == 6
    assert [event["kind"] for event in service.get("events")["events"]] == ["raised"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_full_disk_stops_acknowledgements_and_fails_readiness(tmp_path, broker, serve):
    service = serve(write_plant(tmp_path, broker))
    broker.publish("in/mixer", rows(0, 10, F1=500))
    service.wait_for_samples(10)

    def allow(size):
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    allow(0)
    broker.publish("in/mixer", rows(10, 20, F1=500))
    service.until(lambda: not service.ready())
    assert "store" in request(service.port, "/readyz")[1]
    service.post("actions", 503, action="acknowledge", target="instrument:F1")
    assert service.metric("unit_ready") == 0
    assert service.metric("samples_total") == 10

    allow(resource.RLIM_INFINITY)  # it mends itself, and the refused action has left no trace
    service.wait_for_samples(20)
    service.until(service.ready)
    assert [alarm["state"] for alarm in service.get("alarms")["alarms"]] == ["new"]

    allow(0)
    broker.publish("in/mixer", rows(20, 30))
    service.until(lambda: not service.ready())
    service.kill()  # only the broker has these ten, so they cannot have been acknowledged
    service.start()
    service.wait_for_samples(30)
    assert service.metric("samples_total") == 30


def test_stuck_unit_fills_its_store_to_the_limit_and_then_catches_up(tmp_path, broker, serve):
    gate = tmp_path / "gate"
    gate.touch()
    rest = f'[tags]\nF1 = {{}}\n[stages.probe]\ngate = "{gate}"'
    plants = write_plant(tmp_path, broker, rest=rest), write_plant(tmp_path, broker, "other")
    service = serve(*plants, options=["--store-limit", "1"])
    broker.publish("in/mixer", rows(0, 1))
    padded = [json.dumps(row).ljust(10_000) for row in rows(1, 3000)]  # 30 MB
    broker.publish("in/mixer", padded)
    service.until(lambda: "size limit" in request(service.port, "/readyz")[1])
    broker.publish("in/other", rows(0, 5))
    service.wait_for_samples(5, unit="other")
    assert service.metric("store_bytes", unit="mixer") < 7e6
    assert service.metric("lag_seconds", unit="mixer") > 0
    gate.unlink()
    service.wait_for_samples(3000, unit="mixer")
    assert service.metric("gaps_total") == service.metric("rejected_total") == 0
    service.until(service.ready)


def test_second_process_and_damaged_store_are_refused(tmp_path, broker, serve, cli, probe_env):
    plant = write_plant(tmp_path, broker)
    service = serve(plant)

    def refusal():
        address = f"127.0.0.1:{free_port()}"
        arguments = "run", plant, "--state", service.state, "--listen", address
        (line,) = cli(*arguments, status=2, env=os.environ | probe_env).stderr.splitlines()
        return line

    assert "another plantwatch is using it" in refusal()
    assert (service.state / "address").read_text().strip() == service.url
    service.stop()
    store = service.state / "units/mixer/store.db"
    damaged = store.read_bytes()[:4096] + b"\xff" * (store.stat().st_size - 4096)
    store.write_bytes(damaged)
    assert f"{store}: The store is damaged" in refusal()
    assert store.read_bytes() == damaged
